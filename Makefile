# Each target installs what it is missing. Downloads, servers and data go to $DBIN_CACHE,
# by default /var/tmp/dbin-<uid>. Only `make install` touches a PostgreSQL of yours.

PG_CONFIG ?= pg_config
# The newest comes first, since it runs the most tests.
PG ?= 18 15 16 17
PYTEST_ARGS ?=
BENCH_ARGS ?= peers
DIFFERENTIAL_ARGS ?=

PYTHON := scripts/python
CARGO := scripts/cargo
SHELL := bash
.SHELLFLAGS := -euo pipefail -c

.PHONY: help build install package demo psql clean-demo stage test test-core test-arm test-sql differential examples lint lint-python lint-rust docs format bench clean
.NOTPARALLEL:

help: ## List the targets
	@sed -nE 's/^([a-z-]+):.*## (.*)/\1\t\2/p' Makefile | expand -t 14

build: ## Make a release build for the PostgreSQL of PG_CONFIG
	@scripts/build "$(PG_CONFIG)"

install: build ## Install into the PostgreSQL of PG_CONFIG, under DESTDIR if given
	@DESTDIR="$(DESTDIR)" scripts/install "$(PG_CONFIG)"

package: build ## Make a Debian package and a tarball in dist/, for the PostgreSQL of PG_CONFIG
	@scripts/package "$(PG_CONFIG)"

demo: ## Index and search Fashion-MNIST on a private server
	@scripts/packages dataset-fashion-mnist postgresql-client
	@scripts/stage 18
	@$(PYTHON) -m scripts.demo

psql: ## Open psql on the demo's data
	@$(PYTHON) -m scripts.demo psql

clean-demo: ## Remove the demo's server and its data
	@$(PYTHON) -m scripts.demo remove

stage: ## Build and install into this checkout's private copy of each version in PG (15 to 18)
	@scripts/stage $(PG)

test: test-core test-arm test-sql ## Run all tests; for one version, make test PG=15 PYTEST_ARGS='-k nulls'

test-core: ## Run the core crate's tests
	$(CARGO) test --locked -p dbin-core

test-arm: ## Run the kernels' tests for ARM, under emulation on an x86 machine
	if [[ $$(uname -m) == x86_64 ]]; then scripts/arm kernels quantized_matrix; fi

test-sql: ## Run the tests that go through SQL, on each version in PG
	@scripts/packages qemu-user $(if $(filter 15,$(PG)),postgresql-15-cron)
	@scripts/stage $(PG)
	@scripts/side-by-side "$(PG)" $(PYTHON) -m pytest -q -p no:cacheprovider --beside "$(PG)" $(PYTEST_ARGS) --pg

differential: ## Run the differential test for 20 minutes on each version in PG; DIFFERENTIAL_ARGS=--help says more
	@scripts/stage $(PG)
	@scripts/side-by-side "$(PG)" $(PYTHON) -m harness.differential $(DIFFERENTIAL_ARGS) --pg

examples: ## Run the frameworks' recipes and the text tutorial with their real clients, on a throwaway server
	@scripts/stage 18
	@$(PYTHON) examples/run.py

lint: lint-python lint-rust ## Check formatting, types, the direction of imports, and lints for the oldest and newest in PG

lint-python:
	$(PYTHON) -m ruff check
	$(PYTHON) -m ruff format --check
	$(PYTHON) -m mypy

lint-rust:
	$(CARGO) fmt --all --check
	$(PYTHON) -m scripts.imports
	for major in $(sort $(firstword $(sort $(PG))) $(lastword $(sort $(PG)))); do \
		scripts/build "$$(scripts/postgres $$major)" clippy --workspace --all-targets -- -D warnings; \
	done

docs: ## Run the manual's examples, and write their output into its pages
	@scripts/stage 18
	@$(PYTHON) -m harness.manual

format: ## Format the Rust and the Python
	$(CARGO) fmt --all
	$(PYTHON) -m ruff check --fix-only --select I
	$(PYTHON) -m ruff format

bench: ## Measure on real data; BENCH_ARGS=--help lists the experiments
	@scripts/stage 18
	@$(PYTHON) -m bench $(BENCH_ARGS)

clean: ## Remove the builds, and this checkout's private PostgreSQL copies and demo
	folder=$$(scripts/cache --checkout); \
	if [[ -d $$folder/demo ]]; then $(PYTHON) -m scripts.demo remove; fi; \
	rm -rf target dist "$$folder"
