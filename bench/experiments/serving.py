"""What an application sees at recall 0.95: time from a client, p99, two clients, a new connection, and buffers.

Clients send a prepared statement with a binary parameter over a Unix socket. The first query on a new connection is
the median of 15, less that of `SELECT 1`; on sift, dbin's must be within 10 times a warm one.
"""

import multiprocessing
import statistics
import time
from collections.abc import Iterator

import numpy as np
from pgvector import Vector
from pgvector.psycopg import register_vector

from bench import tables, timing
from bench.report import MET, Row
from bench.session import TIMED_QUERIES, Session
from harness.calls import plan_nodes
from harness.server import Server
from harness.vectors import Matrix

SECONDS = 1.0
CONNECTIONS = 15


def _client(server: Server, search: timing.Search, queries: Matrix) -> list[float]:
    """The milliseconds of each query, after as long a time of warming up."""
    statement, parameters = search.statement("%b"), [[Vector(query)] for query in queries]
    with server.connect() as db:
        register_vector(db)
        search.apply_settings(db, local=False)
        for _ in range(2):
            times, end = list[float](), time.perf_counter() + SECONDS
            while (start := time.perf_counter()) < end:
                db.execute(statement, parameters[len(times) % len(queries)], prepare=True).fetchall()
                times.append(1000 * (time.perf_counter() - start))
    return times


def _first(server: Server, search: timing.Search, statement: str) -> float:
    """The settings come with the connection, so that nothing runs before the statement."""
    with server.connect(settings=search.settings) as db:
        start = time.perf_counter()
        db.execute(statement).fetchall()
        return 1000 * (time.perf_counter() - start)


def run(session: Session) -> Iterator[Row]:
    server = session.server
    for data in session.sets(queries=TIMED_QUERIES):
        for engine, search in session.tuned(data, 0.95):
            tables.prewarm(session.db, search.table)
            alone = _client(server, search, data.queries)
            with multiprocessing.get_context("fork").Pool(2) as clients:
                pair = clients.starmap(_client, [(server, search, data.queries[start::2]) for start in (0, 1)])
                clients.close()
                clients.join()
            statements = [search.statement(f"'{query.tolist()}'") for query in data.queries[:CONNECTIONS]]
            first = statistics.median(_first(server, search, statement) for statement in statements)
            first -= statistics.median(_first(server, search, "SELECT 1") for _ in statements)
            with search.in_force(session.db):
                tops = [plan_nodes(session.db, statement, analyze=True)[0] for statement in statements]
            yield {
                "set": data.name,
                "engine": engine,
                "client, ms": statistics.mean(alone),
                "p99, ms": float(np.quantile(alone, 0.99)),
                "2 clients, a second": round(sum(1000 / statistics.mean(times) for times in pair)),
                "first, ms": first,
                "first over warm": (ratio := first / statistics.mean(alone)),
                "buffers": round(statistics.mean(top["Shared Hit Blocks"] + top["Shared Read Blocks"] for top in tops)),
                MET: ratio <= 10 if (data.name, engine) == ("sift", "dbin") else None,
            }
