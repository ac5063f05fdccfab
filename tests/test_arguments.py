"""Every function in the catalog, called with NULL, empty, huge and wrongly typed arguments.

A call may succeed or be refused, but never crashes, runs on or ends in an internal error. A new function is covered
as it is; a new type of argument fails these tests until it has its values here.
"""

import itertools
from random import Random

import psycopg
import pytest

from checks import assert_no_internal_error, scalar

SETUP = """
    CREATE TABLE items (id integer PRIMARY KEY, v real[], x float8, note text);
    INSERT INTO items SELECT i, ARRAY[i, i % 7], i FROM generate_series(1, 260) i;
    SELECT dbin_build('items', 'v');
    CREATE TABLE bare AS SELECT id, v, x FROM items;
    CREATE TABLE vacant (id integer, v real[]); CREATE INDEX vacant_v ON vacant USING dbin (v);
    CREATE TABLE nulls AS SELECT NULL::real[] AS v; CREATE INDEX ON nulls USING dbin (v);
    CREATE TABLE parent (id integer, v real[]) PARTITION BY hash (id); CREATE INDEX parent_v ON parent USING dbin (v);
    CREATE TABLE columnless (); CREATE VIEW shown AS TABLE bare; CREATE SEQUENCE counter;
    CREATE TYPE pair AS (v real[]);
    CREATE MATERIALIZED VIEW later AS TABLE bare WITH NO DATA; CREATE INDEX ON later USING dbin (v);
    CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
    CREATE FOREIGN TABLE remote (v real[]) SERVER nowhere; CREATE DOMAIN embedding AS real[];
    SET statement_timeout = '30s'; SET dbin.audit_rate = 0"""
