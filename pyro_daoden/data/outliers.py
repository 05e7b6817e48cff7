"""Tell outliers from noise, by the evidence for a mixture of the two.

An error is either noise, or comes from a broad Cauchy distribution. The share of the latter is integrated out, so each
outlier that is found makes the next more credible. Outliers strike single readings. So an error counts only as far as
it stands out from its neighbours in time, which a wrong model or a spell of more noise would have raised too.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

_NEIGHBOURS = 4  # on each side; their median is not moved by a run of three outliers
_MEDIAN_SIZE = special.ndtri(0.75)  # of a standard normal error
_MEDIAN_EFFICIENCY = 0.37  # degrees of freedom that each error adds to a spread from their median size
_MOST_FREEDOM = (
    8.0  # real noise has somewhat heavy tails, if only from a level that varies, and those are no outliers
)
_LEAST_SPREAD = 0.5  # of the stated one, which outliers inflate; errors far below it harm nothing
_BREADTH = 10.0  # of the Cauchy distribution, in spreads of the noise
_READINGS_PER_OUTLIER = 20.0  # expected, in data that have any
_CLEAN_ODDS = 20.0  # that data have none
_GULF = 10.0  # times the distance of all other values from the median
_MOST_IN_BURSTS = 0.25  # of a channel's readings
_UNUSUAL = 5.0  # standard deviations, which noise all but never reaches
_BULK = 0.02, 0.98  # quantiles


def _student(z: np.ndarray, freedom: float) -> np.ndarray:
    """The log-density."""
    return (
        -special.betaln(0.5, freedom / 2)
        - math.log(freedom) / 2
        - (freedom + 1) / 2 * np.log1p(z**2 / freedom)
    )


def _around(errors: np.ndarray) -> np.ndarray:
    """Each error amid its neighbours. Typical errors stand in for those beyond the ends."""
    typical = _MEDIAN_SIZE * (-1.0) ** np.arange(_NEIGHBOURS)
    return sliding_window_view(np.r_[typical, errors, typical], 2 * _NEIGHBOURS + 1)


def _log_odds(errors: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """The log Bayes factor for each of one channel's errors being an outlier."""
    sizes = np.r_[np.abs(errors), np.full(2 * _NEIGHBOURS, _MEDIAN_SIZE)]
    spread = max(np.median(sizes) / _MEDIAN_SIZE, _LEAST_SPREAD)
    large = np.abs(errors) > 2 * spread  # no other has odds in its favour, and medians take time
    windows = _around(np.where(suspects, 0.0, errors))[large]
    level = np.median(windows, 1)
    local = np.median(np.abs(windows - level[:, None]), 1) / _MEDIAN_SIZE
    z = np.minimum(np.abs(errors[large]), np.abs(errors[large] - level)) / np.maximum(local, spread)
    odds, freedom = np.full(len(errors), -np.inf), min(_MEDIAN_EFFICIENCY * len(sizes), _MOST_FREEDOM)
    odds[large] = _student(z / _BREADTH, 1) - math.log(_BREADTH) - _student(z, freedom)
    return odds


def outliers(errors: np.ndarray, suspects: np.ndarray | None = None) -> np.ndarray:
    """The likeliest set of them. `errors` `(sequence, time, channel)` are in standard deviations, NaN if missing.

    Those that are `suspects` already do not vouch for their neighbours.
    """
    suspects = np.zeros(errors.shape, bool) if suspects is None else suspects
    seen, odds = ~np.isnan(errors), np.full(errors.shape, -np.inf)
    for channel in np.flatnonzero(seen.any((0, 1))):
        own = seen[..., channel]
        odds[..., channel][own] = _log_odds(errors[..., channel][own], suspects[..., channel][own])
    ordered = -np.sort(-odds[odds > 0])
    counts = np.arange(len(ordered) + 1)
    prior = special.betaln(counts + 1, seen.sum() - counts + _READINGS_PER_OUTLIER)
    prior += math.log(_READINGS_PER_OUTLIER)
    prior[0] = math.log(_CLEAN_ODDS)
    count = int((prior + np.r_[0, ordered.cumsum()]).argmax())
    return odds >= ordered[count - 1] if count else np.zeros_like(seen)


