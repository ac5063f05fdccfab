"""Each pair of operations, overlapping in either order, on a table that a standby and a subscriber follow.

The first is stopped halfway, inside a function that the table's indexes call, or held in its open transaction. The
second runs until it ends or waits for the first.
"""

from dataclasses import dataclass

import psycopg
import pytest

from checks import notices, scalar
from harness import audit
from harness.pending import Pending

SETUP = """
    CREATE FUNCTION pause(n integer) RETURNS integer IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
        IF current_setting('application_name') = 'first' OR current_setting('session_replication_role') = 'replica' THEN
            PERFORM pg_advisory_lock_shared(1), pg_advisory_unlock_shared(1);
        ELSIF current_setting('application_name') = '' THEN
            -- The audit's worker is only slowed, since it gives way between rows.
            PERFORM pg_sleep(0.05) FROM pg_locks WHERE locktype = 'advisory' AND mode = 'ExclusiveLock';
        END IF;
        RETURN n;
    END $$;
    CREATE FUNCTION point(n integer) RETURNS real[] IMMUTABLE LANGUAGE sql RETURN ARRAY[n % 31, n % 37, n / 1000.0];
    CREATE VIEW origin AS SELECT '{0,0,0}'::real[] AS v;
    CREATE TABLE items (id integer PRIMARY KEY, v real[], note text) WITH (fillfactor = 60)"""
FILL = "INSERT INTO items (id, v) SELECT i, point(i) FROM generate_series({}, {}) i"
KEY = "(v[1:public.pause(3 + 0 * id)])"
# Leaves dead rows for VACUUM, and enough new ones to refit: for the worker in one index, for `maintain` in the other.
RESET = f"""DROP INDEX IF EXISTS watched, watched_ccnew, watched_ccold;
            TRUNCATE items; {FILL.format(1, 400)}; SELECT dbin_build('items', 'v');
            CREATE INDEX watched ON items USING dbin ({KEY}) WITH (auto_maintain = off); {FILL.format(401, 900)};
            DELETE FROM items WHERE id % 9 = 0"""
NEAREST = "SELECT array_agg(id::integer ORDER BY id::integer) FROM dbin_knn('{}', '{{0,0,0}}', 20, 1)"
BY_ORDER = "SELECT array_agg(id ORDER BY id) FROM (SELECT id FROM items ORDER BY {} ({} <-> '{{0,0,0}}') LIMIT 20) s"
BY_SCAN = BY_ORDER.format("0 +", "v")


@dataclass(frozen=True)
class Operation:
    statement: str
    # The mode in which it locks the table. PostgreSQL's own command of its kind takes the same.
    lock: str
    is_transactional: bool = True


OPERATIONS = {
    "dbin_knn": Operation(NEAREST.format("watched"), "read"),
    "dbin_knn_join": Operation(
        "SELECT array_agg(id::integer ORDER BY id::integer) FROM dbin_knn_join('origin', 'v', 'watched', 20, 1)", "read"
    ),
    "order_by": Operation(BY_ORDER.format("", KEY), "read"),
    "write": Operation(
        "WITH gone AS (DELETE FROM items WHERE id = 1 + {side}),"
        " moved AS (UPDATE items SET v = point(-id) WHERE id = 3 + {side})"
        " INSERT INTO items (id, v) VALUES (-1 - {side}, '{0,0,0.5}')",
        "write",
    ),
    "vacuum": Operation("VACUUM (INDEX_CLEANUP ON, ANALYZE) items", "upkeep", False),
    "maintain": Operation("SELECT dbin_maintain_index('watched')", "upkeep"),
    "build": Operation("SELECT dbin_build('items', 'v')", "exclusive"),
    "reindex": Operation("REINDEX TABLE items", "exclusive"),
    "reindex_concurrently": Operation("REINDEX INDEX CONCURRENTLY watched", "concurrent", False),
    "alter": Operation("ALTER TABLE items ALTER note TYPE text USING note || ''", "exclusive"),
    "drop": Operation("DROP INDEX watched", "exclusive"),
}
TRANSACTIONAL = [name for name, operation in OPERATIONS.items() if operation.is_transactional]
UNDEFINED, IN_USE, DEADLOCK = ("42P01", "42704"), "55006", "40P01"


def must_not_wait(first, second):
    locks = {first.lock, second.lock}
    return (
        locks <= {"read", "write"}
        or (locks & {"read", "write"} and "upkeep" in locks)
        or (first.lock == "concurrent" and second.lock in ("read", "write"))
    )


