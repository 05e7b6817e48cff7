"""AnDA (Lguensat et al., 2017): locally linear analog forecasts, and an analog ensemble Kalman smoother.

The catalogue is every pair of successive training observations, with gaps interpolated linearly. On a ring,
analogs are five-site neighbourhoods, pooled over sites. Forecasts are the regression's mean, and its tricube
weights vanish at the farthest analog; so the map is continuous and has a Lyapunov exponent. The smoother is
given the true observation noise.

Grid: 25, 50, 100, 200 or 400 analogs, by the error of 4-step forecasts of validation observations; then
model noise of 0.25, 0.5, 1 or 2 times the regression's residual, by the filter's one-step error on them.
Budget: 2,000 analog searches per forecast step of a candidate, 5 sequences per noise level, and 20 members.
On a ring there is no rec and no λ₁, which would each take millions of searches.
"""

from __future__ import annotations

import numba
import numpy as np
from scipy.spatial import cKDTree

from .problem import Model, Problem, inputs, interpolate, outputs, rows

ANALOGS, NOISE_FACTORS = (25, 50, 100, 200, 400), (0.25, 0.5, 1.0, 2.0)
LEAD, SEARCHES, SEQUENCES, MEMBERS, LAG = 4, 2000, 5, 20, 15


@numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _regress(queries, found, before, after):
    """Weighted regressions centred on each query: their intercepts and residual standard deviations."""
    count, width, size = found.shape[1], before.shape[1] + 1, after.shape[1]
    mean, spread = np.empty((len(queries), size)), np.empty((len(queries), size))
    columns, weights = np.ones((width + size, count)), np.empty(count)
    moments = np.empty((width + size, width + size))
    for n in range(len(queries)):
        analogs = found[n % len(found)]
        for k in range(count):
            square = 0.0
            for a in range(1, width):
                columns[a, k] = before[analogs[k], a - 1] - queries[n, a - 1]
                square += columns[a, k] ** 2
            for a in range(size):
                columns[width + a, k] = after[analogs[k], a]
            weights[k] = square * np.sqrt(square)
        farthest = weights.max() * (1 + 1e-9) + 1e-30
        for k in range(count):
            weights[k] = (1 - weights[k] / farthest) ** 3
        for a in range(width + size):
            for b in range(a + 1):
                total = 0.0
                for k in range(count):
                    total += weights[k] * columns[a, k] * columns[b, k]
                moments[a, b] = moments[b, a] = total
        mass = moments[0, 0]
        for a in range(1, width):  # interpolated analogs can all lie on one line
            moments[a, a] += 1e-4 * mass
        # Eliminating the slopes leaves the intercept, and eliminating that leaves the residual.
        for pivot in range(width - 1, -1, -1):
            for a in range(width + size):
                if a < pivot or a >= width:
                    ratio = moments[a, pivot] / moments[pivot, pivot]
                    for b in range(width + size):
                        moments[a, b] -= ratio * moments[pivot, b]
        for a in range(size):
            mean[n, a] = moments[0, width + a] / moments[0, 0]
            spread[n, a] = np.sqrt(max(moments[width + a, width + a], 0.0) / mass)
    return mean, spread


