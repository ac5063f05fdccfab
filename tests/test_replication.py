"""A streaming standby and a logical subscriber, each a real server."""

import psycopg
import pytest

from checks import NOT_READY, RETRY, assert_bayes_rule, ids, notices, refused, scalar, unchanged
from harness.audit import wait_for
from harness.calls import call
from harness.server import Server

FILL = "INSERT INTO items (id, v) SELECT i, ARRAY[i, i % 7] FROM generate_series({}, {}) i"
TABLE = "CREATE TABLE items (id integer {}, v real[], note text) WITH (fillfactor = 50)"
CHANGES = f"UPDATE items SET note = 'new' WHERE id = 1; DELETE FROM items WHERE id = 2; {FILL.format(301, 302)}"
COLUMN = "ALTER TABLE items ADD cluster_id integer CONSTRAINT dbin_cluster_id CHECK (cluster_id >= 0)"


@pytest.fixture
def source(pair):
    return pair[0]


@pytest.fixture
def pair(replicas):
    """Connections to the publisher and to the subscriber."""
    with replicas.database() as (source, _, copy):
        yield source, copy


@pytest.fixture
def standing(replicas):
    """Connections to the primary and to the standby. The index is due for a refit, which the worker leaves alone."""
    with replicas.database() as (source, reader, _):
        source.execute(f"{TABLE.format('PRIMARY KEY')}; {FILL.format(1, 1000)}")
        source.execute("CREATE INDEX items_v ON items USING dbin (v) WITH (auto_maintain = off)")
        source.execute("CREATE TABLE queries AS TABLE items")
        source.execute(FILL.format(1001, 2000))
        replicas.catch_up()
        yield source, reader


def nearest(db):
    return ids(call(db, "dbin_knn", "items", "{0,0}", 3, tolerance=1))


@pytest.mark.parametrize(
    "removal",
    ["SELECT dbin_maintain_index('items_v')", "SELECT dbin_calibrate('items', 'queries', 'v')", "VACUUM items"],
)
def test_a_standbys_snapshot_is_ended_before_its_rows_leave_the_index(replicas, standing, removal):
    source, reader = standing
    reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
    assert nearest(reader) == [1, 2, 3]
    source.execute("DELETE FROM items WHERE id <= 3")
    source.execute(removal)
    replicas.catch_up()
    with pytest.raises(psycopg.Error) as caught:
        nearest(reader)
    assert caught.value.sqlstate == RETRY


def test_maintenance_that_removes_nothing_leaves_a_standbys_snapshot_alone(replicas, standing):
    source, reader = standing
    with reader.transaction():
        reader.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        assert nearest(reader) == [1, 2, 3]
        source.execute(FILL.format(0, 0))
        assert "refitted" in scalar(source, "SELECT dbin_maintain_index('items_v')")
        replicas.catch_up()
        assert nearest(reader) == [1, 2, 3]
    assert nearest(reader) == [0, 1, 2]


def test_a_standby_that_gives_feedback_keeps_its_rows(server):
    settings = {"fsync": "off", "autovacuum": "off", "hot_standby_feedback": "on", "wal_receiver_status_interval": 1}
    with Server.throwaway(server.major, settings) as primary, primary.connect() as source:
        source.execute(f"CREATE EXTENSION dbin; {TABLE.format('PRIMARY KEY')}; {FILL.format(1, 1000)}")
        source.execute(f"CREATE INDEX items_v ON items USING dbin (v); {FILL.format(1001, 2000)}")
        with Server.throwaway(server.major, standby_of=primary) as standby, standby.connect() as reader:
            standby.catch_up_with(primary)
            reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
            assert nearest(reader) == [1, 2, 3]
            wait_for(lambda: source.execute("SELECT FROM pg_stat_replication WHERE backend_xmin IS NOT NULL").rowcount)
            source.execute("DELETE FROM items WHERE id <= 3")
            source.execute("CALL dbin_maintain()")
            source.execute("CHECKPOINT")
            standby.catch_up_with(primary)
            assert nearest(reader) == [1, 2, 3]


def test_an_unlogged_table_on_a_standby(replicas, standing):
    source, reader = standing
    source.execute("ALTER TABLE items SET UNLOGGED")
    replicas.catch_up()
    for function, argument in [("dbin_knn", "{0,0}"), ("dbin_fit", "v"), ("dbin_advise", "v")]:
        with refused(NOT_READY, "items", "standby"):
            call(reader, function, "items", argument)
    assert reader.execute("SELECT FROM dbin_status WHERE rows > 0").rowcount == 0


