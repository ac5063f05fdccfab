"""CREATE INDEX … USING dbin: its types, forms and settings, and who may search it."""

import threading

import numpy as np
import pytest

import samples
from checks import BAD_ARGUMENT, WRONG_TYPE, assert_exact_search, contents, ids, refused, scalar
from harness import exact, vectors
from harness.calls import call
from plans import assert_same_as_sequential, dbin_scans, literal, through_dbin, without_dbin

OPERATORS = {"l2": "<->", "cosine": "<=>", "ip": "<#>"}
ROWS = samples.blobs(3000, 8)
Q = literal(ROWS[0] + 0.1)
NEAREST = f"SELECT id FROM items ORDER BY v <-> {Q} LIMIT 10"
# A page that is pinned by a hint counts for its relation, but PostgreSQL leaves it out of pg_stat_io.
HITS = """SELECT heap_blks_hit + idx_blks_hit, (SELECT sum(hits) FROM pg_stat_io WHERE backend_type = 'client backend')
          FROM pg_statio_user_tables"""

pytestmark = [pytest.mark.usefixtures("both_ways"), pytest.mark.on_every_version]


def prefer_dbin(db):
    db.execute("SET enable_sort = off")
    return db


@pytest.fixture
def db(connect):
    return prefer_dbin(connect())


@pytest.mark.parametrize("kind", ["real[]", "vector", "halfvec"])
def test_each_operator_class_and_dbin_build(db, require_type, kind):
    require_type(kind)
    family, brackets = ("array", "{}") if kind == "real[]" else (kind, "[]")
    vectors.load(db, "items", np.vstack([ROWS[:1200], np.zeros((1, 8))]), kind)
    db.execute("INSERT INTO items VALUES (-1, NULL)")

    def check(operator):
        distance = f"v {operator} {literal(ROWS[0] + 0.1, brackets)}"
        assert_same_as_sequential(db, f"SELECT id, {distance} FROM items ORDER BY 2 LIMIT 10")
        assert len(assert_same_as_sequential(db, f"SELECT {distance} FROM items ORDER BY 1")) == 1202

    for metric, operator in OPERATORS.items():
        call(db, "dbin_build", "items", "v", metric=metric)
        check(operator)
    call(db, "dbin_drop", "items")
    if kind != "real[]":
        db.execute("CREATE EXTENSION dbin_vector")
    before = contents(db)
    for metric in OPERATORS:
        db.execute(f"CREATE INDEX ON items USING dbin (v {family}_{metric}_ops) WITH (clusters = 9)")
    for operator in OPERATORS.values():
        check(operator)
    assert contents(db) == before
    assert scalar(
        db, "SELECT bool_and(amvalidate(c.oid)) FROM pg_opclass c, pg_am a WHERE (a.oid, amname) = (opcmethod, 'dbin')"
    )


def test_amvalidate_finds_a_faulty_class(db):
    db.execute("CREATE OPERATOR CLASS faulty FOR TYPE real[] USING dbin AS OPERATOR 1 <-> FOR ORDER BY float_ops")
    assert not scalar(db, "SELECT amvalidate(oid) FROM pg_opclass WHERE opcname = 'faulty'")


def test_sixteen_thousand_dimensions(db, require_type):
    require_type("vector")
    rows = samples.blobs(30, 16_000)
    vectors.load(db, "items", rows, "vector")
    db.execute("CREATE EXTENSION dbin_vector; CREATE INDEX ON items USING dbin (v vector_l2_ops)")
    assert_same_as_sequential(db, f"SELECT id FROM items ORDER BY v <-> {literal(rows[3], '[]')} LIMIT 5")


def test_a_zero_query_under_cosine_still_returns_the_rows(db):
    vectors.load(db, "items", ROWS[:400])
    db.execute("INSERT INTO items VALUES (-1, NULL); CREATE INDEX ON items USING dbin (v array_cosine_ops)")
    assert len(assert_same_as_sequential(db, f"SELECT v <=> {literal([0] * 8)} FROM items ORDER BY 1")) == 401


