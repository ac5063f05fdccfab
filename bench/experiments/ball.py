"""Compares dbin_ball_log_probability with reference values worked out at 60 digits."""

from collections.abc import Iterator

from bench.report import MET, Row
from bench.session import Session
from harness import ball


def run(session: Session) -> Iterator[Row]:
    for case in ball.cases():
        error = abs(case.ask(session.db) - case.log_probability)
        yield {
            "dimensions": len(case.variance),
            "radius": float(case.radius),
            "ln P": case.log_probability,
            "error": error,
            "allowed": case.allowed_error,
            MET: error <= case.allowed_error,
        }
