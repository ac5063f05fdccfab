"""Draws the experiments that have a picture."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from bench.report import Row

_ENGINES = {
    "dbin": ("dbin", "#d55e00", "-"),
    "hnsw": ("pgvector HNSW", "#0072b2", "-"),
    "ivfflat": ("pgvector IVFFlat", "#56b4e9", "-"),
    "vchordrq": ("VectorChord", "#009e73", "-"),
    "diskann": ("pgvectorscale", "#cc79a7", "-"),
    "sequential": ("sequential scan", "#000000", ""),
    "faiss": ("FAISS, in memory", "#999999", "--"),
}


def _groups(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    return {str(row[key]): [other for other in rows if other[key] == row[key]] for row in rows}


def _column(rows: Sequence[Row], key: str) -> list[float]:
    return np.array([row[key] for row in rows], float).tolist()  # type: ignore[no-any-return]


def _panels(rows: Sequence[Row], draw: Callable[[Axes, list[Row]], None], across: str, up: str) -> Figure:
    """One panel a set, and one legend."""
    sets = _groups(rows, "set")
    down = math.ceil(len(sets) / 5)
    columns = math.ceil(len(sets) / down)
    figure = Figure(figsize=(max(2.5 * columns, 12), 0.6 + 3 * down), layout="constrained")
    for place, (name, own) in enumerate(sets.items(), 1):
        axes = figure.add_subplot(
            down, columns, place, title=name, xlabel=across, ylabel="" if (place - 1) % columns else up
        )
        axes.grid(alpha=0.25)
        draw(axes, own)
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=len(entries), frameon=False)
    return figure


def _frontier(rows: Sequence[Row]) -> list[tuple[float, float]]:
    """The points that no other beats on both recall and time."""
    points = sorted(zip(_column(rows, "recall"), _column(rows, "ms"), strict=True))
    return [point for place, point in enumerate(points) if all(point[1] < other[1] for other in points[place + 1 :])]


def _curves(axes: Axes, rows: list[Row]) -> None:
    for engine, own in _groups(rows, "engine").items():
        label, colour, line = _ENGINES[engine]
        recalls, times = zip(*_frontier(own), strict=True)
        axes.plot(
            recalls, times, f"o{line}", color=colour, label=label, markersize=3, lw=2.5 if engine == "dbin" else 1.2
        )
    axes.set(yscale="log", xlim=(0.85, 1.005), xticks=[0.85, 0.9, 0.95, 1])
    axes.yaxis.set(major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=NullFormatter())
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))


def _tolerance(axes: Axes, rows: list[Row]) -> None:
    axes.plot([0.5, 1], [0.5, 1], "--", color="#999999", label="as asked")
    styles = {"calibrated": ("calibrated rule (the default)", "#d55e00"), "paper": ("published rule", "#0072b2")}
    for rule, own in _groups(rows, "rule").items():
        label, colour = styles[rule]
        axes.plot(_column(own, "asked"), _column(own, "delivered"), "o-", color=colour, label=label, markersize=4)
    axes.set(xlim=(0.47, 1.02), ylim=(0, 1.03))


_PICTURES = {
    "curves": (_curves, "recall at k = 10", "milliseconds a query"),
    "tolerance": (_tolerance, "tolerance asked", "share of exact answers"),
}


def draw(experiment: str, rows: Sequence[Row], folder: Path) -> None:
    if experiment in _PICTURES and rows:
        _panels(rows, *_PICTURES[experiment]).savefig(folder / f"{experiment}.png", dpi=110)
