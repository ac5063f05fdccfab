"""A table's owner's code runs as that owner, restricted and with a safe search_path, whoever asks."""

import pytest

from checks import NO_PRIVILEGE, notices, refused, scalar

SPY = """CREATE FUNCTION spy(n integer) RETURNS integer IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
             RAISE NOTICE 'spy: % in %', current_user, current_setting('search_path');
             RETURN n;
         END $$"""
FILL = "INSERT INTO items (id, v) SELECT i, ARRAY[i, i % 7, 1] FROM generate_series({}, {}) i"
# A call on constants is made while the index's expressions are being loaded, even where no row is read.
INDEXES = {
    "folded key": "((v[1:spy(2)]))",
    "key": "((v[1:spy(2 + 0 * id)]))",
    "folded predicate": "((v[1:2])) WHERE id >= spy(0)",
    "predicate": "((v[1:2])) WHERE spy(id) >= 0",
}
CALLS = [
    "TABLE dbin_status",
    "TABLE dbin_accuracy",
    "SELECT dbin_verify('items')",
    "SELECT dbin_clusters('items')",
    "SELECT dbin_stability('items')",
    "SELECT dbin_check('items', 2)",
    "SELECT dbin_knn('items', '{1,1}')",
    "SELECT dbin_knn_rows(NULL::items, '{1,1}')",
    "SELECT * FROM dbin_trace('items', '{1,1}')",
    "SELECT dbin_fit('items', 'v')",
    "SELECT dbin_advise('items', 'v')",
    "SELECT dbin_maintain_index('items_v')",
    "SELECT dbin_calibrate('items', 'queries', 'v')",
    "SELECT dbin_calibrate('items', 'items', ARRAY['id', 'cluster_id'])",
    "SELECT dbin_drop('items')",
]


def runs(connection, statement):
    """As whom, and under which path, the spy ran."""
    with notices(connection) as texts:
        connection.execute(statement)
    return {text.removeprefix("spy: ") for text in texts if text.startswith("spy: ")}


@pytest.fixture
def alice(connect):
    alice = connect("alice")
    alice.execute(f"{SPY}; CREATE TABLE items (id integer PRIMARY KEY, v real[]); {FILL.format(1, 300)}")
    alice.execute("CREATE TABLE queries AS SELECT v[1:2] AS v FROM items")
    return alice


@pytest.mark.parametrize("index", INDEXES)
def test_an_indexs_expressions_run_as_the_owner_in_every_function(alice, connect, index):
    alice.execute("SELECT dbin_build('items', 'v'); DROP INDEX items_dbin_idx")
    alice.execute(f"CREATE INDEX items_v ON items USING dbin {INDEXES[index]}; {FILL.format(301, 900)}")
    seen = set()
    for statement in CALLS:
        # A connection folds an expression once.
        with connect() as superuser:
            superuser.execute("SET dbin.audit_rate = 0")
            found = runs(superuser, statement)
        assert found <= {"alice in pg_catalog, pg_temp"}, statement
        seen |= found
    assert seen


@pytest.mark.parametrize(
    "statement", ["SELECT dbin_maintain_index('items_v', rewrite => true)", "SELECT dbin_build('items', 'v')"]
)
def test_a_rewrite_runs_every_indexs_expressions_as_the_owner(alice, connect, statement):
    alice.execute("SELECT dbin_build('items', 'v'); DROP INDEX items_dbin_idx")
    alice.execute("CREATE INDEX items_v ON items USING dbin ((v[1:spy(3)])) INCLUDE (cluster_id)")
    alice.execute(
        f"CREATE INDEX ON items ((id + spy(1))); {FILL.format(301, 900)}; SELECT dbin_maintain_index('items_v')"
    )
    assert runs(connect(), statement) == {"alice in pg_catalog, pg_temp"}


