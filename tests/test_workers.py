"""The audit's worker needs no setting up, gets in nobody's way, and fails without harm."""

from contextlib import ExitStack, contextmanager

import pytest

import samples
import workers
from checks import assert_exact_search, scalar
from conftest import new_database
from harness import audit, vectors
from harness.calls import call, search_all
from harness.server import Server

ROWS, QUERIES = samples.sheets(3000, 8), samples.sheets(20, 8, seed=1)


def search(db, table="items"):
    for query in QUERIES:
        assert len(call(db, "dbin_knn", table, query)) == 10


def status(db):
    return db.execute("SELECT advice, audit FROM dbin_status WHERE relation = 'items'::regclass").fetchone()


def index_through(db, in_worker):
    vectors.load(db, "items", ROWS)
    workers.index_through(db, in_worker)


def busy_worker(db):
    """A worker with minutes of work on `items`, most of it in one search."""
    index_through(db, "PERFORM pg_sleep(0.2)")
    vectors.load(db, "queries", samples.sheets(200, 8, seed=1))
    db.execute(
        "SET dbin.audit_rate = 1; INSERT INTO items SELECT -g, array_fill(1e20, '{8}') FROM generate_series(1, 500) g"
    )
    search_all(db, "items", "queries")
    return workers.sleeping(db, audit.WORKERS)


@pytest.mark.parametrize(
    "statement",
    [
        "DROP TABLE items",
        "DROP INDEX items_index",
        "DROP INDEX CONCURRENTLY items_index",
        "CREATE INDEX CONCURRENTLY ON queries (id)",
        "REINDEX INDEX items_index",
        "TRUNCATE items",
        "ALTER TABLE items ADD note text",
        "DROP EXTENSION dbin CASCADE",
    ],
)
def test_the_worker_gives_way(server, db, statement):
    start, worker = server.log_size(), busy_worker(db)
    db.execute(statement)
    audit.wait_for(lambda: (worker,) not in db.execute(audit.WORKERS).fetchall(), 30)
    assert "ERROR" not in server.log(start)


@pytest.mark.parametrize("statement", workers.LETTING_GO)
def test_the_worker_lets_go_of_its_database(server, db, statement):
    workers.assert_lets_go_of_its_database(server, db, statement, busy_worker)


def test_the_files_of_what_has_been_dropped_are_removed(server, db, rows):
    def files(database):
        return list(server.data.glob(f"pg_stat_tmp/dbin/{database}_*"))

    def audit_a_new_index(db):
        db.execute("DROP INDEX IF EXISTS items_index; CREATE INDEX items_index ON items USING dbin (v)")
        search(db)
        audit.wait_for(lambda: audit.accuracy(db, "items").audited)
        audit.settle(db)
        return scalar(db, "SELECT oid FROM pg_database WHERE datname = current_database()")

    db.execute("CREATE DATABASE doomed")
    with server.connect("doomed") as doomed:
        vectors.load(doomed, "items", rows)
        gone = audit_a_new_index(doomed)
    own = audit_a_new_index(db)
    earlier = files(gone) + files(own)
    assert len(earlier) == 4
    db.execute("DROP DATABASE doomed")
    audit_a_new_index(db)
    assert [path for path in earlier if path.exists()] == []


def test_an_owners_expression_runs_as_the_owner_with_a_safe_path(server, connect, db):
    alice, start = connect("alice"), server.log_size()
    db.execute(f"ALTER DATABASE {db.info.dbname} SET search_path = public")
    index_through(alice, "RAISE WARNING 'run by % in %', current_user, current_setting('search_path')")
    alice.execute("SET dbin.audit_rate = 1")
    search(alice)
    audit.wait_for(lambda: audit.accuracy(db, "items").audited == len(QUERIES))
    vectors.append(alice, "items", ROWS[:1] * 1e20, first_id=-1)
    search(alice)
    audit.wait_for(lambda: audit.accuracy(db, "items").audited == 2 * len(QUERIES))
    runs = {line.partition("run by ")[2] for line in server.log(start).splitlines() if "WARNING:  run by" in line}
    assert runs == {"alice in pg_catalog, pg_temp"}


