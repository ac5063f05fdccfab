"""ORDER BY … LIMIT in each shape that applications write it, with the plan asserted."""

import numpy as np
import pytest

import samples
from checks import BAD_VECTOR, refused, scalar
from harness import exact, vectors
from harness.calls import call, plan_nodes
from harness.memory import memory_growth
from harness.promise import Target
from plans import assert_same_as_sequential, by_sequential_scan, dbin_scans, literal, through_dbin, without_dbin

ROWS, QUERIES = samples.sheets(40_000, 16), samples.sheets(400, 16, seed=1)
Q = literal(QUERIES[0])
NEAREST = f"SELECT id, v <-> {Q} AS distance FROM items ORDER BY distance"


@pytest.fixture(scope="module")
def shared(module_db):
    vectors.load(module_db, "items", ROWS)
    vectors.load(module_db, "queries", QUERIES)
    module_db.execute("""
        INSERT INTO items SELECT -n, NULL FROM generate_series(1, 3) n;
        CREATE INDEX items_dbin ON items USING dbin (v array_l2_ops);
        CREATE TABLE tags AS SELECT id, id % 7 AS tag FROM items;
        CREATE UNIQUE INDEX ON tags (id);
        CREATE VIEW recent AS SELECT id, v FROM items WHERE id > 20000;
        ANALYZE""")
    return module_db


@pytest.fixture
def db(shared):
    with shared.transaction(force_rollback=True):
        yield shared


def prefer_dbin(db):
    db.execute("SET LOCAL enable_seqscan = off; SET LOCAL enable_sort = off")


def graded(db, condition, k, target, among):
    db.execute(f"SET LOCAL dbin.{target.name} = {target.level}")
    search = f"SELECT id FROM items WHERE {condition} ORDER BY v <-> q.v LIMIT {k}"
    answers = [row[0] for row in through_dbin(db, f"SELECT ARRAY({search}) FROM queries q ORDER BY q.id")]
    assert {len(set(answer)) for answer in answers} == {k}
    assert set(np.concatenate(answers)) <= set(among)
    assert all((np.diff(exact.distances(ROWS[found], q)) >= 0).all() for found, q in zip(answers, QUERIES, strict=True))
    return exact.grade(ROWS, QUERIES, answers, exact.nearest_distances(ROWS[among], QUERIES, k))


@pytest.mark.parametrize(
    "target", [Target("tolerance", 0.9), Target("tolerance", 0.99), Target("recall", 0.95)], ids=str
)
@pytest.mark.parametrize(
    ("condition", "passes"),
    [
        ("true", np.ones(len(ROWS), bool)),
        ("id % 10 = 3", np.arange(len(ROWS)) % 10 == 3),
        ("v[1] > 0", ROWS[:, 0] > 0),
    ],
    ids=["no filter", "random filter", "correlated filter"],
)
def test_the_target_covers_the_query_as_written(db, target, condition, passes):
    prefer_dbin(db)
    assert target.is_kept(graded(db, condition, 10, target, np.flatnonzero(passes)))


def test_a_rare_filter_far_from_the_query(db):
    prefer_dbin(db)
    far = np.argsort(exact.distances(ROWS, QUERIES[0]))[-60:]
    found = through_dbin(db, f"SELECT id FROM items WHERE id + 0 = ANY(%s) ORDER BY v <-> {Q} LIMIT 50", [far.tolist()])
    assert [row.id for row in found] == far[:50].tolist()


@pytest.mark.parametrize("limit", ["LIMIT 1", "LIMIT 5000", "LIMIT 10 OFFSET 700", "FETCH FIRST 3 ROWS WITH TIES"])
def test_limits_and_offsets(db, limit):
    prefer_dbin(db)
    rows = assert_same_as_sequential(db, f"{NEAREST} {limit}")
    assert len(through_dbin(db, f"{NEAREST} {limit}")) == len(rows)


@pytest.mark.parametrize("limit", ["", "LIMIT ALL", "LIMIT NULL", "LIMIT 1000000000000"])
def test_without_a_limit_every_row_comes_with_nulls_last(db, limit):
    prefer_dbin(db)
    db.execute("SET LOCAL dbin.tolerance = 0.1")
    found = through_dbin(db, f"{NEAREST} {limit}")
    assert sorted(row.id for row in found) == list(range(-3, len(ROWS)))
    assert [row.distance for row in found[-3:]] == [None] * 3
    np.testing.assert_allclose([row.distance for row in found[:-3]], np.sort(exact.distances(ROWS, QUERIES[0])))


