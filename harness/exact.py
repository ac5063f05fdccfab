"""Exact Euclidean neighbours in double precision, and the grading of answers against them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from harness.vectors import Matrix

Floats = NDArray[np.float64]

# Distances that differ by less than this share are tied: it covers the order of summation in f64.
TIE = 1e-9
_SCORES_A_BLOCK = 1 << 25


def distances(rows: Matrix, query: ArrayLike) -> Floats:
    differences = np.asarray(rows, np.float64) - np.asarray(query, np.float64)
    return np.asarray(np.linalg.norm(differences, axis=1))


def nearest_distances(rows: Matrix, queries: Matrix, k: int) -> Floats:
    """For each query, the k least distances in rising order.

    A matrix product makes a generous shortlist, whose distances are then worked out by subtraction.
    """
    centre = rows.mean(axis=0, dtype=np.float64)
    centred = rows - centre
    half_norms = np.einsum("ij,ij->i", centred, centred) / 2
    shortlist = min(len(rows), 2 * k + 32)
    step = max(1, _SCORES_A_BLOCK // len(rows))
    found = []
    for start in range(0, len(queries), step):
        block = queries[start : start + step]
        for query, products in zip(block, (block - centre) @ centred.T, strict=True):
            near = np.argpartition(half_norms - products, shortlist - 1)[:shortlist]
            found.append(np.sort(distances(rows[near], query))[:k])
    return np.array(found)


@dataclass(frozen=True)
class Grades:
    """For each query, the share of its k nearest rows that came back."""

    recall: Floats

    @property
    def exact(self) -> NDArray[np.bool_]:
        return self.recall >= 1


def grade(rows: Matrix, queries: Matrix, answers: Sequence[Sequence[int]], truth: Floats, tie: float = TIE) -> Grades:
    """Grades answers, given as positions in `rows`, against the k columns of `truth` from `nearest_distances`.

    Rows tied with the k-th count as right, but cannot stand in for a nearer row that is missing.
    """
    recall = []
    for query, answer, nearest in zip(queries, answers, truth, strict=True):
        found = distances(rows[sorted(set(answer))], query)
        inside, outside = nearest[-1] * (1 - tie), nearest[-1] * (1 + tie)
        places_for_ties = np.sum(nearest >= inside)
        tied = np.sum((found >= inside) & (found <= outside))
        recall.append((np.sum(found < inside) + min(tied, places_for_ties)) / len(nearest))
    return Grades(np.array(recall))
