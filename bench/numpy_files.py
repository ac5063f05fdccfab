"""Reads vectors from NumPy's npy and npz files, and never unpickles."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from bench.file_columns import Column, Fault, Note, Options, Table, choose, single
from harness.vectors import Matrix

# The usual names of the rows and of their queries.
_PAIRS = {"train": "test", "x_train": "x_test", "X_train": "X_test", "base": "queries", "xb": "xq"}
_REAL_KINDS = "biuf"


def _array(file: IO[bytes]) -> Matrix:
    try:
        array = np.lib.format.read_array(file, allow_pickle=False)
    except ValueError as fault:
        if "Object arrays" in str(fault):
            raise Fault("holds Python objects, which are never unpickled; save np.stack(rows).astype('f4')") from None
        raise Fault(f"is cut short, or was not written by np.save: {fault}") from None
    if file.read(1):
        raise Fault("goes on after its first array; join the parts with np.vstack and save them once")
    return array


def _table(array: Matrix, options: Options, note: Note) -> Table:
    if array.size == 0 or array.ndim < (1 if array.dtype.names else 2):
        raise Fault(f"holds an array of shape {array.shape}; save one of shape (rows, dimensions)")
    if array.dtype.names:
        fields = [array[name].reshape(len(array), -1) for name in array.dtype.names]
        sizes = [field.shape[1] * (field.dtype.kind in _REAL_KINDS) for field in fields]
        used = choose([Column(at, name, sizes[at]) for at, name in enumerate(array.dtype.names)], options, note)
        parts = [fields[column.at] for column in used]
    else:
        parts = [array.reshape(len(array), -1)]
        used = choose([Column(at) for at in range(parts[0].shape[1])], options, note)
        if options.columns:
            parts = [parts[0][:, [column.at for column in used]]]
    for part in parts:
        if part.dtype.kind not in _REAL_KINDS:
            raise Fault(f"holds {part.dtype} values, such as {str(part[0, 0])!r}; save real numbers")
    if array.ndim > 2:
        note(f"each item of shape {array.shape[1:]} is flattened into one vector")
    values = np.hstack(parts) if parts[1:] else parts[0]
    rows = single(values, lambda row, at: f"vector {row}, element {at}, counted from 0")
    # No pixel of a picture is an id.
    return rows, used if array.ndim <= 2 else []


def npy(path: Path, options: Options, note: Note) -> Table:
    with path.open("rb") as file:
        return _table(_array(file), options, note)


def npz(path: Path, options: Options, note: Note) -> list[Table]:
    """The rows, and then the queries if there are any."""
    with zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}

        def load(name: str) -> Matrix:
            with archive.open(members[name]) as file:
                return _array(file)

        def is_table(name: str) -> bool:
            try:
                array = load(name)
            except Fault:
                return False
            return array.ndim > 1 or array.dtype.names is not None

        if {"indptr", "format"} <= members.keys():
            raise Fault("holds a sparse matrix; save its .toarray() with np.save")
        found = [name for name in members if name == options.array or (options.array is None and name in _PAIRS)]
        if not found and options.array is None:
            found = list(members if len(members) == 1 else filter(is_table, members))
        if len(found) != 1:
            raise Fault(f"holds the arrays {list(members)}; name that of the rows with --array")
        names = [name for name in (found[0], _PAIRS.get(found[0])) if name in members]
        others = ", ".join(name for name in members if name not in names)
        note(f"arrays used: {', and as queries '.join(names)}; left out: {others or 'none'}")
        return [_table(load(name), options, note) for name in names]
