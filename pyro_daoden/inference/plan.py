"""How `fit` divides the data, and how long it trains, unless told otherwise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.observations import Observations, cut, view
from ..model.latent import thinning
from ..model.units import Units

LONGEST_SEQUENCE = 200  # longer ones are windowed for training
_MOST_HELD_OUT_ENTRIES = 200_000
_LATENT_WINDOWS = 70  # that a record should fill
LATENT_ROWS = 350  # the most that training reads of one of those
#: Of the steps before refinement, the share that suffices where Newton's method is cheap and all states are seen.
START_SHARE = 1 / 16
MOST_START_STEPS = 40  # refinement ends at the same fit as after more, and little later
#: Of the steps of a variational fit, the share that suffices for a guide that need not learn its gain.
SWEEP_SHARE = 3 / 5
#: The same under FIVO or random n, whose steps cost the most. More steps did not raise the validation evidence.
COSTLY_SWEEP_SHARE = 1 / 2
_BATCH_STATES = 16 * 150 * 8  # state values in one batch, beyond which it gets fewer sequences


class Split(NamedTuple):
    """`held_out` is None where the data are too few to spare any."""

    train: Observations
    held_out: Observations | None


def split(data: Observations, seed: int, in_time: bool = True) -> Split:
    """Hold out a tenth of the sequences or, if there are few and they may be cut `in_time`, the end of each."""
    count, lengths = len(data), data.lengths.numpy()
    if count >= 10:
        most = max(2, _MOST_HELD_OUT_ENTRIES // (data.shape[1] * data.shape[2]))
        order, number = np.random.default_rng(seed).permutation(count), min(max(2, count // 10), most)
        return Split(view(data, np.sort(order[number:])), data[np.sort(order[:number])])
    spare = np.where(lengths >= 60, np.minimum(lengths * 3 // 20, _MOST_HELD_OUT_ENTRIES // data.shape[2]), 0)
    if spare.sum() < 20 or not in_time:
        return Split(data, None)
    rows, kept = np.arange(count), lengths - spare
    return Split(
        view(data, rows, lengths=kept), cut(data, rows[spare > 0], kept[spare > 0], spare[spare > 0])
    )


def window_length(data: Observations, units: Units, ring: bool) -> int | None:
    """Ten time scales, if the sequences are much longer than that or too few to fill a batch."""
    length = int(np.clip(10 * units.time_scale / units.dt, 40, 150))
    if units.latent:  # such states learn to remember only as long as a window lasts
        length = int(
            np.clip(int(data.lengths.sum()) // _LATENT_WINDOWS, length, LATENT_ROWS * thinning(units))
        )
    few_or_wide = len(data) < 10 or ring
    return (
        length if data.shape[1] > (1.5 * length if few_or_wide else max(length, LONGEST_SEQUENCE)) else None
    )


def windows(data: Observations, length: int | None) -> Observations:
    """Windows for training. A short record gives overlapping ones, so that every step is seen in many places."""
    if length is None:
        return data
    stride = int(np.clip(int(data.lengths.sum()) // 200, 1, length))
    return data.windows(length, stride=stride)


def batch_size(data: Observations, states: int) -> int:
    """Sixteen sequences; more if they are very short, fewer if they are large."""
    steps = data.shape[1]
    return int(min(len(data), np.clip(_BATCH_STATES // (steps * states), 2, max(16, 800 // steps))))


def is_short(data: Observations) -> bool:
    """Whether all sequences together have so few steps that training overfits, and refinement is cheap."""
    return int(data.lengths.sum()) < 3_000


def steps(data: Observations, brief: bool, ring: bool) -> int:
    """A point estimate, or a start for refinement, can be `brief`. Short records and rings need fewer still."""
    return (1200 if brief else 3000) // (3 if ring or is_short(data) else 1)
