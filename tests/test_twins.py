"""The promise holds for queries of new items on tables with copies, near twins and groups, under every metric."""

import numpy as np
import pytest

import samples
from checks import scalar
from harness import exact, vectors
from harness.calls import call, search_all
from harness.promise import SHAPE_ERRORS, Target, confidence_groups
from harness.vectors import unit_length

pytestmark = pytest.mark.on_one_version

ROWS = 12_000
QUERIES = 600
TOLERANCE = Target("tolerance", 0.95)


@pytest.fixture(autouse=True)
def _unaided(db):
    db.execute("SET dbin.audit_rate = 0")


def group_sizes(rng):
    """Enough sizes to fill the table."""
    draws = {
        "equal": lambda: np.full(ROWS, rng.integers(2, 16)),
        "some": lambda: np.where(rng.random(ROWS) < rng.uniform(0.5, 0.95), rng.integers(2, 6), 1),
        "geometric": lambda: rng.geometric(1 / rng.uniform(2, 12), ROWS),
        "power law": lambda: np.minimum(rng.zipf(2, ROWS), 200),
    }
    sizes = draws[rng.choice(list(draws))]()
    return sizes[: np.searchsorted(sizes.cumsum(), ROWS) + 1]


def random_table(seed):
    """Rows in groups, queries that are members of other groups, and a metric."""
    rng = np.random.default_rng([9, seed])
    sample, dimensions = rng.choice([samples.sheets, samples.blobs]), int(rng.choice([4, 12, 32, 64]))
    sizes = np.concatenate([group_sizes(rng), np.ones(QUERIES, int)])
    items = sample(len(sizes), dimensions, seed).astype(np.float64)
    metric = ("l2", "cosine", "ip")[seed % 3]
    if metric == "ip":
        items = unit_length(items) * rng.lognormal(0, rng.choice([0, 0.1, 0.5]), (len(items), 1))
    spacing = np.median(exact.nearest_distances(items[:-QUERIES], items[-100:], 1))
    noise = rng.normal(0, spacing / np.sqrt(dimensions), (sizes.sum(), dimensions))
    spreads = {
        "copies": lambda: 0,
        "variants": lambda: noise * 10 ** rng.uniform(-3, -0.7),
        "a spread for each group": lambda: noise * np.repeat(10 ** rng.uniform(-3, -0.3, len(sizes)), sizes)[:, None],
        "no sharp edge": lambda: noise * rng.uniform(0, 0.8, (len(noise), 1)),
        "frames": lambda: 0.15 * np.vstack([part.cumsum(axis=0) for part in np.split(noise, sizes.cumsum()[:-1])]),
    }
    everything = (np.repeat(items, sizes, axis=0) + spreads[list(spreads)[seed % 5]]()) * 10 ** rng.uniform(-4, 4)
    rows = everything[:-QUERIES] if rng.random() < 0.5 else rng.permutation(everything[:-QUERIES])
    return rows.astype(np.float32), everything[-QUERIES:].astype(np.float32), metric


class Table:
    def __init__(self, db, name, rows, queries, metric="l2"):
        self.db, self.name, self.rows, self.queries, self.metric = db, name, rows, queries, metric
        self.truth = exact.nearest_distances(rows, queries, 10, metric)
        vectors.load(db, name, rows)
        vectors.load(db, f"{name}_queries", queries)
        db.execute(f"CREATE INDEX ON {name} USING dbin (v array_{metric}_ops)")

    def search(self, k, target=TOLERANCE):
        answers = search_all(self.db, self.name, f"{self.name}_queries", k=k, **target.option)
        return answers, exact.grade(self.rows, self.queries, answers.ids, self.truth[:, :k], metric=self.metric)

    def share(self, k):
        return self.search(k)[0].rows_scanned.mean() / len(self.rows)


@pytest.mark.parametrize("seed", range(15))
def test_the_promise_holds_on_a_table_of_random_shape(db, seed):
    table = Table(db, "items", *random_table(seed))
    for k, target in [(1, TOLERANCE), (2, Target("tolerance", 0.9)), (10, TOLERANCE), (10, Target("recall", 0.95))]:
        answers, grades = table.search(k, target)
        assert target.delivered(grades) >= target.floor(grades, SHAPE_ERRORS), (k, target)
        assert [group for group in confidence_groups(answers.confidence, grades.exact) if not group.is_honest] == []
        assert answers.confidence.min() > 0.25


def variants(items, count):
    rows = np.repeat(items, count, axis=0)
    return (rows + np.random.default_rng(0).normal(0, 0.02, rows.shape)).astype(np.float32)


SHAPES = {"loaded twice": lambda items: np.tile(items, (2, 1)), "variants": lambda items: variants(items, 6)}


@pytest.mark.parametrize("shape", SHAPES)
def test_twins_cost_no_more_than_their_own_rows(db, shape):
    items, queries = samples.sheets(6000, 32), samples.sheets(QUERIES, 32, seed=1)
    twinned, distinct = Table(db, "twinned", SHAPES[shape](items), queries), Table(db, "items", items, queries)
    for k in (1, 10):
        assert twinned.share(k) <= 2 * distinct.share(k) < 1


