"""Paths between the samples, for pictures.

From each state the field runs on alone. What it then lacks to the next state is added evenly along the way.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from ..data.span import Span
from ..model.bound import BoundModel
from ..model.units import Units

_POINTS = 10  # in one time scale of the data, which is about a sixth of a cycle
_FEWEST = 100  # in a whole path


def enough_between(units: Units, rows: int) -> int:
    """How many further points in each interval make a path of so many `rows` look smooth."""
    return min(_POINTS, math.ceil(max(_POINTS * units.dt / units.time_scale, _FEWEST / rows))) - 1


def finer_times(times: np.ndarray, between: int) -> np.ndarray:
    """`(sequence, time)`, with so many more evenly spread over each interval."""
    inner = times[:, :-1, None] + np.diff(times)[..., None] * np.arange(between + 1) / (between + 1)
    return np.c_[inner.reshape(len(times), -1), times[:, -1]]


@torch.no_grad()
def fill_in(bound: BoundModel, z: Tensor, span: Span, between: int) -> Tensor:
    """The paths `z` `(..., sequence, time, state)` through `span`, at the `finer_times`."""
    if not between or z.shape[-2] < 2:
        return z
    first, last = z[..., :-1, :], z[..., 1:, :]

    def run(share: float) -> Tensor:
        if bound.field is None:  # a transition of the user's own may know only whole steps
            return first
        with poutine.block():
            part = span.part(*span.dt.new_tensor([0.0, share]))
            return bound.forecast(torch.where(first.isnan(), bound.loc, first), part)

    lacking, points = last - run(1.0), [first]
    for share in (np.arange(1, between + 1) / (between + 1)).tolist():
        point = run(share) + share * lacking
        points.append(torch.where(point.isfinite(), point, first.lerp(last, share)))
    return torch.cat([torch.stack(points, -2).flatten(-3, -2), z[..., -1:, :]], -2)
