"""Checks that statement_timeout ends dbin_build within a second, at points spread over its running time."""

import time
from collections.abc import Iterator

import psycopg

from bench import tables
from bench.report import MET, Row
from bench.session import Session
from harness.calls import call

SHARES = (0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9)


def run(session: Session) -> Iterator[Row]:
    db = session.db
    for data in session.sets(("glove",)):
        table, seconds = tables.plain(db, data).table, tables.built(db, data).build_seconds
        for limit in (share * seconds for share in SHARES):
            late = None
            with db.transaction(force_rollback=True):
                db.execute(f"SET LOCAL statement_timeout = {round(1000 * limit) + 1}")
                start = time.perf_counter()
                try:
                    call(db, "dbin_build", table, "v")
                except psycopg.errors.QueryCanceled:
                    late = time.perf_counter() - start - limit
            yield {"set": data.name, "timeout, s": limit, "ended after a further, s": late, MET: late and late < 1}
