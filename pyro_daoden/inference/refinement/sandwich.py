"""Widen the error bars where the one-step errors are not the white noise of one size that the likelihood assumes.

The estimate moves by A⁻¹ Dᵀ e, for the posterior's precision A, the whitened one-step errors e and their slopes D by θ.
The likelihood gives Dᵀ e the covariance Dᵀ D. Here each channel's errors are an autoregression e = Ψ w instead, and
each shock w has the size that it shows. That is the sandwich of Huber (1967) and White (1982).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ... import scores
from ...model.batch import Batch
from ...model.covariance import positive_root
from ...model.parameters import FIELD
from ...model.pieces import Pieces
from ...smoothing.linear import Linearised, gram
from .comparison import LEVEL
from .estimate import Estimate

_ERRORS_PER_LAG = 10  # the usual least for a regression
_MOST_LAGS = 30
_MOST_LEVERAGE = 0.99  # an error that a parameter takes up whole shows nothing of its size
NOTE = "The error bars are widened, since the one-step errors are correlated or uneven in size."


def _is_open(estimate: Estimate) -> bool:
    """Whether the user has left the readings' noise to us. One that is stated gets its own posterior."""
    emission = estimate.bound.learned_reading_noise
    is_plain = emission is not None and emission.family == "gaussian" and emission.levels is None
    return is_plain and not estimate.likelihood.batch.source.is_marked


def _are_white(errors: np.ndarray, seen: np.ndarray) -> bool:
    """Whether neither they nor their sizes are correlated in time."""
    found = scores.by_channel(errors, seen) + scores.by_channel(np.abs(errors), seen)
    return all(own.p > LEVEL / len(found) for own in found)


def _closed_up(array: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """`(sequence, time, ...)` with the times that are `seen` first, so that a lag counts errors and not rows."""
    return array[np.arange(len(array))[:, None], np.argsort(~seen, 1, kind="stable")]


def _autoregression(errors: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The filter 1, -a₁, -a₂, ... that whitens one channel's errors. Levinson's recursion keeps it stable."""
    errors, count = _closed_up(errors, seen), int(seen.sum())
    lags = min(_MOST_LAGS, count // _ERRORS_PER_LAG, errors.shape[1] - 1)
    products = np.array(
        [np.sum(errors[:, lag:] * errors[:, : errors.shape[1] - lag]) for lag in range(lags + 1)]
    )
    filters, akaike, variance = [np.ones(1)], [0.0], products[0]
    for lag in range(1, lags + 1 if variance else 0):
        reflection = filters[-1] @ products[lag:0:-1] / variance
        longer = np.append(filters[-1], 0.0)
        variance *= 1 - reflection**2
        filters.append(longer - reflection * longer[::-1])
        akaike.append(count * np.log(variance / products[0]) + 2 * lag)
    return filters[int(np.argmin(akaike))]


def _pulls(errors: np.ndarray, slopes: np.ndarray, seen: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """`(sequence, time, column)`: the terms of (Ψᵀ D) w for one channel, which are independent."""
    from scipy.signal import lfilter  # its import takes time that few programs need to spend

    # The fit has drawn each error in by its leverage.
    kept = 1 - np.square(slopes).sum(-1).clip(max=_MOST_LEVERAGE)
    shocks = lfilter(whitening, 1, _closed_up(errors, seen), 1) / np.sqrt(_closed_up(kept, seen))
    reach = lfilter([1], whitening, _closed_up(slopes, seen)[:, ::-1], 1)[:, ::-1]
    pulls = np.zeros_like(slopes)
    pulls[seen] = (reach * shocks[..., None])[_closed_up(seen, seen)]
    return pulls


@torch.no_grad()
def widened(estimate: Estimate) -> Estimate:
    """With the `further_error` that its one-step errors call for, if any."""
    field, batch, z = estimate.parameters.part(FIELD), estimate.likelihood.batch, estimate.evaluation.z
    if not (len(field) and _is_open(estimate)):
        return estimate
    errors, seen = estimate.innovations.numpy(), batch.mask.numpy()
    if _are_white(errors, seen):
        return estimate
    filters = [_autoregression(errors[..., own], seen[..., own]) for own in range(seen.shape[-1])]
    root = estimate.root(estimate.precision + estimate.gauge)

    def covariances(piece: Batch, path: Tensor) -> Tensor:
        system = Linearised(estimate.bound, piece, path)
        slopes = system.innovations(system.shifts(field, root[estimate.parameters.where(FIELD)]))
        parts = (own.movedim(2, 0).numpy() for own in (system.innovations()[..., 0], slopes, piece.mask))
        by_time = torch.from_numpy(np.sum(list(map(_pulls, *parts, filters)), 0))
        return torch.stack([gram(slopes), gram(by_time), gram(by_time.sum(1))])

    pieces = Pieces(batch, max(z.shape[-1], len(filters)), len(estimate.parameters))
    assumed, by_time, by_sequence = torch.stack(pieces.each(covariances, z)).sum(0)
    further = positive_root(by_time - assumed)
    # Sequences that differ from each other, as subjects do, need no autoregression to show it.
    if (freedom := len(batch) - len(field)) > 2:
        student = len(batch) / (freedom - 2)
        further = torch.cat(
            [further, positive_root(student * by_sequence - assumed - further @ further.T)], 1
        )
    return replace(estimate, further_error=root @ further)
