"""The user's equations with terms added."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.distributions import biject_to

from ...model.ode import parsing
from ...model.ode.field import ODE
from ..description import Key
from ..terms import Offer


class Addition(NamedTuple):
    """A `column` of the offer. Its term's constants start at these `deviations` of their priors."""

    column: int
    deviations: tuple[tuple[str, float], ...] = ()


class Written(NamedTuple):
    """Equations, and the names there of the additions' `coefficients`, in order, and of the offer's `constants`."""

    ode: ODE
    coefficients: list[str]
    constants: dict[str, str]


class Writer:
    """Adds the terms of an `offer` to the `physics`.

    `values` are those that the variables took, and `rates` how fast each state typically moves.
    """

    def __init__(
        self, physics: ODE, offer: Offer, values: Mapping[str, np.ndarray], rates: np.ndarray
    ) -> None:
        self.physics, self.offer, self.rates = physics, offer, rates
        self.values = {name: torch.from_numpy(own) for name, own in values.items()}
        self.states = list(physics.written)
        self.taken = {*values, *physics.params, *physics.equations.quantities, *physics.written}
        own_names = {*offer.numbers, *(name for name, constant in offer.constants.items() if constant.own)}
        for name in own_names & self.taken:
            raise ValueError(
                f"{name!r} is in params, and the physics have that name too. Rename it in params."
            )
        self.taken |= own_names

    def every_addition(self) -> list[Addition]:
        """Each column, at each point of its grid where its term is finite and not zero."""
        every = [
            Addition(number, tuple(point.items()))
            for number, column in enumerate(self.offer.columns)
            for point in ({}, *self.offer.terms[column.term].grid)
        ]
        return [own for own in every if 0 < self.width(own) < np.inf]

    def formula(self, addition: Addition) -> parsing.Formula:
        """That of its term."""
        return self.offer.terms[self.offer.columns[addition.column].term].formula

    def free_constants(self, addition: Addition) -> dict[str, float]:
        """Where those of its term start, on their unconstrained scale."""
        own = {
            name: self.offer.constants[name]
            for name in self.formula(addition).names
            if name in self.offer.constants
        }
        deviations = dict(addition.deviations)
        return {
            name: constant.mean + constant.sd * deviations.get(name, 0.0) for name, constant in own.items()
        }

    def _constants(self, addition: Addition) -> dict[str, float]:
        return {
            name: float(biject_to(self.offer.constants[name].prior.support)(torch.tensor(free).double()))
            for name, free in self.free_constants(addition).items()
        }

    def width(self, addition: Addition) -> float:
        """The coefficient at which the term alone would move a state as fast as it moves."""
        like = torch.zeros((), dtype=torch.float64)
        values = self.formula(addition).evaluate(
            self.values | self.offer.numbers | self._constants(addition), like
        )
        direction = self.offer.columns[addition.column].direction
        rate = min(self.rates[state] / abs(weight) for state, weight in direction.items())
        return float(rate / values.square().mean().sqrt())

    def constant_names(self, additions: Sequence[Addition]) -> dict[str, str]:
        """By the offer's names. The user's own constants keep theirs."""
        return self.offer.shown_names(
            (name for own in additions for name in self.free_constants(own)), self.taken
        )

    def keys(self, addition: Addition) -> list[Key]:
        """One for each equation that it adds to."""
        anonymous = {name: "k" for name in self.free_constants(addition) if name not in self.taken}
        text = parsing.renamed(self.formula(addition).text, anonymous)
        return [(self.states[state], text) for state in self.offer.columns[addition.column].direction]

    def _written(self, additions: Sequence[Addition], frozen: Sequence[Addition], standard: bool) -> Written:
        constants, stem = self.constant_names(additions), parsing.unused("c", self.taken)
        params = self.physics.params | self.offer.numbers
        params |= {shown: self.offer.constants[name].prior for name, shown in constants.items()}
        sums = {state: [self.physics.written[state].text] for state in self.states}
        coefficients = [f"{stem}{number + 1}" for number in range(len(additions) + len(frozen))]
        for number, (addition, name) in enumerate(zip([*additions, *frozen], coefficients)):
            column, width = self.offer.columns[addition.column], self.width(addition)
            numbers = {own: f"({value!r})" for own, value in self._constants(addition).items()}
            text = parsing.renamed(
                self.formula(addition).text, constants if number < len(additions) else numbers
            )
            if standard:
                column = column._replace(sign=0)
            params[name] = column.prior(1.0 if standard else width)
            coefficient = f"{name}*{width!r}" if standard else name
            for state, addend in column.addends(coefficient, text).items():
                sums[self.states[state]].append(addend)
        lines = [f"{parsing.written(state)}' = {' '.join(own)}" for state, own in sums.items()]
        ode = ODE(
            "\n".join(self.physics.equations.lines() + lines),
            params=params,
            switch_time=self.physics.switch_time,
        )
        return Written(ode, coefficients, constants)

    def for_trial(self, additions: Sequence[Addition], frozen: Sequence[Addition] = ()) -> Written:
        """Each coefficient counts in its `width`, and has either sign. The constants of `frozen` terms are numbers."""
        return self._written(additions, frozen, standard=True)

    def for_user(self, additions: Sequence[Addition]) -> Written:
        """In the data's units. A coefficient of known sign is its size."""
        return self._written(additions, (), standard=False)
