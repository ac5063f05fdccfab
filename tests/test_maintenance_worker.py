"""The maintenance worker runs as the owner, gets in nobody's way, and says why when it cannot help."""

import pytest

import samples
import workers
from checks import scalar
from harness import upkeep, vectors
from harness.audit import wait_for
from harness.calls import call
from harness.memory import memory_growth
from harness.server import Server

pytestmark = pytest.mark.usefixtures("maintained")

ROWS = samples.sheets(3000, 8)


def status(db, table="items"):
    return db.execute("SELECT * FROM dbin_status WHERE relation = %s::regclass", [table]).fetchone()


def load_through(db, in_worker):
    vectors.load(db, "items", ROWS[:0])
    db.execute("SET dbin.audit_rate = 0")
    workers.index_through(db, in_worker)
    vectors.append(db, "items", ROWS)


def busy_worker(db):
    """A worker with ten minutes of work."""
    load_through(db, "PERFORM pg_sleep(0.1)")
    return workers.sleeping(db, upkeep.WORKERS)


@pytest.mark.parametrize(
    "statement",
    [
        "DROP TABLE items",
        "DROP INDEX CONCURRENTLY items_index",
        "REINDEX INDEX items_index",
        "REINDEX INDEX CONCURRENTLY items_index",
        "TRUNCATE items",
        "ALTER TABLE items ADD note text",
        "CREATE INDEX CONCURRENTLY ON items (id)",
        "VACUUM FULL items",
        "CALL dbin_maintain('items')",
        "ALTER INDEX items_index SET (auto_maintain = off)",
        "DROP EXTENSION dbin CASCADE",
    ],
)
def test_the_worker_gives_way(server, db, statement):
    start, worker = server.log_size(), busy_worker(db)
    db.execute(statement)
    wait_for(lambda: (worker,) not in db.execute(upkeep.WORKERS).fetchall(), 30)
    assert not [word for word in ("ERROR", "FATAL", "failed") if word in server.log(start)]


@pytest.mark.parametrize("statement", ["ANALYZE items", "VACUUM items", "CREATE INDEX ON items (id)"])
def test_what_usually_follows_a_load_neither_waits_nor_ends_the_work(db, statement):
    worker = busy_worker(db)
    db.execute(statement)
    assert workers.sleeping(db, upkeep.WORKERS) == worker


def leave_dead_rows(db):
    """A snapshot from before does not keep rows that were rolled back."""
    with db.transaction(force_rollback=True):
        vectors.append(db, "items", ROWS, first_id=len(ROWS))


def test_the_worker_gives_way_to_a_vacuum_that_has_rows_to_remove(db):
    worker = busy_worker(db)
    leave_dead_rows(db)
    db.execute("VACUUM items")
    assert call(db, "dbin_verify", "items")[0].entries == len(ROWS)
    wait_for(lambda: (worker,) not in db.execute(upkeep.WORKERS).fetchall(), 30)


def test_autovacuum_takes_its_turn_and_the_work_goes_on(server):
    settings = {"fsync": "off", "autovacuum_naptime": "1s", **upkeep.ON}
    with Server.throwaway(server.major, settings) as own, own.connect() as db:
        db.execute("CREATE EXTENSION dbin")
        db.execute("SELECT pg_advisory_lock(1)")
        load_through(db, "PERFORM pg_sleep(0.1) FROM pg_locks WHERE locktype = 'advisory'")
        worker = workers.sleeping(db, upkeep.WORKERS)
        leave_dead_rows(db)
        db.execute("SELECT pg_stat_force_next_flush()")
        waited = """SELECT FROM pg_locks JOIN pg_stat_activity USING (pid)
                    WHERE backend_type = 'autovacuum worker' AND waitstart < clock_timestamp() - '3s'::interval"""
        wait_for(lambda: db.execute(waited).rowcount)
        assert workers.sleeping(db, upkeep.WORKERS) == worker
        db.execute("SELECT pg_advisory_unlock(1)")
        wait_for(lambda: scalar(db, "SELECT autovacuum_count FROM pg_stat_user_tables WHERE relname = 'items'"))
        upkeep.settle(db)
        assert call(db, "dbin_verify", "items")[0].entries == len(ROWS)


