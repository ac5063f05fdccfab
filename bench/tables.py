"""The benchmark's tables, made on first use. Each index has its own copy of the rows.

Rows and peers' indexes last until the cluster is rebuilt. dbin's last until the extension's files change.
"""

import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from psycopg import sql

from bench.datasets import Dataset
from bench.report import progress
from harness import vectors
from harness.calls import call
from harness.server import Connection


@dataclass(frozen=True)
class Indexed:
    table: str
    build_seconds: float
    index_megabytes: float


def set_up(db: Connection) -> None:
    db.execute("CREATE EXTENSION IF NOT EXISTS vector")
    db.execute("CREATE EXTENSION IF NOT EXISTS pg_prewarm")
    db.execute("CREATE TABLE IF NOT EXISTS builds (name text PRIMARY KEY, method text, seconds float8)")


@contextmanager
def _making(db: Connection, name: str) -> Iterator[None]:
    """A transaction that waits for any other run that is making the same thing."""
    with db.transaction():
        db.execute("SELECT pg_advisory_xact_lock(hashtext(%s))", [name])
        yield


def _exists(db: Connection, table: str) -> bool:
    return bool(db.execute("SELECT 1 FROM pg_class WHERE relname = %s", [table]).fetchall())


def _fingerprint(db: Connection) -> str:
    folders = dict(db.execute("SELECT name, setting FROM pg_config").fetchall())
    files = [Path(folders["PKGLIBDIR"], "dbin.so"), *sorted(Path(folders["SHAREDIR"], "extension").glob("dbin*"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def drop_dbin(db: Connection) -> None:
    """Drops the extension and the tables that it indexed."""
    with _making(db, "dbin"):
        db.execute("DROP EXTENSION IF EXISTS dbin CASCADE")
        for (table,) in db.execute("DELETE FROM builds WHERE method = 'dbin' RETURNING name").fetchall():
            db.execute(sql.SQL("DROP TABLE IF EXISTS {}").format(sql.Identifier(table)))


def install_dbin(db: Connection) -> None:
    """Creates the staged extension, in place of any other build of it."""
    fingerprint = _fingerprint(db)
    with _making(db, "dbin"):
        if (fingerprint,) not in db.execute("SELECT obj_description(oid, 'pg_extension') FROM pg_extension"):
            drop_dbin(db)
            db.execute("CREATE EXTENSION dbin")
            db.execute(sql.SQL("COMMENT ON EXTENSION dbin IS {}").format(fingerprint))


def _loaded(db: Connection, table: str, rows: vectors.Matrix) -> str:
    with _making(db, table):
        if not _exists(db, table):
            progress(f"{table}: loading")
            vectors.load(db, table, rows, "vector")
    return table


def plain(db: Connection, data: Dataset) -> str:
    """The set's rows with no vector index."""
    return _loaded(db, data.name, data.rows)


def queries(db: Connection, data: Dataset) -> str:
    return _loaded(db, f"{data.name}_queries_{len(data.queries)}", data.queries)


def _indexed(db: Connection, data: Dataset, table: str, method: str, build: Callable[[], object]) -> Indexed:
    with _making(db, table):
        is_new = not _exists(db, table)
        if is_new:
            progress(f"{table}: building")
            vectors.load(db, table, data.rows, "vector")
            start = time.perf_counter()
            build()
            seconds = time.perf_counter() - start
            db.execute("DELETE FROM builds WHERE name = %s", [table])
            db.execute("INSERT INTO builds VALUES (%s, %s, %s)", [table, method, seconds])
    if is_new:
        db.execute(sql.SQL("VACUUM (ANALYZE) {}").format(sql.Identifier(table)))
    [(seconds, size)] = db.execute(
        """SELECT seconds, pg_relation_size(indexrelid)
           FROM builds, pg_index JOIN pg_class i ON i.oid = indexrelid JOIN pg_am a ON a.oid = i.relam
           WHERE name = %(table)s AND indrelid = %(table)s::text::regclass AND amname = method""",
        {"table": table},
    ).fetchall()
    return Indexed(table, seconds, size / 1e6)


def hnsw(db: Connection, data: Dataset) -> Indexed:
    """The set under pgvector's HNSW with its default build options."""
    table = f"{data.name}_hnsw"
    statement = sql.SQL("CREATE INDEX ON {} USING hnsw (v vector_l2_ops)").format(sql.Identifier(table))
    return _indexed(db, data, table, "hnsw", lambda: db.execute(statement))


def dbin(db: Connection, data: Dataset, clusters: int | None = None) -> Indexed:
    """The set after `dbin_build`, with default options but for `clusters`."""
    table = f"{data.name}_dbin" if clusters is None else f"{data.name}_dbin_{clusters}"
    options = {} if clusters is None else {"clusters": clusters}
    return _indexed(db, data, table, "dbin", lambda: call(db, "dbin_build", table, "v", **options))


def prewarm(db: Connection, table: str) -> None:
    """Reads the table, its TOAST table and the indexes of both into shared buffers."""
    db.execute(
        """WITH heaps AS (SELECT unnest(ARRAY[oid, reltoastrelid]) AS oid FROM pg_class WHERE oid = %s::regclass)
           SELECT pg_prewarm(oid) FROM heaps WHERE oid <> 0
           UNION ALL SELECT pg_prewarm(indexrelid) FROM pg_index JOIN heaps ON indrelid = heaps.oid""",
        [table],
    )
