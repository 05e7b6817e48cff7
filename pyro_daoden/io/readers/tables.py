"""Turn the cells of a text file or a sheet into sequences."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from ...callers import user_level
from ...data.arrays import Labelled
from ...data.labelled.cells import Notation, decimal_mark
from ...data.labelled.frames import Roles, assign_roles, split
from ...data.labelled.names import Choice
from ...data.labelled.times import to_times
from .layout import Grid, Row, find_header

_SENTINELS = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999)


def read_table(grid: Grid, choice: Choice) -> Labelled:
    """The sequences in a grid of cells."""
    header, body = find_header(grid)
    table, unnamed = _table(header, body)
    filled = table[(table != "").any(axis=1)]
    if unnamed and choice.columns is None and (len(unnamed) > 1 or unnamed[0] > 0):
        raise ValueError(
            f"Column {unnamed[-1] + 1} has values but no name in row {header and header.number}. "
            "Name it, or choose the channels with columns=."
        )
    roles = assign_roles(filled, choice)
    if unnamed[:1] == [0]:
        _read_as_index(filled, roles, choice)
    if roles.time is None and roles.sequence is None and len(filled) < len(table):
        empty = table.index.difference(filled.index)
        warnings.warn(
            f"Row {empty[0]} is empty ({len(empty)} in all). Without a time column, such a row counts as "
            "a step with nothing observed: delete it if it is only a spacer.",
            stacklevel=user_level(),
        )
        filled = table
    if roles.time is not None:
        if choice.use_times:
            # Dashes all across are a ruler or a row of absent units: no time and no value is lost.
            filled = filled[~filled.isin(["", "-", "--", "---", "–", "—"]).all(axis=1)]
        filled = _oldest_first(filled, roles, grid.notation, choice.use_times)
    parts = split(filled, roles, grid.notation, use_times=choice.use_times)
    if roles.time == 0 and unnamed[:1] == [0]:
        parts.time_name = "time"
    _check_channels(parts)
    return parts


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
                "Add a separator for each missing value, or start the row with # to skip it."
                if len(row.cells) < needed
                else "Give each column a name; if numbers have decimal commas, separate columns with "
                "semicolons and pass decimal=','."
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


def _read_as_index(table: pd.DataFrame, roles: Roles, choice: Choice) -> None:
    """An unnamed first column is the index that pandas and R write: time, unless another column is."""
    if choice.columns is None and 0 in roles.channels and len(roles.channels) > 1:
        roles.channels.remove(0)
    counts = table.iloc[:, 0].tolist() in ([str(n + base) for n in range(len(table))] for base in (0, 1))
    if roles.time is None and not counts and 0 not in (roles.sequence, *roles.channels, *roles.controls):
        roles.time = 0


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
        warnings.warn(
            f"Row {uneven.idxmax()}: {column.name!r} is not evenly spaced, but dt takes its place. "
            "Omit dt to use these times.",
            stacklevel=user_level(),
        )
    return table.iloc[::-1] if (gaps < 0).sum() > 1 and (gaps <= 0).all() else table


def _check_channels(parts: Labelled) -> None:
    if len(set(parts.names)) < len(parts.names):
        twice = next(name for name in parts.names if parts.names.count(name) > 1)
        raise ValueError(f"Two columns are named {twice!r}. Rename one, or choose by position with columns=.")
    lowest = np.fmin.reduce(np.concatenate(parts.values), axis=0)
    for name, value in zip(parts.names, lowest):
        if value in _SENTINELS:
            warnings.warn(
                f"Column {name!r} holds {value:g}, which is read as a number. If it marks a missing value, "
                f"pass missing={value:g}.",
                stacklevel=user_level(),
            )
