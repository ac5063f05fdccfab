"""Searches of rows that are wide enough to have sketches, while those fall behind the lists."""

from contextlib import suppress

import numpy as np
import psycopg
import pytest

import samples
from checks import refused, scalar
from harness import exact, pinned, vectors
from harness.calls import call, plan_nodes, search_all
from harness.promise import Target
from harness.server import Server
from plans import literal

TARGET = Target("tolerance", 0.95)
COUNT = 16_000
PAGE, HEADER = 8192, 24
SKETCHES = 0xFFFFFFF8


def load(db, dimensions, count=COUNT, options=""):
    """`items` has the first `count` rows, and `queries` some others."""
    rows, queries = samples.sheets(COUNT + 1500, dimensions), samples.sheets(400, dimensions, seed=1)
    db.execute("CREATE TABLE items (id integer PRIMARY KEY, v real[], n integer GENERATED ALWAYS AS (id % 100) STORED)")
    vectors.append(db, "items", rows[:count])
    vectors.load(db, "queries", queries)
    db.execute(f"CREATE INDEX items_dbin ON items USING dbin (v) INCLUDE (n) {options}; ANALYZE items")
    return rows, queries


def assert_kept(found, rows, queries, among, k=10):
    assert all(len(own) == len(set(own)) == k and set(own) <= set(among) for own in found)
    grades = exact.grade(rows, queries, found, exact.nearest_distances(rows[list(among)], queries, k), 1e-6)
    assert TARGET.is_kept(grades, 3), TARGET.delivered(grades)


def filtered(db, condition):
    nearest = f"SELECT id FROM items WHERE {condition} ORDER BY v <-> q.v LIMIT 10"
    return [own for (own,) in db.execute(f"SELECT ARRAY({nearest}) FROM queries q ORDER BY id")]


@pytest.mark.on_one_version
@pytest.mark.parametrize("dimensions", [45, 200, 520])
def test_no_row_is_lost_as_rows_come_go_and_move_within_their_pages(db, dimensions):
    rows, queries = load(db, dimensions)

    def check():
        present = set(scalar(db, "SELECT array_agg(id) FROM items"))
        answers = search_all(db, "items", "queries", **TARGET.option)
        assert answers.rows_scanned.mean() < COUNT / 2
        assert_kept(answers.ids, rows, queries, present)
        assert_kept(filtered(db, "n < 15"), rows, queries, {own for own in present if own % 100 < 15})
        assert call(db, "dbin_verify", "items")[0].rows == len(present)

    check()
    # So few that the lists keep their sketches, with nearly every row in another slot than those say.
    db.execute("DELETE FROM items WHERE id % 13 = 0")
    db.execute("VACUUM items")
    check()
    vectors.append(db, "items", rows[COUNT:], first_id=COUNT)
    check()
    # So many that they give them up, and new rows take the room.
    db.execute("DELETE FROM items WHERE id % 13 < 5")
    db.execute("VACUUM items")
    vectors.append(db, "items", rows[: COUNT // 13 * 13 : 13], first_id=100_000)
    db.execute("UPDATE items SET id = (id - 100000) * 13 WHERE id >= 100000")
    check()


def test_each_row_on_the_page_where_the_sketches_end_finds_itself(db):
    """Rows this wide are found by their sketches from the first cluster on."""
    rows, _ = load(db, 300, 3000)
    vectors.load(db, "themselves", rows[:3300])
    vectors.append(db, "items", rows[3000:3300], first_id=3000)
    for gone in (set(), set(range(0, 3300, 40))):
        db.execute("DELETE FROM items WHERE id = ANY (%s)", [list(gone)])
        db.execute("VACUUM (INDEX_CLEANUP ON) items")
        found = search_all(db, "items", "themselves", k=1, tolerance=0.9).ids
        assert {row for row, own in enumerate(found) if own != [row]} == gone


def test_a_search_reads_far_fewer_pages_than_hold_the_codes_of_the_rows_that_it_scans(db):
    _, queries = load(db, 600, 8000, "WITH (clusters = 12)")
    db.execute("SET dbin.tolerance = 0.99; SET dbin.enable_buffer_hints = off")
    hits = "SELECT pg_stat_get_xact_blocks_fetched('items_dbin'::regclass)"
    with db.transaction():
        before, answers = scalar(db, hits), search_all(db, "items", "queries")
        pages = scalar(db, hits) - before
    assert pages < 0.75 * answers.rows_scanned.sum() * (600 / 2 + 24) / PAGE
    [scan] = [
        node
        for node in plan_nodes(db, f"SELECT id FROM items ORDER BY v <-> {literal(queries[0])} LIMIT 10", analyze=True)
        if node.get("Custom Plan Provider")
    ]
    assert scan["Stop Reason"] == "target met"


def test_damaged_sketches_are_found_and_crash_nothing(server):
    rng = np.random.default_rng(0)
    with Server.throwaway(server.major, {"fsync": "off"}) as own:
        with own.connect() as db:
            db.execute("CREATE EXTENSION dbin")
            load(db, 40, 4000)
            file = pinned.index_file(own, db, "items_dbin")
        own.stop()
        sound = file.read_bytes()
        starts = [
            at for at in range(0, len(sound), PAGE) if int.from_bytes(sound[at + PAGE - 24 :][:4], "little") == SKETCHES
        ]
        # The first run's list, rows, first slot, pages, norms and scales; then some of its bits, and any bytes.
        for offset, length in [(0, 4), (4, 2), (6, 2), (8, 2), (12, 4), (16, 4), (400, 600), (24, 5000)]:
            damaged = bytearray(sound)
            for at in starts:
                damaged[at + HEADER + offset : at + HEADER + offset + length] = rng.bytes(length)
            file.write_bytes(damaged)
            own.start()
            with own.connect() as db:
                with refused("XX002", "items_dbin"):
                    call(db, "dbin_verify", "items")
                for statement in ["queries q, dbin_knn('items', q.v)", "dbin_knn_join('queries', 'v', 'items')"]:
                    with suppress(psycopg.errors.IndexCorrupted):
                        db.execute(f"SELECT count(*) FROM {statement}")
            own.stop()
        assert "terminated by signal" not in own.log()


@pytest.mark.parametrize("dimensions", [20, 600])
def test_reading_ahead_changes_no_answer(server, dimensions):
    with (
        Server.throwaway(server.major, {"fsync": "off", "shared_buffers": "1MB", "dbin.audit_rate": 0}) as own,
        own.connect() as db,
    ):
        db.execute("CREATE EXTENSION dbin")
        load(db, dimensions, 5000)
        db.execute("DELETE FROM queries WHERE id >= 30")

        def answers(mode):
            db.execute(f"SET dbin.read_ahead = {mode}")
            found = [search_all(db, "items", "queries", tolerance=level).ids for level in (0.9, 1)]
            return [*found, filtered(db, "n < 30"), filtered(db, "n = 3")]

        assert answers("always") == answers("never") == answers("auto")
