"""What PostgreSQL's own commands would do: columns, constraints, tablespaces, errors, statistics and settings."""

import json

import numpy as np
import psycopg
import pytest

import samples
from checks import NOT_READY, assert_bayes_rule, assert_exact_search, notices, refused, scalar, unchanged
from harness import vectors
from harness.calls import call
from harness.server import Server
from plans import assert_same_as_sequential, by_sequential_scan, dbin_scans, through_dbin

LINE = "CREATE TABLE items AS SELECT i AS id, ARRAY[i, i % 7]::real[] AS v FROM generate_series(0, 2999) i"
INDEX = "CREATE INDEX items_v ON items USING dbin (v); ANALYZE items"
NEAREST = "SELECT id FROM items ORDER BY v <-> '{0,0}' LIMIT 10"


@pytest.mark.parametrize(("kind", "major"), [("STORED", 15), ("VIRTUAL", 18)])
def test_generated_columns_are_computed(db, since, kind, major):
    since(major)
    db.execute(
        f"""CREATE TABLE items (id integer PRIMARY KEY, x real, twice integer GENERATED ALWAYS AS (2 * id) {kind},
                v real[] GENERATED ALWAYS AS (ARRAY[x, x]) STORED);
            INSERT INTO items SELECT i, i FROM generate_series(1, 1000) i"""
    )
    assert scalar(db, "SELECT dbin_fit('items', ARRAY['twice'], 1) #> '{clusters,0,mean}'") == pytest.approx(
        [1001], 0.1
    )
    model = scalar(db, "SELECT dbin_fit('items', 'v')")
    call(db, "dbin_cluster", "items", model)
    assert scalar(db, "SELECT (item).twice FROM dbin_knn_rows(NULL::items, '{1,1}', 1)") == 2
    db.execute("INSERT INTO items VALUES (1001, 1); UPDATE items SET x = 1 WHERE id = 1000")
    assert_bayes_rule(model, *zip(*db.execute("SELECT v, cluster_id FROM items"), strict=True))


@pytest.mark.parametrize(
    ("change", "sqlstate", "mention"),
    [
        ("ALTER cluster_id SET NOT NULL", "23502", "cluster_id"),
        ("ADD CONSTRAINT small CHECK (cluster_id < 1000)", "2BP01", "small"),
        ("ADD CONSTRAINT whole CHECK (items IS DISTINCT FROM NULL)", "2BP01", "whole"),
        ("ADD next integer GENERATED ALWAYS AS (cluster_id + 1) STORED", "2BP01", "next"),
        ("REPLICA IDENTITY NOTHING; CREATE PUBLICATION part FOR TABLE items WHERE (cluster_id = 1)", "2BP01", "part"),
        ("SET (user_catalog_table = true)", "0A000", "catalog"),
    ],
)
def test_a_rewrite_that_could_break_a_constraint_is_refused(db, change, sqlstate, mention):
    db.execute(f"{LINE}; SELECT dbin_build('items', 'v'); ALTER TABLE items {change}")
    with unchanged(db), refused(sqlstate, mention):
        # Under cosine the row {0,0} has no cluster.
        call(db, "dbin_build", "items", "v", metric="cosine")


def test_a_rewrite_does_not_move_rows_out_of_their_partitions_bounds(db):
    db.execute(
        f"""{LINE}; SELECT dbin_build('items', 'v', 2); CREATE TABLE whole (LIKE items) PARTITION BY list (cluster_id);
            ALTER TABLE whole ATTACH PARTITION items FOR VALUES IN (0, 1); INSERT INTO items SELECT id, v FROM items"""
    )
    with unchanged(db), refused("2BP01", "partition constraint"):
        call(db, "dbin_maintain_index", "items", rewrite=True)


