"""Whose snapshot counts: after a wait for a lock, beside a new index, and in maintenance."""

import pytest

from checks import BAD_VECTOR, RETRY, ids, refused, scalar
from harness.calls import call
from harness.pending import Pending
from plans import by_sequential_scan

FILL = "INSERT INTO items SELECT i, ARRAY[i, 0] FROM generate_series({}, {}) i"
TABLE = "CREATE TABLE items (id integer PRIMARY KEY, v real[]) WITH (fillfactor = 50)"
INDEX = "CREATE INDEX items_v ON items USING dbin (v)"
# Each gives 1000 for the table of 1000 rows.
COUNTS = [
    "SELECT count(*) FROM dbin_knn('items', '{0,0}', 2000)",
    "SELECT count(*) FROM dbin_knn_rows(NULL::items, '{0,0}', 2000)",
    "SELECT max(cardinality(ids)) FROM dbin_trace('items', '{0,0}', 2000)",
    "SELECT sum(rows) FROM dbin_clusters('items')",
    "SELECT rows FROM dbin_verify('items')",
    "SELECT rows FROM dbin_advise('items', 'v')",
    "SELECT 500 * jsonb_array_length(dbin_fit('items', 'v', 2) -> 'clusters')",
    "SELECT 100 * queries FROM dbin_check('items', 10)",
]
REWRITES = [
    "ALTER TABLE items ADD noise float8 DEFAULT random()",
    f"TRUNCATE items; {FILL.format(1, 1000)}; REINDEX TABLE items",
    "SELECT dbin_cluster('items', dbin_fit('items', 'v'))",
]


@pytest.mark.parametrize("rewrite", REWRITES)
def test_a_function_that_waited_for_a_rewrite_sees_its_rows(db, connect, rewrite):
    db.execute(f"{TABLE}; {FILL.format(1, 1000)}; SELECT dbin_build('items', 'v')")
    watcher = connect()
    with db.transaction():
        db.execute(rewrite)
        waiting = [Pending(connect(), statement) for statement in COUNTS]
        assert not any(each.settle(watcher) for each in waiting)
    assert {each.statement: each.result() for each in waiting} == {statement: [("1000",)] for statement in COUNTS}


def test_a_rewrite_between_a_statements_start_and_its_search(db, connect):
    db.execute(f"{TABLE}; {FILL.format(1, 1000)}; {INDEX}; SELECT pg_advisory_lock(1)")
    late = "SELECT count(*) FROM dbin_knn('items', '{0,0}', 5 + length(pg_advisory_lock(1)::text))"
    waiting = Pending(connect(), late)
    assert not waiting.settle(db)
    db.execute(REWRITES[0])
    db.execute("SELECT pg_advisory_unlock(1)")
    assert waiting.result() == [("5",)]


def test_a_search_keeps_its_statements_snapshot_otherwise(db, connect):
    db.execute(f"{TABLE}; {FILL.format(1, 1000)}; {INDEX}; SELECT pg_advisory_lock(1)")
    late = "SELECT id FROM dbin_knn('items', '{0,0}', 1 + length(pg_advisory_lock(1)::text), 1)"
    waiting = Pending(connect(), late)
    assert not waiting.settle(db)
    db.execute("DELETE FROM items WHERE id = 1; ALTER TABLE items ADD note text")
    db.execute("SELECT pg_advisory_unlock(1)")
    assert waiting.result() == [("1",)]


