"""Delivered against asked tolerance at k = 10, under both rules. The paper's is slow, so it gets fewer queries."""

from collections.abc import Iterator

from bench import tables, timing
from bench.report import MET, Row
from bench.session import Session
from harness.promise import Target

K = 10
ASKED = {"calibrated": (0.5, 0.7, 0.8, 0.9, 0.95, 0.99), "paper": (0.5, 0.9, 0.99)}
SECONDS = 4


def run(session: Session) -> Iterator[Row]:
    db = session.db
    for data in session.sets():
        table, queries = tables.built(db, data).table, tables.queries(db, data)
        for rule, levels in ASKED.items():
            for target in (Target("tolerance", level) for level in levels):
                answers = timing.knn(table, K, target.option, {"dbin.rule": rule}).run(db, queries, SECONDS)
                grades = data.grade(answers.ids, K)
                yield {
                    "set": data.name,
                    "rule": rule,
                    "asked": target.level,
                    "delivered": target.delivered(grades),
                    "queries": len(answers.ids),
                    "ms": answers.mean,
                    MET: target.is_kept(grades) if rule == "calibrated" else None,
                }