def test_each_index_and_table_stays_in_its_tablespace(db):
    rows, space = samples.blobs(2000, 8), f"{db.info.dbname}_fast"
    vectors.load_partitioned(db, "items", rows[:1000], "hash", 2)
    db.execute("SET allow_in_place_tablespaces = on")
    db.execute(f"CREATE TABLESPACE {space} LOCATION ''")
    call(db, "dbin_build", "items", "v")
    for kind, name in db.execute(
        "SELECT 'TABLE', 'items_1' AS name UNION SELECT 'INDEX', indexname FROM pg_indexes WHERE tablename = 'items_0'"
    ).fetchall():
        db.execute(f"ALTER {kind} {name} SET TABLESPACE {space}")
    places = """SELECT coalesce(indrelid, c.oid)::regclass::text AS relation, relam, indnatts, reltablespace
                FROM pg_class c LEFT JOIN pg_index ON indexrelid = c.oid
                WHERE relname LIKE 'items%' ORDER BY 1, 2, 3, 4"""
    before = db.execute(places).fetchall()
    vectors.append(db, "items", rows[1000:], first_id=1000)
    for statement in ("CALL dbin_maintain('items', rewrite => true)", "SELECT dbin_build('items', 'v')"):
        db.execute(statement)
        assert db.execute(places).fetchall() == before
    db.execute("DROP TABLE items")
    db.execute(f"DROP TABLESPACE {space}")


@pytest.mark.parametrize(
    ("options", "change"), [("WITH (weights = '[10000, 1]')", "RESET (weights)"), ("", "SET (weights = '[10000, 1]')")]
)
def test_altered_weights_wait_for_reindex(db, options, change):
    rows = np.random.default_rng(0).random((3000, 2), np.float32)
    vectors.load(db, "items", rows)
    db.execute(f"CREATE INDEX items_v ON items USING dbin (v) {options}; ALTER INDEX items_v {change}; ANALYZE items")
    before, after = ([10000, 1], 1) if options else (1, [10000, 1])
    assert_same_as_sequential(db, NEAREST, scans=0)
    assert_exact_search(db, rows, rows[:3], weights=np.array(before))
    assert "REINDEX" in scalar(db, "SELECT advice FROM dbin_status")
    db.execute("REINDEX INDEX items_v")
    assert_same_as_sequential(db, NEAREST, scans=1 if options else 0)
    assert_exact_search(db, rows, rows[:3], weights=np.array(after))


def test_partitions_with_different_weights_are_not_merged(db):
    vectors.load_partitioned(db, "items", samples.blobs(1000, 2), "hash", 2)
    db.execute("CREATE INDEX ON items_0 USING dbin (v) WITH (weights = '[9, 1]'); CREATE INDEX ON items USING dbin (v)")
    with refused(NOT_READY, "different weights"):
        call(db, "dbin_knn", "items", "{0,0}")


@pytest.mark.parametrize(
    "query",
    [
        "SELECT count(*) OVER () FROM items ORDER BY v <-> q.v LIMIT 1",
        "SELECT sum(id) OVER (PARTITION BY true) FROM items ORDER BY v <-> q.v LIMIT 1",
        "SELECT sum(id) OVER (ORDER BY v <-> q.v ROWS BETWEEN 1 FOLLOWING AND UNBOUNDED FOLLOWING) FROM items LIMIT 1",
        "SELECT cume_dist() OVER (ORDER BY v <-> q.v) FROM items ORDER BY v <-> q.v LIMIT 1",
        "SELECT sum(id) FROM (SELECT id FROM items ORDER BY v <-> q.v) every LIMIT 1",
        "SELECT min(v <-> q.v) FROM items",
        "SELECT max(id) FROM (SELECT id FROM items ORDER BY v <-> q.v LIMIT ALL) every",
    ],
)
def test_a_query_that_needs_every_row_gets_every_row(db, query):
    rows = np.random.default_rng(0).random((2200, 8), np.float32)
    vectors.load(db, "items", rows[:2000])
    vectors.load(db, "queries", rows[2000:])
    db.execute(f"{INDEX}; SET dbin.tolerance = 0.5; SET enable_seqscan = off; SET enable_sort = off")
    statement = f"SELECT q.id, answer::text FROM queries q, LATERAL ({query}) answer ORDER BY 1"
    assert through_dbin(db, statement) == by_sequential_scan(db, statement)


