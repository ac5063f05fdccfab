"""Filter columns: what the index tests, and that it loses no row by it."""

import numpy as np
import pytest

import samples
from checks import NO_COLUMN, WRONG_TYPE, refused, scalar
from harness import exact, vectors
from harness.calls import call
from harness.promise import Target
from plans import assert_same_as_sequential, by_sequential_scan, dbin_scans, literal, through_dbin

ROWS, QUERIES = samples.sheets(30_000, 16), samples.sheets(400, 16, seed=1)
Q = literal(QUERIES[0])
# Each column's type, its value for the number n from 0 to 999, and conditions that the index must test.
COLUMNS = {
    "small": ("smallint", "n - 500", ["= -3", "< -490", ">= 490::bigint", "IN (1, 2, 40000)", "= ANY ('{}')"]),
    "big": ("bigint", "CASE n WHEN 0 THEN -9223372036854775808 ELSE n::bigint << 50 END", ["< -9223372036854775807"]),
    "ratio": ("real", "(ARRAY['NaN', '-0', '-Infinity', n / 7.0]::real[])[least(n + 1, 4)]", ["= 0", "> 142", "< 1"]),
    "price": ("numeric", "n / 8.0", ["= 1.50", "BETWEEN 3 AND 4", "> 124"]),
    "flag": ("boolean", "n < 8", ["", "IS TRUE", "IS UNKNOWN", "IS NOT FALSE"]),
    "day": (
        "date",
        "date '2024-03-01' + n",
        ["> timestamptz '2026-11-20 13:00+09'", "<= timestamp '2024-03-05 01:00'"],
    ),
    "moment": ("timestamptz", "timestamptz '2024-03-31 00:00Z' + n * interval '1 h'", ["< date '2024-04-01'"]),
    "word": ("varchar(20)", "'w' || n", ["= 'w17'", "IN ('w1', 'nowhere', NULL)", "< 'w100'", "= 'w5'::name"]),
    "long": ("text", "repeat(md5(n::text), 200)", ["= repeat(md5('7'), 200)"]),
    "uid": ("uuid", "md5(n::text)::uuid", ["= md5('3')::uuid", "< '02000000-0000-0000-0000-000000000000'"]),
    "mood": ("mood", "(enum_range(NULL::mood))[least(n / 5 + 1, 3)]", ["= 'sad'", "< 'glad'", "<> 'glad'"]),
    "tags": ("integer[]", "ARRAY[n % 100, 1]", ["= '{4,1}'", "IS NULL"]),
    "tenant": ("tenant", "n", ["= 4", "NOT IN (SELECT_ALL_BUT_FEW)"]),
}
CONDITIONS = [
    f"{name} {condition}".replace("SELECT_ALL_BUT_FEW", ", ".join(map(str, range(9, 1000))))
    for name, (_, _, conditions) in COLUMNS.items()
    for condition in conditions
] + ["(tenant = 4 OR tenant IS NULL)", "tenant < 300 AND word = 'w17' AND NOT flag", "7 > tenant"]


def nearest(condition, table="items", k=10):
    return f"SELECT id FROM {table} WHERE {condition} ORDER BY v <-> {Q}, id LIMIT {k}"


def visits(db, statement, index="items_dbin"):
    """The rows that an exact search looks up in the table."""
    count = f"SELECT pg_stat_get_xact_tuples_returned('{index}'::regclass)"
    with db.transaction(force_rollback=True):
        before = scalar(db, count)
        assert_same_as_sequential(db, statement)
        return scalar(db, count) - before


def fill(db, first, end):
    values = ", ".join(f"CASE WHEN n <> 333 THEN {value} END" for _, value, _ in COLUMNS.values())
    db.execute(f"""INSERT INTO items SELECT id, v, {values}
                   FROM (SELECT *, id * 37 % 1000 AS n FROM plain WHERE id >= {first} AND id < {end}) s""")


@pytest.fixture(scope="module", params=["built", "grown"])
def typed(request, module_db):
    db = module_db
    db.execute("DROP TABLE IF EXISTS plain, items; DROP TYPE IF EXISTS mood; DROP DOMAIN IF EXISTS tenant")
    db.execute("CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad'); CREATE DOMAIN tenant AS integer")
    db.execute("SET enable_seqscan = off; SET timezone = 'Europe/Paris'")
    vectors.load(db, "plain", ROWS[:6000])
    columns = ", ".join(f"{name} {kind}" for name, (kind, _, _) in COLUMNS.items())
    db.execute(f"CREATE TABLE items (id integer, v real[], {columns})")
    fill(db, 0, 6000 if request.param == "built" else 4000)
    db.execute(f"CREATE INDEX items_dbin ON items USING dbin (v) INCLUDE ({', '.join(COLUMNS)})")
    if request.param == "grown":
        fill(db, 4000, 6000)
        db.execute("DELETE FROM items WHERE id % 11 = 0")
    db.execute("VACUUM ANALYZE items")
    call(db, "dbin_verify", "items")
    return db


