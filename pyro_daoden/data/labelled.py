"""Take DataFrames and xarray objects apart into arrays."""

from __future__ import annotations

from typing import Any

from .arrays import Labelled


def take_apart(source: Any, *, controls: Any = None, use_times: bool = True) -> Labelled | None:
    """The parts of a labelled object; None for a plain array."""
    return None
