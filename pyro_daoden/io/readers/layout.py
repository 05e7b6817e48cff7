"""Find the header and the body among the rows of a text file or a sheet."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

from ...data.labelled.cells import MISSING, Notation, is_number, plain
from ...data.labelled.names import is_time_name
from ...data.labelled.times import is_date

SAMPLE = 500  # the rows that decide the layout
# A spreadsheet's error values start with # too.
_COMMENT = re.compile(r"\s*(#(?!N/?A\b|DIV/0|(VALUE|REF|NUM|NULL)!|NAME\?)|%\s|%$)")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°].*|-?|[kcmµμn]?(m|g|s|l|L|V|A|W|Pa|Hz|mol)|K|h|d|min|sec|yr|(year|day|hour|second)s?|units?"
)


class Row(NamedTuple):
    """Trimmed cells, with the row's number in the file. An empty line has no cells."""

    number: int
    cells: list[str]


@dataclass
class Grid:
    """All rows of a file, with what its format says about the notation."""

    rows: list[Row]
    comments: list[Row]
    notation: Notation


def is_comment(line: str) -> bool:
    """Whether a line, or a row that starts with this cell, is a comment."""
    return _COMMENT.match(line) is not None


def find_header(grid: Grid) -> tuple[Row | None, list[Row]]:
    """The row of names, if there is one, and the rows below it.

    The lower rows show which columns hold numbers. The header is the last row above the first
    measurement that has text in all of those columns; whatever lies above it is a title.
    """
    rows = [row for row in grid.rows[: 2 * SAMPLE] if any(row.cells)] or [
        row for row in grid.rows if any(row.cells)
    ]
    missing = MISSING | {plain(code).lower() for code in grid.notation.missing}
    width = max((len(row.cells) for row in rows), default=0)
    # One letter a cell: v for a value, t for text, m for a word for missing, and a space for nothing.
    kinds = ["".join(_kind(cell, missing) for cell in row.cells).ljust(width) for row in rows]
    lower = ["".join(column) for column in zip(*kinds[len(kinds) // 2 :])]
    numeric = [at for at, column in enumerate(lower) if column.count("v") >= max(1, column.count("t"))]
    numeric = numeric or [at for at in range(width) if any(kind[at] == "v" for kind in kinds)]
    if not numeric:
        raise ValueError("No rows of numbers were found. Put one row per time below a row of names.")
    shapes = ["".join(kind[at] for at in numeric) for kind in kinds]

    header: int | None = None
    start, units = len(rows), None
    for at, shape in enumerate(shapes):
        below = header is not None and rows[at].number == rows[header].number + 1
        if below and "t" in shape and "v" not in shape and _holds_units(rows[at], rows[at - 1]):
            units = rows[at].number
        elif re.fullmatch(" ?[tm]+", shape) and "t" in shape:
            if header is None or not _outranks(rows[header], rows[at]):
                header = at
        elif "t" not in shape and "v" in shape and (header is not None or " " not in shape):
            start = at
            break
    if header is None:
        header = _odd_header(rows, shapes, start)
    if header is not None:
        return rows[header], [
            row for row in grid.rows if row.number > rows[header].number and row.number != units
        ]
    body = [row for row in grid.rows if row.number >= rows[0].number]
    # numpy.savetxt writes the names as a comment.
    above = [row for row in grid.comments if row.number < rows[0].number]
    if above and _names_all(above[-1], len(rows[0].cells)):
        return above[-1], body
    return None, body


def _kind(cell: str, missing: frozenset[str]) -> str:
    text = plain(cell)
    if text.lower() in missing:
        return "m" if text else " "
    return "v" if is_number(text) or is_date(text) or text.lower().lstrip("+-") == "inf" else "t"


def _holds_units(row: Row, above: Row) -> bool:
    # Below a title, one-letter names such as "s, m, g" are names.
    titled = any(" " in cell and not is_time_name(cell) and "(" not in cell for cell in above.cells)
    marked = any(re.search(r"[(\[/%°]", cell) for cell in row.cells) or any(map(is_time_name, above.cells))
    # "(1.5)" and "12%" are faulty measurements.
    units = all(_UNIT.fullmatch(cell) and not is_number(cell.strip("()[]%° ")) for cell in row.cells)
    return units and (marked or not titled)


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


def _names_all(comment: Row, width: int) -> bool:
    cells = comment.cells
    return len(cells) == width and not any(map(is_number, cells)) and (width > 1 or " " not in cells[0])