@pytest.mark.parametrize("condition", CONDITIONS, ids=lambda condition: condition[:40])
def test_a_condition_is_tested_in_the_index(typed, condition):
    [scan] = dbin_scans(typed, nearest(condition))
    assert "Index Cond" in scan
    assert "Filter" not in scan
    # Without the mask, at least 500 rows lie nearer than the tenth that passes.
    assert visits(typed, nearest(condition)) < 100
    assert_same_as_sequential(typed, nearest(condition, k=6000))


@pytest.mark.parametrize("condition", ["tenant + 0 = 4", "word LIKE 'w1%'", "tenant = small", "(flag OR tenant = 1)"])
def test_other_conditions_are_tested_in_the_table(typed, condition):
    [scan] = dbin_scans(typed, nearest(condition))
    assert "Index Cond" not in scan
    assert "Filter" in scan
    assert_same_as_sequential(typed, nearest(condition))


def test_a_generic_plan_takes_its_constants_at_each_run(typed):
    with typed.transaction(force_rollback=True):
        typed.execute("SET LOCAL plan_cache_mode = force_generic_plan; SET LOCAL dbin.tolerance = 1")
        typed.execute(f"PREPARE own (integer[], text) AS {nearest('tenant = ANY ($1) AND word >= $2')}")
        for tenants, word in [("'{1,2,30}'", "'w2'"), ("'{5}'", "''"), ("NULL", "''"), ("'{5}'", "NULL")]:
            expected = by_sequential_scan(typed, nearest(f"tenant = ANY ({tenants}) AND word >= {word}"))
            assert through_dbin(typed, f"EXECUTE own ({tenants}, {word})") == expected
        typed.execute("DEALLOCATE own")


@pytest.fixture
def tenants(db):
    """`items`, with 100 tenants, of which each has one region in `area`."""
    vectors.load(db, "plain", ROWS[:8000])
    db.execute("""CREATE TABLE items AS SELECT id, v, id % 100 AS tenant, 'n' || id % 100 AS name,
                      ntile(100) OVER (ORDER BY v[1]) AS area FROM plain;
                  CREATE INDEX items_dbin ON items USING dbin (v) INCLUDE (tenant, name, area);
                  ANALYZE items; SET enable_seqscan = off""")


@pytest.mark.usefixtures("tenants")
def test_rows_are_found_through_updates_vacuums_and_maintenance(db):
    changes = [
        "UPDATE items SET tenant = 7, name = 'new' WHERE id % 40 = 3",
        "VACUUM items",
        "INSERT INTO items SELECT id + 8000, v, NULL, 'new', -1 FROM plain WHERE id < 300",
        "DELETE FROM items WHERE id % 2 = 0",
        "VACUUM items",
        "INSERT INTO items SELECT id + 9000, v, 7, 'newer', 1000 FROM plain WHERE id < 3000",
        "CALL dbin_maintain('items')",
    ]
    for change in changes:
        db.execute(change)
        call(db, "dbin_verify", "items")
        for condition in ["tenant = 7", "tenant IS NULL", "name >= 'new'", "area NOT BETWEEN 2 AND 99"]:
            assert_same_as_sequential(db, nearest(condition, k=20_000))


@pytest.mark.usefixtures("tenants")
def test_zone_maps_skip_whole_clusters(db):
    db.execute("SET dbin.tolerance = 1")
    [[spread], [local]] = (dbin_scans(db, nearest(each), analyze=True) for each in ("tenant = 1", "area = 1"))
    assert local["Clusters Scanned"] < 0.7 * spread["Clusters Scanned"]


@pytest.mark.usefixtures("tenants")
def test_a_policy_is_tested_in_the_index_and_a_leaky_operator_is_not(db, connect):
    db.execute("""ALTER TABLE items ADD price numeric; DROP INDEX items_dbin;
                  CREATE INDEX items_dbin ON items USING dbin (v) INCLUDE (tenant, price);
                  GRANT SELECT ON items TO alice; ALTER TABLE items ENABLE ROW LEVEL SECURITY;
                  CREATE POLICY own ON items USING (tenant = current_setting('app.tenant')::integer)""")
    alice = connect("alice")
    alice.execute("SET app.tenant = 42; SET enable_seqscan = off")
    [scan] = dbin_scans(
        alice, nearest("price IS NULL AND coalesce(price, 1) > 0 AND (price > 0 OR price IS NULL)"), analyze=True
    )
    assert "app.tenant" in scan["Index Cond"]
    assert ">" not in scan["Index Cond"]
    assert "Rows Scanned" not in scan
    assert {row.id % 100 for row in assert_same_as_sequential(alice, nearest("true"))} == {42}


