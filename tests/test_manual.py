"""The manual's examples print what it shows, links lead somewhere, and every object is described."""

import re
from dataclasses import replace

import pytest

from checks import scalar
from harness import manual
from harness.folders import CHECKOUT
from harness.manual import PAGES


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (CHECKOUT / page).read_text(), re.M | re.S)


@pytest.mark.usefixtures("maintained")
@pytest.mark.parametrize("page", [page for page in PAGES if manual.examples(page)], ids=lambda page: page.name)
def test_the_examples_print_what_the_page_shows(server, db, require_type, page):
    examples = manual.examples(page)
    assert len(examples) == len(blocks(page, "sql"))
    require_type("vector" if any("dbin_vector" in example.sql for example in examples) else "real[]")
    db.execute("DROP EXTENSION dbin; DROP EXTENSION IF EXISTS vector")
    with manual.psql_for(page, server, db.info.dbname) as psql:
        for example in examples:
            # Earlier versions print whole numbers of rows, and lack some lines of a plan.
            if "EXPLAIN" in example.sql and server.major != manual.MAJOR:
                assert "Custom Scan (dbin)" in psql.run(example.sql)
            else:
                output = psql.replay(example, seconds=60)
                assert example.shows(output), f"{example.sql}\n{output}"


def test_an_example_does_not_match_other_output():
    example = manual.Example("", " id \n----\n  7\n", varies=False, span=(0, 0))
    assert example.shows("id\n--\n7.0000001")
    assert not any(example.shows(other) for other in ("id\n--\n8", "id\n--\n7\n7", "ERROR: 7", ""))
    assert [replace(example, varies=True).shows(other) for other in ("id 8", "ids 7")] == [True, False]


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
