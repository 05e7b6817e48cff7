"""Find the header and the body among the rows of a text file or a sheet."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import pairwise

from ...data.labelled.cells import MISSING, Notation, is_number, plain
from ...data.labelled.names import is_time_name
from ...data.labelled.times import is_date
from ...data.labelled.wide_form import time_columns
from .headers import Row, commented_header, holds_units, labels_months, names_time

SAMPLE = 500  # the rows that decide the layout
# A spreadsheet's error values start with # too.
_COMMENT = re.compile(r"\s*(#(?!N/?A\b|DIV/0|(VALUE|REF|NUM|NULL)!|NAME\?)|%\s|%$)")


@dataclass
class Grid:
    """All rows of a file, with what its format says about the notation."""

    rows: list[Row]
    comments: list[Row]
    notation: Notation


def is_comment(line: str) -> bool:
    """Whether a line, or a row that starts with this cell, is a comment."""
    return _COMMENT.match(line) is not None


def body_start(rows: list[list[str]]) -> int:
    """A position below any preamble: halfway down, or further if only the last few rows start with a value."""
    half = len(rows) // 2
    valued = [bool(cells) and _is_value(cells[0]) for cells in rows]
    last_text = max((at for at, value in enumerate(valued) if not value), default=0)
    return last_text + 1 if half <= last_text < len(rows) - 1 and not any(valued[half:last_text]) else half


def find_header(grid: Grid) -> tuple[Row | None, list[Row]]:
    """The row of names, if there is one, and the rows below it.

    The lower rows show which columns hold numbers. The header is the last row above the first
    measurement that has text in all of those columns; whatever lies above it is a title.
    """
    rows = [row for row in grid.rows if any(row.cells)][: 2 * SAMPLE]
    if (across := _header_of_times(rows, grid)) is not None:
        return across
    missing = MISSING | {plain(code).lower() for code in grid.notation.missing}
    width = max((len(row.cells) for row in rows), default=0)
    # One letter a cell: v for a value, t for text, m for a word for missing, and a space for nothing.
    kinds = ["".join(_kind(cell, missing) for cell in row.cells).ljust(width) for row in rows]
    lower = ["".join(column) for column in zip(*kinds[body_start([row.cells for row in rows]) :])]
    numeric = [at for at, column in enumerate(lower) if column.count("v") >= max(1, column.count("t"))]
    numeric = numeric or [at for at in range(width) if any(kind[at] == "v" for kind in kinds)]
    if not numeric:
        raise ValueError("No rows of numbers were found. Put one row per time below a row of names.")
    shapes = ["".join(kind[at] for at in numeric) for kind in kinds]

    header: int | None = None
    start = len(rows)
    units: list[int] = []  # the numbers of the rows below the header that describe its columns
    for at, shape in enumerate(shapes):
        below = header is not None and rows[at].number == rows[header].number + len(units) + 1
        if at + 1 < len(rows) and labels_months(rows[at], rows[at + 1]):
            header, units = at, []
        elif below and "t" in shape and "v" not in shape and holds_units(rows[at], rows[header or 0]):
            units.append(rows[at].number)
        elif re.fullmatch(" ?[tm]+", shape) and "t" in shape:
            if header is None or not _outranks(rows[header], rows[at]):
                header, units = at, []
        elif "t" not in shape and "v" in shape and (header is not None or " " not in shape):
            # A line of prose may hold numbers too, but seldom as many as the header or the table has cells.
            widths = (len(rows[at if header is None else header].cells), len(rows[-1].cells))
            if len(rows[at].cells) in widths:
                start = at
                break
    if header is None:
        header = _odd_header(rows, shapes, start)
    if header is not None and header + 1 < len(rows) and len(rows[header].cells) == 1 < width - 1:
        # A title, with the names in a comment below it.
        between = [row for row in grid.comments if rows[header].number < row.number < rows[header + 1].number]
        if (names := commented_header(between, width)) is not None:
            return names, [row for row in grid.rows if row.number > names.number]
    if header is not None:
        names = rows[header]
        extra = len(names.cells) - len(rows[-1].cells)
        if extra > 0 and names.cells[extra - 1].endswith(":"):  # as in "Data: y x"
            names = names._replace(cells=names.cells[extra:])
        return names, [row for row in grid.rows if row.number > names.number and row.number not in units]
    body = [row for row in grid.rows if row.number >= rows[0].number]
    above = [row for row in grid.comments if row.number < rows[0].number]
    return commented_header(above, len(rows[0].cells)), body


def _header_of_times(rows: list[Row], grid: Grid) -> tuple[Row, list[Row]] | None:
    """A row of times that run across, and the rows of series above and below it."""
    for at, (row, below) in enumerate(pairwise(rows)):
        if not (times := time_columns(row.cells, below.cells)):
            continue
        under = [other.cells[times[0] : times[-1] + 1] for other in rows]
        words = [{cell for cell in cells if _kind(cell, MISSING) == "t"} for cells in under]
        timed = any(names_time(other) and not any(map(_is_value, other.cells)) for other in rows[at:])
        if timed or max(map(len, words)) >= len(times):
            return None  # the names of an ordinary table
        while at and sum(is_number(plain(cell)) for cell in under[at - 1]) > 1:
            at -= 1
        body = [other for other in grid.rows if other.number >= rows[at].number and other is not row]
        while body[-1] is not below and _is_footer(body[-1].cells[times[0] :]):
            body.pop()
        return row, body
    return None


def _is_footer(cells: list[str]) -> bool:
    """Whether these hold one note at most, such as the time at which a run ended."""
    return sum(map(bool, cells)) < 2 and not any(map(is_number, cells))


def check_one_table(grid: Grid, header: Row, body: list[Row]) -> None:
    """Refuse a second header: a row of names above values that names a time, or follows a gap in the body."""
    rows = [row for row in grid.rows if any(row.cells)]
    start = next((row.number for row in body if any(row.cells) and row.number > header.number), 0)
    clocks = set(filter(is_time_name, header.cells[:1]))  # time may run across from there
    for at, row in enumerate(rows[:-1]):
        again = row.number > start and (row.cells[0] in clocks or row.cells == header.cells)
        if not (header.number <= row.number <= start or any(map(_is_value, row.cells))):
            # A preamble may give a date below its name, but only one.
            under = rows[at + 1 : at + (2 if row.number > start else 3)]
            columns = zip(row.cells, *(below.cells for below in under))
            names = [
                name for name, *cells in columns if _kind(name, MISSING) == "t" and all(map(_is_value, cells))
            ]
            apart = row.number > start and (
                row.number > rows[at - 1].number + 1 or len(rows[at - 1].cells) == 1
            )
            again |= len(names) > 1 and (apart or any(map(is_time_name, names)))
        if again:
            one, other = sorted((header.number, row.number))
            raise ValueError(
                f"Row {other} starts the second of two tables; the first starts in row {one}. Save each in a "
                "sheet or a file of its own or, if one continues the other, delete the second header."
            )


def _is_value(cell: str) -> bool:
    return is_number(plain(cell)) or is_date(plain(cell))


def _kind(cell: str, missing: frozenset[str]) -> str:
    text = plain(cell)
    if text.lower() in missing:
        return "m" if text else " "
    return "v" if _is_value(text) or text.lower().lstrip("+-") == "inf" else "t"


def _outranks(header: Row, row: Row) -> bool:
    """Whether a row of text below a header is a faulty measurement, and not the real header below a title."""
    if any(map(is_time_name, row.cells)):
        return False
    if any(re.match(r"\W*\d", cell) for cell in row.cells):
        return True
    one_word = len(row.cells) == 1 and " " not in header.cells[0]
    return row.number == header.number + 1 and (one_word or any(map(is_time_name, header.cells)))


def _odd_header(rows: list[Row], shapes: list[str], start: int) -> int | None:
    """A header with gaps or numbers among its names, or None where the file starts with measurements."""
    for at, row in enumerate(rows[: start + 1]):
        counted = [str(number) for number in range(len(row.cells))]
        if len(row.cells) > 1 and row.cells == ["", *counted[:-1]]:
            return at  # what pandas writes for unnamed columns
        if at == start and len(counted) > 1 and row.cells == counted and "." in "".join(rows[-1].cells):
            raise ValueError(
                f"Row {row.number} may hold names or values. Put names that are words in the first row."
            )
    worded = [at for at in range(start) if "t" in shapes[at]]
    if not worded:
        return None
    at = worded[-1]
    if "v" in shapes[at] and not any(map(is_time_name, rows[at].cells)):
        raise ValueError(
            f"Row {rows[at].number} mixes text and numbers, so it may hold names or values. "
            "Give every column a name that is a word, or start the row with # to skip it."
        )
    return at
