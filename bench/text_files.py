"""Reads vectors from CSV, TSV and other text files, and checks every row against the layout of the first ones."""

from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import dropwhile
from pathlib import Path

import numpy as np

from bench import text_cells, text_layout
from bench.file_columns import Column, Fault, Note, Options, Table, argument, choose, single
from bench.text_layout import Layout, Record
from harness.vectors import Matrix

_AMBIGUOUS = "is ambiguous; give --decimal . or --decimal , to name the decimal mark"
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


def _decimal_mark(layout: Layout, used: Sequence[Column]) -> str | None:
    """`None` where the first rows do not show it. A point is then taken as one, and a comma stops the run."""
    cells = [(line, row[each.at]) for line, row in layout.sample for each in used if each.size == 1 and row[each.at :]]
    mark = text_cells.shown_mark(cell for _, cell in cells)
    # Those who write semicolons mostly group thousands with a point.
    if mark is None and layout.dialect[0] == ";":
        for line, cell in cells:
            if "." in cell and text_cells.is_number(cell):
                raise Fault(f"has {cell!r} in line {line}, which {_AMBIGUOUS}")
    return mark


def _number(cell: str, mark: str | None, line: int, column: Column) -> float:
    with suppress(ValueError):
        return text_cells.number(cell, mark)
    if text_cells.is_missing(cell):
        fix = "is no value; fill it in, remove the row, or leave the column out with --columns"
    elif cell == "...":
        fix = "stands for elements that NumPy did not print; write each vector's .tolist(), or use np.save"
    elif text_cells.is_number(cell):
        fix = f"does not fit the decimal mark {mark!r}; correct it, or give --decimal" if mark else _AMBIGUOUS
    else:
        fix = "is not a plain number; correct it, quote a vector whole, or give --columns or --header"
    raise Fault(f"has {cell[:40]!r} in line {line}, column {column}, which {fix}")


def _vector(line: int, cells: Sequence[str], used: Sequence[Column], mark: str | None) -> Matrix:
    # The two usual cases are converted a row at a time, and all else cell by cell.
    if mark != "," and all(column.size <= 1 for column in used):
        with suppress(ValueError):
            return np.array([cells[column.at] for column in used], float)
    parts: list[list[str]] = []
    for column in used:
        parts.append(text_cells.elements(cells[column.at]) if column.size > 1 else [cells[column.at]])
        if column.size > 1 and len(parts[-1]) != column.size:
            raise Fault(
                f"has {cells[column.at][:40]!r} in line {line}, column {column}, where others have {column.size} "
                f"elements; correct or remove the row"
            )
    if len(used) == 1 < used[0].size:
        with suppress(ValueError):
            return np.array(parts[0], float)
    marks = ("." if column.size > 1 else mark for column in used)
    each = zip(parts, marks, used, strict=True)
    return np.array([_number(cell, own, line, column) for part, own, column in each for cell in part])


def _is_remark(cells: Sequence[str], layout: Layout) -> bool:
    """Such as a source, or psql's "(9 rows)": it starts with text, and most of a row's numbers are not there."""
    if text_cells.size(cells[0]) or text_cells.is_missing(cells[0]):
        return False
    if len(cells) >= layout.filled:
        return layout.filled > 1 and not any(cells[each.at] for each in layout.columns[1:] if each.size)
    return 2 * sum(map(text_cells.is_number, cells)) < len(cells)


def _rows(path: Path, layout: Layout, note: Note) -> Iterator[Record]:
    """The records of data. Comments and repeats of the header may be among them, and remarks below them."""
    width, skipped, remarks = len(layout.columns), list(layout.above), list[Record]()
    header, last = layout.header and layout.header[1], layout.sample[0]
    for record in dropwhile(lambda each: each[0] < layout.sample[0][0], text_layout.records(path, layout.dialect)):
        line, cells = record
        fits = len(cells) >= layout.filled and not any(cells[width:])
        if cells == header or (text_layout.is_comment(cells) and not (fits and any(map(text_cells.size, cells)))):
            skipped.append(record)
        elif _is_remark(cells, layout):
            remarks.append(record)
        elif remarks:
            raise Fault(f"has {remarks[0][1][0][:40]!r} and no vector in line {remarks[0][0]}; remove the line")
        elif not fits:
            raise Fault(
                f"has {len(cells)} cells in line {line}, which starts with {cells[0][:40]!r}, and {width} in others; "
                "complete or remove the row, or quote any text that holds the separator"
            )
        else:
            last = record
            yield line, cells + [""] * (width - len(cells))
    if last[1][0].lower().rstrip(":") in _TOTALS and layout.header:
        raise Fault(f"ends with the row {last[1][0]!r} in line {last[0]}, which seems to sum up the others; remove it")
    if skipped := skipped + remarks:
        shown = (f"{line} ({' '.join(cells).strip()[:30]!r})" for line, cells in skipped[:3] + skipped[3:][-2:])
        note(f"lines left out: {', '.join(shown)}; {len(skipped)} in all")


def read(path: Path, options: Options, note: Note) -> Table:
    layout = text_layout.find(path, options)
    if not layout.sample:
        raise Fault("has a header and no rows")
    note(
        f"the separator is {layout.dialect[0]!r}; "
        + (f"line {layout.header[0]} is the" if layout.header else "no")
        + " header"
    )
    used = choose(layout.columns, options, note)
    mark = options.decimal or _decimal_mark(layout, used)
    owners = [column for column in used for _ in range(max(1, column.size))]
    values, lines = array("d"), []
    # A column was left out as empty, and would have been used had its numbers come sooner.
    watched = layout.empty if not options.columns and len(owners) == len(used) else []
    for line, cells in _rows(path, layout, note):
        if late := [layout.columns[at] for at in watched if text_cells.is_number(cells[at])]:
            raise Fault(
                f"has numbers in column {late[0]} only from line {line} on; fill it in, or give {argument(used)}"
            )
        values.frombytes(_vector(line, cells, used, mark).tobytes())
        lines.append(line)
    rows = np.frombuffer(values).reshape(len(lines), len(owners))
    return single(rows, lambda row, at: f"line {lines[row]}, column {owners[at]}"), used
