"""What a cell of a text file holds: a number in some country's spelling, a whole vector, or text."""

import re
from collections.abc import Iterable

_MISSING = re.compile(r"(?i)|[-+]?(nan|inf|infinity)|<?na>?|n/a|null|none|\\N|[-?.\u2013\u2014]|#(n/a|[a-z/0]+[!?])")
# Wider than what can be read, so that a column of "12%" or "[0.5" stops the run, and is not left out as text.
_NUMERIC = re.compile(r"[^\w#]*\d[\d.,;|'\u2019\s]*([eEdD][-+\u2212]?\d+)?\W*")
_BRACKETS = re.compile(r"(?:array\(|tensor\()?(?:\[\s*\[|[\[{(])([^\[\]{}]*)(?:\]\s*\]|[\]})])(?:,[^\[\]]*\)|\))?")
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_TRUTHS = {"true": 1.0, "false": 0.0}
_GROUPERS = "'\u2019 \xa0\u202f"
# By decimal mark. The other mark, a space or an apostrophe may group the thousands.
_SPELLINGS = {
    mark: re.compile(rf"[-+\u2212]?(\d*|[1-9]\d{{0,2}}([{other}{_GROUPERS}]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?")
    for mark, other in (".,", ",.")
}
_PLAIN = {
    mark: str.maketrans({mark: ".", "\u2212": "-", **dict.fromkeys(other + _GROUPERS)}) for mark, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values()) and any(map(str.isdigit, cell))


def is_bracketed(cell: str) -> bool:
    return cell.endswith(("]", "}", ")"))


def elements(cell: str) -> list[str]:
    """Those of a vector as pgvector, PostgreSQL, Python or NumPy prints it, or of one without brackets."""
    inside = _BRACKETS.fullmatch(cell := _NUMPY_SCALAR.sub(r"\1", cell))
    cell = (inside[1].strip() if inside else cell).removesuffix(",")
    return [element.strip() for element in cell.split(",")] if "," in cell else cell.split()


def size(cell: str) -> int:
    """How many numbers the cell seems to hold."""
    if is_number(cell):
        return 1
    parts = elements(cell)
    # Without brackets, a tab or a mere pair more likely shows that the line was split at its decimal commas.
    enough = parts[1:] if is_bracketed(cell) else parts[2:] and "\t" not in cell
    if enough and is_number(parts[0]) and all(is_number(part) or is_missing(part) or part == "..." for part in parts):
        return len(parts)
    return int(bool(_NUMERIC.fullmatch(cell)))


def marks(cell: str) -> list[str]:
    """The decimal marks under which the cell is a number: both for 12 and for 1,234."""
    return [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of most of the cells that can be read in only one way."""
    shown = [found[0] for found in map(marks, cells) if len(found) == 1]
    return max(_SPELLINGS, key=shown.count) if shown else None


def number(cell: str, mark: str | None) -> float:
    """Raises `ValueError` for what is no number under that decimal mark, or is ambiguous without one."""
    if cell.lower() in _TRUTHS:
        return _TRUTHS[cell.lower()]
    if not _SPELLINGS[mark or "."].fullmatch(cell) or (mark is None and "," in cell):
        raise ValueError(cell)
    return float(cell.translate(_PLAIN[mark or "."]))
