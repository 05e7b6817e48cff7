"""Forecasts from many origins within a record, each of which knows only its own past."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data.observations import Observations, cut
from ...memory import check_memory
from ...model.batch import Batch
from ..posterior import Posterior
from .ahead import ENTRIES, Future, Request, ahead

ORIGINS = 200
# Very long forecasts cost much, and mostly overlap. So by default they take at most so many steps in all.
_MOST_STEPS, _FEWEST_ORIGINS = 400_000, 20
CONTEXT, _ROUGH_CONTEXT = 500, 100  # steps before an origin, from which its state is inferred


class Rolled(NamedTuple):
    """The `draws` `(draw, origin, horizon, channel)` of the `values`, which lie the time `elapsed` after their origin.

    Values are NaN where they are missing or beyond their sequence's end.
    """

    draws: Tensor
    values: Tensor
    elapsed: Tensor


def origins(
    lengths: np.ndarray, horizons: np.ndarray, start: int | None, stride: int | None, count: int = ORIGINS
) -> np.ndarray:
    """`(origin, 2)`: the sequence, and how many of its steps are known. By default there are about `count`."""
    if horizons[-1] >= lengths.max():
        raise ValueError(
            f"A horizon of {horizons[-1]} steps leaves nothing to start from: the longest sequence has "
            f"{lengths.max()}. Use shorter horizons."
        )
    if start is not None and start + horizons[-1] > lengths.max():
        raise ValueError(
            f"start={start} leaves no room for a horizon of {horizons[-1]} in {lengths.max()} steps. "
            f"Use start={lengths.max() - horizons[-1]} or less."
        )
    first = np.minimum(lengths // 2, lengths - horizons[-1]).clip(1) if start is None else start + 0 * lengths
    stop = lengths - horizons[0] + 1
    count = min(count, max(_FEWEST_ORIGINS, _MOST_STEPS // horizons[-1]))
    stride = stride or max(1, int(np.ceil((stop - first).clip(0).sum() / count)))
    return np.array([(row, n) for row in range(len(lengths)) for n in range(first[row], stop[row], stride)])


def rolling(
    posterior: Posterior, data: Observations, places: np.ndarray, request: Request
) -> Iterator[Rolled]:
    """From the `origins` at these `places`, so many at a time as are easy to hold."""
    model, lengths, horizons = posterior.model, data.lengths.numpy(), request.wanted.numpy() + 1
    # The user's own prior describes the true first state, so such a context must begin there.
    context = _ROUGH_CONTEXT if request.rough else CONTEXT
    memory = context if posterior.bound.starts_anywhere else data.shape[1]
    width = max(model.state_dim, data.shape[2])
    each = int(request.draws) * width * int(min(memory, places[:, 1].max()) + len(horizons))
    check_memory(f"{request.draws:,} draws from one origin", 8 * each, "Lower num_samples.")
    size = max(1, ENTRIES // (each + int(horizons[-1]) * width))
    for part in np.array_split(places, -(-len(places) // size)):
        rows, known = part.T
        past = cut(data, rows, (known - memory).clip(0), known.clip(max=memory))
        future = cut(data, rows, known - 1, np.minimum(horizons[-1], lengths[rows] - known) + 1)
        steps = np.minimum(horizons, future.shape[1] - 1)
        tick = partial(lambda share, done: request.tick(share * done), len(part) / len(places))
        batch = Batch.of(future, future.times)
        coming = Future(batch.span(1), batch.conditions.apply(lambda part: part[:, 1:]))
        draws = ahead(
            posterior, past, coming, request._replace(wanted=torch.from_numpy(steps - 1), tick=tick)
        )
        values = future.values[:, steps].masked_fill(torch.from_numpy(steps < horizons)[:, None], torch.nan)
        yield Rolled(draws.cpu(), values, future.times[:, steps] - future.times[:, :1])
