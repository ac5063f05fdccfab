"""With nobody calling dbin's functions, the worker keeps an index fast, small and right as its table changes."""

import numpy as np
import pytest

import samples
import workers
from checks import BAD_VECTOR, assert_exact_search, assert_nearest, cluster_ids, contents, refused, scalar
from harness import exact, upkeep, vectors
from harness.calls import call, search_all
from harness.promise import Target
from harness.server import Server

pytestmark = pytest.mark.usefixtures("maintained")

DIMENSIONS = 48
ROWS, QUERIES = samples.sheets(40_000, DIMENSIONS), samples.sheets(1000, DIMENSIONS, seed=1)


def other_kind(count, seed=0):
    """Far from the sheets, and harder than they are: it has no structure."""
    return np.random.default_rng([6, seed]).normal(3, 0.3, (count, DIMENSIONS)).astype(np.float32)


def indexed_first(db, rows, options=""):
    db.execute("SET dbin.audit_rate = 0")
    vectors.load(db, "items", rows)
    db.execute(f"CREATE INDEX items_index ON items USING dbin (v) {options}")


def status(db):
    return db.execute("SELECT * FROM dbin_status WHERE relation = 'items'::regclass").fetchone()


def size(db, index="items_index"):
    return scalar(db, "SELECT pg_relation_size(%s)", [index])


def scanned_keeping_the_tolerance(db, rows, queries, members=slice(None)):
    """The mean of the rows scored at the last of the targets."""
    db.execute("DROP TABLE IF EXISTS queries")
    vectors.load(db, "queries", queries)
    truth = exact.nearest_distances(rows[members], queries, 10)
    for k, target in [(1, Target("tolerance", 0.9)), (10, Target("tolerance", 0.99)), (10, Target("tolerance", 0.9))]:
        answers = search_all(db, "items", "queries", k=k, **target.option)
        grades = exact.grade(rows, queries, answers.ids, truth[:, :k])
        assert target.delivered(grades) >= target.floor(grades, 3), (k, target)
    return answers.rows_scanned.mean()


def assert_like_a_fresh_build(db, rows, queries, members=slice(None), most_size=1.6):
    upkeep.settle(db)
    [verified] = call(db, "dbin_verify", "items")
    assert verified.rows == verified.entries == len(rows[members])
    assert_exact_search(db, rows, queries[:5], among=np.arange(len(rows))[members])
    assert (status(db).advice, status(db).maintenance[:4]) == ("Nothing to do.", "Last")
    scanned, own_size = scanned_keeping_the_tolerance(db, rows, queries, members), size(db)
    db.execute("REINDEX INDEX items_index")
    assert scanned < 1.5 * scanned_keeping_the_tolerance(db, rows, queries, members)
    assert own_size < most_size * size(db)


@pytest.mark.parametrize("operator_class", ["l2", "cosine", "ip"])
def test_rows_have_codes_from_the_first(db, operator_class):
    db.execute("SET dbin.auto_maintain = off")
    vectors.load(db, "items", ROWS[:0])
    db.execute(f"CREATE INDEX items_index ON items USING dbin (v array_{operator_class}_ops)")
    vectors.append(db, "items", ROWS[:5000])
    with db.transaction():
        for query in QUERIES[:10]:
            found = [int(row.id) for row in call(db, "dbin_knn", "items", query)]
            assert found == np.argsort(exact.distances(ROWS[:5000], query, operator_class))[:10].tolist()
        assert 100 <= scalar(db, "SELECT pg_stat_get_xact_tuples_fetched('items_index'::regclass)") < 10 * 250
    assert (status(db).clusters, status(db).maintained_at, status(db).format) == (0, None, 2)
    assert call(db, "dbin_clusters", "items") == []
    assert call(db, "dbin_verify", "items")[0].rows == 5000


@pytest.mark.on_one_version
def test_an_index_on_an_empty_table_is_fitted_to_a_load(server, db):
    start = server.log_size()
    indexed_first(db, ROWS[:0])
    vectors.append(db, "items", ROWS)
    upkeep.settle(db)
    assert scalar(db, "SELECT maintained_at BETWEEN now() - interval '1 minute' AND now() FROM dbin_status")
    assert "because it was built without rows" in upkeep.jobs(server, start)[0]
    assert_like_a_fresh_build(db, ROWS, QUERIES, most_size=2.1)


