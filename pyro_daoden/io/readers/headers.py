"""Recognize what stands around a header: rows of units below it, and comments that hold it."""

from __future__ import annotations

import re
from typing import NamedTuple

from ...data.labelled.calendars import is_part_name
from ...data.labelled.cells import is_number
from ...data.labelled.names import is_time_name
from ...data.labelled.notices import notify

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°].*|-?|[kcmµμn]?(m|g|s|l|L|V|A|W|Pa|Hz|mol)|K|h|d|min|sec|yr|(year|day|hour|second)s?|units?"
    r"|(?i:deg(rees?)?[ _]?[CFKT]?|pp[mbt]|psu|ntu|rpm|kn|rad|hpa|m?bar|volts?|meters|metres|percent"
    r"|(minute|week|month)s)"
)
# What loggers write below the names: a format, how a value was sampled, or a column's type.
_LOGGER_WORD = re.compile(
    r"TS|RN|Avg|Smp|Tot|Min|Max|Std|UTC|GMT|(?i:(yy|dd|mm|hh)[ymdhst:/. -]*|float\d*|double|int\d*|string|numeric)"
)
_PLURAL_SPAN = re.compile(r"(year|month|week|day|hour|minute|second)s|yr")
_LEAD_IN = re.compile(
    r"^(data[ _])?(columns|fields|variables|(column |field )?names|header)( are)?\s*[:=]\s*", re.IGNORECASE
)
_PROSE = ("the", "of", "in", "is", "are", "by", "for", "from", "and", "with", "=", "series", "data")
# One name among others set apart by spaces, with the unit that follows it.
_SPACED_NAME = re.compile(r"(?:(?i:decimal) (?=date|year))?\S+(?: [(\[][^)\]]*[)\]])?")


class Row(NamedTuple):
    """Trimmed cells, with the row's number in the file. An empty line has no cells."""

    number: int
    cells: list[str]
    #: Whether the line starts with a quotation mark.
    quoted: bool = False


def names_time(row: Row) -> bool:
    """Whether a cell is a name for a time column."""
    return any(is_time_name(cell) or (len(cell) > 1 and is_part_name(cell, "year")) for cell in row.cells)


def holds_units(row: Row, header: Row) -> bool:
    """Whether a row of text describes the columns that the header above it names."""
    # "(1.5)" and "12%" are faulty measurements.
    if any(is_number(cell.strip("()[]%° ")) for cell in row.cells):
        return False
    if all(_UNIT.fullmatch(cell) for cell in row.cells):
        # Below a title, one-letter names such as "s, m, g" are names.
        titled = any(" " in cell and not is_time_name(cell) and "(" not in cell for cell in header.cells)
        marked = any(re.search(r"[(\[/%°]", cell) for cell in row.cells)
        if marked or names_time(header) or not titled:
            return True
    # No list knows every unit, so one will do where only the row above names the time.
    rival = any(is_time_name(cell) and not _PLURAL_SPAN.fullmatch(cell) for cell in row.cells)
    known = any(_UNIT.fullmatch(cell) or _LOGGER_WORD.fullmatch(cell) for cell in row.cells if cell)
    timeless = any(is_time_name(name) and not cell for name, cell in zip(header.cells, row.cells))
    return (known or timeless) and names_time(header) and not rival and len(row.cells) == len(header.cells)


def labels_months(row: Row, below: Row) -> bool:
    """Whether a row of numbers is a header of months, above years."""
    months = [str(month) for month in range(1, 13)]
    numbers = [cell.lstrip("0") for cell in row.cells]
    counted = numbers == months or (numbers[1:13] == months and not is_number(row.cells[0]))
    return (
        counted and re.fullmatch(r"[12]\d{3}", below.cells[0]) is not None and len(below.cells) > len(months)
    )


def commented_header(comments: list[Row], width: int) -> Row | None:
    """The comment that names `width` columns, among those above the first measurement."""
    worded = [row for row in comments if re.search(r"[^\W_]", "".join(row.cells))]
    fitting = {row.number: names for row in worded if (names := _as_names(row, width)) is not None}
    units = [
        number
        for number, row in fitting.items()
        if number - 1 in fitting and names_time(fitting[number - 1]) and holds_units(row, fitting[number - 1])
    ]
    worded = [row for row in worded if row.number not in units]
    for comment in reversed(worded):
        names = fitting.get(comment.number)
        if names is not None and _is_header(names, comment, worded, comments[-1]):
            return names
    _warn_of_unfit(worded, width)
    return None


def _is_header(names: Row, comment: Row, worded: list[Row], last: Row) -> bool:
    """Whether a comment with a word per column lists their names, and is no sentence of that length."""
    if names.cells == last.cells or _LEAD_IN.match(" ".join(comment.cells)) or _starts_with_time(names):
        return True  # numpy.savetxt writes any names as the last comment
    if comment != worded[-1] or _is_sentence(names):
        return False
    if names_time(names):
        return True
    if comment == worded[0] and not comment.cells[0].endswith(","):
        return False  # a title
    notify(
        f"The comment in row {comment.number} is read as the names of the columns. If it is not, add a header."
    )
    return True


def _is_sentence(row: Row) -> bool:
    return any(cell.endswith((":", ".")) or cell.lower() in _PROSE for cell in row.cells)


def _starts_with_time(row: Row) -> bool:
    return names_time(row._replace(cells=row.cells[:1])) and not _is_sentence(row)


def _as_names(comment: Row, width: int) -> Row | None:
    """A comment split into `width` names, with the table's separator or else with commas or spaces."""
    line = " ".join(comment.cells)
    text = _LEAD_IN.sub("", line)
    # Where spaces separate the numbers, commas may still separate the names.
    ways = [comment.cells] if text == line and not comment.cells[0].endswith(",") else []
    ways += [re.split(r"\s*[,;|]\s*", text), _SPACED_NAME.findall(text)]
    for cells in ways:
        months = cells[1:13] == [str(month) for month in range(1, 13)]
        named = not any(map(is_number, cells[:1] if months else cells))
        if len(cells) == width and named and (width > 1 or " " not in cells[0]):
            return Row(comment.number, cells)
    return None


def _warn_of_unfit(comments: list[Row], width: int) -> None:
    for row in comments[-1:]:
        words = " ".join(row.cells).split()
        if len(words) > 1 and _starts_with_time(Row(row.number, words)):
            notify(
                f"Row {row.number} seems to name the columns, but not {width} of them, so they are read as "
                "x1, x2, ... Give each column a name of one word."
            )
