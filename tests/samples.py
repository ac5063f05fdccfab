"""Seeded data. A different `seed` draws other rows from the same population."""

import numpy as np


def blobs(count, dimensions, seed=0):
    """Twelve overlapping Gaussians of unequal spread."""
    population, rng = np.random.default_rng([0, dimensions]), np.random.default_rng([1, seed])
    means = population.normal(0, 3, (12, dimensions))
    spreads = population.uniform(0.5, 2, (12, dimensions))
    which = rng.integers(12, size=count)
    return rng.normal(means[which], spreads[which]).astype(np.float32)


def sheets(count, dimensions, seed=0):
    """Thin curved sheets, on which a Gaussian finds near neighbours far less likely than they are."""
    population, rng = np.random.default_rng([2, dimensions]), np.random.default_rng([3, seed])
    bends = population.normal(0, 0.6, (4, 8, dimensions))
    phases = population.uniform(0, 2 * np.pi, (4, dimensions))
    which = rng.integers(4, size=count)
    angles = np.einsum("ni,nid->nd", rng.normal(size=(count, 8)), bends[which]) + phases[which]
    return (np.sin(angles) + rng.normal(0, 0.02, angles.shape)).astype(np.float32)


def counts(count, dimensions, seed=0):
    """Small skewed integers, full of duplicates and ties."""
    rng = np.random.default_rng([4, seed])
    return rng.poisson(np.geomspace(0.2, 12, dimensions), (count, dimensions)).astype(np.float32)


def mostly_easy(count, dimensions, seed=0, hard_share=0.2):
    """A line, on which a search is seldom wrong, and beside it sheets, whose searches use up the allowance.

    The line thins out until its rows lie as far apart as the sheets' do, so that no void tells the two apart.
    """
    rng = np.random.default_rng([5, seed])
    line = np.zeros((count, dimensions), np.float32)
    line[:, 0] = 10 + np.exp(rng.uniform(0, 7, count))
    return np.where(rng.random((count, 1)) < hard_share, sheets(count, dimensions, seed), line)


def segments(count, dimensions, seed=0, groups=32):
    """Lines that lie far apart. A search is sure of its answer, unless it is near where two clusters of a line meet."""
    population, rng = np.random.default_rng([6, dimensions]), np.random.default_rng([7, seed])
    middles, directions = population.normal(size=(2, groups, dimensions))
    which = rng.integers(groups, size=count)
    return (30 * middles[which] + rng.normal(size=(count, 1)) * directions[which]).astype(np.float32)
