"""Building again, dropping, and builds that do not finish."""

from contextlib import contextmanager

import pytest

import samples
from checks import (
    CANCELLED,
    NO_INDEX,
    assert_bayes_rule,
    assert_exact_search,
    cluster_ids,
    contents,
    objects,
    refused,
    scalar,
    unchanged,
)
from harness import vectors
from harness.calls import call


def test_building_again_replaces_the_earlier_result(db, connect, indexed):
    other = connect()
    assert_exact_search(other, indexed, indexed[:1])
    kinds = [kind for kind, _ in objects(db)]
    [(model,)] = call(db, "dbin_fit", "items", "v", clusters=5)
    call(db, "dbin_cluster", "items", model)
    assert [kind for kind, _ in objects(db)] == kinds
    assert_bayes_rule(model, indexed, cluster_ids(db))
    assert len(call(other, "dbin_clusters", "items")) == 5
    assert_exact_search(other, indexed, indexed[:5])


def test_building_again_on_another_column(db, indexed):
    db.execute("ALTER TABLE items ADD w real[]; UPDATE items SET w = v[1:3]")
    call(db, "dbin_build", "items", "w")
    db.execute("UPDATE items SET v = '{NaN}' WHERE id = 0")
    assert_exact_search(db, indexed[:, :3], indexed[:5, :3])


def test_drop_removes_all_that_was_added_and_nothing_else(db, rows):
    db.execute(
        """ALTER TABLE items ADD dbin_note text DEFAULT 'mine', ADD CONSTRAINT items_dbin_positive CHECK (id >= 0);
           CREATE INDEX items_dbin_mine ON items (dbin_note);
           CREATE TRIGGER dbin_mine BEFORE UPDATE ON items
               FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()"""
    )
    vectors.load(db, "other", rows)
    call(db, "dbin_build", "other", "v")
    before = objects(db), contents(db)

    call(db, "dbin_build", "items", "v")
    added = set(objects(db)) - set(before[0])
    assert ("column", "items.cluster_id integer") in added
    assert all("dbin" in definition for kind, definition in added if kind != "column")

    call(db, "dbin_drop", "items")
    assert (objects(db), contents(db)) == before
    with refused(NO_INDEX):
        call(db, "dbin_knn", "items", rows[0])
    assert_exact_search(db, rows, rows[:3], table="other")


def test_dropping_the_table_leaves_nothing(db):
    before = objects(db)
    vectors.load(db, "items", samples.blobs(1000, 4))
    call(db, "dbin_build", "items", "v")
    db.execute("DROP TABLE items")
    assert objects(db) == before


@pytest.mark.parametrize("statement", ["REINDEX TABLE items", "VACUUM FULL items", "CLUSTER items"])
def test_a_rewrite_keeps_the_answers_and_the_numbering(db, indexed, statement):
    before = cluster_ids(db)
    db.execute(statement)
    db.execute("INSERT INTO items (id, v) SELECT id + 3000, v FROM items")
    db.execute("DELETE FROM items WHERE id < 3000; UPDATE items SET id = id - 3000")
    moved = sum(old != new for old, new in zip(before, cluster_ids(db), strict=True))
    assert moved < 0.05 * len(before)
    assert_exact_search(db, indexed, indexed[:5] + 1)


@pytest.fixture(params=["first build", "rebuild"])
def harmless(request, db, rows):
    """Expects its block to leave `items` and any earlier index as they were, and a later build to work."""
    has_index = request.param == "rebuild"
    if has_index:
        call(db, "dbin_build", "items", "v", clusters=5)

    @contextmanager
    def block():
        with unchanged(db):
            yield
        if has_index:
            assert len(call(db, "dbin_clusters", "items")) == 5
            assert_exact_search(db, rows, rows[:3])
        call(db, "dbin_build", "items", "v")
        assert_exact_search(db, rows, rows[:3])

    return block


def test_a_build_that_is_rolled_back(db, rows, harmless):
    with harmless(), db.transaction(force_rollback=True):
        call(db, "dbin_build", "items", "v", clusters=20)
        assert_exact_search(db, rows, rows[:3])


@pytest.mark.parametrize(
    ("action", "sqlstate"),
    [("RAISE division_by_zero", "22012"), ("PERFORM pg_cancel_backend(pg_backend_pid()), pg_sleep(60)", CANCELLED)],
    ids=["error", "cancel"],
)
def test_a_build_that_is_stopped_while_it_rewrites_the_table(db, harmless, action, sqlstate):
    # A rewrite rebuilds every index, so an indexed expression can stop it at a certain point.
    db.execute(
        f"""CREATE FUNCTION tripwire(id integer) RETURNS integer IMMUTABLE LANGUAGE plpgsql AS $$
            BEGIN
                IF id = 1500 AND current_setting('test.armed', true) = 'yes' THEN {action}; END IF;
                RETURN id;
            END $$;
            CREATE INDEX ON items (tripwire(id))"""
    )
    with harmless(), refused(sqlstate, hint=False), db.transaction():
        db.execute("SET LOCAL test.armed = 'yes'")
        call(db, "dbin_build", "items", "v", clusters=20)


def test_a_build_that_times_out(db):
    vectors.load(db, "items", samples.sheets(20_000, 32))
    with unchanged(db):
        for milliseconds in (2, 10, 40):
            with refused(CANCELLED, hint=False), db.transaction():
                db.execute(f"SET LOCAL statement_timeout = {milliseconds}")
                call(db, "dbin_build", "items", "v", clusters=2000, covariance="diagonal")
    assert scalar(db, "SELECT count(*) FROM pg_locks WHERE relation = 'items'::regclass") == 0
