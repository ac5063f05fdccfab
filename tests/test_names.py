"""Unusual names, domains, dropped columns, and how rows and indexes are identified."""

import pytest
from psycopg import sql

from checks import assert_exact_search, assert_nearest, objects, scalar
from harness.calls import call

NAMES = [
    "MixedCase",
    "two words",
    "größe_向量",
    "select",
    'double"quote',
    "single'quote",
    "back\\slash, {braces} and $$",
    'x"; DROP TABLE canary; --',
    "x'); DROP TABLE canary; --",
    "é" * 31,
]


@pytest.mark.parametrize("as_list", [False, True], ids=["one column", "column list"])
@pytest.mark.parametrize("name", NAMES)
def test_any_name_serves_for_schema_table_and_column(db, rows, name, as_list):
    def run(statement):
        return db.execute(sql.SQL(statement).format(name=sql.Identifier(name)))

    run("CREATE TABLE canary (); CREATE SCHEMA {name}")
    selected = "id, v[1] AS {name}, v[2] AS other" if as_list else "id, v[1:2] AS {name}"
    run("CREATE TABLE {name}.{name} AS SELECT " + selected + " FROM items WHERE id < 2990")
    run("ALTER TABLE {name}.{name} ADD PRIMARY KEY (id)")
    table = sql.Identifier(name, name).as_string(db)
    before = objects(db)

    for _ in range(2):
        call(db, "dbin_build", table, [name, "other"] if as_list else name)
    run("INSERT INTO {name}.{name} SELECT " + selected + " FROM items WHERE id >= 2990")
    assert run("SELECT count(cluster_id) FROM {name}.{name}").fetchone() == (3000,)
    assert_exact_search(db, rows[:, :2], rows[-3:, :2], table=table)

    call(db, "dbin_drop", table)
    assert objects(db) == before


@pytest.mark.parametrize(
    "domains",
    [
        "CREATE DOMAIN point8 AS real[] CHECK (cardinality(VALUE) = 8)",
        "CREATE DOMAIN reals AS real[]; CREATE DOMAIN point8 AS reals",
        "CREATE DOMAIN coordinate AS real; CREATE DOMAIN point8 AS coordinate[]",
    ],
    ids=["over an array", "over a domain", "over an array of a domain"],
)
def test_vector_domains(db, rows, domains):
    db.execute(domains)
    db.execute("ALTER TABLE items ALTER v TYPE point8")
    call(db, "dbin_build", "items", "v")
    found = call(db, "dbin_knn", "items", sql.SQL("(SELECT v FROM items WHERE id = 3)"), tolerance=1)
    assert_nearest(found, rows, rows[3], 10)


def test_domains_in_a_column_list(db, rows):
    db.execute(
        """CREATE DOMAIN metres AS float8;
           CREATE TABLE places AS SELECT id, v[1]::metres AS x, v[2]::metres AS y FROM items;
           ALTER TABLE places ADD PRIMARY KEY (id)"""
    )
    call(db, "dbin_build", "places", ["x", "y"])
    assert_exact_search(db, rows[:, :2], rows[:5, :2], table="places")


def test_columns_dropped_and_added_around_the_build(db, rows):
    db.execute(
        """CREATE TABLE gaps AS SELECT 'a' AS early, id, 'b' AS late, v FROM items WHERE id > 0;
           ALTER TABLE gaps ADD PRIMARY KEY (id), DROP early"""
    )
    call(db, "dbin_build", "gaps", "v")
    db.execute("ALTER TABLE gaps DROP late, ADD added integer DEFAULT 7")
    db.execute("INSERT INTO gaps (id, v) SELECT id, v FROM items WHERE id = 0")
    assert scalar(db, "SELECT count(cluster_id) FROM gaps") == 3000
    found = db.execute(
        "SELECT (item).*, distance FROM dbin_knn_rows(NULL::gaps, %s::float8[], tolerance => 1)", [rows[0].tolist()]
    ).fetchall()
    assert_nearest(found, rows, rows[0], 10)
    assert {row.added for row in found} == {7}


def test_the_index_can_be_named_in_place_of_the_table(db, rows):
    [summary] = call(db, "dbin_build", "items", "v")
    assert_exact_search(db, rows, rows[:3], table=summary.index)


def test_a_text_key_is_returned_as_it_is(db, rows):
    db.execute("ALTER TABLE items ALTER id TYPE text USING 'row \"' || id || '\"'")
    call(db, "dbin_build", "items", "v")
    assert [row.id for row in call(db, "dbin_knn", "items", rows[42], k=1, tolerance=1)] == ['row "42"']


def test_without_a_key_the_id_is_the_rows_address(db, rows):
    db.execute("ALTER TABLE items DROP CONSTRAINT items_pkey")
    call(db, "dbin_build", "items", "v")
    [found] = call(db, "dbin_knn", "items", rows[42], k=1, tolerance=1)
    assert scalar(db, "SELECT id FROM items WHERE ctid = %s::tid", [found.id]) == 42
