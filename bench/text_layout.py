"""Finds the table in a text file: its encoding, its separator, its header and what its columns hold."""

import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress, islice, pairwise
from pathlib import Path
from statistics import median, mode

import chardet

from bench import text_cells
from bench.file_columns import Column, Fault, Options

# A line's number, and the cells that start on it.
Record = tuple[int, list[str]]
# A separator, and whether quotes may hide it: psql's text format and paste(1) have no quoting.
Dialect = tuple[str, bool]

# Of those that fit alike the first wins, since a comma may also be a decimal mark, and a space part of anything.
_DIALECTS = (("\t", False), ("\t", True), (";", True), ("|", True), (",", True), (" ", False))
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_WORD = re.compile(r'"[^"]*"(?!\S)|\[[^\]]*\](?!\S)|[^ \t\r\n]+')
# Enough to outnumber titles and odd rows. Every later row is checked against what these show.
_SAMPLE_RECORDS, _SAMPLE_BYTES = 200, 1 << 16
# A separator is judged by the sample's last records, which are enough to outnumber a footer.
_RECORDS_COUNTED = 15
# No row of data counts 0, 1, 2, ... this far by chance.
_SURE_COUNT = 8
# The default is too short for 16,000 dimensions, or for a document beside its vector.
csv.field_size_limit(1 << 26)


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    columns: list[Column]
    # Titles, comments and word2vec's counts.
    above: list[Record]
    header: Record | None
    # The first rows of data, how many cells they need for all that is in them, and the columns that hold nothing.
    sample: list[Record]
    filled: int
    empty: list[int]


def _open(path: Path) -> gzip.GzipFile | io.BufferedReader:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def _unquoted(cell: str) -> str:
    return cell[1:-1].strip() if cell[1:] and cell[0] == cell[-1] and cell[0] in "\"'" else cell


def records(path: Path, dialect: Dialect) -> Iterator[Record]:
    """All but the blank ones. A stray byte can only spoil text, since it makes no digit."""
    with _open(path) as file:
        encoding = chardet.detect(file.read(_SAMPLE_BYTES), include_encodings=_ENCODINGS)["encoding"]
    (separator, quoted), line = dialect, 1
    with io.TextIOWrapper(_open(path), encoding or "utf-8", "replace") as text:
        reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
        rows = reader if quoted else (_WORD.findall(row) if separator == " " else row.split(separator) for row in text)
        try:
            for row in rows:
                if any(cells := [_unquoted(cell.strip()) for cell in row]):
                    yield line, cells
                line = reader.line_num + 1 if quoted else line + 1
        except csv.Error as fault:
            raise Fault(f"has a stray quote from line {line} on ({fault}); quote the cell, and double it") from None


def _sample(path: Path, dialect: Dialect) -> list[Record]:
    """Up to any stray quote, which matters only if the dialect turns out to be the file's."""
    sample: list[Record] = []
    with suppress(Fault):
        sample.extend(islice(records(path, dialect), _SAMPLE_RECORDS))
    return sample


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith("#") and not text_cells.is_missing(cells[0])


def _uncommented(sample: Sequence[Record]) -> list[list[str]]:
    """If the last records all start with #, so do the rows' labels."""
    labels = all(is_comment(cells) for _, cells in sample[-_RECORDS_COUNTED:])
    return [cells for _, cells in sample if labels or not is_comment(cells)]


def _numbers(cells: Sequence[str], separator: str) -> int:
    """A vector without brackets counts only if it is the only one, and is not simply the whole line."""
    sizes = [(cell, text_cells.size(cell)) for cell in cells]
    bare = [size for cell, size in sizes if size > 1 and not text_cells.is_bracketed(cell)]
    count = sum(size for cell, size in sizes if size > 1 and text_cells.is_bracketed(cell))
    # "1,125 375,5" does not hold the number 125 375.
    count += sum(text_cells.is_number(cell) and not (separator == "," and " " in cell) for cell in cells)
    count += bare[0] if len(bare) == 1 < len(cells) else len(bare)
    # A few numbers within text, as in "Chapter 3", must not make spaces seem the better separator.
    in_text = sum(text_cells.is_number(word) for cell, size in sizes if not size for word in cell.split())
    return count + in_text * (separator in "\t|" and in_text < count)


def _fit(sample: Sequence[Record], separator: str) -> tuple[float, float, bool]:
    """How many numbers a dialect finds in a record, the share of equally wide records, and if it splits them."""
    rows = _uncommented(sample) or [[""]]
    numbers = median(_numbers(cells, separator) for cells in rows[-_RECORDS_COUNTED:])
    return numbers, max(Counter(map(len, rows)).values()) / len(rows), len(rows[-1]) > 1


