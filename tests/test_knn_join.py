"""`dbin_knn_join`: many queries at once."""

import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psycopg
import pytest

import samples
from checks import (
    BAD_ARGUMENT,
    BAD_VECTOR,
    CANCELLED,
    NO_COLUMN,
    NO_INDEX,
    NO_PRIVILEGE,
    WRONG_TYPE,
    assert_nearest,
    refused,
    scalar,
)
from harness import exact, vectors
from harness.calls import call, search_all
from harness.memory import memory_growth
from harness.promise import Target

ROWS, QUERIES = samples.sheets(12_000, 40), samples.sheets(1500, 40, seed=1)


def join(db, queries="queries", column="v", table="items", **options):
    """The rows for each query, in the order in which they came."""
    found = defaultdict(list)
    for row in call(db, "dbin_knn_join", queries, column, table, **options):
        found[row.query_id].append(row)
    return found


def load(db, rows=ROWS, queries=QUERIES):
    vectors.load(db, "items", rows)
    vectors.load(db, "queries", queries)
    db.execute("SET dbin.audit_rate = 0; CREATE INDEX items_dbin ON items USING dbin (v)")


def assert_exact(found, rows, queries, k, among=None, is_own=False):
    """`queries` maps each one's id to its vector."""
    assert set(found) == {str(name) for name in queries}
    for name, query in queries.items():
        others = [own for own in (range(len(rows)) if among is None else among) if not is_own or own != name]
        assert_nearest(found[str(name)], rows, query, k, others)


@pytest.mark.parametrize("dimensions", [8, 40, 520])
def test_each_query_gets_the_answer_of_dbin_knn_whatever_the_memory_and_the_threads(db, dimensions):
    rows, queries = samples.sheets(9000, dimensions), samples.sheets(600, dimensions, seed=1)
    load(db, rows[:8000], queries)
    vectors.append(db, "items", rows[8000:], first_id=8000)
    db.execute("DELETE FROM items WHERE id % 17 = 0")
    db.execute("VACUUM items")
    db.execute(
        f"DELETE FROM items WHERE id % 17 = 1; INSERT INTO items VALUES (-1, array_fill(1e15, ARRAY[{dimensions}]))"
    )
    alone = search_all(db, "items", "queries")
    for memory, threads in [("64kB", 2), ("1MB", 2), ("64MB", 0), ("64MB", 2)]:
        db.execute(f"SET work_mem = '{memory}'; SET max_parallel_workers_per_gather = {threads}")
        found = join(db)
        assert [[int(row.id) for row in found[str(query)]] for query in range(600)] == alone.ids
        assert [[row.distance for row in found[str(query)]] for query in range(600)] == alone.distances
        assert [found[str(query)][0].confidence for query in range(600)] == pytest.approx(alone.confidence, abs=0.01)


def test_it_reads_each_list_once_and_is_exact_at_tolerance_1(db):
    load(db)
    db.execute("SET work_mem = '64MB'")
    pages = "SELECT pg_stat_get_xact_blocks_fetched('items_dbin'::regclass)"
    with db.transaction():
        before, _, between, _ = scalar(db, pages), search_all(db, "items", "queries"), scalar(db, pages), join(db)
        assert scalar(db, pages) - between < (between - before) / 10
    db.execute("DELETE FROM queries WHERE id >= 150")
    assert_exact(join(db, k=7, tolerance=1), ROWS, dict(enumerate(QUERIES[:150])), 7)


@pytest.mark.on_one_version
@pytest.mark.parametrize("target", [Target("tolerance", 0.9), Target("recall", 0.95)], ids=str)
@pytest.mark.parametrize("k", [1, 10])
def test_a_table_joined_to_itself_keeps_its_target(db, target, k):
    load(db)
    found = join(db, "items", None, k=k, **target.option)
    answers = [[int(row.id) for row in found[str(own)]] for own in range(2000)]
    assert len(found) == len(ROWS)
    assert all(len(own) == k and row not in own for row, own in enumerate(answers))
    grades = exact.grade(ROWS, ROWS[:2000], answers, exact.nearest_distances(ROWS, ROWS[:2000], k + 1)[:, 1:])
    assert target.is_kept(grades, 3)
    assert np.mean([found[str(own)][0].confidence for own in range(2000)]) <= grades.exact.mean() + 0.02


