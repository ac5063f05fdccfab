"""The global k nearest over partitions."""

import numpy as np
import pytest

import samples
from checks import assert_exact_search, contents, objects, refused, scalar
from harness import exact, vectors
from harness.calls import call, search_all
from harness.promise import Target
from plans import assert_same_as_sequential, dbin_scans, literal, through_dbin

# Sorted by a coordinate, so that ranges of ids are correlated with position.
ROWS = samples.sheets(24_000, 16)
ROWS, QUERIES = ROWS[np.argsort(ROWS[:, 0])], samples.sheets(400, 16, seed=1)
TRUTH = exact.nearest_distances(ROWS, QUERIES, 10)
NEAREST = f"SELECT id FROM items ORDER BY v <-> {literal(QUERIES[0])} LIMIT 10"
LATERAL = "SELECT ARRAY(SELECT id FROM items ORDER BY v <-> q.v LIMIT 10) FROM queries q ORDER BY id"


@pytest.mark.parametrize("method", ["hash", "range"])
@pytest.mark.on_one_version
def test_the_tolerance_holds_for_the_merged_answer(db, method):
    vectors.load_partitioned(db, "items", ROWS, method, 4)
    vectors.load(db, "queries", QUERIES)
    [summary] = call(db, "dbin_build", "items", "v")
    db.execute("ANALYZE")
    assert summary.rows == scalar(db, "SELECT count(cluster_id) FROM items") == len(ROWS)
    assert_exact_search(db, ROWS, QUERIES[:5])
    assert_same_as_sequential(db, NEAREST, scans=4)
    target = Target("tolerance", 0.9)
    db.execute("SET dbin.tolerance = 0.9")
    answers = search_all(db, "items", "queries")
    assert target.is_kept(exact.grade(ROWS, QUERIES, answers.ids, TRUTH))
    assert target.is_kept(exact.grade(ROWS, QUERIES, [row[0] for row in through_dbin(db, LATERAL, scans=4)], TRUTH))
    assert answers.rows_scanned.mean() < 0.6 * len(ROWS)
    assert call(db, "dbin_check", "items", queries=400)[0].delivered_accuracy >= 0.87


def test_far_partitions_stop_early_and_their_stray_rows_are_found(db):
    rng = np.random.default_rng(0)
    rows, queries = (samples.sheets(count, 16, seed=seed) for count, seed in ((24_000, 0), (400, 1)))
    homes = np.where(rng.random(len(rows)) < 0.001, rng.integers(3, size=len(rows)), np.arange(len(rows)) // 8000)
    rows[:, 0] += 8 * rows.std() * homes
    vectors.load_partitioned(db, "items", rows, "range", 3)
    vectors.load(db, "queries", queries)
    db.execute("CREATE INDEX ON items USING dbin (v); ANALYZE")
    found = [row[0] for row in through_dbin(db, LATERAL, scans=3)]
    assert Target("tolerance", 0.95).is_kept(
        exact.grade(rows, queries, found, exact.nearest_distances(rows, queries, 10))
    )
    assert max(map(max, found)) >= 8000
    assert not any("unlike" in scan.get("Exact Because", "") for scan in dbin_scans(db, NEAREST, analyze=True))


def test_partitions_with_their_own_column_order_come_and_go(db):
    rows = ROWS[::12]
    db.execute("""CREATE TABLE items (id integer PRIMARY KEY, v real[]) PARTITION BY RANGE (id);
                  CREATE TABLE low (gone text, v real[], id integer NOT NULL); ALTER TABLE low DROP gone;
                  ALTER TABLE items ATTACH PARTITION low FOR VALUES FROM (0) TO (800);
                  CREATE TABLE middle PARTITION OF items FOR VALUES FROM (800) TO (1500) PARTITION BY HASH (id);
                  CREATE TABLE inner_part PARTITION OF middle FOR VALUES WITH (MODULUS 1, REMAINDER 0)""")
    vectors.append(db, "items", rows[:1500])
    before = objects(db), contents(db)
    with db.transaction(force_rollback=True):
        call(db, "dbin_build", "items", "v", standardize=True)
        assert_exact_search(db, rows[:1500], QUERIES[:2], weights=1 / rows[:1500].var(axis=0, dtype=float), rtol=1e-6)
        call(db, "dbin_drop", "items")
        assert (objects(db), contents(db)) == before
    call(db, "dbin_build", "items", "v")
    call(db, "dbin_build", "items", "v", clusters=3)
    db.execute("CREATE TABLE high PARTITION OF items DEFAULT")
    vectors.append(db, "items", rows[1500:], first_id=1500)
    db.execute("CALL dbin_maintain('items', rewrite => true)")
    assert scalar(db, "SELECT count(DISTINCT cluster_id) FROM high") == 3
    assert_exact_search(db, rows, rows[::400])
    whole = db.execute(f"SELECT (item).id, (item).v FROM dbin_knn_rows(NULL::items, {literal(rows[5])}, 1)").fetchone()
    assert (whole.id, np.float32(whole.v).tolist()) == (5, rows[5].tolist())
    assert sum(part.rows for part in call(db, "dbin_verify", "items")) == len(rows)
    with refused("42809", "partition"):
        call(db, "dbin_clusters", "items")
    with refused("42809", "partition"):
        call(db, "dbin_build", "low", "v")


def test_the_parents_privileges_and_policies_apply(db, connect):
    vectors.load_partitioned(db, "items", ROWS[:2000], "hash", 3)
    db.execute("""CREATE INDEX ON items USING dbin (v); GRANT SELECT ON items TO alice;
                  ALTER TABLE items ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON items USING (id % 50 = 1)""")
    alice = connect("alice")
    assert_exact_search(alice, ROWS[:2000], QUERIES[:2], among=np.arange(1, 2000, 50))
    with refused("42501"):
        call(alice, "dbin_knn", "items_0", QUERIES[0])


def test_functions_refuse_a_table_that_citus_has_distributed(db, indexed):
    db.execute("SET allow_system_table_mods = on; CREATE TABLE pg_catalog.pg_dist_partition (logicalrelid regclass)")
    assert_exact_search(db, indexed, indexed[:1])
    db.execute("INSERT INTO pg_dist_partition VALUES ('items'); CALL dbin_maintain()")
    for function, argument in [("dbin_knn", indexed[0]), ("dbin_fit", "v"), ("dbin_build", "v")]:
        with refused("0A000", "items", "Citus"):
            call(db, function, "items", argument)


def test_a_built_table_is_attached_and_detached_as_the_manual_says(db):
    rows = samples.blobs(1500, 4)
    db.execute("CREATE TABLE whole (id integer PRIMARY KEY, v real[]) PARTITION BY range (id)")
    vectors.load(db, "items", rows[:1000])
    for table in ("whole", "items"):
        call(db, "dbin_build", table, "v")
    db.execute("DROP TRIGGER zz_dbin_cluster_id ON items; ALTER TABLE whole ATTACH PARTITION items DEFAULT")
    vectors.append(db, "whole", rows[1000:1200], first_id=1000)
    assert_exact_search(db, rows[:1200], rows[:2], table="whole")
    assert scalar(db, "SELECT count(cluster_id) FROM items") == 1200
    db.execute("ALTER TABLE whole DETACH PARTITION items")
    call(db, "dbin_build", "items", "v")
    vectors.append(db, "items", rows[1200:], first_id=1200)
    assert scalar(db, "SELECT count(cluster_id) FROM items") == 1500