def test_the_worker_comes_back_after_giving_way(db):
    busy_worker(db)
    with db.transaction():
        db.execute("LOCK items")
        db.execute("CREATE OR REPLACE FUNCTION key(v real[]) RETURNS real[] IMMUTABLE RETURN v")
        wait_for(lambda: status(db).maintenance.startswith("Waiting: the table is locked"))
    upkeep.settle(db)
    assert status(db).maintenance.startswith("Last refitted")


def test_readers_and_writers_do_not_wait_for_the_worker(db):
    worker = busy_worker(db)
    db.execute("UPDATE items SET id = -id WHERE id < 100; DELETE FROM items WHERE id < 0")
    assert len(call(db, "dbin_knn", "items", ROWS[0])) == 10
    modes = "SELECT array_agg(DISTINCT mode) FROM pg_locks WHERE pid = %s AND relation = 'items'::regclass"
    assert scalar(db, modes, [worker]) == ["AccessShareLock"]


@pytest.mark.parametrize("statement", workers.LETTING_GO)
def test_the_worker_lets_go_of_its_database(server, db, statement):
    def keep_busy(doomed):
        doomed.execute("SET dbin.auto_maintain = on; ALTER DATABASE doomed SET dbin.auto_maintain = on")
        busy_worker(doomed)

    workers.assert_lets_go_of_its_database(server, db, statement, keep_busy)


@pytest.mark.parametrize("mode", ["smart", "fast"])
def test_the_worker_lets_the_server_stop(server, mode):
    with Server.throwaway(server.major, {"fsync": "off", **upkeep.ON}) as own:
        with own.connect() as db:
            db.execute("CREATE EXTENSION dbin")
            busy_worker(db)
        own.restart(mode)
        assert "was not properly shut down" not in own.log()
        with own.connect() as db:
            db.execute("CREATE OR REPLACE FUNCTION key(v real[]) RETURNS real[] IMMUTABLE RETURN v")
            call(db, "dbin_knn", "items", ROWS[0])
            upkeep.settle(db)
            assert upkeep.jobs(own), "a search calls for what a restart has forgotten"


def test_the_owners_code_runs_as_the_owner_and_a_failure_is_not_repeated_at_once(server, db, connect):
    start, alice = server.log_size(), connect("alice")
    load_through(alice, "RAISE 'run by %', current_user")
    upkeep.settle(db)
    for _ in range(20):
        alice.execute("INSERT INTO items SELECT -min(id) - 1 - count(*), %s FROM items", [ROWS[0].tolist()])
        call(alice, "dbin_knn", "items", ROWS[0])
    found = status(alice)
    upkeep.settle(db)
    assert found.maintenance.startswith("Failed: run by alice. It is tried again in")
    assert found.advice.startswith("Run dbin_maintain to refit")
    assert server.log(start).count("public.items_index is left for 10 s, as its maintenance failed: run by alice") == 1

    alice.execute("CALL dbin_maintain('items')")
    assert status(alice).maintenance.startswith("Last refitted")


@pytest.mark.parametrize(("stop", "said"), [("cancel", "canceling statement"), ("terminate", "the worker was stopped")])
def test_a_worker_that_is_stopped_stays_away_for_a_while(db, stop, said):
    db.execute(f"SELECT pg_{stop}_backend(%s)", [busy_worker(db)])
    upkeep.settle(db)
    assert status(db).maintenance.startswith(f"Failed: {said}")
    upkeep.settle(db, 5)


@pytest.mark.parametrize(
    ("statements", "said"),
    [
        ("CREATE TEMP TABLE items (id int, v real[]); CREATE INDEX ON items USING dbin (v)", "temporary table"),
        (
            "CREATE TABLE items (id int, v real[]); CREATE INDEX ON items USING dbin (v) WITH (auto_maintain = off)",
            "= off",
        ),
        (
            "CREATE TABLE items (id int, v real[]); CREATE INDEX ON items USING dbin (v); SET dbin.auto_maintain = off",
            "is off",
        ),
    ],
)
def test_where_no_worker_helps_the_status_says_what_to_do(db, statements, said):
    db.execute(statements)
    vectors.append(db, "items", ROWS)
    upkeep.settle(db)
    found = status(db)
    assert (found.clusters, found.maintained_at, found.maintenance[:4]) == (0, None, "Off:")
    assert said in found.maintenance
    assert found.advice.startswith("Run dbin_maintain to refit")
    db.execute("CALL dbin_maintain('items')")
    assert status(db).maintained_at is not None