@pytest.mark.parametrize("builder", ["same", "other"])
def test_an_index_that_is_newer_than_the_snapshot(db, connect, builder):
    other = connect()
    db.execute(f"{TABLE}; {FILL.format(1, 1000)}")
    with db.transaction():
        db.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM items")
        other.execute("UPDATE items SET v = '{900,0}' WHERE id = 1")
        (db if builder == "same" else other).execute(INDEX)
        assert ids(call(db, "dbin_knn", "items", "{0,0}", 2, tolerance=1)) == [1, 2]
        assert ids(db.execute("SELECT id FROM items ORDER BY v <-> '{0,0}' LIMIT 2")) == [1, 2]
        for function, *arguments in [("dbin_verify",), ("dbin_check",), ("dbin_clusters",), ("dbin_trace", "{0,0}")]:
            with refused(RETRY, "items_v"), db.transaction():
                call(db, function, "items", *arguments)
    assert ids(call(db, "dbin_knn", "items", "{0,0}", 2, tolerance=1)) == [2, 3]
    assert call(db, "dbin_verify", "items")[0].rows == 1000


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT dbin_maintain_index('items_dbin_idx')",
        "SELECT dbin_maintain_index('items_dbin_idx', rewrite => true)",
        "SELECT dbin_calibrate('items', 'queries', 'v')",
        "SELECT dbin_build('items', 'v')",
    ],
)
def test_upkeep_under_an_old_snapshot_covers_the_rows_committed_since(db, connect, statement):
    other = connect()
    db.execute(f"{TABLE}; CREATE TABLE queries AS SELECT ARRAY[i, 0] AS v FROM generate_series(1, 200) i")
    with db.transaction():
        db.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM queries")
        other.execute(f"{FILL.format(1, 1000)}; SELECT dbin_build('items', 'v'); {FILL.format(1001, 2000)}")
        before = scalar(other, "SELECT clusters FROM dbin_status")
        db.execute(statement)
    assert scalar(db, "SELECT clusters FROM dbin_status") >= before > 0
    assert call(db, "dbin_verify", "items")[0].rows == scalar(db, "SELECT count(*) FROM items") == 2000


@pytest.mark.parametrize("statement", ["CALL dbin_maintain('items')", "REINDEX TABLE items"])
def test_dead_rows_whose_toast_has_been_vacuumed(server, db, connect, statement):
    db.execute(
        """CREATE TABLE items (id integer, v real[]); ALTER TABLE items ALTER v SET STORAGE EXTERNAL;
           INSERT INTO items SELECT i, array_agg(random()) FROM generate_series(1, 600) i, generate_series(1, 600)
           GROUP BY i"""
    )
    db.execute(INDEX)
    # A transaction in another database holds back a new connection's horizon, but not VACUUM's.
    with server.connect() as elsewhere, elsewhere.transaction():
        elsewhere.execute("SELECT pg_current_xact_id()")
        db.execute("DELETE FROM items WHERE id % 2 = 0")
        db.execute("VACUUM " + scalar(db, "SELECT reltoastrelid::regclass FROM pg_class WHERE relname = 'items'"))
        connect().execute(statement)
    assert call(db, "dbin_verify", "items")[0].rows == 300
    assert scalar(db, "SELECT change FROM dbin_status") == 0


def test_a_rolled_back_insert_fixes_no_length(db):
    db.execute(f"{TABLE}; {INDEX}")
    with db.transaction(force_rollback=True):
        db.execute("INSERT INTO items VALUES (1, '{1,2}')")
    assert call(db, "dbin_knn", "items", "{1,2,3}") == []
    db.execute("INSERT INTO items VALUES (2, '{1,2,3}')")
    assert ids(call(db, "dbin_knn", "items", "{1,2,3}")) == [2]
    with refused(BAD_VECTOR, 2, 3):
        db.execute("INSERT INTO items VALUES (3, '{1,2}')")


def test_a_row_that_another_transaction_sees_keeps_the_length(db, connect):
    other = connect()
    db.execute(f"{TABLE}; {INDEX}")
    with other.transaction():
        other.execute("INSERT INTO items VALUES (1, '{1,2}')")
        with refused(BAD_VECTOR, 2, 3):
            db.execute("INSERT INTO items VALUES (2, '{1,2,3}')")
    with other.transaction():
        other.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM items")
        db.execute("DELETE FROM items")
        with refused(BAD_VECTOR, 2, 3):
            db.execute("INSERT INTO items VALUES (2, '{1,2,3}')")
        assert ids(call(other, "dbin_knn", "items", "{1,2}")) == [1]


@pytest.mark.parametrize("emptying", ["DELETE FROM items", "UPDATE items SET v = NULL"])
def test_an_emptied_column_takes_a_new_length_after_maintenance(db, emptying):
    db.execute(f"{TABLE}; {FILL.format(1, 1000)}; {INDEX}; {emptying}")
    with refused(BAD_VECTOR, 2, 3, "dbin_maintain"):
        db.execute("INSERT INTO items VALUES (0, '{1,2,3}')")
    db.execute("VACUUM items")
    db.execute("CALL dbin_maintain()")
    db.execute("INSERT INTO items VALUES (0, '{1,2,3}')")
    assert ids(call(db, "dbin_knn", "items", "{0,0,0}")) == [0]
    assert ids(by_sequential_scan(db, "SELECT id FROM items ORDER BY v <-> '{0,0,0}' LIMIT 1")) == [0]
