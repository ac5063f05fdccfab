# PostgreSQL with dbin installed, ready for CREATE EXTENSION dbin.
#
#   docker build -t dbin .
#   docker build -t dbin:15 --build-arg PG_MAJOR=15 .
#
# Both bases must be the same release of Debian, and POSTGRES_IMAGE must be able to install its server's headers.
ARG PG_MAJOR=18
ARG POSTGRES_IMAGE=docker.io/library/postgres:${PG_MAJOR}-bookworm
ARG RUST_IMAGE=docker.io/library/rust:1.95-slim-bookworm

FROM ${RUST_IMAGE} AS rust

FROM ${POSTGRES_IMAGE} AS build
ARG PG_MAJOR
ENV RUSTUP_HOME=/usr/local/rustup CARGO_HOME=/usr/local/cargo
COPY --from=rust /usr/local/rustup /usr/local/rustup
COPY --from=rust /usr/local/cargo /usr/local/cargo
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates make
WORKDIR /dbin
COPY . .
RUN make package PG_CONFIG=/usr/lib/postgresql/${PG_MAJOR}/bin/pg_config

FROM ${POSTGRES_IMAGE}
COPY --from=build /dbin/dist/*.deb /tmp/dbin/
RUN apt-get update \
    && apt-get install --yes --no-install-recommends /tmp/dbin/*.deb \
    && rm -rf /tmp/dbin /var/lib/apt/lists/*
