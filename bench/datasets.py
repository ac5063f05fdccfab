"""The data sets and their exact answers, each made once and kept in the cache."""

import hashlib
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from bench import files
from bench.recipes import RECIPES
from bench.report import progress
from harness import exact, folders
from harness.vectors import Matrix

NAMES = tuple(RECIPES)
QUERIES = 2000
DEEPEST_K = 100
# pgvector's operators work in single precision, so in the ORDER BY form rows that they cannot tell apart are tied.
OPERATOR_TIE = 1e-6


@dataclass(frozen=True)
class Dataset:
    """A table's rows, queries that are not among them, and each query's least distances."""

    name: str
    rows: Matrix
    queries: Matrix
    truth: exact.Floats

    def grade(self, answers: Sequence[Sequence[int]], k: int, tie: float = exact.TIE) -> exact.Grades:
        """Grades the answers to the first queries."""
        return exact.grade(self.rows, self.queries[: len(answers)], answers, self.truth[: len(answers), :k], tie)

    def first(self, queries: int) -> Self:
        return replace(self, queries=self.queries[:queries], truth=self.truth[:queries])

    def among(self, members: Sequence[int] | slice, k: int) -> Self:
        """With the truth for only some of the rows."""
        return replace(self, truth=exact.nearest_distances(self.rows[members], self.queries, k))

    def direction(self) -> Matrix:
        """The direction in which the rows spread most."""
        return np.asarray(np.linalg.eigh(np.atleast_2d(np.cov(self.rows[:10_000].T)))[1][:, -1], np.float32)

    def by_position(self) -> Self:
        """With the rows sorted along that direction."""
        return replace(self, rows=self.rows[np.argsort(self.rows @ self.direction())])


def _save(path: Path, **arrays: Matrix) -> None:
    partial = path.with_suffix(".partial.npz")
    np.savez(partial, allow_pickle=False, **arrays)
    partial.replace(path)


def _split(source: str) -> tuple[Matrix, Matrix]:
    """Follows a recipe or reads a file. Returns the rows in random order, and queries that are not among them."""
    with tempfile.TemporaryDirectory() as work:
        rows, queries = (RECIPES[source](Path(work)), None) if source in RECIPES else files.read(Path(source))
    if len(rows) < 10 * DEEPEST_K:
        raise files.UnreadableFile(Path(source), f"has {len(rows)} rows; the benchmark needs {10 * DEEPEST_K}")
    rows, held_out = np.random.default_rng(1).permutation(rows).astype(np.float32), min(QUERIES, len(rows) // 10)
    return (rows[held_out:], rows[:held_out]) if queries is None else (rows, queries[:QUERIES])


def name_of(source: str) -> str:
    """A plain SQL name. That of a file changes when the file does."""
    if source in RECIPES:
        return source
    path = Path(source).resolve()
    if not path.is_file():
        raise files.UnreadableFile(Path(source), f"is neither a file nor one of {', '.join(NAMES)}")
    digest = hashlib.sha256(repr((path, path.stat().st_size, path.stat().st_mtime_ns)).encode()).hexdigest()
    return f"file_{re.sub('[^a-z0-9]+', '_', path.stem.lower())[:24]}_{digest[:6]}"


def load(source: str) -> Dataset:
    """`source` is one of `NAMES`, or the path of a file."""
    name, folder = name_of(source), folders.user_cache() / "data"
    folder.mkdir(exist_ok=True)
    data_file, truth_file = folder / f"{name}.npz", folder / f"{name}-truth.npz"
    if not data_file.exists():
        progress(f"{name}: making the data set")
        rows, held_out = _split(source)
        truth_file.unlink(missing_ok=True)
        _save(data_file, base=rows, queries=held_out)
    with np.load(data_file) as data:
        rows, held_out = data["base"], data["queries"]
    if not truth_file.exists():
        progress(f"{name}: finding the exact neighbours")
        _save(truth_file, distances=exact.nearest_distances(rows, held_out, DEEPEST_K))
    with np.load(truth_file) as truth:
        return Dataset(name, rows, held_out, truth["distances"])
