"""Creates the index, calls no function of dbin's, and compares what the worker makes of it with a fresh build.

Autovacuum is on, and looks every second. Work is the processor time of all background workers, its own among them.
A kind is one of ten regions that k-means finds. The 2% of new rows are those nearest to one
row. Queries are at tolerance 0.95. They are timed in turn with the fresh index's, but for those straight after a load
or during a repair.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bench import cluster, tables, timing, tolerances
from bench.datasets import Dataset
from bench.engines import K
from bench.report import MET, Row, progress
from bench.session import TIMED_QUERIES, Session
from harness import exact, upkeep, vectors
from harness.calls import search_all
from harness.memory import processor_seconds
from harness.server import Connection, Server

TABLE, FRESH, SOURCE = "upkept", "upkept_fresh", "upkept_source"
TOLERANCE = {"tolerance": 0.95}
KINDS = 10
ROUNDS = 9
# Rows are replaced, or added between two rests, in batches of one part in so many.
BATCHES = 50
MOST_SETTLED, MOST_AFTER_LOAD, MOST_REPAIR, MOST_P99, MOST_GROWTH = 1.3, 10, 0.2, 3, 3
SETTINGS = {**upkeep.ON, "autovacuum": "on", "maintenance_work_mem": "64MB"}


def _create(db: Connection, table: str, data: Dataset, count: int) -> None:
    vectors.load(db, table, data.rows[:count], "vector")
    db.execute("SELECT pg_stat_force_next_flush()")
    db.execute(f"VACUUM (ANALYZE) {table}" if count else "")


def _index(db: Connection, table: str) -> None:
    db.execute(f"CREATE INDEX {table}_index ON {table} USING dbin (v)")


def _size(db: Connection, table: str) -> int:
    return int(db.execute("SELECT pg_relation_size(%s)", [f"{table}_index"]).fetchall()[0][0])


def _search(table: str) -> timing.Search:
    return timing.dbin_order_by(table, K, TOLERANCE)


@dataclass
class Lives:
    server: Server
    db: Connection
    data: Dataset
    # Of the fresh build.
    seconds: float = 0
    work: float = 0
    # When the life at hand began: the workers' time, and the log's size.
    worked: float = 0
    logged: int = 0

    @property
    def queries(self) -> str:
        return tables.queries(self.db, self.data.first(TIMED_QUERIES))

    def build(self) -> None:
        _create(self.db, FRESH, self.data, len(self.data.rows))
        start, used = time.perf_counter(), processor_seconds(self.db)
        _index(self.db, FRESH)
        self.seconds, self.work = time.perf_counter() - start, processor_seconds(self.db) - used
        progress(f"{self.data.name}: a build takes {self.seconds:.1f} s, and {self.work:.1f} s of work")

    def begin(self, data: Dataset, indexed: int) -> None:
        self.db.execute(f"DROP TABLE IF EXISTS {TABLE}")
        _create(self.db, TABLE, data, indexed)
        _index(self.db, TABLE)
        self.worked, self.logged = processor_seconds(self.db, of_ended=True), self.server.log_size()

    def time(self, rounds: int = ROUNDS) -> float:
        """The median of the ratios in alternating passes."""
        turns = [[_search(table).run(self.db, self.queries).mean for table in (TABLE, FRESH)] for _ in range(rounds)]
        return float(np.median([ours / fresh for ours, fresh in turns]))

    def row(self, life: str, data: Dataset, limits: dict[str, float], **figures: float) -> Row:
        """Waits for the worker. The figures that are not given are those of the index that it leaves."""
        upkeep.settle(self.db)
        work = (processor_seconds(self.db, of_ended=True) - self.worked) / self.work
        progress(f"{life}: {len(upkeep.jobs(self.server, self.logged))} jobs, which the server's log lists")
        size = _size(self.db, TABLE) / _size(self.db, FRESH)
        scanned = [
            search_all(self.db, table, self.queries, **TOLERANCE).rows_scanned.mean() for table in (TABLE, FRESH)
        ]
        row = {
            "time": self.time(),
            "rows": float(scanned[0] / scanned[1]),
            "size": size,
            "work": work,
            "p99": None,
            **figures,
        }
        checked = tolerances.check(self.db, data, lambda target: timing.dbin_order_by(TABLE, K, target.option))
        is_met = bool(checked[MET]) and all(float(row[name] or 0) <= most for name, most in limits.items())
        shares = {name: value for name, value in checked.items() if name.endswith("exact")}
        return {"set": self.data.name, "life": life, **row, **shares, MET: is_met}

    def load(self) -> Iterator[Row]:
        fresh = timing.best_passes(self.db, self.queries, [_search(FRESH)], 0)[0].mean
        self.begin(self.data, 0)
        vectors.append(self.db, TABLE, self.data.rows, "vector")
        loaded = time.monotonic()
        at_once = _search(TABLE).run(self.db, self.queries, 0).mean / fresh
        time.sleep(max(0.0, loaded + 3 * self.seconds - time.monotonic()))
        # While the worker is still there, later passes would flatter it.
        then = self.time(1 if self.db.execute(upkeep.WORKERS).fetchall() else ROUNDS)
        later = self.row("bulk load, after three builds' time", self.data, {"time": MOST_SETTLED}, time=then)
        yield later | {"life": "bulk load, straight after", "time": at_once, MET: at_once <= MOST_AFTER_LOAD}
        yield later

    def kinds(self) -> Iterator[Row]:
        centres = self.data.rows[:KINDS]
        for _ in range(KINDS):
            kinds = np.argmin((centres**2).sum(axis=1) - 2 * self.data.rows @ centres.T, axis=1)
            centres = np.array([self.data.rows[kinds == kind].mean(axis=0) for kind in range(KINDS)])
        data = replace(self.data, rows=self.data.rows[np.argsort(kinds, kind="stable")])
        with tables.scratch(self.db, SOURCE):
            _create(self.db, SOURCE, data, len(data.rows))
            self.begin(data, 0)
            for row in range(len(data.rows)):
                self.db.execute(f"INSERT INTO {TABLE} SELECT * FROM {SOURCE} WHERE id = %s", [row], prepare=True)
        yield self.row("one at a time, by kind", data, {"time": MOST_SETTLED})

    def churn(self) -> Iterator[Row]:
        """Each row is deleted and inserted again, so that the answers stay known."""
        count = len(self.data.rows)
        self.begin(self.data, count)
        for _ in range(3):
            for batch in np.array_split(np.arange(count), BATCHES):
                self.db.execute(f"DELETE FROM {TABLE} WHERE id BETWEEN {batch[0]} AND {batch[-1]}")
                vectors.append(self.db, TABLE, self.data.rows[batch], "vector", first_id=batch[0])
                # Autovacuum goes by the statistics, which a backend otherwise sends once a second.
                self.db.execute("SELECT pg_stat_force_next_flush()")
                time.sleep(0.5)
        yield self.row("replaced three times", self.data, {"time": MOST_SETTLED, "size": MOST_SETTLED})

    def _p99(self, goes_on: Callable[[], object]) -> float:
        passes = [_search(TABLE).run(self.db, self.queries).milliseconds]
        while goes_on():
            passes.append(_search(TABLE).run(self.db, self.queries).milliseconds)
        return float(np.percentile(np.concatenate(passes), 99))

    def repair(self) -> Iterator[Row]:
        rows, count = self.data.rows, len(self.data.rows)
        data, old = replace(self.data, rows=rows[np.argsort(-exact.distances(rows, rows[0]))]), count - count // 50
        self.begin(data, old)
        tables.prewarm(self.db, TABLE)
        vectors.append(self.db, TABLE, data.rows[old:], "vector", first_id=old)
        during = self._p99(lambda: self.db.execute(upkeep.WORKERS).fetchall())
        end = time.monotonic() + 2
        p99 = during / self._p99(lambda: time.monotonic() < end)
        yield self.row("2% new in one place", data, {"work": MOST_REPAIR, "p99": MOST_P99}, p99=p99)

    def growth(self) -> Iterator[Row]:
        self.begin(self.data, 0)
        for batch in np.array_split(np.arange(len(self.data.rows)), BATCHES):
            vectors.append(self.db, TABLE, self.data.rows[batch], "vector", first_id=batch[0])
            upkeep.settle(self.db)
        most = MOST_GROWTH if len(self.data.rows) >= 1_000_000 else math.inf
        yield self.row("grown with rests", self.data, {"time": MOST_SETTLED, "work": most})


def run(session: Session) -> Iterator[Row]:
    with session.restarted({**cluster.SETTINGS, **SETTINGS}):
        for data in session.sets(("sift", "fashion", "minilm"), 1000):
            with tables.scratch(session.db, TABLE, FRESH):
                lives = Lives(session.server, session.db, data)
                lives.build()
                for life in (lives.load, lives.kinds, lives.churn, lives.repair, lives.growth):
                    yield from life()