def _lone(flags: np.ndarray) -> np.ndarray:
    beside = np.pad(flags, ((0, 0), (1, 1), (0, 0)))
    lone = flags & ~(beside[:, 2:] | beside[:, :-2])
    return lone | flags & (lone.sum((0, 1)) > 0.8 * flags.sum((0, 1)))  # among many, some touch by chance


def _far(values: np.ndarray, bulk: np.ndarray) -> np.ndarray:
    """Outside the range of most of the `bulk`, by half of that range."""
    low, high = np.nanquantile(np.where(np.isnan(bulk).all((0, 1)), 0.0, bulk), _BULK, axis=(0, 1))
    span = np.where(high > low, high - low, np.inf)
    return (values < low - span / 2) | (values > high + span / 2)


def _unless_events(values: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """Without the flags that pass through neighbouring channels, as an object does through a film's pixels.

    A fault strikes single channels, or most of them at once.
    """
    if not flags.any():
        return flags
    rows = flags.any(-1)
    own = flags[rows]
    known = np.where(np.isnan(values).all((0, 1)), 0.0, values)
    centre = np.nanmedian(known, (0, 1))
    spread = np.nanmedian(np.abs(known - centre), (0, 1)) / _MEDIAN_SIZE
    unusual = own | (np.abs(values[rows] - centre) > _UNUSUAL * spread)
    beside = np.pad(unusual, ((0, 0), (1, 1)))
    is_local = unusual.sum(1, keepdims=True) < values.shape[-1] / 2
    events = np.zeros_like(flags)
    events[rows] = own & is_local & (beside[:, 2:] | beside[:, :-2])
    if events.sum() < flags.sum() / 2:  # so few touch by chance
        return flags
    # At an object's tip, only the rows above and below are neighbours.
    return flags & ~(events.any(-1, keepdims=True) | events.any((0, 1)))


def spikes(values: np.ndarray) -> np.ndarray:
    """Lone values far outside the bulk. A far value beside another is an excursion of the system."""
    return _unless_events(values, _lone(_far(values, values)))


def glitches(values: np.ndarray) -> np.ndarray:
    """The outliers that show without a model: `spikes` that stand out from their neighbours too, and bursts.

    A value that repeats counts once, as from a sensor that is stuck.
    """
    found = np.zeros(values.shape, bool)
    for channel in range(values.shape[-1]):
        seen = ~np.isnan(values[..., channel])
        series = values[..., channel][seen].astype(float)
        new = np.diff(series, prepend=np.nan) != 0
        if new.sum() > _NEIGHBOURS:
            found[..., channel][seen] = _glitches_in(series[new])[new.cumsum() - 1]
            found[..., channel] |= _bursts(values[..., channel].astype(float))
    return _unless_events(values, found)


def _bursts(values: np.ndarray) -> np.ndarray:
    """Of one channel: a few values beyond a gulf, which a motion that the samples resolve would have filled."""
    distances = np.abs(values - np.nanmedian(values))
    ordered = np.sort(distances[~np.isnan(distances)])
    ordered = ordered[int((1 - _MOST_IN_BURSTS) * len(ordered)) - 1 :]
    gulfs = np.flatnonzero((ordered[1:] > _GULF * ordered[:-1]) & (ordered[:-1] > 0))
    beyond = distances > (ordered[gulfs[0]] if len(gulfs) else np.inf)
    # A sequence that lies there for long is at another level.
    return beyond & (beyond.sum(1) <= _MOST_IN_BURSTS * (~np.isnan(values)).sum(1))[:, None]


def _glitches_in(series: np.ndarray) -> np.ndarray:
    from scipy.ndimage import median_filter  # its import takes time that few programs need to spend

    errors = series - median_filter(series, 2 * _NEIGHBOURS + 1, mode="mirror")
    spread = np.median(np.abs(errors[errors != 0])) / _MEDIAN_SIZE if errors.any() else 1.0
    values, odd = series[None, :, None], outliers(errors[None, :, None] / spread)
    if odd.any():
        odd &= _lone(_far(values, np.where(_lone(odd), np.nan, values)))
    return odd[0, :, 0]
