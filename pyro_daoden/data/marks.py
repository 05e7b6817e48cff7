"""What the user knows of single readings: their errors, and whether they are censored."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import arrays


def _like_values(given: Any, what: str, shape: tuple[int, ...], lengths: np.ndarray) -> np.ndarray:
    if given is None:
        return np.full(shape, np.nan)
    stacked, own_lengths = arrays.stack(given, what, np.nan)
    if stacked.shape != shape or (own_lengths != lengths).any():
        raise ValueError(
            f"{what} has shape {stacked.shape}, but values has shape {shape}. Pass one per value."
        )
    return stacked.astype(float)


def stack_marks(
    errors: Any, censored: Any, seen: np.ndarray, lengths: np.ndarray, names: list[str]
) -> np.ndarray:
    """Both, checked, side by side. Only the entries that were `seen` count."""
    if np.asarray(censored[0] if isinstance(censored, list) else censored).dtype == bool:
        raise ValueError("censored must tell the side: -1 where the truth lies below the value, and 1 above.")
    errors = np.where(seen, _like_values(errors, "errors", seen.shape, lengths), np.nan)
    sides = np.where(seen, np.nan_to_num(_like_values(censored, "censored", seen.shape, lengths)), 0.0)
    has_errors = ~np.isnan(errors).all((0, 1))
    faults = {
        "must be positive and finite. Give every reading of a channel its error, or none": (
            "errors",
            errors,
            seen & has_errors & ~(np.isfinite(errors) & (errors > 0)),
        ),
        "must be -1 where the truth lies below the value, 1 above, or 0": (
            "censored",
            sides,
            ~np.isin(sides, (-1, 0, 1)),
        ),
    }
    for rule, (what, given, bad) in faults.items():
        for sequence, step, channel in np.argwhere(bad)[:1]:
            raise ValueError(
                f"{what} is {given[sequence, step, channel]:g} at sequence {sequence}, step {step}, channel "
                f"{names[channel]!r}, but {rule}."
            )
    return np.concatenate([errors, sides], -1)
