"""Three forecasts that need no equations: the last value, the mean, and a linear autoregression.

    x(t) = c + A₁ x(t − 1) + ... + Aₚ x(t − p) + B₀ u(t) + ... + Bₚ u(t − p)

The autoregression reads all channels x and controls u, and counts time in rows. Of many channels it reads the leading
principal components, so that its cost grows only in proportion to them. Its order p is the best by BIC. Where a
value is missing, its own forecast of that value stands in, so that nothing ever sees the future.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from ...data import statistics
from ...data.observations import Observations, cut

NAMES = "persistence", "mean", "autoregression"
_ORDERS = 1, 2, 3, 4, 6, 8, 12, 16
_ROWS_PER_WEIGHT, _MOST_WEIGHTS = 5, 200  # of a channel, for any order above the first
_MOST_INPUTS = 40  # channels; the weights of more would mostly fit noise
_MOST_ENTRIES = 100_000  # to learn from
_PIECE = 500  # rows; filling gaps takes a loop over them, and all pieces share it
_ROUNDS = 3  # of filling the gaps and fitting again
_FARTHEST = 1e6  # standard deviations, at which an explosive forecast stops


def _carried(values: np.ndarray) -> np.ndarray:
    """`(sequence, time, channel)`, with each gap holding the last value before it, or else zero."""
    columns = pd.DataFrame(values.swapaxes(0, 1).reshape(values.shape[1], -1)).ffill().fillna(0.0)
    return columns.to_numpy().reshape(values.shape[1], len(values), -1).swapaxes(0, 1)


def _components(x: np.ndarray) -> np.ndarray:
    """`(channel, input)`: the channels themselves, or the leading principal components of many."""
    if x.shape[-1] <= _MOST_INPUTS:
        return np.eye(x.shape[-1])
    return np.linalg.svd(x.reshape(-1, x.shape[-1]), full_matrices=False)[2][:_MOST_INPUTS].T


class Baselines:
    """All three, learned from `data`."""

    def __init__(self, data: Observations) -> None:
        data = statistics.small_sample(data, _MOST_ENTRIES)[:]
        data = data.windows(min(_PIECE, data.shape[1]))[:]
        values = data.values.numpy()
        # A channel without a value has no baseline, and must not spoil the others'.
        self.unseen = np.isnan(values).all((0, 1))
        self.loc, self.scale = statistics.spread(np.where(self.unseen, 0.0, values))
        self.control_loc, self.control_scale = statistics.spread(data.controls.numpy())
        x, u = self._standard(data)
        filled, rounds = _carried(x), []
        self.components = _components(filled)
        for _ in range(_ROUNDS if (np.isnan(x[:, :-1]) & ~np.isnan(x[:, 1:])).any() else 1):
            self.order = self._best_order(x, filled, u)
            self.weights = self._fits(x, filled, u, [self.order])[0][0]
            filled = self._filled(x, u)
            rounds.append((self._error(x, filled, u), self.order, self.weights))
            filled = filled.clip(np.nanmin(x, initial=0), np.nanmax(x, initial=0))
        # Fitting to its own fillings need not converge, and can make an autoregression explosive.
        _, self.order, self.weights = min(rounds, key=lambda own: own[0])

    def _standard(self, data: Observations) -> tuple[np.ndarray, np.ndarray]:
        x = np.where(self.unseen, np.nan, (data.values.numpy() - self.loc) / self.scale)
        return x, (data.controls.numpy() - self.control_loc) / self.control_scale

    def _regressors(self, x: np.ndarray, u: np.ndarray, times: np.ndarray, order: int) -> np.ndarray:
        """`(sequence, time, regressor)`. Before a sequence's start, its first row repeats."""
        lags = (times[:, None] - np.arange(order + 1)).clip(0)
        shape, earlier = (len(x), len(times)), x[:, lags[:, 1:]] @ self.components
        return np.dstack([np.ones(shape), earlier.reshape(*shape, -1), u[:, lags].reshape(*shape, -1)])

    def _fits(
        self, x: np.ndarray, filled: np.ndarray, u: np.ndarray, orders: list[int]
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """For each of these rising `orders`, the weights `(regressor, channel)` by least squares, and their BIC.

        All use the rows that the highest one can, and so share its sums of products.
        """
        times = np.arange(min(orders[-1], x.shape[1] - 1), x.shape[1])
        design, targets = self._regressors(filled, u, times, orders[-1]), x[:, times]
        lags = np.arange(orders[-1] + 1)
        lags = np.r_[0, lags[1:].repeat(self.components.shape[1]), lags.repeat(u.shape[-1])]
        weights = [np.zeros(((lags <= order).sum(), x.shape[-1])) for order in orders]
        bics = np.zeros(len(orders))
        patterns, alike = np.unique(np.isnan(targets).reshape(-1, x.shape[-1]), axis=1, return_inverse=True)
        for number, gaps in enumerate(patterns.T):
            seen, channels = ~gaps.reshape(targets.shape[:2]), alike.ravel() == number
            rows, target = design[seen], targets[seen][:, channels]
            products, across = rows.T @ rows, rows.T @ target
            for place, order in enumerate(orders if len(rows) else ()):
                used = lags <= order
                own = np.linalg.lstsq(products[used][:, used], across[used], rcond=1e-12)[0]
                variances = np.mean((target - rows[:, used] @ own) ** 2, 0)
                bics[place] += (len(rows) * np.log(variances + 1e-12) + len(own) * math.log(len(rows))).sum()
                weights[place][:, channels] = own
        return weights, bics

    def _best_order(self, x: np.ndarray, filled: np.ndarray, u: np.ndarray) -> int:
        def affordable(order: int) -> bool:
            rows = (~np.isnan(x[:, order:])).sum((0, 1))[~self.unseen].min(initial=_MOST_ENTRIES)
            weights = (order + 1) * (self.components.shape[1] + u.shape[-1])
            return 2 * order < x.shape[1] and weights <= min(_MOST_WEIGHTS, rows / _ROWS_PER_WEIGHT)

        orders = [order for order in _ORDERS if affordable(order)] or [1]
        return orders[self._fits(x, filled, u, orders)[1].argmin()]

    def _error(self, x: np.ndarray, filled: np.ndarray, u: np.ndarray) -> float:
        """The sum of squares of the errors in forecasting each value, through whatever gaps precede it."""
        forecasts = self._regressors(filled, u, np.arange(1, x.shape[1]), self.order) @ self.weights
        return float(np.nansum((forecasts - x[:, 1:]) ** 2))

    def _filled(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """With the autoregression's forecast in each gap."""
        filled, gaps = np.nan_to_num(x), np.isnan(x)
        for time in np.flatnonzero(gaps[:, 1:].any((0, 2))) + 1:
            forecast = self._regressors(filled, u, np.array([time]), self.order)[:, 0] @ self.weights
            filled[:, time] = np.where(gaps[:, time], forecast.clip(-_FARTHEST, _FARTHEST), x[:, time])
        return filled

    def forecasts(self, data: Observations, places: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """`(baseline, origin, horizon, channel)`, from the `origins` at these `places`."""
        size = max(1, 50 * _MOST_ENTRIES // int((_PIECE + horizons[-1]) * data.shape[2]))
        parts = np.array_split(places, -(-len(places) // size))
        return np.concatenate([self._forecasts(data, part, horizons) for part in parts], 1)

    def _forecasts(self, data: Observations, places: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        rows, known = places.T
        past, left = known.clip(max=_PIECE), data.lengths.numpy()[rows] - known
        x, u = self._standard(cut(data, rows, known - past, past + np.minimum(left, horizons[-1])))
        x[np.arange(x.shape[1]) >= past[:, None]] = np.nan
        where = np.arange(len(x))[:, None], (past[:, None] - 1 + horizons).clip(max=x.shape[1] - 1)
        last = _carried(x)[where]
        standard = np.stack([last, 0 * last, self._filled(x, u)[where]])
        return np.where(self.unseen, np.nan, self.loc + self.scale * standard)
