"""The data sets and their exact answers, each made once and kept in the cache."""

import hashlib
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from bench import awkward, files
from bench.file_columns import Options
from bench.recipes import RECIPES, symmetries
from bench.report import progress
from bench.texts import EMBEDDINGS
from harness import exact, folders
from harness.vectors import Matrix

NAMES = ("census", "fashion", "wordnet", "glove", "sift")
# With those that are as wide as today's embeddings.
TIMED = (*NAMES, "minilm", "mpnet", "resnet")
# These take part only where they are named, and in the experiments that are about them.
OTHERS = (*EMBEDDINGS, "resnet", "sift8", *awkward.TABLES)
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
    metric: exact.Metric = "l2"

    def grade(self, answers: Sequence[Sequence[int]], k: int, tie: float = exact.TIE) -> exact.Grades:
        """Grades the answers to the first queries."""
        queries, truth = self.queries[: len(answers)], self.truth[: len(answers), :k]
        return exact.grade(self.rows, queries, answers, truth, tie, self.metric)

    def with_queries(self, queries: Matrix) -> Self:
        queries = queries.astype(np.float32)
        return replace(self, queries=queries, truth=exact.nearest_distances(self.rows, queries, DEEPEST_K, self.metric))

    def extra(self, name: str) -> Matrix:
        """Another array that was made with the set: the `questions` of a text set, or the `items` of one with twins."""
        with np.load(_folder() / f"{self.name}.npz") as data:
            return np.asarray(data[name])

    def first(self, queries: int) -> Self:
        return replace(self, queries=self.queries[:queries], truth=self.truth[:queries])

    def among(self, members: Sequence[int] | slice, k: int) -> Self:
        """With the truth for only some of the rows."""
        return replace(self, truth=exact.nearest_distances(self.rows[members], self.queries, k, self.metric))

    def direction(self) -> Matrix:
        """The direction in which the rows spread most."""
        return np.asarray(np.linalg.eigh(np.atleast_2d(np.cov(self.rows[:10_000].T)))[1][:, -1], np.float32)

    def by_position(self) -> Self:
        """With the rows sorted along that direction."""
        return replace(self, rows=self.rows[np.argsort(self.rows @ self.direction())])


def _folder() -> Path:
    folder = folders.user_cache() / "data"
    folder.mkdir(exist_ok=True)
    return folder


def _save(path: Path, **arrays: Matrix) -> None:
    partial = path.with_suffix(".partial.npz")
    np.savez(partial, allow_pickle=False, **arrays)
    partial.replace(path)


def _split(source: str, options: Options) -> tuple[Matrix, Matrix]:
    """Follows a recipe or reads a file. Returns the rows in random order, and queries that are not among them."""
    with tempfile.TemporaryDirectory() as work:
        rows, queries = (RECIPES[source](Path(work)), None) if source in RECIPES else files.read(Path(source), options)
    if len(rows) < 10 * DEEPEST_K:
        raise files.UnreadableFile(Path(source), f"has {len(rows)} rows; the benchmark needs {10 * DEEPEST_K}")
    rows, held_out = np.random.default_rng(1).permutation(rows).astype(np.float32), min(QUERIES, len(rows) // 10)
    return (rows[held_out:], rows[:held_out]) if queries is None else (rows, queries[:QUERIES])


def _make(source: str, options: Options) -> dict[str, Matrix]:
    if source in EMBEDDINGS:
        with tempfile.TemporaryDirectory() as work:
            return EMBEDDINGS[source].make(Path(work), QUERIES)
    if source == "sift8":
        origin = load("sift")
        queries = np.stack(list(symmetries(origin.queries)))
        turns = np.arange(len(origin.queries))
        return {"base": np.vstack(list(symmetries(origin.rows.astype(np.uint8)))), "queries": queries[turns % 8, turns]}
    if derived := awkward.TABLES.get(source):
        origin = load(derived.source)
        made = derived.make(origin.rows, origin.queries, np.random.default_rng(0))
        rows, queries = made.rows.astype(np.float32), made.queries.astype(np.float32)
        return {"base": rows, "queries": queries, "items": np.array(made.items, int)}
    return dict(zip(("base", "queries"), _split(source, options), strict=True))


def name_of(source: str, options: Options) -> str:
    """A plain SQL name. That of a file changes when the file does, or its queries, or the way to read them."""
    if source in NAMES + OTHERS:
        return source
    path = Path(source).resolve()
    if not path.is_file():
        raise files.UnreadableFile(Path(source), f"is neither a file nor one of {', '.join(NAMES + OTHERS)}")
    read = filter(None, (path, files.queries_beside(Path(source))))
    stamps = [(each.resolve(), each.stat().st_size, each.stat().st_mtime_ns) for each in read]
    digest = hashlib.sha256(repr((stamps, options)).encode()).hexdigest()
    return f"file_{re.sub('[^a-z0-9]+', '_', path.stem.lower())[:24]}_{digest[:6]}"


def load(source: str, options: Options = files.NO_OPTIONS) -> Dataset:
    """`source` is one of `NAMES` or `OTHERS`, or the path of a file, which is read as `options` say."""
    name, folder = name_of(source, options), _folder()
    metric = awkward.TABLES[source].metric if source in awkward.TABLES else "l2"
    data_file, truth_file = folder / f"{name}.npz", folder / f"{name}-truth.npz"
    if not data_file.exists():
        progress(f"{name}: making the data set")
        truth_file.unlink(missing_ok=True)
        _save(data_file, **_make(source, options))
    with np.load(data_file) as data:
        rows, held_out = data["base"].astype(np.float32, copy=False), data["queries"]
    if not truth_file.exists():
        progress(f"{name}: finding the exact neighbours")
        _save(truth_file, distances=exact.nearest_distances(rows, held_out, DEEPEST_K, metric))
    with np.load(truth_file) as truth:
        return Dataset(name, rows, held_out, truth["distances"], metric)
