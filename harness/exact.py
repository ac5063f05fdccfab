"""Exact neighbours in double precision, and the grading of answers against them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from harness.vectors import Matrix, unit_length

Floats = NDArray[np.float64]
Metric = Literal["l2", "cosine", "ip"]

# Distances that differ by less than this share are tied: it covers the order of summation in f64.
TIE = 1e-9
_SCORES_A_BLOCK = 1 << 25


def distances(rows: Matrix, query: ArrayLike, metric: Metric = "l2") -> Floats:
    rows, point = np.asarray(rows, np.float64), np.asarray(query, np.float64)
    if metric == "ip":
        return np.asarray(-(rows * point).sum(axis=1))
    if metric == "cosine":
        return np.asarray(np.square(unit_length(rows) - unit_length(point[None])).sum(axis=1) / 2)
    return np.asarray(np.linalg.norm(rows - point, axis=1))


def nearest_distances(rows: Matrix, queries: Matrix, k: int, metric: Metric = "l2") -> Floats:
    """For each query, the k least distances in rising order.

    A matrix product makes a generous shortlist, whose distances are then worked out by subtraction.
    """
    centre = rows.mean(axis=0, dtype=np.float64) * (metric == "l2")
    centred = unit_length(rows - centre) if metric == "cosine" else rows - centre
    half_norms = np.einsum("ij,ij->i", centred, centred) / 2 * (metric == "l2")
    shortlist = min(len(rows), 2 * k + 32)
    step = max(1, _SCORES_A_BLOCK // len(rows))
    found = []
    for start in range(0, len(queries), step):
        block = queries[start : start + step]
        for query, products in zip(block, (block - centre) @ centred.T, strict=True):
            near = np.argpartition(half_norms - products, shortlist - 1)[:shortlist]
            found.append(np.sort(distances(rows[near], query, metric))[:k])
    return np.array(found)


@dataclass(frozen=True)
class Grades:
    """For each query, the share of its k nearest rows that came back."""

    recall: Floats

    @property
    def exact(self) -> NDArray[np.bool_]:
        return self.recall >= 1


def grade(
    rows: Matrix,
    queries: Matrix,
    answers: Sequence[Sequence[int]],
    truth: Floats,
    tie: float = TIE,
    metric: Metric = "l2",
) -> Grades:
    """Grades answers, given as positions in `rows`, against the k columns of `truth` from `nearest_distances`.

    Rows tied with the k-th count as right, but cannot stand in for a nearer row that is missing.
    """
    recall = []
    for query, answer, nearest in zip(queries, answers, truth, strict=True):
        found = distances(rows[sorted(set(answer))], query, metric)
        inside, outside = nearest[-1] - tie * abs(nearest[-1]), nearest[-1] + tie * abs(nearest[-1])
        places_for_ties = np.sum(nearest >= inside)
        tied = np.sum((found >= inside) & (found <= outside))
        recall.append((np.sum(found < inside) + min(tied, places_for_ties)) / len(nearest))
    return Grades(np.array(recall))
