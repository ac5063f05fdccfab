"""With its address space capped, a backend raises "out of memory" and goes on, wherever the cap bites."""

import psycopg
import pytest

import samples
from checks import OUT_OF_MEMORY, assert_exact_search, assert_no_thread_is_left, scalar
from harness import vectors
from harness.calls import call
from harness.memory import capped

ROWS = samples.blobs(1500, 400)
STATEMENTS = [
    "SELECT dbin_fit('items', 'v', clusters => 500)",
    "SELECT dbin_fit('items', 'v', matrix => (SELECT m FROM given))",
    "SELECT dbin_advise('items', 'v')",
    "SELECT dbin_build('items', 'v', clusters => 100)",
    "SELECT dbin_cluster('items', (SELECT model FROM given))",
    "REINDEX TABLE items",
    "SELECT dbin_calibrate('items', 'items', 'v')",
    "SELECT dbin_knn_rows(NULL::items, (SELECT v FROM items LIMIT 1), 1000000)",
    "SELECT id FROM items ORDER BY v <-> (SELECT v FROM items LIMIT 1) LIMIT 1000000",
    "SELECT count(*) FROM dbin_knn_join('items', NULL, 'items')",
    "SELECT dbin_clusters('items')",
    "SELECT dbin_check('items', 100, 1000)",
    "SELECT dbin_verify('items')",
]


@pytest.fixture(scope="module")
def database(module_db):
    vectors.load(module_db, "items", ROWS)
    call(module_db, "dbin_build", "items", "v", clusters=200)
    module_db.execute(
        """CREATE TABLE given AS SELECT dbin_fit('items', 'v', 100) AS model, ARRAY(
               SELECT ARRAY(SELECT (i = j)::integer::float8 FROM generate_series(1, 400) j)
               FROM generate_series(1, 400) i) AS m"""
    )
    return module_db.info.dbname


@pytest.mark.parametrize("statement", STATEMENTS)
def test_a_refused_allocation_is_an_ordinary_error(server, database, statement):
    refusals, room = 0, 0
    while True:
        with server.connect(database, settings={"dbin.audit_rate": 0}) as db:
            db.execute("SELECT '{0}'::real[] <-> '{1}'; SET enable_sort = off; BEGIN")
            with capped(db, room):
                try:
                    db.execute(statement)
                    break
                except psycopg.Error as error:
                    if error.sqlstate != OUT_OF_MEMORY:
                        raise
                finally:
                    db.execute("ROLLBACK")
            assert_no_thread_is_left(db)
            assert_exact_search(db, ROWS, ROWS[:1])
        refusals, room = refusals + 1, int(1.5 * room) + (128 << 10)
    assert refusals > 0
    with server.connect(database) as db:
        assert scalar(db, "SELECT rows FROM dbin_verify('items')") == len(ROWS)
