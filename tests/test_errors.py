"""Bad input is refused with its SQLSTATE, the offending value and a hint, and changes nothing."""

import math

import numpy as np
import pytest
from psycopg import sql

from checks import (
    BAD_ARGUMENT,
    BAD_VECTOR,
    DUPLICATE_COLUMN,
    NO_COLUMN,
    NO_INDEX,
    NULL_ELEMENT,
    OUT_OF_RANGE,
    PAST_LIMIT,
    WRONG_TYPE,
    assert_exact_search,
    refused,
    scalar,
    unchanged,
)
from harness import vectors
from harness.calls import call

bad_vectors = pytest.mark.parametrize(
    ("value", "sqlstate"),
    [
        pytest.param("{1,2,3,4,5,6,7,NaN}", BAD_VECTOR, id="NaN"),
        pytest.param("{1,2,3,4,5,6,7,Infinity}", BAD_VECTOR, id="infinity"),
        pytest.param("{-Infinity,2,3,4,5,6,7,8}", BAD_VECTOR, id="minus infinity"),
        pytest.param("{1,2,3,NULL,5,6,7,8}", NULL_ELEMENT, id="NULL element"),
        pytest.param("{1,2,3,4,5,6,7}", BAD_VECTOR, id="short"),
        pytest.param("{1,2,3,4,5,6,7,8,9}", BAD_VECTOR, id="long"),
        pytest.param("{}", BAD_VECTOR, id="empty"),
        pytest.param("{{1,2,3,4},{5,6,7,8}}", BAD_VECTOR, id="two-dimensional"),
        pytest.param("{1,2,3,4,5,6,7,1e101}", OUT_OF_RANGE, id="huge"),
    ],
)


@pytest.fixture
def embeddings(db, rows):
    """The rows of `items`, in a float8[] column whose name cannot be in a message by chance."""
    db.execute("ALTER TABLE items ALTER v TYPE float8[]; ALTER TABLE items RENAME v TO embedding")
    return rows


@bad_vectors
def test_a_bad_row_stops_the_build(db, embeddings, value, sqlstate):
    address = scalar(db, "UPDATE items SET embedding = %s WHERE id = 1234 RETURNING ctid::text", [value])
    with unchanged(db), refused(sqlstate, "embedding", address):
        call(db, "dbin_build", "items", "embedding")


@bad_vectors
def test_a_bad_row_cannot_be_written_later(db, embeddings, value, sqlstate):
    call(db, "dbin_build", "items", "embedding")
    with unchanged(db):
        with refused(sqlstate, "embedding"):
            db.execute("INSERT INTO items (id, embedding) VALUES (-1, %s)", [value])
        with refused(sqlstate, "embedding"):
            db.execute("UPDATE items SET embedding = %s WHERE id = 0", [value])
    assert_exact_search(db, embeddings, embeddings[:1])


@bad_vectors
def test_a_bad_query(db, indexed, value, sqlstate):
    with refused(sqlstate):
        call(db, "dbin_knn", "items", sql.SQL("{}::float8[]").format(value))


def test_a_wrong_length_is_reported_with_both_lengths(db, indexed):
    with refused(BAD_VECTOR, 8, 13):
        call(db, "dbin_knn", "items", np.ones(13))


def test_a_bad_value_in_a_list_names_its_column(db):
    db.execute("CREATE TABLE items AS SELECT n AS age, n::numeric AS income FROM generate_series(1, 100) n")
    address = scalar(db, "UPDATE items SET income = 'NaN' WHERE age = 50 RETURNING ctid::text")
    with unchanged(db), refused(BAD_VECTOR, "income", address):
        call(db, "dbin_build", "items", ["age", "income"])


@pytest.mark.parametrize(
    ("options", "sqlstate", "mentions"),
    [
        ({"tolerance": 0}, BAD_ARGUMENT, ["tolerance", 0]),
        ({"tolerance": 95}, BAD_ARGUMENT, ["tolerance", 95]),
        ({"tolerance": math.nan}, BAD_ARGUMENT, ["tolerance", "NaN"]),
        ({"recall": -0.5}, BAD_ARGUMENT, ["recall", -0.5]),
        ({"recall": 95}, BAD_ARGUMENT, ["recall", 95]),
        ({"tolerance": 0.9, "recall": 0.9}, BAD_ARGUMENT, ["tolerance", "recall"]),
        ({"k": -7}, BAD_ARGUMENT, [-7]),
        ({"k": 2_000_000_000}, PAST_LIMIT, [2_000_000_000, 1_000_000]),
    ],
    ids=str,
)
def test_bad_search_options(db, indexed, options, sqlstate, mentions):
    with refused(sqlstate, *mentions):
        call(db, "dbin_knn", "items", indexed[0], **options)
    with refused(sqlstate, *mentions):
        call(db, "dbin_check", "items", **options)


@pytest.mark.parametrize(
    ("options", "sqlstate", "mentions"),
    [
        ({"clusters": -7}, BAD_ARGUMENT, ["clusters", -7]),
        ({"clusters": 2_000_000_000}, PAST_LIMIT, [2_000_000_000, 65_536]),
        ({"metric": "manhattan"}, BAD_ARGUMENT, ["manhattan"]),
        ({"covariance": "banded"}, BAD_ARGUMENT, ["banded"]),
    ],
    ids=str,
)
def test_bad_build_options(db, rows, options, sqlstate, mentions):
    with unchanged(db), refused(sqlstate, *mentions):
        call(db, "dbin_build", "items", "v", **options)


@pytest.mark.parametrize(
    ("columns", "sqlstate", "offender"),
    [
        ("absent", NO_COLUMN, "absent"),
        (["id", "absent"], NO_COLUMN, "absent"),
        ("note", WRONG_TYPE, "note"),
        ("tags", WRONG_TYPE, "tags"),
        (["id", "note"], WRONG_TYPE, "note"),
        (sql.SQL("'{}'::text[]"), BAD_ARGUMENT, "column"),
    ],
    ids=str,
)
def test_bad_columns(db, rows, columns, sqlstate, offender):
    db.execute("ALTER TABLE items ADD note point, ADD tags text[]")
    with unchanged(db), refused(sqlstate, offender):
        call(db, "dbin_build", "items", columns)


def test_too_many_dimensions(db):
    vectors.load(db, "items", np.ones((3, 16_001)))
    with unchanged(db), refused(PAST_LIMIT, 16_001, 16_000):
        call(db, "dbin_build", "items", "v")


@pytest.mark.parametrize("function", ["dbin_knn", "dbin_check", "dbin_clusters", "dbin_drop"])
def test_a_table_without_an_index(db, rows, function):
    arguments = [rows[0]] if function == "dbin_knn" else []
    with refused(NO_INDEX, "items"):
        call(db, function, "items", *arguments)


@pytest.mark.parametrize("definition", ["integer DEFAULT 7", "text DEFAULT 'mine'"])
def test_the_users_own_cluster_id_is_untouched(db, rows, definition):
    db.execute(f"ALTER TABLE items ADD cluster_id {definition}")
    with unchanged(db):
        with refused(DUPLICATE_COLUMN, "cluster_id"):
            call(db, "dbin_build", "items", "v")
        with refused(NO_INDEX):
            call(db, "dbin_drop", "items")