@pytest.mark.usefixtures("tenants")
def test_another_collation_is_tested_in_the_table_and_a_changed_one_waits_for_maintenance(db):
    db.execute("UPDATE items SET name = upper(name) WHERE id % 3 = 0; REINDEX TABLE items")
    other = scalar(
        db, "SELECT coalesce(min(collname) FILTER (WHERE collname = 'und-x-icu'), 'POSIX') FROM pg_collation"
    )
    [scan] = dbin_scans(db, nearest(f"name < 'n2' COLLATE \"{other}\" AND name = 'n1' COLLATE \"{other}\""))
    assert ("<" in scan["Filter"], "=" in scan["Index Cond"]) == (True, True)
    for collation in (other, "default"):
        db.execute(f'ALTER TABLE items ALTER name TYPE text COLLATE "{collation}"')
        db.execute("INSERT INTO items SELECT id, v, 1, 'N15' FROM plain WHERE id < 5")
        assert_same_as_sequential(db, nearest("name BETWEEN 'N1' AND 'N2'", k=9000))
        call(db, "dbin_verify", "items")
        assert '"name"' in scalar(db, "SELECT advice FROM dbin_status")
    db.execute("CALL dbin_maintain('items')")
    assert visits(db, nearest("name = 'n17'")) < 40


def test_a_collation_that_ignores_case(db):
    if not db.execute("SELECT FROM pg_collation WHERE collname = 'und-x-icu'").rowcount:
        pytest.skip("this server has no ICU")
    vectors.load(db, "plain", ROWS[:4000])
    db.execute("""CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
                  CREATE TABLE items AS SELECT id, v,
                      (CASE id % 2 WHEN 0 THEN 'a' ELSE 'A' END || id / 2) COLLATE loose AS name FROM plain;
                  CREATE INDEX items_dbin ON items USING dbin (v) INCLUDE (name); SET enable_seqscan = off""")
    for number in range(0, 2000, 97):
        assert len(assert_same_as_sequential(db, nearest(f"name = 'A{number}'"))) == 2
    assert len(assert_same_as_sequential(db, nearest("name = 'A7' COLLATE \"C\""))) == 1


def test_dbin_build_takes_filters_and_a_rewrite_keeps_them(db):
    vectors.load(db, "items", ROWS[:4000])
    db.execute('ALTER TABLE items ADD "Odd name" integer, ADD note json; UPDATE items SET "Odd name" = id % 50')
    for names, state, mention in [(["note"], WRONG_TYPE, "json"), (["none"], NO_COLUMN, "none")]:
        with refused(state, mention):
            call(db, "dbin_build", "items", "v", filters=names)
    with refused("54011", 16, 15):
        db.execute(f"CREATE INDEX ON items USING dbin (v) INCLUDE ({', '.join(['id'] * 16)})")
    [built] = call(db, "dbin_build", "items", "v", filters=["Odd name", "Odd name"])
    db.execute("UPDATE items SET v = v[2:] || v[1] WHERE id % 2 = 0; SET enable_seqscan = off")
    db.execute("CALL dbin_maintain('items', rewrite => true)")
    assert visits(db, nearest('"Odd name" = 3'), built.index) < 40


@pytest.fixture(scope="module")
def regions():
    """Filters that are unkind to a search: by chance, by position, of a few regions and of the loneliest rows."""
    anchors = np.linalg.norm(ROWS[:, None] - ROWS[:200], axis=2)
    scores = {
        "chance": np.random.default_rng(0).random(len(ROWS)),
        "place": ROWS[:, 0],
        "region": anchors.argmin(axis=1),
        "lonely": -anchors.min(axis=1),
    }
    return {name: np.argsort(np.argsort(score, kind="stable")) for name, score in scores.items()}


@pytest.mark.on_one_version
def test_the_tolerance_holds_under_masks(db, regions):
    vectors.load(db, "plain", ROWS)
    vectors.load(db, "queries", QUERIES)
    db.execute(
        f"""CREATE TABLE items AS SELECT id, v, {", ".join(regions)} FROM plain
            JOIN unnest({", ".join(["%s::integer[]"] * len(regions))})
            WITH ORDINALITY u ({", ".join(regions)}, n) ON n = id + 1""",
        [ranks.tolist() for ranks in regions.values()],
    )
    db.execute(f"CREATE INDEX ON items USING dbin (v) INCLUDE ({', '.join(regions)}); ANALYZE items")
    db.execute("SET enable_seqscan = off; SET dbin.tolerance = 0.9; SET dbin.audit_rate = 0")
    for name, ranks in regions.items():
        for count, k in [(15_000, 10), (3000, 1), (600, 10)]:
            own = f"SELECT id FROM items WHERE {name} < {count} ORDER BY v <-> q.v LIMIT {k}"
            search = f"SELECT ARRAY({own}) FROM queries q ORDER BY id"
            answers = [row[0] for row in through_dbin(db, search)]
            truth = exact.nearest_distances(ROWS[ranks < count], QUERIES, k)
            assert Target("tolerance", 0.9).is_kept(exact.grade(ROWS, QUERIES, answers, truth)), (name, count)
            assert all(len(answer) == k and ranks[answer].max() < count for answer in answers)
            assert "target met" in dbin_scans(db, search, analyze=True)[0]["Stop Reason"]
