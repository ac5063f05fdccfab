"""Checks the tolerance of the merged answer over 16 partitions, and over two shards behind postgres_fdw.

The partitions may take 4 times as long as one table, at tolerance 0.95 and at 0.99.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack

from bench import cluster, tables, timing, tolerances
from bench.datasets import Dataset
from bench.engines import K
from bench.report import MET, Row
from bench.session import TIMED_QUERIES, Session
from harness import shards, vectors
from harness.server import Connection, Server

TABLE = "spread"
PARTITIONS = 16
MOST_SEARCHES = 4
SHARD_SETTINGS = {**cluster.SETTINGS, "shared_buffers": "1GB"}


def _check(db: Connection, data: Dataset, layout: str, most: float) -> Row:
    whole, queries = tables.with_index(db, data, "dbin").table, tables.queries(db, data.first(TIMED_QUERIES))
    row, ratios = Row({"set": data.name, "layout": layout}), []
    for level in (0.95, 0.99):
        searches = [timing.dbin_order_by(table, K, {"tolerance": level}) for table in (whole, TABLE)]
        one, ours = (best.mean for best in timing.best_passes(db, queries, searches))
        row |= {f"{level}: one table, ms": one, f"{level}: plain searches": ours / one}
        ratios.append(ours / one)
    checked = tolerances.check(db, data, lambda target: timing.dbin_order_by(TABLE, K, target.option))
    return row | checked | {MET: bool(checked[MET]) and max(ratios) <= most}


def run(session: Session) -> Iterator[Row]:
    db = session.db
    for data in session.sets(("sift", "minilm"), 1000):
        tables.prewarm(db, tables.with_index(db, data, "dbin").table)
        for layout, method, rows in (("by hash", "hash", data), ("by position", "range", data.by_position())):
            with tables.scratch(db, TABLE):
                vectors.load_partitioned(db, TABLE, rows.rows, method, PARTITIONS, "vector")
                db.execute(f"CREATE INDEX ON {TABLE} USING dbin (v); ANALYZE {TABLE}")
                yield _check(db, rows, f"{PARTITIONS} partitions {layout}", MOST_SEARCHES)
        with ExitStack() as stack, tables.scratch(db, TABLE):
            homes = [stack.enter_context(Server.throwaway(cluster.MAJOR, SHARD_SETTINGS)) for _ in range(2)]
            db.execute("DROP EXTENSION IF EXISTS postgres_fdw CASCADE")
            shards.spread(db, TABLE, data.rows, homes, "vector")
            yield _check(db, data, "two shards", math.inf)
