"""`Observations` with one thing changed, and in the form of a file. These share what they can with the original."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from . import interpolation as curves
from .observations import Observations, locate, with_values


def thinned(data: Observations, every: int) -> Observations:
    """Only every so many rows of `data`, which have no controls. A minibatch stays one."""
    part = with_values(data, data.values.numpy()[:, ::every])
    part._times = data.times.numpy()[:, ::every]
    part._controls = data.controls.numpy()[:, ::every]
    part._bends = data.bends.numpy()[:, ::every]
    part._marks = data.marks.numpy()[:, ::every]
    part._lengths = -(-data._lengths // every)
    part._subset = data._subset
    part.place = data.place and (*data.place[:2], -(-data.place[2] // every))
    return part


def with_marks(data: Observations, marks: np.ndarray) -> Observations:
    """`data` with other `marks`, which are shaped like the arrays that they hold."""
    other = copy.copy(data)
    other._marks = marks
    return other


def with_censoring(data: Observations, sides: Callable[[np.ndarray], np.ndarray]) -> Observations:
    """`data`, which have no marks, censored on the `sides` that their values give. A minibatch stays one."""
    return with_marks(data, np.concatenate([np.full(data._raw.shape, np.nan), sides(data._raw)], -1))


def stored_rows(data: Observations, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The times and the values of one sequence, with any that are masked. Nothing is copied."""
    (stored,), (start,) = locate(data, np.array([row]), np.zeros(1, int))
    steps = slice(start, start + data._lengths[row])
    return data._times[stored, steps], data._raw[stored, steps]


def masked(data: Observations, places: np.ndarray) -> Observations:
    """`data` without the readings at `places`, each a row, a step and a channel. A minibatch stays one."""
    other = copy.copy(data)
    for cached in ("values", "mask"):
        vars(other).pop(cached, None)
    rows, steps, channels = places.T
    other._given_mask = (
        np.ones(data._raw.shape, bool) if data._given_mask is None else data._given_mask.copy()
    )
    other._given_mask[*locate(data, rows, steps), channels] = False
    return other


def with_step(data: Observations, dt: float) -> Observations:
    """`data` that came without times, on a grid of `dt`."""
    other = copy.copy(data)
    vars(other).pop("times", None)
    other._times, other.dt, other.timed = data._times * dt, dt, True
    return other


def following(data: Observations, last: np.ndarray) -> Observations:
    """`data` as what follows each sequence's `last` time. Times that only count from zero go on from there."""
    if data.counted and not data.times[:, 0].any():
        data = data[:]
        data._times = data._times + last[:, None] + data.dt
    if len(early := np.flatnonzero(data.times[:, 0].numpy() <= last)):
        raise ValueError(
            f"Sequence {early[0]} of the new data begins at {data.time_coordinates()[early[0], 0]}, which is not after "
            "the earlier ones. Pass only the rows that are new, with their times."
        )
    return data


def with_interpolation(data: Observations, kind: curves.Interpolation) -> Observations:
    """`data` that came without an interpolation, with this one."""
    other = copy.copy(data if data._origin is None else data[:])
    vars(other).pop("bends", None)
    other.interpolation, other.interpolation_given = kind, True
    other._bends = curves.bends(kind, other._times, other._controls, other._lengths)
    return other


def pack(data: Observations) -> dict[str, Any]:
    """`data` as tensors and plain values, for a file."""
    labels = data.sequence_names
    return {
        **{
            name: getattr(data, name) for name in ("values", "times", "controls", "bends", "marks", "lengths")
        },
        "interpolation": data.interpolation if data.interpolation_given else None,
        **{name: getattr(data, name) for name in ("names", "control_names", "dt", "dated", "time_name")},
        "sequence_names": (labels if labels.dtype.kind in "biuf" else labels.astype(str)).tolist(),
    }


def unpack(stored: dict[str, Any]) -> Observations:
    """The inverse of `pack`."""
    given = {name: stored[name] for name in ("names", "control_names", "controls", "dt")}
    data = Observations(stored["values"], allow_unobserved=True, **given)
    data._times, data._lengths = stored["times"].numpy(), stored["lengths"].numpy()
    data._marks = stored["marks"].numpy()
    data.counted = False
    data.dated, data.time_name = stored["dated"], stored["time_name"]
    if stored["interpolation"] is not None:
        data.interpolation, data.interpolation_given = stored["interpolation"], True
        data._bends = stored["bends"].numpy()
    data.sequence_names = np.array(stored["sequence_names"])
    return data