@pytest.mark.parametrize("column", [None, "v"])
@pytest.mark.parametrize("parts", [0, 3])
def test_a_row_is_left_out_of_its_own_answer_and_its_copies_are_not(db, column, parts):
    rows = np.vstack([ROWS[:300], ROWS[:20], *[ROWS[:1]] * 6])
    if parts:
        vectors.load_partitioned(db, "items", rows, "hash", parts)
    else:
        vectors.load(db, "items", rows)
    db.execute("CREATE INDEX ON items USING dbin (v); ALTER TABLE items ADD note text; INSERT INTO items VALUES (-1)")
    # The index goes on pointing at the first version of a row that is updated in its page.
    for _ in range(3):
        db.execute("UPDATE items SET note = 'seen' WHERE id % 40 = 0")
    assert_exact(join(db, "items", column, k=3, tolerance=1), rows, dict(enumerate(rows)), 3, is_own=True)
    copies = join(db, "items", column, k=20, radius=0, tolerance=1)
    assert {name: len(own) for name, own in copies.items()} == {
        str(own): 7 if own in (0, 300) or own >= 320 else 1 for own in [*range(20), *range(300, 326)]
    }


def test_a_row_is_left_out_only_of_the_answer_for_its_indexed_vector_whichever_partition_is_named(db):
    rows = ROWS[:200]
    vectors.load_partitioned(db, "items", rows, "range", 2)
    db.execute("CREATE INDEX ON items USING dbin (v); ALTER TABLE items ADD w real[]; UPDATE items SET w = v")
    assert_exact(join(db, "items", "w", k=2, tolerance=1), rows, dict(enumerate(rows)), 2)
    part = scalar(db, "SELECT tableoid::regclass::text FROM items WHERE id = 0")
    inside = [row.id for row in db.execute(f"SELECT id FROM {part}")]
    assert_exact(join(db, part, k=2, tolerance=1), rows, {own: rows[own] for own in inside}, 2, is_own=True)
    assert_exact(join(db, "items", "v", part, k=2, tolerance=1), rows, dict(enumerate(rows)), 2, inside, True)


def test_queries_are_named_by_their_key_their_tid_or_their_place(db):
    load(db, ROWS[:500], QUERIES[:3])
    db.execute("""CREATE TABLE "two keys" AS SELECT 'a b' AS a, id, v::float8[] AS "the query" FROM queries;
                  ALTER TABLE "two keys" ADD PRIMARY KEY (a, id);
                  CREATE TABLE keyless AS SELECT v::text FROM queries ORDER BY id;
                  CREATE VIEW backwards AS SELECT v FROM queries UNION ALL SELECT NULL ORDER BY v NULLS FIRST""")
    assert_exact(
        join(db, '"two keys"', "the query", tolerance=1), ROWS[:500], {f'("a b",{i})': QUERIES[i] for i in range(3)}, 10
    )
    assert_exact(join(db, "keyless", tolerance=1), ROWS[:500], {f"(0,{i + 1})": QUERIES[i] for i in range(3)}, 10)
    assert_exact(join(db, "backwards", tolerance=1), ROWS[:500], dict(enumerate(sorted(QUERIES[:3].tolist()), 2)), 10)


def test_several_columns_as_a_query_and_as_a_key(db):
    rows = samples.blobs(400, 2)
    vectors.load(db, "plain", rows)
    db.execute(
        "CREATE TABLE items AS SELECT id, v[1] AS x, v[2] AS y FROM plain; ALTER TABLE items ADD PRIMARY KEY (id)"
    )
    call(db, "dbin_build", "items", ["x", "y"])
    for column in (None, "{x,y}", ["x", "y"]):
        assert_exact(join(db, "items", column, k=2, tolerance=1), rows, dict(enumerate(rows)), 2, is_own=True)


