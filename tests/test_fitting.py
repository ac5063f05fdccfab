"""Full covariances, and fitting a table that is larger than memory."""

import numpy as np
import pytest

import samples
from checks import BAD_ARGUMENT, PAST_LIMIT, assert_exact_search, cluster_ids, refused, scalar
from harness import exact, vectors
from harness.calls import call, search_all
from harness.promise import Target

# Two needles that cross, which only a full covariance can tell apart.
COVARIANCES = [np.array([[4, 3.9], [3.9, 4]]), np.array([[4, -3.9], [-3.9, 4]])]


def needles(count, seed=0):
    rng = np.random.default_rng(seed)
    return np.vstack([rng.multivariate_normal([j, 0], COVARIANCES[j], count // 2) for j in (0, 1)]).astype(np.float32)


def written(covariances):
    clusters = [{"weight": 1, "mean": [j, 0], "covariance": each.tolist()} for j, each in enumerate(covariances)]
    return {"version": 1, "columns": ["v"], "covariance": "full", "clusters": clusters}


def test_a_written_full_model_draws_its_regions(db):
    rows = needles(2000)
    vectors.load(db, "items", rows)
    call(db, "dbin_cluster", "items", written(COVARIANCES))
    offsets = [rows - [j, 0] for j in (0, 1)]
    costs = [np.einsum("ni,ij,nj->n", x, np.linalg.inv(c), x) for x, c in zip(offsets, COVARIANCES, strict=True)]
    clear = np.abs(costs[0] - costs[1]) > 1e-2
    assert (np.array(cluster_ids(db)) == np.argmin(costs, axis=0))[clear].all()
    assert_exact_search(db, rows, rows[:5])


def test_the_paper_rule_uses_the_full_covariance(db):
    rows, query = needles(2000), np.array([2.0, -0.3])
    vectors.load(db, "items", rows)
    call(db, "dbin_cluster", "items", written(COVARIANCES))
    db.execute("SET dbin.rule = 'paper'")
    first = call(db, "dbin_trace", "items", query, k=3, tolerance=0.5)[0]
    other = 1 - first.cluster_id
    draws = np.random.default_rng(1).multivariate_normal([other, 0], COVARIANCES[other], 4_000_000)
    inside = np.mean(exact.distances(draws, query) <= first.radius)
    assert -np.log(first.confidence) == pytest.approx(inside * cluster_ids(db).count(other), rel=0.3, abs=0.01)


def test_em_finds_full_covariances(db):
    rows = needles(8000) + np.repeat([[0, 0], [5, 0]], 4000, axis=0)
    vectors.load(db, "items", rows)
    [(model,)] = call(db, "dbin_fit", "items", "v", clusters=2, covariance="full")
    found = sorted(model["clusters"], key=lambda cluster: cluster["mean"][0])
    np.testing.assert_allclose([cluster["covariance"] for cluster in found], COVARIANCES, atol=0.4)
    call(db, "dbin_cluster", "items", model)
    db.execute("REINDEX TABLE items")
    assert_exact_search(db, rows, rows[:5].astype(np.float32), rtol=1e-4)


def test_the_tolerance_holds_under_full_covariances(db):
    rows, queries, target = samples.sheets(12_000, 16), samples.sheets(600, 16, seed=1), Target("tolerance", 0.95)
    vectors.load(db, "items", rows)
    vectors.load(db, "queries", queries)
    call(db, "dbin_build", "items", "v", covariance="full")
    answers = search_all(db, "items", "queries", **target.option)
    assert target.is_kept(exact.grade(rows, queries, answers.ids, exact.nearest_distances(rows, queries, 10)))
    assert answers.rows_scanned.mean() < 0.7 * len(rows)


def test_bad_full_covariances_are_refused(db):
    vectors.load(db, "items", needles(10))
    vectors.load(db, "wide", samples.blobs(10, 129))
    for bad, fault in [([[1, 2], [2, 1]], "semi-definite"), ([[1, 0.5], [0, 1]], "symmetric"), ([[1]], "1 rows")]:
        with refused(BAD_ARGUMENT, "clusters[1].covariance", fault):
            call(db, "dbin_cluster", "items", written([np.eye(2), np.array(bad)]))
    with refused(PAST_LIMIT, 128, 129):
        call(db, "dbin_build", "wide", "v", covariance="full")


def test_a_sorted_table_larger_than_memory_is_fitted_as_well_in_one_scan(db):
    rows = samples.sheets(30_000, 64)
    vectors.load(db, "shuffled", rows)
    vectors.load(db, "sorted", rows[np.argsort(rows[:, 0])])

    def fit(table, memory):
        counter = f"SELECT pg_stat_get_xact_tuples_returned('{table}'::regclass)"
        with db.transaction():
            db.execute(f"SET LOCAL maintenance_work_mem = '{memory}'")
            before = scalar(db, counter)
            [(model,)] = call(db, "dbin_fit", table, "v", clusters=60)
            assert scalar(db, counter) - before == len(rows)
        return model

    def distortion(model):
        means = np.array([cluster["mean"] for cluster in model["clusters"]])
        return np.mean(exact.nearest_distances(means, rows[:3000], 1) ** 2)

    tight = fit("sorted", "1MB")
    assert tight == fit("shuffled", "1MB")
    assert len(tight["clusters"]) == 60
    assert distortion(tight) < 1.04 * distortion(fit("shuffled", "256MB"))
