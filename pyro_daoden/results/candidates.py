"""The models among which `discover` chose."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from .equations.text import Equations

if TYPE_CHECKING:
    from .fit import Fit


class Candidate(NamedTuple):
    """A model's `probability` among all that were fitted, and its own `fit`, whose forecasts are its alone."""

    probability: float
    fit: Fit

    def equations(self) -> Equations:
        """Those of the fit."""
        return self.fit.equations()

    def __repr__(self) -> str:
        return f"\nProbability {self.probability:.2g}:\n{self.equations()}\n"
