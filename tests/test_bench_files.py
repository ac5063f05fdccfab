"""The benchmark reads users' own vector files, or says what is wrong with them."""

import gzip
import io

import h5py
import numpy as np
import pytest

from bench.datasets import name_of
from bench.file_columns import Options
from bench.files import UnreadableFile, read

ROWS, QUERIES = np.arange(12, dtype=np.float32).reshape(4, 3), np.float32([[3, 0, 4]])


def vecs(rows, element="<f4"):
    return b"".join(len(row).to_bytes(4, "little") + np.asarray(row, element).tobytes() for row in rows)


def hdf5(path, distance, **parts):
    with h5py.File(path, "w") as file:
        file.attrs["distance"] = distance
        file.update(parts)
    return path


@pytest.mark.parametrize(("suffix", "element"), [("fvecs", "<f4"), ("BVECS", "u1")])
def test_vecs_with_and_without_queries(tmp_path, suffix, element):
    (path := tmp_path / f"my set_base.{suffix}").write_bytes(vecs(ROWS, element))
    assert read(path)[1] is None
    (tmp_path / f"my set_query.{suffix}").write_bytes(vecs(QUERIES, element))
    assert [part.tolist() for part in read(path)] == [ROWS.tolist(), QUERIES.tolist()]


def test_hdf5_under_both_distances(tmp_path):
    rows, queries = read(hdf5(tmp_path / "a.hdf5", "euclidean", train=ROWS, test=QUERIES))
    assert (rows.tolist(), queries.tolist()) == (ROWS.tolist(), QUERIES.tolist())
    rows, queries = read(hdf5(tmp_path / "b.h5", np.bytes_(b"Angular"), train=np.vstack([0 * QUERIES, QUERIES])))
    np.testing.assert_allclose(rows, [[0.6, 0, 0.8]])
    assert queries is None


@pytest.mark.parametrize(
    ("name", "content", "fault"),
    [
        ("empty.fvecs", b"", "length 0"),
        ("cut.fvecs", vecs(ROWS)[:-1], "63 bytes"),
        ("ragged.fvecs", vecs([[1, 2, 3], [1], [1, 2, 3, 4, 5]]), "record 1"),
        ("nan.fvecs", vecs([[1], [np.nan]]), "vector 1"),
        ("text.hdf5", b"1,2,3\n", "cannot be read"),
        ("rows.xlsx", b"1,2,3\n", "does not end in"),
    ],
)
def test_a_bad_file_is_refused_with_the_reason(tmp_path, name, content, fault):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(UnreadableFile, match=fault):
        read(tmp_path / name)


@pytest.mark.parametrize(
    ("distance", "parts", "fault"),
    [
        ("jaccard", {"train": ROWS}, "jaccard"),
        ("euclidean", {"rows": ROWS}, "train"),
        ("euclidean", {"train": ROWS, "test": QUERIES[:, :2]}, "shape"),
    ],
)
def test_an_hdf5_file_of_another_kind_is_refused(tmp_path, distance, parts, fault):
    with pytest.raises(UnreadableFile, match=fault):
        read(hdf5(tmp_path / "a.hdf5", distance, **parts))


# More rows than the reader samples. Eighths are exact in every type and spelling.
X = (np.random.default_rng(0).integers(-16000, 16000, (250, 4)) * 2 + 1) / 8
BYTES = np.random.default_rng(0).integers(0, 256, (250, 12))
WORDS = ["the", ",", '"', "#", "2010", "café", ";", "[", "nan", "total", "of", "and", "to", "in", "a", "is"]


def text(row="{0},{1},{2},{3}", above="", below="", rows=X):
    """`row` may also use the row's number `i`, a `word`, and the whole vector as a `list`."""
    lines = (row.format(*v, i=i, word=WORDS[i % len(WORDS)], list=v) for i, v in enumerate(rows.tolist()))
    return above + "\n".join(lines) + "\n" + below


def saved(save, *arguments, **named):
    save(file := io.BytesIO(), *arguments, **named)
    return file.getvalue()


