"""Split the rows of a table into sequences of numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Labelled
from .cells import Notation, decimal_mark, first, plain, to_numbers
from .names import find, folded
from .notices import notify
from .roles import Roles
from .times import to_times

SEQUENCE_OPTION = "(sequence= in read, a column 'sequence' in a DataFrame)"
# One zone for each set of days and hours at which clocks change.
_ZONES = (
    "Europe/Berlin Europe/London Europe/Helsinki Europe/Moscow America/New_York America/Mexico_City America/Havana "
    "America/Santiago America/Sao_Paulo Australia/Sydney Pacific/Auckland Asia/Jerusalem Asia/Tehran Africa/Cairo"
)


def split(table: pd.DataFrame, roles: Roles, notation: Notation, *, use_times: bool) -> Labelled:
    """The table's sequences, in order of first appearance. Its index holds the row numbers to cite."""
    used = roles.channels + roles.controls + ([roles.time] if use_times and roles.time is not None else [])
    notation = replace(notation, decimal=decimal_mark((table.iloc[:, at] for at in used), notation))
    groups, labels = [np.arange(len(table))], None
    if roles.sequence is not None:
        groups, labels = group_rows(table.iloc[:, roles.sequence], "sequence")
    parts = Labelled([], [table.columns[at] for at in roles.channels], sequence_names=labels)
    if roles.time is not None and use_times:
        column = table.iloc[:, roles.time]
        times = to_times(column, notation).copy()
        for rows in groups:
            times[rows] = _on_one_clock(times[rows], column.iloc[rows])
            check_order(times[rows], column, rows)
        parts.times, parts.time_name = [times[rows] for rows in groups], str(column.name)
    values = np.column_stack([to_numbers(table.iloc[:, at], notation) for at in roles.channels])
    parts.values = [values[rows] for rows in groups]
    for rows, own_times in zip(groups, parts.times or ()):
        _check_replicates(own_times, values[rows], table.index[rows], parts.names)
    if roles.controls:
        inputs = np.column_stack([_control(table.iloc[:, at], notation) for at in roles.controls])
        parts.controls = [inputs[rows] for rows in groups]
        parts.control_names = [table.columns[at] for at in roles.controls]
    return with_marks_apart(parts, censored=roles.censored)


def with_marks_apart(parts: Labelled, **marks: Mapping[str, str]) -> Labelled:
    """`parts` without the channels that hold the `errors` or the `censored` of others, as `{channel: column}`."""
    marks = {option: given for option, given in marks.items() if given}
    if not marks:
        return parts
    apart = {
        find(column, parts.names, option) for option, given in marks.items() for column in given.values()
    }
    kept = [at for at in range(len(parts.names)) if at not in apart]
    names = [parts.names[at] for at in kept]
    for option, given in marks.items():
        blocks = [np.full((len(block), len(kept)), np.nan) for block in parts.values]
        for channel, column in given.items():
            target, source = find(channel, names, option), find(column, parts.names, option)
            for own, block in zip(blocks, parts.values):
                own[:, target] = block[:, source]
        setattr(parts, option, blocks)
    return replace(parts, values=[block[:, kept] for block in parts.values], names=names)


def _control(column: pd.Series, notation: Notation) -> np.ndarray:
    values = to_numbers(column, notation)
    if np.isnan(values).any():
        raise ValueError(
            f"{first(column, np.isnan(values))} is a missing control. Controls must be known at every time: "
            "fill it in, or treat the column as a channel."
        )
    return values


def group_rows(column: pd.Series, what: str) -> tuple[list[np.ndarray], list[Any]]:
    """The rows of each label, and the labels, in order of first appearance. Each labels one `what`."""
    codes, found = pd.factorize(column)
    labels = list(found)
    # Only an empty label is absent: "NA" or "none" may well name a site or a treatment.
    absent = (codes < 0) | np.isin(codes, [at for at, label in enumerate(labels) if plain(label) == ""])
    if absent.any():
        raise ValueError(f"{first(column, absent)} names no {what}. Give every row its {what}'s label.")
    if folded(labels[-1]).rstrip(":") in ("total", "sum", "mean", "average") and what == "sequence":
        notify(
            f"{first(column, codes == codes.max())} is read as a sequence. If it sums up the others, delete it."
        )
    spellings: dict[str, Any] = {}
    for at, label in enumerate(labels):
        other = spellings.setdefault(folded(label).rstrip("."), label)
        if other != label:
            notify(
                f"{first(column, codes == at)} and {other!r} are read as two {what}s. "
                "Spell them alike if they are one."
            )
    if all(isinstance(label, str) and label.isdecimal() and str(int(label)) == label for label in labels):
        labels = [int(label) for label in labels]
    return np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1]), labels


def _on_one_clock(times: np.ndarray, cells: pd.Series) -> np.ndarray:
    """Local times that pass twice through the hour when summer time ends, on the clock of their first row."""
    again = np.append(False, times[1:] <= np.maximum.accumulate(times)[:-1])
    few = 0 < 2 * again.sum() < len(times)
    if times.dtype.kind != "M" or not few or np.median(np.diff(times)) > np.timedelta64(1, "h"):
        return times
    local = pd.DatetimeIndex(times)
    for zone in _ZONES.split():
        twice = local.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
        moments = local.tz_localize(zone, ambiguous=~again, nonexistent="NaT")
        # Where the other hours repeat as often, the rows are replicates.
        if moments.is_monotonic_increasing and 2 * (again & twice).sum() >= again.sum():
            notify(
                f"{first(cells, again & twice)} repeats the hour at which summer time ends, so all times are "
                "read on the clock of the first row. To avoid this guess, write offsets such as +01:00."
            )
            return times[0] + (moments - moments[0]).to_numpy()
    return times


def check_order(times: np.ndarray, column: pd.Series, rows: np.ndarray) -> None:
    """Refuse times that go back. They were read from these `rows` of `column`."""
    bad = times[1:] < times[:-1]
    if not bad.any():
        return
    cells = column.iloc[rows]
    raise ValueError(
        f"{first(cells.iloc[1:], bad)} is earlier than the time of row {cells.index[int(bad.argmax())]}. Sort the "
        f"rows by time or, if they belong to different sequences, say which column tells them apart {SEQUENCE_OPTION}."
        + (" If the clock was put back, write offsets such as +01:00." if times.dtype.kind == "M" else "")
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
                f"apart, say so {SEQUENCE_OPTION}. If they are replicates, leave it out of the channels."
            )
    alike = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    copies = repeated & alike.all(1) & (values[1:] % 1 > 0).any(1)  # counts often agree by chance
    if copies.any():
        notify(
            f"Row {rows[1:][copies][0]} has the time and the values of the row before it, and counts as a "
            "replicate. If it is a copy, remove it."
        )
