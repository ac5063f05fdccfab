"""The tolerance and the recall are kept, and the confidence is honest, on queries from outside the table."""

from functools import cache

import numpy as np
import pytest

import samples
from checks import ids
from harness import exact, vectors
from harness.calls import call, search_all
from harness.promise import KS, TARGETS, Target, confidence_groups

pytestmark = pytest.mark.on_one_version

ROWS = 20_000
QUERIES = 1000


class Experiment:
    def __init__(self, db, table, sample, dimensions, **options):
        self.db, self.table = db, table
        db.execute("SET dbin.audit_rate = 0")
        self.rows, self.queries = sample(ROWS, dimensions), sample(QUERIES, dimensions, seed=1)
        self.truth = exact.nearest_distances(self.rows, self.queries, max(KS))
        vectors.load(db, table, self.rows)
        vectors.load(db, f"{table}_queries", self.queries)
        [self.summary] = call(db, "dbin_build", table, "v", **options)
        self.search = cache(self._search)

    def _search(self, k, target):
        answers = search_all(self.db, self.table, f"{self.table}_queries", k=k, **target.option)
        return answers, exact.grade(self.rows, self.queries, answers.ids, self.truth[:, :k])


EXPERIMENTS = {
    "sheets": (samples.sheets, 48, {}),
    "counts": (samples.counts, 8, {}),
    "diagonal": (samples.blobs, 16, {"covariance": "diagonal"}),
}


@pytest.fixture(scope="module", params=EXPERIMENTS)
def experiment(request, module_db):
    sample, dimensions, options = EXPERIMENTS[request.param]
    return Experiment(module_db, request.param, sample, dimensions, **options)


@pytest.mark.parametrize("k", KS)
@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_target_is_kept(experiment, target, k):
    answers, grades = experiment.search(k, target)
    assert target.delivered(grades) >= target.floor(grades)
    assert {len(set(found)) for found in answers.ids} == {k}


def test_target_is_kept_for_an_uncommon_k(experiment):
    target = Target("tolerance", 0.9)
    _, grades = experiment.search(37, target)
    assert target.delivered(grades) >= target.floor(grades)


@pytest.mark.parametrize("tolerance", [1, 0.999999])
def test_strictest_targets_are_exact_on_every_query(experiment, tolerance):
    answers, grades = experiment.search(10, Target("tolerance", tolerance))
    assert grades.exact.all()
    np.testing.assert_allclose(answers.distances, experiment.truth[:, :10], rtol=exact.TIE)
    assert (answers.confidence == 1).all()


def test_loose_answers_still_come_in_order_with_true_distances(experiment):
    answers, _ = experiment.search(10, Target("recall", 0.5))
    true = [
        exact.distances(experiment.rows[found], q) for found, q in zip(answers.ids, experiment.queries, strict=True)
    ]
    np.testing.assert_allclose(answers.distances, true, rtol=exact.TIE)
    assert (np.diff(answers.distances) >= 0).all()


def test_looser_targets_scan_less(experiment):
    loose, strict, certain = (
        experiment.search(10, Target("tolerance", level))[0].rows_scanned.mean() for level in (0.9, 0.99, 1)
    )
    assert 10 <= loose < strict <= certain <= ROWS
    assert loose < ROWS / 3


@pytest.mark.parametrize("k", KS)
def test_confidence_is_honest(experiment, k):
    answers, grades = zip(*(experiment.search(k, target) for target in TARGETS), strict=True)
    confidence = np.concatenate([each.confidence for each in answers])
    groups = confidence_groups(confidence, np.concatenate([each.exact for each in grades]))
    assert ((confidence >= 0) & (confidence <= 1)).all()
    assert groups
    assert [group for group in groups if not group.is_honest] == []


def test_expected_share_is_near_the_measured_one(experiment):
    answers, _ = experiment.search(10, Target("tolerance", 0.95))
    assert 0.5 < experiment.summary.expected_share / (answers.rows_scanned.mean() / ROWS) < 2


@pytest.mark.parametrize("target", [Target("tolerance", 0.9), Target("recall", 0.95)], ids=str)
def test_check_agrees_with_numpy(experiment, target):
    answers, grades = experiment.search(10, target)
    [check] = call(experiment.db, "dbin_check", experiment.table, queries=500, k=10, **target.option)
    assert (check.queries, check.k) == (500, 10)
    assert {"tolerance": check.tolerance, "recall": check.recall} == {"tolerance": None, "recall": None} | target.option
    assert check.delivered_accuracy == pytest.approx(grades.exact.mean(), abs=0.08)
    assert check.delivered_recall == pytest.approx(grades.recall.mean(), abs=0.02)
    assert check.share_scanned == pytest.approx(answers.rows_scanned.mean() / ROWS, rel=0.25)
    assert check.mean_confidence == pytest.approx(answers.confidence.mean(), abs=0.05)


def test_settings_apply_when_no_target_is_given(experiment):
    db = experiment.db

    def search(**options):
        found = [call(db, "dbin_knn", experiment.table, query, **options) for query in experiment.queries[:20]]
        return [(ids(answer), answer[0].rows_scanned) for answer in found]

    default, strict, loose = search(tolerance=0.95, k=10), search(tolerance=0.99), search(recall=0.5)
    assert strict != loose
    assert search() == default
    with db.transaction():
        db.execute("SET LOCAL dbin.tolerance = 0.99")
        assert search() == strict
        db.execute("SET LOCAL dbin.recall = 0.5")
        assert search() == loose
        assert search(tolerance=0.99) == strict
    assert search() == default