@pytest.mark.parametrize(
    "statement",
    [
        f"SELECT id FROM items ORDER BY {Q} <-> v LIMIT 10",
        f"SELECT ctid, tableoid, items, 1 - (v <-> {Q}) FROM items ORDER BY v <-> {Q} LIMIT 10",
        f"SELECT id, v <-> {Q} FROM items ORDER BY 2, id LIMIT 10",
        "SELECT id FROM items WHERE id <> 7 ORDER BY v <-> (SELECT v FROM items WHERE id = 7) LIMIT 10",
        "SELECT q.id AS query, n.* FROM (SELECT * FROM queries LIMIT 5) q, "
        "LATERAL (SELECT id, v <-> q.v AS d FROM items ORDER BY d LIMIT 3 + q.id) n",
        f"SELECT id, v <-> {Q} FROM items JOIN tags USING (id) WHERE tag = 3 ORDER BY 2 LIMIT 40",
        f"SELECT id, v <-> {Q} FROM recent ORDER BY 2 LIMIT 10",
        f"SELECT * FROM ({NEAREST}) sorted LIMIT 10",
        f"WITH near AS MATERIALIZED ({NEAREST} LIMIT 10) SELECT * FROM near",
        f"SELECT id FROM items WHERE id % 7 NOT IN (SELECT generate_series(0, 2)) ORDER BY v <-> {Q} LIMIT 10",
        f"SELECT id, (SELECT tag FROM tags WHERE tags.id = items.id) FROM items ORDER BY v <-> {Q} LIMIT 10",
        f"SELECT id, rank() OVER (ORDER BY v <-> {Q}) FROM items ORDER BY v <-> {Q} LIMIT 10",
        f"{NEAREST} LIMIT 10 FOR UPDATE",
    ],
    ids=[
        *("commuted", "system columns", "second key", "sub-select", "lateral", "join", "view", "outer limit"),
        *("with", "sub-select in the filter", "sub-select in the list", "window", "for update"),
    ],
)
def test_shapes_of_a_query(db, statement):
    if "OVER" in statement or "NOT IN" in statement:
        prefer_dbin(db)
    rows = assert_same_as_sequential(db, statement)
    assert len(through_dbin(db, statement)) == len(rows) > 0


def test_a_join_streams_in_order_whatever_the_tolerance(db):
    db.execute("SET LOCAL dbin.tolerance = 0.05")
    prefer_dbin(db)
    joined = (
        f"SELECT id, v <-> {Q} AS distance FROM items JOIN tags USING (id) WHERE tag + id % 9 = 0 ORDER BY 2 LIMIT 50"
    )
    found = through_dbin(db, joined)
    assert len({row.id for row in found}) == 50
    assert [row.distance for row in found] == sorted(row.distance for row in found)
    assert dbin_scans(db, joined, analyze=True)[0]["Searches"] > 1


def test_a_generic_plan_takes_its_query_and_limit_at_each_run(db):
    db.execute("SET LOCAL plan_cache_mode = force_generic_plan; SET LOCAL dbin.tolerance = 1")
    db.execute("PREPARE near (real[], integer) AS SELECT id FROM items ORDER BY v <-> $1 LIMIT $2")
    for query, k in zip(QUERIES, (3, 0, 40), strict=False):
        found = through_dbin(db, f"EXECUTE near ({literal(query)}, {k})")
        assert [row.id for row in found] == np.argsort(exact.distances(ROWS, query))[:k].tolist()
    assert len(through_dbin(db, "EXECUTE near (NULL, 5)")) == 5
    with refused(BAD_VECTOR, 2, 16), db.transaction():
        db.execute("EXECUTE near ('{1,2}', 5)")


@pytest.mark.parametrize(
    "order",
    [f"v <-> {Q} DESC", f"1 - (v <-> {Q})", f"(v <-> {Q}) + 0", f"1 * (v <-> {Q})", f"v <=> {Q}", f"id % 3, v <-> {Q}"],
)
def test_other_orders_are_not_given_to_the_index(db, order):
    prefer_dbin(db)
    assert len(without_dbin(db, f"SELECT id FROM items ORDER BY {order} LIMIT 5")) == 5


def test_counting_with_sequential_scans_off(db):
    db.execute("SET LOCAL enable_seqscan = off")
    assert without_dbin(db, "SELECT count(*), count(v) AS vectors FROM items") == [(len(ROWS) + 3, len(ROWS))]


def test_a_cursor_goes_on_and_back(db):
    expected = by_sequential_scan(db, f"{NEAREST} LIMIT 900")
    assert dbin_scans(db, f"DECLARE near SCROLL CURSOR FOR {NEAREST}")
    db.execute(f"DECLARE near SCROLL CURSOR FOR {NEAREST}")
    assert db.execute("FETCH 100 FROM near").fetchall() == expected[:100]
    db.execute("DELETE FROM items WHERE id = %s", [expected[500].id])
    assert db.execute("FETCH 800 FROM near").fetchall() == expected[100:]
    assert db.execute("FETCH BACKWARD 1 FROM near").fetchall() == [expected[-2]]