def start(replicas, pair, key="PRIMARY KEY", publication="TABLE items", before=""):
    source, copy = pair
    for db in pair:
        db.execute(f"{TABLE.format(key)}; {'' if key else 'ALTER TABLE items REPLICA IDENTITY FULL'}")
    source.execute(f"{FILL.format(1, 300)}; {before}")
    replicas.subscribe(source, copy, publication)


def assert_follows(replicas, pair):
    source, _ = pair
    source.execute(CHANGES)
    replicas.wait_for_subscriber(source)
    sent, kept = (db.execute("SELECT id, v, note FROM items ORDER BY id").fetchall() for db in pair)
    assert kept == sent
    assert len(kept) == 301


@pytest.mark.parametrize("publication", ["TABLE items", "ALL TABLES", "TABLES IN SCHEMA public"])
def test_a_publisher_refuses_a_column_that_would_stop_its_subscribers(replicas, pair, publication):
    start(replicas, pair, publication=publication)
    source, _ = pair
    with unchanged(source), refused(NOT_READY, "items", "publication", "CREATE INDEX"):
        call(source, "dbin_build", "items", "v")
    source.execute("CREATE INDEX ON items USING dbin (v)")
    assert_follows(replicas, pair)


@pytest.mark.parametrize("through_root", ["true", "false"])
def test_a_published_partition_refuses_it_too(source, through_root):
    source.execute(
        f"""CREATE TABLE whole (id integer PRIMARY KEY, v real[]) PARTITION BY hash (id);
            CREATE TABLE items PARTITION OF whole FOR VALUES WITH (MODULUS 1, REMAINDER 0); {FILL.format(1, 300)};
            CREATE PUBLICATION sent FOR TABLE whole WITH (publish_via_partition_root = {through_root})"""
    )
    with unchanged(source), refused(NOT_READY, "sent"):
        call(source, "dbin_build", "whole", "v")


def test_a_publisher_with_a_column_list_builds(replicas, pair):
    start(replicas, pair, publication="TABLE items (id, v, note)")
    call(pair[0], "dbin_build", "items", "v")
    assert_follows(replicas, pair)


def test_a_publisher_builds_once_both_sides_have_the_column(replicas, pair):
    start(replicas, pair)
    source, copy = pair
    for db in (copy, source):
        db.execute(COLUMN)
    call(source, "dbin_build", "items", "v")
    assert_follows(replicas, pair)
    with notices(source) as texts:
        call(source, "dbin_drop", "items")
    assert any("publication" in text for text in texts)


def test_a_subscriber_with_a_key_builds_and_labels_what_arrives(replicas, pair):
    start(replicas, pair)
    _, copy = pair
    model = scalar(copy, "SELECT dbin_fit('items', 'v', 3)")
    call(copy, "dbin_cluster", "items", model)
    assert_follows(replicas, pair)
    rows, labels = zip(*copy.execute("SELECT v, cluster_id FROM items"), strict=True)
    assert_bayes_rule(model, rows, labels)
    assert nearest(copy) == [1, 3, 4]


@pytest.mark.parametrize("side", [0, 1])
def test_a_table_known_by_its_whole_rows_refuses_a_build_on_either_side(replicas, pair, side):
    start(replicas, pair, key="")
    db = pair[side]
    with unchanged(db), refused(NOT_READY, "items", "CREATE INDEX"):
        call(db, "dbin_build", "items", "v")
    db.execute("CREATE INDEX ON items USING dbin (v)")
    assert_follows(replicas, pair)
    assert call(db, "dbin_verify", "items")[0].rows == 301


def test_such_a_table_refuses_a_build_before_it_is_subscribed(source):
    source.execute(f"{TABLE.format('')}; ALTER TABLE items REPLICA IDENTITY FULL; {FILL.format(1, 300)}")
    with unchanged(source), refused(NOT_READY, "REPLICA IDENTITY FULL", "primary key"):
        call(source, "dbin_build", "items", "v")


def test_a_subscriber_without_a_key_leaves_arriving_rows_as_they_were_sent(replicas, pair):
    source, copy = pair
    for db in pair:
        db.execute(TABLE.format(""))
    source.execute(f"ALTER TABLE items REPLICA IDENTITY FULL; {FILL.format(1, 300)}")
    copy.execute(f"{FILL.format(1, 300)}; SELECT dbin_build('items', 'v'); DELETE FROM items")
    replicas.subscribe(source, copy, "TABLE items")
    assert_follows(replicas, pair)
    assert nearest_distances(copy) == nearest_distances(source)


def nearest_distances(db):
    return db.execute("SELECT v <-> '{0,0}' AS distance FROM items ORDER BY 1 LIMIT 5").fetchall()
