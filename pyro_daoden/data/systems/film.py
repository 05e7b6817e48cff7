"""A film of a swinging pendulum."""

from __future__ import annotations

import numpy as np

from .simulation import Simulation, check_size, observe, record, runge_kutta

_DT = 0.1
_LENGTH, _RADIUS = 0.7, 0.2  # of the rod and of the bob, in a picture that spans -1 to 1


def _field(z: np.ndarray) -> np.ndarray:
    return np.stack([z[..., 1], -4 * np.sin(z[..., 0])], -1)


def pendulum_film(
    sequences: int = 60,
    steps: int = 50,
    *,
    pixels: int = 16,
    noise: float = 0.05,
    missing: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """A pendulum that swings out by 0.5 to 2 radians, in pictures of `pixels` × `pixels`, row by row, every 0.1.

    The states are its angle and angular velocity. The bob has the brightness 1, and each pixel the noise `noise`.
    """
    check_size(sequences, steps, pixels**2)
    rng = np.random.default_rng(seed)
    swing = rng.uniform(0.5, 2.0, sequences)
    start = np.stack([swing, np.zeros(sequences)], -1)
    start = runge_kutta(_field, rng.uniform(0, 4, (sequences, 1)), 100)(start)
    states = record(runge_kutta(_field, _DT, 4), start, 0, steps)
    angle, grid = states[..., 0, None, None], np.linspace(-1, 1, pixels)
    squares = (grid - _LENGTH * np.sin(angle)) ** 2 + (grid[:, None] - _LENGTH * np.cos(angle)) ** 2
    clean = np.exp(-squares / (2 * _RADIUS**2)).reshape(sequences, steps, -1)
    return observe(states, clean, np.full(pixels**2, noise), missing, _DT, rng)
