"""Blank the numbers that stand for a missing value."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Labelled
from .cells import blank_codes
from .notices import notify

# Runs of nines, the ends of the integer types, and the huge fills of climate models and instruments.
_NINES = [float("9" * digits + tail) for digits in range(3, 8) for tail in ("", ".9", ".99", ".999")]
_LARGE = [*_NINES, 2**15 - 1, 2**31 - 1, 1e20, 1e30, 1e34, 1e35, 1e36, 9.96921e36, 9.9e37, 3.4028235e38]
_FILLS = np.array([*_LARGE, *np.negative(_LARGE), -99, -99.9, -99.99, -(2**15), 2**16 - 1], np.float32)


def without_fills(parts: Labelled, missing: tuple[Any, ...] = ()) -> Labelled:
    """`parts` with NaN for the `missing` codes, and for well-known fills far from a column's other values."""
    if missing or not isinstance(parts.values, np.memmap):
        parts.values = _blanked(parts.values, parts.names, missing)
    if parts.controls is not None:
        parts.controls = _blanked(parts.controls, parts.control_names or [], missing)
    return parts


def _blanked(blocks: list[np.ndarray], names: list[str], missing: tuple[Any, ...]) -> list[np.ndarray]:
    table = blank_codes(np.concatenate(blocks), missing)
    with np.errstate(over="ignore"):
        known = np.isin(table.astype(np.float32), _FILLS)  # a fill may have passed through single precision
    for at in np.flatnonzero(known.any(0)):
        column = table[:, at]
        others = column[~known[:, at] & np.isfinite(column)].astype(float)
        for fill in np.unique(column[known[:, at]]):
            found = f"Column {names[at]!r} holds {fill:.10g}"
            remedy = f"write NaN or, for a file, pass missing={fill!s}".removesuffix(".0")
            if len(others) and _is_far(float(fill), others.min(), others.max()):
                column[column == fill] = np.nan
                notify(f"{found}, far from its other values, which is read as missing. To confirm, {remedy}.")
            elif fill < others.min(initial=0):
                notify(f"{found}, which is read as a number. If it marks a missing value, {remedy}.")
    return np.split(table, np.cumsum([len(block) for block in blocks])[:-1])


def _is_far(fill: float, low: float, high: float) -> bool:
    """Whether the fill alone is negative, or further from the range than its width and half its own size."""
    gap = max(low - fill, fill - high)
    return fill < 0 <= low or gap > max(high - low, abs(fill) / 2)
