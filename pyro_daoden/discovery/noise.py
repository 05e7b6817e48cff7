"""The noise of a candidate, and how its levels follow the residuals.

    a reading's variance  = absolute + relative · z², or absolute / weight under heavy tails
    a step's variance     = process · dt · exp(Σ exponent · feature(z))

Under process noise, z is what the earlier readings say. A smoothed state has seen the very error whose variance it
would set, and so would make any noise seem to depend on the state.

Each level is multiplied by its squared scores over their variances (MacKay, 1992). The latter also count how many
degrees of freedom a level has, and so what it costs to fit it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..data.interpolation import Interpolation
from ..kernels import STUDENT_DOF
from .library import Library
from .regression import Noises

CONSTANT, PROPORTIONAL, HEAVY = "constant", "proportional", "heavy-tailed"
READINGS = CONSTANT, PROPORTIONAL, HEAVY
LEAST_READING = 1.3e-4  # standard deviations: the least that an `Emission` learns
NEGLIGIBLE = 0.5  # degrees of freedom: a level with fewer cannot be told from none
LEAST_PROCESS = 1e-6  # likewise, per step: it keeps rounding from growing under chaos
_LONGEST_CHANGE = 2.4  # of a log variance in one pass, so that the smoother keeps its mode
_LIFT = 0.3  # of Fisher's step, since its information leaves out that neighbouring scores are correlated
_HASTE, _MOST_HASTE = 1.6, 6.0  # a level that keeps its direction moves ever faster
_ROUGH = 0.4  # standard deviations; what seems to be more noise may be fast motion
_LEAST_OWN = 1e-6  # of a state's process noise, which keeps a full matrix invertible
_KIND_PRICE = 2.0  # nats, for each thing that a noise has beyond the plainest
_HEAVY_CONSTANT = (
    math.lgamma((STUDENT_DOF + 1) / 2)
    - math.lgamma(STUDENT_DOF / 2)
    - math.log(STUDENT_DOF / 2) / 2
    + (STUDENT_DOF + 1) / 2 * (1 - math.log1p(1 / STUDENT_DOF))
)


class Kind(NamedTuple):
    """All that a model says beside its terms. The `law` has the state and the feature of each exponent.

    The readings' noise is taken to be at least the `tolerance`, in standard deviations. With `jumps`, the process noise
    has heavy tails; such a model only serves as a start. A `full` process noise has correlations.
    """

    interpolation: Interpolation
    readings: str = CONSTANT
    stochastic: bool = True
    law: tuple[tuple[int, int], ...] = ()
    tolerance: float = 0.0
    jumps: bool = False
    full: bool = False


class Foreseen(NamedTuple):
    """From earlier readings alone: the `states` from which each step leaves, and the mean `squares` of the signals."""

    states: np.ndarray
    squares: np.ndarray


def _next_weights(
    weights: np.ndarray | float, variance: np.ndarray, score: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """The step of EM for noises with Student's t, from their expected squares."""
    squares = (variance * (score**2 - spread) + 1).clip(0) / weights
    return (STUDENT_DOF + 1) / (STUDENT_DOF + squares)


def _power(matrix: np.ndarray, power: float, least: float, most: float = math.inf) -> np.ndarray:
    """Of a symmetric one, whose eigenvalues are first clipped."""
    values, axes = np.linalg.eigh(matrix)
    return axes * values.clip(least, most) ** power @ axes.T


