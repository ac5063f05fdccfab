"""Valid tables that are missing values, tiny, wide, repetitive or far from the origin."""

import numpy as np
import pytest
from psycopg import sql

import samples
from checks import assert_exact_search, assert_nearest, cluster_ids, ids, scalar
from harness import exact, vectors
from harness.calls import call, search_all
from harness.promise import Target

pytestmark = pytest.mark.on_one_version


def test_null_vectors_are_kept_but_are_never_neighbours(db, rows):
    db.execute("UPDATE items SET v = NULL WHERE id < 25")
    [summary] = call(db, "dbin_build", "items", "v")
    assert summary.skipped == 25
    db.execute("UPDATE items SET v = NULL WHERE id = 25; INSERT INTO items (id) VALUES (-1)")
    assert [cluster is None for cluster in cluster_ids(db)] == [True] * 27 + [False] * 2974
    assert_exact_search(db, rows, rows[:1], k=5000, among=range(26, 3000))


def test_a_table_of_nulls_alone(db, rows):
    db.execute("UPDATE items SET v = NULL")
    [summary] = call(db, "dbin_build", "items", "v")
    assert summary.skipped == 3000
    assert call(db, "dbin_knn", "items", rows[0]) == []


@pytest.mark.parametrize("null", ["NULL", "NULL::real[]"])
def test_a_null_query_returns_no_rows(db, indexed, null):
    assert call(db, "dbin_knn", "items", sql.SQL(null)) == []
    assert call(db, "dbin_knn_rows", sql.SQL("NULL::items"), sql.SQL(null)) == []


def test_zero_vectors_count_as_null_under_cosine(db):
    rows = samples.blobs(3000, 8).astype(np.float64)
    rows[:30] = 0
    vectors.load(db, "items", rows)
    [summary] = call(db, "dbin_build", "items", "v", metric="cosine")
    assert summary.skipped == 30
    assert [cluster is None for cluster in cluster_ids(db)] == [True] * 30 + [False] * 2970
    query = rows[30] + 1
    found = call(db, "dbin_knn", "items", query, k=3000, tolerance=1)
    cosines = rows[30:] @ query / np.linalg.norm(rows[30:], axis=1) / np.linalg.norm(query)
    assert sorted(ids(found)) == list(range(30, 3000))
    np.testing.assert_allclose([row.distance for row in found], np.sort(1 - cosines), atol=1e-9)


def with_constant_column(rows):
    rows[:, 2] = 5
    return rows


def with_duplicates(rows):
    rows[len(rows) // 10 :] = rows[0]
    return rows


# Each turns well-behaved rows into awkward ones.
DISTORTIONS = {
    "near 1e38": ("real[]", lambda rows: (rows / np.abs(rows).max() * 3e38).astype(np.float32)),
    "near 1e90": ("float8[]", lambda rows: rows * 1e90),
    "near 1e-30": ("real[]", lambda rows: (rows * 1e-30).astype(np.float32)),
    "offset 1e9": ("float8[]", lambda rows: rows.round() + 1e9),
    "integer offset 1e9": ("bigint[]", lambda rows: rows.round() + 1e9),
    "all equal": ("real[]", np.ones_like),
    "90% duplicates": ("real[]", with_duplicates),
    "constant column": ("real[]", with_constant_column),
    "five distinct rows": ("real[]", lambda rows: rows[np.arange(len(rows)) % 5]),
}


@pytest.mark.parametrize("covariance", ["shared", "diagonal"])
@pytest.mark.parametrize("distortion", DISTORTIONS)
def test_distorted_rows(db, distortion, covariance):
    kind, distort = DISTORTIONS[distortion]
    everything = np.random.default_rng(0).permutation(distort(samples.blobs(3200, 8).astype(np.float64)))
    rows, queries = everything[:3000], everything[3000:]
    vectors.load(db, "items", rows, kind)
    vectors.load(db, "queries", queries, kind)
    [summary] = call(db, "dbin_build", "items", "v", clusters=20, covariance=covariance)
    assert 1 <= summary.clusters <= min(20, len(np.unique(rows, axis=0)))
    assert min(cluster.rows for cluster in call(db, "dbin_clusters", "items")) > 0
    assert_exact_search(db, rows, [*queries[:10], queries[0] / 2])

    target = Target("tolerance", 0.9)
    answers = search_all(db, "items", "queries", **target.option)
    grades = exact.grade(rows, queries, answers.ids, exact.nearest_distances(rows, queries, 10))
    assert target.delivered(grades) >= target.floor(grades)


@pytest.mark.parametrize("options", [{}, {"clusters": 50}], ids=["default", "more clusters than rows"])
@pytest.mark.parametrize("count", [0, 1, 10, 300])
def test_small_tables_are_searched_exactly_and_can_grow(db, count, options):
    rows = samples.blobs(count + 20, 4)
    vectors.load(db, "items", rows[:count])
    [summary] = call(db, "dbin_build", "items", "v", **options)
    assert summary.rows == count
    for query in samples.blobs(10, 4, seed=1):
        assert_nearest(call(db, "dbin_knn", "items", query, k=5), rows, query, 5, among=range(count))
    vectors.append(db, "items", rows[count:], first_id=count)
    assert_exact_search(db, rows, rows[-3:])


@pytest.mark.parametrize("k", [3001, 1_000_000])
def test_k_above_the_row_count_returns_every_row(db, indexed, k):
    assert_nearest(call(db, "dbin_knn", "items", indexed[0], k=k, tolerance=0.5), indexed, indexed[0], k)


@pytest.mark.parametrize(("dimensions", "count"), [(1, 3000), (2001, 700), (3072, 200), (16_000, 60)])
def test_dimensions(db, dimensions, count):
    rows = samples.blobs(count + 2, dimensions)
    vectors.load(db, "items", rows[:count])
    [summary] = call(db, "dbin_build", "items", "v", clusters=4)
    assert summary.dimensions == dimensions
    vectors.append(db, "items", rows[count:], first_id=count)
    assert scalar(db, "SELECT count(cluster_id) FROM items") == len(rows)
    assert_exact_search(db, rows, [rows[-1], *samples.blobs(2, dimensions, seed=1)])
