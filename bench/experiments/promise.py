"""Checks that what is delivered is at least what was asked, less two standard errors, with default options."""

from collections.abc import Iterator
from itertools import product

from bench.report import MET, Row
from bench.session import Session
from harness.promise import KS, TARGETS


def run(session: Session) -> Iterator[Row]:
    for data in session.sets():
        for k, target in product(KS, TARGETS):
            outcome = session.search(data, k, target)
            yield {
                "set": data.name,
                "k": k,
                "asked": str(target),
                "delivered": target.delivered(outcome.grades),
                "floor": target.floor(outcome.grades),
                "scanned, %": 100 * outcome.share_scanned,
                MET: target.is_kept(outcome.grades),
            }
