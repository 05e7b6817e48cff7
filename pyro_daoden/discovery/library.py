"""All terms on offer as one program, from which the field of any choice among them is cut.

A choice's θ has its coefficients, and then its constants. All are standardised, so that no prior depends on the
units. A coefficient of 1 lets its term alone move a state by a standard deviation in one time scale of the data.
"""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..kernels import OPERATIONS, Field, Sums, TermField
from ..model.ode import parsing
from ..model.ode.field import TIME
from ..model.ode.formula import CONSTANTS, Formula
from ..model.ode.program import ONE, Writer
from .record import Record
from .terms import Constant, Offer

#: Sorted numbers of columns.
Choice = tuple[int, ...]
#: A column, and 0 for its constants as they are or 1.. for a point of its term's grid.
Version = tuple[int, int]
_CONSTANT = 1e-3  # of its size: a term that varies less serves as a constant
_FIRST_WIDTH = 2.0  # standard deviations: of the prior on the first state of a single sequence
_REUSE = 1.0  # the most that a term costs in a further equation: what one state loses, another often gains


class States(NamedTuple):
    """The channels' and then the hidden ones. `velocities` maps a state to the hidden one that is its rate."""

    names: list[str]
    scale: np.ndarray
    velocities: dict[int, int]

    @property
    def equations(self) -> list[int]:
        """The states whose rates are to be found."""
        return [state for state in range(len(self.names)) if state not in self.velocities]


class Nodes(NamedTuple):
    """Those of a term's value, and of its derivatives that are not zero. Each bit of `needs` is an instruction."""

    value: int
    by_state: dict[int, int]
    by_constant: dict[str, int]
    needs: int


class Layout(NamedTuple):
    """A `field` for the kernels, with its `constants` in the order of θ, and the `law` of its process noise.

    Each of the `bends` `(column, state, by, node)` is, times its factor, a column's share of the field's Jacobian.
    The `slopes` `(state, column, node, multiplier)` are likewise the field's derivatives by θ.
    """

    field: TermField
    constants: list[str]
    law: Sums
    bends: Sums
    slopes: Sums


def _sums(rows: list[tuple[int, int, int, int, float]], nodes: np.ndarray, where: int = 2) -> Sums:
    table = np.array(rows, float).reshape(-1, 5)
    entries = table[:, :4].astype(np.int64)
    entries[:, where] = nodes[entries[:, where]]
    return Sums(entries, table[:, 4].copy())


def padded(theta: np.ndarray) -> np.ndarray:
    """θ as the kernels read it: with a one, and a zero for the constants that it lacks."""
    return np.concatenate([theta, (1.0, 0.0)])


