"""The promise outlives the build, dbin_status says what is needed, and dbin_maintain does it."""

import numpy as np
import pytest

import samples
from checks import (
    NO_INDEX,
    NO_PRIVILEGE,
    assert_bayes_rule,
    assert_exact_search,
    assert_nearest,
    cluster_ids,
    notices,
    refused,
    scalar,
)
from harness import exact, vectors
from harness.calls import call, search_all
from harness.memory import memory_growth
from harness.promise import Target

WIDTH = 24


def usual(count, seed=0):
    return samples.sheets(count, WIDTH, seed)


def new_kind(count, seed=0):
    """Other sheets, which run through the same space."""
    return samples.sheets(count, WIDTH + 1, seed)[:, :WIDTH]


def status(db):
    return db.execute("SELECT * FROM dbin_status").fetchone()


def maintain(db, arguments=""):
    with notices(db) as texts:
        db.execute(f"CALL dbin_maintain({arguments})")
    return "\n".join(texts)


def assert_kept(db, rows, queries, among=slice(None)):
    """Returns the share of the rows scanned at the looser tolerance."""
    db.execute("DROP TABLE IF EXISTS queries")
    vectors.load(db, "queries", queries)
    truth = exact.nearest_distances(rows[among], queries, 10)
    for target in (Target("tolerance", 0.99), Target("tolerance", 0.9)):
        answers = search_all(db, "items", "queries", **target.option)
        assert target.is_kept(exact.grade(rows, queries, answers.ids, truth))
    return answers.rows_scanned.mean() / len(rows[among])


def assert_mended(db, rows, queries, among=slice(None)):
    assert "refit" in status(db).advice
    assert "refitted" in maintain(db)
    assert "nothing to do" in maintain(db)
    mended = assert_kept(db, rows, queries, among)
    call(db, "dbin_verify", "items")
    call(db, "dbin_build", "items", "v")
    assert mended < 1.4 * search_all(db, "items", "queries", tolerance=0.9).rows_scanned.mean() / len(rows[among])


@pytest.mark.parametrize("start", ["empty", "truncated"])
def test_an_index_without_rows_is_then_loaded(db, start):
    rows = usual(100_000)
    vectors.load(db, "items", rows[: 0 if start == "empty" else 500])
    call(db, "dbin_build", "items", "v")
    db.execute("TRUNCATE items" if start == "truncated" else "")
    vectors.append(db, "items", rows)
    assert_kept(db, rows, usual(10, 1))
    assert "refit" in status(db).advice
    assert "refitted" in maintain(db)
    assert assert_kept(db, rows, usual(200, 1)) < 0.1


def test_doubling_with_rows_of_a_new_kind(db):
    rows, queries = np.vstack([usual(10_000), new_kind(10_000)]), np.vstack([usual(300, 1), new_kind(300, 1)])
    vectors.load(db, "items", rows[:10_000])
    call(db, "dbin_build", "items", "v")
    vectors.append(db, "items", rows[10_000:], first_id=10_000)
    assert_kept(db, rows, queries[300:])
    assert status(db).change == pytest.approx(1, abs=0.1)
    assert_mended(db, rows, queries)


@pytest.mark.parametrize("grown", [0, 5000])
def test_a_dense_new_kind_that_spills_into_clusters_which_have_not_drifted(db, grown):
    rng = np.random.default_rng(0)
    old = rng.normal(size=(20_000 + grown, WIDTH)).astype(np.float32)
    new = (old[0] + rng.normal(0, 0.35, (1800, WIDTH))).astype(np.float32)
    rows, queries = np.vstack([old, new[300:]]), new[:300]
    vectors.load(db, "items", rows[:20_000])
    vectors.load(db, "queries", queries)
    db.execute("CREATE INDEX ON items USING dbin (v); SET dbin.audit_rate = 0")
    vectors.append(db, "items", rows[20_000:], first_id=20_000)
    for k in (10, 100):
        answers = search_all(db, "items", "queries", k=k, tolerance=0.9)
        grades = exact.grade(rows, queries, answers.ids, exact.nearest_distances(rows, queries, k))
        assert Target("tolerance", 0.9).is_kept(grades)
        assert grown or answers.rows_scanned.mean() < 0.5 * len(rows)