def test_a_session_cannot_turn_on_what_its_database_has_off(db):
    db.execute(f"ALTER DATABASE {db.info.dbname} SET dbin.auto_maintain = off")
    load_through(db, "NULL")
    upkeep.settle(db)
    assert status(db).clusters == 0


def test_without_a_free_worker_the_status_says_so(server):
    settings = {"fsync": "off", "max_worker_processes": 0, **upkeep.ON}
    with Server.throwaway(server.major, settings) as own, own.connect() as db:
        db.execute("CREATE EXTENSION dbin")
        load_through(db, "NULL")
        assert "Raise max_worker_processes" in status(db).maintenance
        assert status(db).advice.startswith("Run dbin_maintain to refit")


def test_many_partitions_in_many_databases_take_two_workers(server, db):
    names, most, start = [f"tenant_{number}" for number in range(4)], 0, server.log_size()
    for name in names:
        db.execute(f"CREATE DATABASE {name}")
        db.execute(f"ALTER DATABASE {name} SET dbin.auto_maintain = on")
    for name in names:
        with server.connect(name) as own:
            vectors.load_partitioned(own, "items", ROWS[:0], "hash", 6)
            own.execute("CREATE INDEX ON items USING dbin (v)")
            vectors.append(own, "items", ROWS)

    def all_are_fitted():
        nonlocal most
        # One that has handed over is still listed until its process has ended.
        working = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'dbin maintenance' AND state = 'active'"
        most = max(most, scalar(db, working))
        return sum(job.startswith("refitted") for job in upkeep.jobs(server, start)) >= 6 * len(names)

    wait_for(all_are_fitted)
    assert most <= 2
    for name in names:
        db.execute(f"DROP DATABASE {name}")


def test_the_worker_calibrates_on_the_owners_queries_while_they_last(server, db):
    def basis():
        upkeep.settle(db)
        assert status(db).advice == "Nothing to do."
        return status(db).audit.partition(".")[0]

    rows = samples.sheets(12_000, 8)
    vectors.load(db, "items", rows[:3000])
    vectors.load(db, "asked", samples.sheets(500, 8, seed=1) / 2)
    db.execute("SET dbin.audit_rate = 0; CREATE INDEX items_index ON items USING dbin (v)")
    call(db, "dbin_calibrate", "items", "asked", "v")
    vectors.append(db, "items", rows[3000:], first_id=3000)
    assert "dbin_calibrate" in basis()
    assert status(db).clusters > 35
    db.execute("REINDEX INDEX items_index; ANALYZE items")
    assert "dbin_calibrate" in basis()

    start = server.log_size()
    db.execute("REINDEX INDEX items_index; DROP TABLE asked; ANALYZE items")
    assert "the table's own rows" in basis()
    assert ["are gone" in job for job in upkeep.jobs(server, start)] == [True]
    assert scalar(db, "SELECT reloptions FROM pg_class WHERE relname = 'items_index'") is None


@pytest.mark.on_one_version
def test_the_worker_keeps_to_about_the_memory_allowed(server):
    rows = samples.sheets(50_000, 512)
    settings = {"fsync": "off", "maintenance_work_mem": "64MB", **upkeep.ON}
    with Server.throwaway(server.major, settings) as own, own.connect() as db:
        db.execute("CREATE EXTENSION dbin; SET dbin.auto_maintain = off")
        vectors.load(db, "items", rows[:2000])
        db.execute("CREATE INDEX ON items USING dbin (v)")
        vectors.append(db, "items", rows[2000:], first_id=2000)
        db.execute("SET dbin.auto_maintain = on")
        growth = memory_growth(db, lambda: (status(db), upkeep.settle(db)), with_workers=True)
        assert status(db).maintenance.startswith("Last repaired")
        assert 16 << 20 < growth < 1.5 * (64 << 20)
