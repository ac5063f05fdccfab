"""The kinds of column that can be indexed, and the ways to spell a query."""

import numpy as np
import pytest
from psycopg import sql

import samples
from checks import assert_bayes_rule, assert_exact_search, assert_nearest, cluster_ids, ids
from harness import vectors
from harness.calls import call

PEOPLE = ["age", "income", "tenure", "score", "visits", "height"]


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("real[]", np.float32),
        ("float8[]", np.float64),
        ("smallint[]", np.int16),
        ("integer[]", np.int32),
        ("bigint[]", np.int64),
        ("vector", np.float32),
        ("halfvec", np.float16),
    ],
)
def test_vector_types(db, require_type, kind, dtype):
    require_type(kind)
    rows = (samples.blobs(3050, 8).astype(np.float64) * 33.3).astype(dtype)
    vectors.load(db, "items", rows[:3000], kind)
    [summary] = call(db, "dbin_build", "items", "v")
    assert (summary.rows, summary.skipped, summary.dimensions) == (3000, 0, 8)
    vectors.append(db, "items", rows[3000:], kind, first_id=3000)
    assert_exact_search(db, rows, rows[::300] + 0.25)
    assert_exact_search(db, rows, rows[-3:])


def test_numeric_arrays(db):
    rows = samples.blobs(3000, 8).astype(np.float64).round(3)
    vectors.load(db, "items", rows, "float8[]")
    db.execute("ALTER TABLE items ALTER v TYPE numeric(10, 3)[]")
    call(db, "dbin_build", "items", "v")
    assert_exact_search(db, rows, samples.blobs(10, 8, seed=1))


@pytest.fixture
def people(db):
    """Rows of `items` with one column of each numeric type, in very different units."""
    rows = (samples.blobs(3000, 6).astype(np.float64) * [4, 9000, 2, 0.01, 50, 3]).round(2)
    rows[:, [0, 2, 4]] = rows[:, [0, 2, 4]].round()
    rows[:, 5] = rows[:, 5].astype(np.float32)
    vectors.load(db, "source", rows, "float8[]")
    db.execute(
        """CREATE TABLE items (id integer PRIMARY KEY, height real, note text DEFAULT 'kept', age smallint,
                               income numeric(12, 2), tenure integer, score float8, visits bigint);
           INSERT INTO items (id, age, income, tenure, score, visits, height)
           SELECT id, v[1], v[2], v[3], v[4], v[5], v[6] FROM source"""
    )
    return rows


def test_column_lists_follow_the_order_given(db, people):
    [summary] = call(db, "dbin_build", "items", PEOPLE)
    assert (summary.rows, summary.dimensions) == (3000, 6)
    assert_exact_search(db, people, people[:10] + 0.5)


def test_a_list_of_one_column(db, people):
    call(db, "dbin_build", "items", ["income"])
    assert_exact_search(db, people[:, 1:2], people[:10, 1:2] + 0.5)


@pytest.mark.parametrize("covariance", ["shared", "diagonal"])
def test_standardize_weighs_by_inverse_variance(db, people, covariance):
    [(model,)] = call(db, "dbin_fit", "items", PEOPLE, standardize=True, covariance=covariance)
    np.testing.assert_allclose(model["weights"], 1 / people.var(axis=0), rtol=1e-6)
    call(db, "dbin_cluster", "items", model)
    assert_bayes_rule(model, people, cluster_ids(db))
    assert_exact_search(db, people, people[:10] + 0.5, weights=np.array(model["weights"]))


def test_standardized_weights_stay_as_they_were_at_the_fit(db, people):
    call(db, "dbin_build", "items", PEOPLE, standardize=True)
    db.execute("DELETE FROM items WHERE age < 0")
    db.execute("REINDEX TABLE items")
    kept = np.flatnonzero(people[:, 0] >= 0)
    assert_exact_search(db, people, people[:10] + 0.5, among=kept, weights=1 / people.var(axis=0), rtol=1e-6)


