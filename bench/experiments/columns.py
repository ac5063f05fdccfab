"""Searches census as a plain table, standardised. It must keep the tolerance, 50 times as fast as the distance in SQL.

The queries are held out, and given as JSON; those of `dbin_similar` are rows. SQL may have two parallel workers.
"""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from psycopg import sql

from bench import census, datasets, tables, timing
from bench.engines import K
from bench.report import MET, Row
from bench.session import TIMED_QUERIES, Session
from harness import exact
from harness.calls import call, search_all
from harness.plain import Plain
from harness.promise import SHAPE_ERRORS, Target
from harness.server import Connection

TABLE, QUERIES = "people", "people_queries"
LEAST_SPEED_UP, SLOW_QUERIES = 50, 5
CHOICES = {
    "numbers": census.NUMBERS,
    "mixed": ["age", "wage", "gains", "weeks", "worker", "education", "marital", "occupation", "race", "sex"],
    "all": census.FIELDS,
}


def _milliseconds(db: Connection, statements: list[str]) -> float:
    start = time.perf_counter()
    for statement in statements:
        db.execute(statement, prepare=False).fetchall()
    return 1000 * (time.perf_counter() - start) / len(statements)


def _in_sql(rows: Plain, queries: Plain) -> list[str]:
    weights = {name: 1 / np.var(own.astype(float)) for name, own in rows.values.items() if not rows.is_category(name)}

    def term(name: str, value: object) -> str:
        own = sql.Literal(value).as_string()
        if name in weights:
            return f"{weights[name]} * ({name} - {own}) * ({name} - {own})"
        return f"CASE WHEN {name} IS NOT DISTINCT FROM {own} THEN 0 ELSE 2 END"

    sums = (" + ".join(map(term, rows.names, query)) for query in queries.rows())
    return [f"SELECT id FROM {TABLE} ORDER BY sqrt({own}) LIMIT {K}" for own in sums]


def _similar(db: Connection, count: int, tolerance: float) -> list[list[int]]:
    search = f"SELECT (item).id FROM dbin_similar(t, {K}, {tolerance})"
    return [ids for (ids,) in db.execute(f"SELECT ARRAY({search}) FROM {TABLE} t WHERE id < {count} ORDER BY id")]


def _measure(db: Connection, whole: Plain, count: int) -> Row:
    rows, queries = whole[count:], whole[:count]
    points = whole.points(slice(count, None), standardize=True, missing="mean")
    rows.load(db, TABLE)
    queries.load_as_json(db, QUERIES)
    start = time.perf_counter()
    call(db, "dbin_build", TABLE, rows.names, standardize=True, missing="mean", rewrite=False)
    row = Row({"columns": len(rows.names), "coordinates": points.shape[1], "build, s": time.perf_counter() - start})
    db.execute(f"VACUUM (ANALYZE) {TABLE}")
    tables.prewarm(db, TABLE)

    stored, own = points[count:], points[count : 2 * count]
    truth, kept = exact.nearest_distances(stored, points[:count], K), []
    truth_of_own = exact.nearest_distances(stored, own, K + 1)[:, 1:]
    for target in (Target("tolerance", level) for level in (0.9, 0.95, 0.99)):
        answers = search_all(db, TABLE, QUERIES, k=K, **target.option)
        held_out = exact.grade(stored, points[:count], answers.ids, truth, datasets.OPERATOR_TIE)
        similar = exact.grade(stored, own, _similar(db, count, target.level), truth_of_own, datasets.OPERATOR_TIE)
        row |= {
            f"{target.level}: exact": target.delivered(held_out),
            f"{target.level}: similar": target.delivered(similar),
        }
        kept += [target.is_kept(grades, SHAPE_ERRORS) for grades in (held_out, similar)]

    literals = [sql.Literal(own).as_string() for own in queries[:TIMED_QUERIES].objects()]
    forms = [
        _in_sql(rows, queries[:SLOW_QUERIES]),
        [f"SELECT id FROM {TABLE} t ORDER BY dbin_distance(t, {own}) LIMIT {K}" for own in literals],
        [f"SELECT (item).id FROM {TABLE} t, dbin_similar(t, {K}) WHERE id = {own}" for own in range(len(literals))],
    ]
    slow, ordered, alike = timing.in_turns([partial(_milliseconds, db, statements) for statements in forms])
    lead = min(slow.over(ordered).median, slow.over(alike).median)
    times = {"SQL, ms": slow.median, "ORDER BY, ms": ordered.median, "dbin_similar, ms": alike.median}
    return row | times | {"speed-up": lead, MET: all(kept) and lead >= LEAST_SPEED_UP}


def run(session: Session) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as work:
        whole = census.table(Path(work))
    with session.server.connect() as db:
        db.execute("SET max_parallel_workers_per_gather = 2")
        for name, columns in CHOICES.items():
            with tables.scratch(db, TABLE, QUERIES):
                yield {"set": name} | _measure(db, whole.only(columns), session.queries)
