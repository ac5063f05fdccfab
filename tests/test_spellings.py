"""Input as people type it gives the clean input's result, or a message that names the cause."""

import pytest

from checks import BAD_ARGUMENT, BAD_VECTOR, NULL_ELEMENT, notices, refused, scalar
from harness.calls import call

BAD_TEXT = "22P02"


@pytest.fixture(scope="module")
def points(module_db):
    module_db.execute("""CREATE TABLE t AS SELECT 1 AS id, '{0.1,-20}'::real[] AS v, 0.1::float8 AS a, -20 AS b;
                         CREATE INDEX whole ON t USING dbin (v); CREATE INDEX spread ON t USING dbin (a, b)""")
    return module_db


@pytest.mark.parametrize("index", ["whole", "spread"])
@pytest.mark.parametrize(
    "text",
    [
        "[0.1,-20]",
        "[0.1 -20]",
        "0.1,-20",
        "0.1 -20",
        "(0.1, -20)",
        "[ 1.e-01 -2.e+01]",
        "[0.1,\n -20.,\n]",
        "0.1\t-20\r\n",
        "0,1;-20",
        "0,1\t-20,0",
        "{0.1\t,-20}",
        "0.1; -20;",
        "\ufeff[.1,\u00a0\u221220]",
        '"[0.1, -20]"',
        '["0.1", "-20"]',
        "['0.1', '-20']",
        "[[0.1, -20]]",
        "[0:1]={0.1,-20}",
        "ARRAY[0.1, -20]",
        "c(0.1, -20)",
        "array([  0.1, -20. ], dtype=float32)",
        "tensor([[ 0.1000, -20.0000]], device='cuda:0')",
        "[np.float32(0.1), np.float32(-20.0)]",
    ],
)
def test_a_query_is_read_as_it_was_meant(points, index, text):
    assert [row.distance for row in call(points, "dbin_knn", index, text)] == [0]


@pytest.mark.parametrize(
    ("text", "sqlstate", "mention"),
    [
        ("[0.1 ... -20]", BAD_TEXT, "left out"),
        ("[0.1, -20", BAD_TEXT, "[0.1, -20"),
        ("[0.1,,-20]", BAD_TEXT, "0.1,,-20"),
        ("0.1\t\t-20", BAD_TEXT, "0.1\t\t-20"),
        ("0,1 -20,0", BAD_TEXT, "1 -20"),
        ("[0.1, -20kg]", BAD_TEXT, "-20kg"),
        ("{1:0.1,2:-20}/2", BAD_TEXT, "1:0.1"),
        ("", BAD_TEXT, "not a vector"),
        ("[[0.1, -20], [1, 2]]", BAD_VECTOR, "2-dimensional"),
        ("[0.1, None]", NULL_ELEMENT, "element 2"),
        ("0.1", BAD_VECTOR, "1 dimensions, not 2"),
    ],
)
def test_a_query_that_could_mean_something_else_is_refused(points, text, sqlstate, mention):
    with refused(sqlstate, mention):
        call(points, "dbin_knn", "whole", text)


@pytest.mark.parametrize("query", ["'[0.1, -20]'::jsonb", """'{"v": [0.1, -20]}'""", "ARRAY['0.1', '-20']", "t"])
def test_a_vector_may_come_as_json_as_texts_or_in_a_row(points, query):
    assert scalar(points, f"SELECT distance FROM t, dbin_knn('whole', {query})") == 0


@pytest.mark.parametrize("columns", ["a, b", "{a,b}", '["a", "b"]', " A,B "])
def test_columns_may_be_listed_in_one_string(points, columns):
    assert call(points, "dbin_fit", "t", columns)[0].dbin_fit["columns"] == ["a", "b"]


@pytest.mark.parametrize(
    "columns", ["'{a,b}'", "ARRAY['a', 'b']", "'{a,b}'::varchar[]", "'{a,b}'::name[]", "'a,b'::varchar"]
)
@pytest.mark.parametrize("weights", ["", ", weights => '{1,2}'", ", weights => ARRAY[1, 2]", ", NULL, 'l2', NULL"])
def test_weights_by_name_have_made_no_other_call_ambiguous(points, columns, weights):
    assert scalar(points, f"SELECT dbin_fit('t', {columns}{weights})").get("weights") == (
        [1, 2] if "2}" in weights or "2]" in weights else None
    )


def test_whole_numbers_in_a_model_may_have_a_point(db):
    db.execute("CREATE TABLE t AS SELECT '{1,2}'::real[] AS v")
    model = {"version": 1.0, "seed": 7.0, "columns": ["v"], "clusters": [{"weight": 1, "mean": [0, 0], "variance": 1}]}
    assert call(db, "dbin_cluster", "t", model)[0].rows == 1
    with refused(BAD_ARGUMENT, "version", "1.5"):
        call(db, "dbin_cluster", "t", model | {"version": 1.5})


@pytest.mark.parametrize("options", ["m = 16, ef_construction = '64'", "lists = 100"])
def test_other_indexes_options_are_ignored_with_a_notice(db, rows, restored, options):
    with notices(db) as said:
        db.execute(f"CREATE INDEX ON items USING dbin (v) WITH ({options}, clusters = 7)")
    assert [options.split()[0] in text and "ignores" in text for text in said] == [True]
    assert scalar(restored(db), "SELECT clusters FROM dbin_status") == 7
