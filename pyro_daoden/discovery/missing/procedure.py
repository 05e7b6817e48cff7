"""Add the most promising terms to the best candidate, for as long as that gives a better one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import logsumexp
from torch import Tensor

from ...data.observations import Observations
from ...model.batch import Batch
from ...model.bound import BoundModel
from ...model.ode.formula import TIME
from ..terms import Column, Offer, Offering
from .screening import Promise, promises
from .trials import Free, Known, Trial, Trials
from .writing import Addition, Writer

_EXPECTED = 1.0  # missing terms, in all equations together
_FEWEST_TRIED, _MOST_TRIED = 4, 16  # of the promises of one screening
#: A promise is tried unless it lags the best by so many nats, and by this share of the best one's gain too.
_MARGIN, _DOUBT = 5.0, 0.5
_MOST_TERMS = 6
_ROUNDING = 1e-9
_MOST_SECONDS = 40.0  # by the likelihood's own estimate, after which no further screening begins


def _keeps_its_total(bound: BoundModel, batch: Batch, z: Tensor, states: int) -> bool:
    """Whether the first so many `states` only pass an amount among each other."""
    moves = (bound.to_values(bound.forecast(z[:, :-1], batch.span(1))) - bound.to_values(z[:, :-1]))[
        ..., :states
    ]
    return bool(moves.sum(-1).abs().sum() < _ROUNDING * moves.abs().sum())


def _flows(offer: Offer, names: list[str]) -> list[Column]:
    """By mass action from each state to each other, where both have that term on offer with either sign."""
    free = {(*own.direction, own.term) for own in offer.columns if len(own.direction) == 1 and not own.sign}
    return [
        Column(term, {source: -1.0, sink: 1.0}, len(names), sign=1)
        for (source, term), (sink, other) in itertools.permutations(sorted(free), 2)
        if term == other
        and names[source] in (powers := dict(offer.terms[term].powers or ()))
        and sum(powers.values()) <= 2
    ]


def writer_for(
    options: dict[str, Any], known: Known, data: Observations, offering: Offering, states: int
) -> Writer:
    """With the terms on offer to the first so many `states`, which are the user's own."""
    ode, bound = options["field"], known.bound
    batch = bound.model.prepare(data)
    z = bound.to_values(known.z)[batch.inside][:, :states]
    doses = {name for jump in ode.equations.jumps.values() for name in jump.names}
    values = dict(zip(ode.written, z.T.contiguous().numpy()))
    controls = zip(data.control_names, batch.controls[batch.inside].T.contiguous().numpy())
    values |= {name: own for name, own in controls if name not in doses}
    # The line x'' = ... says what x' is.
    equations = [
        place for place, name in enumerate(list(ode.written)[:states]) if f"{name}'" not in ode.written
    ]
    offer = offering(values, equations)
    if _keeps_its_total(bound, batch, known.z, states):
        offer = offer._replace(columns=offer.columns + _flows(offer, list(values)))
    times = batch.conditions.time[..., 0].expand_as(batch.inside)[batch.inside].numpy()
    spreads = z.std(0).where(z.std(0) > 0, bound.scale[:states]).numpy()
    return Writer(ode, offer, values | {TIME: times}, spreads / bound.units.time_scale)


class Search:
    """`found` has the candidates that could be fitted, by their columns. `tick` is called for each that is tried."""

    def __init__(self, trials: Trials, tick: Callable[[], object]) -> None:
        self.trials, self.tick = trials, tick
        offer = trials.writer.offer
        self.additions = trials.writer.every_addition()
        self.required = [Addition(number) for number, column in enumerate(offer.columns) if column.required]
        prices = np.array([offer.terms[column.term].price for column in offer.columns])
        self.prices = prices + max(0.0, logsumexp(-prices) - math.log(_EXPECTED))
        self.found: dict[frozenset[int], Trial] = {}
        #: Whether it ended while further terms still gained.
        self.cut_short = False
        self._shrunk: set[frozenset[int]] = set()

    def _price(self, additions: Sequence[Addition]) -> float:
        return sum(self.prices[own.column] for own in additions)

    def score(self, trial: Trial) -> float:
        """Its log-posterior among the candidates, up to a constant."""
        return trial.evidence - self._price(trial.additions)

    def ranked(self) -> list[Trial]:
        """The best first."""
        return sorted(self.found.values(), key=self.score, reverse=True)

    def attempt(self, additions: Sequence[Addition], starts: list[Free], z: Tensor) -> None:
        """Keep the result, unless the same terms have been fitted better."""
        self.tick()
        trial = self.trials.fitted(additions, starts, z)
        if trial is not None and trial.evidence >= self.found.get(trial.columns, trial).evidence:
            self.found[trial.columns] = trial

    def _grow(self, parent: Trial) -> None:
        """Fit the most promising candidates that have a term which the `parent` lacks."""

        def gain(promise: Promise) -> float:
            return promise.gain - self._price(promise.additions) + self._price(parent.additions)

        def is_news(promise: Promise) -> bool:
            known = self.found.get(frozenset(own.column for own in promise.additions))
            return known is None or known.evidence < parent.evidence + promise.gain - _MARGIN

        rated = sorted(filter(is_news, promises(self.trials, parent, self.additions)), key=gain, reverse=True)
        most = max([0.0, *map(gain, rated)])
        within_reach = sum(gain(own) > (1 - _DOUBT) * most - _MARGIN for own in rated)
        for promise in rated[: min(max(within_reach, _FEWEST_TRIED), _MOST_TRIED)]:
            self.attempt(promise.additions, [parent.free, promise.free], parent.z)

    def _shrink(self) -> Trial:
        """The best candidate, once it has been fitted without each of its terms.

        A term may have stood for those that came later, or only have led the fit to a better optimum.
        """
        while (best := self.ranked()[0]).columns not in self._shrunk:
            self._shrunk.add(best.columns)
            for addition in best.additions:
                if addition not in self.required:
                    self.attempt([own for own in best.additions if own != addition], [best.free], best.z)
        return best

    def run(self) -> None:
        """From the physics and the required terms."""
        known = self.trials.known
        self.attempt(self.required, [known.free], known.z)
        grown = set[frozenset[int]]()
        while self.found and (best := self._shrink()).columns not in grown:
            self.cut_short = (
                len(best.additions) >= len(self.required) + _MOST_TERMS or self.trials.seconds > _MOST_SECONDS
            )
            if self.cut_short:
                return
            grown.add(best.columns)
            if self.trials.shorten_steps(best):
                self.attempt(best.additions, [best.free], best.z)
            self._grow(self.found[best.columns])