@dataclass
class Stage:
    replicas: object
    db: psycopg.Connection
    copy: psycopg.Connection

    def connect(self, name, server=None):
        settings = {"application_name": name, "dbin.tolerance": 1, "enable_sort": "off", "dbin.audit_rate": 0}
        return (server or self.replicas.primary).connect(self.db.info.dbname, settings=settings)

    def assert_sound(self):
        """All three servers have the same rows, and each index holds them and answers as a sequential scan does."""
        self.replicas.wait_for_subscriber(self.db)
        self.replicas.catch_up()
        rows = "SELECT md5(string_agg((id, v)::text, '' ORDER BY id)) FROM items"
        with self.connect("check", self.replicas.standby) as reader:
            for db in (self.db, reader, self.copy):
                assert scalar(db, rows) == scalar(self.db, rows)
                indexes = scalar(db, "SELECT dbin_owned_indexes('items')::text[]")
                for index in indexes:
                    assert scalar(db, NEAREST.format(index)) == scalar(db, BY_SCAN)
                    assert scalar(db, f"SELECT rows FROM dbin_verify('{index}')") == scalar(
                        db, "SELECT count(*) FROM items"
                    )


@pytest.fixture(scope="module")
def followed(replicas):
    with replicas.database() as (db, _, copy):
        for each in (db, copy):
            each.execute(f"SET application_name = 'check'; SET dbin.audit_rate = 0; {SETUP}")
        copy.execute(f"{FILL.format(1, 400)}; SELECT dbin_build('items', 'v'); DELETE FROM items")
        replicas.subscribe(db, copy, "TABLE items (id, v)")
        yield Stage(replicas, db, copy)


@pytest.fixture
def stage(followed):
    followed.db.execute(RESET)
    yield followed
    followed.db.execute("SELECT pg_advisory_unlock_all()")


def start(db, operation, side):
    return Pending(db, operation.statement.replace("{side}", str(side)))


def assert_ended_well(name, pending, other, answers):
    if pending.error and other == "drop":
        assert pending.error.sqlstate in UNDEFINED, pending.error
    elif pending.error:
        assert (other, pending.error.sqlstate) == ("reindex_concurrently", IN_USE), pending.error
        assert name in ("maintain", "build")
    elif OPERATIONS[name].lock == "read":
        assert pending.rows in answers


def true_answer(stage):
    return Pending(stage.db, BY_SCAN).result()


@pytest.mark.parametrize("two", OPERATIONS)
@pytest.mark.parametrize(
    ("one", "held"),
    [(name, "halfway") for name in OPERATIONS if name != "drop"] + [(name, "uncommitted") for name in TRANSACTIONAL],
)
def test_two_operations(stage, one, held, two):
    first, second = OPERATIONS[one], OPERATIONS[two]
    answers = [true_answer(stage)]
    with stage.connect("first") as a, stage.connect("second") as b:
        if held == "halfway":
            stage.db.execute("SELECT pg_advisory_lock(1)")
        else:
            a.execute("BEGIN")
        leading = start(a, first, 0)
        assert leading.settle(stage.db) == (held == "uncommitted")
        following = start(b, second, 1)
        has_ended = following.settle(stage.db)
        assert has_ended or not must_not_wait(first, second)
        stage.db.execute("SELECT pg_advisory_unlock_all()")
        leading.wait()
        if held == "uncommitted":
            a.execute("COMMIT")
        following.wait()
        answers.append(true_answer(stage))
    # PostgreSQL's own commands deadlock with a concurrent build, whatever the index.
    is_postgresqls = one == "reindex_concurrently" and two in (
        "vacuum",
        "reindex",
        "reindex_concurrently",
        "alter",
        "drop",
    )
    if not (is_postgresqls and DEADLOCK in (each.error and each.error.sqlstate for each in (leading, following))):
        assert leading.error is None
        assert_ended_well(one, leading, two, answers[:1])
        assert_ended_well(two, following, one, answers[:1] if has_ended else answers[1:])
    stage.assert_sound()


def test_the_job_leaves_a_table_that_is_being_indexed_concurrently_for_its_next_run(stage):
    with stage.connect("first") as a, stage.connect("second") as b, notices(b) as texts:
        stage.db.execute("SELECT pg_advisory_lock(1)")
        building = start(a, OPERATIONS["reindex_concurrently"], 0)
        assert not building.settle(stage.db)
        b.execute("CALL dbin_maintain()")
        stage.db.execute("SELECT pg_advisory_unlock_all()")
        building.result()
    assert ["next run" in text for text in texts] == [True, True]