def test_update_where_current_of(db):
    db.execute(f"DECLARE near CURSOR FOR {NEAREST} LIMIT 5 FOR UPDATE")
    first = db.execute("FETCH near").fetchone()
    assert scalar(db, "DELETE FROM items WHERE CURRENT OF near RETURNING id") == first.id


def test_the_nearest_thousand_deleted_and_a_row_of_ones_own(db):
    order = np.argsort(exact.distances(ROWS, QUERIES[0]))
    db.execute("DELETE FROM items WHERE id = ANY(%s)", [order[:1000].tolist()])
    db.execute(f"INSERT INTO items VALUES (-9, {Q})")
    assert [row.id for row in through_dbin(db, f"{NEAREST} LIMIT 10")] == [-9, *order[1000:1009]]


def test_explain_analyze_shows_what_the_search_did(db):
    db.execute("SET LOCAL dbin.tolerance = 0.9")
    [scan] = dbin_scans(db, f"{NEAREST} LIMIT 10", analyze=True)
    answer, steps = call(db, "dbin_knn", "items", QUERIES[0])[0], call(db, "dbin_trace", "items", QUERIES[0])
    assert (scan["Index Name"], scan["Searches"]) == ("items_dbin", 1)
    assert (scan["Rows Scanned"], scan["Clusters Scanned"]) == (answer.rows_scanned, len(steps))
    assert scan["Confidence"] == pytest.approx(answer.confidence, abs=1e-4)
    assert scalar(db, "SELECT pg_stat_get_xact_numscans('items_dbin'::regclass)") > 0


@pytest.mark.parametrize(
    ("setting", "query", "limit", "reason"),
    [
        ("tolerance = 0.9", Q, 10, "target met"),
        ("tolerance = 1", Q, 10, "clusters exhausted"),
        ("tolerance = 0.9", Q, 2000, "clusters exhausted"),
        ("tolerance = 1", literal(ROWS[7]), 1, "exact matches"),
        ("tolerance = 0.9", literal(np.full(16, 1e30)), 10, "full scan"),
    ],
    ids=["calibrated", "exact", "past the calibration", "a row itself", "too far for a point"],
)
def test_explain_analyze_says_why_the_search_stopped(db, setting, query, limit, reason):
    prefer_dbin(db)
    db.execute(f"SET LOCAL dbin.{setting}")
    statement = f"SELECT id FROM items ORDER BY v <-> {query} LIMIT {limit}"
    assert [scan["Stop Reason"] for scan in dbin_scans(db, statement, analyze=True)] == [reason]
    assert ["Stop Reason" in scan for scan in dbin_scans(db, statement)] == [False]


def test_a_scan_that_searched_several_times_lists_each_reason_once(db):
    queries = ", ".join(f"({literal(query)}::real[])" for query in [ROWS[7], QUERIES[0], ROWS[8], QUERIES[1]])
    nearest = f"SELECT (SELECT id FROM items ORDER BY v <-> q.v LIMIT 1) FROM (VALUES {queries}) q (v)"
    assert [scan["Stop Reason"] for scan in dbin_scans(db, nearest, analyze=True)] == ["target met, exact matches"]


def test_the_planner_chooses_by_cost(db):
    vectors.load(db, "tiny", ROWS[:100])
    db.execute("CREATE INDEX ON tiny USING dbin (v); ANALYZE tiny")

    def leaf(table, condition):
        nodes = plan_nodes(db, f"SELECT id FROM {table} WHERE {condition} ORDER BY v <-> {Q} LIMIT 10")
        return next(node for node in nodes if "Relation Name" in node)

    assert leaf("tiny", "true")["Node Type"] == "Seq Scan"
    assert leaf("items", "id BETWEEN 100 AND 140")["Index Name"] == "items_pkey"
    assert leaf("items", "id > 20000")["Index Name"] == "items_dbin"
    loose = leaf("items", "true")["Startup Cost"]
    db.execute("SET LOCAL dbin.tolerance = 1")
    assert leaf("items", "true")["Startup Cost"] > loose


def test_twenty_thousand_lateral_searches_hold_flat_memory(db):
    def run(count):
        search = "SELECT id FROM items ORDER BY v <-> q.v LIMIT 3"
        through_dbin(
            db, f"SELECT count(*) FROM queries q, generate_series(1, {count}) n, LATERAL ({search} OFFSET 0 * n) s"
        )
        db.execute(f"SELECT count(*) FROM queries q, generate_series(1, {count}) n, dbin_knn('items', q.v, 3 + 0 * n)")

    db.execute("SET LOCAL enable_memoize = off")
    run(2)
    assert memory_growth(db, lambda: run(50)) < 4 << 20
