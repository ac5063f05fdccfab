"""Every distance gives true distances, keeps the tolerance, and outlives a rebuild and a dump."""

import numpy as np
import pytest

import samples
from checks import BAD_ARGUMENT, PAST_LIMIT, ids, refused, scalar
from harness import exact, vectors
from harness.calls import call, search_all
from harness.promise import Target

DIMENSIONS = 24
rng = np.random.default_rng(5)
WEIGHTS = np.r_[0, rng.uniform(0.01, 10, DIMENSIONS - 1)]
FACTOR, THIN_FACTOR = rng.normal(size=(DIMENSIONS, DIMENSIONS)), rng.normal(size=(9, DIMENSIONS))


def unit(values):
    return values / np.linalg.norm(values, axis=-1, keepdims=True)


# The options, and the distances from a query to the rows.
METRICS = {
    "weights": ({"weights": WEIGHTS}, lambda rows, q: np.sqrt((rows - q) ** 2 @ WEIGHTS)),
    "matrix": ({"matrix": FACTOR.T @ FACTOR}, lambda rows, q: np.linalg.norm((rows - q) @ FACTOR.T, axis=1)),
    "singular": (
        {"matrix": THIN_FACTOR.T @ THIN_FACTOR},
        lambda rows, q: np.linalg.norm((rows - q) @ THIN_FACTOR.T, axis=1),
    ),
    "cosine": ({"metric": "cosine"}, lambda rows, q: 1 - unit(rows) @ unit(q)),
    "ip": ({"metric": "ip"}, lambda rows, q: -(rows @ q)),
}


def of_unequal_lengths(count, seed=0):
    lengths = np.random.default_rng([6, seed]).lognormal(0, 0.4, (count, 1))
    return (samples.sheets(count, DIMENSIONS, seed) * lengths).astype(np.float32).astype(np.float64)


