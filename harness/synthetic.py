"""The three mixtures of ten Gaussians in section 6.1 of Bennett, Fayyad and Geiger (KDD 1999)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from harness.exact import Floats
from harness.vectors import Matrix

CLUSTERS = 10
SIGMA = 0.1


@dataclass(frozen=True)
class Mixture:
    means: Floats
    variances: Floats

    @classmethod
    def apart(cls, dimensions: int, gap: float) -> Self:
        """Spherical Gaussians whose means are all `gap` apart."""
        return cls(gap / np.sqrt(2) * np.eye(CLUSTERS, dimensions), np.full((CLUSTERS, dimensions), SIGMA**2))

    @classmethod
    def stable(cls, dimensions: int) -> Self:
        return cls.apart(dimensions, SIGMA * dimensions)

    @classmethod
    def unstable(cls, dimensions: int) -> Self:
        return cls.apart(dimensions, 2 * SIGMA)

    @classmethod
    def random(cls, dimensions: int, seed: int) -> Self:
        rng = np.random.default_rng([7, dimensions, seed])
        return cls(rng.uniform(-5, 5, (CLUSTERS, dimensions)), rng.uniform(0.7, 1.5, (CLUSTERS, dimensions)))

    def draw(self, count: int, seed: int) -> tuple[Matrix, NDArray[np.int64]]:
        """Rows, equally many from each Gaussian, and the Gaussian that made each."""
        which = np.arange(count) % CLUSTERS
        rows = np.random.default_rng([8, seed]).normal(self.means[which], np.sqrt(self.variances[which]))
        return rows.astype(np.float32), which

    def model(self) -> dict[str, Any]:
        """The true density, for `dbin_cluster`."""
        clusters = [
            {"weight": 1 / CLUSTERS, "mean": mean.tolist(), "variance": variance.tolist()}
            for mean, variance in zip(self.means, self.variances, strict=True)
        ]
        return {"version": 1, "columns": ["v"], "covariance": "diagonal", "clusters": clusters}


def table_size(dimensions: int) -> int:
    return (500_000 if dimensions < 100 else 1_000_000) // dimensions


def is_recovered(cluster_ids: list[int], which: NDArray[np.int64]) -> bool:
    """Whether the clusters are the Gaussians under other numbers, but for the rare row that lies nearer another."""
    counts = np.zeros((CLUSTERS, CLUSTERS))
    np.add.at(counts, (which, np.array(cluster_ids)), 1)
    return len(set(counts.argmax(axis=1))) == CLUSTERS and bool(counts.max(axis=1).sum() >= 0.99 * len(which))
