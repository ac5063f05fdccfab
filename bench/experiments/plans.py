"""Times other shapes of query at tolerance 0.95: against a search with no filter, and against having no dbin index.

None may take over 1.5 times as long as with no index. A threshold on the distance may take 2 plain searches, and a JSON
filter 5. The planner expects each owner to have a quarter of the rows.
"""

import math
from collections.abc import Iterator

import numpy as np
from psycopg import sql

from bench import filtered, tables, timing, tolerances
from bench.datasets import Dataset
from bench.engines import K
from bench.report import MET, Row
from bench.session import TIMED_QUERIES, Session
from harness.server import Connection

NEAREST = f"ORDER BY v <-> query LIMIT {K}"
QUARTER = "meta->>'lang' = '2'"
MOST_OVER_NO_INDEX = 1.5


def _shapes(data: Dataset, table: str) -> Iterator[tuple[str, str, float]]:
    """What follows `SELECT id FROM`, and the plain searches that it may take."""
    few, many = np.median(data.truth[:, [2, -1]], axis=0)
    yield "threshold that about 3 rows pass", f"{table} WHERE v <-> query < {few} {NEAREST}", 2
    yield "threshold that about 100 pass", f"{table} WHERE v <-> query < {many} {NEAREST}", 2
    yield "threshold that none passes", f"{table} WHERE v <-> query < {data.truth.min() / 2} {NEAREST}", 2
    yield "JSON filter that a quarter pass", f"{table} WHERE {QUARTER} {NEAREST}", 5
    joined = f"{table} JOIN owners USING (owner) WHERE name ="
    ranks = f"SELECT id, row_number() OVER (ORDER BY v <-> query) AS r FROM {table} ORDER BY r LIMIT {K}"
    others = {
        "similarity, descending": f"{table} ORDER BY 1 - (v <-> query) DESC LIMIT {K}",
        "row numbers": f"({ranks}) s",
        "best of each group": f"(SELECT id / 10 AS id FROM {table} GROUP BY 1 ORDER BY min(v <-> query) LIMIT 5) s",
        "NULL query": f"{table} ORDER BY v <-> nullif(query, query) LIMIT 5",
        "radius alone": f"{table} WHERE v <-> query < {few}",
        "radius that all pass": f"(SELECT count(*) AS id FROM {table} WHERE v <-> query < 1e9) s",
        "JSON filter that none passes": f"{table} WHERE meta->>'lang' = 'none' {NEAREST}",
        "unindexed filter that 1 in 10,000 pass": f"{table} WHERE owner + 0 = 4 {NEAREST}",
        "B-tree filter that none passes": f"{table} WHERE owner = (SELECT 5) {NEAREST}",
        "filter without a LIMIT": f"{table} WHERE chance < -2100000000 ORDER BY v <-> query",
        "LIMIT 10,000": f"{table} ORDER BY v <-> query LIMIT 10000",
        "join that a quarter survive": f"{joined} '2' {NEAREST}",
        "join that 1 in 10,000 survive": f"{joined} '4' {NEAREST}",
        "join that none survives": f"{joined} '5' {NEAREST}",
    }
    yield from ((name, rows, math.inf) for name, rows in others.items())


def _is_kept(db: Connection, data: Dataset, table: str) -> bool:
    passing = data.among(filtered.members(db, table, QUARTER), K)
    return bool(tolerances.check(db, passing, lambda own: timing.dbin_order_by(table, K, own.option, QUARTER))[MET])


def run(session: Session) -> Iterator[Row]:
    db = session.db
    for data in session.sets(("sift", "minilm"), TIMED_QUERIES):
        table, queries = filtered.table(db, data, "dbin"), tables.queries(db, data)
        with tables.scratch(db, "owners"):
            db.execute("CREATE TABLE owners AS SELECT n AS owner, n::text AS name FROM generate_series(0, 5) n")
            db.execute("ANALYZE owners")
            for shape, rows, most in _shapes(data, table):
                search = timing.Search(table, sql.SQL(rows))
                plain, ours = filtered.beside_plain(db, queries, table, search)
                with filtered.without_index(db, table):
                    no_index = search.run(db, queries, 1).mean
                is_quick = ours <= min(most * plain, MOST_OVER_NO_INDEX * no_index)
                yield {
                    "set": data.name,
                    "query": shape,
                    "ms": ours,
                    "plain searches": ours / plain,
                    "no index, ms": no_index,
                    "over no index": ours / no_index,
                    MET: is_quick and (QUARTER not in rows or _is_kept(db, data, table)),
                }
