"""Where no candidate is the law, choose the one that simulates held-out stretches best.

The evidence judges one step ahead. On a precise record ever more terms then go to polish that step, at the cost of all
later ones. If the readings are taken to be only as exact as a *tolerance*, the filter must rely on the field over
longer times, and a term that gains less is not worth its price. So the search is repeated at several tolerances, and
the best model of each simulates stretches of the record that its coefficients were not fitted to.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..inference.refinement.held_out import CLEARLY, Simulator, Standing, winner
from ..kernels import LANES
from . import errors
from .noise import Noise
from .refit import Fitted, refit
from .runs import Runner
from .search import Model, Search
from .stages import among_linear_terms, at_tolerance

TOLERANCES = 0.5, 0.2, 0.08, 0.03, 0.01, 0.003  # standard deviations; each is within reach of the one before
_FAR_BEHIND = math.log(2)  # the best cost so far: a search with such states goes no further


def is_in_doubt(model: Model) -> bool:
    """Whether it may not be the law. Under controls, a process noise may stand for what the field makes of them."""
    fitted = model.fitted
    driven = bool(fitted.library.record.data.control_names)
    return bool(errors.dependence(fitted) or (driven and fitted.noise.matters.any()))


def with_true_noise(fitted: Fitted) -> Fitted:
    """With the path and the noise that its field has under no tolerance. θ and its error stay."""
    kind = fitted.noise.kind
    if not kind.tolerance:
        return fitted
    noise = fitted.noise.loosened(kind.tolerance).of_kind(kind._replace(tolerance=0.0))
    exact = refit(fitted.choice, fitted.theta, fitted.z, noise, free=slice(0))
    return fitted if exact is None else replace(exact, theta=fitted.theta, root=fitted.root)


def theta_without(fitted: Fitted, stretch: np.ndarray) -> np.ndarray:
    """θ with the coefficients that the rows outside this `stretch` give. It is NaN if those cannot be fitted.

    The constants inside the terms stay, since a limit that only this stretch reaches would go anywhere.
    """
    rows, known = np.delete(np.arange(len(fitted.z)), stretch), fitted.noise
    noise = Noise(
        fitted.library.on(rows), known.kind, known.levels, known.exponents, correlation=known.correlation
    )
    found = refit(fitted.choice, fitted.theta, fitted.z[rows], noise, free=slice(len(fitted.choice)))
    return fitted.theta * np.nan if found is None else found.theta


def _mean_run(
    runner: Runner, channels: int, random: np.random.Generator, origin: int, steps: int
) -> np.ndarray:
    rows = origin + 1 + np.arange(steps)
    white = random.standard_normal((steps, runner.z.shape[1], LANES // 2))
    runs = runner.run(np.full(LANES, origin), rows[:, None].repeat(LANES, 1), np.dstack([white, -white]))
    return runs[..., :channels].mean(0)


class _Entrant(NamedTuple):
    search: Search
    standing: Standing

    @classmethod
    def of(cls, search: Search, seed: int) -> _Entrant:
        model, random = search.best()[0], np.random.default_rng(seed)
        fitted, record = model.fitted, search.library.record
        exact = with_true_noise(fitted)

        def fitted_without(stretch: np.ndarray) -> Simulator:
            return partial(
                _mean_run, Runner(exact, theta_without(fitted, stretch)), len(record.data.names), random
            )

        return cls(search, Standing.of(record, fitted_without, len(fitted.theta), model.kept * model.stable))


def best_simulating(searches: Sequence[Search], seed: int) -> Search:
    """The one whose best model wins. The first of the `searches` has the most evidence, and each has other states."""
    first = searches[0].best()[0].fitted
    noise = np.sqrt(first.noise.variances(first.z)[1].mean(0)) / first.library.record.scales.scale
    going = chains = [[_Entrant.of(search, seed)] for search in searches]
    for tolerance in (own for own in TOLERANCES if own > noise.min()):
        for chain in going:
            starts = [own.search.best()[0].fitted for own in (chain[0], chain[-1])]
            if (further := at_tolerance(chain[0].search, tolerance, starts)).best():
                chain.append(_Entrant.of(further, seed))
        costs = [min(own.standing.cost for own in chain) for chain in going]
        going = [chain for chain, cost in zip(going, costs) if cost <= min(costs) + _FAR_BEHIND]
    entrants = [entrant for chain in chains for entrant in chain]
    entrants += [_Entrant.of(own, seed) for own in map(among_linear_terms, searches) if own.best()]
    margin = 0.0 if errors.dependence(first) else CLEARLY
    return entrants[winner([own.standing for own in entrants], margin)].search
