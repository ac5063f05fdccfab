"""The data sets and their exact answers, each made once and kept in the cache."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bench.recipes import RECIPES
from bench.report import progress
from harness import exact, folders
from harness.vectors import Matrix

NAMES = tuple(RECIPES)
QUERIES = 2000
DEEPEST_K = 100


@dataclass(frozen=True)
class Dataset:
    """A table's rows, queries that are not among them, and each query's `DEEPEST_K` least distances."""

    name: str
    rows: Matrix
    queries: Matrix
    truth: exact.Floats

    def grade(self, answers: Sequence[Sequence[int]], k: int, tie: float = exact.TIE) -> exact.Grades:
        return exact.grade(self.rows, self.queries, answers, self.truth[:, :k], tie)


def _save(path: Path, **arrays: Matrix) -> None:
    partial = path.with_suffix(".partial.npz")
    np.savez(partial, allow_pickle=False, **arrays)
    partial.replace(path)


def split(name: str) -> tuple[Matrix, Matrix]:
    """Follows the set's recipe, and returns its rows and its held-out queries."""
    with tempfile.TemporaryDirectory() as work:
        shuffled = np.random.default_rng(1).permutation(RECIPES[name](Path(work))).astype(np.float32)
    return shuffled[QUERIES:], shuffled[:QUERIES]


def load(name: str, queries: int = QUERIES) -> Dataset:
    """The set with the first `queries` of its queries."""
    folder = folders.user_cache() / "data"
    folder.mkdir(exist_ok=True)
    data_file, truth_file = folder / f"{name}.npz", folder / f"{name}-truth.npz"
    if not data_file.exists():
        progress(f"{name}: making the data set")
        rows, held_out = split(name)
        truth_file.unlink(missing_ok=True)
        _save(data_file, base=rows, queries=held_out)
    with np.load(data_file) as data:
        rows, held_out = data["base"], data["queries"]
    if not truth_file.exists():
        progress(f"{name}: finding the exact neighbours")
        _save(truth_file, distances=exact.nearest_distances(rows, held_out, DEEPEST_K))
    with np.load(truth_file) as truth:
        return Dataset(name, rows, held_out[:queries], truth["distances"][:queries])
