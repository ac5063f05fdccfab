"""The benchmark reads users' own vector files, or says what is wrong with them."""

import h5py
import numpy as np
import pytest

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
        ("rows.csv", b"1,2,3\n", "does not end in"),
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