def test_ties_come_in_the_order_of_the_next_key(db):
    vectors.load(db, "items", samples.counts(3000, 2))
    db.execute("CREATE INDEX ON items USING dbin (v)")
    assert_same_as_sequential(db, "SELECT id FROM items ORDER BY v <-> '{0,12}', id DESC LIMIT 400")


def test_expression_and_partial_indexes_side_by_side(db):
    vectors.load(db, "items", ROWS)
    db.execute(
        "CREATE INDEX head ON items USING dbin ((v[1:3])); CREATE INDEX even ON items USING dbin (v) WHERE id % 2 = 0"
    )
    assert_same_as_sequential(db, "SELECT id FROM items ORDER BY v[1:3] <-> '{1,2,3}' LIMIT 10")
    even = assert_same_as_sequential(db, NEAREST.replace("ORDER", "WHERE id % 2 = 0 ORDER"))
    assert len(without_dbin(db, NEAREST)) == 10
    assert ids(call(db, "dbin_knn", "even", ROWS[0] + 0.1, tolerance=1)) == [row.id for row in even]
    with refused("42P08", "head", "even"):
        call(db, "dbin_knn", "items", ROWS[0])


def test_a_copy_of_an_index_does_not_make_its_table_ambiguous(db, rows):
    db.execute("CREATE INDEX ON items USING dbin (v); CREATE INDEX ON items USING dbin (v)")
    assert ids(call(db, "dbin_knn", "items", rows[7], 1)) == [7]


def test_a_weighted_index_does_not_answer_the_plain_operator(db):
    vectors.load(db, "items", ROWS)
    call(db, "dbin_build", "items", "v", standardize=True)
    assert [row.id for row in without_dbin(db, NEAREST)] == np.argsort(exact.distances(ROWS, ROWS[0] + 0.1))[
        :10
    ].tolist()


@pytest.mark.parametrize(("dimensions", "count"), [(700, 2500), (5000, 300)])
def test_vectors_out_of_line_are_read_without_a_scan_of_the_toast_index(db, dimensions, count):
    rows = samples.blobs(2 * count, dimensions)
    db.execute("SET dbin.enable_toast_reader = on")
    db.execute("CREATE TABLE items (id integer PRIMARY KEY, v real[]); ALTER TABLE items ALTER v SET STORAGE EXTERNAL")
    vectors.append(db, "items", rows[:count])
    db.execute("CREATE INDEX ON items USING dbin (v); DELETE FROM items WHERE id < 200 OR id % 3 = 0")
    db.execute("VACUUM items")
    vectors.append(db, "items", rows[count:], first_id=count)
    live = np.array(scalar(db, "SELECT array_agg(id) FROM items"))
    scans = """SELECT pg_stat_get_xact_numscans(indexrelid) FROM pg_index JOIN pg_class ON indrelid = reltoastrelid
               WHERE relname = 'items'"""
    with db.transaction():
        before = scalar(db, scans)
        assert_exact_search(db, rows, rows[:1], k=len(live), among=live)
        assert scalar(db, scans) == before
        db.execute("SELECT v[1] FROM items LIMIT 1")
        assert scalar(db, scans) > before
        db.execute("SET LOCAL dbin.enable_toast_reader = off")
        before = scalar(db, scans)
        assert_exact_search(db, rows, rows[:1], k=len(live), among=live)
        assert scalar(db, scans) >= before + len(live)


@pytest.mark.parametrize("hints", ["on", "off"])
def test_without_buffer_hints_postgresql_counts_every_page_that_is_read(db, since, hints):
    since(16)
    vectors.load(db, "items", ROWS)
    db.execute("CREATE INDEX ON items USING dbin (v); SET dbin.audit_rate = 0")
    db.execute(f"SET dbin.enable_buffer_hints = {hints}")

    def hits():
        db.execute("SELECT pg_stat_force_next_flush()")
        return np.array(db.execute(HITS).fetchone(), float)

    assert_exact_search(db, ROWS, ROWS[:2])
    before = hits()
    assert_exact_search(db, ROWS, ROWS[:200])
    by_relation, by_buffer_manager = hits() - before
    assert by_relation > 2000
    assert (by_buffer_manager >= by_relation) == (hints == "off")


