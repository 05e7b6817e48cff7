"""The stages of the search in one library: monomials, the kind of noise, the other terms, and plainer rivals."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..inference.choices import MOST_CORRELATED
from . import subsets
from .library import Library
from .linear import linearised
from .noise import READINGS, Kind, Noise
from .refit import PASSES, Fitted
from .search import Budget, Effort, Search
from .terms import Offering

_QUICK, THOROUGH = Effort(1, 4), Effort(3, 16)
_WORK = 2e7  # values of states that the passes of one search may go through
LEAST_PASSES, _MOST_PASSES = 600, 6_000
_TOLERANCE_SHARE = 0.3  # of those, for a search at one tolerance
_DENSE_PASSES, MOST_DENSE = 12, 250  # a dense fit only points the way
_EXACT = 0.03  # standard deviations: a second start trusts the readings, as coarsely sampled ones need
_LOOSE_LEVELS = 0.1, 0.02, 0.004  # of the process noise per step, in standard deviations
_FEW = 3  # models without process noise, from each of which that search starts
_HOPELESS = 50.0  # nats, from which no other terms recover
_UNEXPLAINED = 0.01  # of the variance of the steps: a tenth of their size
_LAW_PRICE = 3.0  # nats


class Plan(NamedTuple):
    """The terms, and the kinds of `readings` and of process noise to choose among.

    Unless the user has named terms, the variables may have `any_origin`. The process noise may be `full`.
    """

    offering: Offering
    readings: Sequence[str] = READINGS
    stochastic: Sequence[bool] = (True, False)
    any_origin: bool = True
    full: bool = True


def _degrees(library: Library) -> np.ndarray:
    """Of each column's term; infinite unless it is a monomial."""
    degrees = [math.inf if term.powers is None else sum(dict(term.powers).values()) for term in library.terms]
    return np.array([degrees[column.term] for column in library.columns], float)


def _usable(library: Library, flags: np.ndarray) -> list[int]:
    """The columns with these `flags` whose terms are finite, and the required ones."""
    finite = np.isfinite([own[0] for own in library.widths])
    return sorted({*np.flatnonzero(flags & finite).tolist(), *library.required})


def _vary_noise(search: Search, plan: Plan, stochastic: bool | None = None) -> None:
    """Try the best model with the other kinds of readings and of interpolation."""
    for option, values in (
        ("readings", plan.readings),
        ("interpolation", search.library.record.interpolations),
    ):
        for best in search.best(stochastic)[:1]:
            for value in values:
                search.vary(best.fitted, best.kind._replace(**{option: value}))  # type: ignore[arg-type]


def try_correlations(search: Search) -> None:
    """Let the best model's process noises be correlated. Terms that only mimicked that can then go."""
    best = search.best()[0]
    if best.fitted.noise.matters.sum() > 1 and best.fitted.z.shape[1] <= MOST_CORRELATED:
        search.vary(best.fitted, kind := best.kind._replace(full=True, law=()))
        if search.best()[0].kind == kind:
            search.budget.left = max(search.budget.left, LEAST_PASSES / 2)
            search.climb(search.columns, _QUICK, kind)


def try_law(search: Search) -> None:
    """Let the best model's process noise depend on those features that its scores point to."""
    fitted = search.best()[0].fitted
    if not fitted.noise.matters.any():
        return
    try:
        linear = linearised(search.library.layout(fitted.choice), fitted.theta, fitted.z, fitted.noise)
    except FloatingPointError:
        return
    scores, law = linear.regression.smooth(0 * fitted.theta)[2], []
    for state in range(fitted.z.shape[1]):
        information, score = fitted.noise.law_regression(fitted.z, scores, linear.spreads, state)
        model = subsets.Gaussian(information + np.eye(len(score)), score, np.zeros(information.shape, bool))
        law += [(state, feature) for feature in subsets.ranked(model, np.full(len(score), _LAW_PRICE), ())[0]]
    if law:
        search.vary(fitted, kind := fitted.noise.kind._replace(law=tuple(law)))
        search.budget.left = max(search.budget.left, LEAST_PASSES / 2)
        search.climb(search.columns, _QUICK, kind)


def _climb(search: Search, plan: Plan, columns: list[int]) -> None:
    """With process noise, which takes up what a wrong model misses. Then without, where that is within reach."""
    for stochastic in (True, False)[: 1 + (False in plan.stochastic)]:
        if not stochastic:
            for model in search.best(True)[:_FEW]:
                search.vary(model.fitted, model.kind._replace(stochastic=False, law=(), full=False))
        best, own = search.best(), search.best(stochastic)
        wanted = stochastic or True not in plan.stochastic
        if own and (own[0].score > best[0].score - _HOPELESS or wanted):
            search.climb(columns, _QUICK, stochastic)
            _vary_noise(search, plan, stochastic)
            search.climb(columns, _QUICK, stochastic)


def _passes(library: Library) -> float:
    return float(np.clip(_WORK / library.path.size, LEAST_PASSES, _MOST_PASSES))


def _from_zero(search: Search, columns: Sequence[int], noise: Noise, passes: int = PASSES) -> Fitted | None:
    """Fit all these columns, unless they are too many."""
    library = search.library
    theta = np.zeros(len(columns) + len(library.constants_of(columns)))
    return (
        search.refit(tuple(columns), theta, library.path, noise, passes)
        if len(columns) <= MOST_DENSE
        else None
    )


