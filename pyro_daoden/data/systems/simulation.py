"""What all simulators share: the integration, the noise and the gaps."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...memory import check_memory
from ..observations import Observations

Field = Callable[[np.ndarray], np.ndarray]


class Simulation(NamedTuple):
    """Noisy `data`, with the true `states` and noise level that are meant for scoring."""

    data: Observations
    states: np.ndarray
    obs_std: np.ndarray


def runge_kutta(field: Field, dt: float | np.ndarray, substeps: int) -> Field:
    """The map that advances a state by `dt`."""
    h = dt / substeps

    def advance(z: np.ndarray) -> np.ndarray:
        for _ in range(substeps):
            slope, total = np.zeros_like(z), np.zeros_like(z)
            for reach, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
                slope = field(z + reach * h * slope)
                total += weight * slope
            z = z + h / 6 * total
        return z

    return advance


def record(advance: Field, z: np.ndarray, burn_in: int, steps: int) -> np.ndarray:
    """The states `(sequence, time, state)` after a burn-in from `z`."""
    for _ in range(burn_in):
        z = advance(z)
    path = [z]
    for _ in range(steps - 1):
        path.append(advance(path[-1]))
    return np.stack(path, 1)


def observe(
    states: np.ndarray,
    clean: np.ndarray,
    obs_std: np.ndarray,
    missing: float,
    dt: float,
    rng: np.random.Generator,
) -> Simulation:
    """The `clean` readings of the `states`, with noise and gaps."""
    if not 0 <= missing < 1 or (obs_std < 0).any():
        raise ValueError("noise must be at least 0, and missing a fraction from 0 up to but excluding 1.")
    values = clean + obs_std * rng.standard_normal(clean.shape)
    values[rng.random(clean.shape) < missing] = np.nan
    names = ["x", "y", "z"] if clean.shape[-1] == 3 else None
    return Simulation(Observations(values, dt=dt, names=names), states, obs_std)


def check_size(sequences: int, steps: int, channels: int) -> None:
    """Refuse a simulation that memory cannot hold."""
    size = 3 * 8 * int(sequences) * int(steps) * int(channels)  # the states, the readings and their copy
    check_memory(f"{sequences:,} sequences of {steps:,} steps", size, "Simulate fewer, or shorter ones.")
