"""Where no candidate is the law, choose the one that simulates held-out stretches best.

The evidence judges one step ahead. On a precise record ever more terms then go to polish that step, at the cost of all
later ones. If the readings are taken to be only as exact as a *tolerance*, the filter must rely on the field over
longer times, and a term that gains less is not worth its price. So the search is repeated at several tolerances, and
the best model of each simulates stretches of the record that its parameters were not fitted to.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import errors
from .held_out import squared_errors
from .search import Model, Search
from .stages import at_tolerance

_TOLERANCES = 0.5, 0.2, 0.08, 0.03, 0.01, 0.003  # standard deviations; each is within reach of the one before
# These are logarithms of a ratio of errors.
_CLEARLY = 0.1  # the gain that overrules the evidence
_PER_PARAMETER = 0.02  # the terms were chosen with all stretches in view, so each flatters the error a little
_FAR_BEHIND = math.log(2)  # the best so far: a search with such states goes no further


class Entrant(NamedTuple):
    """The best `model` of a `search`, and the `squared_errors` of its runs."""

    search: Search
    model: Model
    squares: np.ma.MaskedArray

    @classmethod
    def of(cls, search: Search, seed: int) -> Entrant:
        """`seed` draws its runs."""
        model = search.best()[0]
        return cls(search, model, np.ma.masked_invalid(squared_errors(model.fitted, seed)))

    def _loss(self, squares: np.ma.MaskedArray) -> np.ndarray:
        """The logarithm of the RMSE, on average over the horizons. Free runs that are lost add to it."""
        if not self.model.stable:
            return np.full(squares.shape[:-1], math.inf)
        return np.ma.filled(np.ma.log(squares).mean(-1) / 2, math.inf) - math.log(self.model.kept)

    @property
    def loss(self) -> float:
        """Over all stretches."""
        return float(self._loss(self.squares.mean(0)))

    @property
    def cost(self) -> float:
        """With the price of its parameters."""
        return self.loss + _PER_PARAMETER * len(self.model.fitted.theta)

    def beats(self, other: Entrant) -> bool:
        """Clearly, and not by the luck of one stretch or two."""
        ahead = self._loss(self.squares) < other._loss(other.squares) - _CLEARLY
        return self.loss < other.loss - _CLEARLY and bool(ahead.mean() > 1 / 2)


def is_in_doubt(model: Model) -> bool:
    """Whether it may not be the law. Under controls, a process noise may stand for what the field makes of them."""
    fitted = model.fitted
    driven = bool(fitted.library.record.data.control_names)
    return bool(errors.dependence(fitted) or (driven and fitted.noise.matters.any()))


def _entrants(searches: Sequence[Search], tolerances: Sequence[float], seed: int) -> list[Entrant]:
    """The best of each of the `searches`, followed by its like at the `tolerances`."""
    chains = [[Entrant.of(search, seed)] for search in searches]
    going = chains
    for tolerance in tolerances:
        for chain in going:
            first, last = chain[0], chain[-1]
            further = at_tolerance(first.search, tolerance, [first.model.fitted, last.model.fitted])
            chain += [Entrant.of(further, seed)] if further.best() else []
        costs = [min(own.cost for own in chain) for chain in going]
        going = [chain for chain, cost in zip(going, costs) if cost <= min(costs) + _FAR_BEHIND]
    return [entrant for chain in chains for entrant in chain]


def best_simulating(searches: Sequence[Search], seed: int) -> Search:
    """The one whose best model wins. The first of the `searches` has the most evidence, and each has other states."""
    first = searches[0].best()[0].fitted
    noise = np.sqrt(first.noise.variances(first.z)[1].mean(0)) / first.library.record.scales.scale
    holder, *others = _entrants(searches, [own for own in _TOLERANCES if own > noise.min()], seed)
    return min((own for own in others if own.beats(holder)), key=lambda own: own.cost, default=holder).search
