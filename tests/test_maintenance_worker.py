"""The maintenance worker runs as the owner, gets in nobody's way, and says why when it cannot help."""

import re

import pytest

import samples
from checks import scalar
from harness import upkeep, vectors
from harness.audit import wait_for
from harness.calls import call
from harness.server import Server

pytestmark = pytest.mark.usefixtures("maintained")

ROWS = samples.sheets(3000, 8)


def status(db, table="items"):
    return db.execute("SELECT * FROM dbin_status WHERE relation = %s::regclass", [table]).fetchone()


def load_through(db, in_worker):
    """Loads a table whose index runs the PL/pgSQL `in_worker` for each row that a worker reads."""
    vectors.load(db, "items", ROWS[:0])
    db.execute(
        f"""CREATE FUNCTION key(v real[]) RETURNS real[] IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
                IF current_setting('test.client', true) IS NULL THEN {in_worker}; END IF;
                RETURN v;
            END $$;
            SET test.client = 1; SET dbin.audit_rate = 0; CREATE INDEX items_index ON items USING dbin (key(v))"""
    )
    vectors.append(db, "items", ROWS)


def sleeping_worker(db):
    return wait_for(lambda: db.execute(f"{upkeep.WORKERS} AND wait_event = 'PgSleep'").fetchall())[0].pid


def busy_worker(db):
    """A worker with ten minutes of work."""
    load_through(db, "PERFORM pg_sleep(0.1)")
    return sleeping_worker(db)


@pytest.mark.parametrize(
    "statement",
    [
        "DROP TABLE items",
        "DROP INDEX CONCURRENTLY items_index",
        "REINDEX INDEX items_index",
        "REINDEX INDEX CONCURRENTLY items_index",
        "TRUNCATE items",
        "ALTER TABLE items ADD note text",
        "CREATE INDEX ON items (id)",
        "VACUUM items",
        "ANALYZE items",
        "CALL dbin_maintain('items')",
        "ALTER INDEX items_index SET (auto_maintain = off)",
        "DROP EXTENSION dbin CASCADE",
    ],
)
def test_the_worker_gives_way(server, db, statement):
    start, worker = server.log_size(), busy_worker(db)
    db.execute(statement)
    wait_for(lambda: (worker,) not in db.execute(upkeep.WORKERS).fetchall(), 30)
    assert not re.search(rf"\[{worker}\] (ERROR|FATAL)|failed", server.log(start))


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
    assert set(scalar(db, modes, [worker])) - {"AccessShareLock"} == {"ShareUpdateExclusiveLock"}


@pytest.mark.parametrize("statement", ["DROP DATABASE doomed", "CREATE DATABASE copied TEMPLATE doomed"])
def test_the_worker_lets_go_of_its_database(server, db, statement):
    db.execute("CREATE DATABASE doomed")
    db.execute("ALTER DATABASE doomed SET dbin.auto_maintain = on")
    with server.connect("doomed") as doomed:
        busy_worker(doomed)
    db.execute(statement)
    for name in ("doomed", "copied"):
        db.execute(f"DROP DATABASE IF EXISTS {name}")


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
    assert server.log(start).count("its maintenance failed: run by alice") == 1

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
        most = max(most, scalar(db, "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'dbin maintenance'"))
        return sum(job.startswith("refitted") for job in upkeep.jobs(server, start)) >= 6 * len(names)

    wait_for(all_are_fitted)
    assert most <= 2
    for name in names:
        db.execute(f"DROP DATABASE {name}")