def test_growing_tenfold(db):
    rows = usual(30_000)
    vectors.load(db, "items", rows[:3000])
    call(db, "dbin_build", "items", "v")
    vectors.append(db, "items", rows[3000:], first_id=3000)
    assert assert_kept(db, rows, usual(500, 1)) < 0.5
    assert_mended(db, rows, usual(500, 1))


@pytest.mark.on_one_version
@pytest.mark.parametrize(("before", "after"), [(1000, 2000), (1000, 20_000), (10_000, 30_000)])
@pytest.mark.parametrize("dimensions", [3, 16])
def test_growth_shrinks_the_ball_below_those_that_were_calibrated_for_its_k(db, before, after, dimensions):
    rng = np.random.default_rng(0)
    rows, queries = (rng.random((count, dimensions), np.float32) for count in (after, 1000))
    vectors.load(db, "items", rows[:before])
    vectors.load(db, "queries", queries)
    db.execute("CREATE INDEX ON items USING dbin (v); SET dbin.audit_rate = 0")
    vectors.append(db, "items", rows[before:], first_id=before)
    for k in (1, 10, 50):
        answers = search_all(db, "items", "queries", k=k, tolerance=0.95)
        grades = exact.grade(rows, queries, answers.ids, exact.nearest_distances(rows, queries, k))
        assert Target("tolerance", 0.95).is_kept(grades)
        assert answers.confidence.mean() < grades.exact.mean() + 0.02


def test_a_refit_whose_list_of_rows_outgrows_its_memory(db):
    rows = usual(30_000)
    vectors.load(db, "items", rows[:3000])
    db.execute("CREATE INDEX ON items USING dbin (v)")
    vectors.append(db, "items", rows[3000:], first_id=3000)
    db.execute("SET maintenance_work_mem = '1MB'")
    assert "refitted" in maintain(db)
    [verified] = call(db, "dbin_verify", "items")
    assert verified.rows == verified.entries == len(rows)
    assert_exact_search(db, rows, usual(5, 1))


def test_losing_nine_rows_in_ten(db):
    rows, left = usual(30_000), slice(None, None, 10)
    vectors.load(db, "items", rows)
    call(db, "dbin_build", "items", "v")
    db.execute("DELETE FROM items WHERE id % 10 > 0")
    assert_kept(db, rows, usual(500, 1), left)
    assert status(db).dead_share == pytest.approx(0.9, abs=0.06)
    assert "VACUUM" in status(db).advice
    db.execute("VACUUM items")
    assert_kept(db, rows, usual(500, 1), left)
    assert_mended(db, rows, usual(500, 1), left)


def test_the_dead_share_holds_where_updates_crowd_the_rows_into_a_few_clusters(db):
    vectors.load(db, "items", usual(30_000))
    db.execute("CREATE INDEX ON items USING dbin (v)")
    for target in range(3):
        db.execute(f"UPDATE items SET v = (SELECT v FROM items WHERE id = {target}) WHERE id % 3 = {target}")
    assert status(db).dead_share == pytest.approx(0.5, abs=0.06)


def test_modest_growth_keeps_the_model_and_a_rewrite_restores_the_order(db, indexed):
    fresh = status(db)
    assert (fresh.rows, fresh.clusters, fresh.change, fresh.dead_share) == (3000, 12, 0, 0)
    assert (fresh.physical_order, fresh.advice) == (pytest.approx(1, abs=0.05), "Nothing to do.")
    means, file = (
        [cluster.mean for cluster in call(db, "dbin_clusters", "items")],
        "SELECT pg_relation_filenode('items')",
    )
    before = scalar(db, file)
    assert "nothing to do" in maintain(db, "rewrite => true")
    vectors.append(db, "items", samples.blobs(1000, 8, seed=1), first_id=3000)
    assert "packed" in maintain(db)
    assert [cluster.mean for cluster in call(db, "dbin_clusters", "items")] == means
    assert scalar(db, file) == before
    assert "rewrite" in status(db).advice
    assert "rewrote 4000 rows" in maintain(db, "'items', rewrite => true")
    assert status(db).advice == "Nothing to do."
    assert scalar(db, "SELECT array_agg(cluster_id) FROM items") == sorted(cluster_ids(db))


