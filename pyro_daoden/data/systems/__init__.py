"""Seeded simulators of the paper's benchmark systems."""

from .lorenz import Simulation, legendre, lorenz63, lorenz63_stochastic, lorenz96

__all__ = ["Simulation", "legendre", "lorenz63", "lorenz63_stochastic", "lorenz96"]
