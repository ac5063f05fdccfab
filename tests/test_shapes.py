"""Radius queries, similarities, row numbers and groups."""

import numpy as np
import pytest

import samples
from checks import BAD_ARGUMENT, ids, refused, scalar
from harness import exact, vectors
from harness.calls import call
from plans import assert_same_as_sequential, by_sequential_scan, dbin_scans, literal, through_dbin

ROWS, QUERIES = samples.sheets(30_000, 16), samples.sheets(300, 16, seed=1)
Q = literal(QUERIES[0])
COSINE = f"(v <=> {Q})"
DISTANCES = np.sort(exact.distances(ROWS, QUERIES[0], "cosine"))
NEAR, FEW = (float(DISTANCES[rank : rank + 2].mean()) for rank in (40, 3))


@pytest.fixture(scope="module")
def shared(module_db):
    vectors.load(module_db, "items", ROWS)
    vectors.load(module_db, "queries", QUERIES)
    module_db.execute("""
        INSERT INTO items VALUES (-1, NULL), (-2, NULL), (-3, array_fill(0, ARRAY[16]));
        CREATE INDEX items_dbin ON items USING dbin (v array_cosine_ops);
        CREATE TABLE parts (id integer, v real[]) PARTITION BY hash (id);
        CREATE TABLE parts_0 PARTITION OF parts FOR VALUES WITH (MODULUS 3, REMAINDER 0);
        CREATE TABLE parts_1 PARTITION OF parts FOR VALUES WITH (MODULUS 3, REMAINDER 1);
        CREATE TABLE parts_2 PARTITION OF parts FOR VALUES WITH (MODULUS 3, REMAINDER 2);
        INSERT INTO parts TABLE items; CREATE INDEX ON parts USING dbin (v array_cosine_ops) INCLUDE (id);
        ANALYZE""")
    return module_db


@pytest.fixture
def db(shared):
    with shared.transaction(force_rollback=True):
        yield shared


each_table = pytest.mark.parametrize(("table", "scans"), [("items", 1), ("parts", 3)])


def visited(db, statement, scans=1):
    """Checks the statement against a sequential scan, and counts the rows that the indexes led to."""
    count = "SELECT sum(pg_stat_get_xact_tuples_returned(indexrelid)) FROM pg_index WHERE indexrelid >= 16384"
    before = scalar(db, count)
    assert_same_as_sequential(db, statement, scans=scans)
    assert not any("Switched To" in scan for scan in dbin_scans(db, statement, analyze=True))
    return scalar(db, count) - before


@each_table
@pytest.mark.parametrize(
    "condition",
    [
        f"{COSINE} < {NEAR}",
        f"{NEAR} >= {COSINE}",
        f"1 - {COSINE} > {1 - NEAR}",
        f"-2 * {COSINE} >= {-2 * FEW} AND id <> 5",
        f"{COSINE} BETWEEN {FEW} AND {NEAR}",
        f"{COSINE} < -1",
        f"{COSINE} < (SELECT NULL::float8)",
    ],
    ids=["less", "commuted", "similarity", "scaled", "between", "negative", "null"],
)
def test_a_radius_visits_only_the_rows_near_it(db, table, scans, condition):
    rows = f"FROM {table} WHERE {condition}"
    assert visited(db, f"SELECT id {rows} ORDER BY id", scans) < 600
    assert visited(db, f"SELECT id, {COSINE} {rows} ORDER BY 2 LIMIT 10", scans) < 600
    assert len(db.execute(f"SELECT id {rows} LIMIT 7").fetchall()) == len(
        by_sequential_scan(db, f"SELECT id {rows} LIMIT 7")
    )


def test_a_radius_alone_is_exact_whatever_the_tolerance(db):
    db.execute("SET LOCAL dbin.tolerance = 0.01")
    count = "SELECT (SELECT count(*) FROM items WHERE v <=> q.v < 0.05) FROM queries q WHERE id < 40 ORDER BY id"
    assert through_dbin(db, count) == by_sequential_scan(db, count)
    assert dbin_scans(db, count)[0]["Exact Because"] == "a WHERE clause alone never loses rows"


