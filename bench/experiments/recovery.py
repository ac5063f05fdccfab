"""The paper's random mixture, fitted by EM: ten clusters recovered, no errors, and at most 11% scanned.

Each seed draws another mixture and seeds its fit. A row shows the worst of the ten seeds and of k = 2, 5, 10 and 50.
"""

from collections.abc import Iterator

from bench import paper
from bench.report import MET, Row
from bench.session import Session
from harness.calls import call
from harness.synthetic import CLUSTERS, Mixture, is_recovered

SEEDS = 10
QUERIES = 100


def run(session: Session) -> Iterator[Row]:
    db = session.db
    for dimensions in (10, 20, 30, 50, 70, 100):
        recovered, runs = 0, []
        for seed in range(SEEDS):
            with paper.drawn(db, Mixture.random(dimensions, seed), QUERIES) as (data, which):
                call(db, "dbin_build", paper.TABLE, "v", clusters=CLUSTERS, covariance="diagonal", seed=seed)
                [(labels,)] = db.execute(f"SELECT array_agg(cluster_id ORDER BY id) FROM {paper.TABLE}").fetchall()
                recovered += is_recovered(labels, which)
                runs += [paper.both_rules(db, data, k) for k in (2, 5, 10, 50)]
        worst = [
            paper.Run(min(own, key=lambda run: run.accuracy).grades, max(run.share for run in own))
            for own in zip(*runs, strict=True)
        ]
        yield {
            "dimensions": dimensions,
            "recovered": recovered,
            **paper.columns(worst),
            MET: recovered == SEEDS and worst[0].accuracy == 1 and worst[0].share <= 0.11,
        }
