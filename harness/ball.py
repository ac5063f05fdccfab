"""Reference values of ln P(|x - query| <= radius) for a Gaussian with a diagonal covariance."""

import json
from dataclasses import dataclass

import numpy as np

from harness import folders
from harness.calls import call
from harness.exact import Floats
from harness.server import Connection


@dataclass(frozen=True)
class Case:
    variance: Floats
    offset: Floats
    radius: float
    log_probability: float

    @property
    def allowed_error(self) -> float:
        return 1e-6 if len(self.variance) <= 100 else 0.01

    def ask(self, db: Connection, centre: float = 0.0) -> float:
        """The extension's value, with every coordinate of the mean at `centre`."""
        mean = np.full(len(self.variance), centre)
        [(value,)] = call(db, "dbin_ball_log_probability", mean, self.variance, mean + self.offset, self.radius)
        return float(value)


def cases() -> list[Case]:
    found = []
    for case in json.loads((folders.CHECKOUT / "tests/data/ball_probability.json").read_text()):
        runs = [group["dimensions"] for group in case["groups"]]
        variance, offset = (np.repeat([float(g[key]) for g in case["groups"]], runs) for key in ("variance", "offset"))
        found.append(Case(variance, offset, case["radius"], case["log_probability"]))
    return found