def test_empty_tables_an_unfitted_index_and_queries_without_a_distance(db):
    vectors.load(db, "queries", QUERIES[:5])
    db.execute(
        "CREATE TABLE items (id integer PRIMARY KEY, v real[]); CREATE INDEX ON items USING dbin (v array_cosine_ops)"
    )
    assert join(db) == join(db, "items", None) == {}
    vectors.append(db, "items", ROWS[:4])
    db.execute("INSERT INTO queries VALUES (5, NULL), (6, array_fill(0, ARRAY[40]))")
    found = join(db)
    assert sorted(found) == list("01234")
    for own, query in enumerate(QUERIES[:5]):
        assert [row.distance for row in found[str(own)]] == pytest.approx(
            sorted(exact.distances(ROWS[:4], query, "cosine"))
        )


def test_bad_arguments(db):
    load(db, ROWS[:300], QUERIES[:3])
    vectors.load_partitioned(db, "keyless", ROWS[:10], "hash", 2)
    db.execute("""ALTER TABLE queries ADD place point DEFAULT '(1, 2)';
                  ALTER TABLE keyless DROP CONSTRAINT keyless_pkey; CREATE INDEX ON keyless USING dbin (v)""")
    for sqlstate, mention, arguments in [
        (BAD_ARGUMENT, "query_column", {"column": None}),
        (BAD_ARGUMENT, "queries", {"queries": None}),
        (BAD_ARGUMENT, "NaN", {"radius": float("nan")}),
        (BAD_ARGUMENT, "0", {"k": 0}),
        (NO_COLUMN, "v; DROP TABLE items", {"column": "v; DROP TABLE items"}),
        (WRONG_TYPE, "point", {"column": "place"}),
        (NO_INDEX, "queries", {"table": "queries"}),
        ("42809", "items_dbin", {"queries": "items_dbin"}),
        ("55000", "keyless", {"queries": "keyless"}),
        ("55000", "keyless", {"table": "keyless"}),
    ]:
        with refused(sqlstate, mention):
            join(db, **arguments)
    db.execute("INSERT INTO queries VALUES (77, '{1,2}')")
    with refused(BAD_VECTOR, "query 77", "2 dimensions", "same model"):
        join(db)


def test_privileges_and_policies_apply_to_both_tables(db, connect):
    load(db, ROWS[:400], QUERIES[:6])
    alice = connect("alice")
    for table in ("items", "queries"):
        with refused(NO_PRIVILEGE, table, hint=False):
            join(alice)
        db.execute(f"""GRANT SELECT ON {table} TO alice; ALTER TABLE {table} ENABLE ROW LEVEL SECURITY;
                       CREATE POLICY even ON {table} USING (id % 2 = 0)""")
    even = range(0, 400, 2)
    assert_exact(join(alice, tolerance=1), ROWS[:400], {own: QUERIES[own] for own in (0, 2, 4)}, 10, even)
    for column in (None, "v"):
        assert_exact(
            join(alice, "items", column, k=2, tolerance=1), ROWS[:400], {own: ROWS[own] for own in even}, 2, even, True
        )


@pytest.mark.parametrize("parts", [1, 2])
def test_memory_does_not_grow_with_the_queries(db, connect, parts):
    vectors.load_partitioned(db, "items", ROWS, "hash", parts)
    vectors.load(db, "queries", QUERIES)
    db.execute("""CREATE INDEX ON items USING dbin (v);
                  CREATE VIEW many AS SELECT v FROM queries, generate_series(1, 40)""")
    other = connect()
    other.execute("SET work_mem = '2MB'; SET dbin.audit_rate = 0; SET dbin.tolerance = 0.5")
    count = "SELECT count(*) FROM dbin_knn_join(%s, 'v', 'items', 3)"
    other.execute(count, ["queries"])
    counts = []
    # The queries take 10 MB, and the result as much. That has a `work_mem` of its own.
    assert memory_growth(other, lambda: counts.append(scalar(other, count, ["many"]))) < 5 << 20
    assert counts == [180_000]


