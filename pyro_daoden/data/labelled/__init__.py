"""Take DataFrames and xarray objects apart into arrays."""

from __future__ import annotations

from typing import Any

import pandas as pd
import xarray as xr

from ..arrays import Labelled
from .fills import without_fills
from .frames import from_frame, from_frames
from .names import Choice
from .xarrays import from_xarray

__all__ = ["take_apart"]


def take_apart(source: Any, *, controls: Any = None, use_times: bool = True) -> Labelled | None:
    """The parts of a labelled object; None for a plain array.

    `controls` is used only if it holds names. Without `use_times`, a time column is set aside unread.
    """
    listed = list(controls) if isinstance(controls, list | tuple | pd.Index) else [controls]
    named = listed if listed and all(isinstance(name, str) for name in listed) else None
    choice = Choice(controls=named, use_times=use_times)
    if isinstance(source, pd.DataFrame | pd.Series):
        return without_fills(from_frame(source, choice))
    if isinstance(source, xr.DataArray | xr.Dataset):
        return without_fills(from_xarray(source, choice))
    if isinstance(source, list | tuple) and any(
        isinstance(part, pd.DataFrame | pd.Series) for part in source
    ):
        return without_fills(from_frames(source, choice))
    if named:
        raise ValueError(
            f"controls={controls!r} names columns, but values has none. Pass controls as an array."
        )
    return None
