"""Give each column of a table its role: time, sequence, channel, control, or none."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .calendars import is_part_name, join_times
from .cells import Notation, loose_numbers, plain
from .counters import counts_rows, counts_time, is_index_name, is_logger_count, seems_to_count
from .names import Choice, bare, check_distinct, find, find_all, is_time_name, shortlist
from .notices import notify, warn_left_out
from .times import holds_dates, is_date


@dataclass
class Roles:
    """Column positions by role. `censored` names, by channel, another channel that only holds its sides."""

    channels: list[int]
    controls: list[int]
    time: int | None
    sequence: int | None
    censored: dict[str, str] = field(default_factory=dict)


def find_sequence(names: list[str], choice: Choice, taken: list[int]) -> int | None:
    """The column that the caller named, or else one called `sequence` that is not `taken`."""
    if choice.sequence is not None:
        return find(choice.sequence, names, "sequence")
    return next((at for at, name in enumerate(names) if at not in taken and bare(name) == "sequence"), None)


def assign_roles(
    table: pd.DataFrame, choice: Choice, notation: Notation, *, indexed: bool = False
) -> tuple[pd.DataFrame, Roles]:
    """What the caller named, and the obvious for the rest.

    A time that was spread over several columns is added as the last, so that positions keep their meaning.
    """
    names = list(table.columns)
    time = None if choice.time is None else find(choice.time, names, "time")
    channels = find_all(choice.columns, names, "columns")
    controls = find_all(choice.controls, names, "controls")
    taken = [at for at in (time, *channels, *controls) if at is not None]
    sequence = find_sequence(names, choice, taken)
    taken += [] if sequence is None else [sequence]
    check_distinct(taken, names)
    free = [at for at in range(len(names)) if at not in taken]

    joint = _joint_time(table, free, sequence, notation, choice.use_times) if time is None else None
    if joint is not None:
        table, time = pd.concat([table, joint[0]], axis=1), len(names)
        free = [at for at in free if at not in joint[1]]
    clocks = _time_columns(table, free, alone=time is None)
    if joint is not None:
        clocks += [at for at in free if at not in clocks and _restates_date(names[at])]
        if choice.use_times and not _says_all(table, len(names), clocks, sequence):
            raise _several_times([names[at] for at in sorted(joint[1] + clocks)])
    if time is None:
        time = _choose_time(table, clocks, sequence, choice.use_times)
    free = [at for at in free if at not in clocks]

    roles = Roles(channels, controls, time, sequence)
    counters = _set_counters_aside(table, free, roles, choice, indexed)
    free = [at for at in free if at not in counters]
    if roles.time is None and sequence is not None and not clocks and len(free + channels) > 1:
        counting = [at for at in free if counts_time(table.iloc[:, at], table.iloc[:, sequence])]
        if len(counting) == 1:
            roles.time = counting[0]
            notify(
                f"{names[counting[0]]!r} counts up in each sequence, so it is time. If not, list it in columns=."
            )
    if choice.columns is None:
        roles.channels = [at for at in free if at != roles.time]
        spare = [names[at] for at in clocks if at != time]
        warn_left_out(spare, "a time column is no channel. To keep one, list it in columns= or rename it.")
    if not roles.channels:
        raise ValueError(
            f"No column among {shortlist(names)} is left as a channel. Choose some with columns=."
        )
    return table, roles


def _joint_time(
    table: pd.DataFrame, free: list[int], sequence: int | None, notation: Notation, use_times: bool
) -> tuple[pd.Series, list[int]] | None:
    try:
        return join_times(table, free, sequence, notation)
    except ValueError:
        if use_times:
            raise
        return None  # dt stands in for times that cannot be read


def _restates_date(name: str) -> bool:
    return bare(name) in ("decimal", "doy", "day of year", "quarter")


def _time_columns(table: pd.DataFrame, free: list[int], *, alone: bool) -> list[int]:
    clocks: list[int] = []
    doubtful: list[int] = []
    for at in free:
        column = table.iloc[:, at]
        name = str(column.name)
        if holds_dates(column):
            clocks.append(at)
        elif is_time_name(name):
            (doubtful if name[0] == "T" and bare(name).split()[0] == "t" else clocks).append(at)
        elif len(name) > 2 and (is_part_name(name, "day of year") or is_part_name(name, "year")):
            doubtful.append(at)
    if clocks or not alone:
        return clocks
    # A capital T is as often a temperature, and a day of the year a measurement: their values must rise too.
    return [at for at in doubtful if _rises(table.iloc[:, at])]


def _rises(column: pd.Series) -> bool:
    values = loose_numbers(column)
    restarts = values[1:] == values[0]
    return bool(((np.diff(values) > 0) | restarts).all() and not restarts.all())


def _choose_time(table: pd.DataFrame, clocks: list[int], sequence: int | None, use_times: bool) -> int | None:
    """The only time column, or the only one of dates if the others add nothing to it."""
    if len(clocks) <= 1:
        return clocks[0] if clocks else None
    dated = [at for at in clocks if _holds_full_dates(table.iloc[:, at])]
    if len(dated) == 1 and _says_all(table, dated[0], clocks, sequence):
        return dated[0]
    if use_times:
        raise _several_times([table.columns[at] for at in clocks])
    return None


def _says_all(table: pd.DataFrame, time: int, clocks: list[int], sequence: int | None) -> bool:
    """Whether the rows of a sequence that agree in `time` agree in the other time columns too."""
    moment = [time] if sequence is None else [time, sequence]
    finer = moment + [at for at in clocks if at != time]
    return table.iloc[:, moment].duplicated().equals(table.iloc[:, finer].duplicated())


def _several_times(names: list[str]) -> ValueError:
    return ValueError(
        f"The columns {shortlist(names)} all look like time. "
        "Name one (time= in read, the index of a DataFrame), merge them into one, or pass dt."
    )


def _holds_full_dates(column: pd.Series) -> bool:
    text = plain(column.iloc[0])
    return column.dtype.kind != "m" and is_date(text) and ":" not in text[:4]


def _set_counters_aside(
    table: pd.DataFrame, free: list[int], roles: Roles, choice: Choice, indexed: bool
) -> list[int]:
    """The columns that label the rows. Where nothing else is time, one that skips numbers becomes it."""
    unnamed = [0] if indexed and 0 in free else []
    sure = list(unnamed)
    guessed: list[int] = []
    for at in free[len(unnamed) :]:
        column = table.iloc[:, at]
        if is_index_name(column.name) or is_logger_count(column):
            sure.append(at)
        elif choice.columns is None and seems_to_count(column, leading=at == len(sure) + len(guessed)):
            guessed.append(at)
    counters = sorted(sure + guessed)
    if choice.columns is None and len(counters) == len(free):
        return []  # nothing else was measured
    if roles.time is None and counters and not counts_rows(table.iloc[:, counters[-1]]):
        last = counters[-1]
        if last in unnamed or (np.diff(loose_numbers(table.iloc[:, last])) > 0).all():
            roles.time = last
    warn_left_out(
        [table.columns[at] for at in guessed],
        "it seems to count the rows, so it is no channel. If it is a measurement, list it in columns= or rename it.",
    )
    return counters