def test_memory_is_kept_to_where_thousands_of_rows_tie(db, connect):
    load(db, np.vstack([ROWS[:2000], *[ROWS[:1]] * 20_000]), np.repeat(ROWS[:1], 200, axis=0))
    other = connect()
    other.execute("SET work_mem = '16MB'; SET dbin.audit_rate = 0")
    call(other, "dbin_knn", "items", ROWS[0])
    found = {}
    assert memory_growth(other, lambda: found.update(join(other, k=1))) < 16 << 20
    assert [row.distance for rows in found.values() for row in rows] == [0] * 200


def test_its_progress_is_shown_to_those_who_may_see_it_and_a_cancel_ends_it(db, connect):
    load(db)
    db.execute("CREATE VIEW many AS SELECT v FROM queries, generate_series(1, 100)")
    watcher, alice, errors = connect(), connect("alice"), []

    def run():
        try:
            db.execute("SELECT count(*) FROM dbin_knn_join('many', 'v', 'items', 200, tolerance => 1)")
        except psycopg.Error as error:
            errors.append(error.sqlstate)

    runner = threading.Thread(target=run)
    runner.start()
    while runner.is_alive() and not watcher.execute("SELECT FROM dbin_join_progress WHERE queries_done > 0").rowcount:
        time.sleep(0.02)
    shown, hidden = (each.execute("SELECT * FROM dbin_join_progress").fetchall() for each in (watcher, alice))
    db.cancel()
    runner.join()
    assert [tuple(row)[:4] for row in shown] == [(db.info.backend_pid, "items", "searching", 150_000)]
    assert (hidden, errors) == ([], [CANCELLED])
    assert watcher.execute("SELECT * FROM dbin_join_progress").fetchall() == []


def test_a_session_that_is_terminated_while_its_threads_work_takes_no_other_with_it(db, connect):
    load(db)
    db.execute("CREATE VIEW many AS SELECT v FROM queries, generate_series(1, 10)")
    for done in range(0, 1200, 150):
        other = connect()
        other.execute("SET work_mem = '64MB'; SET max_parallel_workers_per_gather = 2")
        pid = other.info.backend_pid
        with ThreadPoolExecutor() as pool:
            run = pool.submit(other.execute, "SELECT count(*) FROM dbin_knn_join('many', 'v', 'items', 200)")
            terminate = "SELECT pg_terminate_backend(pid) FROM dbin_join_progress WHERE pid = %s AND queries_done > %s"
            while not run.done() and not db.execute(terminate, [pid, done]).rowcount:
                time.sleep(0.002)
        assert isinstance(run.exception(), psycopg.errors.AdminShutdown)
    assert len(join(db, k=1)) == len(QUERIES)


def test_it_goes_on_while_the_index_is_written_anew(db, connect):
    load(db, ROWS[:5000], QUERIES[:300])
    db.execute("CREATE VIEW many AS SELECT v FROM queries, generate_series(1, 20) ORDER BY id")
    other, done, rewrites = connect(), threading.Event(), []

    def rewrite():
        while not done.is_set():
            rewrites.append(call(other, "dbin_maintain_index", "items_dbin", rewrite=True))

    writer = threading.Thread(target=rewrite)
    writer.start()
    try:
        while len(rewrites) < 3 and writer.is_alive():
            found = join(db, "many", k=3, tolerance=1)
            assert len(found) == 6000
            for place in range(0, 6000, 23):
                assert_nearest(found[str(place + 1)], ROWS[:5000], QUERIES[place // 20], 3)
    finally:
        done.set()
        writer.join()
    assert len(rewrites) >= 3


def test_its_searches_are_counted_for_the_audit(db):
    load(db)
    join(db)
    assert scalar(db, "SELECT searches FROM dbin_accuracy") == len(QUERIES)
