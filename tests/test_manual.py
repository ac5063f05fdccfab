"""The SQL in the README and the tutorials runs, links lead somewhere, and every object is described."""

import re

import pytest

from checks import scalar
from harness.folders import CHECKOUT

PAGES = [CHECKOUT / "README.md", CHECKOUT / "CONTRIBUTING.md", *sorted((CHECKOUT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (CHECKOUT / page).read_text(), re.M | re.S)


@pytest.mark.parametrize(
    ("page", "kind", "shown"),
    [
        ("README.md", "real[]", ["confidence", "(5 rows)"]),
        ("docs/tutorial-columns.md", "real[]", ["An index will pay", "49500 |     500", "(5 rows)", "(6 rows)"]),
        ("docs/filters.md", "real[]", ["Index Cond: (tenant < 50)", "Bitmap Cond: (author = 3)", "(5 rows)"]),
        ("docs/tutorial-embeddings.md", "vector", ["Custom Scan (dbin)", "Confidence", "Run dbin_maintain to refit"]),
    ],
)
def test_the_sql_runs_in_a_new_database(server, db, require_type, page, kind, shown):
    require_type(kind)
    db.execute("DROP EXTENSION dbin; DROP EXTENSION IF EXISTS vector")
    script = "".join(blocks(page, "sql"))
    output = server.client("psql", "-X", "-v", "ON_ERROR_STOP=1", database=db.info.dbname, stdin=script)
    assert [text for text in shown if text not in output] == [], output


def test_the_references_model_is_accepted(db):
    db.execute("CREATE TABLE items AS SELECT ARRAY[n, n]::real[] AS v FROM unnest('{0, 5}'::integer[]) AS n")
    db.execute("SELECT dbin_cluster('items', %s)", blocks("docs/reference.md", "json"))
    assert scalar(db, "SELECT array_agg(cluster_id ORDER BY v) FROM items") == [0, 1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.mark.parametrize(("extension", "kind"), [("dbin", "real[]"), ("dbin_vector", "vector")])
def test_every_object_has_a_comment(db, require_type, extension, kind):
    require_type(kind)
    db.execute(f"CREATE EXTENSION IF NOT EXISTS {extension}")
    # Operator families and a view's row type come into being with other objects.
    objects = db.execute(
        """SELECT pg_describe_object(classid, objid, 0) AS name, obj_description(objid, classid::regclass::name) AS text
           FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
           WHERE deptype = 'e' AND extname = %s AND classid NOT IN ('pg_opfamily'::regclass, 'pg_type'::regclass)""",
        [extension],
    ).fetchall()
    assert objects
    assert [each.name for each in objects if not each.text] == []