def test_a_load_is_fitted_before_it_commits(db, connect):
    indexed_first(db, ROWS[:0])
    other = connect()
    with db.transaction():
        vectors.append(db, "items", ROWS[:10_000])
        upkeep.settle(other)
        # A build would make 78. The last fit may have come partway through the load.
        assert status(other).clusters > 30
        assert call(other, "dbin_knn", "items", QUERIES[0]) == []
    assert_exact_search(db, ROWS[:10_000], QUERIES[:5])


def test_a_table_that_is_made_and_loaded_in_one_transaction_is_fitted_at_its_commit(db):
    with db.transaction():
        indexed_first(db, ROWS[:0])
        vectors.append(db, "items", ROWS[:5000])
        db.execute("SELECT pg_sleep(0.5)")
    upkeep.settle(db)
    db.execute("SET dbin.auto_maintain = off")
    assert status(db).clusters > 30


def test_a_load_that_is_rolled_back_does_not_fix_the_length(db, connect):
    indexed_first(db, ROWS[:0])
    with db.transaction(force_rollback=True):
        vectors.append(db, "items", ROWS[:3000])
        upkeep.settle(connect())
    assert status(db).clusters > 0
    rows = samples.blobs(3000, 8)
    assert call(db, "dbin_knn", "items", rows[0]) == []
    vectors.append(db, "items", rows)
    assert_exact_search(db, rows, rows[:3])
    with refused(BAD_VECTOR, 8, DIMENSIONS):
        vectors.append(db, "items", ROWS[:1], first_id=5000)
    upkeep.settle(db)
    assert len(call(db, "dbin_clusters", "items")[0].mean) == 8
    assert call(db, "dbin_verify", "items")[0].rows == 3000


@pytest.mark.on_one_version
def test_growth_is_followed_step_by_step(server, db):
    start = server.log_size()
    indexed_first(db, ROWS[:4000])
    for first in range(4000, len(ROWS), 4000):
        vectors.append(db, "items", ROWS[first : first + 4000], first_id=first)
        upkeep.settle(db)
    assert not [job for job in upkeep.jobs(server, start) if job.startswith("refitted")]
    assert_like_a_fresh_build(db, ROWS, QUERIES)


@pytest.mark.on_one_version
def test_rows_of_a_new_kind_are_repaired_where_they_are(server, db):
    indexed_first(db, ROWS)
    before, size_before, start = call(db, "dbin_clusters", "items"), size(db), server.log_size()
    rows = np.vstack([ROWS, other_kind(3000)])
    vectors.append(db, "items", rows[len(ROWS) :], first_id=len(ROWS))
    upkeep.settle(db)
    assert {job.split(" with ")[0] for job in upkeep.jobs(server, start)} == {"repaired"}
    after = call(db, "dbin_clusters", "items")
    kept = [old.mean == new.mean for old, new in zip(before, after, strict=False)]
    assert 0.85 * len(before) < sum(kept) < len(before) < len(after)
    assert size(db) < 1.35 * size_before
    assert scanned_keeping_the_tolerance(db, rows, other_kind(1000, seed=1)) < 0.15 * len(rows)
    assert_like_a_fresh_build(db, rows, QUERIES)


def test_the_clusters_of_a_kind_that_is_deleted_are_merged(db):
    rows = np.vstack([ROWS[:15_000], other_kind(15_000)])
    indexed_first(db, rows)
    before = status(db).clusters
    db.execute("DELETE FROM items WHERE id >= 15000")
    db.execute("VACUUM items")
    upkeep.settle(db)
    assert status(db).clusters < 0.6 * before
    assert "recalibrated" in status(db).maintenance
    assert_like_a_fresh_build(db, rows, QUERIES, slice(15_000), most_size=3)


