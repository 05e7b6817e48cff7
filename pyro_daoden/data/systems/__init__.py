"""Seeded simulators of the paper's benchmark systems, and of a film.

Each gives so many `sequences` of so many `steps`, and each entry goes missing independently with probability `missing`.
The Lorenz systems start on the attractor, and the noise of a channel is `noise` times its standard deviation.
"""

from .film import pendulum_film
from .lorenz import legendre, lorenz63, lorenz63_stochastic, lorenz96
from .simulation import Simulation

__all__ = ["Simulation", "legendre", "lorenz63", "lorenz63_stochastic", "lorenz96", "pendulum_film"]
