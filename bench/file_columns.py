"""Decides which columns of a user's table make up the vector."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatch
from itertools import compress, groupby

import numpy as np

from harness.vectors import Matrix

# Tells the user what was done with a file.
Note = Callable[[str], None]

_NO_FEATURE = re.compile(r"(?i:id|idx|index|row|label|class|target|cluster|unnamed: 0.*|.*[ _.]id)|.*[a-z]I[dD]")
# No column of bytes has so many different values, and a column of ids has.
_ROWS_FOR_IDS = 1000
# Runs of columns that a message lists, so that it fits in a line or two.
_RUNS_LISTED = 12


class Fault(Exception):
    """What is wrong with a file, in words that follow its name."""


@dataclass(frozen=True)
class Options:
    """What the user says about the files. Each field is an argument of the same name."""

    cosine: bool = False
    columns: Sequence[str] = ()
    header: str | None = None
    decimal: str | None = None
    array: str | None = None


@dataclass(frozen=True)
class Column:
    at: int
    # `None` in a table without names.
    name: str | None = None
    # How many numbers a cell holds: none in text, and several in a whole vector.
    size: int = 1

    def __str__(self) -> str:
        return f"{self.at + 1} ({self.name!r})" if self.name else str(self.at + 1)


# The vectors, and the columns that they came from.
Table = tuple[Matrix, list[Column]]


def _runs(columns: Sequence[Column]) -> list[list[Column]]:
    return [[column for _, column in run] for _, run in groupby(enumerate(columns), lambda each: each[1].at - each[0])]


def listed(columns: Sequence[Column]) -> str:
    runs = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in _runs(columns)]
    return ", ".join(runs[:_RUNS_LISTED]) + ", ..." * (len(runs) > _RUNS_LISTED)


def argument(columns: Sequence[Column]) -> str:
    """What the user types to choose these."""
    runs = (f"{run[0].at + 1}-{run[-1].at + 1}" if run[1:] else str(run[0].at + 1) for run in _runs(columns))
    return f"--columns {','.join(runs)}"


def _asked(columns: Sequence[Column], term: str) -> Sequence[Column]:
    if span := re.fullmatch(r"(\d+)(-(\d*))?", term):
        first, last = int(span[1]), int(span[3] or len(columns)) if span[2] else int(span[1])
        if not 1 <= first <= last <= len(columns):
            raise Fault(f"has the columns 1 to {len(columns)}, so --columns cannot take {term}")
        return columns[first - 1 : last]
    if named := [each for each in columns if each.name and (each.name == term or fnmatch(each.name, term))]:
        return named
    raise Fault(f"has no column named {term!r}, only {listed(columns)}")


def choose(columns: Sequence[Column], options: Options, note: Note) -> list[Column]:
    """Those that were asked for, or else the column of vectors, or else the numbers that are not named as ids."""
    vectors = [column for column in columns if column.size > 1]
    numbers = [
        column
        for column in columns
        if column.size == 1 and not _NO_FEATURE.fullmatch(column.name or "") and (column.at, column.name) != (0, "")
    ]
    if options.columns:
        asked = {column for term in options.columns for column in _asked(columns, term)}
    elif vectors and (vectors[1:] or len(numbers) >= vectors[0].size):
        choices = [*([vector] for vector in vectors), *([] if vectors[1:] else [numbers])]
        raise Fault(f"has whole vectors in column {listed(vectors)}; give {' or '.join(map(argument, choices))}")
    elif not (asked := set(vectors or numbers)):
        raise Fault(f"has only text, ids or labels in its columns {listed(columns)}; choose some with --columns")
    elif not vectors and len(numbers) == 1 < len(columns):
        raise Fault(f"has plain numbers only in column {numbers[0]}; if that is all, give {argument(numbers)}")
    used, others = [column for column in columns if column in asked], [each for each in columns if each not in asked]
    note(f"columns used: {listed(used)}; left out: {listed(others) or 'none'}")
    return used


def refuse_ids(rows: Matrix, used: Sequence[Column]) -> None:
    """Stops where a few columns look like ids or labels and the others do not. An id would swamp every distance."""
    if len(used) != rows.shape[1]:
        return
    whole = np.ones(len(used), bool)
    for start in range(0, len(rows), _ROWS_FOR_IDS):
        block = rows[start : start + _ROWS_FOR_IDS]
        whole &= (block == np.rint(block)).all(axis=0)
    head, varies = rows[:_ROWS_FOR_IDS], rows.min(axis=0) < rows.max(axis=0)
    rising, distinct = ((np.diff(each, axis=0) > 0).all(axis=0) for each in (head, np.sort(head, axis=0)))
    for odd, trait in ((whole, "whole"), (whole & distinct, "unique whole"), (whole & rising, "rising whole")):
        if (odd & varies).any() and 2 * odd.sum() <= len(used):
            suspects, others = (list(compress(used, each)) for each in (odd & varies, ~(odd & varies)))
            values = ", ".join(f"{value:.9g}" for value in head[:3, (odd & varies).argmax()])
            raise Fault(
                f"has only {trait} numbers ({values}, ...) in column {listed(suspects)}, as ids or labels would be; "
                f"give {argument(others)} to leave that out, or {argument(used)} to keep it"
            )


def single(values: Matrix, place: Callable[[int, int], str]) -> Matrix:
    """In single precision, as the benchmark stores them. `place` puts a row and a position in it into words."""
    with np.errstate(over="ignore"):
        rows = np.ascontiguousarray(values, np.float32)
    if not (finite := np.isfinite(rows)).all():
        row, at = divmod(int(finite.argmin()), rows.shape[1])
        fix = "that is too large for float32: scale it down" if np.isfinite(values[row, at]) else "fill it in"
        raise Fault(f"has {values[row, at]} in {place(row, at)}; {fix}, or remove the row")
    return rows
