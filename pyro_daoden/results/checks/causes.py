"""Reasons for a failed check that lie in the data, and that no further term would mend."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ...data import statistics
from ...data.interpolation import looks_smooth
from ...data.observations import Observations

_ENTRIES = 60_000
_BEYOND, _OFTEN = 0.1, 0.05  # of the training range; and of the values that lie so far outside it
_TURNS = {2 * math.pi: "2π", 360.0: "360"}
_JUMP = 0.75  # of a turn
_COARSE = 0.5  # the correlation of successive rows, at six samples per cycle
_PREDICTABLE, _AS_WELL = 0.6, 0.02  # shares of the variance
_MEMORY, _LONGEST_DELAY = 2, 30  # steps
_MUCH_LESS = 0.9  # of the variance that is left without a delay
_DEGREES = 1, 2, 3, 5  # of the polynomials that stand in for a map
_MOST_INPUTS, _MOST_TERMS, _ROWS_PER_TERM = 6, 100, 5


def _outside(data: Observations, training: Observations) -> Iterator[str]:
    new, old = (np.dstack([own.values.numpy(), own.controls.numpy()]) for own in (data, training))
    new, old = (
        new[np.arange(new.shape[1]) < data.lengths.numpy()[:, None]],
        old[training.mask.any(-1).numpy()],
    )
    for name, now, then in zip([*training.names, *training.control_names], new.T, old.T):
        now, then = now[~np.isnan(now)], then[~np.isnan(then)]
        if not (len(now) and len(then)):
            continue
        margin = _BEYOND * np.ptp(then)
        if ((now < then.min() - margin) | (now > then.max() + margin)).mean() > _OFTEN:
            yield (
                f"These data lie outside the training range: {name} runs from {now.min():.3g} to {now.max():.3g} here, "
                f"and from {then.min():.3g} to {then.max():.3g} there. The fit has never seen this region. "
                "Train on data that cover it, or give the equations as an ODE."
            )
            return


def _held(data: Observations) -> Iterator[str]:
    for name, control in zip(data.control_names, data.controls.unbind(-1)):
        if data.interpolation == "hold" and looks_smooth(control.numpy(), data.lengths.numpy()):
            yield (
                f"The input {name} is smooth, but each of its values is held until the next, which delays it by half "
                'a step. Give the data interpolation="cubic", and fit again.'
            )


def _lagged(series: np.ndarray, lags: range, first: int) -> np.ndarray:
    """`(row, lag)` of a `(sequence, time)`, for the times from `first` on."""
    return np.stack([series[:, first - lag : series.shape[1] - lag].ravel() for lag in lags], 1)


def _left_over(x: np.ndarray, u: np.ndarray, delays: range) -> np.ndarray:
    """By delay: the variance that regressing `x` on its own past and on that of `u` leaves."""
    first = delays[-1] + _MEMORY
    own = _lagged(x, range(_MEMORY + 1), first)
    seen = ~np.isnan(own).any(1)
    if seen.sum() < _ROWS_PER_TERM * 2 * (_MEMORY + 1):
        return np.ones(len(delays))
    left = []
    for delay in delays:
        inputs = _lagged(u, range(delay, delay + _MEMORY + 1), first)[seen]
        design = np.c_[np.ones(len(inputs)), own[seen, 1:], inputs[:, 1:]]
        left.append(np.var(own[seen, 0] - design @ np.linalg.lstsq(design, own[seen, 0], rcond=None)[0]))
    return np.array(left)


def _delayed(data: Observations) -> Iterator[str]:
    """A channel follows an input's older values much more closely than its latest ones."""
    delays = range(min(_LONGEST_DELAY, data.shape[1] // 3) + 1)
    if data.shape[1] <= delays[-1] + _MEMORY:
        return
    for name, u in zip(data.control_names, np.moveaxis(data.controls.numpy(), -1, 0)):
        each = [_left_over(x, u, delays) for x in np.moveaxis(data.values.numpy(), -1, 0)]
        left = min(each, key=lambda own: own.min() / (own[0] or np.inf))
        if left.min() < _MUCH_LESS * left[0]:
            steps = int(left.argmin())
            yield (
                f"The input {name} seems to act after a delay, of about {steps} step{'s' * (steps > 1)}. "
                "Shift it by that, or add a hidden state that it passes through."
            )


def _wrapped(data: Observations) -> Iterator[str]:
    """An angle spans one turn, jumps by nearly all of it, and seldom moves by half as much."""
    for name, values in zip(data.names, data.values.unbind(-1)):
        changes = np.abs(np.concatenate([np.diff(row[~np.isnan(row)]) for row in values.numpy()]))
        if not len(changes):
            continue
        span = np.nanmax(values.numpy()) - np.nanmin(values.numpy())
        for turn, text in _TURNS.items():
            jumps, others = changes > _JUMP * turn, changes > (1 - _JUMP) * turn
            if span < (2 - _JUMP) * turn and jumps.sum() > others.sum() / 2:
                yield (
                    f"{name} looks like a wrapped angle: it jumps by about {text}, which no smooth motion does. "
                    "Unwrap it with numpy.unwrap, or fit its sine and cosine."
                )


def _monomials(inputs: np.ndarray, degree: int) -> np.ndarray:
    padded = np.c_[np.ones(len(inputs)), inputs]
    factors = itertools.combinations_with_replacement(range(padded.shape[1]), degree)
    return np.stack([padded[:, own].prod(1) for own in factors], 1)


def _next_row(x: np.ndarray, delays: int, degree: int) -> tuple[float, np.ndarray] | None:
    """Regress each row on so many before it. Returns the share explained, and the map's Jacobian determinants."""
    channels = x.shape[-1]
    if delays * channels > _MOST_INPUTS or x.shape[1] <= delays:
        return None
    rows = np.dstack([x[:, lag : x.shape[1] - delays + lag] for lag in range(delays + 1)])
    rows = rows[~np.isnan(rows).any(-1)]
    inputs, targets = rows[:, :-channels], rows[:, -channels:]
    if math.comb(inputs.shape[1] + degree, degree) > min(_MOST_TERMS, len(rows) / _ROWS_PER_TERM):
        return None
    design = _monomials(inputs, degree)
    weights = np.linalg.lstsq(design, targets, rcond=None)[0]
    left = np.square(targets - design @ weights).sum() / (len(rows) - len(weights)) / targets.var(0).sum()

    def step(states: np.ndarray) -> np.ndarray:
        return np.c_[states[:, channels:], _monomials(states, degree) @ weights]

    slopes = [step(inputs + nudge) - step(inputs - nudge) for nudge in 1e-3 * np.eye(inputs.shape[1])]
    return 1 - left, np.linalg.det(np.stack(slopes, -1))


def _coarse(data: Observations) -> Iterator[str]:
    """Rows that are far apart, and yet follow from each other.

    The flow of an ODE never folds or mirrors its states, so its Jacobian has a positive determinant. A map's need not.
    """
    values = data.values.numpy()
    seen = ~np.isnan(values).all((0, 1))
    loc, scale = statistics.spread(values[..., seen])
    x = (values[..., seen] - loc) / scale
    changes = np.square(np.diff(x, axis=1))
    if np.isnan(changes).all() or 1 - np.nanmean(changes) / 2 > _COARSE:
        return
    fits = [
        (delays, own) for delays in (1, 2, 3) for degree in _DEGREES if (own := _next_row(x, delays, degree))
    ]
    best = max((share for _, (share, _) in fits), default=0.0)
    if best < _PREDICTABLE:
        return
    delays, (_, determinants) = next(fit for fit in fits if fit[1][0] > best - _AS_WELL)
    # With several states, a thin attractor leaves the sign to chance.
    if (determinants < 0).mean() > (0.2 if delays * x.shape[-1] == 1 else 0.75):
        yield (
            "These data look like a discrete map: each row follows from the last by a jump that no flow can make. "
            "No ODE describes them. Give the model a transition of your own, whose mean is that map."
        )
    else:
        yield (
            "The samples are too far apart, so the motion may be aliased: each row follows from the last, but lies "
            "a large part of a cycle away. Sample more often, or give the equations as an ODE with priors on its rates."
        )


def likely_causes(data: Observations, training: Observations | None) -> list[str]:
    """Each with its remedy."""
    part = statistics.small_sample(data, _ENTRIES)[:]
    found = [] if training is None else list(_outside(part, statistics.sample(training)))
    # The jumps of an angle would pass for those of a map.
    return [*found, *_held(part), *_delayed(part), *(list(_wrapped(part)) or _coarse(part))]
