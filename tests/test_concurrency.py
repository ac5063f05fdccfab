"""Writers, VACUUM, maintenance and concurrent builds, all at once."""

import time

import numpy as np

from checks import scalar
from harness import loading, stress, upkeep
from harness.audit import wait_for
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


def test_searches_are_exact_while_the_worker_follows_a_load(server, db, connect, maintained):
    load, start = loading.Load(), server.log_size()
    load.start(db)
    with stress.running(connect, [load.write, load.vacuum, load.compare, load.verify], seed=5):
        wait_for(lambda: load.is_full() and any("repaired" in job for job in upkeep.jobs(server, start)), 60)
    load.check(db, np.random.default_rng(0))
    assert "maintenance failed" not in server.log(start)


def test_crashes_during_loading_and_repair(server):
    settings = {"fsync": "off", "wal_consistency_checking": "generic", **upkeep.ON}
    with Server.throwaway(server.major, settings) as own:
        assert any(list(loading.crash_rounds(own, 10, seed=200)))
