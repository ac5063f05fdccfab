"""Searches see inserts, updates, deletes and VACUUM as the caller's snapshot does."""

import numpy as np
import pytest

import samples
from checks import assert_exact_search, ids, scalar
from harness import exact, vectors
from harness.calls import call


def test_every_inserted_row_is_found_once(db, indexed):
    new = samples.blobs(2000, 8, seed=1)
    new[:50] += 100
    vectors.append(db, "items", new, first_id=3000)
    rows = np.vstack([indexed, new])
    assert_exact_search(db, rows, new[40:60])
    assert_exact_search(db, rows, new[:1], k=6000)


@pytest.mark.parametrize("vacuum", [False, True], ids=["before VACUUM", "after VACUUM"])
def test_deleting_the_nearest_thousand(db, indexed, vacuum):
    query = indexed[0]
    order = np.argsort(exact.distances(indexed, query)).tolist()
    db.execute("DELETE FROM items WHERE id = ANY(%s)", [order[:1000]])
    if vacuum:
        db.execute("VACUUM items")
    assert_exact_search(db, indexed, [query], among=order[1000:])
    loose = set(ids(call(db, "dbin_knn", "items", query, k=50, tolerance=0.5)))
    assert len(loose) == 50
    assert loose <= set(order[1000:])


def test_reused_addresses_give_no_false_hits(db, indexed):
    rows, alive = indexed, np.arange(3000)
    for seed in range(1, 4):
        gone, alive = np.split(np.random.default_rng(seed).permutation(alive), [1000])
        freed = {row.ctid for row in db.execute("DELETE FROM items WHERE id = ANY(%s) RETURNING ctid", [gone.tolist()])}
        db.execute("VACUUM items")
        new = samples.blobs(1000, 8, seed=seed)
        vectors.append(db, "items", new, first_id=len(rows))
        assert freed & {row.ctid for row in db.execute("SELECT ctid FROM items")}
        rows, alive = np.vstack([rows, new]), np.concatenate([alive, len(rows) + np.arange(1000)])
        assert_exact_search(db, rows, rows[gone[:5]], among=alive)
        assert_exact_search(db, rows, new[:1], k=4000, among=alive)


@pytest.mark.parametrize("statements", [["DELETE FROM items", "VACUUM items"], ["TRUNCATE items"]], ids=str)
def test_emptying_and_refilling(db, indexed, statements):
    for statement in statements:
        db.execute(statement)
    assert call(db, "dbin_knn", "items", indexed[0]) == []
    rows = samples.blobs(1000, 8, seed=1)
    vectors.append(db, "items", rows)
    assert_exact_search(db, rows, indexed[:5])


def test_a_row_is_found_through_heap_only_updates(db, rows):
    db.execute("ALTER TABLE items SET (fillfactor = 50), ADD visits integer DEFAULT 0")
    call(db, "dbin_build", "items", "v")
    with db.transaction():
        for _ in range(3):
            db.execute("UPDATE items SET visits = visits + 1 WHERE id = 7")
        assert scalar(db, "SELECT pg_stat_get_xact_tuples_hot_updated('items'::regclass)") == 3
    nearest = "SELECT (item).visits FROM dbin_knn_rows(NULL::items, %s::float8[], k => 1, tolerance => 1)"
    assert scalar(db, nearest, [rows[7].tolist()]) == 3
    db.execute("VACUUM items")
    assert scalar(db, nearest, [rows[7].tolist()]) == 3
    assert_exact_search(db, rows, rows[7:8])


def replace_ten(db, rows):
    """Deletes rows 0 to 9 and adds ten close to them. Returns all rows, old and new, and the ids that remain."""
    new = rows[:10] + np.float32(0.01)
    db.execute("DELETE FROM items WHERE id < 10")
    vectors.append(db, "items", new, first_id=3000)
    return np.vstack([rows, new]), range(10, 3010)


def test_uncommitted_changes_are_seen_only_by_their_own_transaction(db, connect, indexed):
    other = connect()
    with db.transaction(force_rollback=True):
        rows, remaining = replace_ten(db, indexed)
        assert_exact_search(db, rows, indexed[:10], among=remaining)
        assert_exact_search(other, indexed, indexed[:10])
    assert_exact_search(db, indexed, indexed[:10])


def test_repeatable_read_keeps_its_snapshot(db, connect, indexed):
    writer = connect()
    with db.transaction():
        db.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        assert_exact_search(db, indexed, indexed[:1])
        rows, remaining = replace_ten(writer, indexed)
        writer.execute("VACUUM items")
        assert_exact_search(db, indexed, indexed[:10])
    assert_exact_search(db, rows, indexed[:10], among=remaining)


def test_a_search_writes_nothing(db, indexed):
    with db.transaction():
        db.execute("SET TRANSACTION READ ONLY")
        assert_exact_search(db, indexed, indexed[:3])
        assert scalar(db, "SELECT pg_current_xact_id_if_assigned()") is None