RELATIONS = "bare vacant vacant_v nulls parent parent_v columnless shown counter pair later remote items_pkey pg_class"
ARRAYS = [
    *("'{}'", "'{NULL}'", "'{1,NULL}'", "'{{1,2},{3,4}}'", "'[5:6]={1,2}'", "'{0,0}'", "'{-1,-1}'", "'{NaN,1}'"),
    *("'{Infinity,1}'", "'{3e38,-3e38}'", "'{1e-45,0}'", "'{{{{{{1}}}}}}'", "array_fill(1, '{16001}')"),
    *("array_fill(1, '{2000000}')", "array_fill(1, '{1100,1100}')", "'[2147483645:2147483646]={1,2}'"),
]
TEXTS = ["''", "' '", "'{'", "'{}'", "'[]'", "'\"'", "'x'", "'ctid'", "'é☃'", "'{v,NULL}'", "'; SELECT 1 / 0 --'"]
TEXTS += ["repeat('x', 10000000)", "repeat('{', 1000000)", "'[' || repeat('1,', 1000000) || '1]'"]
ANYTHING = [
    *(f"{array}::real[]" for array in ARRAYS),
    *(
        f"NULL::{name}"
        for name in ("bare", "vacant", "parent", "shown", "pair", "later", "remote", "pg_class", "items[]")
    ),
    *(
        "1",
        "true",
        "now()",
        "ROW(1, 2)",
        "ROW('{1,2}'::real[])",
        "ROW(1, '{1,2,3}', 1, 'x', 1)::items",
        """'{"v": [1, [2]]}'::jsonb""",
        """'{"v": {"v": null}}'::json""",
        "to_jsonb(repeat('(', 100000))",
        "'{}'::jsonb",
        "'\\x00'::bytea",
        "'{a,b}'::text[]",
        "'(1,2)'::point",
        "'1 2'::int2vector",
    ),
    *(
        "'1 2'::oidvector",
        "'{1,2}'::embedding",
        "ARRAY['{1,2}'::embedding]",
        "'{1e1000,1}'::numeric[]",
        "'{1,2}'::money[]",
    ),
    *(
        "'{9223372036854775807,1}'::bigint[]",
        "'[1,2]'::cstring",
        "'[1,2]'::name",
        "'[1,2]'::char(9)",
        "pg_sleep(0)",
        "NULL::record",
    ),
]
BAD = {
    "regclass": [*(f"'{name}'" for name in RELATIONS.split()), "0", "4294967295", "'pg_toast.pg_toast_2619'"],
    "text": TEXTS,
    "text[]": ["'{}'", "'{NULL}'", "'{v,v}'", "'{{x},{id}}'", "'{x,note}'", "array_fill('x'::text, '{1000000}')"],
    "integer": ["0", "-1", "1", "65536", "1000000", "2147483647", "-2147483647 - 1"],
    "bigint": ["0", "-1", "1", "9223372036854775807"],
    "double precision": ["0", "-1", "1", "'NaN'", "'Infinity'", "'-Infinity'", "1e308", "5e-324", "1 - 1e-16"],
    "boolean": ["true", "false"],
    "real[]": ARRAYS,
    "double precision[]": [*ARRAYS, "'{1e308,1e308}'", "'{1e100,1e-300}'", "'{5e-324,5e-324}'"],
    "jsonb": [
        "'null'",
        "'{}'",
        "'[]'",
        "'1e100000'",
        "repeat('[', 3000) || repeat(']', 3000)",
        "to_json(repeat('x', 9999999))",
    ],
    "dbin_named": ["'{}'", """'{"x": -1}'""", """'{"x": 1e999}'""", "'[null]'", "'{x,note}'", *TEXTS],
    "record": ["ROW()", "ROW(NULL::text)", "ROW('{1}'::real[])", "ROW('NaN'::numeric, 'infinity'::date)", "ROW('x')"],
    "anyelement": ANYTHING,
    '"any"': ANYTHING + TEXTS,
}
# By an argument's name and type, or else by its type, what makes the call succeed.
GOOD = {
    "regclass": "'items'",
    "index regclass": "'items_dbin_idx'",
    "text": "'v'",
    "text[]": "'{v}'",
    "query text": "'[1,2]'",
    "metric text": "'l2'",
    "covariance text": "'shared'",
    "integer": "2",
    "bigint": "100",
    "double precision": "0.9",
    "recall double precision": "NULL",
    "boolean": "false",
    "real[]": "'{1,2}'",
    "double precision[]": "'{1,2}'",
    "matrix double precision[]": "NULL",
    "jsonb": "dbin_fit('items', 'v')",
    "index text": "'items_dbin_idx'",
    "missing text": "'skip'",
    "rewrite boolean": "true",
    "columns dbin_named": "'{id,x}'",
    "weights dbin_named": """'{"x": 2}'""",
    "record": "ROW(1, 'a'::text)",
    "relation anyelement": "NULL::items",
    "row anyelement": "(SELECT items FROM items LIMIT 1)",
    "anyelement": "'{1,2}'::real[]",
    '"any"': "'{1,2}'::real[]",
}
FUNCTIONS = """
    SELECT proname AS name, prokind = 'p' AS is_procedure, proretset, proargnames[:pronargs] AS names,
        ARRAY(SELECT unnest(proargtypes)::regtype::text) AS types
    FROM pg_proc p JOIN pg_depend ON classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e'
    JOIN pg_extension e ON e.oid = refobjid AND extname = 'dbin'
    WHERE 'internal'::regtype <> ALL (proargtypes) AND prorettype <> 'trigger'::regtype
        AND prolang <> (SELECT oid FROM pg_language WHERE lanname = 'internal') ORDER BY p.oid"""


@pytest.fixture(scope="module")
def functions(module_db):
    module_db.execute(SETUP)
    found = module_db.execute(FUNCTIONS).fetchall()
    assert len(found) > 30
    return found


def good_arguments(function):
    names = function.names or itertools.repeat("")
    return [GOOD.get(f"{name} {kind}") or GOOD[kind] for name, kind in zip(names, function.types, strict=False)]