def keep_a_worker_busy(db, searcher):
    """Until `db` gives up its advisory lock."""
    db.execute("SELECT pg_advisory_lock(1)")
    searcher.execute("SET dbin.audit_rate = 1")
    searcher.execute("SELECT count(*) FROM items, dbin_knn('watched', v, 3, 0.9) WHERE items.id < 30")
    audit.wait_for(lambda: db.execute(f"{audit.WORKERS} AND wait_event = 'PgSleep'").rowcount)


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_beside_the_audits_worker(stage, name):
    db, log = stage.db, stage.replicas.primary.log_size()
    answers = [true_answer(stage)]
    with stage.connect("second") as b:
        keep_a_worker_busy(db, b)
        pending = start(b, OPERATIONS[name], 0)
        assert pending.result() in answers or OPERATIONS[name].lock != "read"
        db.execute("SELECT pg_advisory_unlock_all()")
    audit.wait_for(lambda: not db.execute(audit.WORKERS).rowcount)
    assert "ERROR" not in stage.replicas.primary.log(log)
    stage.assert_sound()


@pytest.mark.parametrize("name", TRANSACTIONAL)
def test_the_audits_worker_beside_an_open_transaction(stage, name):
    db, log = stage.db, stage.replicas.primary.log_size()
    with stage.connect("second") as b:
        keep_a_worker_busy(db, b)
        with b.transaction():
            start(b, OPERATIONS[name], 0).result()
            db.execute("SELECT pg_advisory_unlock_all(), pg_sleep(0.3)")
    audit.settle(db)
    assert "ERROR" not in stage.replicas.primary.log(log)
    stage.assert_sound()


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("search", ["dbin_knn", "order_by"])
def test_an_operation_under_a_standbys_search(stage, search, name):
    answer = true_answer(stage)
    stage.replicas.catch_up()
    with stage.connect("check", stage.replicas.standby) as gate, stage.connect("second") as b:
        reader = stage.connect("first", stage.replicas.standby)
        gate.execute("SELECT pg_advisory_lock(1)")
        pending = start(reader, OPERATIONS[search], 0)
        assert not pending.settle(gate)
        # These are the search's nearest rows.
        b.execute("DELETE FROM items WHERE id < 20")
        start(b, OPERATIONS[name], 0).result()
        stage.replicas.catch_up()
        gate.execute("SELECT pg_advisory_unlock_all()")
        pending.wait()
        reader.close()
    assert pending.rows == answer if pending.error is None else pending.error.sqlstate == "40001"
    stage.assert_sound()


@pytest.mark.parametrize("name", ["vacuum", "maintain", "build", "reindex", "reindex_concurrently", "alter"])
def test_an_operation_on_the_subscriber_while_rows_arrive(stage, name):
    copy = stage.copy
    stage.replicas.wait_for_subscriber(stage.db)
    copy.execute(f"CREATE INDEX watched ON items USING dbin ({KEY}) WITH (auto_maintain = off)")
    stage.db.execute(FILL.format(901, 1800))
    stage.replicas.wait_for_subscriber(stage.db)
    with stage.connect("first", stage.replicas.subscriber) as a:
        copy.execute("SELECT pg_advisory_lock(1)")
        pending = start(a, OPERATIONS[name], 0)
        assert not pending.settle(copy)
        start(stage.db, OPERATIONS["write"], 0).result()
        audit.wait_for(lambda: scalar(copy, "SELECT count(*) FROM pg_locks WHERE NOT granted") == 2)
        copy.execute("SELECT pg_advisory_unlock_all()")
        pending.result()
    stage.assert_sound()
    copy.execute("DROP INDEX watched")


@pytest.mark.parametrize("replaces", [False, True])
def test_builds_without_a_rewrite_wait_for_a_writer_and_each_other_but_let_readers_by(db, connect, replaces):
    build = "SELECT rows FROM dbin_build('plain', '{a,b}', rewrite => false)"
    db.execute("CREATE TABLE plain AS SELECT i % 31 AS a, i % 37 AS b FROM generate_series(1, 900) i")
    if replaces:
        db.execute(build)
    writer = connect()
    with writer.transaction():
        writer.execute("INSERT INTO plain VALUES (0, 0)")
        builds = [Pending(connect(), build) for _ in range(2)]
        assert not any(each.settle(db) for each in builds)
        assert Pending(connect(), "SELECT count(*) FROM plain").settle(db)
    assert [each.result() for each in builds] == [[("901",)]] * 2
    assert scalar(db, "SELECT count(*) FROM pg_index WHERE indrelid = 'plain'::regclass") == 1
    assert scalar(db, "SELECT rows FROM dbin_verify('plain')") == 901
