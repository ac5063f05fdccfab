"""What it means for a target to be kept, and for a reported confidence to be honest."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from harness.exact import Floats, Grades

CONFIDENCE_SLACK = 0.05
SMALLEST_GROUP = 200
_CONFIDENCE_EDGES = (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)


@dataclass(frozen=True)
class Target:
    name: Literal["tolerance", "recall"]
    level: float

    def __str__(self) -> str:
        return f"{self.name} {self.level}"

    @property
    def option(self) -> dict[str, float]:
        return {self.name: self.level}

    def delivered(self, grades: Grades) -> float:
        return float(np.mean(grades.exact if self.name == "tolerance" else grades.recall))

    def floor(self, grades: Grades, errors: float = 2) -> float:
        """The level less so many standard errors of `delivered`."""
        variance = self.level * (1 - self.level) if self.name == "tolerance" else float(np.var(grades.recall))
        return self.level - errors * math.sqrt(variance / len(grades.recall))

    def is_kept(self, grades: Grades, errors: float = 2) -> bool:
        return self.delivered(grades) >= self.floor(grades, errors)


TARGETS = (Target("tolerance", 0.9), Target("tolerance", 0.99), Target("recall", 0.95), Target("recall", 0.99))
KS = (1, 10, 100)
# For tables with twins, where so many cells are checked that chance would put some two standard errors under.
SHAPE_TARGETS = (*(Target("tolerance", level) for level in (0.9, 0.95, 0.99)), Target("recall", 0.95))
SHAPE_KS = (1, 2, 10, 100)
SHAPE_ERRORS = 3


@dataclass(frozen=True)
class Group:
    """Answers that reported much the same confidence."""

    size: int
    confidence: float
    exact: float

    @property
    def is_honest(self) -> bool:
        return self.exact >= self.confidence - CONFIDENCE_SLACK


def confidence_groups(confidence: Floats, exact: NDArray[np.bool_]) -> list[Group]:
    """The groups that are large enough to judge."""
    bins = np.digitize(confidence, _CONFIDENCE_EDGES)
    members = [bins == each for each in np.unique(bins)]
    groups = [Group(int(m.sum()), float(confidence[m].mean()), float(exact[m].mean())) for m in members]
    return [group for group in groups if group.size >= SMALLEST_GROUP]