def test_the_variances_of_a_wide_model_are_read_by_all_that_need_them(db):
    rows = samples.blobs(4000, 40)
    vectors.load(db, "items", rows[:3000])
    call(db, "dbin_build", "items", "v", clusters=12)
    assert_exact_search(db, rows[:3000], rows[:3])
    variances = [cluster.variance for cluster in call(db, "dbin_clusters", "items")]
    labels = np.array(cluster_ids(db))
    largest = np.bincount(labels).argmax()
    assert variances[largest] == pytest.approx(rows[:3000][labels == largest].var(axis=0), rel=0.3)
    vectors.append(db, "items", rows[3000:], first_id=3000)
    assert "packed" in maintain(db)
    assert "rewrote" in maintain(db, "rewrite => true")
    db.execute("SET dbin.rule = 'paper'")
    assert_nearest(call(db, "dbin_knn", "items", rows[0], tolerance=0.9999), rows, rows[0], 10)
    assert call(db, "dbin_trace", "items", rows[0], tolerance=0.9999)[-1].confidence >= 0.9999
    assert [cluster.variance for cluster in call(db, "dbin_clusters", "items")] == variances


def test_a_rewrite_after_a_refit_restores_cluster_id(db, indexed):
    rows = np.vstack([indexed, samples.blobs(3000, 8, seed=1) + 9])
    vectors.append(db, "items", rows[3000:], first_id=3000)
    db.execute("CREATE VIEW segments AS SELECT cluster_id, count(*) FROM items GROUP BY 1")
    maintain(db)
    assert "cluster_id" in status(db).advice
    maintain(db, "rewrite => true")
    clusters = call(db, "dbin_clusters", "items")
    assert_bayes_rule(
        {"covariance": "shared", "clusters": [each._asdict() for each in clusters]}, rows, cluster_ids(db)
    )
    assert sorted(db.execute("SELECT * FROM segments")) == [(each.cluster_id, each.rows) for each in clusters]


def test_maintenance_blocks_neither_readers_nor_writers(db, connect, indexed):
    vectors.append(db, "items", indexed + 1, first_id=3000)
    other, rows = connect(), np.vstack([indexed, indexed + 1, indexed[:2] + 2])
    other.execute("SET lock_timeout = '5s'")
    with other.transaction():
        vectors.append(other, "items", rows[-2:-1], first_id=6000)
        with db.transaction():
            assert "refitted" in maintain(db, "'items'")
            vectors.append(other, "items", rows[-1:], first_id=6001)
            assert_exact_search(other, rows, rows[-2:])
    assert_exact_search(db, rows, rows[-2:])


def test_the_job_commits_between_indexes_and_outlives_a_fault(db, rows):
    db.execute("""CREATE FUNCTION shaky(real[]) RETURNS real[] IMMUTABLE LANGUAGE plpgsql
                  AS 'BEGIN PERFORM 1 / (current_setting(''app.divisor'')::int); RETURN $1; END';
                  SET app.divisor = 1; TRUNCATE items;
                  CREATE INDEX first ON items USING dbin (shaky(v)); CREATE INDEX second ON items USING dbin (v)""")
    vectors.append(db, "items", rows)
    db.execute("SET app.divisor = 0")
    with refused("22012", "first"):
        maintain(db)
    assert scalar(db, "SELECT array_agg(clusters > 0 ORDER BY index::text) FROM dbin_status") == [False, True]
    with refused(NO_INDEX, "pg_class"):
        maintain(db, "'pg_class'")