@pytest.mark.parametrize(
    ("query", "target"),
    [
        ("SELECT id FROM items JOIN others o USING (id) WHERE items.id + o.n = 2 * q.row ORDER BY v <-> q.v", 0.5),
        ("SELECT 1 FROM (SELECT row_number() OVER (ORDER BY v <-> q.v) AS n FROM items) s WHERE n > 1995", 0.5),
        ("SELECT id FROM (SELECT id FROM items ORDER BY v <-> q.v OFFSET 0) s WHERE id = q.row", None),
        ("SELECT id FROM items JOIN others o USING (id) WHERE o.n + id = 2 * q.row ORDER BY v <-> q.v FOR SHARE", 1),
        (
            "SELECT id + 0 * random() FROM items JOIN others USING (id) WHERE n + id = 2 * q.row ORDER BY v <-> q.v",
            1,
        ),
    ],
)
def test_a_limit_is_not_short_for_a_row_that_was_missed(db, query, target):
    rows = np.random.default_rng(0).random((2150, 16), np.float32)
    vectors.load(db, "items", rows[:2000])
    vectors.load(db, "queries", rows[2000:])
    db.execute(
        f"""ALTER TABLE queries ADD "row" integer; CREATE TABLE others AS SELECT id, id AS n FROM items;
            UPDATE queries q SET "row" = (SELECT id FROM items ORDER BY v <-> q.v LIMIT 1 OFFSET 12);
            {INDEX}; CREATE INDEX ON others (id); ANALYZE others;
            SET dbin.tolerance = 0.5; SET enable_sort = off; SET work_mem = 64"""
    )
    statement = f"SELECT ARRAY({query} LIMIT 10) FROM queries q"
    assert through_dbin(db, statement) == by_sequential_scan(db, statement)
    [scan] = dbin_scans(db, statement, analyze=True)
    assert target is None or scan["Target"] == f"tolerance {target}"
    assert (scan["Actual Loops"] > 150) == (target == 0.5)


def test_a_limit_above_a_join_may_collect_more_than_fits_in_memory(db):
    db.execute(f"{LINE}; {INDEX}; SET enable_sort = off; SET work_mem = 64")
    wide = "SELECT id, repeat('x', 500) FROM items JOIN generate_series(0, 2999) id USING (id) ORDER BY v <-> '{0,0}'"
    assert len(assert_same_as_sequential(db, f"{wide} LIMIT 2000")) == 2000
    # Each pass of the inner LIMIT is given up halfway.
    assert_same_as_sequential(
        db, f"SELECT ARRAY(SELECT id FROM ({wide} LIMIT 900 + n) s LIMIT n) FROM generate_series(1, 5) n"
    )


@pytest.mark.parametrize(
    "own",
    [
        "CREATE UNIQUE INDEX mine ON items (id) INCLUDE (cluster_id)",
        "ALTER TABLE items ADD CONSTRAINT mine CHECK (cluster_id < id + 99)",
        "CREATE STATISTICS mine ON id, cluster_id FROM items",
        "CREATE VIEW mine AS TABLE items",
    ],
)
def test_dbin_drop_takes_nothing_of_the_users_with_it(db, indexed, own):
    db.execute(own)
    with unchanged(db), refused("2BP01", "mine"):
        call(db, "dbin_drop", "items")


@pytest.mark.parametrize("change", ["ALTER TABLE items ALTER id TYPE bigint", "TRUNCATE items", "DROP INDEX items_v"])
def test_a_trace_does_not_go_on_in_an_index_that_was_replaced(db, change):
    db.execute(f"{LINE}; {INDEX}")
    db.execute(f"BEGIN; DECLARE walk CURSOR FOR SELECT dbin_trace('items', '{{0,0}}', 900); MOVE walk; {change}")
    with refused("55006", "dbin_trace"):
        db.execute("FETCH ALL FROM walk")


def test_explain_has_no_counts_under_a_partitioned_tables_policy(db, connect):
    vectors.load_partitioned(db, "items", samples.blobs(3000, 2), "hash", 2)
    db.execute(f"{INDEX}; GRANT SELECT ON items TO bob; ALTER TABLE items ENABLE ROW LEVEL SECURITY")
    db.execute("CREATE POLICY half ON items USING (id < 2500)")
    for connection, is_shown in [(db, True), (connect("bob"), False)]:
        assert ["Rows Scanned" in scan for scan in dbin_scans(connection, NEAREST, analyze=True)] == [is_shown] * 2
        assert ["Stop Reason" in scan for scan in dbin_scans(connection, NEAREST, analyze=True)] == [is_shown] * 2