def test_queries_that_are_further_variants_keep_the_promise_too(db):
    everything = variants(samples.sheets(2000, 32), 7).reshape(-1, 7, 32)
    table = Table(db, "items", everything[:, 1:].reshape(-1, 32), everything[:QUERIES, 0])
    for k in (1, 10):
        assert TOLERANCE.is_kept(table.search(k)[1], SHAPE_ERRORS)


def test_a_few_huge_groups_do_not_stand_for_the_other_rows(db):
    items = samples.sheets(3010, 32)
    table = Table(db, "items", np.vstack([variants(items[:10], 1500), items[10:]]), samples.sheets(QUERIES, 32, seed=1))
    for k in (1, 10):
        assert TOLERANCE.is_kept(table.search(k)[1], SHAPE_ERRORS)


@pytest.mark.parametrize(
    ("clips", "frames", "singles", "travel"),
    [(25, 1000, 0, 0.4), (120, 200, 0, 0.4), (20, 1000, 6000, 0.4), (6, 3000, 6000, 0.4), (3, 3000, 11_000, 6)],
)
def test_long_clips_do_not_stand_for_new_items(db, clips, frames, singles, travel):
    items = samples.sheets(clips + singles, 32)
    paths = np.random.default_rng(0).normal(0, travel / np.sqrt(frames), (clips, frames, 32)).cumsum(axis=1)
    rows = np.vstack([*(items[:clips, None] + paths), items[clips:]]).astype(np.float32)
    table = Table(db, "items", rows, samples.sheets(QUERIES, 32, seed=1))
    for k in (1, 10):
        assert TOLERANCE.is_kept(table.search(k)[1], SHAPE_ERRORS)
        assert table.share(k) < 0.5 or not singles


def test_the_few_doubtful_answers_in_a_table_of_large_groups_say_how_doubtful_they_are(db):
    table = Table(db, "items", samples.segments(16_000, 128), samples.segments(6000, 128, seed=1))
    answers, grades = table.search(10, Target("tolerance", 0.9))
    assert [group for group in confidence_groups(answers.confidence, grades.exact) if not group.is_honest] == []
    assert answers.confidence.mean() <= grades.exact.mean()


def test_a_row_is_not_its_own_neighbour_under_the_inner_product(db):
    table = Table(db, "items", *(unit_length(samples.sheets(count, 32, count)) for count in (ROWS, QUERIES)), "ip")
    assert TOLERANCE.is_kept(table.search(1)[1], SHAPE_ERRORS)
    assert table.share(1) < 0.25


@pytest.mark.parametrize(("dimensions", "draw"), [(32, "random"), (128, "random"), (200, "standard_exponential")])
def test_a_row_finds_itself_under_the_inner_product(db, dimensions, draw):
    """It is often the best of all, in a cluster that has no other good one."""
    rng = np.random.default_rng(dimensions)
    rows = getattr(rng, draw)((ROWS, dimensions), np.float32)
    table = Table(db, "items", rows, rows[:QUERIES] + 0.01 * rows[-QUERIES:], "ip")
    for k in (1, 10):
        answers, grades = table.search(k)
        assert TOLERANCE.is_kept(grades, SHAPE_ERRORS)
        assert all(group.is_honest for group in confidence_groups(answers.confidence, grades.exact))


def test_means_of_rows_keep_the_promise(db):
    rng = np.random.default_rng(0)
    rows = unit_length(samples.sheets(ROWS, 128) + 1)
    table = Table(db, "items", rows, unit_length(rows[rng.integers(ROWS, size=(QUERIES, 5))].mean(axis=1)))
    for k in (1, 10):
        assert TOLERANCE.is_kept(table.search(k)[1], SHAPE_ERRORS)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_reports_see_what_a_new_query_would(db, shape):
    notices = []
    db.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    table = Table(db, "items", SHAPES[shape](samples.sheets(6000, 32)), samples.sheets(QUERIES, 32, seed=1))
    loose = Target("tolerance", 0.7)
    answers, grades = table.search(1, loose)
    [check] = call(db, "dbin_check", "items", queries=500, k=1, **loose.option)
    assert check.delivered_accuracy == pytest.approx(grades.exact.mean(), abs=0.08)
    # Rows that lie close by chance are left out with the twins, which leaves a larger ball.
    assert 0.8 < check.share_scanned / (answers.rows_scanned.mean() / len(table.rows)) < 1.7
    assert "only the table's own rows; 500 of the 500 were left out with their near twins" in notices[-1]

    [advice] = call(db, "dbin_advise", "items", "v")
    assert "only from the table's own rows, each without its near twins" in advice.advice
    for expected in (advice.expected_share, scalar(db, "SELECT expected_share FROM dbin_status")):
        assert expected == pytest.approx(table.share(10), rel=0.4)
    assert "knows only the table's own rows" in scalar(db, "SELECT audit FROM dbin_status")


@pytest.mark.parametrize(
    ("rows", "tolerance", "reason"),
    [
        (samples.sheets(250, 16), 0.95, "too few distinct rows"),
        (variants(samples.sheets(150, 32), 80), 0.99, "too few tight groups"),
        (samples.sheets(ROWS, 16), 0.9999, "so strict a target"),
    ],
    ids=["few rows", "few items", "strict"],
)
def test_advice_gives_the_true_reason_for_exact_searches(db, rows, tolerance, reason):
    vectors.load(db, "items", rows)
    db.execute(f"SET dbin.tolerance = {tolerance}")
    assert reason in call(db, "dbin_advise", "items", "v")[0].advice
