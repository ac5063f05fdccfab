"""The paper's unstable mixture, whose means are 2 sigma apart, at k = 2.

The ideal stop scans clusters in the same order, and ends as soon as it holds the true neighbours.
"""

from collections.abc import Iterator

from bench import paper
from bench.report import MET, Row
from bench.session import Session
from harness.calls import call
from harness.synthetic import Mixture

K = 2
QUERIES = 1000
PUBLISHED = {10: 98.8, 20: 96.4, 30: 93.6, 40: 93.2, 50: 94.8, 60: 96.4, 70: 92.4}
_IDEAL = f"""SELECT avg((SELECT rows_scanned FROM dbin_trace('{paper.TABLE}', q.v, {K}, 1)
                         ORDER BY radius, step LIMIT 1))::float8 FROM {paper.QUERIES} q"""


def run(session: Session) -> Iterator[Row]:
    db = session.db
    for dimensions, published in PUBLISHED.items():
        mixture = Mixture.unstable(dimensions)
        with paper.drawn(db, mixture, QUERIES) as (data, _):
            call(db, "dbin_cluster", paper.TABLE, mixture.model())
            runs, [(ideal,)] = paper.both_rules(db, data, K), db.execute(_IDEAL).fetchall()
            yield {
                "dimensions": dimensions,
                "published: exact, %": published,
                **paper.columns(runs),
                "ideal: scanned, %": 100 * ideal / len(data.rows),
                MET: paper.TARGET.is_kept(runs[0].grades),
            }
