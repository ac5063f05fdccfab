"""Checks the tolerance of the merged answer over 16 partitions, and over two shards behind postgres_fdw."""

from collections.abc import Iterator
from contextlib import ExitStack

from bench import cluster, tables, timing, tolerances
from bench.datasets import Dataset
from bench.engines import K
from bench.report import Row
from bench.session import Session
from harness import shards, vectors
from harness.server import Connection, Server

TABLE = "spread"
PARTITIONS = 16
SHARD_SETTINGS = {**cluster.SETTINGS, "shared_buffers": "1GB"}


def _check(db: Connection, data: Dataset, layout: str) -> Row:
    plan = timing.dbin_order_by(TABLE, K, {}).method(db, tables.queries(db, data))
    checked = tolerances.check(db, data, lambda target: timing.dbin_order_by(TABLE, K, target.option))
    return {"set": data.name, "layout": layout, "plan": plan, **checked}


def run(session: Session) -> Iterator[Row]:
    db = session.db
    for data in session.sets(("glove", "sift"), 1000):
        for layout, method, rows in (("by hash", "hash", data), ("by position", "range", data.by_position())):
            with tables.scratch(db, TABLE):
                vectors.load_partitioned(db, TABLE, rows.rows, method, PARTITIONS, "vector")
                db.execute(f"CREATE INDEX ON {TABLE} USING dbin (v); ANALYZE {TABLE}")
                yield _check(db, rows, f"{PARTITIONS} partitions {layout}")
        with ExitStack() as stack, tables.scratch(db, TABLE):
            homes = [stack.enter_context(Server.throwaway(cluster.MAJOR, SHARD_SETTINGS)) for _ in range(2)]
            db.execute("DROP EXTENSION IF EXISTS postgres_fdw CASCADE")
            shards.spread(db, TABLE, data.rows, homes, "vector")
            yield _check(db, data, "two shards")
