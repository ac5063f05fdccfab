"""Moves NumPy matrices into tables by binary COPY."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from psycopg import sql

from harness.server import Connection

Matrix = NDArray[Any]

_HEADER = b"PGCOPY\n\xff\r\n\0" + bytes(8)
_TRAILER = b"\xff\xff"
_VALUES_A_CHUNK = 1 << 21

# The element's type OID and wire format.
_ARRAYS = {
    "real[]": (700, ">f4"),
    "float8[]": (701, ">f8"),
    "smallint[]": (21, ">i2"),
    "integer[]": (23, ">i4"),
    "bigint[]": (20, ">i8"),
}
_PGVECTOR = {"vector": ">f4", "halfvec": ">f2"}


def unit_length(rows: Matrix) -> Matrix:
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _encode_values(rows: Matrix, kind: str) -> Matrix:
    """One record a row, laid out as the type's receive function reads it."""
    count, width = rows.shape
    if kind in _PGVECTOR:
        values = np.zeros(count, [("width", ">i2"), ("unused", ">i2"), ("elements", _PGVECTOR[kind], (width,))])
        values["width"] = width
        values["elements"] = rows
        return values
    oid, element = _ARRAYS[kind]
    values = np.zeros(count, [("header", ">i4", (5,)), ("elements", [("size", ">i4"), ("value", element)], (width,))])
    values["header"] = (1, 0, oid, width, 1)  # dimensions, has NULLs, element type, length, lower bound
    values["elements"]["size"] = np.dtype(element).itemsize
    values["elements"]["value"] = rows
    return values


def _encode_rows(rows: Matrix, kind: str, first_id: int) -> bytes:
    values = _encode_values(rows, kind)
    layout = [("fields", ">i2"), ("id_size", ">i4"), ("id", ">i4"), ("size", ">i4"), ("value", values.dtype)]
    records = np.zeros(len(rows), layout)
    records["fields"] = 2
    records["id_size"] = 4
    records["id"] = first_id + np.arange(len(rows))
    records["size"] = values.dtype.itemsize
    records["value"] = values
    return records.tobytes()


def append(db: Connection, table: str, rows: Matrix, kind: str = "real[]", first_id: int = 0) -> None:
    """Copies `rows` into the columns `id` and `v` of `table`, numbered from `first_id`."""
    step = max(1, _VALUES_A_CHUNK // rows.shape[1])
    statement = sql.SQL("COPY {} (id, v) FROM STDIN (FORMAT binary)").format(sql.Identifier(table))
    with db.cursor().copy(statement) as copy:
        copy.write(_HEADER)
        for start in range(0, len(rows), step):
            copy.write(_encode_rows(rows[start : start + step], kind, first_id + start))
        copy.write(_TRAILER)


def load(db: Connection, table: str, rows: Matrix, kind: str = "real[]") -> None:
    """Creates `table (id integer PRIMARY KEY, v kind)`, where `id` is the position in `rows`, or creates nothing."""
    column = f"{kind}({rows.shape[1]})" if kind in _PGVECTOR else kind
    statement = sql.SQL("CREATE TABLE {} (id integer PRIMARY KEY, v {})")
    with db.transaction():
        db.execute(statement.format(sql.Identifier(table), sql.SQL(column)))
        append(db, table, rows, kind)


def load_partitioned(db: Connection, table: str, rows: Matrix, method: str, parts: int, kind: str = "real[]") -> None:
    """Like `load`, into the partitions `table_0`, `table_1`, … by "hash" or by "range" of `id`."""
    db.execute(f"CREATE TABLE {table} (id integer PRIMARY KEY, v {kind}) PARTITION BY {method} (id)")
    for part in range(parts):
        start, end = part * len(rows) // parts, (part + 1) * len(rows) // parts
        bound = f"WITH (MODULUS {parts}, REMAINDER {part})" if method == "hash" else f"FROM ({start}) TO ({end})"
        db.execute(f"CREATE TABLE {table}_{part} PARTITION OF {table} FOR VALUES {bound}")
    append(db, table, rows, kind)
