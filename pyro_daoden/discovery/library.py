"""All terms on offer as one program, from which the field of any choice among them is cut.

A choice's θ has its coefficients, and then its constants. All are standardised, so that no prior depends on the
units. A coefficient of 1 lets its term alone move a state by a standard deviation in one time scale of the data.
"""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernels import CompiledField, Program
from ..kernels.program import UNIT, Terms, table
from ..model.ode import parsing
from ..model.ode.formula import CONSTANTS, TIME, Formula
from ..model.ode.program import ONE, Writer
from ..model.record import Record
from .terms import Constant, Offer

#: Sorted numbers of columns.
Choice = tuple[int, ...]
#: A column, and 0 for its constants as they are or 1.. for a point of its term's grid.
Version = tuple[int, int]
_CONSTANT = 1e-3  # of its size: a term that varies less serves as a constant
_FIRST_WIDTH = 2.0  # standard deviations: of the prior on the first state of a single sequence
_ONE = -1  # as a place in θ
_UPSTREAM = 6.0  # nats: a linear cascade can be written with a velocity too, and then is
_REUSE = 1.0  # the most that a term costs in a further equation: what one state loses, another often gains


class States(NamedTuple):
    """The channels' and then the hidden ones. `fed` maps a state to a hidden one that adds to its rate.

    That one is all of the rate, a velocity, unless it lies `upstream`. Then it is an inflow, which no state acts on.
    """

    names: list[str]
    scale: np.ndarray
    fed: dict[int, int]
    upstream: frozenset[int] = frozenset()

    @property
    def equations(self) -> list[int]:
        """The states whose rates are to be found."""
        closed = {state for state, hidden in self.fed.items() if hidden not in self.upstream}
        return [state for state in range(len(self.names)) if state not in closed]


class Nodes(NamedTuple):
    """Those of a term's value, and of its derivatives that are not zero."""

    value: int
    by_state: dict[int, int]
    by_constant: dict[str, int]


class Layout(NamedTuple):
    """A `program` for the kernels. Its coefficients are `factors` times the entries at `places` of θ with a 1 after it.

    Each of its `others` is one column's share in one entry of the field's Jacobian. `shares` has that column, and the
    entry's row and column.
    """

    program: Program
    places: np.ndarray
    factors: np.ndarray
    shares: np.ndarray

    def at(self, theta: np.ndarray) -> CompiledField:
        """The field at one θ, or at a row of `theta` in each lane."""
        padded = np.concatenate([theta, np.ones((*theta.shape[:-1], 1))], -1)
        return CompiledField(self.program, np.transpose(padded[..., self.places] * self.factors))


