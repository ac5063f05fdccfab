"""Rows like this one, on tables of numbers, dates, booleans and categories. The distances come from NumPy."""

import datetime
import json
from decimal import Decimal

import numpy as np
import pytest

from checks import (
    BAD_ARGUMENT,
    BAD_VECTOR,
    NO_COLUMN,
    NO_INDEX,
    NO_PRIVILEGE,
    NOT_READY,
    PAST_LIMIT,
    WRONG_TYPE,
    ids,
    notices,
    objects,
    refused,
    scalar,
)
from harness import exact, upkeep, vectors
from harness.calls import call, search_all
from harness.plain import Plain
from harness.promise import Target, confidence_groups
from plans import assert_same_as_sequential, dbin_scans, through_dbin, without_dbin

BAD_TEXT = "22P02"
SEASONS = ["winter", "spring", "summer", "autumn"]
SCALED = {"standardize": True, "missing": "mean"}
# Weights and means are kept to 30 bits.
CLOSE = 1e-7
QUERY = {"day": "2013-05-01", "late": True, "season": "spring", "minutes": 90, "carrier": "c3"}


def trips(count, seed=0, null_share=0.0, carriers=12):
    rng = np.random.default_rng(seed)
    days, carrier = rng.integers(0, 365, count), rng.zipf(1.5, count) % carriers
    columns = {
        "day": ("date", [datetime.date(2013, 1, 1) + datetime.timedelta(int(day)) for day in days]),
        "late": ("boolean", (rng.random(count) < 0.3).tolist()),
        "season": ("text", [SEASONS[day // 92] for day in days]),
        "minutes": ("float8", rng.gamma(3 + carrier, 20).tolist()),
        "carrier": ("varchar(8)", [f"c{own}" for own in carrier]),
    }
    holed = {
        name: (kind, [None if rng.random() < null_share else v for v in own]) for name, (kind, own) in columns.items()
    }
    return Plain.of(**holed)


def assert_nearest(found, points, query, k, without=None):
    """`found` has ids and distances."""
    true = np.sqrt(((points - query) ** 2).sum(axis=1))
    if without is not None:
        true[without] = np.nan
    assert len(set(ids(found))) == len(found)
    np.testing.assert_allclose([row.distance for row in found], true[ids(found)], rtol=CLOSE, atol=CLOSE)
    np.testing.assert_allclose(true[ids(found)], np.sort(true[~np.isnan(true)])[:k], rtol=CLOSE, atol=CLOSE)


def assert_exact(db, table, points, stored, name="trips"):
    """In each way of asking: for the rows of `table` after the `stored` ones, and for some of those."""
    db.execute("SET dbin.tolerance = 1")
    for query, point in zip(table[stored:].objects(), points[stored:], strict=True):
        ordered = f"SELECT id, dbin_distance(t, %(q)s::jsonb) AS distance FROM {name} t ORDER BY 2 LIMIT 10"
        by_order = [row for row in db.execute(ordered, {"q": query}) if row.distance is not None]
        for found in (call(db, "dbin_knn", name, json.loads(query)), by_order):
            assert_nearest(found, points[:stored], point, 10)
    for own in range(0, stored, stored // 10):
        similar = f"SELECT (n.item).id, n.distance FROM {name} t, dbin_similar(t, k => 5) n WHERE t.id = {own}"
        assert_nearest(db.execute(similar).fetchall(), points[:stored], points[own], 5, without=own)
    db.execute("RESET dbin.tolerance")


@pytest.fixture
def built(db):
    table = trips(4000)
    table.load(db, "trips")
    call(db, "dbin_build", "trips", table.names, **SCALED)
    db.execute("ANALYZE trips")
    return table


@pytest.mark.parametrize("rewrite", [True, False])
@pytest.mark.parametrize(
    "options",
    [{}, {"standardize": True}, {"missing": "mean"}, SCALED | {"weights": {"season": 0.5, "minutes": 4, "late": 0}}],
    ids=str,
)
def test_distances_follow_the_options_also_after_a_rebuild_and_a_restore(db, restored, options, rewrite):
    table = trips(3530, null_share=0.04)
    points = table.points(slice(3000), **options)
    table[:3000].load(db, "trips")
    [summary] = call(db, "dbin_build", "trips", table.names, rewrite=rewrite, **options)
    skipped = int(np.isnan(points[:3000, 0]).sum())
    assert (summary.rows, summary.skipped, summary.dimensions) == (3000 - skipped, skipped, 5)
    table[3000:3500].append(db, "trips", 3000)
    assert_exact(db, table, points, 3500)
    call(db, "dbin_verify", "trips")
    db.execute("REINDEX TABLE trips")
    for each in (db, restored(db)):
        assert_exact(each, table, points, 3500)


@pytest.mark.parametrize("by", ["dbin_build", "CREATE INDEX"])
def test_every_type_of_column(db, by):
    rng, count = np.random.default_rng(0), 1020
    instants = [datetime.datetime(2020, 1, 1) + datetime.timedelta(seconds=int(s)) for s in rng.integers(0, 4e5, count)]
    cents = [Decimal(int(own)) / 100 for own in rng.integers(-300, 300, count)]
    small = rng.integers(0, 4, (8, count)).tolist()
    db.execute("CREATE TYPE mood AS ENUM ('m0', 'm1', 'm2', 'm3'); CREATE DOMAIN age AS int2 CHECK (VALUE >= 0)")
    table = Plain.of(
        price=("money", cents),
        amount=("numeric", cents[::-1]),
        at=("timestamp", instants),
        zoned=("timestamptz", [own.replace(tzinfo=datetime.UTC) for own in instants[::-1]]),
        wait=("interval", [own - instants[0] for own in np.roll(instants, 7)]),
        age=("age", small[0]),
        big=("bigint", small[1]),
        half=("real", [own / 2 for own in small[2]]),
        mood=("mood", [f"m{own}" for own in small[3]]),
        code=("char(5)", [f"k{own}" for own in small[4]]),
        owner=("uuid", [f"00000000-0000-0000-0000-00000000000{own}" for own in small[5]]),
    )
    table[:1000].load(db, "trips")
    if by == "dbin_build":
        call(db, "dbin_build", "trips", table.names)
    else:
        db.execute(f"CREATE INDEX ON trips USING dbin ({', '.join(table.names)})")
    db.execute("SET TimeZone = 'Asia/Tokyo'; ALTER TYPE mood RENAME VALUE 'm0' TO 'calm'")
    table.values["mood"][table.values["mood"] == "m0"] = "calm"
    assert_exact(db, table, table.points(), 1000)


def test_an_interval_counts_as_extract_has_it_and_infinity_is_refused(db):
    db.execute("CREATE TABLE t (wait interval, day date); CREATE INDEX ON t USING dbin (wait, day)")
    db.execute("INSERT INTO t VALUES ('1 year 2 months -3 days 12:00', '1970-01-01')")
    [found] = call(db, "dbin_knn", "t", [0, 0])
    assert found.distance == scalar(db, "SELECT extract(epoch FROM wait)::float8 / 86400 FROM t")
    with refused(BAD_VECTOR, '"day"', "Infinity"):
        db.execute("INSERT INTO t VALUES ('1 day', 'infinity')")


@pytest.mark.on_one_version
@pytest.mark.parametrize("weights", [{}, {"season": 0.05, "carrier": 0.02}, {"season": 30, "carrier": 30}], ids=str)
def test_the_tolerance_is_kept_on_mixed_columns(db, weights):
    count, rng = 31_000, np.random.default_rng(1)
    base = trips(count, null_share=0.02, carriers=40)
    more = {f"x{i}": ("float8", own.tolist()) for i, own in enumerate(rng.normal(size=(5, count)))}
    table = Plain.of(**{name: (base.types[name], own) for name, own in base.values.items()}, **more)
    points = table.points(slice(30_000), weights=weights, **SCALED)
    table[:30_000].load(db, "trips")
    table[30_000:].load_as_json(db, "queries")
    call(db, "dbin_build", "trips", table.names, weights=weights, **SCALED)
    db.execute("SET dbin.audit_rate = 0")
    rows, queries = points[:30_000], points[30_000:]
    truth = exact.nearest_distances(rows, queries, 10)
    for k, target in [(1, Target("tolerance", 0.9)), (10, Target("tolerance", 0.99)), (10, Target("tolerance", 0.9))]:
        answers = search_all(db, "trips", "queries", k=k, **target.option)
        grades = exact.grade(rows, queries, answers.ids, truth[:, :k], CLOSE)
        assert target.is_kept(grades, 3)
        assert all(group.is_honest for group in confidence_groups(answers.confidence, grades.exact))
    assert answers.rows_scanned.mean() < 0.25 * len(rows)
    similar = (
        "SELECT ARRAY(SELECT (item).id FROM dbin_similar(t, tolerance => 0.9)) FROM trips t WHERE id < 1000 ORDER BY id"
    )
    truth = exact.nearest_distances(rows, rows[:1000], 11)[:, 1:]
    assert target.is_kept(exact.grade(rows, rows[:1000], [own for (own,) in db.execute(similar)], truth, CLOSE), 3)


@pytest.mark.on_one_version
@pytest.mark.parametrize("form", ["columns", "one-hot vectors"])
def test_the_tolerance_is_kept_where_a_few_values_of_a_long_tail_have_most_rows(db, form):
    """Each value's rows are a group of twins, and the large groups are the hard ones."""
    count, stored, rng = 12_500, 10_000, np.random.default_rng(3)
    numbers = {name: ("float8", rng.random(count).tolist()) for name in "ab"}
    table = Plain.of(zip=("text", [f"z{own:.0f}" for own in 900 ** rng.random(count)]), **numbers)
    points = table.points(slice(stored), standardize=True)
    rows, queries = points[:stored], points[stored:]
    if form == "columns":
        table[:stored].load(db, "items")
        table[stored:].load_as_json(db, "queries")
        call(db, "dbin_build", "items", table.names, standardize=True, rewrite=False)
    else:
        vectors.load(db, "items", rows.astype(np.float32))
        vectors.load(db, "queries", queries.astype(np.float32))
        db.execute("CREATE INDEX ON items USING dbin (v)")
    db.execute("SET dbin.audit_rate = 0")
    answers, target = search_all(db, "items", "queries", k=50, tolerance=0.95), Target("tolerance", 0.95)
    grades = exact.grade(rows, queries, answers.ids, exact.nearest_distances(rows, queries, 50), 1e-5)
    assert target.is_kept(grades, 3)
    assert all(group.is_honest for group in confidence_groups(answers.confidence, grades.exact))
    assert np.median(answers.confidence) < 1


def test_values_that_the_fit_has_not_seen_get_true_distances_until_a_refit_learns_them(db):
    table = trips(6030)
    table.values["carrier"][4000:] = [f"new{own % 5}" for own in range(2030)]
    table.values["carrier"][-10:] = "never"
    points = table.points(slice(4000), **SCALED)
    table[:4000].load(db, "trips")
    call(db, "dbin_build", "trips", table.names, **SCALED)
    table[4000:6000].append(db, "trips", 4000)
    db.execute("SET dbin.tolerance = 0.5")
    for query, point in zip(table[6000:].objects(), points[6000:], strict=True):
        assert_nearest(call(db, "dbin_knn", "trips", json.loads(query)), points[:6000], point, 10)

    def why_exact():
        query = table[6000:].objects()[0]
        [scan] = dbin_scans(db, f"SELECT id FROM trips t ORDER BY dbin_distance(t, '{query}') LIMIT 5", analyze=True)
        return scan.get("Exact Because", "")

    assert "has not seen" in why_exact()
    assert "refit" in scalar(db, "SELECT advice FROM dbin_status")
    db.execute("CALL dbin_maintain()")
    assert "has not seen" not in why_exact()
    assert_exact(db, table, points, 6000)


@pytest.mark.usefixtures("maintained")
def test_an_index_that_was_made_empty_learns_its_categories_as_they_come(db):
    table = trips(20_020).only(["minutes", "carrier", "late"])
    table = table[
        np.concatenate([np.argsort(table.values["carrier"][:20_000], kind="stable"), np.arange(20_000, 20_020)])
    ]
    table.create(db, "trips")
    db.execute("CREATE INDEX ON trips USING dbin (minutes, carrier, late)")
    for first in range(0, 20_000, 5000):
        table[first : first + 5000].append(db, "trips", first)
        upkeep.settle(db)
    assert_exact(db, table, table.points(), 20_000)
    call(db, "dbin_verify", "trips")
    last = table[19_999:].objects()[0]
    [scan] = dbin_scans(db, f"SELECT id FROM trips t ORDER BY dbin_distance(t, '{last}') LIMIT 5", analyze=True)
    assert "has not seen" not in scan.get("Exact Because", "")


def test_too_many_values_stop_a_build_but_neither_an_insert_nor_a_restore(db, restored):
    table = Plain.of(
        x=("float8", np.linspace(0, 3, 2520).tolist()), tag=("text", [f"t{own % 1200}" for own in range(2520)])
    )
    table[:1000].load(db, "trips")
    call(db, "dbin_build", "trips", table.names)
    table[1000:2500].append(db, "trips", 1000)
    for function in ("dbin_build", "dbin_fit", "dbin_advise"):
        with refused(PAST_LIMIT, '"tag"', 1000):
            call(db, function, "trips", table.names)
    with notices(db) as said:
        db.execute("REINDEX TABLE trips")
    assert any("limit of 1000" in text for text in said)
    for each in (db, restored(db)):
        assert_exact(each, table, table.points(), 2500)


def test_a_collation_says_which_values_are_equal(db):
    if not db.execute("SELECT FROM pg_collation WHERE collname = 'und-x-icu'").rowcount:
        pytest.skip("this server has no ICU")
    db.execute("""CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
                  CREATE TABLE t (id int PRIMARY KEY, city text COLLATE loose, x int);
                  INSERT INTO t VALUES (0, 'Oslo', 0), (1, 'OSLO', 1), (2, 'Bergen', 0)""")
    call(db, "dbin_build", "t", ["city", "x"])
    assert [row.distance**2 for row in call(db, "dbin_knn", "t", {"city": "oslo", "x": 0})] == pytest.approx([0, 1, 2])


def test_a_model_with_categories_is_readable_and_can_be_applied(db):
    table = trips(2020, null_share=0.03)
    table[:2000].load(db, "trips")
    [(model,)] = call(db, "dbin_fit", "trips", table.names, **SCALED)
    assert set(model["categories"]["season"]) == {*SEASONS, None}
    assert model["missing"][3] == pytest.approx(scalar(db, "SELECT avg(minutes) FROM trips"))
    call(db, "dbin_cluster", "trips", model)
    assert_exact(db, table, table.points(slice(2000), **SCALED), 2000)
    means = [cluster.mean for cluster in call(db, "dbin_clusters", "trips")]
    np.testing.assert_allclose(np.array(means)[:, 3], [cluster["mean"][3] for cluster in model["clusters"]], rtol=1e-5)
    assert np.isnan(np.array(means)[:, 2]).all()
    for field, value, mention in [
        ("categories", {"minutes": ["a"]}, "not a category"),
        ("categories", {}, "mean"),
        ("missing", [1], "missing"),
    ]:
        with refused(BAD_ARGUMENT, mention):
            call(db, "dbin_cluster", "trips", model | {field: value})


@pytest.mark.usefixtures("built")
def test_a_query_may_take_any_form(db):
    expected = call(db, "dbin_knn", "trips", QUERY, tolerance=1)
    text = json.dumps(QUERY)
    for query in [
        f"'{text}'",
        f"'{text}'::json",
        f"to_jsonb('{text}'::text)",
        f"'{json.dumps(list(QUERY.values()))}'::jsonb",
        "ARRAY['2013-05-01', 'yes', 'spring', '90', 'c3']",
        "ROW(date '2013-05-01', true, 'spring'::text, 90, 'c3'::text)",
        f"jsonb_populate_record(NULL::trips, '{text}')",
        f"to_jsonb(jsonb_populate_record(NULL::trips, '{text}'))",
        f"to_jsonb(jsonb_populate_record(NULL::trips, '{text}')) - 'cluster_id'",
        f"'[{text}]'",
        "ROW(date '2013-05-01', true, 'spring'::char(9), 90, 'c3'::char(9))",
        f"(SELECT q FROM jsonb_to_record('{text}') q (carrier text, minutes int, season text, late bool, day date))",
    ]:
        assert db.execute(f"SELECT * FROM dbin_knn('trips', {query}, tolerance => 1)").fetchall() == expected, query
        ordered = f"SELECT dbin_distance(t, {query}) FROM trips t ORDER BY 1 LIMIT 10"
        assert [own for (own,) in assert_same_as_sequential(db, ordered)] == [row.distance for row in expected]


@pytest.mark.usefixtures("built")
def test_a_bad_query_is_told_what_is_wrong(db):
    without_day = {name: value for name, value in QUERY.items() if name != "day"}
    for query, sqlstate, mentions in [
        (QUERY | {"minuts": 3}, NO_COLUMN, ["minuts", "minutes"]),
        (QUERY | {"cluster_id": 3}, NO_COLUMN, ['"cluster_id"']),
        (without_day, NO_COLUMN, ['"day"']),
        (QUERY | {"day": "soon"}, BAD_TEXT, ['"day"', "soon"]),
        (QUERY | {"minutes": "many"}, BAD_TEXT, ['"minutes"', "many"]),
        (QUERY | {"minutes": "NaN"}, BAD_TEXT, ['"minutes"', "NaN"]),
        (QUERY | {"season": ["spring"]}, BAD_TEXT, ['"season"']),
        ("{'day': '2013-05-01'}", BAD_TEXT, ["JSON", "double quotes"]),
        ([15826, 1, 0, 90, 0], WRONG_TYPE, ["JSON"]),
    ]:
        with refused(sqlstate, *mentions):
            call(db, "dbin_knn", "trips", query)


@pytest.mark.usefixtures("built")
@pytest.mark.parametrize(
    "statement",
    [
        "SELECT id FROM trips t WHERE carrier = 'c2' ORDER BY dbin_distance(t, {q}) LIMIT 5",
        "SELECT t, dbin_distance(t.*, {q}) FROM trips t ORDER BY 2, id LIMIT 7 OFFSET 3",
        "SELECT id FROM trips t WHERE dbin_distance(t, {q}) < 0.5 ORDER BY dbin_distance(t, {q}) LIMIT 50",
        "SELECT id FROM trips t ORDER BY 1 - dbin_distance(t, {q}, 'trips_dbin_idx') DESC LIMIT 5 FOR UPDATE",
        "SELECT id FROM trips t ORDER BY dbin_distance(t, (SELECT u FROM trips u WHERE id = 9)) LIMIT 5",
        "SELECT ARRAY(SELECT id FROM trips t ORDER BY dbin_distance(t, u) LIMIT 3) FROM trips u WHERE u.id = 4",
    ],
)
def test_order_by_uses_the_index(db, statement):
    assert assert_same_as_sequential(db, statement.replace("{q}", f"'{json.dumps(QUERY)}'"))


@pytest.mark.usefixtures("built")
def test_order_by_with_a_parameter_and_with_a_row_that_is_not_the_tables(db):
    db.execute("SET plan_cache_mode = force_generic_plan")
    db.execute("PREPARE near (jsonb) AS SELECT id FROM trips t ORDER BY dbin_distance(t, $1) LIMIT 10")
    db.execute("SET dbin.tolerance = 1")
    found = through_dbin(db, f"EXECUTE near('{json.dumps(QUERY)}')")
    assert ids(found) == ids(call(db, "dbin_knn", "trips", QUERY))
    assert len(db.execute("EXECUTE near(NULL)").fetchall()) == 10
    altered = "ROW(id, day, NOT late, season, minutes, carrier, cluster_id)::trips"
    without_dbin(db, f"SELECT id FROM trips ORDER BY dbin_distance({altered}, '{json.dumps(QUERY)}') LIMIT 5")


def test_rows_that_lack_a_value_come_last_and_as_queries_get_nothing(db):
    db.execute("""CREATE TABLE t (id int PRIMARY KEY, age int, income int);
                  INSERT INTO t VALUES (1, 30, 100), (2, 40, 200), (3, 50, NULL); SET enable_seqscan = off""")
    call(db, "dbin_build", "t", ["age", "income"])
    for search in ("dbin_knn('t', ARRAY[age, income], 2)", "dbin_knn('t', t, 2)", "dbin_knn('t', to_jsonb(t), 2)"):
        assert db.execute(f"SELECT t.id, n.id::int AS near FROM t, {search} n").fetchall() == [
            (1, 1),
            (1, 2),
            (2, 2),
            (2, 1),
        ]
    assert db.execute("SELECT t.id, (item).id AS near FROM t, dbin_similar(t)").fetchall() == [(1, 2), (2, 1)]
    assert ids(through_dbin(db, "SELECT id FROM t ORDER BY dbin_distance(t, '45, 190') LIMIT 5")) == [2, 1, 3]


def test_partitions_share_one_distance(db):
    table = trips(6020, null_share=0.02)
    table.create(db, "trips", "PARTITION BY RANGE (id)")
    db.execute("""CREATE TABLE early PARTITION OF trips FOR VALUES FROM (0) TO (3000);
                  CREATE TABLE later (gone int, carrier varchar(8), minutes float8, season text, late bool,
                                      day date, id int NOT NULL);
                  ALTER TABLE later DROP gone;
                  ALTER TABLE trips ATTACH PARTITION later FOR VALUES FROM (3000) TO (9000)""")
    table.values["carrier"][3000:4000] = "own"
    table[:6000].append(db, "trips")
    call(db, "dbin_build", "trips", table.names, **SCALED)
    assert_exact(db, table, table.points(slice(6000), **SCALED), 6000)
    assert_same_as_sequential(
        db, f"SELECT id FROM trips t ORDER BY dbin_distance(t, '{json.dumps(QUERY)}') LIMIT 5", scans=2
    )


def test_a_materialized_view_keeps_its_distance_through_a_refresh(db):
    table = trips(3020)
    table[:2000].load(db, "source")
    db.execute("CREATE MATERIALIZED VIEW trips AS TABLE source")
    before = objects(db)
    for _ in range(2):
        [summary] = call(db, "dbin_build", "trips", table.names, **SCALED)
        assert (summary.index, summary.rows) == ("trips_dbin_idx", 2000)
    table[2000:3000].append(db, "source", 2000)
    db.execute("REFRESH MATERIALIZED VIEW trips; SET dbin.tolerance = 1")
    points = table.points(slice(2000), **SCALED)
    similar = "SELECT (item).id, distance FROM trips t, dbin_similar(t, 5) WHERE t.id = 2500"
    assert_nearest(db.execute(similar).fetchall(), points[:3000], points[2500], 5, without=2500)
    db.execute("CREATE UNIQUE INDEX by_id ON trips (id); DELETE FROM source WHERE id < 100")
    db.execute("REFRESH MATERIALIZED VIEW CONCURRENTLY trips")
    assert_nearest(db.execute(similar).fetchall(), points[:3000], points[2500], 5, without=[*range(100), 2500])
    call(db, "dbin_drop", "trips")
    db.execute("DROP INDEX by_id")
    assert objects(db) == before


def test_a_row_is_known_by_its_key_and_without_one_by_its_values(db):
    db.execute("""CREATE TABLE t (id numeric, v real[]); CREATE INDEX ON t USING dbin (v);
                  INSERT INTO t VALUES (1, '{0,0}'), (1, '{0,0}'), (2, '{0,0}'), (3, '{0,1}')""")
    near = "SELECT array_agg((item).id::int ORDER BY (item).id) FROM dbin_similar(ROW({})::t, {})"
    assert scalar(db, near.format("1, '{0,0}'", 5)) == [1, 2, 3]
    assert scalar(db, near.format("1, '{0,0.1}'", 3)) == [1, 1, 2]
    db.execute("DELETE FROM t WHERE ctid = '(0,1)'; ALTER TABLE t ADD PRIMARY KEY (id)")
    assert scalar(db, near.format("1.0, '{0,0.1}'", 5)) == [2, 3]
    assert scalar(db, near.format("1, '{0,0}'", "radius => 0.5")) == [2]
    assert db.execute("SELECT * FROM dbin_similar(NULL::t)").fetchall() == []
    with refused(WRONG_TYPE, "record"):
        db.execute("SELECT * FROM (SELECT id, v FROM t LIMIT 1) s, dbin_similar(s)")


def test_an_index_on_several_columns_leaves_the_table_alone_and_takes_filters(db):
    rng = np.random.default_rng(0)
    table = Plain.of(
        **{name: ("float8", own.tolist()) for name, own in zip("abc", rng.normal(size=(3, 5020)), strict=True)}
    )
    table[:4000].load(db, "trips")
    db.execute("ALTER TABLE trips ADD shop int GENERATED ALWAYS AS (id % 50) STORED")
    file = scalar(db, "SELECT pg_relation_filenode('trips')")
    db.execute("CREATE INDEX CONCURRENTLY ON trips USING dbin (a, b, c) INCLUDE (shop)")
    table[4000:5000].append(db, "trips", 4000)
    assert scalar(db, "SELECT pg_relation_filenode('trips')") == file
    assert_exact(db, table, table.points(), 5000)
    db.execute("UPDATE trips SET b = NULL WHERE id % 7 = 0; DELETE FROM trips WHERE id % 5 = 0")
    db.execute("VACUUM ANALYZE trips")
    db.execute("CALL dbin_maintain()")
    call(db, "dbin_verify", "trips")
    statement = "SELECT id FROM trips t WHERE shop = 3 ORDER BY dbin_distance(t, ARRAY[0, 1, 0]) LIMIT 5"
    assert_same_as_sequential(db, statement)
    assert "shop" in dbin_scans(db, statement)[0]["Index Cond"]
    with refused(BAD_VECTOR, '"c"', "NaN"):
        db.execute("INSERT INTO trips VALUES (-1, 0, 0, 'NaN')")


def test_one_of_several_indexes_is_named_and_may_have_expressions(db, connect):
    db.execute("""CREATE TABLE t (id int PRIMARY KEY, a int, b int, city text);
                  INSERT INTO t VALUES (1, 0, 0, 'Oslo'), (2, 3, 0, 'OSLO'), (3, 0, 1, 'Bergen');
                  CREATE FUNCTION tenfold(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 10 * $1; END';
                  CREATE INDEX plain ON t USING dbin (a, b);
                  CREATE INDEX computed ON t USING dbin (a, tenfold(b), lower(city))""")
    near = "SELECT (item).id, round(distance ^ 2) FROM t, dbin_similar(t, index => %s) WHERE t.id = 1"
    assert db.execute(near, ["plain"]).fetchall() == [(3, 1), (2, 9)]
    assert db.execute(near, ["computed"]).fetchall() == [(2, 9), (3, 102)]
    assert ids(call(db, "dbin_knn", "computed", {"a": 0, "b": 1, "city": "BERGEN"}, k=1)) == [3]
    db.execute("CREATE VIEW kept AS SELECT dbin_distance(t, '[3, 4]', 'plain') FROM t WHERE id = 1")
    db.execute("REINDEX INDEX CONCURRENTLY plain")
    assert scalar(db, "TABLE kept") == 5
    with refused(WRONG_TYPE, "kept", "view"):
        db.execute("SELECT dbin_distance(kept, '[3, 4]') FROM kept")
    with refused("42P08", "plain", "computed"):
        db.execute("SELECT dbin_distance(t, t) FROM t")
    with refused(NO_INDEX, "t_pkey"):
        db.execute("SELECT dbin_distance(t, t, 't_pkey') FROM t")
    with refused(NO_PRIVILEGE):
        connect("alice").execute("SELECT dbin_distance(r, r, 'computed') FROM (SELECT '(1,1,1,x)'::t AS r) s")


def test_a_virtual_column_does_not_keep_the_index_from_use(db, since):
    since(18)
    trips(3000).load(db, "trips")
    db.execute("ALTER TABLE trips ADD hours float8 GENERATED ALWAYS AS (minutes / 60)")
    db.execute("CREATE INDEX ON trips USING dbin (minutes, late); ANALYZE trips")
    assert_same_as_sequential(db, "SELECT id FROM trips t ORDER BY dbin_distance(t, '[90, 1]') LIMIT 5")


def test_tables_of_queries_may_have_mixed_columns_or_json(db, built):
    queries = trips(300, seed=1)
    queries.load(db, "asked")
    queries.load_as_json(db, "asked_json")
    join = """SELECT query_id::int, array_agg(distance ORDER BY distance)
              FROM dbin_knn_join({}, 'trips', 3, 1) GROUP BY 1 ORDER BY 1"""
    expected = list(enumerate(search_all(db, "trips", "asked_json", k=3, tolerance=1).distances))
    for table, columns in [("asked", built.names), ("asked_json", ["v"])]:
        assert db.execute(join.format(f"'{table}', ARRAY{columns}")).fetchall() == expected
        assert call(db, "dbin_calibrate", "trips", table, columns)[0].queries == 300


@pytest.mark.parametrize(("columns", "warns", "nearest"), [("a,b", False, "1"), ("b,a", True, "2")])
def test_a_join_warns_of_the_indexs_columns_in_another_order(db, columns, warns, nearest):
    db.execute("""CREATE TABLE t (id int PRIMARY KEY, a int, b int); INSERT INTO t VALUES (1, 0, 9), (2, 9, 0);
                  CREATE INDEX ON t USING dbin (a, b); CREATE TABLE q AS SELECT 0 AS a, 9 AS b""")
    with notices(db) as said:
        assert scalar(db, f"SELECT id FROM dbin_knn_join('q', '{columns}', 't', 1)") == nearest
    assert sum("another order" in text for text in said) == warns


@pytest.mark.parametrize(("columns", "is_swamped"), [("age, income", True), ("age, hours", False)])
def test_an_index_that_was_made_empty_tells_of_swamping_in_its_advice(db, columns, is_swamped):
    db.execute(f"CREATE TABLE t (age int, income int, hours int); CREATE INDEX ON t USING dbin ({columns})")
    for _ in range(2):
        db.execute("INSERT INTO t SELECT g % 70, g * 37 % 90000, g % 40 FROM generate_series(1, 3000) g")
        db.execute("CALL dbin_maintain()")
        assert ("swamps" in scalar(db, "SELECT advice FROM dbin_status")) == is_swamped
    db.execute("REINDEX TABLE t")
    assert scalar(db, "SELECT advice FROM dbin_status") == "Nothing to do."


def test_a_build_warns_when_units_swamp_and_only_then(db):
    db.execute("""CREATE TABLE t AS SELECT g % 70 AS age, g % 5 AS kids, g * 37 % 90000 AS income, g % 40 AS hours
                  FROM generate_series(1, 3000) g""")
    columns = ["age", "kids", "income"]
    for work, warns in [
        (lambda: db.execute("CREATE INDEX own ON t USING dbin (age, kids, income); DROP INDEX own"), True),
        (lambda: call(db, "dbin_advise", "t", columns), True),
        (lambda: call(db, "dbin_build", "t", columns), True),
        (lambda: call(db, "dbin_build", "t", columns, weights=[2, 1, 1]), True),
        (lambda: call(db, "dbin_build", "t", columns, standardize=True), False),
        (lambda: call(db, "dbin_build", "t", columns, standardize=True, weights={"kids": 1000}), False),
        (lambda: call(db, "dbin_build", "t", ["age", "hours"]), False),
    ]:
        with notices(db) as said:
            work()
        assert sum('"income" swamps' in text for text in said) == sum("swamps" in text for text in said) == warns


def test_options_that_do_not_fit_the_columns_are_refused(db, built):
    db.execute("CREATE TABLE other (tenant int, v real[], doc jsonb)")
    for options, sqlstate, mention in [
        ({"weights": {"minuts": 2}}, NO_COLUMN, "minuts"),
        ({"weights": {"minutes": "two"}}, BAD_ARGUMENT, "two"),
        ({"weights": {"minutes": -1}}, BAD_ARGUMENT, "-1"),
        ({"weights": [1, 2]}, BAD_ARGUMENT, "2 dimensions"),
        ({"missing": "median"}, BAD_ARGUMENT, "median"),
        ({"metric": "cosine"}, BAD_ARGUMENT, "categories"),
        ({"rewrite": False}, NOT_READY, "dbin_drop"),
    ]:
        with refused(sqlstate, mention):
            call(db, "dbin_build", "trips", built.names, **options)
    with refused(BAD_ARGUMENT, "missing", '"v"'):
        call(db, "dbin_build", "other", "v", missing="mean")
    for key, mentions in [("tenant, v", ['"v"', "INCLUDE"]), ("tenant, doc", ['"doc"', "jsonb"])]:
        with refused(WRONG_TYPE, *mentions):
            db.execute(f"CREATE INDEX ON other USING dbin ({key})")
