"""Small versions of the paper's synthetic experiments, its published rule, and its notion of stability."""

import numpy as np
import pytest

import samples
from checks import cluster_ids, objects
from harness import exact, vectors
from harness.calls import call, search_all
from harness.promise import Target
from harness.synthetic import Mixture, is_recovered

pytestmark = pytest.mark.on_one_version

STRICT = Target("tolerance", 0.99)


def load(db, mixture, count=4000, queries=200):
    (rows, which), (held_out, _) = mixture.draw(count, 0), mixture.draw(queries, 1)
    vectors.load(db, "items", rows)
    vectors.load(db, "queries", held_out)
    return rows, which, held_out


def search(db, rows, queries, k):
    answers = search_all(db, "items", "queries", k=k, **STRICT.option)
    grades = exact.grade(rows, queries, answers.ids, exact.nearest_distances(rows, queries, k))
    return grades, answers.rows_scanned / len(rows)


@pytest.mark.parametrize("dimensions", [10, 200])
def test_a_stable_mixture_needs_one_cluster(db, dimensions):
    mixture = Mixture.stable(dimensions)
    rows, _, queries = load(db, mixture)
    call(db, "dbin_cluster", "items", mixture.model())
    for rule in ("calibrated", "paper"):
        db.execute(f"SET dbin.rule = {rule}")
        for k in (2, 10):
            grades, shares = search(db, rows, queries, k)
            assert grades.exact.all()
            assert np.mean(shares <= 0.1) >= 0.99


def test_an_unstable_mixture_keeps_the_tolerance(db):
    mixture = Mixture.unstable(30)
    rows, _, queries = load(db, mixture, 10_000, 1000)
    call(db, "dbin_cluster", "items", mixture.model())
    assert STRICT.is_kept(search(db, rows, queries, 2)[0])


@pytest.mark.parametrize("seed", range(4))
def test_a_random_mixture_is_recovered(db, seed):
    rows, which, queries = load(db, Mixture.random(20, seed))
    call(db, "dbin_build", "items", "v", clusters=10, covariance="diagonal", seed=seed)
    assert is_recovered(cluster_ids(db), which)
    grades, shares = search(db, rows, queries, 50)
    assert grades.exact.all()
    assert shares.mean() <= 0.11


def test_the_allowance_is_not_spent_where_it_saves_nothing(db):
    rows, _, queries = load(db, Mixture.random(10, 5), 20_000, 2000)
    call(db, "dbin_build", "items", "v", clusters=10, covariance="diagonal")
    answers = search_all(db, "items", "queries", k=50, tolerance=0.9)
    grades = exact.grade(rows, queries, answers.ids, exact.nearest_distances(rows, queries, 50))
    assert grades.exact.mean() >= 0.999
    assert answers.rows_scanned.mean() <= 0.11 * len(rows)


def test_the_paper_rule_orders_and_stops_as_published(db):
    mixture = Mixture.unstable(10)
    rows, _, queries = load(db, mixture, 2000, 5)
    call(db, "dbin_cluster", "items", mixture.model())
    labels = np.array(cluster_ids(db))
    db.execute("SET dbin.rule = 'paper'")
    for query in queries:
        distances, scanned = exact.distances(rows, query), [int(exact.distances(mixture.means, query).argmin())]
        while True:
            radius = float(np.sort(distances[np.isin(labels, scanned)])[1])
            empty = {
                j: (1 - np.exp(call(db, "dbin_ball_log_probability", mean, variance, query, radius)[0][0]))
                ** np.sum(labels == j)
                for j, (mean, variance) in enumerate(zip(mixture.means, mixture.variances, strict=True))
                if j not in scanned
            }
            if np.prod(list(empty.values())) >= 0.9:
                break
            scanned.append(min(empty, key=empty.get))
        steps = call(db, "dbin_trace", "items", query, k=2, tolerance=0.9)
        assert [step.cluster_id for step in steps] == scanned
        assert steps[-1].confidence == pytest.approx(np.prod(list(empty.values())), abs=1e-3)
        assert steps[-1].rows_scanned == np.isin(labels, scanned).sum()


def test_stability_is_the_papers_delta(db):
    mixture = Mixture.random(12, 0)
    load(db, mixture, 500)
    call(db, "dbin_cluster", "items", mixture.model())
    spreads = mixture.variances.sum(axis=1)
    gaps = ((mixture.means[:, None] - mixture.means) ** 2).sum(axis=2) + np.diag([np.inf] * 10)
    deltas = (gaps + spreads[:, None] + spreads) / (2 * spreads[:, None])
    found = call(db, "dbin_stability", "items")
    assert [(row.cluster_id, row.rival) for row in found] == list(enumerate(deltas.argmin(axis=1)))
    np.testing.assert_allclose([row.delta for row in found], deltas.min(axis=1), rtol=1e-4)


@pytest.mark.parametrize("draw", ["normal", "uniform"])
def test_the_advice_on_noise_is_that_clusters_will_not_help(db, draw):
    vectors.load(db, "items", getattr(np.random.default_rng(0), draw)(size=(8000, 100)))
    before = objects(db)
    [advice] = call(db, "dbin_advise", "items", "v")
    assert "will not help" in advice.advice
    assert not advice.worthwhile
    assert advice.stability < 1.2
    assert objects(db) == before


@pytest.mark.parametrize("options", [{}, {"clusters": 10}])
def test_the_advice_on_a_stable_mixture_is_that_one_cluster_will_do(db, options):
    load(db, Mixture.stable(100), 8000)
    [advice] = call(db, "dbin_advise", "items", "v", **options)
    assert "one cluster will do" in advice.advice
    assert advice.worthwhile
    assert advice.expected_share == pytest.approx(0.1, abs=0.01)


def test_the_advised_share_is_near_the_measured_one(db):
    vectors.load(db, "items", samples.sheets(12_000, 32))
    vectors.load(db, "queries", samples.sheets(300, 32, seed=1))
    [advice] = call(db, "dbin_advise", "items", "v")
    call(db, "dbin_build", "items", "v")
    assert 1 / 1.5 < advice.expected_share / (search_all(db, "items", "queries").rows_scanned.mean() / 12_000) < 1.5


def test_a_search_that_will_read_most_clusters_reads_straight_through(db):
    rows = np.random.default_rng(0).normal(size=(8001, 100))
    vectors.load(db, "items", rows[1:])
    call(db, "dbin_build", "items", "v", clusters=128)
    order = [step.cluster_id for step in call(db, "dbin_trace", "items", rows[0], tolerance=0.99)]
    assert sorted(order) == list(range(128))
    assert order[:32] != sorted(order[:32])
    assert order[64:] == sorted(order[64:])
