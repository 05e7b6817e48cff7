"""Unfold a table whose columns are times: a row for each series, or for each year of one."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .calendars import JOINT, is_part_name
from .cells import MISSING, Notation, decimal_mark, first, is_number, loose_numbers, plain, to_numbers
from .counters import counts_rows, is_logger_count
from .long_form import is_text, pivot_long
from .months import are_years, month_named, month_numbers, month_starts, whole_between
from .names import Choice, bare, find, is_time_name, listed, shortlist
from .notices import notify, warn_left_out
from .roles import Roles, find_sequence
from .sequences import SEQUENCE_OPTION
from .times import is_date, to_times

_CHANNEL = "value"  # the name of a series whose columns give it none
_FEWEST_MONTHS = 3  # one or two names such as "mar" and "sep" may abbreviate something else
_YEAR = list(range(1, 13))
_SEASONS = "DJF JFM FMA MAM AMJ MJJ JJA JAS ASO SON OND NDJ"  # running means, each dated by its middle month
_YEAR_NAME = re.compile(r"[12]\d{3}")
_DURATION = re.compile(r"([\d.,]+) ?(s|sec|min|h|hrs?|d)")
#: For each channel, the month of each of its columns, by position.
Months = dict[str, dict[int, int]]


def time_columns(names: list[str], below: list[Any]) -> list[int]:
    """The columns that are named by dates, durations or years, or by numbers that follow a name for time.

    There are none unless the row `below` is a series, mostly of numbers, and no time of its own.
    """
    texts = [plain(name) for name in names]
    cells = dict(enumerate(map(plain, below)))
    stamps = [at for at, text in enumerate(texts) if is_date(text)]
    spans = [at for at, text in enumerate(texts) if _DURATION.fullmatch(text)]
    times = stamps or spans or [at for at, text in enumerate(texts) if is_number(text)]
    values = [cells[at].lower() for at in times if at in cells]
    if not 1 < len(times) == len(values) <= 2 * sum(is_number(value) or value in MISSING for value in values):
        return []
    labels = {bare(name): cells[at] for at, name in enumerate(names) if at not in times and cells.get(at)}
    years = all(_YEAR_NAME.fullmatch(texts[at]) for at in times)
    if "month" in labels or any(map(month_named, list(labels.values())[:1])):
        return times if years or (stamps and "month" not in labels) else []
    if any(
        is_date(cell) or (is_time_name(name) and re.match(r"[-\d.]", cell)) for name, cell in labels.items()
    ):
        return []
    # Without a header, measurements of four digits may pass for years.
    years = years and (
        abs(int(texts[times[1]]) - int(texts[times[0]])) == 1 or not _YEAR_NAME.fullmatch(values[0])
    )
    announced = years or spans or (times[0] > 0 and is_time_name(names[times[0] - 1]))
    return times if stamps or (announced and not all(map(is_number, labels.values()))) else []


def is_wide(table: pd.DataFrame) -> bool:
    """Whether the names of the columns include months or times."""
    return bool(_month_columns(list(table.columns)) or time_columns(list(table.columns), list(table.iloc[0])))


def unfold(table: pd.DataFrame, choice: Choice, notation: Notation) -> tuple[pd.DataFrame, Roles] | None:
    """A row per time, if the table has a column per time or per month."""
    names = list(table.columns)
    own_time = isinstance(choice.time, str) and not is_time_name(choice.time)
    if len(table) and not own_time and (times := time_columns(names, list(table.iloc[0]))):
        return _unfold_times(table, times, choice, notation)
    months = _month_columns(names)
    return _unfold_months(table, months, choice, notation) if months else None


def _gather(
    table: pd.DataFrame, columns: dict[int, tuple[Any, Any]], clock: str, choice: Choice, notation: Notation
) -> tuple[pd.DataFrame, Roles] | None:
    """Pivot the cells of these `columns`, given their times and their channels, by way of the long form."""
    notation = replace(notation, decimal=decimal_mark((table.iloc[:, at] for at in columns), notation))
    sequence = find_sequence(list(table.columns), choice, list(columns))
    rows = table.iloc[:, [] if sequence is None else [sequence]].rename(columns=lambda _: "sequence")
    # Not "value", which the caller may list as a channel.
    long = pd.concat(
        rows.assign(**{clock: times}, variable=channels, obs_value=to_numbers(table.iloc[:, at], notation))
        for at, (times, channels) in columns.items()
    )
    return pivot_long(long, replace(choice, time=clock, sequence=None), notation, indexed=False)


def _unfold_times(
    table: pd.DataFrame, times: list[int], choice: Choice, notation: Notation
) -> tuple[pd.DataFrame, Roles] | None:
    """Each row is a channel, named by its text. Rows that are months make one series with the years above."""
    names = list(table.columns)
    sequence = find_sequence(names, choice, times)
    others = [at for at in range(len(names)) if at not in times and at != sequence]
    counters = [is_logger_count(pd.Series(row[times], name=row[0])) for row in table.to_numpy()]
    table = table[~np.array(counters)]
    words = table.iloc[:, others].astype(object).fillna("").map(plain).set_axis(others, axis=1)
    texts = [at for at in others if is_text(words[at])] or others[:1]
    # One column that tells the rows apart names them. Otherwise all do together.
    texts = [at for at in texts if words[at].is_unique and all(words[at])][:1] or texts
    warn_left_out([names[at] for at in others if at not in texts], "time runs across this table.")
    labels = pd.Series(
        [" ".join(row).strip() or _CHANNEL for row in words[texts].to_numpy()], table.index, name="label"
    )
    if (repeated := pd.concat([labels, table.iloc[:, listed(sequence)]], axis=1).duplicated()).any():
        raise ValueError(
            f"{first(labels, repeated)} names a second row, and time runs across this table. "
            f"Give each row a label of its own, or say which column tells them apart {SEQUENCE_OPTION}."
        )
    if len({match[2] for at in times if (match := _DURATION.fullmatch(names[at]))}) > 1:
        raise ValueError(
            f"The times {shortlist([names[at] for at in times])} differ in unit. Write them in one."
        )
    clock = pd.Series(
        [_DURATION.sub(r"\1", names[at]) for at in times], ["of times"] * len(times), name="time"
    )
    moments = to_times(clock, replace(notation, decimal=decimal_mark([clock], notation)))
    columns = {at: (moment, labels.to_numpy()) for at, moment in zip(times, moments)}
    name = names[times[0] - 1] if is_time_name(names[times[0] - 1]) else "time"
    if _YEAR_NAME.fullmatch(names[times[0]]) and (month_named(labels.iloc[0]) or bare(name) == "month"):
        months = month_numbers(labels)
        if (unfit := ~whole_between(months, 1, 12)).any():
            raise ValueError(f"{first(labels, unfit)} is no month. Correct or delete the row.")
        columns = {at: (month_starts(year, months), _CHANNEL) for at, year in zip(times, moments)}
        name = f"year{JOINT}month"
    return _gather(table, columns, name, choice, notation)


def _month_columns(names: list[str]) -> Months:
    named: Months = {}
    for at, name in enumerate(names):
        words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])|[(\[].*", " ", name))
        months = [(word, month) for word in words if (month := month_named(word))]
        if len(months) == 1:
            channel = "_".join(word for word in words if word != months[0][0]) or _CHANNEL
            named.setdefault(channel, {})[at] = months[0][1]
    # Beside a prefix, a few months are rather predictors of a yearly record: "rain_may", "rain_jun".
    named = {
        channel: columns
        for channel, columns in named.items()
        if len(columns) >= (_FEWEST_MONTHS if channel == _CHANNEL else len(_YEAR))
    }
    if named:
        return named
    for spelling in ("J F M A M J J A S O N D", _SEASONS):
        places = [at for at, name in enumerate(names) if name.upper() in spelling.split()]
        if " ".join(names[at].upper() for at in places) == spelling:
            return {_CHANNEL: dict(zip(places, _YEAR))}
    for pattern, months_each in ((r"(?:m|mon|month)? ?(\d\d?)", 1), (r"(?:q|qtr|quarter) ?(\d)", 3)):
        found = {at: re.fullmatch(pattern, bare(name)) for at, name in enumerate(names)}
        numbered = {at: (int(match[1]) - 1) * months_each + 1 for at, match in found.items() if match}
        if sorted(numbered.values()) == _YEAR[::months_each]:
            return {_CHANNEL: numbered}
    return {}


def _unfold_months(
    table: pd.DataFrame, months: Months, choice: Choice, notation: Notation
) -> tuple[pd.DataFrame, Roles] | None:
    """A row per month, if the table has a row per year."""
    names = list(table.columns)
    used = [at for columns in months.values() for at in columns]
    sequence = find_sequence(names, choice, used)
    others = [at for at in range(len(names)) if at not in used and at != sequence]
    year = _year_column(table, others, choice)
    if year is None:
        if len(used) == len(_YEAR) and month_named(names[used[0]]) and choice.time is None:
            raise ValueError(
                f"The columns {shortlist([names[at] for at in used])} are months, but no column holds years. "
                "Add a column 'year', or list the months in columns= if each is a channel."
            )
        return None
    years = _years(table, year, sequence)
    if re.fullmatch(r"[qm]\d", bare(names[used[0]])):  # Q1 may be a discharge, and m1 a mass
        notify(
            f"{shortlist([names[at] for at in used])} are read as parts of the year, in one series. "
            "If each is a channel, list them in columns=."
        )
    columns: dict[int, tuple[Any, Any]] = {}
    for channel, own in months.items():
        _check_months([names[at] for at in own], list(own.values()))
        columns |= {at: (month_starts(years, month), channel) for at, month in own.items()}
    warn_left_out(
        [names[at] for at in others if at != year and not (at == 0 and counts_rows(table.iloc[:, 0]))],
        "the table is read as one value per month. To read columns as they stand, list them in columns=.",
    )
    return _gather(table, columns, f"{names[year]}{JOINT}month", choice, notation)


def check_numbered_channels(table: pd.DataFrame, roles: Roles) -> None:
    """Point out channels that seem to be the months of a row's year, the days of its month or its hours."""
    if roles.time is None:
        return
    clock = table.iloc[:, roles.time]
    names = [table.columns[at] for at in roles.channels]
    numbered = [match for name in names if (match := re.fullmatch(r"\D*(\d\d?)(:00)?", name))]
    numbers = [int(match[1]) for match in numbered]
    remedy = "Save a row per time or, if each is a channel, list them in columns=."
    if numbers == list(range(1, 32)) and clock.name.count(JOINT) == 1:
        raise ValueError(
            f"The columns {numbered[0][0]!r} to {numbered[-1][0]!r} seem to be days of a month. {remedy}"
        )
    monthly = numbers == _YEAR and is_part_name(clock.name, "year")
    hourly = numbers in (list(range(24)), list(range(1, 25))) and bare(clock.name) in ("date", "day")
    if monthly or hourly:
        notify(
            f"The columns {numbered[0][0]!r} to {numbered[-1][0]!r} may be {'months' if monthly else 'hours'}, "
            f"but are read as channels. {remedy}"
        )


