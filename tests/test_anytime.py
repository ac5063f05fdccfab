"""dbin_trace, the budget max_rows, slices, and calibration on the user's own queries."""

import numpy as np
import pytest

import samples
from checks import BAD_ARGUMENT, BAD_VECTOR, assert_nearest, cluster_ids, ids, refused, scalar
from harness import exact, vectors
from harness.calls import call, search_all
from harness.promise import Target, confidence_groups


@pytest.fixture(scope="module")
def sheets(module_db):
    rows, queries = samples.sheets(12_000, 48), samples.sheets(600, 48, seed=1)
    vectors.load(module_db, "items", rows)
    vectors.load(module_db, "queries", queries)
    call(module_db, "dbin_build", "items", "v")
    return module_db, rows, queries


def test_each_step_holds_the_best_of_the_clusters_so_far(sheets):
    db, rows, queries = sheets
    labels = np.array(cluster_ids(db))
    for query in queries[:10]:
        steps, distances = call(db, "dbin_trace", "items", query, tolerance=0.99), exact.distances(rows, query)
        assert [step.step for step in steps] == list(range(1, len(steps) + 1))
        for count, step in enumerate(steps, 1):
            seen = np.flatnonzero(np.isin(labels, [each.cluster_id for each in steps[:count]]))
            best = seen[np.argsort(distances[seen])[:10]]
            assert list(map(int, step.ids)) == best.tolist()
            assert step.radius == pytest.approx(distances[best[-1]])
            assert step.rows_scanned <= len(seen)
            assert step.probability is None or 0 <= step.probability <= 1
        answer = call(db, "dbin_knn", "items", query, tolerance=0.99)
        last = steps[-1]
        assert (last.ids, last.rows_scanned, last.rows_left) == ([row.id for row in answer], answer[0].rows_scanned, 0)
        assert last.confidence == pytest.approx(answer[0].confidence)


def test_the_estimate_of_the_rows_left_is_about_right(sheets):
    db, _, queries = sheets
    traces = [call(db, "dbin_trace", "items", query, tolerance=0.99) for query in queries[:60]]
    middles = [(trace[len(trace) // 2], trace[-1]) for trace in traces]
    real = sum(last.rows_scanned - middle.rows_scanned for middle, last in middles)
    assert 0.7 < sum(middle.rows_left for middle, _ in middles) / real < 1.5


def test_a_limit_or_a_cursor_stops_the_work(sheets):
    db, _, queries = sheets
    trace = f"SELECT * FROM dbin_trace('items', '{queries[0].tolist()}', tolerance => 1)"

    def pages_read(*statements):
        counter = "SELECT pg_stat_get_xact_blocks_fetched('items_dbin_idx'::regclass)"
        with db.transaction():
            before = scalar(db, counter)
            for statement in statements:
                db.execute(statement)
            return scalar(db, counter) - before

    whole = pages_read(trace)
    assert 0 < pages_read(f"{trace} LIMIT 2") < whole / 5
    assert 0 < pages_read(f"DECLARE steps CURSOR FOR {trace}", "FETCH 2 FROM steps") < whole / 5


def test_a_trace_without_clusters_or_a_query(db):
    db.execute("CREATE TABLE items (id integer PRIMARY KEY, v real[]); CREATE INDEX ON items USING dbin (v)")
    db.execute("INSERT INTO items VALUES (1, '{5}'), (2, '{1}')")
    [step] = call(db, "dbin_trace", "items", "[0]")
    assert (step.cluster_id, step.ids, step.radius, step.confidence) == (None, ["2", "1"], None, 1)
    assert db.execute("SELECT * FROM dbin_trace('items', NULL)").fetchall() == []


@pytest.mark.parametrize("tolerance", [0.99, 1])
def test_a_budget_stops_the_search_with_an_honest_confidence(sheets, tolerance):
    db, rows, queries = sheets
    largest = max(cluster.rows for cluster in call(db, "dbin_clusters", "items"))
    truth, confidence, right = exact.nearest_distances(rows, queries, 10), [], []
    for budget in (1, 500, 1500):
        answers = search_all(db, "items", "queries", tolerance=tolerance, max_rows=budget)
        assert answers.rows_scanned.max() < budget + largest + 10
        assert {len(found) for found in answers.ids} == {10}
        confidence.append(answers.confidence)
        right.append(exact.grade(rows, queries, answers.ids, truth).exact)
    assert confidence[0].mean() < confidence[1].mean() < confidence[2].mean()
    groups = confidence_groups(np.concatenate(confidence), np.concatenate(right))
    assert groups
    assert all(group.is_honest for group in groups)
    with refused(BAD_ARGUMENT, "max_rows", -5):
        call(db, "dbin_knn", "items", queries[0], max_rows=-5)


def test_shells_that_the_ball_cannot_reach_are_not_scored(db):
    rows = samples.blobs(5000, 2)
    vectors.load(db, "items", rows)
    call(db, "dbin_build", "items", "v", clusters=1)
    found = call(db, "dbin_knn", "items", rows.mean(axis=0), tolerance=1)
    assert_nearest(found, rows, rows.mean(axis=0), 10)
    assert found[0].rows_scanned < len(rows) / 5


def short_questions(count, seed):
    """Queries between the rows' sheets, where no row lies."""
    return (samples.sheets(count, 48, seed) + samples.sheets(count, 48, seed + 100)) / 2


@pytest.mark.on_one_version
def test_calibrating_on_own_queries_keeps_the_promise_for_them(db):
    rows, unseen = samples.sheets(12_000, 48), short_questions(1000, 2)
    vectors.load(db, "items", rows)
    vectors.load(db, "asked", short_questions(2000, 1))
    vectors.load(db, "queries", unseen)
    call(db, "dbin_build", "items", "v")
    truth, labels = exact.nearest_distances(rows, unseen, 10), cluster_ids(db)

    def assert_kept():
        for target in (Target("tolerance", 0.9), Target("recall", 0.99)):
            answers = search_all(db, "items", "queries", **target.option)
            assert target.is_kept(exact.grade(rows, unseen, answers.ids, truth))
            assert answers.rows_scanned.mean() < 0.6 * len(rows)
        assert scalar(db, "SELECT advice FROM dbin_status") == "Nothing to do."

    assert call(db, "dbin_calibrate", "items", "asked", "v")[0].queries == 2000
    assert_kept()
    db.execute("REINDEX TABLE items")
    assert "dbin_calibrate" in scalar(db, "SELECT advice FROM dbin_status")
    db.execute("CALL dbin_maintain()")
    assert_kept()
    assert cluster_ids(db) == labels

    db.execute("REINDEX TABLE items; DROP TABLE asked")
    assert "are gone" in scalar(db, "SELECT dbin_maintain_index('items_dbin_idx')")
    assert scalar(db, "SELECT advice FROM dbin_status") == "Nothing to do."


def test_unfit_queries_are_refused(db, indexed):
    vectors.load(db, "few", indexed[:50])
    vectors.load(db, "short", indexed[:500, :3])
    before = ids(call(db, "dbin_knn", "items", indexed[0]))
    with refused(BAD_ARGUMENT, "few", 100):
        call(db, "dbin_calibrate", "items", "few", "v")
    with refused(BAD_VECTOR, 3, 8):
        call(db, "dbin_calibrate", "items", "short", "v")
    assert ids(call(db, "dbin_knn", "items", indexed[0])) == before
