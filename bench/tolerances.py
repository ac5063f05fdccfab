"""Asks one search for tolerance 0.9, 0.95 and 0.99 at k = 10, and grades what it delivers."""

from collections.abc import Callable

from bench import tables, timing
from bench.datasets import OPERATOR_TIE, Dataset
from bench.engines import K
from bench.report import MET, Row
from harness.promise import Target
from harness.server import Connection

TARGETS = [Target("tolerance", level) for level in (0.9, 0.95, 0.99)]
# Searches that take long are exact ones, on which more queries would show nothing more.
SECONDS = 5


def check(db: Connection, data: Dataset, search: Callable[[Target], timing.Search]) -> Row:
    row, kept = Row(), True
    for target in TARGETS:
        answers = search(target).run(db, tables.queries(db, data), SECONDS)
        grades = data.grade(answers.ids, K, OPERATOR_TIE)
        kept &= target.is_kept(grades) and all(len(ids) == K for ids in answers.ids)
        row[f"{target.level}: exact"] = target.delivered(grades)
        row[f"{target.level}: queries"] = len(answers.ids)
        row[f"{target.level}: ms"] = answers.mean
    return row | {MET: kept}