def written(tmp_path, name, content):
    (path := tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def records(*fields):
    return np.rec.fromarrays([v for _, v in fields], dtype=[(name, v.dtype, v.shape[1:]) for name, v in fields])


SWAP_MARKS = str.maketrans(".,", ",.")
GOOD = {
    "plain.csv": text(),
    "savetxt.txt": saved(np.savetxt, X, header="made today\na b c d", footer="the end"),
    "aligned.dat": saved(np.savetxt, X, "%12.3f"),
    "pandas.csv": text("{i},{0},{1},{2},{3}", ",0,1,2,3\n"),
    "pandas without index.csv": text(above="0,1,2,3\n"),
    "pandas with spaces.txt": text("{i} {0} {1} {2} {3}", " 0 1 2 3\n"),
    "pandas twice.csv": text("{i},{i},{0},{1},{2},{3},1", ",Unnamed: 0,0,1,2,3,label\n"),
    "r.txt": text('"{i}" {0} {1} {2} {3}', '"V1" "V2" "V3" "V4"\n'),
    "labels.csv": text('{i},"a, 1 2\nb",{0},{1},{2},{3},2024-01-02,0', "docId,text,a,b,c,d,day,Class\n"),
    "hashes.csv": text("#{i},{0},{1},{2},{3}"),
    "late remark.csv": text("{0},{1},{2},{3},").removesuffix("\n") + "checked\n",
    "pgvector.csv": text('{i},2024,"[{0},{1},{2},{3}]"', "id,year,embedding\n"),
    "pgvector.tsv": text("{i}\t{word} said\t[{0},{1},{2},{3}]\t\\N"),
    "psql.txt": text(" {i} | {{{0},{1},{2},{3}}}", " id | v\n----+---\n", "(250 rows)\n"),
    "lists.txt": text("{list}"),
    "printed.csv": text('{i},"[ {0}  {1}\n {2} {3} ]"', ",v\n"),
    "repr.csv": text('{i},"array({list}, dtype=float32)"'),
    "scalars.csv": text('"[np.float32({0}), np.float32({1}), np.float32({2}), np.float32({3})]"'),
    "no brackets.tsv": text("w{i}\t{0},{1},{2},{3}"),
    "numbers in text.tsv": text("Chapter {i}\t{0}\t{1}\t{2}\t{3}"),
    "numbers in text.txt": text(" {i} | size 0.5 of 2 | {0} | {1} | {2} | {3}", " id | name | a | b | c | d\n"),
    "tab then spaces.txt": text("w{i}\tword {0} {1} {2} {3}"),
    "glove.txt": text("{word} {0} {1} {2} {3}"),
    "word2vec.vec": text("{word} {0} {1} {2} {3} ", "250 4\n"),
    "german.csv": text("{0:,};{1:,};{2:,};{3:,};", "sep=;\nMaße 2024;;;;\n\nä;b;c;d;\n", ";;;;\nQuelle: wir;;;;\n")
    .translate(SWAP_MARKS)
    .replace("\n", "\r\n")
    .encode("cp1252"),
    "commas.txt": text("{0} {1} {2} {3}").translate(SWAP_MARKS),
    "commas.tsv": text("{0}\t{1}\t{2}\t{3}").translate(SWAP_MARKS),
    "thousands.csv": text('"{0:,}","{1:,}","{2:,}","{3:,}"'),
    "unicode.txt": text("{0}\t{1}\t{2}\t{3}").encode("utf-16"),
    "bom.CSV": text().encode("utf-8-sig"),
    "joined.csv": text(above="0,1,2,3\n", rows=X[:220]) + text(above="0,1,2,3\n", rows=X[220:]),
    "packed.csv.gz": gzip.compress(text().encode()),
    "plain.npy": saved(np.save, X),
    "fortran big-endian.npy": saved(np.save, np.asfortranarray(X, ">f4")),
    "pictures.npy": saved(np.save, X.reshape(-1, 2, 2)),
    "fields.npy": saved(np.save, records(("id", np.arange(250)), *zip("abcd", X.T, strict=True))),
    "vector field.npy": saved(np.save, records(("word", np.full(250, "a")), ("v", X))),
    "labels.npz": saved(np.savez_compressed, words=np.full(250, "a", object), ids=np.arange(250), vectors=X),
}


@pytest.mark.parametrize("name", GOOD)
def test_every_way_to_save_a_matrix_gives_that_matrix(tmp_path, name):
    rows, queries = read(written(tmp_path, name, GOOD[name]))
    assert (rows.dtype, rows.tolist(), queries) == (np.float32, X.tolist(), None)


@pytest.mark.parametrize("array", [BYTES.astype("u1"), BYTES.astype(">i8"), BYTES > 99, (X / 9).astype("f2")])
def test_arrays_of_any_real_type(tmp_path, array):
    assert read(written(tmp_path, "a.npy", saved(np.save, array)))[0].tolist() == array.tolist()


BAD = {
    "nan.csv": (text(below="1,nan,3,4\n"), "nan in line 251, column 2"),
    "huge.csv": (text(below="1,2,1e39,4\n"), r"1e\+39 in line 251, column 3.*too large"),
    "hole.csv": (text(above="a,b,c,d\n1,,3,4\n"), r"'' in line 2, column 2 \('b'\)"),
    "first error.csv": (text(above="#DIV/0!,2,3,4\n"), "'#DIV/0!' in line 1"),
    "first short.csv": (text(above="1.5\n"), "1 cells in line 1,"),
    "long.csv": (text(below="1,2,3,4,5\n"), "5 cells in line 251"),
    "late.csv": (text("{0},,{1}", below="1,2,3\n"), "column 2 only from line 251"),
    "remark.csv": (text(below="oops\n1,2,3,4\n"), "'oops' and no vector in line 251"),
    "percent.csv": (text("{0},{1},{2}%"), "%' in line 1, column 3"),
    "quote.csv": (text("a,{0},{1}", below='"a,1,2\n"b,3,4\n'), "quote from line 251"),
    "total.csv": (text("a,{0},{1}", "name,x,y\n", "Total,1,2\n"), "'Total' in line 252"),
    "mixed.csv": (text("{0};{1}", below="1,5;2\n"), "'1,5' in line 251.*--decimal"),
    "null.tsv": (text("{i}\t{list}", below="250\t\\N\n"), "line 251, column 2, where others have 4"),
    "elided.csv": (text("{i},[{0} {1} ... {2} {3}]"), "line 1.*NumPy did not print"),
    "unquoted.csv": (text("a,{list}"), "line 1, column 2.*quote a vector"),
    "libsvm.txt": (text("1 1:{0} 2:{1}"), "plain numbers only in column 1"),
    "all null.csv": (text("{i},", "id,embedding\n"), "only text, ids or labels"),
    "words.txt": ("some\nwords\n", "one vector a line"),
    "cut.csv.gz": (GOOD["packed.csv.gz"][:-20], "cannot be read"),
    "objects.npy": (saved(np.save, X.astype(object)), "never unpickled"),
    "flat.npy": (saved(np.save, X[0]), r"shape \(4,\)"),
    "complex.npy": (saved(np.save, X * 1j), "complex128"),
    "huge.npy": (saved(np.save, [[1, 2], [3, 1e300]]), "vector 1, element 1.*too large"),
    "cut.npy": (GOOD["plain.npy"][:-8], "cut short"),
    "appended.npy": (GOOD["plain.npy"] * 2, "after its first array"),
    "sparse.npz": (saved(np.savez, data=X[0], indptr=[0, 4], format="csr"), "sparse"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_fault_is_named_with_its_place(tmp_path, name):
    content, fault = BAD[name]
    with pytest.raises(UnreadableFile, match=f"{name} .*{fault}"):
        read(written(tmp_path, name, content))


AMBIGUOUS = {
    "ids.csv": (text("{i},{0},{1},{2},{3}"), "--columns 2-5 to leave", Options(columns=["2-"]), X),
    "label.csv": (text("{0},{1},{i}", "x,y,z\n"), "--columns 1-2 to", Options(columns=["y", "[x]"]), X[:, :2]),
    "byte ids.csv": (text("{i},{0},{1}", "n,a,b\n", rows=BYTES), "unique", Options(columns=["2", "3"]), BYTES[:, :2]),
    "ids.npy": (saved(np.save, np.c_[X, range(250)]), "--columns 1-4 to leave", Options(columns=["1-4"]), X),
    "two.tsv": (text("[1,2]\t{list}", "a\tb\n"), "--columns 1 or --columns 2", Options(columns=["b"]), X),
    "years.csv": (text(above="1990,2000,2010,2020\n"), "line 1.*--header", Options(header="yes"), X),
    "count.csv": ("0,1,2\n5,3,4\n", "line 1.*--header", Options(header="no"), [[0, 1, 2], [5, 3, 4]]),
    "comma.tsv": ("1,234\t5\n", "'1,234' in line 1.*--decimal", Options(decimal="."), [[1234, 5]]),
    "point.csv": ("1.234;5\n", "'1.234' in line 1.*--decimal", Options(decimal=","), [[1234, 5]]),
    "two.npz": (saved(np.savez, a=BYTES, b=X), "'a', 'b'.*--array", Options(array="b"), X),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_an_ambiguous_file_needs_an_option(tmp_path, name):
    content, fault, options, expected = AMBIGUOUS[name]
    with pytest.raises(UnreadableFile, match=fault):
        read(path := written(tmp_path, name, content))
    np.testing.assert_array_equal(read(path, options)[0], expected)


@pytest.mark.parametrize(("term", "fault"), [("0", "columns 1 to 4"), ("2-5", "columns 1 to 4"), ("v", "named 'v'")])
def test_a_column_that_is_not_there(tmp_path, term, fault):
    with pytest.raises(UnreadableFile, match=fault):
        read(written(tmp_path, "a.csv", text()), Options(columns=[term]))


def test_the_user_is_told_what_was_left_out(tmp_path, capsys):
    read(written(tmp_path, "a.csv", text("{i},{0},{1},{2},w", "Export\nid,x,y,z,word\n")))
    told = capsys.readouterr().err
    assert "columns used: 2 ('x') to 4 ('z'); left out: 1 ('id'), 5 ('word')" in told
    assert "lines left out: 1 ('Export')" in told


def test_queries_in_an_archive_or_beside_the_rows(tmp_path):
    written(tmp_path, "a_query.csv.gz", gzip.compress(text(above="a,b,c,d\n", rows=X[:2]).encode()))
    for path in (
        written(tmp_path, "a.npz", saved(np.savez, test=X[:2], train=X)),
        written(tmp_path, "a_base.csv.gz", GOOD["packed.csv.gz"]),
    ):
        assert [part.tolist() for part in read(path)] == [X.tolist(), X[:2].tolist()]
    with pytest.raises(UnreadableFile, match="make them alike"):
        read(written(tmp_path, "a_base.csv.gz", gzip.compress(text(above="b,a,c,d\n").encode())))


def test_cosine_scales_to_unit_length_and_drops_zero_vectors(tmp_path):
    rows, _ = read(written(tmp_path, "a.csv", "3e30,4e30\n0,0\n-0.75,1\n0,0.5\n"), Options(cosine=True))
    np.testing.assert_allclose(rows, [[0.6, 0.8], [-0.6, 0.8], [0, 1]], rtol=1e-6)


def test_the_cached_name_changes_with_the_options_and_the_queries(tmp_path):
    source = str(written(tmp_path, "a_base.csv", text()))
    names = {name_of(source, options) for options in (Options(), Options(cosine=True), Options(columns=("2-",)))}
    written(tmp_path, "a_query.csv", text())
    assert len({*names, name_of(source, Options())}) == 4
    assert name_of("sift", Options(cosine=True)) == "sift"
