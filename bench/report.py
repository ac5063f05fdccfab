"""An experiment's results: a Markdown table on standard output, and JSON in the cache."""

import json
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

Cell = str | int | float | bool | None
Row = dict[str, Cell]

# The column in which a row says whether its check was met.
MET = "met"


def progress(message: str) -> None:
    print(f"[{time.strftime('%H:%M:%S')}] {message}", file=sys.stderr, flush=True)


def _format(cell: Cell) -> str:
    match cell:
        case None:
            return ""
        case bool():
            return "yes" if cell else "**NO**"
        case int():
            return f"{cell:,}"
        case float():
            return f"{cell:.4g}"
        case _:
            return cell


def _print_line(cells: Iterable[str], widths: Sequence[int]) -> None:
    print(f"| {' | '.join(map(str.ljust, cells, widths))} |", flush=True)


def print_table(rows: Iterable[Row]) -> list[Row]:
    """Prints each row as soon as it is measured, and returns them all."""
    printed: list[Row] = []
    for row in rows:
        cells = [_format(cell) for cell in row.values()]
        if not printed:
            widths = [max(len(name), len(cell) + 1, 7) for name, cell in zip(row, cells, strict=True)]
            _print_line(row, widths)
            _print_line(("-" * width for width in widths), widths)
        _print_line(cells, widths)
        printed.append(row)
    return printed


def save(path: Path, rows: Sequence[Row]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(rows, indent=1) + "\n")


def missed(rows: Sequence[Row]) -> int:
    return sum(row.get(MET) is False for row in rows)
