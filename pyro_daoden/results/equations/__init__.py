"""A polynomial field as equations in data units, with error bars."""

from .estimate import equations
from .text import Equations

__all__ = ["Equations", "equations"]