def error_of(db, statement):
    with pytest.raises(psycopg.Error) as caught:
        db.execute(statement)
    fields = "sqlstate message_primary message_detail message_hint context constraint_name table_name source_function"
    return {name: getattr(caught.value.diag, name) for name in fields.split()}


def test_an_error_passes_through_whole(db, connect):
    db.execute(
        f"""{LINE}; {INDEX}; CREATE FUNCTION allowed(integer) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
                IF current_setting('test.fail', true) = 'on' THEN
                    RAISE 'over quota, 100%%' USING ERRCODE = 'U0001', CONSTRAINT = 'quota', TABLE = 'café',
                        DETAIL = 'a detail', HINT = 'a hint';
                END IF;
                RETURN true;
            END $$;
            CREATE INDEX keyed ON items USING dbin ((CASE WHEN allowed(id) THEN v END)); SET test.fail = 'on'"""
    )
    filtered = "SELECT id FROM items WHERE allowed(id) ORDER BY v <-> '{0,0}' LIMIT 1"
    expected = error_of(db, "SELECT allowed(id) FROM items")
    assert dbin_scans(db, filtered)
    for statement in (
        filtered,
        "SELECT dbin_knn('keyed', '{0,0}')",
        "SELECT dbin_verify('keyed')",
        "REINDEX INDEX keyed",
    ):
        assert error_of(db, statement) == expected


def test_errors_are_in_the_databases_encoding_and_have_no_backtrace(server):
    with Server.throwaway(server.major, {"fsync": "off"}) as own:
        with own.connect() as db:
            db.execute("CREATE DATABASE latin TEMPLATE template0 ENCODING 'LATIN1'")
        with own.connect("latin") as db:
            db.execute("CREATE EXTENSION dbin; CREATE TABLE café (clé real[])")
            with refused("42704", '"café" has no dbin index'):
                db.execute("SELECT dbin_knn('café', '{0,0}')")
            with refused("42703", '"thé"'):
                db.execute("SELECT dbin_fit('café', 'thé')")
            db.execute("INSERT INTO café VALUES ('{1,2}')")
            assert scalar(db, "SELECT dbin_fit('café', 'clé') ->> 'columns'") == '["clé"]'
            db.execute("SELECT dbin_build('café', 'clé')")
            assert error_of(db, "SELECT dbin_knn('café', '{1}')")["message_detail"] is None
        assert "backtrace" not in own.log()


def test_scans_and_rows_are_counted(db):
    db.execute(f"{LINE}; {INDEX}; SET dbin.audit_rate = 0")
    through_dbin(db, NEAREST)
    call(db, "dbin_knn", "items", "{0,0}")
    db.execute("SELECT pg_stat_force_next_flush()")
    [counted] = db.execute("SELECT idx_scan, idx_tup_read, idx_tup_fetch FROM pg_stat_user_indexes").fetchall()
    assert counted.idx_scan == 2
    assert 3000 > counted.idx_tup_read >= counted.idx_tup_fetch >= 20


def test_a_setting_outlives_the_library_loading_in_a_parallel_query(db, connect):
    if db.info.server_version < 150008 or 160000 <= db.info.server_version < 160004:
        pytest.skip("this release lets no extension's setting be made in a parallel query")
    db.execute(
        f"""{LINE}; CREATE FUNCTION size(v real[]) RETURNS float8 LANGUAGE plpgsql PARALLEL SAFE
            AS $$ BEGIN RETURN v <-> '{{0,0}}'; END $$"""
    )
    fresh = connect()
    fresh.execute("SET dbin.tolerance = 1; SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0")
    with notices(fresh) as texts:
        plan = scalar(fresh, "EXPLAIN (ANALYZE, FORMAT JSON) SELECT max(size(v)) FROM items")
    assert "Gather" in json.dumps(plan)
    assert (texts, scalar(fresh, "SHOW dbin.tolerance")) == ([], "1")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tolerance", "0.99"),
        ("recall", "0.9"),
        ("audit_rate", "0"),
        ("enable_buffer_hints", "off"),
        ("enable_toast_reader", "off"),
    ],
)
def test_a_role_sets_its_own_default_before_the_library_has_loaded(db, connect, name, value):
    connect("alice").execute(f"ALTER ROLE alice IN DATABASE {db.info.dbname} SET dbin.{name} = {value}")
    alice = connect("alice")
    alice.execute("SELECT '{0}'::real[] <-> '{1}'")
    assert scalar(alice, f"SHOW dbin.{name}") == value


