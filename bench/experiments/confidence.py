"""Checks that answers are exact as often as their confidence says, less at most 0.05.

The answers at tolerance 0.9 and 0.99 and at recall 0.95 and 0.99 are pooled, then grouped by reported confidence.
Groups of fewer than 200 are left out.
"""

from collections.abc import Iterator

import numpy as np

from bench.report import MET, Row
from bench.session import Session
from harness.promise import KS, TARGETS, confidence_groups


def run(session: Session) -> Iterator[Row]:
    for data in session.sets():
        for k in KS:
            outcomes = [session.search(data, k, target) for target in TARGETS]
            confidence = np.concatenate([outcome.answers.confidence for outcome in outcomes])
            exact = np.concatenate([outcome.grades.exact for outcome in outcomes])
            for group in confidence_groups(confidence, exact):
                yield {
                    "set": data.name,
                    "k": k,
                    "answers": group.size,
                    "mean confidence": group.confidence,
                    "exact": group.exact,
                    MET: group.is_honest,
                }
