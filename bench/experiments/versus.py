"""Time a query at k = 10 in the ORDER BY form, on a plain CREATE INDEX, against each peer at its best.

dbin is given only the recall. A peer's time is that of its faster variant, interpolated between two close values
of its knob. Peers within twice the time of the fastest take turns with dbin for three or more passes; the
others, and FAISS, keep the times of their sweeps. dbin must be 1.5 times as fast as the fastest, and 3 times as a
geometric mean.
"""

import math
import statistics
from collections.abc import Iterator

from bench import contest, engines, tables, timing
from bench.datasets import OPERATOR_TIE
from bench.engines import K
from bench.report import MET, Row
from bench.session import TIMED_QUERIES, Session
from harness.promise import Target


def run(session: Session) -> Iterator[Row]:
    db, row, ratios = session.db, Row(), list[float]()
    for data in session.sets(queries=TIMED_QUERIES):
        for target in (Target("recall", recall) for recall in engines.RECALLS):
            search = timing.dbin_order_by(tables.with_index(db, data, "dbin").table, K, target.option)
            curves = [session.best_curve(data, peer, target.level) for peer in session.peers()]
            times = {curve.peer.method: curve.milliseconds(target.level) for curve in curves}
            close = [curve for curve in curves if times[curve.peer.method] < 2 * min(times.values())]
            ours, results = contest.race(db, data, search, close, target.level)
            times |= {result.curve.peer.method: result.milliseconds for result in results}
            grades, ratio = data.grade(ours.ids, K, OPERATOR_TIE), min(times.values(), default=math.inf) / ours.mean
            limits = [engines.at_recall(each, target.level) for each in session.in_memory.get(data.name, {}).values()]
            limit = min((point.milliseconds for point in limits if point), default=None)
            ratios += [ratio] if ratio < math.inf else []
            row = {
                "set": data.name,
                "recall": target.level,
                "delivered": target.delivered(grades),
                "dbin, ms": ours.mean,
                **{f"{method}, ms": time for method, time in times.items()},
                "faiss, ms": limit,
                "dbin over faiss": limit and ours.mean / limit,
                "speed-up": ratio,
                MET: ratio >= 1.5 and target.is_kept(grades) and search.method(db, tables.queries(db, data)) == "dbin",
            }
            yield row
    if ratios:
        mean = statistics.geometric_mean(ratios)
        yield dict.fromkeys(row) | {"set": "all", "speed-up": mean, MET: mean >= 3}
