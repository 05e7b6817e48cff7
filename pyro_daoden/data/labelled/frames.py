"""Give each column of a table its role, and split the rows into sequences."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...callers import user_level
from ..arrays import Labelled
from .cells import Notation, decimal_mark, first, parse_numbers, plain, to_numbers
from .names import Choice, bare, check_distinct, find, find_all, folded, is_time_name, shortlist
from .times import has_time_type, is_date, to_times

_SEQUENCE_OPTION = "(sequence= in read, a column 'sequence' in a DataFrame)"


@dataclass
class Roles:
    """Column positions by role."""

    channels: list[int]
    controls: list[int]
    time: int | None
    sequence: int | None


def assign_roles(table: pd.DataFrame, choice: Choice) -> Roles:
    """What the caller named, and the obvious for the rest."""
    names = list(table.columns)
    time = None if choice.time is None else find(choice.time, names, "time")
    sequence = None if choice.sequence is None else find(choice.sequence, names, "sequence")
    channels, controls = (
        find_all(choice.columns, names, "columns"),
        find_all(choice.controls, names, "controls"),
    )
    taken = [at for at in (time, sequence, *channels, *controls) if at is not None]
    check_distinct(taken, names)
    free = [at for at in range(len(names)) if at not in taken]
    if sequence is None:
        sequence = next((at for at in free if bare(names[at]) == "sequence"), None)
    free = [at for at in free if at != sequence]

    clocks = _time_columns(table, free, alone=time is None)
    if time is None and len(clocks) > 1 and choice.use_times:
        raise ValueError(
            f"The columns {shortlist([names[at] for at in clocks])} all look like time. "
            "Name one (time= in read, the index of a DataFrame), merge them into one, or pass dt."
        )
    if time is None and len(clocks) == 1:
        time = clocks[0]
    if choice.columns is None:
        channels = [at for at in free if at not in clocks]
        if spare := [names[at] for at in clocks if at != time]:
            warnings.warn(
                f"Left out {shortlist(spare)}: a time column is no channel. To keep one, list it in columns= "
                "or rename it.",
                stacklevel=user_level(),
            )
    if not channels:
        raise ValueError(
            f"No column among {shortlist(names)} is left as a channel. Choose some with columns=."
        )
    return Roles(channels, controls, time, sequence)


def _time_columns(table: pd.DataFrame, free: list[int], *, alone: bool) -> list[int]:
    clocks: list[int] = []
    capitals: list[int] = []
    for at in free:
        column = table.iloc[:, at]
        name = str(column.name)
        if has_time_type(column) or all(is_date(plain(cell)) for cell in column.iloc[:3]):
            clocks.append(at)
        elif is_time_name(name):
            (capitals if name[0] == "T" and bare(name).split()[0] == "t" else clocks).append(at)
    if clocks or not alone:
        return clocks
    # A capital T is as often a temperature, so its values have to look like time too.
    return [at for at in capitals if _rises(table.iloc[:, at])]


def _rises(column: pd.Series) -> bool:
    values = max(
        (parse_numbers(column, Notation(mark))[0] for mark in ".,"),
        key=lambda parsed: np.isfinite(parsed).sum(),
    )
    restarts = values[1:] == values[0]
    return bool(((np.diff(values) > 0) | restarts).all() and not restarts.all())


def split(table: pd.DataFrame, roles: Roles, notation: Notation, *, use_times: bool) -> Labelled:
    """The table's sequences, in order of first appearance. Its index holds the row numbers to cite."""
    used = roles.channels + roles.controls + ([roles.time] if use_times and roles.time is not None else [])
    notation = replace(notation, decimal=decimal_mark((table.iloc[:, at] for at in used), notation))
    groups, labels = [np.arange(len(table))], None
    if roles.sequence is not None:
        groups, labels = _groups(table.iloc[:, roles.sequence])
    parts = Labelled([], [table.columns[at] for at in roles.channels], sequence_names=labels)
    if roles.time is not None and use_times:
        column = table.iloc[:, roles.time]
        times = to_times(column, notation)
        for rows in groups:
            _check_order(times[rows], column, rows)
        parts.times, parts.time_name = [times[rows] for rows in groups], str(column.name)
    values = np.column_stack([to_numbers(table.iloc[:, at], notation) for at in roles.channels])
    parts.values = [values[rows] for rows in groups]
    for rows, own_times in zip(groups, parts.times or ()):
        _check_replicates(own_times, values[rows], table.index[rows], parts.names)
    if roles.controls:
        inputs = np.column_stack([_control(table.iloc[:, at], notation) for at in roles.controls])
        parts.controls = [inputs[rows] for rows in groups]
        parts.control_names = [table.columns[at] for at in roles.controls]
    return parts


