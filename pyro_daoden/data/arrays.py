"""Turn what users pass as values, masks, times and controls into padded arrays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

SHAPES = "(time, channel), (sequence, time, channel) or a list of (time, channel) arrays"
SCAN_ENTRIES = 4_000_000
DAY = np.timedelta64(1, "D")
_PER_DAY = {"ms": 86_400_000, "us": 86_400_000_000}
_ROUNDINGS = 3  # a step between computed times is off by those of its two ends and of `dt`


def blocks(shape: tuple[int, ...]) -> Iterator[tuple[slice, slice]]:
    """Sequences and times that cover values of this `shape` in parts, since a mapped file may exceed memory."""
    count, steps, channels = shape
    length = max(1, min(steps, SCAN_ENTRIES // channels))
    size = max(1, SCAN_ENTRIES // (length * channels))
    for first in range(0, count, size):
        for offset in range(0, steps, length):
            yield slice(first, first + size), slice(offset, offset + length)


@dataclass
class Labelled:
    """A table or an xarray object taken apart: one list entry per sequence."""

    values: list[np.ndarray]
    names: list[str]
    times: list[np.ndarray] | None = None
    controls: list[np.ndarray] | None = None
    control_names: list[str] | None = None
    sequence_names: list[Any] | None = None
    time_name: str = "time"
    errors: list[np.ndarray] | None = None
    censored: list[np.ndarray] | None = None


def refuse_gradients(**sources: Any) -> None:
    """Refuse tensors whose gradients would be lost, since these `sources` are taken as constants."""
    for what, source in sources.items():
        if isinstance(source, list | tuple):
            for part in source:
                if not isinstance(part, float | int):
                    refuse_gradients(**{what: part})
        elif isinstance(source, torch.Tensor) and source.requires_grad:
            raise ValueError(
                f"{what} carries gradients, but is taken as a constant, so none would flow back. Pass it with "
                ".detach(). To learn it, make it a parameter of the field or the emission."
            )


def numeric(source: Any, what: str) -> np.ndarray:
    """A real array, without a copy where the source is one already."""
    if isinstance(source, torch.Tensor):
        source = source.detach().cpu().numpy()
    if isinstance(source, np.ma.MaskedArray):
        source = np.ma.filled(source.astype(float), np.nan)
    try:
        array = np.asanyarray(source)
        if array.dtype.kind in "cMm":
            raise TypeError(f"their type is {array.dtype}")
        return array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be real numbers of a regular shape, with NaN where missing ({error})."
        ) from None


def _is_list_of(source: Any, ndim: int) -> bool:
    return isinstance(source, list | tuple) and len(source) > 0 and np.ndim(source[0]) == ndim


def stack(source: Any, what: str, fill: float) -> tuple[np.ndarray, np.ndarray]:
    """A (sequence, time, column) array, padded with `fill`, and each sequence's length."""
    if not _is_list_of(source, 2):
        if _is_list_of(source, 1) and len({len(row) for row in source}) > 1:
            raise ValueError(
                f"{what} is a list of 1-D arrays of different lengths. Give each sequence the shape "
                "(time, channel), for example with x[:, None]."
            )
        array = numeric(source, what)
        if array.ndim not in (2, 3):
            hint = " For one channel, pass x[:, None]." if array.ndim == 1 else ""
            raise ValueError(f"{what} has shape {array.shape}; expected {SHAPES}.{hint}")
        array = array[None] if array.ndim == 2 else array
        return array, np.full(len(array), array.shape[1])
    parts = [numeric(part, what) for part in source]
    for index, part in enumerate(parts):
        if part.ndim != 2 or part.shape[1] != parts[0].shape[1]:
            raise ValueError(
                f"Sequence {index} of {what} has shape {part.shape}, but sequence 0 has {parts[0].shape}. "
                "Every sequence needs the same channels; use NaN for one that was not measured."
            )
    lengths = np.array([len(part) for part in parts])
    padded = np.full((len(parts), lengths.max(), parts[0].shape[1]), fill, dtype=np.result_type(*parts))
    for row, part in zip(padded, parts):
        row[: len(part)] = part
    return padded, lengths


def check_step(dt: Any) -> float:
    """`dt` as a positive float; a time difference counts in days."""
    step = np.nan
    if hasattr(dt, "total_seconds"):
        step = dt.total_seconds() / 86400
    elif isinstance(dt, np.timedelta64):
        step = float(dt / DAY)
    elif not isinstance(dt, str | bool) and np.ndim(dt) == 0:
        step = float(dt)
    if not (np.isfinite(step) and step > 0):
        raise ValueError(f"dt must be one positive, finite number, not {dt!r}. For uneven steps pass times=.")
    return step


def _as_days(times: Any) -> tuple[np.ndarray, bool]:
    array = times.detach().cpu().numpy() if isinstance(times, torch.Tensor) else np.asarray(times)
    if array.dtype == object and array.size and hasattr(array.flat[0], "year"):
        array = array.astype("datetime64[us]")
    if array.dtype.kind == "M":
        return (array.astype("datetime64[us]") - np.datetime64(0, "us")) / DAY, True
    if array.dtype.kind == "m":
        return array / DAY, False
    return numeric(array, "times").astype(np.float64), False


def stack_times(times: Any, lengths: np.ndarray) -> tuple[np.ndarray, bool]:
    """Times as (sequence, time), the last one repeated over padding, and whether they were dates."""
    per_sequence = _is_list_of(times, 1) or np.ndim(times) == 2
    rows = list(times) if per_sequence else [times] * len(lengths)
    if len(rows) != len(lengths):
        raise ValueError(f"times holds {len(rows)} sequences, but values holds {len(lengths)}.")
    padded, dated = np.empty((len(lengths), lengths.max())), False
    for index, (row, length) in enumerate(zip(rows, lengths)):
        days, dated = _as_days(row)
        if days.ndim != 1 or len(days) not in (length, lengths.max()):
            raise ValueError(
                f"times of sequence {index} has shape {days.shape}, but the sequence has {length} steps. "
                "Pass one time per step."
            )
        days = days[:length]
        bad = ~np.isfinite(days)
        bad[1:] |= ~(np.diff(days) >= 0)
        if bad.any():
            step = int(bad.argmax())
            raise ValueError(
                f"times must be finite and must not decrease, but step {step} of sequence {index} is "
                f"{np.asarray(row)[step]}. Sort the rows by time."
            )
        padded[index, :length], padded[index, length:] = days, days[-1]
    return padded, dated


def to_dates(days: np.ndarray) -> np.ndarray:
    """Days since 1970 as dates: to the millisecond, unless the first or a step is finer than that."""
    steps = np.diff(np.atleast_1d(days), prepend=0) * _PER_DAY["ms"]
    # A forecast's times add up the rounding of its step, which must not pass for microseconds.
    rounding = _ROUNDINGS * np.spacing(np.abs(days).max(initial=0)) * _PER_DAY["ms"]
    unit = "us" if (np.abs(steps - np.round(steps)) > rounding).any() else "ms"
    ticks = np.round(days * _PER_DAY[unit]).astype("int64")
    return ticks.astype(f"datetime64[{unit}]").astype("datetime64[us]")
