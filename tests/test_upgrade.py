"""What an earlier commit stored opens whole under this one, and ALTER EXTENSION UPDATE equals a fresh install."""

import numpy as np
import pytest

import samples
from checks import WRONG_TYPE, assert_exact_search, cluster_ids, refused, scalar
from harness import audit, exact, upkeep, vectors
from harness.calls import call, search_all
from harness.promise import SHAPE_ERRORS, Target
from harness.releases import RELEASED, installed, runs_on
from harness.server import Server
from plans import assert_same_as_sequential, literal

# Building a release takes minutes for each version.
pytestmark = pytest.mark.on_oldest_version

CATALOG = """
    SELECT pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::name),
           CASE classid WHEN 'pg_proc'::regclass THEN pg_get_functiondef(objid)
                        WHEN 'pg_class'::regclass THEN pg_get_viewdef(objid) END
    FROM pg_depend JOIN pg_extension e ON e.oid = refobjid WHERE deptype = 'e' AND extname = 'dbin' ORDER BY 1"""


@pytest.fixture(autouse=True)
def released_for_this_version(server):
    if not runs_on(RELEASED[0], server.major):
        pytest.skip(f"the first release did not run on PostgreSQL {server.major}")


@pytest.mark.parametrize("commit", RELEASED)
def test_an_earlier_commits_database_upgrades(server, db, commit):
    rows, queries = samples.sheets(4100, 40), samples.sheets(20, 40, seed=1)

    def answers(connection):
        return [[row[:2] for row in call(connection, "dbin_knn", "items", query, tolerance=1)] for query in queries]

    def assert_works(connection, first, last):
        """Adds these rows, and takes them out again."""
        vectors.append(connection, "items", rows[first:last], first_id=first)
        nearest = f"SELECT id FROM items ORDER BY v <-> {literal(rows[first])} LIMIT 10"
        assert assert_same_as_sequential(connection, nearest)[0].id == first
        with connection.transaction(force_rollback=True):
            connection.execute("SET LOCAL enable_seqscan = off; SET LOCAL enable_sort = off")
            assert_same_as_sequential(connection, nearest.replace("ORDER", "WHERE id > 3700 ORDER"))
        assert call(connection, "dbin_verify", "items")[0].rows == 4000 + last - first
        connection.execute("DELETE FROM items WHERE id >= 4000")
        connection.execute("VACUUM items")
        assert scalar(connection, "SELECT rows FROM dbin_status") == 4000

    with Server.throwaway(server.major, {"fsync": "off"}) as own:
        with installed(commit, server.major), own.connect() as old:
            old.execute("CREATE EXTENSION dbin")
            vectors.load(old, "items", rows[:4000])
            [(model,)] = call(old, "dbin_fit", "items", "v")
            call(old, "dbin_cluster", "items", model)
            before, labels, dump = answers(old), cluster_ids(old), own.client("pg_dump")
        own.restart()
        with own.connect() as new:
            assert answers(new) == before
            assert_works(new, first=4000, last=4050)
            new.execute(
                "CREATE TABLE people AS SELECT n AS age, n % 3 AS kids, 'x' AS city FROM generate_series(1, 9) n"
            )
            call(new, "dbin_build", "people", ["age", "kids"], standardize=True)
            assert call(new, "dbin_knn", "people", {"age": 4, "kids": 1}, k=1)[0].distance == 0
            with refused(WRONG_TYPE, "ALTER EXTENSION"):
                call(new, "dbin_build", "people", ["age", "city"])
            new.execute("DROP TABLE people")
            new.execute(f"CREATE VIEW near AS SELECT id FROM dbin_knn('items', {literal(rows[0])}, 1)")
            new.execute("CREATE VIEW mine AS SELECT * FROM dbin_status; ALTER EXTENSION dbin UPDATE; TABLE mine")
            assert scalar(new, "TABLE near") == "0"
            assert len(call(new, "dbin_knn", "items", rows[0], radius=0)) == 1
            assert new.execute(CATALOG).fetchall() == db.execute(CATALOG).fetchall()
            assert answers(new) == before
            assert call(new, "dbin_check", "items", tolerance=0.9)[0].delivered_accuracy > 0.85
            assert_works(new, first=4050, last=4100)
            vectors.append(new, "items", rows[4000:], first_id=4000)
            assert_exact_search(new, rows, rows[-3:])
            assert call(new, "dbin_verify", "items")[0].rows == len(rows)

    server.client("psql", "-X", "-v", "ON_ERROR_STOP=1", database=db.info.dbname, stdin=dump)
    assert answers(db) == before
    call(db, "dbin_cluster", "items", model)
    assert np.mean(np.equal(cluster_ids(db), labels)) > 0.999


@pytest.mark.parametrize(
    ("updated", "maintenance"),
    [(False, "CALL dbin_maintain()"), (True, "CALL dbin_maintain()"), (False, "SET dbin.auto_maintain = on; ANALYZE")],
    ids=["old catalog", "new catalog", "the worker"],
)
def test_maintenance_calibrates_an_index_of_the_first_release_again(server, updated, maintenance):
    rows, queries = np.tile(samples.sheets(6000, 32), (2, 1)), samples.sheets(600, 32, seed=1)

    def grades(db, k):
        answers = search_all(db, "items", "queries", k=k)
        assert answers.confidence.min() > 0.25
        return exact.grade(rows, queries, answers.ids, exact.nearest_distances(rows, queries, k))

    def identity(db):
        means = [cluster.mean for cluster in call(db, "dbin_clusters", "items")]
        return means, scalar(db, "SELECT pg_relation_filenode('items_v_idx')")

    with Server.throwaway(server.major, {"fsync": "off"}) as own:
        with installed(RELEASED[0], server.major), own.connect() as old:
            old.execute("CREATE EXTENSION dbin")
            vectors.load(old, "items", rows)
            vectors.load(old, "queries", queries)
            old.execute("CREATE INDEX ON items USING dbin (v)")
            scanned, before = search_all(old, "items", "queries").rows_scanned, identity(old)
        own.restart()
        with own.connect() as new:
            new.execute("ALTER EXTENSION dbin UPDATE" if updated else "SELECT")
            assert search_all(new, "items", "queries").rows_scanned.mean() == pytest.approx(scanned.mean(), rel=0.01)
            audit.settle(new)
            assert len(list(own.data.glob("pg_stat_tmp/dbin/*.ledger"))) == 1
            new.execute("SET dbin.audit_rate = 0")
            grades(new, 1)
            assert "recalibrate: it was calibrated by dbin 0.1.0" in scalar(new, "SELECT advice FROM dbin_status")
            new.execute("ALTER DATABASE postgres SET dbin.auto_maintain = on")
            new.execute(maintenance)
            upkeep.settle(new)
            assert len(upkeep.jobs(own)) == ("ANALYZE" in maintenance)
            assert scalar(new, "SELECT advice FROM dbin_status") == "Nothing to do."
            assert identity(new) == before
            assert Target("tolerance", 0.95).is_kept(grades(new, 1), SHAPE_ERRORS)
