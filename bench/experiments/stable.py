"""The paper's stable mixture with its density known: no errors, and one cluster of the ten scanned."""

from collections.abc import Iterator

from bench import paper
from bench.report import MET, Row
from bench.session import Session
from harness.calls import call
from harness.synthetic import Mixture

QUERIES = 250
_CLUSTERS = f"""SELECT avg((SELECT count(*) FROM dbin_trace('{paper.TABLE}', q.v, %s, %s)))::float8
                FROM {paper.QUERIES} q"""


def run(session: Session) -> Iterator[Row]:
    db = session.db
    for dimensions in (10, 20, 30, 40, 50, 60, 70, 100, 200, 500):
        mixture = Mixture.stable(dimensions)
        with paper.drawn(db, mixture, QUERIES) as (data, _):
            call(db, "dbin_cluster", paper.TABLE, mixture.model())
            for k in (2, 10):
                runs = paper.both_rules(db, data, k)
                [(clusters,)] = db.execute(_CLUSTERS, [k, paper.TARGET.level]).fetchall()
                yield {
                    "dimensions": dimensions,
                    "k": k,
                    **paper.columns(runs),
                    "clusters": clusters,
                    MET: clusters == 1 and all(run.accuracy == 1 and run.share <= 0.1001 for run in runs),
                }
