"""Checks the promise on tables with copies, twins and uneven groups, and on the plain sets, with the audit off.

Each row is the worst of three seeds, which must be no more than three standard errors under what was asked.
"Overstated" is the most by which a group of answers with like confidence was exact less often than it said.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from bench import awkward, datasets, tables
from bench.datasets import Dataset
from bench.report import MET, Row
from bench.session import Outcome, Session
from harness.calls import search_all
from harness.promise import CONFIDENCE_SLACK, SHAPE_ERRORS, SHAPE_KS, SHAPE_TARGETS, Target, confidence_groups
from harness.server import Connection

SEEDS = (0, 1, 2)
CELLS = tuple(product(SHAPE_KS, SHAPE_TARGETS))


def outcomes(db: Connection, data: Dataset, seeds: tuple[int, ...]) -> dict[tuple[int, Target], list[Outcome]]:
    """For each k and target, one outcome a seed."""
    table, queries = f"{data.name}_reseeded", tables.queries(db, data)
    found: dict[tuple[int, Target], list[Outcome]] = {cell: [] for cell in CELLS}
    with tables.scratch(db, table):
        tables.create(db, table, data)
        for seed in seeds:
            tables.index_afresh(db, table, data, seed)
            for k, target in CELLS:
                found[k, target].append(Outcome.of(data, search_all(db, table, queries, k=k, **target.option), k))
    return found


def run(session: Session) -> Iterator[Row]:
    for data in session.sets((*awkward.TABLES, "minilm", *datasets.NAMES), any_metric=True):
        for (k, target), seeded in outcomes(session.db, data, SEEDS).items():
            confidence = np.concatenate([each.answers.confidence for each in seeded])
            groups = confidence_groups(confidence, np.concatenate([each.grades.exact for each in seeded]))
            overstated = max((group.confidence - group.exact for group in groups), default=0.0)
            yield {
                "set": data.name,
                "k": k,
                "asked": str(target),
                "delivered": min(target.delivered(each.grades) for each in seeded),
                "scanned, %": 100 * float(np.mean([each.share_scanned for each in seeded])),
                "least confidence": float(confidence.min()),
                "overstated": overstated,
                MET: all(target.is_kept(each.grades, SHAPE_ERRORS) for each in seeded)
                and overstated <= CONFIDENCE_SLACK,
            }
