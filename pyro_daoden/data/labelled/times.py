"""Turn a time column into floats, or into dates in UTC."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .cells import MISSING, Notation, first, parse_numbers, plain
from .names import bare

_YEAR_FIRST = r"\d{4}(?:[-/]\d{1,2}|[-/.]\d{1,2}[-/.]\d{1,2}(?:[T ].*)?)"
_YEAR_LAST = r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)((?:,? |T).*)?"
_MONTH_YEAR = r"(\d{1,2})[-/](\d{4})"
# pandas would fill in an absent year, so a date with a month's name must spell it out.
_MONTH_NAMED = r"(?i:(?=.*\d{4}).*(?<![a-z])(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*)"
_CLOCK = r"\d+:\d\d:\d\d(?:\.\d+)?"
_OFFSET = re.compile(r"(?:UTC|GMT) ?([+-])(\d\d?):?(\d\d)?\b", re.IGNORECASE)
_ANY = re.compile("|".join([_YEAR_FIRST, _YEAR_LAST, _MONTH_YEAR, _MONTH_NAMED, _CLOCK]))


def is_date(text: str) -> bool:
    """Whether plain text has the form of a date or a clock time."""
    return _ANY.fullmatch(text) is not None and any(map(str.isdigit, text[:1] + text[-1:]))


def holds_dates(column: pd.Series) -> bool:
    """Whether a column's type, or the form of its first cells, is that of dates or clock times."""
    if column.dtype.kind in "biuf":
        return False
    return has_time_type(column) or all(is_date(plain(cell)) for cell in column.iloc[:3])


def has_time_type(column: pd.Series | pd.Index) -> bool:
    """Whether the type says that these are dates, periods or durations."""
    return column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype)


def to_times(column: pd.Series, notation: Notation) -> np.ndarray:
    """One time per row: float64, or datetime64 for dates. Durations count in days."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        times = _in_utc(column, None)
    elif column.dtype.kind == "m":
        times = (column / pd.Timedelta(days=1)).to_numpy(float)
    else:
        times = _from_cells(column, notation)
    if not np.isfinite(times).all():
        raise ValueError(
            f"{first(column, ~np.isfinite(times))} is not a time. Give the row one, or delete it."
        )
    return times


def iso_offsets(text: pd.Series) -> pd.Series:
    """Respell UTC+1 as +01:00. pandas would read it as POSIX does, west of Greenwich."""
    return text.str.replace(_OFFSET, lambda zone: f"{zone[1]}{zone[2]:0>2}:{zone[3] or '00'}", regex=True)


def _in_utc(column: pd.Series, form: str | None) -> np.ndarray:
    dates = pd.to_datetime(column, format=form, utc=True, errors="coerce")
    return dates.dt.tz_localize(None).to_numpy().astype("datetime64[us]")


def _from_cells(column: pd.Series, notation: Notation) -> np.ndarray:
    numbers, unread = parse_numbers(column, notation)
    if unread.sum() > np.isfinite(numbers).sum():
        times = _from_text(column, notation.dayfirst)
    else:
        times = _compact_dates(numbers.astype(float), bare(column.name))
    bad = ~np.isfinite(times)
    bad[bad] = [plain(cell).lower() not in MISSING for cell in column[bad]]
    if bad.any():
        raise ValueError(
            f"{first(column, bad)} is not a time like the column's others, or in no known form. "
            "Write numbers, or dates like 2024-01-31 14:30; delete a row that is no measurement."
        )
    return times


def _compact_dates(numbers: np.ndarray, name: str) -> np.ndarray:
    """20240131 and 202401 are dates where the column's name says so; as numbers they would jump."""
    if name in ("date", "dates", "datum", "fecha", "day", "month") and (numbers % 1 == 0).all():
        for form, scale in (("%Y%m%d", 10_000), ("%Y%m", 100)):
            if ((numbers >= 1500 * scale) & (numbers < 2500 * scale)).all():
                return _in_utc(pd.Series(numbers.astype(np.int64).astype(str)), form)
    return numbers


def _from_text(column: pd.Series, dayfirst: bool | None) -> np.ndarray:
    text = iso_offsets(column.astype(object).map(plain).astype(object))
    clock = text.str.fullmatch(_CLOCK)
    if clock.mean() > 0.5:
        return (pd.to_timedelta(text.where(clock), errors="coerce") / pd.Timedelta(days=1)).to_numpy(float)
    text = _year_first(text, dayfirst).str.replace(f"^{_MONTH_YEAR}$", r"\2-\1", regex=True)
    text = text.where(text.str.fullmatch(f"{_YEAR_FIRST}|{_MONTH_NAMED}"), "")
    dates = _in_utc(text, "ISO8601")
    # The flexible parser would swap an impossible month with the day.
    month = pd.to_numeric(text.str.extract(r"^\d{4}[-/.](\d+)")[0]).to_numpy(float)
    rest = np.isnat(dates) & ~(month > 12)
    if rest.any():
        dates[rest] = _in_utc(text[rest], "mixed")
    return dates


def _year_first(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Respell 31/01/2024 or 01/31/2024 as 2024-01-31, with one order for the whole column."""
    parts = text.str.extract(f"^{_YEAR_LAST}$")
    found = parts[0].notna().to_numpy()
    if not found.any():
        return text
    cells, parts = text[found], parts[found].fillna("")
    left, right, short = parts[0].astype(int), parts[1].astype(int), parts[2].str.len() == 2
    if dayfirst is None:
        if short.any() and (right <= 12).all():  # a middle part above 12 leaves only month, day, year
            raise ValueError(
                f"{first(cells, short)} has no four-digit year, so its order is ambiguous. "
                "Write the year in full, or pass dayfirst=True or dayfirst=False to read if it comes last."
            )
        if (left <= 12).all() and (right <= 12).all() and (left != right).any():
            raise ValueError(
                f"{first(cells, left != right)} is ambiguous: the day or the month may come first. "
                "Pass dayfirst=True or dayfirst=False to read, or write dates like 2024-01-31."
            )
        dayfirst = bool((left > 12).sum() >= (right > 12).sum())
    month = right if dayfirst else left
    if (month > 12).any():
        raise ValueError(
            f"{first(cells, month > 12)} is no date with the {'day' if dayfirst else 'month'} first. "
            "Write every date in the same order, and check dayfirst=."
        )
    year = parts[2].mask(short, pd.to_datetime(parts[2][short], format="%y").dt.strftime("%Y"))
    month_day = parts[1] + "-" + parts[0] if dayfirst else parts[0] + "-" + parts[1]
    return text.mask(found, year + "-" + month_day + parts[3].str.lstrip(","))
