"""The user's terms, and what is known about them beforehand: which are required, their signs, a conserved total."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch.distributions import biject_to

from ..model.ode import parsing
from ..model.ode.formula import TIME, Formula, powers_of
from ..model.ode.values import as_number, as_prior
from ..model.priors import gaussian_like
from ..model.wiring import place_of
from ..seeding import seeded
from .terms import EXPECTED, Column, Constant, Offer, Term, default_offer, price_of

_GRID = -1.4, -0.7, 0.7, 1.4  # standard deviations of a prior


class Knowledge(NamedTuple):
    """The arguments of `discover` that have these names."""

    terms: Any = None
    params: Any = None
    required: Any = None
    signs: Any = None
    conserved: Any = None

    def offer(self, values: dict[str, np.ndarray], equations: Sequence[int]) -> Offer:
        """An `Offering`."""
        return _Builder(self, values, equations).offer()


def _constant(prior: Any) -> Constant:
    with seeded(0):
        free = biject_to(prior.support).inv(prior.sample((2_000,)).double())
    mean, sd = gaussian_like(free)
    least = getattr(prior.support, "lower_bound", -math.inf)
    most = getattr(prior.support, "upper_bound", math.inf)
    return Constant(prior, float(mean), float(sd), float(least), float(most), own=True)


def _identity(formula: Formula) -> Any:
    """The same for x*y and y * x."""
    powers = powers_of(formula)
    return formula.steps if powers is None else frozenset(powers)


class _Builder:
    def __init__(self, known: Knowledge, values: dict[str, np.ndarray], equations: Sequence[int]) -> None:
        self.known, self.names, self.equations = known, list(values), list(equations)
        self.constants: dict[str, Constant] = {}
        self.numbers: dict[str, float] = {}
        self._read_params()
        given = self._by_state(known.terms, "terms")
        rest = [state for state in equations if state not in given]
        default = (
            default_offer(values, equations, self.constants | self.numbers) if rest else Offer([], [], {}, {})
        )
        self.constants |= default.constants
        self.terms, self.left_out = list(default.terms), default.left_out
        self.places = {_identity(term.formula): place for place, term in enumerate(self.terms)}
        #: The terms on offer to each state.
        self.offered = {state: list(range(len(self.terms))) * (state in rest) for state in equations}
        for state, texts in given.items():
            for text in texts:
                self._add(state, text, "terms", price_of(len(texts), EXPECTED))

    def _read_params(self) -> None:
        if not isinstance(self.known.params, Mapping | None):
            raise ValueError(
                f"params must map names to numbers and distributions, not be {self.known.params!r}."
            )
        for name, value in (self.known.params or {}).items():
            if name in (*self.names, TIME):
                raise ValueError(
                    f"{name!r} cannot name a parameter: it is a state, a control or the time. Rename it."
                )
            if (number := as_number(value)) is not None:
                self.numbers[name] = number
            elif (prior := as_prior(value, name)) is not None:
                self.constants[name] = _constant(prior)
            else:
                raise ValueError(
                    f"params[{name!r}] must be a finite number or a distribution, not {value!r}."
                )

    def _state(self, name: Any, option: str) -> int:
        return self.equations[place_of(name, [self.names[state] for state in self.equations], option)]

    def _by_state(self, given: Any, option: str) -> dict[int, list[str]]:
        if given is None:
            return {}
        lists = (
            given if isinstance(given, Mapping) else {self.names[state]: given for state in self.equations}
        )
        for texts in lists.values():
            if not isinstance(texts, list | tuple):
                raise ValueError(
                    f'{option} must be a list such as ["x", "x*y"], or map states to such lists. {texts!r} is no list.'
                )
        return {self._state(name, option): list(texts) for name, texts in lists.items()}

    def _formula(self, text: Any, option: str) -> Formula:
        formula = parsing.formula(text, option)
        own = [name for name, constant in self.constants.items() if constant.own]
        formula.check([*self.names, TIME, *own, *self.numbers], "Give it a number or a prior in params.")
        return formula

    def _add(self, state: int, text: Any, option: str, price: float) -> int:
        formula = self._formula(text, option)
        if (place := self.places.setdefault(_identity(formula), len(self.terms))) == len(self.terms):
            grid = tuple({name: at} for name in formula.names if name in self.constants for at in _GRID)
            plain = formula.names.keys() <= set(self.names)
            self.terms.append(Term(formula, price, powers_of(formula) if plain else None, grid))
        self.offered[state] = list(dict.fromkeys([*self.offered[state], place]))
        return place

    def _signs(self) -> dict[tuple[int, int], int]:
        given, signs = self.known.signs or {}, {}
        if not (isinstance(given, Mapping) and all(isinstance(own, Mapping) for own in given.values())):
            raise ValueError(f'signs must look like {{"x": {{"x*y": -1}}}}, not be {given!r}.')
        for name, own in given.items():
            state = self._state(name, "signs")
            for text, sign in own.items():
                place = self.places.get(_identity(self._formula(text, "signs")))
                if place not in self.offered[state]:
                    raise ValueError(
                        f"signs names {text!r}, which is no term on offer to {name!r}. Add it to terms."
                    )
                if sign not in (1, -1):
                    raise ValueError(f"The sign of {text!r} must be 1 or -1, not {sign!r}.")
                signs[state, place] = int(sign)
        return signs

    def _weights(self) -> dict[int, float]:
        given = self.known.conserved
        if given is None:
            return {}
        weights = dict.fromkeys(given, 1.0) if isinstance(given, list | tuple) else given
        if not (isinstance(weights, Mapping) and len(weights) > 1 and all(map(as_number, weights.values()))):
            raise ValueError(
                f"conserved must list two states or more, or map them to their weights in the total, not be {given!r}."
            )
        return {self._state(name, "conserved"): float(weight) for name, weight in weights.items()}

    def _exchanges(
        self, weights: dict[int, float], required: set[tuple[int, int]], signs: dict[tuple[int, int], int]
    ) -> list[Column]:
        """Columns that keep the total: what one state loses, another gains."""
        columns = []
        for source, sink in itertools.combinations(weights, 2):
            direction = {source: -1 / weights[source], sink: 1 / weights[sink]}
            for term in sorted(set(self.offered[source]) & set(self.offered[sink])):
                asked = {
                    signs.get((state, term), 0) * int(np.sign(own)) for state, own in direction.items()
                } - {0}
                if len(asked) < 2:
                    both = {(source, term), (sink, term)} <= required
                    columns.append(Column(term, direction, len(self.names), sum(asked), both))
        for state, term in sorted(own for own in required if own[0] in weights):
            ways = [place for place, own in enumerate(columns) if own.term == term and state in own.direction]
            if len(ways) == 1:
                columns[ways[0]] = columns[ways[0]]._replace(required=True)
            elif not any(columns[place].required for place in ways):
                raise ValueError(
                    f"{self.terms[term].formula.text!r} is required of {self.names[state]!r}, which is part of a "
                    "conserved total. Require it also of the state that makes up for it, with the opposite sign if any."
                )
        return columns

    def offer(self) -> Offer:
        asked = self._by_state(self.known.required, "required")
        required = {
            (state, self._add(state, text, "required", 0.0)) for state in asked for text in asked[state]
        }
        signs, weights = self._signs(), self._weights()
        columns = [
            Column(term, {state: 1.0}, state, signs.get((state, term), 0), (state, term) in required)
            for state, terms in self.offered.items()
            for term in terms * (state not in weights)
        ]
        columns += self._exchanges(weights, required, signs)
        read = {name for term in self.terms for name in term.formula.names}
        for name in (self.known.params or {}).keys() - read:
            raise ValueError(
                f"No term reads the parameter {name!r}. Use it in terms, or leave it out of params."
            )
        return Offer(self.terms, columns, self.constants, self.numbers, self.left_out)
