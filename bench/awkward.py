"""Tables shaped as applications' are, made from the real sets. Each comes with queries for items that it lacks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from harness.exact import Metric
from harness.vectors import Matrix, unit_length


@dataclass(frozen=True)
class Split:
    rows: Matrix
    queries: Matrix
    # Where rows have twins, the positions of one row for each item.
    items: Sequence[int] = ()


def inner_product(rows: Matrix, queries: Matrix, _: Generator) -> Split:
    """Unit vectors, under the inner product."""
    return Split(rows[:50_000], queries)


def loaded_twice(rows: Matrix, queries: Matrix, _: Generator) -> Split:
    """An import that ran twice."""
    return Split(np.tile(rows[:25_000], (2, 1)), queries, range(25_000))


def variants(rows: Matrix, queries: Matrix, random: Generator) -> Split:
    """Twelve slightly different versions of each item."""
    table = np.repeat(rows[:5_000], 12, axis=0)
    return Split(table + random.normal(0, 0.05 * rows.std(), table.shape), queries, range(0, len(table), 12))


def chunks(rows: Matrix, queries: Matrix, _: Generator) -> Split:
    """Eight overlapping windows of 20 words over each document of 27."""
    documents = rows[: 27 * (7_000 + len(queries))].reshape(-1, 27, rows.shape[1])
    windows = np.stack([documents[:, start : start + 20].sum(axis=1) for start in range(8)], axis=1)
    table = unit_length(windows[len(queries) :].reshape(-1, rows.shape[1]))
    return Split(table, unit_length(windows[: len(queries), 0]), range(0, len(table), 8))


def profiles(rows: Matrix, queries: Matrix, random: Generator) -> Split:
    """Embeddings that share a direction, as many models' do. A query is the mean of five items."""
    shared = 1.5 * unit_length(random.normal(size=(1, rows.shape[1])))
    liked = unit_length(queries + shared)[random.integers(0, len(queries), (len(queries), 5))]
    return Split(unit_length(rows[:40_000] + shared), unit_length(liked.mean(axis=1)))


def uneven(rows: Matrix, queries: Matrix, random: Generator) -> Split:
    """Groups of 1 to 400 versions, by a power law, each with its own spread."""
    sizes = np.minimum(random.zipf(1.8, 8_000), 400)
    spreads = np.repeat(rows.std() * 10 ** random.uniform(-3, -0.5, len(sizes)), sizes)
    table = np.repeat(rows[: len(sizes)], sizes, axis=0)
    return Split(table + spreads[:, None] * random.normal(size=table.shape), queries, (sizes.cumsum() - 1).tolist())


def frames(rows: Matrix, queries: Matrix, random: Generator) -> Split:
    """Clips of 60 frames, in which a picture glides about and its light changes, at 14 by 14 pixels."""

    def film(pictures: Matrix, length: int) -> Matrix:
        spectra, waves = np.fft.rfft2(pictures.reshape(-1, 1, 28, 28)), np.fft.fftfreq(28)
        paths = random.normal(0, 0.15, (3, len(pictures), length, 1, 1)).cumsum(axis=2)
        moved = spectra * np.exp(-2j * np.pi * (paths[0] * waves[:, None] + paths[1] * np.fft.rfftfreq(28)))
        shown = np.fft.irfft2(moved) * np.exp(0.1 * paths[2])
        return np.asarray(shown.reshape(len(pictures), length, 14, 2, 14, 2).mean(axis=(3, 5)).reshape(-1, length, 196))

    return Split(film(rows[:1_000], 60).reshape(-1, 196), film(queries, 30)[:, -1], range(30, 60_000, 60))


def factors(rows: Matrix, queries: Matrix, random: Generator) -> Split:
    """A recommender's items, whose lengths follow their popularity by a power law, under the inner product."""
    return Split(rows[:60_000] * (0.05 + random.pareto(1.5, (60_000, 1))), queries)


@dataclass(frozen=True)
class Derived:
    make: Callable[[Matrix, Matrix, Generator], Split]
    source: str
    metric: Metric = "l2"


TABLES = {
    derived.make.__name__: derived
    for derived in (
        Derived(inner_product, "glove", "ip"),
        Derived(loaded_twice, "glove"),
        Derived(variants, "glove"),
        Derived(chunks, "glove"),
        Derived(profiles, "wordnet"),
        Derived(uneven, "glove"),
        Derived(frames, "fashion"),
        Derived(factors, "glove", "ip"),
    )
}
