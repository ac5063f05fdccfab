"""Checks that tolerance 1 gives the exact answer to every query, nearest first and with true distances."""

from collections.abc import Iterator

import numpy as np

from bench.report import MET, Row
from bench.session import Session
from harness import exact
from harness.promise import KS, Target


def run(session: Session) -> Iterator[Row]:
    for data in session.sets():
        for k in KS:
            outcome = session.search(data, k, Target("tolerance", 1))
            wrong_rows = int(np.sum(~outcome.grades.exact))
            wrong_distances = sum(
                len(found) != k or not np.allclose(found, truth[:k], rtol=exact.TIE, atol=0)
                for found, truth in zip(outcome.answers.distances, data.truth, strict=True)
            )
            yield {
                "set": data.name,
                "k": k,
                "queries": len(data.queries),
                "with wrong rows": wrong_rows,
                "with wrong distances": wrong_distances,
                "scanned, %": 100 * outcome.share_scanned,
                MET: wrong_rows == wrong_distances == 0,
            }