def _from_dense(search: Search, noise: Noise) -> None:
    """Descend from the fit of all monomials up to each degree. Without hidden states, the lowest is the second."""
    library, degrees = search.library, _degrees(search.library)
    for degree in np.unique(degrees[np.isfinite(degrees)].clip(1 if library.states.fed else 2)):
        columns = _usable(library, degrees <= degree)
        if dense := _from_zero(search, columns, noise, _DENSE_PASSES):
            search.descend(dense, columns, _QUICK.tries)


def _start_with_jumps(search: Search, kind: Kind, columns: list[int]) -> None:
    """A few bursts that are too fast for the samples can keep every fit from settling. Let those steps go at first."""
    quadratic = _usable(search.library, _degrees(search.library) <= 2)
    for noise in _first_noises(search.library, kind._replace(jumps=True)):
        if dense := _from_zero(search, quadratic, noise, 2 * _DENSE_PASSES):
            end = search.descend(dense, columns, _QUICK.tries)
            search.refit(end.choice, end.theta, end.z, end.noise.of_kind(kind))


def _first_noises(library: Library, kind: Kind) -> list[Noise]:
    return [Noise.first(library, kind), Noise.first(library, kind, _EXACT)]


def begin(library: Library, plan: Plan, random: np.random.Generator, tick: Callable[[], object]) -> Search:
    """Search among the simple terms. It starts from no terms, and from dense fits of each degree."""
    every, degrees = _usable(library, np.ones(len(library.columns), bool)), _degrees(library)
    search = Search(library, Budget(_passes(library), tick), random, every)
    simple = _usable(library, np.isfinite(degrees))
    kind = Kind(library.record.interpolations[0], plan.readings[0])
    _from_zero(search, library.required, Noise.first(library, kind))
    for noise in _first_noises(library, kind):
        _from_dense(search, noise)
    _climb(search, plan, simple)
    unexplained = all(best.fitted.noise.matters.any() for best in search.best()[:1])
    if unexplained and search.budget.left > LEAST_PASSES:
        _start_with_jumps(search, kind, simple)
        _climb(search, plan, simple)
    return search


def glance(
    library: Library, plan: Plan, like: Kind, random: np.random.Generator, tick: Callable[[], object]
) -> Search:
    """A brief search among the monomials, with readings and controls `like` those of another's best model."""
    degrees = _degrees(library)
    search = Search(library, Budget(LEAST_PASSES, tick), random, _usable(library, np.isfinite(degrees)))
    _from_dense(search, Noise.first(library, Kind(like.interpolation, like.readings, full=like.full)))
    _climb(search, plan._replace(readings=[like.readings]), search.columns)
    return search


def _shake(search: Search, plan: Plan, columns: list[int]) -> None:
    """Start again from the best model with more process noise, which lets each equation change alone.

    Its path may have taken a wrong turn that the process noise hides, so one start is from the first guess of it.
    """
    for best in search.best()[:1]:
        noise = Noise.first(search.library, best.kind._replace(stochastic=True, law=()), _EXACT)
        search.refit_once(best.fitted, search.library.path, noise)
    for level in _LOOSE_LEVELS:
        for best in search.best()[:1]:
            search.descend(
                replace(best.fitted, noise=best.fitted.noise.loosened(level)), columns, _QUICK.tries
            )
    _climb(search, plan, columns)


def widen(search: Search, plan: Plan) -> list[Search]:
    """Go on among all terms. Returns the search, and what it was among the simple ones."""
    simple = _usable(search.library, np.isfinite(_degrees(search.library)))
    _shake(search, plan, simple)
    if simple == search.columns:
        return [search]
    before = search.anew(0, simple)
    before.models = dict(search.models)
    _climb(search, plan, search.columns)
    _shake(search, plan, search.columns)
    return [search, before]


def among_linear_terms(origin: Search) -> Search:
    """A search like the `origin` for the plainest rival, whose runs cannot blow up."""
    library = origin.library
    search = origin.anew(LEAST_PASSES, _usable(library, _degrees(library) <= 1))
    noise = Noise.first(library, Kind(origin.best()[0].kind.interpolation))
    if dense := _from_zero(search, search.columns, noise):
        search.descend(dense, search.columns, _QUICK.tries)
    return search


def at_tolerance(origin: Search, tolerance: float, starts: Sequence[Fitted]) -> Search:
    """A search like the `origin` at this `tolerance`, from dense fits and from the terms of these `starts`."""
    search = origin.anew(_TOLERANCE_SHARE * _passes(origin.library), origin.columns)
    kind = Kind(origin.best()[0].kind.interpolation, tolerance=tolerance)
    for start in starts:
        search.vary(start, kind)
    _from_dense(search, Noise.first(origin.library, kind))
    search.budget.left = max(search.budget.left, LEAST_PASSES / 2)
    search.climb(search.columns, THOROUGH)
    return search


def unexplained_states(search: Search) -> list[int]:
    """The states whose motion is in good part process noise.

    The velocity of any other is all but a function of the states. As a state of its own, it would add directions that
    the data never visit, and in which the field may do anything.
    """
    fitted, record = search.best()[0].fitted, search.library.record
    motion = np.square(np.diff(fitted.z, axis=0)[record.dt[1:] > 0]).sum(0)
    noisy = fitted.noise.matters & (fitted.noise.parts[2] * record.dt.sum() > _UNEXPLAINED * motion)
    states = search.library.states
    return [state for state in states.equations if noisy[state] and state not in states.fed]