def statement(function, changed):
    """The call with the arguments at the places in `changed` replaced."""
    values = [changed.get(place, good) for place, good in enumerate(good_arguments(function))]
    typed = (
        value if "any" in kind or kind == "record" else f"({value})::{kind}"
        for value, kind in zip(values, function.types, strict=True)
    )
    return f"{'CALL' if function.is_procedure else 'SELECT * FROM'} {function.name}({', '.join(typed)})"


def is_refused(db, statement):
    try:
        with db.transaction(force_rollback=True):
            db.execute(statement)
    except psycopg.Error as error:
        assert_no_internal_error(error, statement)
        return True
    return False


def test_the_calls_are_right_as_they_stand(module_db, functions):
    assert [each.name for each in functions if is_refused(module_db, statement(each, {}))] == []


@pytest.mark.on_one_version
def test_each_argument_alone(module_db, functions):
    outcomes = [
        is_refused(module_db, statement(function, {place: value}))
        for function in functions
        for place, kind in enumerate(function.types)
        for value in ["NULL", *BAD[kind]]
    ]
    assert 0.3 < sum(outcomes) / len(outcomes) < 0.9
    assert scalar(module_db, "SELECT rows FROM dbin_verify('items')") == 260


@pytest.mark.on_one_version
def test_arguments_in_pairs_and_all_null(module_db, functions):
    rng, outcomes = Random(0), []
    for function in (each for each in functions if len(each.types) > 1):
        outcomes.append(is_refused(module_db, statement(function, dict.fromkeys(range(len(function.types)), "NULL"))))
        for _ in range(30):
            places = rng.sample(range(len(function.types)), 2)
            changed = {place: rng.choice(["NULL", *BAD[function.types[place]]]) for place in places}
            outcomes.append(is_refused(module_db, statement(function, changed)))
    assert set(outcomes) == {True, False}


def test_as_part_of_an_aggregate(module_db, functions):
    """PostgreSQL then calls a function with no expression and, for a window, reads a NULL result's value."""
    outcomes = []
    for function in (each for each in functions if each.types and not each.is_procedure and not each.proretset):
        first, *others = function.types
        inputs = ", ".join(others or [first])
        for value in ["NULL", good_arguments(function)[0], *BAD[first][:3]]:
            arguments = ", ".join(f"NULL::{kind}" for kind in others or [first])
            keep = f"CREATE FUNCTION keep({first}, {inputs}) RETURNS {first} RETURN ({value})::{first}"
            options = f"sfunc = keep, stype = {first}, finalfunc = {function.name}" + (
                ", finalfunc_extra" if others else ""
            )
            made = f"{keep}; CREATE AGGREGATE ending({inputs}) ({options})"
            outcomes.append(
                is_refused(module_db, f"{made}; SELECT ending({arguments}) OVER (); SELECT ending({arguments})")
            )
    assert outcomes.count(False) > 10


def test_a_null_from_a_final_function(db):
    db.execute("CREATE AGGREGATE as_vector(float8) (sfunc = array_append, stype = float8[], finalfunc = dbin_row)")
    assert scalar(db, "SELECT as_vector(NULL) OVER ()") is None


@pytest.mark.parametrize("table", ["items", "bare", "columnless", "shown"])
def test_the_trigger_function_fired_in_every_way(module_db, functions, table):
    outcomes = []
    for timing, level, event in itertools.product(
        ["BEFORE", "AFTER", "INSTEAD OF"],
        ["ROW", "STATEMENT"],
        [
            f"INSERT INTO {table} DEFAULT VALUES",
            f"UPDATE {table} SET v = v",
            f"DELETE FROM {table}",
            f"TRUNCATE {table}",
        ],
    ):
        trigger = f"CREATE TRIGGER own {timing} {event.split()[0]} ON {table} FOR EACH {level}"
        outcomes.append(is_refused(module_db, f"{trigger} EXECUTE FUNCTION dbin_set_cluster_id(); {event}"))
    assert sum(outcomes) >= 18
    assert is_refused(module_db, "SELECT dbin_set_cluster_id()")
    assert is_refused(module_db, "SELECT dbin_handler(NULL)")