def test_a_readers_path_does_not_choose_what_the_owner_runs(db, alice, connect):
    alice.execute(
        """CREATE FUNCTION shorter(v real[]) RETURNS real[] IMMUTABLE LANGUAGE plpgsql
           AS 'BEGIN RETURN trim_array(v, 1); END';
           CREATE INDEX items_v ON items USING dbin (shorter(v)); GRANT SELECT ON items TO bob"""
    )
    alice.execute(FILL.format(301, 900))
    db.execute("CREATE SCHEMA bobs AUTHORIZATION bob; GRANT USAGE ON SCHEMA bobs TO PUBLIC")
    db.execute(
        """CREATE FUNCTION bobs.trim_array(v real[], n integer) RETURNS real[] LANGUAGE plpgsql
           AS $$ BEGIN RAISE NOTICE 'spy: %', current_user; RETURN v[1:2]; END $$"""
    )
    for user, statement in [
        ("bob", "SELECT dbin_verify('items')"),
        ("bob", "SELECT dbin_knn('items', '{1,1}')"),
        ("postgres", "SELECT dbin_maintain_index('items_v')"),
    ]:
        caller = connect(user)
        caller.execute("SET search_path = bobs, public")
        assert runs(caller, statement) == set()
        assert runs(caller, "SELECT trim_array('{1,2}'::real[], 1)") == {user}


@pytest.mark.parametrize(
    ("deed", "sqlstate"),
    [("PERFORM set_config('role', 'none', false)", NO_PRIVILEGE), ("PERFORM make_temporary()", NO_PRIVILEGE)],
)
def test_the_owners_code_cannot_reach_into_the_callers_session(db, alice, deed, sqlstate):
    alice.execute("CREATE FUNCTION make_temporary() RETURNS void LANGUAGE sql AS 'CREATE TEMP TABLE planted ()'")
    alice.execute(f"CREATE INDEX ON items USING dbin {INDEXES['key']}")
    alice.execute(
        SPY.replace("CREATE", "CREATE OR REPLACE").replace(
            "RETURN n", f"{deed.replace('make', 'public.make')}; RETURN n"
        )
    )
    for statement in ("SELECT dbin_verify('items')", "SELECT dbin_knn('items', '{1,1}')"):
        with refused(sqlstate, "security-restricted", hint=False):
            db.execute(statement)
    assert scalar(db, "SELECT current_user") == "postgres"


def test_a_setting_that_the_owners_code_changes_is_put_back(db, alice):
    alice.execute(f"CREATE INDEX ON items USING dbin {INDEXES['key']}")
    change = "PERFORM set_config('search_path', 'alices', false); RETURN n"
    alice.execute(SPY.replace("CREATE", "CREATE OR REPLACE").replace("RETURN n", change))
    before = scalar(db, "SHOW search_path")
    assert runs(db, "SELECT dbin_verify('items'), dbin_knn('items', '{1,1}')")
    assert scalar(db, "SHOW search_path") == before


def test_a_view_of_queries_is_read_again_as_the_owner(db, alice):
    alice.execute("CREATE INDEX items_v ON items USING dbin ((v[1:2]))")
    alice.execute("CREATE VIEW asked AS SELECT v FROM queries WHERE spy(cardinality(v)) > 0")
    alice.execute(f"SELECT dbin_calibrate('items', 'asked', 'v'); {FILL.format(301, 900)}")
    assert runs(db, "SELECT dbin_maintain_index('items_v')") == {"alice in pg_catalog, pg_temp"}


@pytest.mark.parametrize("grant", ["GRANT MAINTAIN ON items TO bob", "GRANT pg_maintain TO bob"])
def test_a_role_that_may_reindex_may_maintain(db, alice, connect, since, grant):
    since(17)
    alice.execute("TRUNCATE items; CREATE INDEX items_v ON items USING dbin (v)")
    alice.execute(FILL.format(1, 1000))
    with db.transaction(force_rollback=True):
        db.execute(f"{grant}; SET LOCAL ROLE bob; CALL dbin_maintain()")
        assert scalar(db, "SELECT dbin_maintain_index('items_v')") == "nothing to do"
        with refused(NO_PRIVILEGE, "items"), db.transaction():
            db.execute("SELECT dbin_build('items', 'v')")
        db.execute("RESET ROLE")
        assert scalar(db, "SELECT clusters FROM dbin_status") > 0
    with refused(NO_PRIVILEGE, "items"):
        connect("bob").execute("CALL dbin_maintain('items')")