def assert_exact(db, rows, queries, distance):
    for query in queries:
        found, true = call(db, "dbin_knn", "items", query, tolerance=1), distance(rows, query)
        np.testing.assert_allclose([row.distance for row in found], np.sort(true)[:10], rtol=1e-7, atol=1e-12)
        np.testing.assert_allclose([row.distance for row in found], true[ids(found)], rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("name", METRICS)
@pytest.mark.on_one_version
def test_the_tolerance_holds(db, name):
    (options, distance), rows, queries = METRICS[name], of_unequal_lengths(12_000), of_unequal_lengths(600, seed=1)
    vectors.load(db, "items", rows)
    vectors.load(db, "queries", queries)
    call(db, "dbin_build", "items", "v", **options)
    assert_exact(db, rows, queries[:30], distance)
    nearest = [set(np.argpartition(distance(rows, query), 9)[:10]) for query in queries]
    for target in (Target("tolerance", 0.9), Target("tolerance", 0.99)):
        answers = search_all(db, "items", "queries", **target.option)
        found = [len(true & set(answer)) / 10 for true, answer in zip(nearest, answers.ids, strict=True)]
        assert target.is_kept(exact.Grades(np.array(found)))
        assert answers.rows_scanned.mean() < 0.8 * len(rows)


@pytest.mark.parametrize("name", METRICS)
def test_the_distance_survives_reindex_a_dump_and_new_rows(db, restored, name):
    (options, distance), rows = METRICS[name], of_unequal_lengths(1600)
    rows[1590:] *= 32
    vectors.load(db, "items", rows[:1500])
    call(db, "dbin_build", "items", "v", **options)
    vectors.append(db, "items", rows[1500:], first_id=1500)
    assert_exact(db, rows, rows[-12:], distance)
    db.execute("REINDEX TABLE items")
    assert_exact(db, rows, rows[-12:], distance)
    assert_exact(restored(db), rows, rows[-12:], distance)


def test_a_long_matrix_that_lost_its_comment_is_refused_at_the_rebuild(db):
    vectors.load(db, "items", of_unequal_lengths(50))
    call(db, "dbin_build", "items", "v", **METRICS["matrix"][0])
    db.execute("COMMENT ON CONSTRAINT dbin_cluster_id ON items IS NULL")
    with refused("55000", "matrix", "--no-comments"):
        db.execute("REINDEX TABLE items")


def test_create_index_takes_weights(db):
    rows = of_unequal_lengths(500)
    vectors.load(db, "items", rows)
    db.execute(f"CREATE INDEX ON items USING dbin (v) WITH (weights = '{WEIGHTS.tolist()}')")
    assert_exact(db, rows, rows[:3], METRICS["weights"][1])


def test_cosine_ignores_any_length(db):
    rows = samples.blobs(1000, 6).astype(np.float64)
    vectors.load(db, "items", rows * np.logspace(-200, 90, len(rows))[:, None], "float8[]")
    call(db, "dbin_build", "items", "v", metric="cosine")
    for query, length in zip(rows[:3], (1e-250, 1, 1e80), strict=True):
        found = call(db, "dbin_knn", "items", query * length, tolerance=1)
        assert ids(found) == np.argsort(1 - unit(rows) @ unit(query))[:10].tolist()


def test_a_matrix_over_columns_of_very_different_sizes(db):
    units = np.logspace(-9, 9, DIMENSIONS)
    rows, factor = of_unequal_lengths(1000) * units, FACTOR / units
    vectors.load(db, "items", rows, "float8[]")
    call(db, "dbin_build", "items", "v", matrix=factor.T @ factor)
    assert_exact(db, rows, rows[:5] * 1.01, lambda rows, q: np.linalg.norm((rows - q) @ factor.T, axis=1))


@pytest.mark.parametrize(
    ("options", "mentions"),
    [
        ({"matrix": np.array([[1, 2], [0, 1]])}, ["not symmetric", "[1][2]"]),
        ({"matrix": np.array([[1, 2], [2, 1]])}, ["semi-definite", "-1"]),
        ({"matrix": np.array([[-1, 0], [0, 1]])}, ["semi-definite", "-1"]),
        ({"matrix": np.zeros((2, 2))}, ["are 0"]),
        ({"matrix": np.ones((2, 3))}, ["2 by 3"]),
        ({"matrix": np.eye(3)}, ["3 dimensions", "have 2"]),
        ({"matrix": np.array([[np.nan, 0], [0, 1]])}, ["NaN"]),
        ({"weights": np.array([1, -2])}, ["-2"]),
        ({"weights": np.ones(3)}, ["3 dimensions", "have 2"]),
        ({"weights": np.ones(2), "matrix": np.eye(2)}, ["both"]),
        ({"weights": np.ones(2), "metric": "cosine"}, ["cosine"]),
        ({"matrix": np.eye(2), "standardize": True}, ["standardize"]),
    ],
)
def test_a_bad_matrix_or_weights_is_refused_with_the_reason(db, options, mentions):
    vectors.load(db, "items", samples.blobs(20, 2))
    with refused(BAD_ARGUMENT, *mentions):
        call(db, "dbin_build", "items", "v", **options)


def test_a_matrix_past_the_limit(db):
    vectors.load(db, "items", samples.blobs(20, 2))
    with refused(PAST_LIMIT, 1025, 1024):
        db.execute("SELECT dbin_build('items', 'v', matrix => array_fill(1.0::float8, ARRAY[1025, 1025]))")


def test_the_operators_on_arrays(db):
    assert scalar(db, "SELECT '{3,0}'::real[] <-> '{0,4}'") == 5
    assert scalar(db, "SELECT '{3,4}'::real[] <=> '{0,2}'") == pytest.approx(0.2)
    assert scalar(db, "SELECT '{3,4}'::real[] <#> '{1,2}'") == -11
    assert np.isnan(scalar(db, "SELECT '{0,0}'::real[] <=> '{0,2}'"))
    with refused("22000", 3, 2):
        db.execute("SELECT '{3,0}'::real[] <-> '{0,4,1}'")
