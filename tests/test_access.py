"""No function lets a role read or change what plain SQL would not."""

import numpy as np
import pytest
from psycopg import sql

import samples
from checks import NO_PRIVILEGE, assert_exact_search, assert_nearest, ids, objects, refused, scalar, unchanged
from harness import vectors
from harness.calls import call

QUERY = np.zeros(8)
WHOLE_ROWS = sql.SQL("NULL::items")

SEARCHES = {"dbin_knn": ("items", QUERY), "dbin_knn_rows": (WHOLE_ROWS, QUERY)}
SUMMARIES = {"dbin_clusters": ("items",), "dbin_check": ("items",), "dbin_fit": ("items", "v")}
READS = SEARCHES | SUMMARIES


@pytest.fixture
def alice(connect):
    return connect("alice")


@pytest.fixture
def bob(connect):
    return connect("bob")


@pytest.fixture
def owned(alice):
    """The rows of alice's indexed table `items (id, v, tenant)`, in which every hundredth row is bob's."""
    rows = samples.blobs(3000, 8)
    vectors.load(alice, "items", rows)
    alice.execute("ALTER TABLE items ADD tenant text DEFAULT 'alice'")
    alice.execute("UPDATE items SET tenant = 'bob' WHERE id % 100 = 0")
    call(alice, "dbin_build", "items", "v", clusters=12)
    return rows


def test_an_ordinary_owner_can_do_everything(alice, owned):
    assert_exact_search(alice, owned, owned[:3])
    assert all(call(alice, function, *arguments) for function, arguments in READS.items())
    call(alice, "dbin_drop", "items")
    assert ("column", "items.cluster_id integer") not in objects(alice)


@pytest.mark.parametrize("function", READS)
def test_reading_needs_select(alice, bob, owned, function):
    with refused(NO_PRIVILEGE, "items", hint=False):
        call(bob, function, *READS[function])
    alice.execute("GRANT SELECT ON items TO bob")
    assert call(bob, function, *READS[function])
    alice.execute("REVOKE SELECT ON items FROM bob")
    with refused(NO_PRIVILEGE, "items", hint=False):
        call(bob, function, *READS[function])


def test_naming_the_index_needs_select_too(alice, bob, owned):
    index = scalar(alice, "SELECT relname FROM pg_class JOIN pg_am a ON a.oid = relam WHERE amname = 'dbin'")
    with refused(NO_PRIVILEGE, hint=False):
        call(bob, "dbin_knn", index, QUERY)


@pytest.mark.parametrize(
    ("granted", "allowed"), [("id, tenant", []), ("id, v", ["dbin_knn"]), ("v, tenant", [])], ids=str
)
def test_a_search_needs_each_column_that_it_shows(alice, bob, owned, granted, allowed):
    alice.execute(f"GRANT SELECT ({granted}) ON items TO bob")
    for function, arguments in SEARCHES.items():
        if function in allowed:
            assert_nearest(call(bob, function, *arguments, tolerance=1), owned, QUERY, 10)
        else:
            with refused(NO_PRIVILEGE, hint=False):
                call(bob, function, *arguments)


@pytest.mark.parametrize("function", SUMMARIES)
def test_a_summary_needs_the_vector_column(alice, bob, owned, function):
    alice.execute("GRANT SELECT (id, tenant) ON items TO bob")
    with refused(NO_PRIVILEGE, hint=False):
        call(bob, function, *SUMMARIES[function])


def test_only_the_owner_builds_or_drops(db, alice, bob, owned):
    alice.execute("GRANT ALL ON items TO bob")
    [(model,)] = call(bob, "dbin_fit", "items", "v")
    with unchanged(db):
        for function, *arguments in [("dbin_build", "v"), ("dbin_cluster", model), ("dbin_drop",)]:
            with refused(NO_PRIVILEGE, "items", hint=False):
                call(bob, function, "items", *arguments)


def test_a_role_that_may_only_insert_gets_cluster_id_filled(alice, bob, owned):
    alice.execute("GRANT INSERT ON items TO bob")
    vectors.append(bob, "items", owned[:1], first_id=3000)
    original, copy = scalar(alice, "SELECT array_agg(cluster_id) FROM items WHERE id IN (0, 3000)")
    assert original == copy


@pytest.fixture
def secured(alice, owned):
    alice.execute(
        """GRANT SELECT ON items TO bob;
           ALTER TABLE items ENABLE ROW LEVEL SECURITY;
           CREATE POLICY own_rows ON items USING (tenant = current_user)"""
    )
    return owned


def test_a_small_tenant_gets_k_rows_of_its_own(bob, secured):
    own = range(0, 3000, 100)
    assert_exact_search(bob, secured, secured[1:6], among=own)
    assert_exact_search(bob, secured, [QUERY], k=100, among=own)
    loose = call(bob, "dbin_knn", "items", QUERY, k=20, tolerance=0.5)
    assert len(set(ids(loose)) & set(own)) == len(loose) == 20
    assert {row.rows_scanned for row in loose} == {None}
    whole = bob.execute("SELECT (item).tenant, rows_scanned FROM dbin_knn_rows(NULL::items, %s)", [QUERY.tolist()])
    assert whole.fetchall() == [("bob", None)] * 10


@pytest.mark.parametrize("function", SUMMARIES)
def test_summaries_are_refused_under_row_level_security(alice, bob, secured, function):
    with refused(NO_PRIVILEGE, "items"):
        call(bob, function, *SUMMARIES[function])
    assert call(alice, function, *SUMMARIES[function])


def test_policies_bind_the_owner_only_when_forced(alice, secured):
    assert_exact_search(alice, secured, secured[:1])
    alice.execute("ALTER TABLE items FORCE ROW LEVEL SECURITY")
    assert_exact_search(alice, secured, secured[:1], among=np.flatnonzero(np.arange(3000) % 100))


def test_a_change_of_role_or_policy_is_noticed(db, alice, secured):
    assert_exact_search(db, secured, [QUERY])
    db.execute("SET ROLE bob")
    assert_exact_search(db, secured, [QUERY], among=range(0, 3000, 100))
    alice.execute("DROP POLICY own_rows ON items")
    assert call(db, "dbin_knn", "items", QUERY) == []