def test_standardize_gives_a_constant_column_the_weight_one(db, people):
    db.execute("UPDATE items SET tenure = 7")
    [(model,)] = call(db, "dbin_fit", "items", PEOPLE, standardize=True)
    assert model["weights"][2] == 1


def test_a_null_in_one_column_takes_the_row_out(db, people):
    db.execute("UPDATE items SET income = NULL WHERE id < 40")
    [summary] = call(db, "dbin_build", "items", PEOPLE)
    assert summary.skipped == 40
    db.execute("UPDATE items SET age = NULL WHERE id = 40")
    assert [cluster is None for cluster in cluster_ids(db)] == [True] * 41 + [False] * 2959
    assert_exact_search(db, people, people[38:43], among=range(41, 3000))


def test_updating_one_column_moves_the_row(db, people):
    [(model,)] = call(db, "dbin_fit", "items", PEOPLE)
    call(db, "dbin_cluster", "items", model)
    db.execute("UPDATE items SET income = -income WHERE id < 100")
    people[:100, 1] *= -1
    assert_bayes_rule(model, people, cluster_ids(db))
    assert_exact_search(db, people, people[:10])


def test_whole_rows_come_back_typed(db, people):
    call(db, "dbin_build", "items", PEOPLE)
    found = db.execute(
        """SELECT (item).id, (item).note, (item).age, distance
           FROM dbin_knn_rows(NULL::items, %s::float8[], k => 7, tolerance => 1)""",
        [people[5].tolist()],
    ).fetchall()
    assert_nearest(found, people, people[5], 7)
    assert [(row.note, row.age) for row in found] == [("kept", age) for age in people[ids(found), 0]]


QUERY = [1, -2, 3, 0, 5, 6, 7, 10]


@pytest.mark.parametrize(
    "spelling",
    [
        "'{1,-2,3,0,5,6,7,10}'",
        "'[1,-2,3,0,5,6,7,10]'",
        "E' [ 1 ,\\n-2.0,\\t+3,\\r\\n0, 5., 6, 7, 10 ] '",
        "'{1e0, -2E+0, 30e-1, -0, 0.5e1, 6, 7, 1E1}'",
        "'[-3:4]={1,-2,3,0,5,6,7,10}'::real[]",
        *(f"ARRAY{QUERY}::{kind}[]" for kind in ("smallint", "integer", "bigint", "real", "float8", "numeric")),
        f"'{QUERY}'::vector",
        f"'{QUERY}'::halfvec",
    ],
)
def test_spellings_of_a_query(db, require_type, indexed, spelling):
    require_type(spelling.rpartition("::")[2])
    assert_nearest(call(db, "dbin_knn", "items", sql.SQL(spelling), tolerance=1), indexed, QUERY, 10)


def test_an_untyped_parameter_in_a_generic_plan(db, indexed):
    db.execute("SET plan_cache_mode = force_generic_plan")
    for query in samples.blobs(3, 8, seed=1):
        statement = "SELECT * FROM dbin_knn('items', %s, tolerance => 1)"
        assert_nearest(db.execute(statement, [str(query.tolist())], prepare=True).fetchall(), indexed, query, 10)


def test_stored_arrays_whose_lower_bound_is_not_one(db, rows):
    db.execute("UPDATE items SET v = ('[0:7]=' || v::text)::real[] WHERE id % 2 = 0")
    call(db, "dbin_build", "items", "v")
    assert_exact_search(db, rows, rows[:10])


@pytest.mark.parametrize("metric", ["L2", "Cosine"])
def test_metric_names_ignore_case(db, rows, metric):
    [(model,)] = call(db, "dbin_fit", "items", "v", metric=metric)
    assert model["metric"] == metric.lower()
    assert [(model,)] == call(db, "dbin_fit", "items", "v", metric=metric.lower())