def _size(cells: Sequence[str]) -> int:
    """What most of a column's cells hold. NaN alone makes a column of numbers, but empty cells do not."""
    sizes = [text_cells.size(cell) for cell in cells if not text_cells.is_missing(cell)]
    if not sizes:
        return int(any(cell.lower() == "nan" for cell in cells))
    return 0 if 2 * sizes.count(0) > len(sizes) else mode(filter(None, sizes))


def _is_data(cells: Sequence[str], sizes: Sequence[int]) -> bool:
    """Even a faulty row is, so that it is reported. word2vec's line of two counts is not."""
    if is_comment(cells) and (len(cells) != len(sizes) or sizes[0]):
        return False
    if len(cells) == 2 < len(sizes) and all(map(str.isdecimal, cells)) and int(cells[1]) == sum(sizes[1:]):
        return False
    held = [bool(cell and (text_cells.size(cell) or text_cells.is_missing(cell))) for cell in cells]
    expected = sum(map(bool, sizes))
    return 2 * sum(compress(held, sizes)) >= expected or sum(held) == sum(map(bool, cells))


def _is_numeric_header(line: int, cells: Sequence[str], below: Sequence[list[str]]) -> bool:
    """pandas names columns 0, 1, 2, ... and others name them by year or wavelength."""
    numbers = [cell for cell in cells if text_cells.size(cell)]
    has_hole = any(map(text_cells.is_missing, filter(None, cells)))
    if len(numbers) < 2 or not all(map(str.isdecimal, numbers)) or has_hole:
        return False
    values = [int(number) for number in numbers]
    counts = values[0] < 2 and all(second == first + 1 for first, second in pairwise(values))
    stands_out = not any(all(cell.lstrip("-").isdecimal() for cell in row if text_cells.size(cell)) for row in below)
    if counts and (stands_out or len(values) >= _SURE_COUNT or not cells[0]):
        return True
    if counts or (stands_out and all(first < second for first, second in pairwise(values))):
        raise Fault(
            f"has {', '.join(cells[:4])}, ... in line {line}, as names or data; give --header yes or --header no"
        )
    return False


def _names(header: list[str], rows: Sequence[list[str]], filled: int) -> list[str] | None:
    """A name for each column, unless the line is a mere title."""
    names = header[1:] if header[0] == "#" and len(header) > len(rows[0]) else [header[0].lstrip("# "), *header[1:]]
    keys = [row[0] for row in rows]
    # R, and pandas between spaces, write nothing above the rows' own names.
    if len(names) == filled - 1 and len(set(keys)) == len(keys):
        return ["", *names] if all(key.isdecimal() or not text_cells.size(key) for key in keys) else None
    return names if len(names) >= filled and not any(names[len(rows[0]) :]) else None


def find(path: Path, options: Options) -> Layout:
    samples = {dialect: _sample(path, dialect) for dialect in _DIALECTS}
    dialect = max(samples, key=lambda each: _fit(samples[each], each[0]))
    sample = samples[dialect]
    rows = [cells for cells in _uncommented(sample) if any(map(text_cells.size, cells))]
    if not rows:
        found = f"lines such as {dialect[0].join(sample[-1][1])[:60]!r}" if sample else "no lines"
        raise Fault(f"has {found}; it should have one vector a line, as plain numbers")
    width = mode(map(len, reversed(rows)))
    rows = [cells for cells in rows if len(cells) == width]
    sizes = [_size(cells) for cells in zip(*rows, strict=True)]
    start = next((at for at, (_, cells) in enumerate(sample) if _is_data(cells, sizes)), 0)
    empty = [at for at in range(width) if not any(cells[at] for cells in rows)]
    filled = max(set(range(width)).difference(empty)) + 1

    below = [cells for _, cells in sample[start + 1 :] if len(cells) == width] or rows
    headers = [(names, each) for each in reversed(sample[:start]) if (names := _names(each[1], below, filled))]
    names, header = max(headers, key=lambda each: sum(map(bool, each[0])), default=([], None))
    if options.header == "no":
        names, header = [], None
    elif (header is None or is_comment(header[1]) or 2 * sum(map(bool, names)) <= filled) and (
        options.header == "yes" or _is_numeric_header(*sample[start], below)
    ):
        names, header, start = _names(sample[start][1], below, filled) or [], sample[start], start + 1
    columns = [Column(at, names[at] if at < len(names) else None, sizes[at]) for at in range(width)]
    above = [record for record in sample[:start] if record != header]
    return Layout(dialect, columns, above, header, sample[start:], filled, empty)
