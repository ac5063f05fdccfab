"""The index is in the write-ahead log: it outlives a crash and reaches a standby."""

import numpy as np
import pytest

import samples
from checks import assert_exact_search
from harness import vectors
from harness.calls import call
from harness.server import Server


@pytest.fixture
def primary(server):
    with Server.throwaway(server.major, {"fsync": "off", "wal_consistency_checking": "generic"}) as primary:
        yield primary


def build_and_change(db):
    """Returns all rows that were written, and the ids of those that remain."""
    rows = samples.blobs(3500, 8)
    db.execute("CREATE EXTENSION dbin")
    vectors.load(db, "items", rows[:3000])
    call(db, "dbin_build", "items", "v")
    db.execute("DELETE FROM items WHERE id < 500")
    db.execute("VACUUM items")
    vectors.append(db, "items", rows[3000:], first_id=3000)
    return rows, np.arange(500, 3500)


def test_committed_rows_are_found_after_a_crash(primary):
    with primary.connect() as db:
        rows, remaining = build_and_change(db)
    primary.restart("immediate")
    assert "redo starts" in primary.log()
    with primary.connect() as db:
        assert_exact_search(db, rows, rows[:2], k=4000, among=remaining)


def test_a_standby_gives_the_primarys_answers(primary):
    with Server.throwaway(primary.major, standby_of=primary) as standby, primary.connect() as db:
        rows, remaining = build_and_change(db)
        standby.catch_up_with(primary)
        with standby.connect() as reader:
            assert_exact_search(reader, rows, rows[:2], k=4000, among=remaining)
            assert call(reader, "dbin_knn", "items", rows[0]) == call(db, "dbin_knn", "items", rows[0])
