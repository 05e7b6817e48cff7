"""The search from end to end: one library, then those with further hidden states, and the choice among all."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from . import errors, origins
from .description import coefficient_lines
from .finalists import finalists, winner
from .library import States
from .record import Record
from .refit import Fitted
from .search import MARGIN, Among, Model, Search
from .stages import (
    LEAST_PASSES,
    THOROUGH,
    Plan,
    begin,
    glance,
    linear_search,
    tempered_search,
    try_correlations,
    try_law,
    unexplained_states,
    widen,
)
from .states import first_path, library_for, with_rates, with_velocity

_CLOSED, _GLANCED = 16, 4  # centred models that are fitted again, after a whole search and after a glance
_NOTHING = False, -math.inf  # the rank of no model


class Found(NamedTuple):
    """The best `models` in order. They are `overruled` if others had more evidence, but did not forecast as well.

    The search was `misled` if the screening from the best one promised gains that the fits were far from. The
    `most` is the best rank by evidence alone.
    """

    models: list[Model]
    overruled: bool
    misled: bool
    most: tuple[bool, float]


def finish(searches: list[Search], plan: Plan, seed: int) -> Found:
    """Settle on one search, and fit the rivals of its best model, which the probabilities need."""
    among: Among = None if True in plan.stochastic else False
    widest = list({own.library: own for own in reversed(searches) if own.best()}.values())
    for own in widest if among is None else ():
        try_law(own)
        if plan.full:
            try_correlations(own)
    search, overruled = _leader(searches), False
    most = max((model.rank for model in search.best()[:1]), default=_NOTHING)
    if among is None and search.best() and errors.dependence((first := search.best()[0]).fitted):
        linear = [linear_search(own, plan) for own in widest]
        chosen = winner(finalists([*searches, *linear], first, seed))
        chosen = winner([chosen, *finalists(tempered_search(chosen.search, chosen.model), first, seed)])
        if overruled := chosen.model is not first:
            search, searches, among = chosen.search, [chosen.search], chosen.model.kind
    search.budget.left = max(search.budget.left, LEAST_PASSES / 2)
    search.climb(search.columns, THOROUGH, among)
    models = [model for own in searches for model in own.best(among)]
    models.sort(key=lambda model: model.rank, reverse=True)
    safe = [model for model in models if model.kept == 1]
    models = safe if overruled and safe else models
    best = models[0].fitted if models else None
    misled = best is not None and best.library is search.library and best.choice in search.misleading
    if search.library.offer.origins:
        models = origins.closed(models[:_CLOSED], searches)
    return Found(models, overruled, misled, most if overruled or not models else models[0].rank)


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
            rival = _leader(
                [begun(with_velocity(record, own, state, name), guess) for state in states_to_try]
            )
            if not rival.best() or not (forced or rival.best()[0].score > leader.best()[0].score - MARGIN):
                break
            searches = ([] if forced else searches) + widen(rival, plan)
            if (leader := _leader(searches)) is not rival:
                break
        return finish(searches, plan, seed)


def _centred_rivals(best: Fitted, plan: Plan, seed: int, tick: Callable[[], object]) -> Found:
    """Other laws than the `best`, from a glance by this centred `plan`."""
    library = library_for(best.library.record, best.library.states, plan.offering, best.library.path)
    with np.errstate(all="ignore"):
        search = glance(library, plan, best.noise.kind, np.random.default_rng(seed), tick)
        closed = origins.closed(search.best()[:_GLANCED], [search])
    rivals = [own for own in closed if coefficient_lines(own.fitted).keys() != coefficient_lines(best).keys()]
    return Found(rivals, False, False, rivals[0].rank if rivals else _NOTHING)


def _joined(centred: Found, plain: Found) -> Found:
    """Where forecasts have overruled the evidence, the models cannot be ranked together."""
    if not (centred.models and plain.models):
        return centred if centred.models else plain
    if centred.overruled or plain.overruled:
        return centred if centred.most > plain.most else plain
    models = sorted(centred.models + plain.models, key=lambda model: model.rank, reverse=True)
    return (centred if models[0] is centred.models[0] else plain)._replace(models=models)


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
    found = _search(record, plan, states, hidden, seed, forced, path, tick)
    if plan.any_origin and (centres := origins.centres(record)):
        centred = plan._replace(offering=origins.centred(plan.offering, centres))
        rivals = _centred_rivals(found.models[0].fitted, centred, seed, tick) if found.models else None
        if rivals is None or rivals.most > found.most:
            rivals = _search(record, centred, states, hidden, seed, forced, path, tick)
        found = _joined(rivals, found)
    if not found.models:
        raise ValueError(
            "No model could be fitted to these data. If you gave required terms, their signs may contradict the data, "
            "or they may overflow. Otherwise check the data for gross errors."
        )
    return found
