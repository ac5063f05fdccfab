"""Checks that ORDER BY ... LIMIT takes at most 10% longer than dbin_knn, on the same index at k = 10."""

from collections.abc import Iterator

from bench import tables, timing
from bench.engines import K
from bench.report import MET, Row
from bench.session import Session

TARGET = {"tolerance": 0.95}


def run(session: Session) -> Iterator[Row]:
    db = session.db
    for data in session.sets(("glove", "sift"), 1000):
        table, queries = tables.with_index(db, data, "dbin").table, tables.queries(db, data)
        tables.prewarm(db, table)
        searches = [timing.dbin_order_by(table, K, TARGET), timing.knn(table, K, TARGET)]
        ordered, called = timing.best_passes(db, queries, searches)
        yield {
            "set": data.name,
            "ORDER BY, ms": ordered.mean,
            "dbin_knn, ms": called.mean,
            "ratio": ordered.mean / called.mean,
            MET: ordered.mean <= 1.1 * called.mean and searches[0].method(db, queries) == "dbin",
        }
