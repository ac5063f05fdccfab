"""Reads a user's own vectors: ann-benchmarks HDF5 files, and the fvecs and bvecs files of the TEXMEX corpus."""

from pathlib import Path

import h5py
import numpy as np

from harness.vectors import Matrix

_ELEMENTS = {".fvecs": "<f4", ".bvecs": "u1"}
_HDF5 = (".hdf5", ".h5")


class UnreadableFile(Exception):
    def __init__(self, path: Path, fault: str) -> None:
        super().__init__(f"{path} {fault}")


def _vecs(path: Path) -> Matrix:
    """Each record is its length, as a 32-bit integer, and then its elements."""
    element, size = np.dtype(_ELEMENTS[path.suffix.lower()]), path.stat().st_size
    with path.open("rb") as file:
        width = int.from_bytes(file.read(4), "little", signed=True)
    if width < 1 or size % (4 + width * element.itemsize):
        raise UnreadableFile(path, f"starts with the length {width}, but its {size} bytes are not such records")
    records = np.fromfile(path, [("width", "<i4"), ("elements", element, (width,))])
    if (odd := np.flatnonzero(records["width"] != width)).size:
        raise UnreadableFile(path, f"has {records['width'][odd[0]]} elements in record {odd[0]}, not {width}")
    return np.ascontiguousarray(records["elements"], np.float32)


def _hdf5(path: Path) -> tuple[Matrix, Matrix | None]:
    with h5py.File(path) as file:
        distance = file.attrs.get("distance", "euclidean")
        distance = (distance.decode() if isinstance(distance, bytes) else str(distance)).lower()
        if "train" not in file:
            raise UnreadableFile(path, f"has no data set 'train', only {sorted(file)}")
        if distance not in ("euclidean", "angular", "cosine"):
            raise UnreadableFile(path, f"is for the distance '{distance}'; the benchmark has euclidean and angular")
        parts = [np.asarray(file[name], np.float32) for name in ("train", "test") if name in file]
    if distance != "euclidean":
        # Among unit vectors the two distances give the same order. A zero vector has no angle.
        parts = [part[part.any(axis=-1)] for part in parts]
        parts = [part / np.linalg.norm(part, axis=-1, keepdims=True) for part in parts]
    return parts[0], parts[1] if len(parts) > 1 else None


def read(path: Path) -> tuple[Matrix, Matrix | None]:
    """The rows, and the queries if there are any: an HDF5 file's `test`, or `x_query.fvecs` beside `x_base.fvecs`."""
    if path.suffix.lower() not in (*_HDF5, *_ELEMENTS):
        raise UnreadableFile(path, f"does not end in one of {', '.join((*_HDF5, *_ELEMENTS))}")
    try:
        if path.suffix.lower() in _HDF5:
            rows, queries = _hdf5(path)
        else:
            beside = path.with_stem(path.stem.removesuffix("base") + "query")
            rows, queries = _vecs(path), _vecs(beside) if beside.exists() else None
    except OSError as fault:
        raise UnreadableFile(path, f"cannot be read: {fault}") from None
    for part in (rows, rows if queries is None else queries):
        if part.ndim != 2 or part.size == 0 or part.shape[1] != rows.shape[-1]:
            raise UnreadableFile(path, f"has vectors of shape {part.shape}, beside rows of shape {rows.shape}")
        if (odd := np.flatnonzero(~np.isfinite(part).all(axis=1))).size:
            raise UnreadableFile(path, f"has NaN or infinity in vector {odd[0]}")
    return rows, queries