@pytest.mark.parametrize("storage", ["PLAIN", "MAIN", "EXTERNAL", "EXTENDED"])
def test_every_storage_mode(db, storage):
    rows = np.repeat(samples.blobs(400, 50), 20, axis=1)
    db.execute(
        f"CREATE TABLE items (id integer PRIMARY KEY, v real[]); ALTER TABLE items ALTER v SET STORAGE {storage}"
    )
    vectors.append(db, "items", rows[:300])
    call(db, "dbin_build", "items", "v")
    vectors.append(db, "items", rows[300:], first_id=300)
    found = assert_same_as_sequential(
        db, "SELECT * FROM items ORDER BY v <-> (SELECT v FROM items WHERE id = 333) LIMIT 9"
    )
    assert [row.id for row in found] == np.argsort(exact.distances(rows, rows[333]))[:9].tolist()


def test_another_schema_and_an_empty_search_path(db):
    db.execute('DROP EXTENSION dbin; CREATE SCHEMA "Ext"; CREATE EXTENSION dbin SCHEMA "Ext"')
    if db.execute("SELECT FROM pg_available_extensions WHERE name = 'vector'").rowcount:
        db.execute("CREATE SCHEMA pgv; CREATE EXTENSION vector SCHEMA pgv; CREATE EXTENSION dbin_vector SCHEMA pgv")
    vectors.load(db, "items", ROWS)
    db.execute("""SET search_path = ''; SELECT "Ext".dbin_build('public.items', 'v')""")
    db.execute("INSERT INTO public.items SELECT -1 - id, v FROM public.items")
    db.execute('CALL "Ext".dbin_maintain(rewrite => true)')
    assert_same_as_sequential(db, f'SELECT v FROM public.items ORDER BY v OPERATOR("Ext".<->) {Q} LIMIT 10')
    assert scalar(db, 'SELECT advice FROM "Ext".dbin_status') == "Nothing to do."
    assert scalar(db, f"""SELECT count(*) FROM "Ext".dbin_trace('public.items', {Q})""") > 0
    db.execute("""SELECT "Ext".dbin_drop('public.items')""")


def test_the_settings_reach_the_scan(db, connect):
    vectors.load(db, "items", np.random.default_rng(0).normal(size=(6000, 8)))
    db.execute("CREATE INDEX ON items USING dbin (v); GRANT SELECT ON items TO alice")

    def scanned(connection):
        return dbin_scans(connection, f"SELECT id FROM items ORDER BY v <-> {literal([0.5] * 8)} LIMIT 10", None, True)[
            0
        ]["Rows Scanned"]

    default = scanned(db)
    with db.transaction():
        db.execute("SET LOCAL dbin.tolerance = 1")
        strict = scanned(db)
    db.execute("SET dbin.recall = 0.3")
    assert scanned(db) < default < strict
    db.execute(f"ALTER ROLE alice IN DATABASE {db.info.dbname} SET dbin.tolerance = 1")
    assert scanned(prefer_dbin(connect("alice"))) == strict
    for setting in ("tolerance = 0", "tolerance = 95", "recall = 2", "rule = 'fast'"):
        with refused(BAD_ARGUMENT, hint=False):
            db.execute(f"SET dbin.{setting}")


def test_bad_definitions_are_refused(db):
    db.execute("CREATE TABLE items (id integer, v real[], words text[], note json)")
    with refused(BAD_ARGUMENT, "round"):
        db.execute("CREATE INDEX ON items USING dbin (v) WITH (covariance = round)")
    with refused(BAD_ARGUMENT, 65_536, hint=False):
        db.execute("CREATE INDEX ON items USING dbin (v) WITH (clusters = 100000)")
    with refused(WRONG_TYPE, "text[]"):
        db.execute("CREATE INDEX ON items USING dbin (words any_l2_ops)")
    with refused(WRONG_TYPE, "note", "json"):
        db.execute("CREATE INDEX ON items USING dbin (v) INCLUDE (id, note)")


