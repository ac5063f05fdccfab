"""Checks the tolerance under filters that are random or that follow position, beside HNSW's iterative scan.

The filtered columns have no index. HNSW runs in strict order with ef_search = 100, and gives up after its default
of 20,000 rows. A positional filter keeps one end of the direction in which the rows spread most.
"""

from collections.abc import Iterator
from itertools import product

from bench import tables, timing, tolerances
from bench.datasets import OPERATOR_TIE, Dataset
from bench.engines import K
from bench.report import Row
from bench.session import Session
from harness.server import Connection

SHARES = (0.5, 0.1, 0.01, 0.001)
ITERATIVE = {"hnsw.iterative_scan": "strict_order", "hnsw.ef_search": "100", "enable_seqscan": "off"}


def _cell(db: Connection, data: Dataset, column: str, share: float) -> Row:
    ours, theirs = (tables.with_index(db, data, method).table for method in ("dbin", "hnsw"))
    bound = f"SELECT percentile_disc({share}) WITHIN GROUP (ORDER BY {column})::text FROM {ours}"
    where = f"{column} <= '{db.execute(bound).fetchall()[0][0]}'"
    [(members,)] = db.execute(f"SELECT array_agg(id) FROM {ours} WHERE {where}").fetchall()
    passing, queries = data.among(members, K), tables.queries(db, data)
    answers = timing.order_by(theirs, K, ITERATIVE, where).run(db, queries, 1.5)
    return {
        "plan": timing.dbin_order_by(ours, K, {}, where).method(db, queries),
        "HNSW: exact": float(passing.grade(answers.ids, K, OPERATOR_TIE).exact.mean()),
        "HNSW: short": sum(len(ids) < K for ids in answers.ids) / len(answers.ids),
        "HNSW: ms": answers.mean,
        **tolerances.check(db, passing, lambda target: timing.dbin_order_by(ours, K, target.option, where)),
    }


def run(session: Session) -> Iterator[Row]:
    for data in session.sets(("glove", "sift"), 500):
        for method in ("hnsw", "dbin"):
            tables.prewarm(session.db, tables.with_index(session.db, data, method).table)
        for (kind, column), share in product((("random", "chance"), ("positional", "place")), SHARES):
            yield {"set": data.name, "filter": kind, "passes, %": 100 * share, **_cell(session.db, data, column, share)}