class Analogs(Model):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        filled, self.problem, self.long_runs = interpolate(problem.train), problem, not problem.ring
        self.before = np.ascontiguousarray(rows(inputs(filled[:, :-1], problem.ring)))
        self.after = np.ascontiguousarray(rows(outputs(filled[:, 1:], problem.ring)))
        self.tree, self.analogs, self.noise = cKDTree(self.before, balanced_tree=False), ANALOGS[0], 1.0

    def _forecast(self, z: np.ndarray, twins: int = 1) -> tuple[np.ndarray, np.ndarray]:
        alive = self.in_range(z)[..., None]
        queries = np.ascontiguousarray(rows(inputs(np.where(alive, z, self.loc), self.problem.ring)))
        found = self.tree.query(queries[: len(queries) // twins], self.analogs)[1]
        mean, spread = _regress(queries, found, self.before, self.after)
        return np.where(alive, mean.reshape(z.shape), np.nan), spread.reshape(z.shape)

    def step(self, z: np.ndarray) -> np.ndarray:
        return self._forecast(z)[0]

    def step_twins(self, z: np.ndarray) -> np.ndarray:
        return self._forecast(z, len(z))[0]

    def assimilate(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """The smoothed mean, and the filter's mean squared one-step error on the observed values."""
        rng, (count, length, states) = np.random.default_rng(self.problem.seed), values.shape
        paths, errors = np.empty((count, MEMBERS, length, states)), np.empty_like(values)
        mean, spread = interpolate(values)[:, :1], self.scale
        for step in range(length):
            if step:
                mean, spread = self._forecast(paths[:, :, step - 1])
                spread = self.noise * spread
            shocks = rng.standard_normal((count, MEMBERS, states))
            paths[:, :, step] = mean + spread * (shocks - shocks.mean(1, keepdims=True))
            errors[:, step] = values[:, step] - paths[:, :, step].mean(1)
            # A small ensemble's correlations with the distant past are mostly sampling noise.
            recent = paths[:, :, max(0, step - LAG) : step + 1]
            for channel, std in enumerate(self.problem.obs_std):
                seen = ~np.isnan(values[:, step, channel])
                recent[seen] = _update(recent[seen], channel, values[seen, step, channel], std**2)
        squares = (errors[:, 1:] ** 2)[~np.isnan(values[:, 1:])]
        return paths.mean(1), float(np.nan_to_num(squares.mean(), nan=np.inf))

    def reconstruct(self, values: np.ndarray) -> np.ndarray | None:
        return None if self.problem.ring else self.assimilate(values)[0]


def _update(paths: np.ndarray, channel: int, value: np.ndarray, noise: float) -> np.ndarray:
    """The square-root update of `(sequence, member, time, state)` by one value at the last time."""
    centre = paths[:, :, -1, channel].mean(1, keepdims=True)
    offsets = paths[:, :, -1, channel] - centre
    total = (offsets**2).sum(1, keepdims=True) / (MEMBERS - 1) + noise
    gain = np.einsum("sm,smtd->std", offsets / total / (MEMBERS - 1), paths)
    shifts = value[:, None] - centre - offsets / (1 + np.sqrt(noise / total))
    return paths + shifts[:, :, None, None] * gain[:, None]


def fit(problem: Problem) -> tuple[Model, list[str]]:
    model, filled = Analogs(problem), interpolate(problem.validation)
    count, length, states = filled.shape
    rng, size = np.random.default_rng(problem.seed), SEARCHES // (states if problem.ring else 1)
    row, step = np.divmod(rng.permutation(count * (length - LEAD))[:size], length - LEAD)
    future = problem.validation[row[:, None], step[:, None] + np.arange(1, LEAD + 1)]

    errors = {}
    for analogs in ANALOGS:
        model.analogs = analogs
        squares = (model.rollout(filled[row, step], LEAD) - future)[~np.isnan(future)] ** 2
        errors[analogs] = float(np.nan_to_num(squares.mean(), nan=np.inf))
    model.analogs = min(errors, key=errors.__getitem__)
    notes = [f"Chose {model.analogs} analogs.", *(f"{k} analogs: error {x:.5g}" for k, x in errors.items())]
    if not problem.ring:
        misses = {}
        for factor in NOISE_FACTORS:
            model.noise = factor
            misses[factor] = model.assimilate(problem.validation[:SEQUENCES])[1]
        model.noise = min(misses, key=misses.__getitem__)
        notes += [
            f"Chose noise factor {model.noise}.",
            *(f"factor {k}: error {x:.5g}" for k, x in misses.items()),
        ]
    return model, notes
