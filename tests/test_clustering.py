"""What a build does to the table: cluster_id, the physical order and the clustered B-tree."""

import math

import numpy as np
import pytest

import samples
from checks import assert_bayes_rule, assert_exact_search, cluster_ids, contents, scalar
from harness import vectors
from harness.calls import call


@pytest.fixture(params=["shared", "diagonal"])
def model(request, db, rows):
    """The model by which `items` has been clustered."""
    [(model,)] = call(db, "dbin_fit", "items", "v", clusters=12, covariance=request.param)
    call(db, "dbin_cluster", "items", model)
    return model


def test_the_build_reports_progress_and_a_summary(db, rows):
    notices = []
    db.add_notice_handler(lambda notice: notices.append(notice.severity_nonlocalized))
    [summary] = call(db, "dbin_build", "items", "v")
    assert set(notices) == {"NOTICE"}
    assert (summary.rows, summary.skipped, summary.dimensions) == (3000, 0, 8)
    assert 1 < summary.clusters == len(set(cluster_ids(db))) <= 2.5 * math.sqrt(3000)
    assert 0 < summary.expected_share <= 1
    method = "SELECT amname FROM pg_class c JOIN pg_am a ON a.oid = relam WHERE c.oid = %s::regclass"
    assert scalar(db, method, [summary.index]) == "dbin"


def test_cluster_id_follows_the_bayes_rule(db, rows, model):
    assert scalar(db, "SELECT DISTINCT pg_typeof(cluster_id)::text FROM items") == "integer"
    assert_bayes_rule(model, rows, cluster_ids(db))


def test_the_table_lies_in_cluster_order_under_a_clustered_btree(db, model):
    assert scalar(db, "SELECT array_agg(cluster_id ORDER BY ctid) FROM items") == sorted(cluster_ids(db))
    clustered = "SELECT pg_get_indexdef(indexrelid) FROM pg_index WHERE indrelid = 'items'::regclass AND indisclustered"
    assert "USING btree (cluster_id" in scalar(db, clustered)


def test_written_rows_get_their_cluster_id(db, rows, model):
    new = samples.blobs(300, 8, seed=1)
    vectors.append(db, "items", new[:100], first_id=3000)
    with db.cursor() as cursor:
        cursor.executemany("INSERT INTO items (id, v) VALUES (%s, %s)", enumerate(new[100:200].tolist(), 3100))
        cursor.executemany("UPDATE items SET v = %s WHERE id = %s", [(v, n) for n, v in enumerate(new[200:].tolist())])
    rows = np.vstack([new[200:], rows[100:], new[:200]])
    assert_bayes_rule(model, rows, cluster_ids(db))
    assert_exact_search(db, rows, new[::30])


def test_a_cluster_id_given_by_the_user_is_corrected(db, rows, model):
    db.execute("INSERT INTO items (id, v, cluster_id) SELECT id + 3000, v, 999 FROM items WHERE id < 50")
    db.execute("UPDATE items SET cluster_id = 999 WHERE id < 50")
    assert_bayes_rule(model, np.vstack([rows, rows[:50]]), cluster_ids(db))


def test_answers_do_not_depend_on_cluster_id(db, indexed):
    new = samples.blobs(100, 8, seed=1)
    db.execute("ALTER TABLE items DISABLE TRIGGER USER")
    db.execute("UPDATE items SET cluster_id = 0")
    vectors.append(db, "items", new, first_id=3000)
    assert_exact_search(db, np.vstack([indexed, new]), new[:10])


def test_clusters_describes_the_visible_rows(db, rows, model):
    assigned = np.array(cluster_ids(db))
    db.execute("DELETE FROM items WHERE id >= 2900")
    clusters = sorted(call(db, "dbin_clusters", "items"))
    assert [(c.cluster_id, c.rows) for c in clusters] == list(enumerate(np.bincount(assigned[:2900]).tolist()))
    assert sum(c.weight for c in clusters) == pytest.approx(1)
    for cluster in clusters:
        members = rows[assigned == cluster.cluster_id]
        np.testing.assert_allclose(cluster.mean, members.mean(axis=0), atol=0.5)
        np.testing.assert_allclose(cluster.variance, members.var(axis=0), rtol=0.5)


def test_the_build_keeps_the_rows_and_fires_no_trigger_of_the_users(db, rows):
    db.execute(
        """CREATE TABLE fired (operation text);
           CREATE FUNCTION record() RETURNS trigger LANGUAGE plpgsql
               AS 'BEGIN INSERT INTO fired VALUES (TG_OP); RETURN NEW; END';
           CREATE TRIGGER each_row BEFORE INSERT OR UPDATE OR DELETE ON items FOR EACH ROW EXECUTE FUNCTION record();
           CREATE TRIGGER each_statement AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON items
               EXECUTE FUNCTION record();
           CREATE VIEW original AS SELECT id, v FROM items"""
    )
    before = contents(db, "original")
    call(db, "dbin_build", "items", "v")
    assert contents(db, "fired") == []
    assert contents(db, "original") == before
    db.execute("UPDATE items SET v = v WHERE id = 0")
    assert contents(db, "fired") == ["(UPDATE)"] * 2
