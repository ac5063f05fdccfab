"""Dumps, pg_upgrade, logical replication, renames and drops."""

import time

import numpy as np
import pytest

import samples
from checks import NO_INDEX, assert_exact_search, cluster_ids, objects, refused, scalar
from harness import folders, vectors
from harness.calls import call
from harness.server import Server

MORE = samples.blobs(20, 8, seed=1)


def assert_alive(db, rows, labels):
    """Searches, inserts and cluster_id work, and the clusters have kept their numbers."""
    assert cluster_ids(db) == labels
    clusters = call(db, "dbin_clusters", "items")
    assert [cluster.rows for cluster in clusters] == np.bincount(labels).tolist()
    vectors.append(db, "items", MORE, first_id=len(rows))
    assert_exact_search(db, np.vstack([rows, MORE]), MORE[:3])
    nearest_means = [np.linalg.norm([cluster.mean for cluster in clusters] - row, axis=1).argmin() for row in MORE]
    assert cluster_ids(db)[len(rows) :] == nearest_means
    assert scalar(db, "SELECT count(*) FROM pg_index WHERE indrelid = 'items'::regclass AND indisclustered") == 1
    call(db, "dbin_verify", "items")


@pytest.mark.parametrize(
    ("dump", "restore"), [([], []), (["-j2"], ["-j2"]), (["-t", "items"], [])], ids=["all", "-j", "-t"]
)
def test_dump_and_restore(db, indexed, restored, dump, restore):
    copy = restored(db, dump, restore)
    assert objects(copy) == objects(db)
    assert_alive(copy, indexed, cluster_ids(db))
    call(copy, "dbin_drop", "items")


def test_many_standardized_columns_survive_a_dump_of_one_table(db, restored):
    rows, names = samples.blobs(400, 300).astype(float), [f"Column {n}" for n in range(300)]
    vectors.load(db, "source", rows)
    columns = ", ".join(f'v[{n}] AS "{name}"' for n, name in enumerate(names, 1))
    db.execute(f"CREATE TABLE items AS SELECT id, {columns} FROM source; ALTER TABLE items ADD PRIMARY KEY (id)")
    call(db, "dbin_build", "items", names, standardize=True)
    copy = restored(db, ["-t", "items"], ["-j2"])
    assert_exact_search(copy, rows, rows[:2], weights=1 / rows.var(axis=0), rtol=1e-6)


def start_with_items(server):
    rows = samples.blobs(3000, 8)
    with server.connect() as db:
        db.execute("CREATE EXTENSION dbin")
        vectors.load(db, "items", rows)
        call(db, "dbin_build", "items", "v")
        return rows, cluster_ids(db)


@pytest.mark.parametrize("across_versions", [False, True])
def test_pg_upgrade(server, across_versions):
    with server.connect() as db:
        version = scalar(db, "SHOW server_version")
    if server.client("psql", "--version").strip() != f"psql (PostgreSQL) {version}":
        pytest.skip("this server has no psql of its own version, which pg_upgrade requires")
    if across_versions and (server.major == 15 or not (folders.programs(15).parent / "lib/dbin.so").exists()):
        pytest.skip("this needs PostgreSQL 15 staged beside a later version")
    with Server.throwaway(15 if across_versions else server.major) as old, Server.throwaway(server.major) as new:
        rows, labels = start_with_items(old)
        with old.connect() as db:
            # PostgreSQL 15.20 gives every column the option pg_attver, which 18.6 refuses, with or without dbin.
            db.execute("UPDATE pg_attribute SET attoptions = NULL WHERE attoptions::text LIKE '{pg_attver=%'")
        new.upgrade_from(old)
        with new.connect() as db:
            assert_alive(db, rows, labels)


