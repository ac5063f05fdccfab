"""Checks that single-row inserts and COPY are 20 times as fast as into a table with an HNSW index.

The new rows are the set's queries: half of them one a transaction from a loop in the server, and half by one COPY.
The two tables are dropped afterwards, so that no later run searches them with its own queries inside.
"""

import time
from collections.abc import Iterator

from bench import tables
from bench.datasets import Dataset
from bench.report import MET, Row
from bench.session import Session
from harness import vectors
from harness.server import Connection

_SINGLY = """DO $$ DECLARE q record; BEGIN
    FOR q IN SELECT * FROM {queries} WHERE id < {count} LOOP
        INSERT INTO {table} (id, v) VALUES ({first} + q.id, q.v);
        COMMIT;
    END LOOP;
END $$"""


def _rows_a_second(db: Connection, data: Dataset, method: str) -> tuple[float, float]:
    table, queries = tables.with_index(db, data, method).table, tables.queries(db, data)
    count, first = len(data.queries) // 2, len(data.rows)
    # PostgreSQL parses these generated columns anew for each statement, which takes as long as an insert.
    db.execute(f"ALTER TABLE {table} DROP chance, DROP place")
    tables.prewarm(db, table)
    # Inserts then look now and then whether the worker is needed.
    db.execute("SET dbin.auto_maintain = on")
    try:
        start = time.perf_counter()
        db.execute(_SINGLY.format(queries=queries, table=table, count=count, first=first))
        middle = time.perf_counter()
        vectors.append(db, table, data.queries[count : 2 * count], "vector", first_id=first + count)
        return count / (middle - start), count / (time.perf_counter() - middle)
    finally:
        db.execute(f"RESET dbin.auto_maintain; DROP TABLE {table}")


def run(session: Session) -> Iterator[Row]:
    for data in session.sets(("fashion", "minilm", "sift")):
        rates = [_rows_a_second(session.db, data, method) for method in ("dbin", "hnsw")]
        for way, ours, theirs in zip(("INSERT", "COPY"), *rates, strict=True):
            yield {
                "set": data.name,
                "by": way,
                "dbin, rows a second": round(ours),
                "HNSW, rows a second": round(theirs),
                "ratio": ours / theirs,
                MET: ours >= 20 * theirs,
            }
