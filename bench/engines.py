"""The indexes that dbin is compared with, and how each is tuned to a recall."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bench import tables, timing
from bench.datasets import OPERATOR_TIE, Dataset
from harness.server import Connection

K = 10
RECALLS = (0.95, 0.99)
SWEEP_SECONDS = 1.5
_STEP = 1.6


@dataclass(frozen=True)
class Peer:
    method: str
    knob: str
    # The WITH clause for a number of lists; `None` for an index without lists.
    options: Callable[[int], str] | None

    def is_installed(self, db: Connection) -> bool:
        return bool(db.execute("SELECT 1 FROM pg_am WHERE amname = %s", [self.method]).fetchall())

    def indexes(self, db: Connection, data: Dataset) -> Iterator[tuple[tables.Indexed, range]]:
        """Each variant, with the values that its knob can take."""
        if self.options is None:
            yield tables.with_index(db, data, self.method), range(K, 1001)
            return
        for lists in list_counts(data):
            yield tables.with_index(db, data, self.method, str(lists), self.options(lists)), range(1, lists + 1)


def list_counts(data: Dataset) -> list[int]:
    """The power of two nearest to the square root of the rows, and twice that."""
    root = 1 << round(math.log2(len(data.rows)) / 2)
    return [root, 2 * root]


def _vchordrq_options(lists: int) -> str:
    build = f"lists = [{lists}]\nbuild_threads = 2\nkmeans_algorithm.hierarchical = {{}}"
    return f"WITH (options = 'residual_quantization = true\n[build.internal]\n{build}')"


HNSW = Peer("hnsw", "hnsw.ef_search", None)
PEERS = (
    HNSW,
    Peer("ivfflat", "ivfflat.probes", lambda lists: f"WITH (lists = {lists})"),
    Peer("vchordrq", "vchordrq.probes", _vchordrq_options),
)


@dataclass(frozen=True)
class Point:
    knob: float
    recall: float
    milliseconds: float


def knob_values(allowed: range) -> Iterator[int]:
    value = allowed[0]
    while value < allowed[-1]:
        yield value
        value = max(round(value * _STEP), value + 1)
    yield allowed[-1]


def at_recall(points: Sequence[Point], recall: float) -> Point | None:
    """Interpolates on the logarithms of the miss rate, the knob and the time. `None` if the recall is not reached."""
    above = next((place for place, point in enumerate(points) if point.recall >= recall), None)
    if above is None or above == 0:
        return None if above is None else points[0]
    low, high = points[above - 1 : above + 1]
    misses = np.log([max(1 - each, 1e-4) for each in (low.recall, recall, high.recall)])
    part = float((misses[1] - misses[0]) / (misses[2] - misses[0]))
    milliseconds = low.milliseconds * (high.milliseconds / low.milliseconds) ** part
    return Point(low.knob * (high.knob / low.knob) ** part, recall, milliseconds)


@dataclass(frozen=True)
class Curve:
    """One index of one peer, with its knob raised until the strictest recall is reached."""

    peer: Peer
    index: tables.Indexed
    allowed: range
    points: list[Point]

    def search(self, knob: float) -> timing.Search:
        return timing.order_by(self.index.table, K, {self.peer.knob: math.ceil(knob), "enable_seqscan": "off"})

    def milliseconds(self, recall: float) -> float:
        point = at_recall(self.points, recall)
        return point.milliseconds if point else math.inf


def graded(data: Dataset, knob: float, answers: timing.Pass) -> Point:
    return Point(knob, float(data.grade(answers.ids, K, OPERATOR_TIE).recall.mean()), answers.mean)


def sweep(db: Connection, data: Dataset, peer: Peer, index: tables.Indexed, allowed: range) -> Curve:
    curve, queries = Curve(peer, index, allowed, []), tables.queries(db, data)
    tables.prewarm(db, index.table)
    curve.search(allowed[0]).run(db, queries, SWEEP_SECONDS)
    for knob in knob_values(allowed):
        curve.points.append(graded(data, knob, curve.search(knob).run(db, queries, SWEEP_SECONDS)))
        if curve.points[-1].recall >= max(RECALLS):
            break
    return curve
