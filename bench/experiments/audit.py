"""Checks that the audit alone brings queries that are unlike the rows up to the default tolerance, at k = 10.

An index serves 5,000 searches under default settings, and once its worker is idle, 2,000 others are graded. They must
scan at most 1.2 times what they do after dbin_calibrate, and dbin_accuracy's interval must hold what they delivered.
"Worst cell" is the least margin over k = 1, 2, 10, 100 and four targets, in standard errors.
"""

from collections.abc import Callable, Iterator

import numpy as np

from bench import tables
from bench.datasets import Dataset
from bench.experiments.awkward import CELLS
from bench.report import MET, Row
from bench.session import Outcome, Session
from harness import audit, vectors
from harness.calls import call, search_all
from harness.promise import SHAPE_ERRORS, Target
from harness.server import Connection
from harness.vectors import Matrix, unit_length

K, TARGET = 10, Target("tolerance", 0.95)
SERVED, GRADED, CALIBRATED = 5_000, 2_000, 4_000
ALLOWED_RATIO = 1.2
# Fewer queries serve for the other cells.
CELL_QUERIES = 500


def _some_rows(data: Dataset, *shape: int) -> Matrix:
    return np.asarray(data.rows[np.random.default_rng(0).integers(len(data.rows), size=(SERVED + GRADED, *shape))])


def questions(data: Dataset) -> Matrix:
    return data.extra("questions")


def means(data: Dataset) -> Matrix:
    return np.asarray(_some_rows(data, 5).mean(axis=1))


def unit_means(data: Dataset) -> Matrix:
    return unit_length(means(data))


def halves(data: Dataset) -> Matrix:
    """Rows whose second half is blank, as a picture is that has been half covered."""
    return np.asarray(_some_rows(data) * (np.arange(data.rows.shape[1]) < data.rows.shape[1] // 2))


KINDS: dict[str, tuple[Callable[[Dataset], Matrix], ...]] = {
    "minilm": (questions, means, unit_means),
    "e5": (questions,),
    "profiles": (unit_means,),
    "fashion": (halves, means),
}


def _measure(db: Connection, data: Dataset, served: Matrix) -> Row:
    def search(k: int = K, target: Target = TARGET, queries: str = "graded") -> Outcome:
        return Outcome.of(data, search_all(db, "audited", queries, k=k, **target.option), k)

    def margin(k: int, target: Target) -> float:
        grades = search(k, target, "few").grades
        return (target.delivered(grades) - target.level) / max(target.level - target.floor(grades, 1), 1e-9)

    for name, queries in {"served": served, "graded": data.queries, "few": data.queries[:CELL_QUERIES]}.items():
        vectors.load(db, name, queries, "vector")
    before = search()
    db.execute("SET dbin.audit_rate = -1")
    tables.index_afresh(db, "audited", data)
    search_all(db, "audited", "served")
    audit.settle(db)
    after = search()
    audit.settle(db)
    shown = audit.accuracy(db, "audited")
    db.execute("RESET dbin.audit_rate")
    worst = min(margin(k, target) for k, target in CELLS)

    tables.index_afresh(db, "audited", data)
    db.execute("DELETE FROM served WHERE id >= %s", [CALIBRATED])
    call(db, "dbin_calibrate", "audited", "served", "v")
    ratio, delivered = after.share_scanned / search().share_scanned, TARGET.delivered(after.grades)
    is_kept = TARGET.is_kept(after.grades, SHAPE_ERRORS) and worst >= -SHAPE_ERRORS
    return {
        "before": TARGET.delivered(before.grades),
        "scanned before, %": 100 * before.share_scanned,
        "after": delivered,
        "scanned after, %": 100 * after.share_scanned,
        "over dbin_calibrate": ratio,
        "low": shown.low,
        "high": shown.high,
        "worst cell": worst,
        MET: is_kept and ratio <= ALLOWED_RATIO and shown.low <= delivered <= shown.high,
    }


def run(session: Session) -> Iterator[Row]:
    db = session.db
    for data in session.sets(tuple(KINDS)):
        with tables.scratch(db, "audited"):
            tables.create(db, "audited", data)
            for kind in KINDS.get(data.name, (means, halves)):
                queries = kind(data)
                tables.index_afresh(db, "audited", data)
                with tables.scratch(db, "served", "graded", "few"):
                    figures = _measure(db, data.with_queries(queries[SERVED:][:GRADED]), queries[:SERVED])
                yield {"set": data.name, "queries": kind.__name__} | figures