def test_a_worker_that_fails_harms_nothing_and_tries_again(server, db):
    start = server.log_size()
    index_through(db, "RAISE division_by_zero")
    vectors.append(db, "items", ROWS[:1] * 1e20, first_id=-1)
    search(db)
    audit.wait_for(lambda: "worker failed" in status(db).advice)
    assert "Searches are going unchecked" in status(db).audit
    assert "division_by_zero" in server.log(start)

    vectors.load(db, "other", ROWS)
    db.execute("CREATE INDEX ON other USING dbin (v)")
    search(db)
    audit.wait_for(lambda: search(db, "other") or audit.accuracy(db, "other").audited)

    db.execute("CREATE OR REPLACE FUNCTION key(v real[]) RETURNS real[] IMMUTABLE LANGUAGE sql AS 'SELECT v'")
    audit.wait_for(lambda: search(db) or status(db).advice == "Nothing to do.")
    assert audit.accuracy(db, "items").audited > 0


def test_a_terminated_worker_leaves_its_place_to_another(db):
    busy_worker(db)
    db.execute(f"SELECT pg_terminate_backend(pid, 30000) FROM ({audit.WORKERS}) w")
    vectors.load(db, "other", ROWS)
    db.execute("CREATE INDEX ON other USING dbin (v)")
    search(db, "other")
    audit.wait_for(lambda: audit.accuracy(db, "other").audited == len(QUERIES))


def test_an_index_that_is_rolled_back_or_temporary(server, db, rows):
    start = server.log_size()
    with db.transaction(force_rollback=True):
        db.execute("CREATE INDEX ON items USING dbin (v)")
        search(db)
    db.execute("CREATE TEMP TABLE items AS SELECT * FROM public.items; CREATE INDEX ON items USING dbin (v)")
    search(db)
    audit.settle(db)
    assert audit.accuracy(db, "items")[3:5] == (len(QUERIES), 0)
    assert "A temporary table cannot be audited" in status(db).audit
    assert "ERROR" not in server.log(start)


@contextmanager
def own_server(server, settings):
    with Server.throwaway(server.major, {"fsync": "off", **settings}) as own, own.connect() as db:
        db.execute("CREATE EXTENSION dbin")
        vectors.load(db, "items", ROWS)
        db.execute("CREATE INDEX ON items USING dbin (v)")
        yield own, db


def test_with_no_free_worker_searches_go_on_and_the_status_says_so(server):
    with own_server(server, {"max_worker_processes": 0}) as (own, db):
        search(db)
        assert status(db).advice == "Raise max_worker_processes: no background worker was free for the audit."
        assert audit.accuracy(db, "items")[3:5] == (len(QUERIES), 0)
        db.execute("SET dbin.audit_rate = 0")
        assert status(db) == ("Nothing to do.", "It knows only the table's own rows. The audit is off.")
        assert "ERROR" not in own.log()


def test_with_no_shared_memory_searches_go_on_and_the_status_says_so(server):
    with own_server(server, {"dynamic_shared_memory_type": "mmap"}) as (own, db):
        (own.data / "pg_dynshmem").chmod(0o500)
        with db.transaction():
            search(db)
            assert_exact_search(db, ROWS, QUERIES)
        assert "no shared memory" in status(db).advice
        assert own.log().count("dbin audit goes without shared memory") == 1
        (own.data / "pg_dynshmem").chmod(0o700)
        with own.connect() as other:
            search(other)
            audit.wait_for(lambda: audit.accuracy(other, "items").audited)


@pytest.mark.parametrize("mode", ["smart", "fast"])
def test_the_server_stops_while_a_worker_is_busy(server, mode):
    with Server.throwaway(server.major, {"fsync": "off"}) as own:
        with own.connect() as db:
            db.execute("CREATE EXTENSION dbin")
            busy_worker(db)
        own.stop(mode)
        assert "database system is shut down" in own.log()
        assert "due to administrator command" in own.log()


def test_more_databases_than_workers_are_audited_in_turn(server, db):
    with ExitStack() as stack:
        others = [stack.enter_context(server.connect(stack.enter_context(new_database(server)))) for _ in range(4)]
        for other in others:
            vectors.load(other, "items", ROWS)
            other.execute("CREATE INDEX ON items USING dbin (v)")
        for other in others:
            search(other)
        assert scalar(db, "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'dbin audit'") <= 2
        audit.wait_for(lambda: {audit.accuracy(other, "items").audited for other in others} == {len(QUERIES)})
        assert {status(other).advice for other in others} == {"Nothing to do."}
