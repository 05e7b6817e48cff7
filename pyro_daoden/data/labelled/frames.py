"""Take DataFrames apart, with the times and sequence labels that their index may hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Labelled
from .calendars import is_part_name
from .cells import Notation
from .events import pivot_events
from .long_form import pivot_long
from .names import Choice, bare, is_among, is_time_name, listed
from .roles import Roles, assign_roles
from .sequences import split
from .times import has_time_type
from .wide_form import check_numbered_channels, is_wide, unfold


def arrange(
    table: pd.DataFrame, choice: Choice, notation: Notation, *, indexed: bool = False
) -> tuple[pd.DataFrame, Roles]:
    """The table with a row per time and a column per channel, and the roles of its columns.

    `indexed` says that the first column had no name in its file.
    """
    # A caller who lists columns of the table wants them as they stand.
    standing = any(is_among(name, list(table.columns)) for name in listed(choice.columns))
    reshaped = pivot_events(table, choice, notation)
    reshaped = reshaped or (None if standing else unfold(table, choice, notation))
    reshaped = reshaped or pivot_long(table, choice, notation, indexed=indexed)
    if reshaped is not None:
        return reshaped
    table, roles = assign_roles(table, choice, notation, indexed=indexed)
    if choice.columns is None:
        check_numbered_channels(table, roles)
    return table, roles


def _name(label: Any, position: int) -> str:
    if isinstance(label, tuple):
        return " ".join(str(level).strip() for level in label).strip()
    return f"x{position + 1}" if isinstance(label, int) and label == position else str(label).strip()


def from_frame(frame: pd.DataFrame | pd.Series, choice: Choice, notation: Notation | None = None) -> Labelled:
    """A DataFrame or Series taken apart. Messages count its rows from 0."""
    notation = notation or Notation()
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if frame.empty:
        raise ValueError(
            f"The DataFrame of shape {frame.shape} is empty. Pass a row per time, a column per channel."
        )
    table = frame.reset_index(drop=True)
    table.columns = [_name(label, at) for at, label in enumerate(frame.columns)]

    def append(level: pd.Index, default: str) -> int:
        name = default if level.name is None else str(level.name).strip()
        table.insert(table.shape[1], name, pd.Series(level), allow_duplicates=True)
        return table.shape[1] - 1

    index = frame.index
    if index.nlevels > 1 and all(map(is_part_name, index.names)):
        for level in range(index.nlevels):
            append(index.get_level_values(level), "time")
        index = table.index
    elif isinstance(index, pd.MultiIndex):
        if index.nlevels != 2:
            raise ValueError(f"The index has {index.nlevels} levels. Reduce it to two: (sequence, time).")
        outer, index = index.get_level_values(0), index.get_level_values(1)
        if (_is_time_index(outer) and not _is_time_index(index)) or bare(index.name) == "sequence":
            outer, index = index, outer
        at = append(outer, "sequence")
        choice = replace(choice, sequence=at) if choice.sequence is None else choice
    elif bare(index.name) == "sequence":
        choice, index = replace(choice, sequence=append(index, "sequence")), table.index
    if _is_time_index(index):
        at = append(index, "time")
        choice = replace(choice, time=at) if choice.time is None else choice
    elif not index.equals(table.index) and is_wide(table.assign(index=index)):
        append(index, "index")  # it may hold the years, or the labels of the rows
    table, roles = arrange(table, choice, notation)
    # Any other index yields to a time column: it may be just what filtering the rows left behind.
    if roles.time is None and choice.use_times and not index.equals(table.index):
        roles.time = append(index, "time")
        try:
            split(table, roles, notation, use_times=True)
        except ValueError as error:
            split(table, roles, notation, use_times=False)
            raise ValueError(
                f"The index is read as time; if it is not, pass dt or reset it. {error}"
            ) from None
    return split(table, roles, notation, use_times=choice.use_times)


def _is_time_index(index: pd.Index) -> bool:
    return has_time_type(index) or is_time_name(index.name)


def from_frames(frames: Sequence[Any], choice: Choice) -> Labelled:
    """One sequence per DataFrame. Columns are matched by name."""
    parts = []
    for at, frame in enumerate(frames):
        if not isinstance(frame, pd.DataFrame | pd.Series):
            raise ValueError(
                f"Sequence {at} is no DataFrame, but others are. Pass only DataFrames, or only arrays."
            )
        try:
            parts.append(from_frame(frame, choice))
        except ValueError as error:
            raise ValueError(f"DataFrame {at}: {error}") from None
    head, values = parts[0], []
    for at, part in enumerate(parts):
        if sorted(part.names) != sorted(head.names):
            raise ValueError(
                f"DataFrame {at} has the channels {part.names}, but DataFrame 0 has {head.names}. "
                "Give each the same columns, with NaN for what was not measured."
            )
        if part.censored is not None:
            raise ValueError(
                f"DataFrame {at} has censored readings. Join all of them into one, with a column ID."
            )
        order = [part.names.index(name) for name in head.names]
        values += [block[:, order] for block in part.values]
    whole = replace(head, values=values, sequence_names=None)
    if head.controls is not None:
        whole.controls = [block for part in parts for block in part.controls or []]
    if all(part.sequence_names for part in parts):
        whole.sequence_names = [label for part in parts for label in part.sequence_names or []]
    if any(part.times for part in parts):
        # A default index is a time too when its neighbours were cut from further down one table.
        whole.times = [
            row for part in parts for row in part.times or [np.arange(len(v)) * 1.0 for v in part.values]
        ]
        untimed = any(part.times is None for part in parts)
        counted = all(row.dtype.kind == "f" and (np.diff(row) == 1).all() for row in whole.times)
        if len({row.dtype.kind for row in whole.times}) > 1 or (untimed and not counted):
            raise ValueError(
                "The DataFrames do not keep time alike. Give all of them dates, or all numbers, or pass dt."
            )
    return whole