def test_a_logical_subscriber(server):
    with Server.throwaway(server.major, {"wal_level": "logical"}) as source, Server.throwaway(server.major) as target:
        rows, _ = start_with_items(source)
        target.client("psql", "-X", "-v", "ON_ERROR_STOP=1", stdin=source.client("pg_dump", "--schema-only"))
        with source.connect() as publisher, target.connect() as db:

            def wait_for(count):
                deadline = time.monotonic() + 60
                while scalar(db, "SELECT count(*) FROM items") != count:
                    assert time.monotonic() < deadline, target.log()
                    time.sleep(0.05)

            publisher.execute("CREATE PUBLICATION everything FOR ALL TABLES")
            db.execute(f"CREATE SUBSCRIPTION copy CONNECTION $${source.conninfo()}$$ PUBLICATION everything")
            wait_for(3000)
            db.execute("CALL dbin_maintain(rewrite => true)")
            call(publisher, "dbin_build", "items", "v", clusters=3)
            rows = np.vstack([rows, MORE[:1] + 1])
            rows[0] = MORE[0] - 1
            publisher.execute("UPDATE items SET v = %s WHERE id = 0", [rows[0].tolist()])
            vectors.append(publisher, "items", rows[-1:], first_id=3000)
            wait_for(3001)
            assert_alive(db, rows, cluster_ids(db))


def test_renames_are_followed(db, indexed):
    labels = cluster_ids(db)
    db.execute("""CREATE SCHEMA elsewhere; ALTER TABLE items RENAME v TO w;
                  ALTER TABLE items RENAME cluster_id TO segment;
                  ALTER INDEX items_dbin_idx RENAME TO near; ALTER TABLE items RENAME TO things;
                  ALTER TABLE things SET SCHEMA elsewhere; SET search_path = elsewhere, public""")
    db.execute("INSERT INTO things (id, w) VALUES (3000, %s); ", [indexed[7].tolist()])
    assert scalar(db, "SELECT segment FROM things WHERE id = 3000") == labels[7]
    call(db, "dbin_build", "things", "w")
    assert_exact_search(db, np.vstack([indexed, indexed[7]]), indexed[:2], table="things")
    call(db, "dbin_drop", "things")
    assert [column.name for column in db.execute("TABLE things").description] == ["id", "w"]


@pytest.mark.parametrize(
    "change", ["ALTER TABLE items DROP v", "ALTER TABLE items DROP cluster_id", "DROP INDEX items_dbin_idx"]
)
def test_dropping_a_part_leaves_a_table_that_works(db, indexed, change):
    db.execute(change)
    db.execute("INSERT INTO items (id) VALUES (-1); UPDATE items SET id = -2 WHERE id = 0")
    with refused(NO_INDEX):
        call(db, "dbin_knn", "items", indexed[0])
    call(db, "dbin_drop", "items")
    assert not [each for each in objects(db) if "items" in each[1] and ("dbin" in each[1] or "cluster_id" in each[1])]


def test_dropping_the_extension(db, indexed):
    with refused("2BP01"):
        db.execute("DROP EXTENSION dbin")
    db.execute("DROP EXTENSION dbin CASCADE")
    vectors.append(db, "items", MORE, first_id=3000)
    assert len(db.execute("SELECT id FROM items ORDER BY v[1] LIMIT 3").fetchall()) == 3
    db.execute("CREATE EXTENSION dbin")
    call(db, "dbin_build", "items", "v")
    assert_exact_search(db, np.vstack([indexed, MORE]), MORE[:2])


def test_changing_the_columns_type(db, rows):
    db.execute("CREATE TABLE people AS SELECT id, (10 * v[1])::integer AS age, v[2] AS pay FROM items")
    call(db, "dbin_build", "people", ["age", "pay"])
    db.execute("ALTER TABLE people ALTER age TYPE numeric; INSERT INTO people VALUES (-1, 1000.5, 0)")
    assert call(db, "dbin_knn", "people", "[1000, 0]", k=1)[0].distance == 0.5
    assert scalar(db, "SELECT count(cluster_id) FROM people") == 3001


def test_a_constraint_on_cluster_id_stops_a_renumbering(db, indexed):
    db.execute("""CREATE TABLE segments AS SELECT DISTINCT cluster_id FROM items;
                  ALTER TABLE segments ADD PRIMARY KEY (cluster_id);
                  ALTER TABLE items ADD CONSTRAINT named FOREIGN KEY (cluster_id) REFERENCES segments""")
    with refused("2BP01", "named"):
        call(db, "dbin_build", "items", "v", clusters=30)