def test_an_emptied_table_starts_again(db):
    indexed_first(db, ROWS[:5000])
    db.execute("DELETE FROM items")
    db.execute("VACUUM items")
    upkeep.settle(db)
    assert status(db).clusters == 0
    vectors.append(db, "items", other_kind(5000))
    assert_like_a_fresh_build(db, other_kind(5000), other_kind(500, seed=1), most_size=3)


@pytest.mark.on_one_version
def test_the_file_stays_its_size_while_every_row_is_replaced(db):
    count, rows = 20_000, samples.sheets(60_000, DIMENSIONS, seed=2)
    indexed_first(db, rows[:count])
    for first in range(count, len(rows), 4000):
        db.execute("DELETE FROM items WHERE id < %s", [first + 4000 - count])
        vectors.append(db, "items", rows[first : first + 4000], first_id=first)
        db.execute("VACUUM items")
        upkeep.settle(db)
    assert_like_a_fresh_build(db, rows, QUERIES, slice(-count, None), most_size=1.45)


@pytest.mark.parametrize("options", ["clusters = 40", "covariance = diagonal"])
def test_an_index_with_a_model_of_its_own_choosing_keeps_its_options(db, options):
    rows = np.vstack([ROWS[:8000], other_kind(4000)])
    indexed_first(db, rows[:8000], f"WITH ({options})")
    vectors.append(db, "items", rows[8000:], first_id=8000)
    upkeep.settle(db)
    assert status(db).maintenance.startswith("Last refitted")
    assert status(db).clusters <= 40 or "clusters" not in options
    scanned_keeping_the_tolerance(db, rows, np.vstack([QUERIES[:400], other_kind(200, seed=1)]))


def test_filters_hold_after_repairs(db):
    rows = np.vstack([ROWS[:20_000], other_kind(5000)])
    vectors.load(db, "items", rows[:3000])
    db.execute("ALTER TABLE items ADD tag text GENERATED ALWAYS AS (id % 50) STORED")
    db.execute("CREATE INDEX items_index ON items USING dbin (v) INCLUDE (tag, id); SET dbin.tolerance = 1")
    vectors.append(db, "items", rows[3000:], first_id=3000)
    upkeep.settle(db)
    assert status(db).maintenance.startswith("Last")
    call(db, "dbin_verify", "items")
    for query in (QUERIES[0], rows[-1]):
        search = "SELECT id, v <-> %s::real[] AS distance FROM items WHERE tag = '7' AND id > 999 ORDER BY 2 LIMIT 10"
        found = db.execute(search, [query.tolist()]).fetchall()
        assert_nearest(found, rows, query, 10, among=range(1007, len(rows), 50))


def test_the_table_and_its_labels_are_left_alone(db):
    vectors.load(db, "items", ROWS[:10_000])
    call(db, "dbin_build", "items", "v")
    db.execute("SET dbin.auto_maintain = off")
    vectors.append(db, "items", other_kind(3000), first_id=10_000)
    db.execute(
        """CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'fired'; END $$;
           CREATE TRIGGER refuse BEFORE INSERT OR UPDATE OR DELETE ON items EXECUTE FUNCTION refuse()"""
    )
    state = "SELECT pg_relation_filenode('items'), array_agg((ctid, xmin)::text ORDER BY id) FROM items"
    before, rows = db.execute(state).fetchall(), contents(db)
    db.execute("SET dbin.auto_maintain = on; ANALYZE items")
    upkeep.settle(db)
    assert status(db).maintenance.startswith("Last repaired")
    assert (db.execute(state).fetchall(), contents(db)) == (before, rows)
    assert status(db).advice == "Run dbin_maintain with rewrite => true: cluster_id dates from an earlier model."

    db.execute("CALL dbin_maintain(rewrite => true)")
    assert status(db).advice == "Nothing to do."
    assert np.bincount(cluster_ids(db)).tolist() == [cluster.rows for cluster in call(db, "dbin_clusters", "items")]