class Library:
    """The `offer` for these `states`. Terms are measured along `path`, a first guess of the states."""

    def __init__(self, record: Record, states: States, path: np.ndarray, offer: Offer) -> None:
        self.record, self.states, self.path, self.offer = record, states, path, offer
        self.terms, self.columns = offer.terms, offer.columns
        self.plain_terms = [offer.plain_terms(term) for term in range(len(self.terms))]
        self.required = tuple(number for number, column in enumerate(self.columns) if column.required)
        self.variables = [*states.names, *record.data.control_names, TIME]
        firsts = path[record.starts]
        #: The prior of the first states. It widens with their number, so that their joint pull on θ stays small.
        self.first_mean = firsts.mean(0)
        self.first_variance = (
            _FIRST_WIDTH**2 * math.sqrt(len(firsts)) * np.maximum(firsts.var(0), states.scale**2)
        )
        #: What the logarithm of a process noise may be linear in.
        self.features = self._features()
        self._write()
        every = self._values([nodes for own in self._nodes for nodes in own])
        ends = np.cumsum([len(own) for own in self._nodes])
        sizes = np.split(_sizes(every.others_at(self.points(path))), ends[:-1]) if self.terms else []
        rates = states.scale / record.scales.time
        #: By column and version, the coefficient that stands for 1 in θ. It is NaN where the term is not finite.
        self.widths = [
            min(rates[state] / abs(weight) for state, weight in column.direction.items()) / sizes[column.term]
            for column in self.columns
        ]
        for column in self.required:
            if not np.isfinite(self.widths[column][0]):
                text = self.terms[self.columns[column].term].formula.text
                raise ValueError(
                    f"The required term {text!r} is zero or not finite on these data. Change it."
                )
        self._feature_values = self._values(self._feature_nodes)
        on_path = self._feature_values.others_at(self.points(path))
        self.feature_loc, self.feature_scale = on_path.mean(1), _sizes(on_path)

    def _features(self) -> list[Formula]:
        names = [parsing.written(name) for name in self.states.names]
        logarithms = [f"log({name})" for name, own in zip(names, self.path.T) if own.min() > 0]
        return [
            parsing.formula(text, "a law") for text in (*names, *(f"{name}^2" for name in names), *logarithms)
        ]

    def _write(self) -> None:
        constants = self.offer.constants
        writer = self._writer = Writer(1 + len(self.variables), len(constants))
        places = {name: 1 + place for place, name in enumerate(self.variables)}
        places |= {name: writer.write("coefficient", slot) for slot, name in enumerate(constants)}

        def value(formula: Formula, fixed: dict[str, float]) -> int:
            def named(name: str) -> int:
                if name in constants:
                    free = writer.number(fixed[name]) if name in fixed else places[name]
                    return _constrained(writer, constants[name], free)
                return (
                    places[name] if name in places else writer.number((CONSTANTS | self.offer.numbers)[name])
                )

            return formula.fold(named, writer.number, writer.apply)

        outputs = [value(term.formula, fixed) for term in self.terms for fixed in ({}, *term.grid)]
        outputs += [value(feature, {}) for feature in self.features]
        states, count = len(self.states.names), len(writer.nodes)
        found = [Nodes(output, {}, {}) for output in outputs]
        names = list(constants)
        for number, by, node in writer.slopes(
            count, [*range(1, 1 + states), *(places[name] for name in names)], outputs
        ):
            if by < states:
                found[number].by_state[by] = node
            else:
                found[number].by_constant[names[by - states]] = node
        remaining = iter(found)
        self._nodes = [[next(remaining) for _ in range(1 + len(term.grid))] for term in self.terms]
        self._feature_nodes = list(remaining)

    def _values(self, parts: list[Nodes]) -> CompiledField:
        """Its `others` are their values, with the constants at their priors' centres."""
        numbers = np.r_[np.zeros(len(self.offer.constants)), self._writer.constants]
        terms = table([(row, 0, part.value, UNIT) for row, part in enumerate(parts)])
        program = self._writer.program(len(self.states.names), len(numbers), 0, Terms(others=terms))
        return CompiledField(program, numbers)

    def on(self, rows: np.ndarray) -> Library:
        """The same terms and priors, for a `part` of the record."""
        other = copy.copy(self)
        other.record, other.path = self.record.part(rows), self.path[rows]
        return other

    def points(self, z: np.ndarray) -> np.ndarray:
        """The path `z` with the inputs beside it."""
        return np.hstack([z, self.record.inputs])

    def standard_features(self, z: np.ndarray) -> np.ndarray:
        """`(time, feature)`."""
        return (self._feature_values.others_at(self.points(z)).T - self.feature_loc) / self.feature_scale

    def constants_of(self, choice: Sequence[int]) -> list[str]:
        """Those that these columns read."""
        read = (name for column in choice for name in self._nodes[self.columns[column].term][0].by_constant)
        return list(dict.fromkeys(read))

    def layout(
        self,
        choice: Choice,
        others: Sequence[Version] | None = None,
        law: Sequence[tuple[int, int, float]] = (),
    ) -> Layout:
        """The field of `choice`, with derivatives by its θ or else by its coefficients and those of `others`.

        The `law` has a state, a feature and its exponent in the variance in each entry.
        """
        place = {name: number for number, name in enumerate(self.constants_of(choice), len(choice))}
        places = [place.get(name, _ONE) for name in self.offer.constants] + [_ONE] * len(
            self._writer.constants
        )
        factors = [float(name in place) for name in self.offer.constants] + self._writer.constants

        def slot(place: int, factor: float) -> int:
            places.append(place)
            factors.append(factor)
            return len(places) - 1

        rates = [(state, 0, 1 + own, UNIT) for state, own in self.states.fed.items()]
        links = [(state, own, ONE, UNIT) for state, own in self.states.fed.items()]
        slopes, share_terms, shares = [], list[tuple[int, ...]](), []
        for number, (column, version) in enumerate([*((own, 0) for own in choice), *(others or ())]):
            part = self._nodes[self.columns[column].term][version]
            for state, weight in self.columns[column].direction.items():
                factor = weight * self.widths[column][version]
                fixed = slot(_ONE, factor)
                slopes.append((state, number, part.value, fixed))
                for by, node in part.by_state.items():
                    share_terms.append((len(share_terms), 0, node, fixed))
                    shares.append((number, state, by))
                if number < len(choice):
                    scaled = slot(number, factor)
                    rates.append((state, 0, part.value, scaled))
                    links += [(state, by, node, scaled) for by, node in part.by_state.items()]
                if others is None:
                    slopes += [(state, place[name], node, scaled) for name, node in part.by_constant.items()]
        logarithms = [
            (state, 0, self._feature_nodes[feature].value, slot(_ONE, exponent / 2))
            for state, feature, exponent in law
        ]
        columns = len(choice) + len(place if others is None else others)
        terms = Terms(*map(table, (rates, links, slopes, logarithms, share_terms)))
        program = self._writer.program(len(self.states.names), len(places), columns, terms, timed=True)
        return Layout(program, np.array(places), np.array(factors), np.array(shares, int).reshape(-1, 3))

    def price(self, choice: Sequence[int]) -> float:
        """Minus the log of a choice's prior, up to a constant. The terms that a shift would add are free."""
        used = [(self.columns[column].term, self.columns[column].group) for column in choice]
        implied = {(lower, group) for term, group in used for lower, _ in self.plain_terms[term][:-1]}
        uses = Counter(term for term, group in used if (term, group) not in implied)
        return _UPSTREAM * len(self.states.upstream) + sum(
            self.term_price(term, False) + (count - 1) * self.term_price(term, True)
            for term, count in uses.items()
        )

    def term_price(self, term: int, reused: bool) -> float:
        """That of a term's first use, or of a further one."""
        return min(self.terms[term].price, _REUSE) if reused else self.terms[term].price


def _sizes(values: np.ndarray) -> np.ndarray:
    """How much each row varies or, if it is constant, how large it is. NaN if it is zero or not finite."""
    spread, size = values.std(1), np.abs(values).max(1)
    sizes = np.where(spread > _CONSTANT * size, spread, size)
    return np.where(np.isfinite(spread) & (size > 0), sizes, np.nan)


def _constrained(writer: Writer, constant: Constant, free: int) -> int:
    """The node of a constant from that of its standardised value, as torch's `biject_to` maps it."""
    apply, number = writer.apply, writer.number
    value = apply("+", number(constant.mean), apply("*", number(constant.sd), free))
    if math.isfinite(constant.low) and math.isfinite(constant.high):
        odds_against = apply("exp", apply("negative", value))
        value = apply("/", number(constant.high - constant.low), apply("+", ONE, odds_against))
        return apply("+", number(constant.low), value)
    if math.isfinite(constant.low):
        return apply("+", number(constant.low), apply("exp", value))
    return apply("-", number(constant.high), apply("exp", value)) if math.isfinite(constant.high) else value
