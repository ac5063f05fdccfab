"""Loads a table whose rows keep changing in kind, with the maintenance worker on, and crashes the server meanwhile."""

import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from harness import stress, upkeep, vectors
from harness.calls import call
from harness.server import Connection, Server

# The table is emptied again at so many rows. It has a new kind after so many.
_MOST_ROWS, _KIND_ROWS = 14_000, 2_500
_IS_WORKING = f"""SELECT FROM pg_locks WHERE mode = 'ShareUpdateExclusiveLock' AND pid IN ({upkeep.WORKERS})"""
_CLUSTERS = "SELECT clusters FROM dbin_status"
_SAME = """SELECT ARRAY(SELECT id FROM items WHERE {0} ORDER BY v <-> %(q)s::real[], id LIMIT {1}) AS found,
                  ARRAY(SELECT id FROM items WHERE {2} ORDER BY 0 + (v <-> %(q)s::real[]), id LIMIT {1})"""


@dataclass
class Load:
    """Rows are numbered as they come, and every third is deleted some time later."""

    next_id: int = 0
    first_id: int = 0
    committed: list[range] = field(default_factory=list)

    def start(self, db: Connection) -> None:
        db.execute("DROP TABLE IF EXISTS items")
        db.execute(
            "CREATE TABLE items (id integer PRIMARY KEY, v real[], tag integer GENERATED ALWAYS AS (id % 20) STORED)"
        )
        db.execute("CREATE INDEX items_index ON items USING dbin (v) INCLUDE (tag)")
        self.first_id, self.committed = self.next_id, []

    def is_full(self) -> bool:
        return self.next_id > self.first_id + _MOST_ROWS

    def _vectors(self, rng: np.random.Generator, count: int) -> vectors.Matrix:
        kind = self.next_id // _KIND_ROWS - rng.geometric(0.6, (count, 1))
        return np.asarray(rng.normal(np.sin(kind * np.arange(stress.DIMENSIONS)), 0.5))

    def write(self, db: Connection, rng: np.random.Generator) -> None:
        count, rolls_back = int(rng.integers(1, 400)), rng.random() < 0.1
        ids = range(self.next_id, self.next_id + count)
        self.next_id += count
        with db.transaction(force_rollback=rolls_back):
            vectors.append(db, "items", self._vectors(rng, count), first_id=ids.start)
            db.execute("DELETE FROM items WHERE id %% 3 = 0 AND id < %s", [ids.start - _KIND_ROWS])
        self.committed += [] if rolls_back else [ids]
        time.sleep(rng.exponential(0.1))

    def vacuum(self, db: Connection, rng: np.random.Generator) -> None:
        time.sleep(rng.uniform(0, 1))
        db.execute("VACUUM (INDEX_CLEANUP ON, SKIP_LOCKED) items" if rng.random() < 0.7 else "VACUUM items")

    def compare(self, db: Connection, rng: np.random.Generator) -> None:
        """Within one statement, exact searches equal the table: plain, under a mask, and within a radius."""
        db.execute("SET dbin.tolerance = 1; SET enable_seqscan = off")
        query, tag = {"q": self._vectors(rng, 1)[0].astype(np.float32).tolist()}, f"tag = {rng.integers(20)}"
        within = "v <-> %(q)s::real[] < 4.2"
        for own, limit, plain in [("true", 30, "true"), (tag, 30, tag), (within, "ALL", f"0 + ({within[:-6]}) < 4.2")]:
            [(found, true)] = db.execute(_SAME.format(own, limit, plain), query).fetchall()
            assert found == true, f"under {own}, the index and the table differ in {set(found) ^ set(true)}"
        time.sleep(0.02)

    def verify(self, db: Connection, _: np.random.Generator) -> None:
        call(db, "dbin_verify", "items")
        time.sleep(0.1)

    def check(self, db: Connection, rng: np.random.Generator) -> None:
        """For when nothing else is running."""
        listed = {int(row.id) for row in call(db, "dbin_knn", "items", np.zeros(stress.DIMENSIONS), k=2 * _MOST_ROWS)}
        assert {row for row in itertools.chain(*self.committed) if row % 3} <= listed
        assert call(db, "dbin_verify", "items")[0].rows == len(listed)
        self.compare(db, rng)


def _await_moment(db: Connection, rng: np.random.Generator) -> None:
    """Any at all, or one in a job, or one among the steps that move rows, which are a small part of a job."""
    end, aim, before = (
        time.monotonic() + 2,
        rng.choice(["any", "job", "step", "step"]),
        db.execute(_CLUSTERS).fetchall(),
    )
    while aim != "any" and time.monotonic() < end:
        if db.execute(_IS_WORKING).rowcount and (aim == "job" or db.execute(_CLUSTERS).fetchall() != before):
            break
        time.sleep(0.001)
    time.sleep(rng.exponential(0.003 if aim == "step" else 0.1))
    # A commit makes sure that what the worker has logged so far outlives the crash.
    db.execute("SELECT pg_logical_emit_message(true, '', '')")


def crash_rounds(server: Server, rounds: int, seed: int) -> Iterator[bool]:
    """`server` has maintenance on. Yields for each crash, once the index is checked, whether it cut a job short."""
    rng, load = np.random.default_rng(seed), Load()
    with server.connect() as db:
        db.execute("CREATE EXTENSION dbin")
        load.start(db)
    for number in range(rounds):
        actions: list[stress.Action] = [load.write, load.vacuum, load.compare, load.verify]
        with stress.running(server.connect, actions, seed + number), server.connect() as watcher:
            _await_moment(watcher, rng)
            was_working = watcher.execute(_IS_WORKING).rowcount > 0
            server.stop("immediate")
        assert "terminated by signal" not in server.log()
        assert "maintenance failed" not in server.log()
        server.start()
        with server.connect() as db:
            load.check(db, rng)
            if load.is_full():
                upkeep.settle(db)
                load.check(db, rng)
                load.start(db)
        yield was_working
