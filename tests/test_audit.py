"""The audit counts what real searches delivered, and corrects an index whose queries are unlike its rows."""

import numpy as np
import pytest

import samples
from checks import scalar
from harness import audit, exact, vectors
from harness.calls import call, search_all
from harness.promise import SHAPE_ERRORS, Target
from harness.server import Server

pytestmark = pytest.mark.on_one_version

TOLERANCE = Target("tolerance", 0.95)
ROWS = samples.mostly_easy(30_000, 32)


def like_rows(count, seed):
    return samples.mostly_easy(count, 32, seed)


def hard(count, seed):
    """Without the easy ones to make up for them, these are wrong too often."""
    return samples.mostly_easy(count, 32, seed, hard_share=1)


def shifted(count, seed):
    """These lie farther out than any row, so their searches start out exact."""
    return hard(count, seed) + np.random.default_rng(0).normal(0, 1.5, 32).astype(np.float32)


def load(db):
    vectors.load(db, "items", ROWS)
    db.execute("CREATE INDEX items_index ON items USING dbin (v)")


@pytest.fixture
def items(db):
    load(db)


def serve(db, queries, k=10, target=TOLERANCE):
    """Returns the answers and their grades."""
    vectors.load(db, "queries", queries)
    answers = search_all(db, "items", "queries", k=k, **target.option)
    db.execute("DROP TABLE queries")
    return answers, exact.grade(ROWS, queries, answers.ids, exact.nearest_distances(ROWS, queries, k))


def serve_unaudited(db, queries, k=10):
    with db.transaction():
        db.execute("SET LOCAL dbin.audit_rate = 0")
        return serve(db, queries, k)


def teach(db, kind):
    serve(db, kind(5000, 1))
    audit.settle(db)


def scanned_once_calibrated(db, kind, graded):
    vectors.load(db, "given", kind(4000, 4))
    db.execute("DROP INDEX items_index; CREATE INDEX items_index ON items USING dbin (v)")
    call(db, "dbin_calibrate", "items", "given", "v")
    return serve_unaudited(db, graded)[0].rows_scanned.mean()


def audited(db, count, target="tolerance"):
    """The view's row, once so many searches have been checked."""
    audit.wait_for(lambda: audit.accuracy(db, "items", target).audited >= count)
    return audit.accuracy(db, "items", target)


def assert_agrees(shown, grades):
    """The worker's timing decides which searches are checked, so the interval is widened to five standard errors."""
    low, high = (shown.delivered + (end - shown.delivered) * 5 / 1.96 for end in (shown.low, shown.high))
    assert low <= grades.exact.mean() <= high


@pytest.mark.parametrize("target", [Target("tolerance", 0.7), Target("recall", 0.8)], ids=str)
def test_the_view_agrees_with_numpy_search_by_search(db, items, target):
    assert db.execute("SELECT * FROM dbin_accuracy").fetchall() == []
    db.execute("SET dbin.audit_rate = 1")
    answers, grades = serve(db, like_rows(400, 1), target=target)
    shown = audited(db, 400, target.name)
    assert (shown.index, shown.searches, shown.audited, shown.tightened_at) == ("items_index", 400, 400, None)
    assert shown.asked == pytest.approx(target.level)
    assert shown.delivered == pytest.approx(target.delivered(grades))
    assert shown.delivered - 0.06 < shown.low < shown.delivered < shown.high < min(shown.delivered + 0.06, 1)
    assert shown.mean_confidence == pytest.approx(answers.confidence.mean())
    assert shown.exact_share < 0.01
    assert scalar(db, "SELECT audit FROM dbin_status").endswith("Searches audited: 400.")


@pytest.mark.parametrize(("metric", "operator"), [("l2", "<->"), ("cosine", "<=>"), ("ip", "<#>")])
def test_order_by_is_audited_in_a_read_only_transaction(db, metric, operator):
    rows, queries = hard(10_000, 0), hard(300, 1)
    vectors.load(db, "items", rows)
    vectors.load(db, "queries", queries)
    db.execute(f"CREATE INDEX ON items USING dbin (v array_{metric}_ops); ANALYZE")
    db.execute("SET dbin.audit_rate = 1; SET dbin.tolerance = 0.7; SET default_transaction_read_only = on")
    nearest = f"SELECT ARRAY(SELECT id FROM items ORDER BY v {operator} q.v LIMIT 5) FROM queries q ORDER BY id"
    answers = [ids for (ids,) in db.execute(nearest)]
    grades = exact.grade(rows, queries, answers, exact.nearest_distances(rows, queries, 5, metric), metric=metric)
    assert audited(db, 300).delivered == pytest.approx(grades.exact.mean()) != 1


