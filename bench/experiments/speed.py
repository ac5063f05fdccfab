"""Checks that dbin_knn, asked for recall 0.95 at k = 10, is faster than pgvector's HNSW tuned to that recall.

Times are the best of three or more passes of a loop in the server, with the data in shared buffers. HNSW's is
interpolated between the two values of ef_search on either side of the recall.
"""

from collections.abc import Iterator

from bench import contest, tables, timing
from bench.engines import HNSW, K
from bench.report import MET, Row
from bench.session import TIMED_QUERIES, Session
from harness.promise import Target

TARGET = Target("recall", 0.95)


def run(session: Session) -> Iterator[Row]:
    for data in session.sets(queries=TIMED_QUERIES):
        search = timing.knn(tables.built(session.db, data).table, K, TARGET.option)
        ours, [theirs] = contest.race(session.db, data, search, session.curves(data, HNSW), TARGET.level)
        grades = data.grade(ours.ids, K)
        yield {
            "set": data.name,
            "dbin recall": TARGET.delivered(grades),
            "dbin_knn, ms": ours.mean,
            "HNSW, ms": theirs.milliseconds,
            "speed-up": theirs.milliseconds / ours.mean,
            MET: ours.mean < theirs.milliseconds and TARGET.is_kept(grades),
        }
