"""Assertions that many tests share. Expected answers come from NumPy, never from the extension."""

from contextlib import contextmanager

import numpy as np
import psycopg
import pytest
from psycopg import sql

from harness import exact
from harness.audit import wait_for
from harness.calls import call
from harness.memory import status

BAD_ARGUMENT = "22023"
BAD_VECTOR = "22000"
NULL_ELEMENT = "22004"
OUT_OF_RANGE = "22003"
PAST_LIMIT = "54000"
NO_INDEX = "42704"
DUPLICATE_COLUMN = "42701"
NO_COLUMN = "42703"
WRONG_TYPE = "42804"
NO_PRIVILEGE = "42501"
CANCELLED = "57014"
NOT_READY = "55000"
RETRY = "40001"
OUT_OF_MEMORY = "53200"


def scalar(db, statement, parameters=None):
    [(value,)] = db.execute(statement, parameters).fetchall()
    return value


@contextmanager
def notices(db):
    """Collects the texts of the notices and warnings that arrive meanwhile."""
    texts = []

    def collect(notice):
        texts.append(notice.message_primary)

    db.add_notice_handler(collect)
    yield texts
    db.remove_notice_handler(collect)


def ids(found):
    return [int(row.id) for row in found]


@contextmanager
def refused(sqlstate, *mentions, hint=True):
    """Expects an error with a hint that mentions each value, ignoring case and the commas in numbers."""
    with pytest.raises(psycopg.Error) as caught:
        yield
    error = caught.value.diag
    parts = [error.message_primary, error.message_detail, error.message_hint, error.context]
    text = "\n".join(filter(None, parts))
    assert error.sqlstate == sqlstate, text
    for mention in mentions:
        assert str(mention).lower() in text.lower() or str(mention) in text.replace(",", ""), text
    assert error.message_hint or not hint, f"no hint: {text}"


def assert_no_internal_error(error, statement):
    """The error is neither a crash, a timeout nor a fault's, and has a hint if dbin raised it."""
    said = f"{statement[:500]}: {error.sqlstate} {str(error)[:500]}"
    assert error.sqlstate is not None, said
    assert not error.sqlstate.startswith(("XX", "57")), said
    assert error.diag.source_file != "dbin" or (error.diag.message_hint and len(str(error)) < 2000), said


def assert_nearest(found, rows, query, k, among=None, weights=1.0, rtol=exact.TIE):
    """`found` is the k nearest of the rows whose ids are in `among`, nearest first, with their true distances."""
    among = np.arange(len(rows)) if among is None else np.asarray(among, int)
    differences = np.asarray(rows, np.float64) - np.asarray(query, np.float64)
    true = np.sqrt((weights * differences**2).sum(axis=1))
    returned, reported = ids(found), [row.distance for row in found]
    assert len(returned) == len(set(returned)) == min(k, len(among))
    assert set(returned) <= set(among.tolist())
    assert reported == sorted(reported)
    np.testing.assert_allclose(reported, true[returned], rtol=rtol)
    np.testing.assert_allclose(reported, np.sort(true[among])[:k], rtol=rtol)


def assert_no_thread_is_left(db):
    """A statement waits for its helper threads' work, and not for their exit, which can come a moment later."""
    wait_for(lambda: status(db, "Threads") == 1, 10)


def assert_exact_search(db, rows, queries, k=10, table="items", **expectations):
    assert len(queries) > 0
    for query in queries:
        assert_nearest(call(db, "dbin_knn", table, query, k=k, tolerance=1), rows, query, k, **expectations)


def assert_bayes_rule(model, rows, cluster_ids):
    """Each row is in its most probable cluster, or within single-precision rounding of that region's boundary."""
    means, variances, priors = (np.array([c[key] for c in model["clusters"]]) for key in ("mean", "variance", "weight"))
    squares = (np.asarray(rows, np.float64)[:, None, :] - means) ** 2
    if model["covariance"] == "shared":
        cost = (squares * np.array(model.get("weights") or 1.0)).sum(axis=2)
    else:
        cost = (squares / variances + np.log(variances)).sum(axis=2) - 2 * np.log(priors)
    assert len(cluster_ids) == len(rows)
    assert set(cluster_ids) <= set(range(len(means)))
    np.testing.assert_allclose(cost[np.arange(len(rows)), cluster_ids], cost.min(axis=1), rtol=1e-4, atol=1e-3)


def cluster_ids(db):
    return scalar(db, "SELECT array_agg(cluster_id ORDER BY id) FROM items")


_OBJECTS = """
    SELECT 'column' AS kind, attrelid::regclass || '.' || attname || ' ' || format_type(atttypid, atttypmod)
    FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
    WHERE attrelid >= 16384 AND relkind = 'r' AND attnum > 0 AND NOT attisdropped
    UNION ALL SELECT 'relation', coalesce(pg_get_indexdef(oid), oid::regclass::text) FROM pg_class
    WHERE oid >= 16384 AND relnamespace <> 'pg_toast'::regnamespace
    UNION ALL SELECT 'trigger', pg_get_triggerdef(oid) || ' ' || tgenabled::text FROM pg_trigger WHERE NOT tgisinternal
    UNION ALL SELECT 'constraint', conname || ' ' || pg_get_constraintdef(oid) FROM pg_constraint WHERE oid >= 16384
    UNION ALL SELECT 'default', adrelid::regclass || ' ' || pg_get_expr(adbin, adrelid) FROM pg_attrdef
    UNION ALL SELECT 'function', oid::regprocedure::text FROM pg_proc WHERE oid >= 16384
"""


def objects(db):
    """The definitions of what has been created in the database, as (kind, definition)."""
    return sorted(tuple(row) for row in db.execute(_OBJECTS))


def contents(db, table="items"):
    return sorted(text for (text,) in db.execute(sql.SQL("SELECT t::text FROM {} t").format(sql.Identifier(table))))


@contextmanager
def unchanged(db):
    """Expects the database's definitions, and the rows and storage of `items`, to be the same afterwards."""

    def state():
        return objects(db), contents(db), scalar(db, "SELECT pg_relation_filenode('items')")

    before = state()
    yield
    assert state() == before
