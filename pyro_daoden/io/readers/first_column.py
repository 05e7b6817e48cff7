"""Tell whether the first column of a file labels its rows, though the header does not say so."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...data.labelled.cells import Notation, is_number, loose_numbers
from ...data.labelled.counters import counts_rows
from ...data.labelled.months import are_years, month_named
from ...data.labelled.names import Choice, is_time_name
from ...data.labelled.notices import notify
from ...data.labelled.roles import Roles
from ...data.labelled.times import is_date
from .headers import Row

_TELLING_ROWS = 5  # fewer rows may count up by chance


def lacks_index_name(header: Row, body: list[Row], notation: Notation) -> bool:
    """Whether each row starts with a label for which the header has no cell, as R's write.table saves them."""
    rows = [row for row in body if any(row.cells)]
    if not rows or any(len(row.cells) != len(header.cells) + 1 for row in rows):
        return False
    if not any(row.cells[-1] for row in rows) or not all(header.cells):
        return False
    if notation.separator == " " and all(":" in row.cells[1] for row in rows):
        return True  # the space within a timestamp has split it
    labels = [row.cells[0] for row in rows]
    if len(set(labels)) < len(labels):
        return False
    if month_named(header.cells[0]) or header.cells[0].lstrip("0") == "1":
        return bool(are_years(loose_numbers(pd.Series(labels))).all())
    # R quotes its labels even if they are numbers.
    if all(row.quoted for row in rows) and not _is_misplaced_time(header, labels):
        return True
    # Otherwise the extra cell may come from a decimal comma, or be the last.
    numbered = labels == [str(number + 1) for number in range(len(rows))]
    worded = not any(map(is_number, labels))
    if notation.separator == "," or not (numbered or worded) or _is_misplaced_time(header, labels):
        return False
    notify(
        f"Row {header.number} has one name too few, so the first column is read as the rows' labels. "
        "If another column lacks its name, add it."
    )
    return True


def _is_misplaced_time(header: Row, labels: list[str]) -> bool:
    """Whether the header's first name belongs to the first column after all, since both are dates."""
    return is_time_name(header.cells[0]) and is_date(labels[0])


def check_first_column(table: pd.DataFrame, roles: Roles, choice: Choice, *, named: bool) -> None:
    """Point out a first channel that seems to be no measurement."""
    if choice.columns is not None or roles.channels[0] != 0 or len(roles.channels) == 1:
        return
    column = table.iloc[:, 0]
    numbers = loose_numbers(column)
    steps = np.diff(numbers)
    years = roles.time is None and len(table) > 1 and are_years(numbers).all()
    # The years, twelve months and perhaps their total.
    if years and not named and len(roles.channels) in (13, 14) and (steps > 0).all():
        raise ValueError(
            "The table has no header, and may hold years by months. If so, add the row "
            "'year Jan Feb ... Dec' with the file's separator. If not, choose the channels with columns=."
        )
    years = years and np.isin(steps, (0, 1)).all()
    if years or (len(table) >= _TELLING_ROWS and counts_rows(column)):
        notify(
            f"Column {column.name!r} seems to hold {'years' if years else 'row numbers'}, but is read as a "
            "channel. Name it as time=, or choose the channels with columns=."
        )
