"""Mixes writes, rollbacks, VACUUM, maintenance and crashes, and compares an exact search with the table."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import psycopg

from harness import vectors
from harness.calls import call
from harness.server import Connection, Server

DIMENSIONS = 40
Action = Callable[[Connection, np.random.Generator], object]

_CONFLICTS = (psycopg.errors.DeadlockDetected, psycopg.errors.UniqueViolation)
_IDS = 6000


def _vector(rng: np.random.Generator) -> list[float] | None:
    """Mostly from a few blobs; sometimes NULL, and sometimes too far out to belong to any cluster."""
    kind = rng.random()
    values = rng.normal(rng.integers(4) * 3, 1, DIMENSIONS) * (1e12 if kind < 0.005 else 1)
    return None if kind > 0.98 else values.tolist()


def write(db: Connection, rng: np.random.Generator) -> None:
    """One transaction of inserts, updates or deletes, which is sometimes rolled back."""
    first, count, kind = int(rng.integers(_IDS)), int(rng.integers(1, 30)), rng.random()
    with db.transaction(force_rollback=rng.random() < 0.2):
        if kind < 0.3:
            db.execute("DELETE FROM items WHERE id >= %s AND id < %s", [first, first + count])
        elif kind < 0.4:
            db.execute("UPDATE items SET note = %s WHERE id >= %s AND id < %s", [count, first, first + count])
        else:
            db.cursor().executemany(
                "INSERT INTO items (id, v) VALUES (%s, %s) ON CONFLICT (id) DO UPDATE SET v = excluded.v",
                [(first + n, _vector(rng)) for n in range(count)],
            )


def vacuum(db: Connection, _: np.random.Generator) -> None:
    db.execute("VACUUM (INDEX_CLEANUP ON) items")


def maintain(db: Connection, rng: np.random.Generator) -> None:
    """Maintenance, or a calibration, which replaces the index's pages whether they need it or not."""
    if rng.random() < 0.5:
        call(db, "dbin_calibrate", "items", "queries", "v")
    else:
        db.execute("CALL dbin_maintain(rewrite => %s)", [rng.random() < 0.2])


def compare(db: Connection, rng: np.random.Generator) -> None:
    """Within one statement, and so one snapshot, exact searches equal the table, and hold no row twice."""
    query = rng.normal(rng.integers(4) * 3, 1, DIMENSIONS).astype(np.float32).tolist()
    for k in (10, 2 * _IDS):
        [(found, true)] = db.execute(
            """SELECT ARRAY(SELECT (distance, id::integer)::text FROM dbin_knn('items', %(q)s::real[], %(k)s, 1)
                            ORDER BY distance, id::integer) AS found,
                      ARRAY(SELECT (0 + (v <-> %(q)s::real[]), id)::text FROM items WHERE v IS NOT NULL
                            ORDER BY 0 + (v <-> %(q)s::real[]), id LIMIT %(k)s)""",
            {"q": query, "k": k},
        ).fetchall()
        assert true
        assert found == true, f"the index and the table differ in {set(found) ^ set(true)}"
    # A search for so many rows is exact.
    [(found, true)] = db.execute(
        """SELECT ARRAY(SELECT id FROM items WHERE tag = %(tag)s ORDER BY v <-> %(q)s::real[], id LIMIT 2000) AS found,
                  ARRAY(SELECT id FROM items WHERE tag = %(tag)s ORDER BY 0 + (v <-> %(q)s::real[]), id)""",
        {"q": query, "tag": int(rng.integers(20))},
    ).fetchall()
    assert found == true, f"the mask and the table differ in {set(found) ^ set(true)}"


def create(db: Connection) -> None:
    rng = np.random.default_rng(0)
    rows = rng.normal(rng.integers(4, size=(3300, 1)) * 3, 1, (3300, DIMENSIONS))
    vectors.load(db, "items", rows[:3000])
    vectors.load(db, "queries", rows[3000:3120])
    db.execute("ALTER TABLE items ADD note integer, ADD tag integer GENERATED ALWAYS AS (id % 20) STORED")
    call(db, "dbin_build", "items", "v", filters=["tag"])


@contextmanager
def running(connect: Callable[[], Connection], actions: Sequence[Action], seed: int) -> Iterator[list[int]]:
    """Repeats each action on its own connection until the block ends or the server does. Yields their counts."""
    stop, counts = threading.Event(), [0] * len(actions)
    faults: list[BaseException] = []

    def repeat(number: int, db: Connection) -> None:
        rng = np.random.default_rng([seed, number])
        with db:
            while not stop.is_set() and not db.closed:
                try:
                    actions[number](db, rng)
                    counts[number] += 1
                except _CONFLICTS:
                    continue
                except (psycopg.Error, AssertionError) as fault:
                    if not db.closed:
                        faults.append(fault)
                        stop.set()

    threads = [threading.Thread(target=repeat, args=[number, connect()]) for number in range(len(actions))]
    for thread in threads:
        thread.start()
    try:
        yield counts
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    if faults:
        raise faults[0]


def crash_rounds(server: Server, rounds: int, seed: int) -> Iterator[int]:
    """Crashes `server` under load, again and again. Yields the actions completed in each round, once it is checked."""
    rng = np.random.default_rng(seed)
    with server.connect() as db:
        db.execute("CREATE EXTENSION dbin")
        create(db)
    for number in range(rounds):
        with running(server.connect, [write, write, write, vacuum, maintain, compare], seed + number) as counts:
            threading.Event().wait(rng.uniform(0.1, 0.7))
            server.stop("immediate")
        assert "terminated by signal" not in server.log()
        server.start()
        with server.connect() as db:
            compare(db, rng)
            call(db, "dbin_verify", "items")
        yield sum(counts)
