"""Loads the sets, finds their exact answers and builds the peers' indexes, ahead of the other experiments."""

from collections.abc import Iterator

from bench import tables
from bench.report import Row
from bench.session import Session


def run(session: Session) -> Iterator[Row]:
    for data in session.sets():
        tables.plain(session.db, data)
        tables.queries(session.db, data)
    for data in session.sets():
        hnsw = tables.hnsw(session.db, data)
        yield {
            "set": data.name,
            "rows": len(data.rows),
            "dimensions": data.rows.shape[1],
            "HNSW build, s": hnsw.build_seconds,
            "HNSW size, MB": hnsw.index_megabytes,
        }
