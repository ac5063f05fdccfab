"""Checks that dbin_knn, asked for recall 0.95 at k = 10, is faster than pgvector's HNSW tuned to that recall.

Times are the best of three passes of a loop in the server, with the data in shared buffers. HNSW's is interpolated
between the two values of ef_search on either side of the recall.
"""

from collections.abc import Iterator

import numpy as np

from bench import hnsw, tables, timing
from bench.report import MET, Row
from bench.session import Session
from harness.promise import Target

K = 10
TARGET = Target("recall", 0.95)


def run(session: Session) -> Iterator[Row]:
    db = session.db
    for data in session.sets():
        ours, theirs = tables.dbin(db, data), tables.hnsw(db, data)
        tables.prewarm(db, ours.table)
        tables.prewarm(db, theirs.table)
        grades = session.search(data, K, TARGET).grades
        points = hnsw.bracket(db, data, K, TARGET.level)
        searches = [timing.knn(ours.table, K, TARGET.option), *(point.search for point in points)]
        our_time, *times = timing.best_milliseconds(db, tables.queries(db, data), searches)
        their_time = float(np.interp(TARGET.level, [point.recall for point in points], times))
        yield {
            "set": data.name,
            "dbin recall": TARGET.delivered(grades),
            "dbin, ms": our_time,
            "HNSW, ms": their_time,
            "speed-up": their_time / our_time,
            "ef_search (recall)": " to ".join(f"{point.ef_search} ({point.recall:.3f})" for point in points),
            "build, s": f"{ours.build_seconds:.1f} against {theirs.build_seconds:.1f}",
            "index, MB": f"{ours.index_megabytes:.0f} against {theirs.index_megabytes:.0f}",
            MET: our_time < their_time and TARGET.is_kept(grades),
        }