def _year_column(table: pd.DataFrame, others: list[int], choice: Choice) -> int | None:
    names = list(table.columns)
    if choice.time is not None:
        others = [find(choice.time, names, "time")]
    for at in others:
        if is_part_name(names[at], "year"):
            return at
    # Numbered columns may be sensors, and four digits anything, unless the months are named.
    if any(month_named(name) for name in names) or others[:1] == [0]:
        return next((at for at in others if are_years(loose_numbers(table.iloc[:, at])).all()), None)
    return None


def _years(table: pd.DataFrame, year: int, sequence: int | None) -> np.ndarray:
    column = table.iloc[:, year]
    years = loose_numbers(column)
    if not are_years(years).all():
        raise ValueError(
            f"{first(column, ~are_years(years))} is no year of four digits, as a table of years by months needs. "
            "Correct or delete the row, or list the months in columns= if each is a channel."
        )
    repeated = table.iloc[:, [year] if sequence is None else [year, sequence]].duplicated()
    if repeated.any():
        raise ValueError(
            f"{first(column, repeated)} repeats a year in a table of years by months. "
            f"Say which column tells such rows apart {SEQUENCE_OPTION}."
        )
    return years


def _check_months(names: list[str], months: list[int]) -> None:
    if len(set(months)) < len(months):
        raise ValueError(f"The columns {shortlist(names)} name a month twice. Keep one column per month.")
    steps = np.diff(months)
    if (steps < 0).any() and (steps % 12 == 1).all():
        raise ValueError(
            f"The months run from {names[0]!r} to {names[-1]!r}, so a row spans two calendar years and its year "
            "may be either. Save a row per calendar year, or a row per month with its date."
        )
