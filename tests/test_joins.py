"""A join that is fed by a search, and that fewer rows survive than the planner expects."""

import pytest

import samples
from checks import ids
from harness import vectors
from harness.calls import plan_nodes
from plans import assert_same_as_sequential, by_sequential_scan, dbin_scans, literal, through_dbin

ROWS, QUERIES = samples.sheets(40_000, 16), samples.sheets(3, 16, seed=1)
Q = literal(QUERIES[0])
SWITCH = "join, then sort"


@pytest.fixture(scope="module")
def shared(module_db):
    """The planner takes each tenant to have a fifth of the rows."""
    vectors.load(module_db, "plain", ROWS)
    module_db.execute("""
        CREATE TABLE tenants AS SELECT * FROM (VALUES (0, 'big'), (1, 'other'), (2, 'small'), (3, 'empty'), (4, 'few'))
            t (tenant, name);
        CREATE TABLE items AS SELECT id, v, CASE WHEN id % 1000 = 0 THEN 2 WHEN id < 4 THEN 4 ELSE id % 2 END AS tenant
        FROM plain ORDER BY id;
        INSERT INTO items VALUES (-1, NULL, 4);
        CREATE TABLE parts (LIKE items) PARTITION BY hash (id);
        CREATE TABLE parts_0 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE parts_1 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 1);
        INSERT INTO parts TABLE items;
        CREATE INDEX ON items USING dbin (v); CREATE INDEX ON items (tenant);
        CREATE INDEX ON parts USING dbin (v); CREATE INDEX ON parts (tenant);
        ANALYZE""")
    return module_db


@pytest.fixture
def db(shared):
    with shared.transaction(force_rollback=True):
        yield shared


def joined(name, table="items", columns="id, name", tail="LIMIT 10", query=Q):
    rows = f"{table} JOIN tenants USING (tenant) WHERE name = {name}"
    return f"SELECT {columns}, v <-> {query} AS d FROM {rows} ORDER BY d {tail}"


def switch(db, statement):
    nodes = plan_nodes(db, statement, analyze=True)
    [node] = [node for node in nodes if node.get("Custom Plan Provider") == "dbin adaptive join"]
    return node.get("Switched To")


@pytest.mark.parametrize(("table", "scans"), [("items", 1), ("parts", 2)])
@pytest.mark.parametrize(("name", "count"), [("big", 10), ("small", 10), ("few", 4), ("empty", 0)])
def test_the_search_is_given_up_if_few_rows_survive(db, table, scans, name, count):
    statement = joined(f"'{name}'", table)
    assert len(assert_same_as_sequential(db, statement, scans=scans)) == count
    assert switch(db, statement) == (None if name == "big" else SWITCH)
    assert sum(scan["Actual Rows"] for scan in dbin_scans(db, statement, analyze=True)) <= 300
    if name != "big":
        assert through_dbin(db, statement, scans=scans) == by_sequential_scan(db, statement)


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("name", ["'big'", "'small'"])
@pytest.mark.parametrize(
    "shape",
    [
        {"columns": "id, id AS again, 7 AS seven, (SELECT count(*) FROM tenants t WHERE t.tenant < id) AS n"},
        {"columns": "id, generate_series(1, 2)", "tail": "LIMIT 12"},
        {"columns": "id, generate_series(1, 2) AS n", "tail": ", n LIMIT 12"},
        {"tail": ", id LIMIT 5 OFFSET 7"},
        {"tail": "FETCH FIRST 3 ROWS WITH TIES"},
        {"tail": "LIMIT (SELECT 4)"},
    ],
)
def test_both_plans_give_the_same_columns_and_rows(db, workers, name, shape):
    db.execute(f"""SET LOCAL max_parallel_workers_per_gather = {workers}; SET LOCAL parallel_setup_cost = 0;
                   SET LOCAL min_parallel_table_scan_size = 0; SET LOCAL parallel_tuple_cost = 0;
                   SET LOCAL cpu_operator_cost = 0.02""")
    assert_same_as_sequential(db, joined(name, **shape))
    assert switch(db, joined(name, **shape)) == (None if name == "'big'" else SWITCH)


@pytest.mark.parametrize("name", ["big", "small", "few"])
def test_a_join_that_locks_its_rows_switches_before_the_first(db, name):
    statement = joined(f"'{name}'", tail="LIMIT 3 FOR UPDATE OF items")
    found = through_dbin(db, statement)
    assert sorted(ids(db.execute("SELECT id FROM items WHERE xmax = pg_current_xact_id()::xid"))) == sorted(ids(found))
    assert found == by_sequential_scan(db, statement)
    assert switch(db, statement) == (None if name == "big" else SWITCH)


def test_a_filter_column_leaves_the_join_its_second_plan(db):
    db.execute("CREATE TABLE wide AS SELECT id, v, id % 40 AS tenant FROM plain")
    db.execute("CREATE INDEX ON wide USING dbin (v) INCLUDE (tenant); ANALYZE wide")
    statement = joined("'big' AND tenant = (SELECT 3)", "wide")
    assert through_dbin(db, statement) == []
    assert switch(db, statement) == SWITCH


def test_each_pass_starts_with_the_search(db):
    names = "(VALUES (1, 'big'), (2, 'empty'), (3, 'other'), (4, 'small'), (5, 'few'), (6, 'big')) n (place, wanted)"
    statement = f"SELECT place, s.* FROM {names}, LATERAL ({joined('wanted')}) s ORDER BY place, d"
    assert len(assert_same_as_sequential(db, statement)) == 44
    [scan] = dbin_scans(db, statement, analyze=True)
    assert scan["Actual Loops"] == 6


def test_a_limit_outside_and_a_union_of_joins(db):
    big, small, few = (joined(f"'{name}'", tail="") for name in ("big", "small", "few"))
    for rows, scans in ((f"({small}) s", 1), (f"(({few}) UNION ALL ({small}) UNION ALL ({big})) s", 3)):
        statement = f"SELECT * FROM {rows} LIMIT 50"
        db.execute("SET LOCAL dbin.tolerance = 1")
        assert db.execute(statement).fetchall() == by_sequential_scan(db, statement)
        assert len(dbin_scans(db, statement)) <= scans


def test_a_query_without_distances_is_given_up_too(db):
    statement = joined("'empty'", query="(SELECT NULL::real[])")
    assert through_dbin(db, statement) == []
    assert switch(db, statement) == SWITCH
    assert dbin_scans(db, statement, analyze=True)[0]["Actual Rows"] < len(ROWS) / 10


@pytest.mark.parametrize("table", ["items", "parts"])
def test_no_search_is_made_where_the_other_plan_has_a_costly_bitmap_that_is_empty(db, table):
    db.execute("CREATE INDEX ON tenants (name); SET LOCAL cpu_index_tuple_cost = 0.1; SET LOCAL enable_seqscan = off")
    statement = joined("'empty'", table)
    nodes = plan_nodes(db, statement, analyze=True)
    assert "Bitmap Heap Scan" in [node["Node Type"] for node in nodes]
    assert (switch(db, statement), db.execute(statement).fetchall()) == (SWITCH, [])
    assert [scan["Searches"] for scan in dbin_scans(db, statement, analyze=True) if scan.get("Searches")] == []
