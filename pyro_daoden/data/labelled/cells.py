"""Turn a column of cells into numbers. A column's index holds the row numbers that messages cite."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "nil", "missing"}
    | {"nd", "n.d.", "-", "--", "---", "–", "—", "?", "."}
)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_PLAIN = _FULL_WIDTH | str.maketrans("−\u00a0\u202f\u2009’", "-   '")
# 1,234 or 1.234: the mark is a decimal mark or a thousands separator.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{other} ']\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([eEdD][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_CODE = re.compile(r"-?\d+([.,]\d*)?([eE][+-]?\d+)?|-?inf")
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans(",dD", ".ee", ". '")}


@dataclass(frozen=True)
class Notation:
    """How numbers and dates are written. None is settled from the cells, or refused as ambiguous."""

    decimal: str | None = None
    dayfirst: bool | None = None
    missing: tuple[Any, ...] = ()
    #: The field separator of a text file, a hint at its decimal mark.
    separator: str | None = None


def plain(cell: Any) -> str:
    """A cell trimmed, with typographic signs as their ASCII equivalents."""
    text = str(cell)
    return (text if text.isascii() else text.translate(_PLAIN)).strip()


def is_number(text: str) -> bool:
    """Whether plain text is a number under either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def first(column: pd.Series, flags: Any) -> str:
    """The start of a message about the first flagged cell."""
    at = int(np.argmax(flags))
    return f"Row {column.index[at]}, column {column.name!r}: {str(column.iloc[at])[:60]!r}"


def decimal_mark(columns: Iterable[pd.Series], notation: Notation) -> str:
    """The decimal mark that the cells of a table agree on."""
    if notation.decimal is not None:
        return notation.decimal
    texts = [column for column in columns if pd.api.types.is_string_dtype(column.dtype)]
    votes, whole = {".": 0, ",": 0}, False
    doubtful: dict[str, tuple[pd.Series, int]] = {}
    for column in texts:
        grouped = small = False
        for at, cell in enumerate(column.to_numpy()):
            text = plain(cell)
            if _EITHER.fullmatch(text):
                grouped = True
                doubtful.setdefault(text[-4], (column, at))
            elif "." in text or "," in text:
                for mark, pattern in _NUMBER.items():
                    votes[mark] += pattern.fullmatch(text) is not None
                if max(votes.values()) > 100:
                    break
            else:
                small |= text.isdigit() and len(text) < 4
        whole |= grouped and small
    if any(votes.values()) or not doubtful:
        return "," if votes[","] > votes["."] else "."
    # Semicolons go with decimal commas, so there 1.234 beside 987 may well be a count.
    usual = "," if notation.separator == ";" else "."
    if set(doubtful) == {usual} or (set(doubtful) == {"."} and not whole):
        return next(iter(doubtful))
    column, at = next(place for mark, place in doubtful.items() if mark != usual)
    raise ValueError(
        f"{first(column, np.arange(len(column)) == at)} may hold a decimal mark or a thousands separator. "
        "Pass decimal='.' or decimal=',' to read."
    )


def parse_numbers(column: pd.Series, notation: Notation) -> tuple[np.ndarray, np.ndarray]:
    """The column as floats, NaN where missing, and which cells are not numbers at all."""
    unread = np.zeros(len(column), dtype=bool)
    if column.dtype.kind in "biuf":
        single = column.dtype in (np.float32, pd.Float32Dtype())
        return column.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan), unread
    mark = notation.decimal or "."
    number, to_python = _NUMBER[mark].fullmatch, _TO_PYTHON[mark]
    missing = MISSING | {plain(code).lower() for code in notation.missing}
    values = np.full(len(column), np.nan)
    for at, cell in enumerate(column.to_numpy(dtype=object)):
        text = plain(cell)
        lower = text.lower()
        if lower in missing:
            continue
        if number(text):
            values[at] = float(text.translate(to_python))
        elif lower in ("true", "false"):
            values[at] = lower == "true"
        elif lower.lstrip("+-") in ("inf", "infinity"):
            values[at] = np.inf
        else:
            unread[at] = True
    return values, unread


def loose_numbers(column: pd.Series) -> np.ndarray:
    """The column under the decimal mark that reads more of it, NaN for all else. For guesses at its role."""
    values, unread = parse_numbers(column, Notation("."))
    if unread.any():
        others, still_unread = parse_numbers(column, Notation(","))
        values = others if still_unread.sum() < unread.sum() else values
    return np.where(np.isfinite(values), values, np.nan).astype(float)


def blank_codes(values: np.ndarray, missing: Iterable[Any]) -> np.ndarray:
    """`values` with NaN for the numbers that stand for a missing entry."""
    codes = [float(text.replace(",", ".")) for text in map(plain, missing) if _CODE.fullmatch(text)]
    return np.where(np.isin(values, np.array(codes, values.dtype)), np.nan, values) if codes else values


def to_numbers(column: pd.Series, notation: Notation) -> np.ndarray:
    """The column as finite floats, NaN where missing."""
    values, unread = parse_numbers(column, notation)
    if unread.any():
        if np.isnan(values).all():
            remedy = (
                "Leave the column out (columns=), or name it as sequence= or time= if that is what it holds. "
                "If it says which channel each row measures, list its labels in columns=. "
                "If time runs across, write 'time' in the cell before the first time."
            )
        elif is_number(plain(column.iloc[unread.argmax()])):
            remedy = (
                f"The decimal mark is taken to be {notation.decimal or '.'!r}: write every number with it."
            )
        else:
            remedy = "Correct the cell, or empty it if the value is missing (read also takes missing=)."
        raise ValueError(f"{first(column, unread)} is not a number. {remedy}")
    if np.isinf(values).any():
        raise ValueError(f"{first(column, np.isinf(values))} is infinite. Write NaN to mark it missing.")
    return blank_codes(values, notation.missing)
