"""Writers, VACUUM, maintenance and concurrent builds, all at once."""

import time

import numpy as np

from checks import scalar
from harness import stress
from harness.calls import call
from harness.server import Server


def until(counts, least):
    """Lets the load run until each action has been done so many times, or for a minute."""
    deadline = time.monotonic() + 60
    while min(counts) < least and time.monotonic() < deadline:
        time.sleep(0.05)


def assert_sound(db):
    stress.compare(db, np.random.default_rng(0))
    assert call(db, "dbin_verify", "items")[0].rows == scalar(db, "SELECT count(*) FROM items")


def test_eight_writers_with_repeated_vacuum(db, connect):
    stress.create(db)
    with stress.running(connect, [*[stress.write] * 8, stress.vacuum, stress.compare], seed=1) as counts:
        until(counts, 8)
    assert min(counts) >= 8
    assert_sound(db)


def test_two_maintainers_beside_readers_and_writers(db, connect):
    stress.create(db)

    def verify(connection, _):
        call(connection, "dbin_verify", "items")

    actions = [stress.write, stress.write, stress.maintain, stress.maintain, stress.vacuum, stress.compare, verify]
    with stress.running(connect, actions, seed=2) as counts:
        until(counts, 8)
    assert min(counts) >= 8
    assert_sound(db)


def test_concurrent_builds_under_writes(db, connect):
    stress.create(db)
    with stress.running(connect, [stress.write, stress.write, stress.compare], seed=3):
        db.execute("REINDEX INDEX CONCURRENTLY items_dbin_idx")
    assert_sound(db)
    with stress.running(connect, [stress.write] * 3, seed=4) as counts:
        db.execute("CREATE INDEX CONCURRENTLY second ON items USING dbin (v)")
        db.execute("DROP INDEX CONCURRENTLY items_dbin_idx")
    assert min(counts) > 0
    assert_sound(db)


def test_crashes_under_load(server):
    settings = {"fsync": "off", "wal_consistency_checking": "generic"}
    with Server.throwaway(server.major, settings) as own:
        assert sum(stress.crash_rounds(own, 6, seed=100)) > 50