def test_a_radius_with_a_limit_keeps_the_tolerance_and_costs_one_search(db):
    db.execute("SET LOCAL dbin.tolerance = 0.9")
    search = "SELECT ARRAY(SELECT id FROM items WHERE {} ORDER BY v <=> q.v LIMIT 10) FROM queries q ORDER BY id"
    truth = exact.nearest_distances(ROWS, QUERIES, 10, "cosine")
    radius = float(np.median(truth[:, 3]))
    answers = [row[0] for row in through_dbin(db, search.format(f"v <=> q.v < {radius}"))]
    assert np.mean([len(answer) == (own < radius).sum() for answer, own in zip(answers, truth, strict=True)]) >= 0.9
    [[within], [plain]] = (
        dbin_scans(db, search.format(each), analyze=True) for each in (f"v <=> q.v < {radius}", "true")
    )
    assert within["Rows Scanned"] <= 1.2 * plain["Rows Scanned"]


def test_rows_within_a_radius_can_be_changed(db):
    assert len(through_dbin(db, f"UPDATE items SET v = v WHERE {COSINE} < {NEAR} RETURNING id")) == 41
    assert len(through_dbin(db, f"DELETE FROM items WHERE {COSINE} < {FEW} RETURNING id")) == 4
    assert len(by_sequential_scan(db, f"SELECT FROM items WHERE {COSINE} < {NEAR}")) == 37


@pytest.mark.parametrize("table", ["items", "parts"])
def test_the_functions_take_a_radius(db, table):
    nearest = np.argsort(exact.distances(ROWS, QUERIES[0], "cosine")).tolist()
    for radius, count in [(FEW, 4), (NEAR, 10), (-1, 0), (float("inf"), 10)]:
        found = db.execute(
            f"SELECT (item).id FROM dbin_knn_rows(NULL::{table}, {Q}, tolerance => 1, radius => %s)", [radius]
        )
        assert ids(found) == nearest[:count]
    assert len(call(db, "dbin_knn", table, QUERIES[0], k=100, tolerance=1, radius=NEAR)) == 41
    with refused(BAD_ARGUMENT, "NaN"):
        call(db, "dbin_knn", table, QUERIES[0], radius=float("nan"))


@each_table
@pytest.mark.parametrize(
    "order",
    ["1 - {} DESC", "1 - {} DESC NULLS LAST", "{} * -1 DESC", "-{} / 2 + (SELECT 3.0::float8) DESC", "{} NULLS FIRST"],
)
def test_a_formula_of_the_distance_orders_as_sql_does(db, table, scans, order):
    assert visited(db, f"SELECT id FROM {table} ORDER BY {order.format(COSINE)}, id LIMIT 12", scans) < 400


@pytest.mark.parametrize("query", ["NULL", literal(np.zeros(16))], ids=["null", "zero"])
def test_a_query_without_distances_stops_at_the_limit(db, query):
    assert visited(db, f"SELECT v <=> (SELECT {query}::real[]) FROM items ORDER BY 1 LIMIT 5") < 30


@each_table
@pytest.mark.parametrize("function", ["row_number", "rank"])
def test_row_numbers_come_in_order(db, table, scans, function):
    ranked = f"SELECT id, {function}() OVER (ORDER BY {COSINE}) AS r FROM {table} ORDER BY r LIMIT 10"
    assert visited(db, ranked, scans) < 200


@pytest.mark.parametrize("group", ["id / 10", "id % 6", "(id % 40)::text, id % 2"])
def test_the_best_row_of_each_group(db, group):
    assert (
        visited(
            db, f"SELECT ROW({group}), 1 - min({COSINE}) FROM items GROUP BY {group} ORDER BY min({COSINE}) LIMIT 5"
        )
        < 400
    )
    for other in (f"count(*), min({COSINE})", f"max({COSINE})"):
        assert dbin_scans(db, f"SELECT {other} FROM items GROUP BY {group} ORDER BY min({COSINE}) LIMIT 5") == []


def test_partitions_that_are_pruned_in_each_pass(db):
    search = "SELECT id FROM parts WHERE id IN (q.id, q.id + 1, 2 * q.id) OR id = 3 * q.id ORDER BY v <=> q.v LIMIT 3"
    db.execute("SET LOCAL enable_seqscan = off")
    assert_same_as_sequential(db, f"SELECT ARRAY({search}) FROM queries q ORDER BY id", scans=3)
    scans = dbin_scans(db, f"SELECT id FROM parts ORDER BY {COSINE} LIMIT 30", analyze=True)
    assert sum(scan["Actual Rows"] for scan in scans) == 30
    assert all(scan["Searches"] == 1 and scan["Actual Rows"] > 0 for scan in scans)
