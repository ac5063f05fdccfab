"""dbin_fit's model, and models written by hand."""

import numpy as np
import pytest

from checks import BAD_ARGUMENT, assert_bayes_rule, assert_exact_search, cluster_ids, refused, unchanged
from harness import vectors
from harness.calls import call


def fit(db, **options):
    [(model,)] = call(db, "dbin_fit", "items", "v", **options)
    return model


@pytest.mark.parametrize("covariance", ["shared", "diagonal"])
def test_fit_describes_the_mixture_and_changes_nothing(db, rows, covariance):
    with unchanged(db):
        model = fit(db, clusters=12, covariance=covariance)
    assert (model["version"], model["columns"], model["metric"], model["covariance"]) == (1, ["v"], "l2", covariance)
    assert [(len(c["mean"]), len(c["variance"])) for c in model["clusters"]] == [(8, 8)] * 12
    assert sum(c["weight"] for c in model["clusters"]) == pytest.approx(1)
    assert all(c["weight"] > 0 and min(c["variance"]) > 0 for c in model["clusters"])


@pytest.mark.parametrize("covariance", ["shared", "diagonal"])
def test_separate_gaussians_are_recovered(db, covariance):
    means, spreads, sizes = 100 * np.eye(3), np.array([[1, 2, 3], [2, 2, 1], [3, 1, 1]]), [2000, 1200, 800]
    rng = np.random.default_rng(0)
    parts = [rng.normal(mean, spread, (size, 3)) for mean, spread, size in zip(means, spreads, sizes, strict=True)]
    vectors.load(db, "items", np.vstack(parts), "float8[]")
    clusters = sorted(fit(db, clusters=3, covariance=covariance)["clusters"], key=lambda c: -c["weight"])
    for cluster, part in zip(clusters, parts, strict=True):
        assert cluster["weight"] == pytest.approx(len(part) / sum(sizes), abs=0.03)
        np.testing.assert_allclose(cluster["mean"], part.mean(axis=0), atol=0.4)
        np.testing.assert_allclose(cluster["variance"], part.var(axis=0), rtol=0.25)


@pytest.mark.parametrize("covariance", ["shared", "diagonal"])
def test_the_seed_decides_the_model(db, connect, rows, covariance):
    model = fit(db, clusters=30, covariance=covariance, seed=7)
    assert fit(connect(), clusters=30, covariance=covariance, seed=7) == model
    assert fit(db, clusters=30, covariance=covariance, seed=8)["clusters"] != model["clusters"]


def test_build_is_fit_then_cluster(db, rows):
    vectors.load(db, "twin", rows)
    call(db, "dbin_cluster", "items", fit(db, seed=3))
    call(db, "dbin_build", "twin", "v", seed=3)
    assert call(db, "dbin_clusters", "items") == call(db, "dbin_clusters", "twin")
    for query in rows[:10] + 1:
        assert call(db, "dbin_knn", "items", query) == call(db, "dbin_knn", "twin", query)


def written_model(**changes):
    """Two clusters, the second wider and less likely, so that the two Bayes rules draw different regions."""
    clusters = [
        {"weight": 0.8, "mean": [-1] * 8, "variance": [4] * 8},
        {"weight": 0.2, "mean": [1] * 8, "variance": [25] * 8},
    ]
    return {"version": 1, "columns": ["v"], "metric": "l2", "covariance": "shared", "clusters": clusters} | changes


@pytest.mark.parametrize("covariance", ["shared", "diagonal"])
def test_a_written_model_draws_the_regions(db, rows, covariance):
    model = written_model(covariance=covariance)
    [summary] = call(db, "dbin_cluster", "items", model)
    assert summary.clusters == 2
    assert_bayes_rule(model, rows, cluster_ids(db))
    assert_exact_search(db, rows, rows[:5] + 1)


def one_cluster(**changes):
    return {"clusters": [{"weight": 1, "mean": [0] * 8, "variance": [1] * 8} | changes]}


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"version": 99}, "version"),
        ({"columns": 5}, "columns"),
        ({"metric": "manhattan"}, "metric"),
        ({"clusters": "many"}, "clusters"),
        ({"weights": [1, 2]}, "weights"),
        (one_cluster(weight=-1), "weight"),
        (one_cluster(mean=["x"] * 8), "mean"),
        (one_cluster(variance=[-1] * 8), "variance"),
        (one_cluster(variance=[1] * 3), "variance"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_model_is_refused_by_field(db, rows, changes, field):
    with unchanged(db), refused(BAD_ARGUMENT, field):
        call(db, "dbin_cluster", "items", written_model(**changes))
