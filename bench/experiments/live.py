"""Checks the tolerance on tables that have changed since the build, and the time after dbin_maintain.

The rows of a new kind are the half that lies farther along the direction in which the rows spread most. After
maintenance without a rewrite, a query at recall 0.95 must take at most 1.5 times as long as after REINDEX.
"""

import time
from collections.abc import Iterator

from bench import tables, timing, tolerances
from bench.datasets import Dataset
from bench.engines import K
from bench.report import MET, Row
from bench.session import Session
from harness import vectors
from harness.server import Connection

TABLE = "live"


def _start(db: Connection, data: Dataset, indexed: int) -> None:
    """Indexes the first rows, and then adds the others."""
    tables.create(db, TABLE, data, slice(indexed))
    db.execute(f"CREATE INDEX {TABLE}_index ON {TABLE} USING dbin (v)")
    vectors.append(db, TABLE, data.rows[indexed:], "vector", first_id=indexed)


def _before(db: Connection, data: Dataset, case: str) -> Row:
    """dbin_knn always goes through the index, where the planner might choose a sequential scan."""
    checked = tolerances.check(db, data, lambda target: timing.knn(TABLE, K, target.option))
    unmeasured = dict.fromkeys(("maintenance, s", "then, ms", "fresh, ms"))
    return {"set": data.name, "case": case, **{**checked, **unmeasured}, MET: checked[MET]}


def _milliseconds(db: Connection, data: Dataset) -> float:
    db.execute(f"VACUUM (ANALYZE) {TABLE}")
    return timing.best_passes(db, tables.queries(db, data), [timing.dbin_order_by(TABLE, K, {"recall": 0.95})])[0].mean


def _before_and_after(db: Connection, data: Dataset, case: str) -> Row:
    row, start = _before(db, data, case), time.perf_counter()
    db.execute(f"CALL dbin_maintain('{TABLE}')")
    seconds, mended = time.perf_counter() - start, _milliseconds(db, data)
    db.execute(f"REINDEX INDEX {TABLE}_index")
    fresh = _milliseconds(db, data)
    return row | {
        "maintenance, s": seconds,
        "then, ms": mended,
        "fresh, ms": fresh,
        MET: row[MET] and mended <= 1.5 * fresh,
    }


def run(session: Session) -> Iterator[Row]:
    db = session.db
    for data in session.sets(("fashion", "sift"), 1000):
        count = len(data.rows)
        cases = (("doubled with a new kind", data.by_position(), count // 2), ("grown tenfold", data, count // 10))
        for case, rows, indexed in cases:
            with tables.scratch(db, TABLE):
                _start(db, rows, indexed)
                yield _before_and_after(db, rows, case)
        with tables.scratch(db, TABLE):
            _start(db, data, 0)
            yield _before_and_after(db, data, "indexed while empty")
            db.execute(f"DELETE FROM {TABLE} WHERE id % 10 > 0")
            left = data.among(slice(None, None, 10), K)
            yield _before(db, left, "90% deleted")
            db.execute(f"VACUUM {TABLE}")
            yield _before_and_after(db, left, "90% deleted and vacuumed")
