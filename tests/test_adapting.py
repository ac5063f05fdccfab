"""A scan that turns to another index or to the table while it runs."""

import pytest

import samples
from checks import ids, scalar
from harness import vectors
from harness.calls import plan_nodes
from plans import assert_same_as_sequential, dbin_scans, literal, through_dbin

ROWS, QUERIES = samples.sheets(40_000, 16), samples.sheets(5, 16, seed=1)
Q = literal(QUERIES[0])


@pytest.fixture(scope="module")
def shared(module_db):
    vectors.load(module_db, "plain", ROWS)
    vectors.load(module_db, "queries", QUERIES)
    module_db.execute(f"""
        CREATE TABLE items AS SELECT id, v, id % 40 AS tenant, ARRAY[id % 40] AS tags,
            jsonb_build_object('lang', id % 4) AS meta, rank() OVER (ORDER BY v <-> {Q}) AS place
        FROM plain ORDER BY id;
        CREATE INDEX items_dbin ON items USING dbin (v);
        CREATE INDEX ON items (tenant); CREATE INDEX ON items (place); CREATE INDEX ON items USING gin (tags);
        CREATE INDEX ON items USING brin (id) WITH (pages_per_range = 8);
        ANALYZE items""")
    return module_db


@pytest.fixture
def db(shared):
    with shared.transaction(force_rollback=True):
        yield shared


def nearest(condition, tail="LIMIT 10"):
    return f"SELECT id, v <-> {Q} FROM items WHERE {condition} ORDER BY 2 {tail}"


@pytest.mark.parametrize(
    ("condition", "switch"),
    [
        ("tenant < 20", None),
        ("meta->>'lang' = '2'", None),
        ("meta->>'lang' = '2' AND cardinality(v) = 16 AND id + 0 >= 0", None),
        ("place > 30000", "bitmap as a mask"),
        ("tags @> '{3}' AND place + 0 > 3000", "bitmap as a mask"),
        ("(place > 35000 OR tenant = 99)", "bitmap as a mask"),
        ("id < 4000 AND place + 0 > 9000", "bitmap as a mask, sequential scan"),
        ("place > (SELECT 39980)", "all the bitmap's rows"),
        ("tenant = (SELECT 99)", "all the bitmap's rows"),
        ("place + 0 > 30000", "sequential scan"),
        ("meta->>'lang' = 'none'", "sequential scan"),
    ],
)
def test_the_plan_follows_what_the_filter_turns_out_to_pass(db, condition, switch):
    db.execute("SET LOCAL enable_sort = off")
    assert_same_as_sequential(db, nearest(condition))
    [scan] = dbin_scans(db, nearest(condition), analyze=True)
    assert scan.get("Switched To") == switch
    assert ("Bitmap Cond" in scan) == any(word in condition for word in ("tenant", "place >", "tags", "id <"))
    assert scan["Rows Removed by Filter"] < 1500


@pytest.mark.parametrize("condition", ["meta->>'lang' = '2'", "cardinality(v) = 16 AND meta->>'lang' = '1'"])
def test_a_guessed_selectivity_uses_the_index(db, condition):
    assert len(through_dbin(db, nearest(condition))) == 10
    assert "Seq Scan" not in str(plan_nodes(db, nearest(condition), analyze=True))


def test_a_generic_plan_uses_the_index(db):
    db.execute("SET LOCAL plan_cache_mode = force_generic_plan")
    db.execute(
        "PREPARE generic (text, real[], integer) AS "
        "SELECT id FROM items WHERE meta->>'lang' = $1 ORDER BY v <-> $2 LIMIT $3"
    )
    assert [len(through_dbin(db, f"EXECUTE generic ('{lang}', {Q}, 7)")) for lang in ("1", "none", "2")] == [7, 0, 7]


@pytest.mark.parametrize("workers", [0, 2])
def test_each_pass_adapts_by_itself(db, workers):
    db.execute(f"""SET LOCAL max_parallel_workers_per_gather = {workers}; SET LOCAL parallel_setup_cost = 0;
                   SET LOCAL min_parallel_table_scan_size = 0; SET LOCAL parallel_tuple_cost = 0;
                   SET LOCAL enable_sort = off""")
    bounds = "(VALUES (0), (39990), (20000), (5), (40000)) b (least)"
    for column in ("place", "place + 0"):
        assert_same_as_sequential(
            db, f"SELECT s.* FROM {bounds}, LATERAL ({nearest(f'{column} > b.least')}) s ORDER BY 2, 1"
        )
    for tail in ("LIMIT 10 FOR UPDATE", "FETCH FIRST 3 ROWS WITH TIES", ", id LIMIT 5 OFFSET 5", "LIMIT 10"):
        assert_same_as_sequential(db, nearest("place + 0 > 30000", tail))


def test_a_scan_that_is_drained_sorts_the_table(db):
    db.execute("SET LOCAL enable_sort = off")
    assert len(assert_same_as_sequential(db, nearest("true", ""))) == len(ROWS)
    [scan] = dbin_scans(db, nearest("true", ""), analyze=True)
    assert (scan["Switched To"], scan["Exact Because"]) == ("sequential scan", "no LIMIT stops the scan")


@pytest.mark.parametrize(
    "order", ["v <-> (SELECT NULL::real[])", f"(v <-> {Q}) + 1e30", f"(v <-> {Q}) + (SELECT NULL::float8)"]
)
def test_rows_that_are_all_tied_are_sorted_by_the_later_keys(db, order):
    statement = f"SELECT id FROM items ORDER BY {order}, tenant DESC, -id LIMIT 5 OFFSET 2"
    assert ids(assert_same_as_sequential(db, statement)) == [39919 - 40 * place for place in range(5)]
    [scan] = dbin_scans(db, statement, analyze=True)
    assert scan["Switched To"] == "sequential scan"
    assert scan["Actual Rows"] < len(ROWS) / 10


def test_groups_that_are_few_or_far_apart_turn_to_the_table(db):
    for key, limit, count in (("tenant", 45, 40), ("place / 9000", 4, 4), ("nullif(place / 2000, 1)::text", 3, 3)):
        statement = f"SELECT {key} AS key, min(v <-> {Q}) FROM items GROUP BY 1 ORDER BY 2 LIMIT {limit}"
        assert len(assert_same_as_sequential(db, statement)) == count
        [scan] = dbin_scans(db, statement, analyze=True)
        assert scan["Switched To"] == "sequential scan"
        assert scan["Actual Rows"] <= count


def test_a_volatile_filter_is_asked_once_about_each_row(db):
    db.execute("""CREATE TABLE asked (id integer PRIMARY KEY);
                  CREATE FUNCTION ask(integer) RETURNS boolean LANGUAGE sql
                  AS 'INSERT INTO asked VALUES ($1) RETURNING random() < 0.3'""")
    found = through_dbin(db, nearest("ask(id)", "FETCH FIRST 10 ROWS WITH TIES"))
    assert len(found) == 10
    assert found == sorted(found, key=lambda row: row[1])
    assert 10 <= scalar(db, "SELECT count(*) FROM asked") < 1000
