"""Turn the cells of a text file or a sheet into sequences."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from ...data.arrays import Labelled
from ...data.labelled.cells import Notation, decimal_mark
from ...data.labelled.frames import arrange
from ...data.labelled.names import Choice
from ...data.labelled.notices import notify
from ...data.labelled.roles import Roles
from ...data.labelled.sequences import split
from ...data.labelled.times import to_times
from .first_column import check_first_column, lacks_index_name
from .headers import Row
from .layout import Grid, check_one_table, find_header

_DASHES = ("", "-", "--", "---", "–", "—")


def read_table(grid: Grid, choice: Choice) -> Labelled:
    """The sequences in a grid of cells."""
    header, body = find_header(grid)
    if header is not None:
        check_one_table(grid, header, body)
    if header is not None and lacks_index_name(header, body, grid.notation):
        header = header._replace(cells=["", *header.cells])
    table, unnamed = _table(header, body)
    filled = table[(table != "").any(axis=1)]
    if unnamed and choice.columns is None and (len(unnamed) > 1 or unnamed[0] > 0):
        raise ValueError(
            f"Column {unnamed[-1] + 1} has values but no name in row {header and header.number}. "
            "Name it, or choose the channels with columns=."
        )
    # Dashes all across are a ruler or a row of absent units: no time and no value is lost.
    measured = filled[~filled.isin(_DASHES).all(axis=1)]
    indexed = unnamed[:1] == [0]
    arranged, roles = arrange(measured, choice, grid.notation, indexed=indexed)
    as_written = arranged is measured
    if as_written:
        check_first_column(measured, roles, choice, named=header is not None)
    if roles.time is None and roles.sequence is None:
        _warn_of_empty_rows(table.index.difference(filled.index))
        arranged = table
    elif as_written and (roles.time is None or not choice.use_times):
        arranged = filled  # each row is a step, even one of dashes
    if roles.time is not None:
        arranged = _oldest_first(arranged, roles, grid.notation, choice.use_times)
    parts = split(arranged, roles, grid.notation, use_times=choice.use_times)
    if indexed and parts.time_name.startswith(table.columns[0]):
        parts.time_name = parts.time_name.replace(table.columns[0], "time", 1)
    return parts


def _warn_of_empty_rows(empty: pd.Index) -> None:
    if len(empty):
        notify(
            f"Row {empty[0]} is empty ({len(empty)} in all). Without a time column, such a row counts as "
            "a step with nothing observed: delete it if it is only a spacer."
        )


def _table(header: Row | None, body: list[Row]) -> tuple[pd.DataFrame, list[int]]:
    """The body as text, indexed by row number, and the positions of the columns that lack a name."""
    filled = [row for row in body if any(row.cells)]
    if not filled:
        raise ValueError("No rows of numbers were found. Put one row per time below a row of names.")
    model = header or filled[0]
    width = len(model.cells)
    needed = max((at + 1 for at, cell in enumerate(model.cells) if cell), default=0)
    for row in filled:
        if len(row.cells) < needed or any(row.cells[width:]):
            remedy = (
                "Write NaN or add a separator for each missing value, or start the row with # to skip it."
                if len(row.cells) < needed
                else "Give each column a name, even one of row labels; if numbers have decimal commas, "
                "separate columns with semicolons and pass decimal=','."
            )
            raise ValueError(
                f"Row {row.number} has {len(row.cells)} cells, but row {model.number} has {width}. {remedy}"
            )
    # An empty line can be a missing value only in a table of one column.
    kept = [row for row in body if row.number <= filled[-1].number and (row.cells or width == 1)]
    cells = [(row.cells + [""] * width)[:width] for row in kept]
    table = pd.DataFrame(cells, index=[row.number for row in kept], dtype=object)
    names = [" ".join(cell.split("\n")) for cell in header.cells] if header else [""] * width
    used = [at for at in range(width) if names[at] or (table[at] != "").any()]
    if header is None:
        # A gap between columns is a channel that was never observed, not a margin.
        used = list(range(used[0], used[-1] + 1))
    table = table[used]
    table.columns = [names[at] or f"x{position + 1}" for position, at in enumerate(used)]
    return table, [position for position, at in enumerate(used) if header and not names[at]]


def _oldest_first(table: pd.DataFrame, roles: Roles, notation: Notation, use_times: bool) -> pd.DataFrame:
    """Reverse a table that lists the newest row first. Where `dt` replaces the times, see that it can."""
    column = table.iloc[:, roles.time]
    try:
        mark = decimal_mark((table.iloc[:, at] for at in (roles.time, *roles.channels)), notation)
        times = pd.Series(to_times(column, replace(notation, decimal=mark)).astype(float), index=table.index)
    except ValueError:
        return table  # reported later, if the times are needed
    gaps = (times if roles.sequence is None else times.groupby(table.iloc[:, roles.sequence])).diff().dropna()
    if gaps.empty:
        return table
    # The margin lets calendar months and rounded times pass as even.
    uneven = (gaps - gaps.median()).abs() > 0.4 * abs(gaps.median())
    if not use_times and uneven.any():
        notify(
            f"Row {uneven.idxmax()}: {column.name!r} is not evenly spaced, but dt takes its place. "
            "Omit dt to use these times."
        )
    return table.iloc[::-1] if (gaps < 0).sum() > 1 and (gaps <= 0).all() else table
