"""Checks that the share of rows scanned at k = 10 is within 1.25 times that of a NumPy model of the method."""

from collections.abc import Iterator

from bench.report import MET, Row
from bench.session import Session
from harness.promise import Target

K = 10
ALLOWED_RATIO = 1.25
TARGETS = (Target("tolerance", 0.9), Target("recall", 0.95))

# The model's cluster count, and the percentage of rows that it scanned for each of the targets.
MODEL = {
    "census": (1024, (0.27, 0.18)),
    "fashion": (256, (2.6, 1.7)),
    "wordnet": (512, (40.0, 19.0)),
    "glove": (1024, (9.7, 4.5)),
    "sift": (2048, (3.1, 1.6)),
}


def run(session: Session) -> Iterator[Row]:
    for data in (data for data in session.sets() if data.name in MODEL):
        clusters, percentages = MODEL[data.name]
        for target, modelled in zip(TARGETS, percentages, strict=True):
            outcome = session.search(data, K, target, clusters)
            scanned = 100 * outcome.share_scanned
            yield {
                "set": data.name,
                "clusters": clusters,
                "asked": str(target),
                "delivered": target.delivered(outcome.grades),
                "scanned, %": scanned,
                "model, %": modelled,
                "ratio": scanned / modelled,
                MET: scanned <= ALLOWED_RATIO * modelled and target.is_kept(outcome.grades),
            }
