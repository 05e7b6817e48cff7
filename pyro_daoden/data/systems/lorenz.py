"""The Lorenz systems under the paper's protocol."""

from __future__ import annotations

import numpy as np

from .simulation import Simulation, check_size, observe, record, runge_kutta

L63_STD = np.array([7.890, 8.986, 8.540])
L96_STD = 3.64
GAMMA = 5.0


def lorenz63_field(z: np.ndarray) -> np.ndarray:
    """dz/dt for σ = 10, ρ = 28 and β = 8/3."""
    a, b, c = z[..., 0], z[..., 1], z[..., 2]
    return np.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], -1)


def lorenz96_field(z: np.ndarray) -> np.ndarray:
    """dz/dt on a ring of sites, with forcing 8."""
    return (np.roll(z, -1, -1) - np.roll(z, 2, -1)) * np.roll(z, 1, -1) - z + 8


def lorenz63_diffusion(z: np.ndarray) -> np.ndarray:
    """The factor of each equation's own Brownian motion in the stochastic system."""
    return np.stack([np.zeros_like(z[..., 0]), 28 - z[..., 2], z[..., 1]], -1) / np.sqrt(GAMMA)


def _lorenz63_states(sequences: int, steps: int, rng: np.random.Generator) -> np.ndarray:
    start = rng.normal([0, 0, 24], L63_STD, (sequences, 3))
    return record(runge_kutta(lorenz63_field, 0.01, 2), start, 1500, steps)


def lorenz63(
    sequences: int = 200, steps: int = 150, *, noise: float = 1 / 3, missing: float = 0.0, seed: int = 0
) -> Simulation:
    """Lorenz-63, sampled every 0.01."""
    check_size(sequences, steps, 3)
    rng = np.random.default_rng(seed)
    states = _lorenz63_states(sequences, steps, rng)
    return observe(states, states, noise * L63_STD, missing, 0.01, rng)


def lorenz63_stochastic(
    sequences: int = 200, steps: int = 150, *, noise: float = 1 / 3, missing: float = 0.0, seed: int = 0
) -> Simulation:
    """The stochastic Lorenz-63 system with γ = 5: Euler–Maruyama at 1e-4, sampled every 0.01."""
    check_size(sequences, steps, 3)
    rng = np.random.default_rng(seed)
    damping, h = np.array([2, 2, 4]) / GAMMA, 1e-4

    def advance(z: np.ndarray) -> np.ndarray:
        for shock in np.sqrt(h) * rng.standard_normal((100, *z.shape)):
            z = z + h * (lorenz63_field(z) - damping * z) + lorenz63_diffusion(z) * shock
        return z

    states = record(advance, _lorenz63_states(sequences, 1, rng)[:, 0], 300, steps)
    return observe(states, states, noise * L63_STD, missing, 0.01, rng)


def lorenz96(
    sequences: int = 200,
    steps: int = 150,
    *,
    sites: int = 40,
    noise: float = 0.194,
    missing: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """Lorenz-96, sampled every 0.05."""
    check_size(sequences, steps, sites)
    rng = np.random.default_rng(seed)
    start = rng.normal(2.3, L96_STD, (sequences, sites))
    states = record(runge_kutta(lorenz96_field, 0.05, 5), start, 200, steps)
    return observe(states, states, np.full(sites, noise * L96_STD), missing, 0.05, rng)


def legendre(
    sequences: int = 200, steps: int = 150, *, noise: float = 0.194, missing: float = 0.0, seed: int = 0
) -> Simulation:
    """Lorenz-63 seen through 128 channels: Σᵢ Pᵢ₋₁·uᵢ + Pᵢ₊₂·uᵢ³ with u = z/40."""
    check_size(sequences, steps, 128)
    rng = np.random.default_rng(seed)
    states = _lorenz63_states(sequences, steps, rng)
    modes = np.polynomial.legendre.legvander(np.linspace(-1, 1, 128), 5)
    clean = np.concatenate([states / 40, (states / 40) ** 3], -1) @ modes.T
    return observe(states, clean, noise * clean.std((0, 1)), missing, 0.01, rng)
