"""The search from end to end: one library, then those with further hidden states, and the choice among all."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..data import statistics
from ..data.observations import Observations
from ..model.record import Record
from . import origins, tolerances
from .description import coefficient_lines
from .library import States
from .refit import Fitted
from .search import MARGIN, Among, Model, Search
from .stages import (
    LEAST_PASSES,
    THOROUGH,
    Plan,
    begin,
    glance,
    try_correlations,
    try_law,
    unexplained_states,
    widen,
)
from .states import first_path, library_for, with_hidden, with_inflow, with_rates

MOST_STATES = 20  # even their linear terms are 400
_MOST_ENTRIES = 100_000  # a search goes through them some thousand times
_CLOSED, _GLANCED = 16, 4  # centred models that are fitted again, after a whole search and after a glance


def affordable(data: Observations) -> Observations:
    """All of `data`, or an evenly spread sample."""
    return statistics.small_sample(data, _MOST_ENTRIES)[:]


class Found(NamedTuple):
    """The best `models` in order, and the `searches` that they are from: one for each set of states, the best first.

    The search was `misled` if the screening from the best one promised gains that the fits were far from. The models
    have `overruled` others with more evidence if they simulate better.
    """

    models: list[Model]
    searches: list[Search]
    misled: bool = False
    overruled: bool = False

    @property
    def rank(self) -> tuple[bool, float]:
        """That of the best."""
        return self.models[0].rank if self.models else (False, -math.inf)


def _ranked(searches: Sequence[Search], among: Among) -> list[Model]:
    models = [model for own in searches for model in own.best(among)]
    models.sort(key=lambda model: model.rank, reverse=True)
    return origins.closed(models[:_CLOSED], searches) if searches[0].library.offer.origins else models


def finish(searches: list[Search], plan: Plan) -> Found:
    """Settle on one search, and fit the rivals of its best model, which the probabilities need."""
    among: Among = None if True in plan.stochastic else False
    widest = list({own.library: own for own in reversed(searches) if own.best()}.values())
    for own in widest if among is None else ():
        try_law(own)
        if plan.full:
            try_correlations(own)
    search = _leader(searches)
    search.budget.left = max(search.budget.left, LEAST_PASSES / 2)
    search.climb(search.columns, THOROUGH, among)
    misled = any(best.fitted.choice in search.misleading for best in search.best(among)[:1])
    widest.sort(key=lambda own: own.best()[0].rank, reverse=True)
    return Found(_ranked(searches, among), widest, misled)


def _by_simulation(found: Found, seed: int) -> Found:
    with np.errstate(all="ignore"):
        search = tolerances.best_simulating(found.searches, seed)
        models = [] if search is found.searches[0] else _ranked([search], None)
    return Found(models, [search], overruled=True) if models else found


def _leader(searches: Sequence[Search]) -> Search:
    return max(searches, key=lambda search: [model.rank for model in search.best()[:1]])


def _search(
    record: Record,
    plan: Plan,
    states: States,
    hidden: Sequence[str | None],
    seed: int,
    forced: bool,
    path: np.ndarray | None,
    tick: Callable[[], object],
) -> Found:
    random = np.random.default_rng(seed)

    def begun(own: States, guess: np.ndarray) -> Search:
        return begin(
            library_for(record, own, plan.offering, with_rates(record, own, guess)), plan, random, tick
        )

    with np.errstate(all="ignore"):  # a wrong model may overflow, and then loses
        searches = widen(leader := begun(states, first_path(record) if path is None else path), plan)
        for name in hidden:
            own = leader.library.states
            if not (
                leader.best() and (states_to_try := own.equations if forced else unexplained_states(leader))
            ):
                break
            guess = leader.best()[0].fitted.z
            rival = _leader([begun(with_hidden(record, own, state, name), guess) for state in states_to_try])
            if not rival.best() or not (forced or rival.best()[0].score > leader.best()[0].score - MARGIN):
                break
            searches = ([] if forced else searches) + widen(rival, plan)
            if not forced:
                states = with_hidden(record, own, list(rival.library.states.fed)[-1], upstream=True)
                cascade = begun(states, with_inflow(record, states, rival.best()[0].fitted.z))
                gains = cascade.best() and cascade.best()[0].score > leader.best()[0].score
                searches += widen(cascade, plan) if gains else [cascade]
            if (leader := _leader(searches)) is not rival:
                break
        return finish(searches, plan)


def _centred_rivals(best: Fitted, plan: Plan, seed: int, tick: Callable[[], object]) -> Found:
    """Other laws than the `best`, from a glance by this centred `plan`."""
    library = library_for(best.library.record, best.library.states, plan.offering, best.library.path)
    with np.errstate(all="ignore"):
        search = glance(library, plan, best.noise.kind, np.random.default_rng(seed), tick)
        closed = origins.closed(search.best()[:_GLANCED], [search])
    rivals = [own for own in closed if coefficient_lines(own.fitted).keys() != coefficient_lines(best).keys()]
    return Found(rivals, [search])


def _joined(centred: Found, plain: Found) -> Found:
    models = sorted(centred.models + plain.models, key=lambda model: model.rank, reverse=True)
    return max(plain, centred, key=lambda found: found.rank)._replace(models=models)


def discover(
    record: Record,
    plan: Plan,
    states: States,
    hidden: Sequence[str | None],
    *,
    seed: int,
    forced: bool = False,
    path: np.ndarray | None = None,
    tick: Callable[[], object] = lambda: None,
) -> Found:
    """Velocities with the names in `hidden` are added while that gains, or if `forced`."""
    statistics.warn_of_constants(record.data, record.scales)
    found = _search(record, plan, states, hidden, seed, forced, path, tick)
    if plan.any_origin and (centres := origins.centres(record)):
        centred = plan._replace(offering=origins.centred(plan.offering, centres))
        rivals = _centred_rivals(found.models[0].fitted, centred, seed, tick) if found.models else None
        if rivals is None or rivals.rank > found.rank:
            rivals = _search(record, centred, states, hidden, seed, forced, path, tick)
        found = _joined(rivals, found)
    if not found.models:
        raise ValueError(
            "No model could be fitted to these data. If you gave required terms, their signs may contradict the data, "
            "or they may overflow. Otherwise check the data for gross errors."
        )
    if True in plan.stochastic and tolerances.is_in_doubt(found.models[0]):
        return _by_simulation(found, seed)
    return found