@dataclass(frozen=True, eq=False)
class Noise:
    """`levels` are the absolute and the relative variance of each channel, and then the process's of each state.

    Each level has its `freedom`, and the `pace` of its last change. Under heavy tails, `weights` divide
    the variance of each reading, and `step_weights` that of each step. A full process noise has a `correlation`.
    """

    library: Library
    kind: Kind
    levels: np.ndarray
    exponents: np.ndarray
    weights: np.ndarray | float = 1.0
    freedom: np.ndarray | None = None
    pace: np.ndarray | float = 0.0
    foreseen: Foreseen | None = None
    step_weights: np.ndarray | float = 1.0
    correlation: np.ndarray | None = None

    @classmethod
    def first(cls, library: Library, kind: Kind, most: float = _ROUGH) -> Noise:
        """One under which a field of zero can follow the data. The readings' is at `most` so many deviations."""
        scales = library.record.scales
        absolute = (scales.noise.clip(0.01, most) * scales.scale) ** 2
        absolute = absolute if library.record.obs_std is None else library.record.obs_std**2
        process = 0.3 * library.states.scale**2 / scales.time
        plain = Kind(kind.interpolation)
        return cls(library, plain, np.r_[absolute, 0 * absolute, process], np.zeros(0)).of_kind(kind)

    @property
    def parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The absolute, the relative and the process levels."""
        channels = len(self.library.record.scales.scale)
        return self.levels[:channels], self.levels[channels : 2 * channels], self.levels[2 * channels :]

    def of_kind(self, kind: Kind) -> Noise:
        """A start for another kind, with about as much noise."""
        (absolute, relative, process), record = self.parts, self.library.record
        if kind.readings != self.kind.readings:
            squares = record.scales.loc**2 + record.scales.scale**2
            total, share = absolute + relative * squares, 0.7 * (kind.readings == PROPORTIONAL)
            # Below the least level, a start would have more evidence than any fit that follows it.
            absolute = np.maximum((1 - share) * total, (LEAST_READING * record.scales.scale) ** 2)
            relative = share * total / squares
        if kind.stochastic and not self.kind.stochastic:
            process = 1e-3 * self.library.states.scale**2 / record.scales.time
        known = dict(zip(self.kind.law, self.exponents))
        weights = self.weights if kind.readings == self.kind.readings else 1.0
        exponents = np.array([known.get(entry, 0.0) for entry in kind.law])
        levels = np.r_[np.maximum(absolute, (kind.tolerance * record.scales.scale) ** 2), relative, process]
        step_weights = self.step_weights if kind.jumps else 1.0
        noise = Noise(
            self.library, kind, levels, exponents, weights, foreseen=self.foreseen, step_weights=step_weights
        )
        if not kind.full:
            return noise
        return replace(
            noise, correlation=np.eye(len(process)) if self.correlation is None else self.correlation
        )

    def loosened(self, level: float) -> Noise:
        """With a process noise of at least so many standard deviations per typical step."""
        least = (level * self.library.states.scale) ** 2 / self.library.record.data.dt
        levels = np.r_[self.parts[0], self.parts[1], np.maximum(self.parts[2], least)]
        return replace(self, kind=self.kind._replace(stochastic=True), levels=levels, freedom=None, pace=0.0)

    def _known(self, z: np.ndarray) -> Foreseen:
        """What the variances depend on. Without process noise the path `z` follows from the parameters, and serves."""
        if self.kind.stochastic and self.foreseen is not None:
            return self.foreseen
        record = self.library.record
        return Foreseen(np.roll(z, 1, 0), z[record.times, record.channels] ** 2)

    def _features(self, z: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.library.standard_features(self._known(z).states))

    def _step_shapes(self, z: np.ndarray) -> np.ndarray:
        shapes = self.library.record.dt[:, None] / self.step_weights
        if self.kind.law:
            exponents = np.zeros((len(self.library.features), z.shape[1]))
            exponents[tuple(np.array(self.kind.law).T[::-1])] = self.exponents
            shapes = shapes * np.exp(self._features(z) @ exponents)
        return shapes

    def variances(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Along the path `z`: of the steps `(time, state)`, and of the readings `(time, channel)`."""
        (absolute, relative, process), record = self.parts, self.library.record
        scale = self.library.states.scale
        steps = self._step_shapes(z) * process + (LEAST_PROCESS * scale) ** 2
        steps[record.starts] = self.library.first_variance
        readings = absolute + relative * z[:, : len(absolute)] ** 2
        if self.kind.readings == PROPORTIONAL:
            channels = record.channels
            readings[record.seen] = absolute[channels] + relative[channels] * self._known(z).squares
        if self.kind.readings == HEAVY:
            readings[record.seen] /= self.weights
        return steps, readings

    @property
    def matters(self) -> np.ndarray:
        """By state, whether its process noise can be told from none."""
        assert self.freedom is not None
        return self.freedom[-len(self.parts[2]) :] > NEGLIGIBLE

    @property
    def settling(self) -> bool:
        """Whether a process noise that the kind does not have is still on its way to zero."""
        return not self.kind.stochastic and bool(self.parts[2].any())

    def _squared_scores(
        self, z: np.ndarray, scores: Noises, spreads: Noises
    ) -> tuple[np.ndarray, np.ndarray]:
        """By level, their sum as found and as expected. Half the difference is the slope of the log evidence."""
        record, channels = self.library.record, len(self.parts[0])
        shapes, signal = self._step_shapes(z), self._known(z).squares

        def totals(steps: np.ndarray, readings: np.ndarray) -> np.ndarray:
            absolute = np.bincount(record.channels, readings / self.weights, channels)
            relative = np.bincount(record.channels, readings * signal, channels)
            return np.concatenate([absolute, relative, (shapes * steps).sum(0)])

        return totals(scores.process**2, scores.reading**2), totals(*spreads)

    def _with_next_matrix(self, changed: Noise, scores: np.ndarray, information: np.ndarray) -> Noise:
        """MacKay's rule for a matrix, in the coordinates in which the present process noise is white."""
        assert self.correlation is not None and changed.freedom is not None
        dt, states = self.library.record.dt, len(self.correlation)
        root = np.sqrt(self.parts[2])[:, None] * np.linalg.cholesky(self.correlation)
        expected = root.T @ np.tensordot(dt, information, 1) @ root
        found = root.T @ (scores.T * dt) @ scores @ root
        damping = _power(expected, -0.5, least=1e-9)
        ratio = _power(damping @ found @ damping, 1.0, math.exp(-_LONGEST_CHANGE), math.exp(_LONGEST_CHANGE))
        matrix = root @ ratio @ root.T
        process = matrix.diagonal()
        correlation = (1 - _LEAST_OWN) * matrix / np.sqrt(process * process[:, None]) + _LEAST_OWN * np.eye(
            states
        )
        freedom = np.r_[changed.freedom[:-states], (root @ expected @ np.linalg.inv(root)).diagonal().clip(0)]
        levels = np.r_[changed.levels[:-states], process]
        return replace(changed, levels=levels, freedom=freedom, correlation=correlation)

    def updated(self, z: np.ndarray, scores: Noises, spreads: Noises, covariances: np.ndarray) -> Noise:
        """After the smoother along `z` has found these `scores`, whose variances are `spreads`.

        The `covariances` are those of each step's scores.
        """
        record, channels = self.library.record, len(self.parts[0])
        found, expected = self._squared_scores(z, scores, spreads)
        freedom = (self.levels * expected).clip(0)
        change = np.log(np.where(freedom > 0, found / expected, 1.0).clip(1e-3))
        haste = np.where(change * self.pace > 0, (np.abs(self.pace) * _HASTE).clip(max=_MOST_HASTE), 1.0)
        levels = self.levels * np.exp((haste * change).clip(-_LONGEST_CHANGE, _LONGEST_CHANGE))
        # Factors would take long to lift a level that a poorer model has let vanish. Fisher's scoring does not.
        information = np.bincount(record.channels, (spreads.reading / self.weights) ** 2, channels)
        lifted = _LIFT * (found - expected)[:channels] / information
        levels[:channels] = np.fmax(levels[:channels], lifted).clip(
            (LEAST_READING * record.scales.scale) ** 2
        )
        if record.obs_std is not None:
            levels[:channels] = record.obs_std**2
        levels[:channels] = levels[:channels].clip((self.kind.tolerance * record.scales.scale) ** 2)
        if not self.kind.stochastic:
            levels[2 * channels :] = (
                self.parts[2] * math.exp(-_LONGEST_CHANGE) * (freedom[2 * channels :] > 1)
            )
        changed = replace(self, levels=levels, freedom=freedom, pace=np.sign(change) * haste)
        if self.kind.full:
            changed = self._with_next_matrix(changed, scores.process, covariances)
        if self.kind.jumps:
            variance = self._step_shapes(z) * self.parts[2]
            weights = _next_weights(self.step_weights, variance, scores.process, spreads.process)
            changed = replace(changed, step_weights=weights)
        if self.kind.readings == HEAVY:
            variance = self.parts[0][record.channels] / self.weights
            weights = _next_weights(self.weights, variance, scores.reading, spreads.reading)
            changed = replace(changed, weights=weights)
        if self.kind.law:
            changed = replace(changed, exponents=self._next_exponents(z, scores, spreads))
        return changed

    def law_regression(
        self, z: np.ndarray, scores: Noises, spreads: Noises, state: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The information and the score of the exponents of all features, in the law of this `state`."""
        variance = (self._step_shapes(z) * self.parts[2])[:, state]
        weights = variance * spreads.process[:, state] / 2
        features = self._features(z)
        features = features - weights @ features / max(weights.sum(), 1e-300)
        return (features.T * weights) @ features, (
            variance * scores.process[:, state] ** 2 / 2 - weights
        ) @ features

    def _next_exponents(self, z: np.ndarray, scores: Noises, spreads: Noises) -> np.ndarray:
        """One step of Fisher's scoring, under standard normal priors."""
        (states, features), exponents = np.array(self.kind.law).T, self.exponents.copy()
        for state in np.unique(states):
            information, score = self.law_regression(z, scores, spreads, state)
            own = features[states == state]
            step = np.linalg.solve(
                information[own][:, own] + np.eye(len(own)), score[own] - exponents[states == state]
            )
            exponents[states == state] += step / max(1.0, 2 * np.abs(step).max())
        return exponents

    def log_weight(self) -> float:
        """What this noise adds to the Gaussian evidence: heavy tails' correction, less the price of all it fits.

        A level's prior is flat over three decades. One without a degree of freedom is as good as absent.
        """
        assert self.freedom is not None
        prices = (1 + np.log1p(2 * self.freedom) / 2) * self.freedom.clip(max=1)
        total = -prices.sum() - _KIND_PRICE * ((self.kind.readings != CONSTANT) + self.kind.stochastic)
        for (state, _), exponent in zip(self.kind.law, self.exponents):
            freedom = self.freedom[2 * len(self.parts[0]) + state]
            total -= _KIND_PRICE + (math.log1p(freedom / 2) + exponent**2) / 2
        if self.kind.full:
            each = self.freedom[2 * len(self.parts[0]) :]
            shared = np.minimum(each, each[:, None])[np.tril_indices(len(each), -1)]
            total -= _KIND_PRICE + np.log1p(shared).sum() / 2
        if self.kind.readings == HEAVY:
            weights = np.broadcast_to(self.weights, self.library.record.times.shape)
            total += (_HEAVY_CONSTANT + STUDENT_DOF / 2 * (np.log(weights) - weights)).sum()
        if self.kind.jumps:
            total += np.sum(STUDENT_DOF / 2 * (np.log(self.step_weights) - self.step_weights + 1))
        return float(total)

    def law(self) -> tuple[np.ndarray, list[tuple[int, int, float]]]:
        """The process levels and the law's exponents, for features in the data's units."""
        process, entries = self.parts[2].copy(), []
        for (state, feature), standard in zip(self.kind.law, self.exponents):
            entries.append((state, feature, exponent := standard / self.library.feature_scale[feature]))
            process[state] *= np.exp(-exponent * self.library.feature_loc[feature])
        return process, entries

    def smallest(self) -> float:
        """The noise of the most exact channel, in its standard deviations."""
        absolute, relative, _ = self.parts
        scales = self.library.record.scales
        process = self.parts[2][: len(absolute)] * self.library.record.data.dt
        return float(np.sqrt(((absolute + process) / scales.scale**2 + relative).min()))