def test_the_tolerance_holds_at_every_step_of_a_repair_on_a_standby(server):
    """The standby is paused wherever it has got to, so each round searches the index in one state."""
    rows = np.vstack([ROWS, other_kind(8000)])
    queries = np.vstack([QUERIES[:400], other_kind(100, seed=1)])
    settings = {"fsync": "off", "dbin.audit_rate": 0, "wal_consistency_checking": "generic", **upkeep.ON}
    with Server.throwaway(server.major, settings) as primary, primary.connect() as db:
        db.execute("CREATE EXTENSION dbin; SET dbin.auto_maintain = off")
        indexed_first(db, rows[:10_000])
        vectors.append(db, "items", rows[10_000:], first_id=10_000)
        vectors.load(db, "queries", queries)
        truth, target = exact.nearest_distances(rows, queries, 10), Target("tolerance", 0.9)
        with Server.throwaway(server.major, settings, standby_of=primary) as standby:
            standby.stop()
            db.execute("SET dbin.auto_maintain = on; ANALYZE items")
            first = scalar(db, "SELECT pg_current_wal_insert_lsn() - '0/0'")
            upkeep.settle(db)
            last, states = scalar(db, "SELECT pg_logical_emit_message(true, '', '') - '0/0'"), set()
            for position in np.linspace(int(first), int(last), 12, endpoint=False, dtype=int)[1:]:
                standby.configure({"recovery_target_lsn": f"{position >> 32:X}/{position & 0xFFFFFFFF:X}"})
                standby.start()
                with standby.connect() as reader:
                    upkeep.wait_for(lambda: scalar(reader, "SELECT pg_get_wal_replay_pause_state() = 'paused'"))
                    grades = exact.grade(
                        rows, queries, search_all(reader, "items", "queries", **target.option).ids, truth
                    )
                    assert target.delivered(grades) >= target.floor(grades, 3)
                    assert_exact_search(reader, rows, queries[::100], k=300)
                    [verified] = call(reader, "dbin_verify", "items")
                    states.add((status(reader).clusters, verified.entries > verified.rows))
                    assert status(reader).maintenance.startswith("Off: this is a standby")
                standby.stop()
    assert len({clusters for clusters, _ in states}) >= 4
    assert any(has_copies for _, has_copies in states)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.on_one_version
def test_the_tolerance_holds_while_clusters_that_were_far_apart_are_split(db, seed):
    """At the calibration no search needed a second cluster. The worker is kept from making the next one."""
    rng = np.random.default_rng(seed)
    means, bends, which = rng.normal(0, 3, (12, 32)), rng.normal(0, 0.4, (12, 8, 32)), rng.integers(12, size=11_000)
    points = (means[which] + np.einsum("nk,nkd->nd", rng.normal(size=(len(which), 8)), bends[which])).astype(np.float32)
    rows, queries = points[:10_000], points[10_000:]
    vectors.load(db, "items", rows[:2000])
    db.execute("SET dbin.audit_rate = 0; SET dbin.auto_maintain = off")
    # It reads the rows twice to plan and to check, over once to move them, and twice to calibrate.
    workers.index_through(db, "PERFORM public.count_reading()")
    db.execute(
        """CREATE FUNCTION count_reading() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
               IF nextval('public.readings') > 45000 THEN RAISE 'enough'; END IF;
           END $$; CREATE SEQUENCE readings"""
    )
    vectors.append(db, "items", rows[2000:], first_id=2000)
    db.execute("SET dbin.auto_maintain = on; ANALYZE items")
    upkeep.settle(db)
    assert status(db).maintenance.startswith("Failed: enough")
    assert status(db).clusters > 60
    scanned_keeping_the_tolerance(db, rows, queries)


@pytest.mark.on_one_version
def test_a_rebuild_does_not_go_by_labels_from_several_models(db):
    vectors.load(db, "items", ROWS[:12_000])
    call(db, "dbin_build", "items", "v")
    db.execute("SET dbin.audit_rate = 0")
    for first in (12_000, 22_000):
        vectors.append(db, "items", ROWS[first : first + 10_000], first_id=first)
        upkeep.settle(db)
    repaired = scanned_keeping_the_tolerance(db, ROWS[:32_000], QUERIES)
    db.execute("SET dbin.auto_maintain = off; REINDEX TABLE items")
    assert scanned_keeping_the_tolerance(db, ROWS[:32_000], QUERIES) < 1.3 * repaired
    assert "cluster_id dates from an earlier model" in status(db).advice
