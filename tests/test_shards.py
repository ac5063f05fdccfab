"""The global k nearest over shards on other servers."""

from contextlib import ExitStack

import numpy as np
import pytest

import samples
from checks import ids, refused, scalar
from harness import exact, shards, vectors
from harness.calls import call, plan_nodes
from harness.promise import Target
from harness.server import Server
from plans import literal

ROWS, QUERIES = samples.sheets(24_000, 16), samples.sheets(400, 16, seed=1)
TRUTH = exact.nearest_distances(ROWS, QUERIES, 10)
Q = literal(QUERIES[0])
ORDER = np.argsort(exact.distances(ROWS, QUERIES[0])).tolist()
LATERAL = "SELECT ARRAY(SELECT id FROM items ORDER BY v <-> q.v LIMIT 10) FROM queries q ORDER BY id"
SEEN = """CREATE VIEW seen AS
    SELECT current_setting('dbin.tolerance', true) AS tolerance, current_setting('dbin.recall', true) AS recall,
        sum(pg_stat_get_xact_numscans(indrelid)) AS whole, sum(pg_stat_get_xact_tuples_returned(indexrelid)) AS visited
    FROM pg_index WHERE indexrelid >= 16384"""


@pytest.fixture(scope="module")
def shared(module_db, server):
    if not module_db.execute("SELECT FROM pg_available_extensions WHERE name = 'postgres_fdw'").rowcount:
        pytest.skip("this server has no postgres_fdw")
    settings = {"fsync": "off", "dbin.audit_rate": "0"}
    with ExitStack() as stack:
        homes = [stack.enter_context(Server.throwaway(server.major, settings)) for _ in range(2)]
        shards.spread(module_db, "items", ROWS, homes, "real[]")
        vectors.load(module_db, "queries", QUERIES)
        for name, home in zip(("items_0", "items_12000"), homes, strict=True):
            with home.connect() as shard:
                shard.execute(SEEN)
            columns = "tolerance float8, recall float8, whole int, visited int"
            module_db.execute(f"CREATE FOREIGN TABLE seen_{name} ({columns}) SERVER {name} OPTIONS (table_name 'seen')")
        yield module_db


@pytest.fixture
def db(shared):
    shared.execute("SELECT postgres_fdw_disconnect_all()")
    with shared.transaction(force_rollback=True):
        yield shared


def seen(db):
    """The settings and the counts of each shard's present transaction."""
    return db.execute("TABLE seen_items_0 UNION ALL TABLE seen_items_12000").fetchall()


def limited(db, statement):
    return ["LIMIT" in node["Remote SQL"] for node in plan_nodes(db, statement) if "Remote SQL" in node]


@pytest.mark.parametrize("target", [Target("tolerance", 0.8), Target("recall", 0.9), Target("tolerance", 1)])
@pytest.mark.parametrize("form", ["order by", "function"])
def test_each_shard_stops_early_on_its_share_of_the_target(db, target, form):
    if form == "function":
        rows = f"dbin_knn_rows(NULL::items, q.v, {target.name} => {target.level})"
        each = f"SELECT array_agg((item).id), min(confidence) FROM queries q, {rows} GROUP BY q.id ORDER BY q.id"
        found, confidence = zip(*db.execute(each), strict=True)
    else:
        db.execute(f"SET LOCAL dbin.{target.name} = {target.level}")
        found = [row[0] for row in db.execute(LATERAL)]
    grades = exact.grade(ROWS, QUERIES, found, TRUTH)
    assert target.is_kept(grades)
    assert form != "function" or np.mean(confidence) <= grades.exact.mean()
    for shard in seen(db):
        assert getattr(shard, target.name) == pytest.approx((1 + target.level) / 2)
        assert (shard.recall > 0) == (target.name == "recall")
        assert shard.whole == 0
        assert 10 * len(QUERIES) <= shard.visited < 60 * len(QUERIES)


def test_a_generic_plan_sends_each_runs_limit_and_target(db):
    db.execute("SET LOCAL plan_cache_mode = force_generic_plan")
    db.execute("PREPARE page (real[], int8, int8) AS SELECT id FROM items ORDER BY v <-> $1 LIMIT $2 OFFSET $3")
    db.execute(f"EXECUTE page ({Q}, 1, 0); SET LOCAL dbin.tolerance = 1")
    for count, offset, expected in [(3, "NULL", ORDER[:3]), (5, 200, ORDER[200:205]), (2**63 - 1, 23_998, ORDER[-2:])]:
        assert ids(db.execute(f"EXECUTE page ({Q}, {count}, {offset})")) == expected
    assert ids(db.execute(f"EXECUTE page ({Q}, NULL, 23990)")) == ORDER[-10:]
    assert [shard.tolerance for shard in seen(db)] == [1, 1]


@pytest.mark.parametrize(
    ("rest", "sends_limit", "expected"),
    [
        ("WHERE id % 2 = 0 ORDER BY {} LIMIT 5", True, [row for row in ORDER if row % 2 == 0][:5]),
        ("ORDER BY {}, id LIMIT 5", True, ORDER[:5]),
        ("WHERE id % 50 + 0 * random() = 0 ORDER BY {} LIMIT 5", False, [row for row in ORDER if row % 50 == 0][:5]),
        ("ORDER BY {} FETCH FIRST 5 ROWS WITH TIES", False, ORDER[:5]),
        ("ORDER BY {} LIMIT 5 FOR UPDATE", False, ORDER[:5]),
        ("JOIN queries q USING (id) ORDER BY {} LIMIT 5", False, [row for row in ORDER if row < 400][:5]),
        ("ORDER BY {} DESC LIMIT 5", False, ORDER[:-6:-1]),
        ("ORDER BY id LIMIT 5", False, [0, 1, 2, 3, 4]),
    ],
    ids=["filter", "two keys", "local filter", "ties", "locks", "join", "farthest", "other order"],
)
def test_the_limit_is_sent_only_where_it_counts_the_shards_rows(db, rest, sends_limit, expected):
    db.execute("SET LOCAL dbin.tolerance = 1")
    statement = f"SELECT id FROM items {rest.format(f'items.v <-> {Q}')}"
    assert limited(db, statement) == [sends_limit] * 2
    assert ids(db.execute(statement)) == expected


def test_a_local_partition_has_its_share_too(db):
    db.execute("CREATE TABLE here PARTITION OF items DEFAULT; SET LOCAL dbin.tolerance = 0.7")
    vectors.append(db, "items", QUERIES[:1], first_id=len(ROWS))
    assert scalar(db, f"SELECT id FROM items ORDER BY v <-> {Q} LIMIT 1") == len(ROWS)
    assert [shard.tolerance for shard in seen(db)] == pytest.approx([0.9, 0.9])
    found = db.execute(f"SELECT (item).id, distance FROM dbin_knn_rows(NULL::items, {Q}, tolerance => 1)").fetchall()
    assert ids(found) == [len(ROWS), *ORDER[:9]]
    np.testing.assert_allclose([row.distance for row in found], [0, *TRUTH[0][:9]])


def test_a_table_with_shards_is_not_rebuilt(db):
    with refused("0A000", "foreign"):
        call(db, "dbin_build", "items", "v")
