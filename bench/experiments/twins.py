"""Checks that a table with twins scans at most twice the share of its rows that a table of one row an item does."""

from collections.abc import Iterator
from dataclasses import replace

from bench.experiments.awkward import outcomes
from bench.report import MET, Row
from bench.session import Session

USUAL = ("loaded_twice", "variants", "chunks", "uneven", "frames")
ALLOWED_RATIO = 2


def run(session: Session) -> Iterator[Row]:
    for data in (data for data in session.sets(USUAL) if data.name in USUAL):
        items = replace(data, rows=data.rows[data.extra("items")]).with_queries(data.queries)
        with_twins, without = (outcomes(session.db, each, (0,)) for each in (data, items))
        for (k, target), [outcome] in with_twins.items():
            needed = without[k, target][0].share_scanned
            yield {
                "set": data.name,
                "k": k,
                "asked": str(target),
                "scanned, %": 100 * outcome.share_scanned,
                "distinct items, %": 100 * needed,
                "ratio": outcome.share_scanned / needed,
                MET: outcome.share_scanned <= ALLOWED_RATIO * needed,
            }