def _control(column: pd.Series, notation: Notation) -> np.ndarray:
    values = to_numbers(column, notation)
    if np.isnan(values).any():
        raise ValueError(
            f"{first(column, np.isnan(values))} is a missing control. Controls must be known at every time: "
            "fill it in, or treat the column as a channel."
        )
    return values


def _groups(column: pd.Series) -> tuple[list[np.ndarray], list[Any]]:
    codes, found = pd.factorize(column)
    labels = list(found)
    # Only an empty label is absent: "NA" or "none" may well name a site or a treatment.
    absent = (codes < 0) | np.isin(codes, [at for at, label in enumerate(labels) if plain(label) == ""])
    if absent.any():
        raise ValueError(f"{first(column, absent)} names no sequence. Give every row its sequence's label.")
    spellings: dict[str, Any] = {}
    for at, label in enumerate(labels):
        other = spellings.setdefault(folded(label).rstrip("."), label)
        if other != label:
            warnings.warn(
                f"{first(column, codes == at)} and {other!r} are read as two sequences. "
                "Spell them alike if they are one.",
                stacklevel=user_level(),
            )
    if all(isinstance(label, str) and label.isdecimal() and str(int(label)) == label for label in labels):
        labels = [int(label) for label in labels]
    return np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1]), labels


def _check_order(times: np.ndarray, column: pd.Series, rows: np.ndarray) -> None:
    bad = times[1:] < times[:-1]
    if not bad.any():
        return
    cells = column.iloc[rows]
    raise ValueError(
        f"{first(cells.iloc[1:], bad)} is earlier than the time of row {cells.index[int(bad.argmax())]}. Sort the "
        f"rows by time or, if they belong to different sequences, say which column tells them apart {_SEQUENCE_OPTION}."
    )


def _check_replicates(times: np.ndarray, values: np.ndarray, rows: pd.Index, names: list[str]) -> None:
    """Rows at one time are replicates, unless a channel merely labels them. Copies of a row are suspect."""
    repeated = times[1:] == times[:-1]
    if not repeated.any():
        return
    row, moments = rows[1:][repeated][0], np.append(0, np.cumsum(~repeated))
    most = np.bincount(moments).max()
    for name, channel in zip(names, values.T):
        differs = not pd.MultiIndex.from_arrays([moments, channel]).has_duplicates
        if differs and moments[-1] > 0 and np.isfinite(channel).all() and len(np.unique(channel)) == most:
            raise ValueError(
                f"Row {row} repeats a time, and the column {name!r} seems to label such rows. If it tells sequences "
                f"apart, say so {_SEQUENCE_OPTION}. If they are replicates, leave it out of the channels."
            )
    alike = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    copies = repeated & alike.all(1) & (values[1:] % 1 > 0).any(1)  # counts often agree by chance
    if copies.any():
        warnings.warn(
            f"Row {rows[1:][copies][0]} has the time and the values of the row before it, and counts as a "
            "replicate. If it is a copy, remove it.",
            stacklevel=user_level(),
        )


def _name(label: Any, position: int) -> str:
    if isinstance(label, tuple):
        return " ".join(str(level).strip() for level in label).strip()
    return f"x{position + 1}" if isinstance(label, int) and label == position else str(label).strip()


def from_frame(frame: pd.DataFrame | pd.Series, choice: Choice) -> Labelled:
    """A DataFrame or Series taken apart. Messages count its rows from 0."""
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
    if isinstance(index, pd.MultiIndex):
        if index.nlevels != 2:
            raise ValueError(f"The index has {index.nlevels} levels. Reduce it to two: (sequence, time).")
        outer, index = index.get_level_values(0), index.get_level_values(1)
        if (_is_time_index(outer) and not _is_time_index(index)) or bare(index.name) == "sequence":
            outer, index = index, outer
        choice = replace(choice, sequence=append(outer, "sequence"))
    elif bare(index.name) == "sequence":
        choice, index = replace(choice, sequence=append(index, "sequence")), table.index
    if _is_time_index(index):
        choice = replace(choice, time=append(index, "time"))
    roles = assign_roles(table, choice)
    # Any other index yields to a time column: it may be just what filtering the rows left behind.
    if roles.time is None and choice.use_times and not index.equals(table.index):
        roles.time = append(index, "time")
        try:
            split(table, roles, Notation(), use_times=True)
        except ValueError as error:
            split(table, roles, Notation(), use_times=False)
            raise ValueError(
                f"The index is read as time; if it is not, pass dt or reset it. {error}"
            ) from None
    return split(table, roles, Notation(), use_times=choice.use_times)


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
