"""Times dbin and its peers at one recall, taking turns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bench import engines, tables, timing
from bench.datasets import Dataset
from bench.engines import Curve, Point
from harness.server import Connection


@dataclass(frozen=True)
class Result:
    """A peer at the recall, between the two settings on either side; `None` if no setting reaches it."""

    curve: Curve
    point: Point | None

    @property
    def milliseconds(self) -> float:
        return self.point.milliseconds if self.point else math.inf


def _bracket(db: Connection, data: Dataset, curve: Curve, recall: float) -> dict[int, timing.Pass]:
    """Two close settings whose recalls on all the queries lie on either side, with a first pass of each."""
    queries, allowed = tables.queries(db, data), curve.allowed
    guess = (engines.at_recall(curve.points, recall) or curve.points[-1]).knob
    knob, tried = min(math.ceil(guess * 1.15), allowed[-1]), dict[int, timing.Pass]()
    while knob not in tried:
        tried[knob] = curve.search(knob).run(db, queries)
        reaches = engines.graded(data, knob, tried[knob]).recall >= recall
        if any((other < knob) == reaches for other in tried if other != knob):
            break
        knob = max(math.floor(knob / 1.35), allowed[0]) if reaches else min(math.ceil(knob * 1.35), allowed[-1])
    return dict(sorted(list(tried.items())[-2:]))


def race(
    db: Connection, data: Dataset, ours: timing.Search, curves: Sequence[Curve], recall: float
) -> tuple[timing.Pass, list[Result]]:
    """The best pass for dbin and for each peer."""
    queries = tables.queries(db, data)
    for table in [*(curve.index.table for curve in curves), ours.table]:
        tables.prewarm(db, table)
    best = ours.run(db, queries)
    brackets = [_bracket(db, data, curve, recall) for curve in curves]
    for _ in timing.rounds(done=1):
        best = min(best, ours.run(db, queries), key=lambda each: each.mean)
        for curve, bracket in zip(curves, brackets, strict=True):
            for knob, before in bracket.items():
                bracket[knob] = min(before, curve.search(knob).run(db, queries), key=lambda each: each.mean)
    points = [[engines.graded(data, knob, answers) for knob, answers in bracket.items()] for bracket in brackets]
    return best, [Result(curve, engines.at_recall(own, recall)) for curve, own in zip(curves, points, strict=True)]
