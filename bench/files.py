"""Reads a user's own vectors: NumPy and text files, ann-benchmarks HDF5, and the TEXMEX corpus's fvecs and bvecs."""

import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np

from bench import numpy_files, text_files
from bench.file_columns import Column, Fault, Note, Options, Table, choose, listed, refuse_ids
from bench.report import progress
from harness.vectors import Matrix, unit_length

_ELEMENTS = {".fvecs": "<f4", ".bvecs": "u1"}
_HDF5 = (".hdf5", ".h5")
_TEXT = tuple(plain + packed for packed in ("", ".gz") for plain in (".csv", ".tsv", ".tab", ".txt", ".dat", ".vec"))
_ENDINGS = (*_HDF5, *_ELEMENTS, ".npy", ".npz", *_TEXT)
NO_OPTIONS = Options()


class UnreadableFile(Exception):
    def __init__(self, path: Path, fault: str) -> None:
        super().__init__(f"{path} {fault}")


def _vecs(path: Path) -> Matrix:
    """Each record is its length, as a 32-bit integer, and then its elements."""
    element, size = np.dtype(_ELEMENTS[path.suffix.lower()]), path.stat().st_size
    with path.open("rb") as file:
        width = int.from_bytes(file.read(4), "little", signed=True)
    if width < 1 or size % (4 + width * element.itemsize):
        raise Fault(f"starts with the length {width}, but its {size} bytes are not such records")
    records = np.fromfile(path, [("width", "<i4"), ("elements", element, (width,))])
    if (odd := np.flatnonzero(records["width"] != width)).size:
        raise Fault(f"has {records['width'][odd[0]]} elements in record {odd[0]}, not {width}")
    return np.ascontiguousarray(records["elements"], np.float32)


def _hdf5(path: Path) -> tuple[list[Matrix], bool]:
    """The rows and any queries, and whether they are compared by angle."""
    with h5py.File(path) as file:
        distance = file.attrs.get("distance", "euclidean")
        distance = (distance.decode() if isinstance(distance, bytes) else str(distance)).lower()
        if "train" not in file:
            raise Fault(f"has no data set 'train', only {sorted(file)}")
        if distance not in ("euclidean", "angular", "cosine"):
            raise Fault(f"is for the distance '{distance}'; the benchmark has euclidean and angular")
        parts = [np.asarray(file[name], np.float32) for name in ("train", "test") if name in file]
    return parts, distance != "euclidean"


def _ending(path: Path) -> str:
    return next((ending for ending in _ENDINGS if path.name.lower().endswith(ending)), "")


def queries_beside(path: Path) -> Path | None:
    """`x_query.fvecs` for `x_base.fvecs`, and likewise in each format that has no room for queries."""
    if (ending := _ending(path)) in ("", ".npz", *_HDF5):
        return None
    stem = path.name[: -len(ending)]
    beside = path.with_name(stem.removesuffix("base") + "query" + path.name[len(stem) :])
    return beside if beside.exists() else None


def _narrowed(vectors: Matrix, options: Options, note: Note) -> Table:
    """For the formats that hold nothing but vectors."""
    if vectors.ndim != 2 or vectors.size == 0:
        raise Fault(f"has vectors of shape {vectors.shape}")
    if (odd := np.flatnonzero(~np.isfinite(vectors).all(axis=1))).size:
        raise Fault(f"has NaN or infinity in vector {odd[0]}")
    if not options.columns:
        return vectors, []
    used = choose([Column(at) for at in range(vectors.shape[1])], options, note)
    return vectors[:, [column.at for column in used]], used


def _by_angle(vectors: Matrix, note: Note) -> Matrix:
    """Among unit vectors, Euclidean and cosine distance give the same order. A zero vector has no angle."""
    largest = np.abs(vectors).max(axis=1, keepdims=True)
    if not (kept := largest[:, 0] > 0).any():
        raise Fault("has only zero vectors, which have no cosine distance")
    note(f"scaled to unit length for cosine distance; zero vectors left out: {(~kept).sum()}")
    # The squares of the values as they are might not fit in single precision.
    return unit_length(vectors[kept] / largest[kept])


def _tables(path: Path, options: Options, may_hold_ids: bool) -> list[Table]:
    def note(message: str) -> None:
        progress(f"{path.name}: {message}")

    ending, cosine = _ending(path), False
    try:
        if ending in _HDF5:
            parts, cosine = _hdf5(path)
            tables = [_narrowed(part, options, note) for part in parts]
        elif ending in _ELEMENTS:
            tables = [_narrowed(_vecs(path), options, note)]
        elif ending == ".npz":
            tables = numpy_files.npz(path, options, note)
        else:
            tables = [(numpy_files.npy if ending == ".npy" else text_files.read)(path, options, note)]
        if may_hold_ids and not options.columns:
            refuse_ids(*tables[0])
        return [(_by_angle(vectors, note) if cosine or options.cosine else vectors, used) for vectors, used in tables]
    except Fault as fault:
        raise UnreadableFile(path, str(fault)) from None
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as fault:
        raise UnreadableFile(path, f"cannot be read: {fault}") from None


def read(path: Path, options: Options = NO_OPTIONS) -> tuple[Matrix, Matrix | None]:
    """The rows, and the queries if the file has any or there are some beside it."""
    if not _ending(path):
        raise UnreadableFile(path, f"does not end in one of {', '.join(_ENDINGS)}")
    tables = _tables(path, options, may_hold_ids=True)
    if beside := queries_beside(path):
        tables += _tables(beside, options, may_hold_ids=False)
    (rows, used), (queries, theirs) = tables[0], tables[-1]
    if queries.shape[1] != rows.shape[1]:
        raise UnreadableFile(path, f"has queries of shape {queries.shape}, beside rows of shape {rows.shape}")
    if any(ours.name and its.name and ours.name != its.name for ours, its in zip(used, theirs, strict=False)):
        raise UnreadableFile(path, f"has the columns {listed(used)}, but its queries {listed(theirs)}; make them alike")
    return rows, queries if tables[1:] else None