def test_a_small_tenant_and_column_privileges(db, connect):
    vectors.load(db, "items", ROWS)
    db.execute("""CREATE INDEX ON items USING dbin (v); ALTER TABLE items ENABLE ROW LEVEL SECURITY;
                  CREATE POLICY own ON items USING (id % 100 = 7); GRANT SELECT (id, v) ON items TO alice;
                  GRANT SELECT (id) ON items TO bob""")
    alice = prefer_dbin(connect("alice"))
    assert {row.id % 100 for row in assert_same_as_sequential(alice, NEAREST)} == {7}
    assert len(through_dbin(alice, NEAREST)) == 10
    assert "Rows Scanned" not in dbin_scans(alice, NEAREST, analyze=True)[0]
    with refused("42501", hint=False):
        connect("bob").execute(NEAREST)


def test_repeatable_read_and_a_refit_by_another_connection(db, connect):
    vectors.load(db, "items", ROWS)
    db.execute("CREATE INDEX ON items USING dbin (v); SET dbin.tolerance = 1")
    other, more = connect(), samples.blobs(3000, 8, seed=1)
    with db.transaction():
        db.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        before, clusters = through_dbin(db, NEAREST), len(call(db, "dbin_clusters", "items"))
        other.execute("DELETE FROM items WHERE id = ANY(%s)", [[row.id for row in before]])
        vectors.append(other, "items", more, first_id=3000)
        other.execute("CALL dbin_maintain()")
        assert len(call(db, "dbin_clusters", "items")) > clusters
        assert through_dbin(db, NEAREST) == before
    assert not set(assert_same_as_sequential(db, NEAREST)) & set(before)
    other.execute("ALTER INDEX items_v_idx SET (clusters = 5); REINDEX TABLE items")
    assert len(call(db, "dbin_clusters", "items")) == 5


def test_serializable_sees_a_row_that_would_have_been_nearest(db, connect):
    vectors.load(db, "items", ROWS)
    db.execute("CREATE INDEX ON items USING dbin (v)")
    pair = [db, prefer_dbin(connect())]
    for connection in pair:
        connection.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")
        through_dbin(connection, NEAREST)
    for number, connection in enumerate(pair, 1):
        connection.execute(f"INSERT INTO items VALUES (-{number}, {Q})")
    db.execute("COMMIT")
    with refused("40001"):
        pair[1].execute("COMMIT")


def test_for_update_rechecks_a_row_that_changed(db, connect):
    vectors.load(db, "items", ROWS)
    db.execute("CREATE INDEX ON items USING dbin (v)")
    other, statement = connect(), f"SELECT id, v <-> {Q} AS distance FROM items ORDER BY 2 LIMIT 3 FOR UPDATE"
    first = through_dbin(db, statement)[0].id
    other.execute(f"BEGIN; UPDATE items SET v = {Q} WHERE id = {first}")
    found = []
    waiter = threading.Thread(target=lambda: found.extend(db.execute(statement)))
    waiter.start()
    while not scalar(other, "SELECT count(*) FROM pg_locks WHERE NOT granted"):
        assert waiter.is_alive()
    other.execute("COMMIT")
    waiter.join()
    assert found[0] == (first, 0)


def test_a_build_shows_its_phases_and_counts(db, connect):
    vectors.load(db, "items", samples.sheets(60_000, 32))
    watcher, seen = connect(), {}
    builder = threading.Thread(target=db.execute, args=["CREATE INDEX ON items USING dbin (v)"])
    builder.start()
    while builder.is_alive():
        for row in watcher.execute("SELECT * FROM pg_stat_progress_create_index"):
            seen[row.phase.removeprefix("building index: ")] = row
    assert {"sampling rows", "fitting the mixture", "assigning and coding rows", "calibrating"} <= set(seen)
    assert 0 < seen["assigning and coding rows"].tuples_done <= seen["assigning and coding rows"].tuples_total == 60_000