def test_ten_rounds_of_delete_vacuum_and_insert_level_off(db, indexed):
    sizes, rows = [], indexed.copy()
    for number in range(1, 17):
        rows[:1500] = samples.blobs(1500, 8, seed=number)
        db.execute("DELETE FROM items WHERE id < 1500")
        db.execute("VACUUM items")
        vectors.append(db, "items", rows[:1500])
        if number > 10:
            maintain(db)
        assert_exact_search(db, rows, [indexed[0], rows[0]])
        sizes.append(scalar(db, "SELECT pg_relation_size('items_dbin_idx')"))
    assert sizes[9] <= 1.15 * sizes[1]
    assert sizes[15] <= 1.15 * sizes[12]


def test_an_update_of_another_column_stays_hot(db, rows):
    db.execute("ALTER TABLE items ADD note integer, SET (fillfactor = 50)")
    call(db, "dbin_build", "items", "v")
    db.execute("REINDEX TABLE items")
    before = cluster_ids(db)
    with db.transaction():
        db.execute("UPDATE items SET note = 1 WHERE id % 3 = 0")
        assert scalar(db, "SELECT pg_stat_get_xact_tuples_hot_updated('items'::regclass)") == 1000
    assert cluster_ids(db) == before
    assert call(db, "dbin_verify", "items")[0].entries == 3000


def test_a_copy_of_a_million_rows_holds_flat_memory(db):
    rows = samples.blobs(1_000_000, 2)
    vectors.load(db, "items", rows[:2000])
    db.execute("ALTER TABLE items SET UNLOGGED")
    call(db, "dbin_build", "items", "v")
    assert memory_growth(db, lambda: vectors.append(db, "items", rows[2000:], first_id=2000)) < 8 << 20
    assert_exact_search(db, rows, rows[:1])


def test_upkeep_is_for_the_owner_and_status_for_readers(db, connect, rows):
    db.execute("ALTER TABLE items OWNER TO alice")
    alice, bob = connect("alice"), connect("bob")
    call(alice, "dbin_build", "items", "v")
    vectors.append(alice, "items", rows + 1, first_id=3000)
    vectors.load(bob, "asked", rows[:200])
    assert status(bob) is None
    assert maintain(bob) == ""
    reading = [("dbin_verify",), ("dbin_stability",), ("dbin_advise", "v"), ("dbin_trace", rows[0])]
    for function, *arguments in reading:
        with refused(NO_PRIVILEGE):
            call(bob, function, "items", *arguments)
    alice.execute("GRANT SELECT ON items TO bob")
    assert status(bob).rows > 5000
    with refused(NO_PRIVILEGE):
        maintain(bob, "'items'")
    with refused(NO_PRIVILEGE):
        call(bob, "dbin_calibrate", "items", "asked", "v")
    with refused(NO_PRIVILEGE, hint=False):
        call(alice, "dbin_calibrate", "items", "asked", "v")
    assert "refitted" in maintain(alice)
    assert "rewrote" in maintain(alice, "rewrite => true")
    alice.execute("ALTER TABLE items ENABLE ROW LEVEL SECURITY")
    assert status(bob) is None
    for function, *arguments in reading:
        with refused(NO_PRIVILEGE):
            call(bob, function, "items", *arguments)


def test_a_superusers_job_runs_index_expressions_as_their_owner(db, connect, rows):
    connect("alice").execute("""
        CREATE FUNCTION own(real[]) RETURNS real[] IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN ASSERT current_user = ''alice''; RETURN $1; END';
        CREATE TABLE hers (v real[]); CREATE INDEX ON hers USING dbin (own(v));
        INSERT INTO hers SELECT ARRAY[n, n % 7] FROM generate_series(1, 500) n""")
    assert "refitted" in maintain(db)
    assert call(db, "dbin_verify", "hers")[0].rows == 500
