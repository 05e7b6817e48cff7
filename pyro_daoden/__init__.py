"""Learn governing equations from noisy, gappy time series."""

from .data import systems
from .data.observations import Observations

__all__ = ["Observations", "systems"]
