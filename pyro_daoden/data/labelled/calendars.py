"""Join a time that is spread over several columns, such as year, month and day, or a date and a clock time."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from .cells import Notation, first, loose_numbers, plain
from .months import are_years, month_numbers, month_starts, whole_between
from .names import bare, is_time_name, shortlist
from .times import holds_dates, iso_offsets, to_times

#: Stands between the names of the columns in the name of their joint time.
JOINT = " + "
# For each part: the names that can mean nothing else, and those that count only if the values fit.
_PARTS = {
    "year": ("year|yr|yyyy|jahr|año|ano|anno|année|annee|jaar", "yy|y"),
    "month": ("month|monat|mes|mês|mese|mois|maand|month name", "mon|mnth|mth|mo|mm|mn|m"),
    "quarter": ("quarter", "qtr"),
    "day": ("day|day of month|dd", "dy|da|d|dom|tag|día|dia|jour|giorno|dag|date"),
    "day of year": ("day ?of ?year|doy|yday|jday|julian ?day|day", "julian|jd|julian date|day no"),
    "hour": ("hour", "hours|hrs?|hh|stunde|hora|heure"),
    "hhmm": ("hhmm|hour ?minute|hrmn", ""),
    "minute": ("minute", "minutes|min|mm|mn|mi"),
    "second": ("second", "seconds|sec|ss"),
}
_RANGES = {
    "month": (1, 12),
    "quarter": (1, 4),
    "day": (1, 31),
    "day of year": (1, 366),
    "hour": (0, 24),
    "hhmm": (0, 2400),
    "minute": (0, 59),
    "second": (0, 60),
}
_LONGEST_STUDY = 100_000  # days; pandas holds no duration much longer
_FRACTIONAL = ("day of year", "hour", "second")
_ZONE = r"Z|UTC|(UTC|GMT) ?[+-][\d:]+|[+-]\d\d:?\d\d"
_CLOCK = re.compile(rf"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]\.?m\.?)?( ?({_ZONE}))?", re.IGNORECASE)
_QUALIFIER = re.compile(
    r"^(obs|sample|sampling|collection|calendar|local|utc) | (utc|gmt|lst|local|num|number)$"
)
_CLOCK_NAME = re.compile(r"time|hour|clock|zeit|hora|heure|utc|hh")


def _spelled(name: Any) -> str:
    return _QUALIFIER.sub("", bare(name).replace(".", " ").strip())


def is_part_name(name: Any, part: str | None = None) -> bool:
    """Whether a column of this name may hold this part of a date, or any part."""
    patterns = _PARTS.values() if part is None else [_PARTS[part]]
    spelled = _spelled(name)
    return bool(spelled) and any(re.fullmatch("|".join(pair), spelled) for pair in patterns)


def _duration(amounts: np.ndarray, unit: str) -> np.ndarray:
    return pd.to_timedelta(amounts, unit=unit).round("us").to_numpy().astype("timedelta64[us]")


class _Parts:
    """The columns that have no role yet, and those among them that were taken for the time."""

    def __init__(self, table: pd.DataFrame, free: list[int], sequence: int | None) -> None:
        self.table, self.free, self.sequence = table, free, sequence
        self.taken: list[int] = []

    def left(self) -> list[tuple[int, pd.Series]]:
        return [(at, self.table.iloc[:, at]) for at in self.free if at not in self.taken]

    def repeat(self, times: np.ndarray) -> bool:
        """Whether some rows of a sequence share one of these times, and so need a finer part."""
        labels = 0 if self.sequence is None else self.table.iloc[:, self.sequence].to_numpy()
        return bool(pd.DataFrame({"time": times, "sequence": labels}).duplicated().any())

    def take(self, part: str) -> np.ndarray | None:
        """The numbers of the column that holds this part, if there is one."""
        beside_max = any(bare(name) == "max" for name in self.table.columns)
        for at, column in self.left():
            name = _spelled(column.name)
            if not is_part_name(name, part) or holds_dates(column) or (name == "min" and beside_max):
                continue
            numbers = month_numbers(column) if part == "month" else loose_numbers(column)
            if np.isnan(numbers).all():
                continue
            sure = re.fullmatch(_PARTS[part][0], name) is not None
            fits = _fits(numbers, part, fractions=sure)
            if part == "hour" and _is_hhmm(numbers):
                numbers, fits = numbers // 100 + numbers % 100 / 60, _fits(numbers, "hhmm", fractions=False)
            if fits.all():
                self.taken.append(at)
                return numbers
            if sure:
                raise self.refusal(at, ~fits, f"is no {part}")
        return None

    def refusal(self, at: int, flags: np.ndarray, cause: str) -> ValueError:
        names = [self.table.columns[place] for place in dict.fromkeys([*self.taken, at])]
        return ValueError(
            f"The columns {shortlist(names)} all look like time. {first(self.table.iloc[:, at], flags)} {cause}. "
            "Correct it, or name one time column (time= in read, the index of a DataFrame)."
        )


def _fits(numbers: np.ndarray, part: str, *, fractions: bool) -> np.ndarray:
    fits = whole_between(np.floor(numbers) if fractions and part in _FRACTIONAL else numbers, *_RANGES[part])
    if part == "hhmm":
        fits &= numbers % 100 < 60
    if part == "hour" and (numbers == 0).any():
        fits &= numbers < 24  # a day runs from 0 to 23 or from 1 to 24; both ends suggest elapsed hours
    return fits


def _is_hhmm(hours: np.ndarray) -> bool:
    """Whether hours run 100, 200, ... or 30, 100, 130, ..., as weather stations write them."""
    return bool(hours.max() >= 100 and (hours % 5 == 0).all() and (hours % 100 < 60).all())


def join_times(
    table: pd.DataFrame, free: list[int], sequence: int | None, notation: Notation
) -> tuple[pd.Series, list[int]] | None:
    """The times that several of the `free` columns give together, and the positions of those columns."""
    kinds, names = [dtype.kind for dtype in table.dtypes], table.columns
    free = [
        at for at in free if kinds[at] not in "biuf" or is_part_name(names[at]) or is_time_name(names[at])
    ]
    if len(free) < 2:
        return None
    for find_times in (_days_from_dates, _days_from_parts, _days_counted):
        parts = _Parts(table, free, sequence)
        times = find_times(parts, notation)
        if times is not None and len(parts.taken) > 1:
            name = JOINT.join(table.columns[at] for at in parts.taken)
            return pd.Series(times, index=table.index, name=name), parts.taken
    return None


def _days_from_dates(parts: _Parts, notation: Notation) -> np.ndarray | None:
    """A column of dates, with the time of day from others."""
    dated = [
        (at, column)
        for at, column in parts.left()
        if not _is_clock(column) and (holds_dates(column) or _is_compact_date(column))
    ]
    finer = any(
        _is_clock(column) or is_part_name(column.name, "hour") or is_part_name(column.name, "hhmm")
        for _, column in parts.left()
    )
    if len(dated) != 1 or not finer:
        return None
    at, column = dated[0]
    days = to_times(column, notation)
    if days.dtype.kind != "M" or (days != days.astype("datetime64[D]")).any():
        return None
    parts.taken.append(at)
    return _with_time_of_day(parts, days)


def _is_compact_date(column: pd.Series) -> bool:
    return is_time_name(column.name) and re.fullmatch(r"\d{8}", plain(column.iloc[0])) is not None


def _days_from_parts(parts: _Parts, notation: Notation) -> np.ndarray | None:
    """A year with a month, a quarter or a day of the year, and with whatever finer parts there are."""
    found = [(at, column) for at, column in parts.left() if is_part_name(column.name, "year")]
    if not found or any(holds_dates(column) and not _is_clock(column) for _, column in parts.left()):
        return None
    at, column = max(found, key=lambda pair: len(pair[1].name))  # "year" before a channel "y"
    years = loose_numbers(column)
    if bare(column.name) == "y" and not are_years(years).all():
        return None
    parts.taken.append(at)
    months = parts.take("month")
    days = parts.take("day") if months is not None else None
    ordinals = parts.take("day of year") if days is None else None
    if months is None and ordinals is None and (quarters := parts.take("quarter")) is not None:
        months = 3 * quarters - 2
    if len(parts.taken) == 1:
        return None
    # With one row a year, "mm" is rainfall and "doy" the day of flowering.
    second = parts.table.columns[parts.taken[1]]
    if len(parts.taken) == 2 and not is_time_name(second) and not parts.repeat(years):
        return None
    if not are_years(years).all():
        raise parts.refusal(at, ~are_years(years), "is no year of four digits")
    if ordinals is not None:
        return _with_time_of_day(parts, _nth_day(parts, month_starts(years, 1), ordinals, "Y"))
    assert months is not None
    starts = month_starts(years, months)
    return starts if days is None else _with_time_of_day(parts, _nth_day(parts, starts, days, "M"))


def _days_counted(parts: _Parts, notation: Notation) -> np.ndarray | None:
    """Days that are numbered without a year or a month, with the time of day as their fraction."""
    counted = [(at, column) for at, column in parts.left() if is_part_name(column.name, "day of year")]
    if len(counted) != 1 or any(bare(column.name) in ("year", "month") for _, column in parts.left()):
        return None
    at, column = counted[0]
    numbers = loose_numbers(column)
    if not whole_between(numbers, 0, _LONGEST_STUDY).all() or not parts.repeat(numbers):
        return None
    parts.taken.append(at)
    start = np.datetime64(0, "us")
    return (_with_time_of_day(parts, start + _duration(numbers, "D")) - start) / np.timedelta64(1, "D")


def _nth_day(parts: _Parts, starts: np.ndarray, days: np.ndarray, period: str) -> np.ndarray:
    dates = starts + _duration(days - 1, "D")
    beyond = dates.astype(f"datetime64[{period}]") != starts
    if beyond.any():
        raise parts.refusal(
            parts.taken[-1], beyond, f"is no day of its {'year' if period == 'Y' else 'month'}"
        )
    return dates


def _with_time_of_day(parts: _Parts, days: np.ndarray) -> np.ndarray:
    if (days != days.astype("datetime64[D]")).any():
        return days  # a fraction of a day has given it already
    # With one row a day, a clock time or a number "hr" may be what was measured: a sunrise, a heart rate.
    needed = parts.repeat(days)
    clocks = [
        (at, column)
        for at, column in parts.left()
        if _is_clock(column) and (needed or _CLOCK_NAME.search(bare(column.name)))
    ]
    if len(clocks) == 1:
        parts.taken.append(clocks[0][0])
        return days + _since_midnight(clocks[0][1])
    if (packed := parts.take("hhmm")) is not None:
        return days + _duration(packed // 100 * 60 + packed % 100, "min")
    if not needed and not any(bare(column.name) in ("hour", "hh") for _, column in parts.left()):
        return days
    for part, unit in (("hour", "h"), ("minute", "min"), ("second", "s")):
        amounts = parts.take(part)
        if amounts is None:
            break
        days = days + _duration(amounts, unit)
    return days


def _is_clock(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or _CLOCK.fullmatch(plain(column.iloc[0])) is not None


def _since_midnight(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "m":
        offsets = column
    else:
        text = iso_offsets(column.astype(object).map(plain)).str.replace(",", ".")
        stamps = ("1970-01-01 " + text).str.replace("01 24:00", "02 00:00")  # loggers end a day at 24:00
        stamps = stamps.where(text.map(_CLOCK.fullmatch).notna())
        moments = pd.to_datetime(stamps, format="mixed", utc=True, errors="coerce")
        offsets = moments - pd.Timestamp(0, tz="UTC")
    unread = offsets.isna() | (offsets.abs() > pd.Timedelta(days=2))  # a zone may carry it into the next day
    if unread.any():
        raise ValueError(f"{first(column, unread)} is no time of day. Write it like 14:30 or 14:30:15.")
    return offsets.to_numpy().astype("timedelta64[us]")