class Library:
    """The `offer` for these `states`. Terms are measured along `path`, a first guess of the states."""

    def __init__(self, record: Record, states: States, path: np.ndarray, offer: Offer) -> None:
        self.record, self.states, self.path, self.offer = record, states, path, offer
        self.terms, self.columns = offer.terms, offer.columns
        self.required = tuple(number for number, column in enumerate(self.columns) if column.required)
        self.variables = [*states.names, *record.data.control_names, TIME]
        firsts = path[record.starts]
        #: The prior of the first states. It widens with their number, so that their joint pull on θ stays small.
        self.first_mean = firsts.mean(0)
        self.first_variance = (
            _FIRST_WIDTH**2 * math.sqrt(len(firsts)) * np.maximum(firsts.var(0), states.scale**2)
        )
        self._first = 1 + len(self.variables) + len(offer.constants)
        #: What the logarithm of a process noise may be linear in.
        self.features = self._features()
        self._write()
        every = self._values([nodes for own in self._nodes for nodes in own])
        ends = np.cumsum([len(own) for own in self._nodes])
        sizes = np.split(_sizes(every(path)), ends[:-1]) if self.terms else []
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
        on_path = self._feature_values(path)
        self.feature_loc, self.feature_scale = on_path.mean(1), _sizes(on_path)

    def on(self, record: Record, path: np.ndarray) -> Library:
        """The same terms and priors, for a `record` that has more rows."""
        other = copy.copy(self)
        other.record, other.path = record, path
        other._feature_values = other._values(self._feature_nodes)
        return other

    def _features(self) -> list[Formula]:
        names = [parsing.written(name) for name in self.states.names]
        logarithms = [f"log({name})" for name, own in zip(names, self.path.T) if own.min() > 0]
        return [
            parsing.formula(text, "a law") for text in (*names, *(f"{name}^2" for name in names), *logarithms)
        ]

    def _write(self) -> None:
        writer, constants = Writer(self._first, 0), self.offer.constants
        places = {name: 1 + place for place, name in enumerate([*self.variables, *constants])}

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
        zero, self._plain = writer.number(0), len(writer.nodes)
        slopes = {
            name: writer.derivatives(self._plain, places[name], outputs)
            for name in (*self.states.names, *constants)
        }
        needs = [0] * self._first
        for number, (operation, left, right) in enumerate(writer.nodes):
            needs.append(1 << number | (0 if operation == "coefficient" else needs[left] | needs[right]))
        found = []
        for number, output in enumerate(outputs):
            own = {name: nodes[number] for name, nodes in slopes.items() if nodes[number] != zero}
            needed = needs[output]
            for node in own.values():
                needed |= needs[node]
            by_state = {j: own.pop(name) for j, name in enumerate(self.states.names) if name in own}
            found.append(Nodes(output, by_state, own, needed))
        remaining = iter(found)
        self._nodes = [[next(remaining) for _ in range(1 + len(term.grid))] for term in self.terms]
        self._feature_nodes = list(remaining)
        self._code = np.array(
            [(OPERATIONS.index(operation), *rest) for operation, *rest in writer.nodes], np.uint32
        )
        self._numbers = np.array(writer.constants, float)

    def _cut(self, parts: Sequence[Nodes], places: np.ndarray) -> tuple[tuple, np.ndarray]:
        """The start of a `Field` with the instructions that these `parts` need, and each old node's new number."""
        needs = 0
        for part in parts:
            needs |= part.needs
        bits = np.frombuffer(needs.to_bytes(len(self._code) // 8 + 1, "little"), np.uint8)
        kept = np.flatnonzero(np.unpackbits(bits, bitorder="little"))
        nodes = np.arange(self._first + len(self._code))
        nodes[self._first + kept] = self._first + np.arange(len(kept))
        code = self._code[kept]
        reads_nodes = code[:, 0] != OPERATIONS.index("coefficient")
        code[reads_nodes, 1:] = nodes[code[reads_nodes, 1:]]
        return (code, int(kept.searchsorted(self._plain)), self._numbers, self._first, places), nodes

    def _values(self, parts: list[Nodes]) -> Callable[[np.ndarray], np.ndarray]:
        """A function of a path: the values `(part, time)`, with the constants at their priors' centres."""
        head, nodes = self._cut(parts, np.ones(len(self.offer.constants), np.int64))
        field = TermField(Field(*head, *[_sums([], nodes)] * 3), len(self.states.names), 2, 0)
        wanted = nodes[[part.value for part in parts]]
        return lambda z: field.values(padded(np.zeros(0)), self.points(z), wanted)

    def points(self, z: np.ndarray) -> np.ndarray:
        """The path `z` with the inputs beside it."""
        return np.hstack([z, self.record.inputs])

    def standard_features(self, z: np.ndarray) -> np.ndarray:
        """`(time, feature)`."""
        return (self._feature_values(z).T - self.feature_loc) / self.feature_scale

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

        The `law` has a state, a feature and its exponent in each entry.
        """
        constants = self.constants_of(choice)
        place = {name: len(choice) + number for number, name in enumerate(constants)}
        one = len(choice) + len(constants)
        rates = [(state, 0, 1 + own, one, 1.0) for state, own in self.states.velocities.items()]
        links = [(state, own, ONE, one, 1.0) for state, own in self.states.velocities.items()]
        slopes, bends, parts = [], [], [self._feature_nodes[feature] for _, feature, _ in law]
        exponents = [(state, 0, part.value, one, exponent) for (state, _, exponent), part in zip(law, parts)]
        for number, (column, version) in enumerate([*((own, 0) for own in choice), *(others or ())]):
            parts.append(part := self._nodes[self.columns[column].term][version])
            for state, weight in self.columns[column].direction.items():
                factor = weight * self.widths[column][version]
                slopes.append((state, number, part.value, one, factor))
                bends += [(number, state, by, node, factor) for by, node in part.by_state.items()]
                if number < len(choice):
                    rates.append((state, 0, part.value, number, factor))
                    links += [(state, by, node, number, factor) for by, node in part.by_state.items()]
                if others is None:
                    slopes += [
                        (state, place[name], node, number, factor) for name, node in part.by_constant.items()
                    ]
        head, nodes = self._cut(
            parts, np.array([place.get(name, one + 1) for name in self.offer.constants], np.int64)
        )
        field = Field(*head, *(_sums(own, nodes) for own in (rates, links, slopes)))
        free = one if others is None else len(choice) + len(others)
        kernel = TermField(field, len(self.states.names), one + 2, free)
        return Layout(
            kernel, constants, _sums(exponents, nodes), _sums(bends, nodes, 3), _sums(slopes, nodes)
        )

    def price(self, choice: Sequence[int]) -> float:
        """Minus the log of a choice's prior, up to a constant."""
        uses = Counter(self.columns[column].term for column in choice)
        return sum(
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
