"""Tunes pgvector's HNSW to a recall."""

from dataclasses import dataclass

from bench import tables, timing
from bench.datasets import Dataset
from harness.server import Connection

_LARGEST_EF_SEARCH = 1000
_STEP = 1.25
# pgvector orders by single-precision distances, so rows that it cannot tell apart count as tied.
_TIE = 1e-6


@dataclass(frozen=True)
class Point:
    search: timing.Search
    ef_search: int
    recall: float


def bracket(db: Connection, data: Dataset, k: int, recall: float) -> list[Point]:
    """Raises `hnsw.ef_search` from k, and returns the settings on either side of `recall`.

    There is only one when the least setting already reaches that recall, or the greatest does not.
    """
    table, queries = tables.hnsw(db, data).table, tables.queries(db, data)
    points: list[Point] = []
    ef_search = k
    while True:
        search = timing.order_by(table, k, {"hnsw.ef_search": ef_search, "enable_seqscan": "off"})
        reached = float(data.grade(search.answers(db, queries), k, _TIE).recall.mean())
        points.append(Point(search, ef_search, reached))
        if reached >= recall:
            return points[-2:]
        if ef_search == _LARGEST_EF_SEARCH:
            return points[-1:]
        ef_search = min(max(round(ef_search * _STEP), ef_search + 1), _LARGEST_EF_SEARCH)
