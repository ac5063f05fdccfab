"""The paper's census table in 100 clusters: tolerance 0.99 kept, for at most a third of the published scan."""

from collections.abc import Iterator

from bench import datasets, paper, tables
from bench.report import MET, Row
from bench.session import Session

# For each k, the percentages of exact answers and of rows scanned.
PUBLISHED = {2: (99.0, 12.5), 5: (100.0, 13.9), 10: (100.0, 14.2), 50: (97.1, 16.6)}


def run(session: Session) -> Iterator[Row]:
    db, data = session.db, datasets.load("census").first(min(session.queries, 1000))
    for k, (accuracy, scanned) in PUBLISHED.items():
        runs = paper.both_rules(db, data, k, tables.built(db, data, 100).table, tables.queries(db, data))
        yield {
            "k": k,
            "published: exact, %": accuracy,
            "published: scanned, %": scanned,
            **paper.columns(runs),
            MET: paper.TARGET.is_kept(runs[0].grades) and 100 * runs[0].share <= scanned / 3,
        }