def test_under_a_filter_the_interval_holds_the_true_figure(db, items):
    queries, passing = like_rows(300, 1), ROWS[::3]
    vectors.load(db, "queries", queries)
    db.execute("ANALYZE; SET dbin.audit_rate = 1; SET dbin.tolerance = 0.7")
    nearest = "SELECT ARRAY(SELECT id / 3 FROM items WHERE id / 3 * 3 >= id ORDER BY v <-> q.v LIMIT 5) FROM queries q"
    answers = [ids for (ids,) in db.execute(f"{nearest} ORDER BY id")]
    true = exact.grade(passing, queries, answers, exact.nearest_distances(passing, queries, 5)).exact.mean()
    shown = audited(db, 300)
    assert 0.65 < shown.delivered <= true <= shown.high


@pytest.mark.parametrize(("share", "inside"), [(2, 1), (10, 1), (1, 0.6)], ids=["counted", "wide", "radius"])
def test_the_audit_applies_a_mask_and_a_radius(db, share, inside):
    queries, passing = hard(300, 1), ROWS[: len(ROWS) // share]
    vectors.load(db, "items", ROWS)
    vectors.load(db, "queries", queries)
    db.execute("ALTER TABLE items DROP CONSTRAINT items_pkey; CREATE INDEX ON items USING dbin (v) INCLUDE (id)")
    db.execute("ANALYZE; SET dbin.audit_rate = 1; SET dbin.tolerance = 0.5")
    distances = exact.nearest_distances(passing, queries, 5)
    radius = 1.001 * np.quantile(distances, inside)
    within = f"id < {len(passing)} AND v <-> q.v < {radius}"
    nearest = f"SELECT ARRAY(SELECT v <-> q.v FROM items WHERE {within} ORDER BY 1 LIMIT 5) FROM queries q ORDER BY id"
    truths = [truth[truth < radius] for truth in distances]
    answers = [own for (own,) in db.execute(nearest)]
    right = [len(own) == len(truth) and np.allclose(own, truth) for own, truth in zip(answers, truths, strict=True)]
    shown = audited(db, 300)
    assert np.mean(right) < 1
    assert shown.delivered == pytest.approx(np.mean(right), abs=0.004)
    assert shown.high < shown.delivered + 0.07


@pytest.mark.parametrize("writer", ["the searcher", "a later transaction", "a running transaction"])
def test_rows_that_a_search_could_not_see_are_no_misses(db, connect, items, writer):
    queries, other = like_rows(100, 1), connect()
    vectors.load(db, "queries", queries)
    insert = "INSERT INTO items SELECT id + 100000, v FROM queries"
    if writer == "a running transaction":
        other.execute(f"BEGIN; {insert}")
    with db.transaction():
        # The snapshot is taken first. The lock then keeps the worker out until the new rows have been committed.
        db.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SET LOCAL dbin.audit_rate = 1")
        db.execute("CREATE TABLE takes_a_number ()" if writer == "the searcher" else "SELECT")
        if writer != "the searcher":
            other.execute("COMMIT" if writer == "a running transaction" else insert)
        db.execute("LOCK items")
        answers = search_all(db, "items", "queries")
        db.execute(insert if writer == "the searcher" else "SELECT")
    grades = exact.grade(ROWS, queries, answers.ids, exact.nearest_distances(ROWS, queries, 10))
    assert audited(db, 100).delivered == pytest.approx(grades.exact.mean())


def test_searches_that_make_no_promise_are_not_counted(db, items):
    query = like_rows(1, 1)[0]
    call(db, "dbin_knn", "items", query, tolerance=1)
    call(db, "dbin_knn", "items", query, max_rows=10)
    call(db, "dbin_trace", "items", query)
    call(db, "dbin_check", "items", queries=5)
    db.execute("SET dbin.rule = paper")
    call(db, "dbin_knn", "items", query)
    assert db.execute("SELECT * FROM dbin_accuracy").fetchall() == []


def files(server, db):
    prefix = scalar(db, "SELECT oid FROM pg_database WHERE datname = current_database()")
    return sorted(path.suffix for path in server.data.glob(f"pg_stat_tmp/dbin/{prefix}_*"))


def test_a_rate_of_0_keeps_no_query(server, db, items):
    serve_unaudited(db, hard(500, 1))
    audit.settle(db)
    shown = audit.accuracy(db, "items")
    assert (shown.searches, shown.audited, shown.delivered, shown.low, shown.high) == (500, 0, None, None, None)
    assert files(server, db) == []


def test_the_figures_follow_a_change_in_the_searches(db, items):
    loose = Target("tolerance", 0.8)
    serve(db, ROWS[:5000], k=1, target=loose)
    audit.settle(db)
    before = audit.accuracy(db, "items")
    assert before.delivered > 0.99
    grades = serve(db, like_rows(2000, 1), k=1, target=loose)[1]
    audit.settle(db)
    shown = audit.accuracy(db, "items")
    assert_agrees(shown, grades)
    # The interval is that of the later verdicts alone.
    error = np.sqrt(shown.delivered * (1 - shown.delivered) / (shown.audited - before.audited))
    assert shown.high - shown.low == pytest.approx(2 * 1.96 * error, rel=0.1)


def test_an_index_that_keeps_its_promise_is_left_alone_and_seldom_audited(server, db, items):
    teach(db, like_rows)
    settled = audit.accuracy(db, "items")
    assert (settled.tightened_at, files(server, db)) == (None, [".ledger"])
    assert settled.audited >= 500
    serve(db, like_rows(2000, 2))
    audit.settle(db)
    assert audit.accuracy(db, "items").audited - settled.audited < 300


@pytest.mark.parametrize("earlier", [None, like_rows], ids=["from the start", "after settling"])
def test_an_index_that_falls_short_tightens_itself(db, items, earlier):
    graded, rowlike = hard(1000, 2), like_rows(500, 3)
    assert serve_unaudited(db, graded)[1].exact.mean() < 0.9
    before = serve_unaudited(db, rowlike)[1]
    if earlier:
        teach(db, earlier)
    teach(db, hard)
    answers, grades = serve(db, graded)
    audit.settle(db)
    shown = audit.accuracy(db, "items")
    assert TOLERANCE.is_kept(grades, SHAPE_ERRORS)
    assert_agrees(shown, grades)
    assert shown.tightened_at is not None
    assert "calibrated on the queries that it serves" in scalar(db, "SELECT audit FROM dbin_status")
    assert serve_unaudited(db, rowlike)[1].exact.mean() >= before.exact.mean() - 0.005
    assert answers.rows_scanned.mean() <= 1.2 * scanned_once_calibrated(db, hard, graded)


def test_queries_that_were_searched_exactly_come_to_stop_early(db, items):
    graded = shifted(1000, 2)
    before = serve_unaudited(db, graded)[0]
    assert audit.accuracy(db, "items").exact_share > 0.8
    teach(db, shifted)
    answers, grades = serve(db, graded)
    assert TOLERANCE.is_kept(grades, SHAPE_ERRORS)
    assert answers.rows_scanned.mean() < before.rows_scanned.mean()
    assert audit.accuracy(db, "items").exact_share < 0.1
    assert answers.rows_scanned.mean() <= 1.2 * scanned_once_calibrated(db, shifted, graded)


def test_easy_queries_cannot_lower_the_accuracy_of_others(db, items):
    graded = like_rows(500, 2)
    before = serve_unaudited(db, graded)[1]
    # Each finds itself at once. The far-out ones among them make the audit calibrate on the lot.
    easy = np.random.default_rng(0).permutation(np.vstack([ROWS[:4700], shifted(300, 1)]))
    serve(db, easy, k=1)
    audit.settle(db)
    assert "calibrated on the queries that it serves" in scalar(db, "SELECT audit FROM dbin_status")
    assert TOLERANCE.is_kept(serve_unaudited(db, graded, k=1)[1], SHAPE_ERRORS)
    assert serve_unaudited(db, graded)[1].exact.mean() >= before.exact.mean() - 0.005


def test_a_few_queries_that_repeat_are_brought_up_to_the_tolerance(db, items):
    many = hard(1000, 1)
    is_exact = serve_unaudited(db, many)[1].exact
    few = np.vstack([many[is_exact][:85], many[~is_exact][:15]])
    assert len(few) == 100
    for _ in range(3):
        serve(db, np.tile(few, (15, 1)))
        audit.settle(db)
    assert serve(db, few)[1].exact.mean() >= 0.93
    assert "has been tightened" in scalar(db, "SELECT audit FROM dbin_status")


def test_a_correction_lapses_when_the_queries_no_longer_need_it(server, db, items):
    graded = like_rows(300, 2)
    before = serve_unaudited(db, graded)[0]
    teach(db, hard)
    assert files(server, db) == [".calibration", ".ledger", ".queries"]
    # The default rate would take a great many searches to gather the checks.
    db.execute("SET dbin.audit_rate = 1")
    for seed in range(3, 15):
        serve(db, like_rows(2500, seed))
        audit.settle(db)
        if files(server, db) == [".ledger"]:
            break
    assert (audit.accuracy(db, "items").tightened_at, files(server, db)) == (None, [".ledger"])
    assert list(serve_unaudited(db, graded)[0].rows_scanned) == list(before.rows_scanned)


def test_a_correction_outlives_a_crash_a_rebuild_and_the_loss_of_its_file(server):
    graded = hard(1000, 2)
    with Server.throwaway(server.major, {"fsync": "off"}) as own:
        with own.connect() as db:
            db.execute("CREATE EXTENSION dbin")
            load(db)
            teach(db, hard)
            before, shown = serve_unaudited(db, graded)[0], audit.accuracy(db, "items")
        own.restart("immediate")
        with own.connect() as db:
            assert audit.accuracy(db, "items").tightened_at == shown.tightened_at
            assert serve_unaudited(db, graded)[0].ids == before.ids
            db.execute("ALTER INDEX items_index SET (seed = 1); REINDEX INDEX items_index")
            assert TOLERANCE.is_kept(serve(db, graded)[1], SHAPE_ERRORS)
            audit.settle(db)
            assert audit.accuracy(db, "items").tightened_at > shown.tightened_at
        [file] = own.data.glob("pg_stat_tmp/dbin/*.calibration")
        file.write_bytes(file.read_bytes()[:1000])
        with own.connect() as db:
            serve(db, graded[:1])
            audit.settle(db)
            assert TOLERANCE.is_kept(serve(db, graded)[1], SHAPE_ERRORS)


def test_a_standby_audits_and_tightens_its_own_searches(server):
    graded = hard(1000, 2)
    with Server.throwaway(server.major, {"fsync": "off"}) as primary, primary.connect() as db:
        db.execute("CREATE EXTENSION dbin")
        load(db)
        vectors.load(db, "served", hard(5000, 1))
        vectors.load(db, "graded", graded)
        with Server.throwaway(server.major, standby_of=primary) as standby, standby.connect() as reader:
            search_all(reader, "items", "served")
            audit.settle(reader)
            answers = search_all(reader, "items", "graded")
            assert audit.accuracy(reader, "items").tightened_at is not None
    assert TOLERANCE.is_kept(exact.grade(ROWS, graded, answers.ids, exact.nearest_distances(ROWS, graded, 10)), 3)


def test_the_view_obeys_the_access_rules_of_the_status(db, connect, items):
    bob = connect("bob")
    serve(db, like_rows(5, 1))

    def visible():
        return [scalar(bob, f"SELECT count(*) FROM {view}") for view in ("dbin_status", "dbin_accuracy")]

    assert visible() == [0, 0]
    assert (call(bob, "dbin_index_accuracy", "items_index"), call(bob, "dbin_index_audit", "items_index")[0][0]) == (
        [],
        None,
    )
    db.execute("GRANT SELECT (v) ON items TO bob")
    assert visible() == [1, 1]
    db.execute("ALTER TABLE items ENABLE ROW LEVEL SECURITY")
    assert visible() == [0, 0]