def test_tolerance_1_is_exact_whatever_the_recall(db):
    vectors.load(db, "items", np.random.default_rng(0).random((4000, 8), np.float32))
    db.execute(f"{INDEX}; SET dbin.recall = 0.8; SET dbin.tolerance = 0.999")
    statement = "SELECT id FROM items ORDER BY v <-> '{0,0,0,0,0,0,0,0}' LIMIT 10"
    assert dbin_scans(db, statement)[0]["Target"] == "recall 0.8"
    assert call(db, "dbin_check", "items")[0].delivered_accuracy < 0.9
    db.execute("SET dbin.tolerance = 1")
    assert dbin_scans(db, statement)[0]["Target"] == "tolerance 1"
    [checked] = call(db, "dbin_check", "items")
    assert (checked.tolerance, checked.recall, checked.delivered_accuracy) == (1, None, 1)


@pytest.mark.parametrize(
    ("kind", "loss"),
    [
        ("TEMP TABLE", "SELECT"),
        ("TABLE", "REVOKE SELECT ON asked FROM alice"),
        ("TABLE", "ALTER TABLE asked ALTER v TYPE point USING point(1, 2)"),
        ("TABLE", "UPDATE asked SET v = '{1,2,3}'"),
        ("MATERIALIZED VIEW", "REFRESH MATERIALIZED VIEW asked WITH NO DATA"),
    ],
)
def test_maintenance_does_without_queries_that_are_out_of_reach(db, connect, kind, loss):
    db.execute(f"{LINE}; {INDEX}; ALTER TABLE items OWNER TO alice")
    db.execute(f"CREATE {kind} asked AS SELECT v FROM items LIMIT 200; GRANT SELECT ON asked TO alice")
    db.execute(f"SELECT dbin_calibrate('items', 'asked', 'v'); {loss}")
    db.execute("INSERT INTO items SELECT -id, ARRAY[-id, 1] FROM items")
    done = scalar(connect("alice"), "SELECT dbin_maintain_index('items_v')")
    assert "refitted" in done
    assert "out of reach" in done


def test_the_job_passes_over_a_view_without_data(db):
    db.execute(
        f"{LINE}; CREATE MATERIALIZED VIEW later AS TABLE items WITH NO DATA; CREATE INDEX ON later USING dbin (v)"
    )
    db.execute(f"{INDEX}; INSERT INTO items SELECT -id, ARRAY[-id, 1] FROM items")
    db.execute("CALL dbin_maintain()")
    assert scalar(db, "SELECT change FROM dbin_status WHERE relation = 'items'::regclass") == 0
    for function in ("dbin_fit", "dbin_advise"):
        with refused(NOT_READY, "later", "REFRESH"):
            call(db, function, "later", "v")


def test_a_parallel_vacuum_needs_nothing_from_the_catalog(db, connect):
    db.execute("CREATE TABLE items (id integer PRIMARY KEY, v real[])")
    # These weights are too long for an option, and an index of no rows has no model to hold them.
    call(db, "dbin_build", "items", "v", weights=np.full(300, 1 / 3))
    db.execute("INSERT INTO items SELECT i, array_fill(i, '{300}') FROM generate_series(1, 100) i")
    db.execute("DELETE FROM items WHERE id <= 50")
    fresh = connect()
    fresh.execute("SET min_parallel_index_scan_size = 0")
    fresh.execute("VACUUM items")
    assert call(db, "dbin_verify", "items")[0].entries == 50
