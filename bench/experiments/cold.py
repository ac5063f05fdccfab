"""Time a query at recall 0.95 with shared buffers a tenth of the table. The system's page cache stays warm."""

from collections.abc import Iterator

from bench import tables
from bench.report import Row
from bench.session import TIMED_QUERIES, Session

SECONDS = 1.5


def run(session: Session) -> Iterator[Row]:
    for data in session.sets(queries=TIMED_QUERIES):
        searches, queries = dict(session.tuned(data, 0.95)), tables.queries(session.db, data)
        [(size,)] = session.db.execute("SELECT pg_table_size(%s)", [tables.plain(session.db, data).table]).fetchall()
        kilobytes = max(size // 10 // 1024, 1024)
        row: Row = {"set": data.name, "shared buffers, MB": round(kilobytes / 1024)}
        with session.restarted({"shared_buffers": f"{kilobytes}kB"}):
            for engine, search in searches.items():
                tables.prewarm(session.db, search.table)
                search.run(session.db, queries, 0)
                row[f"{engine}, ms"] = search.run(session.db, queries, SECONDS).mean
        yield row
