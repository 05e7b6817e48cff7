"""Turn formulas into instructions for the kernels, with the instructions for their derivatives after them.

The derivatives are ordinary instructions. So the one adjoint of the interpreter also gives second derivatives.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...kernels import OPERATIONS, Program
from ...kernels.program import NODE, UNIT, Terms, table
from .formula import COMPARISONS, CONSTANTS, Formula

ONE = 0  # the tape's first node
_HIGHEST_PRODUCT = 16  # whole powers up to this are multiplied out, which is some ten times faster


class Cut(NamedTuple):
    """Some of a writer's instructions as `code`, in groups with these `ends`. `nodes` renumbers the old nodes."""

    code: np.ndarray
    ends: list[int]
    nodes: np.ndarray


class Writer:
    """Appends instructions, and never the same one twice."""

    def __init__(self, first_node: int, first_constant: int) -> None:
        self.first_node, self.first_constant = first_node, first_constant
        self.nodes: dict[tuple[str, int, int], int] = {}
        self.constants: list[float] = []
        self.known: dict[int, float] = {}
        self._needs = [0] * first_node  # by node, with a bit for each instruction behind it
        self._code = np.zeros((0, 3), np.uint32)

    def write(self, operation: str, left: int, right: int = ONE) -> int:
        return self.nodes.setdefault((operation, left, right), self.first_node + len(self.nodes))

    def number(self, value: float) -> int:
        if value not in self.constants:
            self.constants.append(value)
        node = self.write("coefficient", self.first_constant + self.constants.index(value))
        self.known[node] = value
        return node

    def _compare(self, sign: str, left: int, right: int) -> int:
        """1 if it holds, and otherwise 0. `above` is a half where both sides are equal."""
        write = self.write
        above = write("above", *((right, left) if "<" in sign else (left, right)))
        tie = write("*", write("*", above, write("-", ONE, above)), self.number(2))
        if sign == "==":
            return write("+", tie, tie)
        return write("+" if "=" in sign else "-", above, tie)

    def apply(self, operation: str, left: int, right: int = ONE, otherwise: int = ONE) -> int:
        if operation in COMPARISONS:
            return self._compare(operation, left, right)
        if operation == "where":  # `chain` keeps out a branch that is not finite
            unless = self.write("-", ONE, left)
            return self.write("+", self.write("chain", left, right), self.write("chain", unless, otherwise))
        if operation == "sign":
            zero = self.number(0)
            return self.write("-", self.write("above", left, zero), self.write("above", zero, left))
        if operation == "negative":
            if left in self.known:
                return self.number(-self.known[left])
            return self.write("-", self.number(0), left)
        if operation == "^" and self.known.get(right) in range(-_HIGHEST_PRODUCT, _HIGHEST_PRODUCT + 1):
            power, product = int(self.known[right]), ONE
            for _ in range(abs(power)):
                product = left if product == ONE else self.write("*", product, left)
            return product if power >= 0 else self.write("/", ONE, product)
        return self.write(operation, left, right)

    def _slope(self, operation: str, a: int, b: int, value: int, by_right: bool) -> int:
        """The derivative of one instruction by its left or its right argument."""
        write, apply, number = self.write, self.apply, self.number
        by_left = {
            "+": lambda: ONE,
            "-": lambda: ONE,
            "*": lambda: b,
            "chain": lambda: b,
            "/": lambda: write("/", ONE, b),
            "^": lambda: write("chain", b, write("^", a, write("-", b, ONE))),
            "sin": lambda: write("cos", a),
            "cos": lambda: apply("negative", write("sin", a)),
            "tan": lambda: write("+", ONE, write("*", value, value)),
            "exp": lambda: value,
            "log": lambda: write("/", ONE, a),
            "sqrt": lambda: write("chain", value, write("/", number(0.5), a)),
            "tanh": lambda: write("-", ONE, write("*", value, value)),
            "abs": lambda: apply("sign", a),
            "min": lambda: write("above", b, a),
            "max": lambda: write("above", a, b),
        }
        others = {
            "+": lambda: ONE,
            "-": lambda: number(-1),
            "*": lambda: a,
            "chain": lambda: a,
            "/": lambda: apply("negative", write("/", value, b)),
            "^": lambda: write("chain", value, write("log or zero", a)),
            "min": lambda: write("above", a, b),
            "max": lambda: write("above", b, a),
        }
        return (others if by_right else by_left)[operation]()

    def _chain(self, outer: int, inner: int) -> int:
        if ONE in (outer, inner):
            return inner if outer == ONE else outer
        return self.write("chain", outer, inner)

    def derivatives(self, count: int, by: int, outputs: Sequence[int]) -> list[int]:
        """Those of the `outputs` by the node `by`, carried forward through the first `count` instructions."""
        found = {by: ONE}
        for (operation, left, right), node in list(self.nodes.items())[:count]:
            for argument, by_right in ((left, False), (right, True)):
                if operation not in ("coefficient", "above") and argument in found:
                    term = self._chain(self._slope(operation, left, right, node, by_right), found[argument])
                    found[node] = self.write("+", found[node], term) if node in found else term
        return [found[output] if output in found else self.number(0) for output in outputs]

    def slopes(self, count: int, inputs: Sequence[int], outputs: Sequence[int]) -> list[tuple[int, int, int]]:
        """`(output, input, node)` of those `derivatives` by each of the `inputs` that are not always zero."""
        found = (enumerate(self.derivatives(count, by, outputs)) for by in inputs)
        return [(i, j, node) for j, own in enumerate(found) for i, node in own if self.known.get(node) != 0]

    def _catch_up(self) -> None:
        if len(self._code) == len(self.nodes):
            return
        for number, (operation, left, right) in list(enumerate(self.nodes))[len(self._code) :]:
            behind = 0 if operation == "coefficient" else self._needs[left] | self._needs[right]
            self._needs.append(1 << number | behind)
        self._code = np.array(
            [(OPERATIONS.index(operation), *rest) for operation, *rest in self.nodes], np.uint32
        )

    def cut(self, *groups: Iterable[int]) -> Cut:
        """The instructions that the first group of nodes needs, then those that the second needs besides, and so on."""
        self._catch_up()
        parts, earlier = [], 0
        for group in groups:
            needed = earlier
            for node in group:
                needed |= self._needs[node]
            bits = np.frombuffer((needed ^ earlier).to_bytes(len(self._code) // 8 + 1, "little"), np.uint8)
            parts.append(np.flatnonzero(np.unpackbits(bits, bitorder="little")))
            earlier = needed
        kept = np.concatenate(parts)
        nodes = np.arange(self.first_node + len(self._code))
        nodes[self.first_node + kept] = self.first_node + np.arange(len(kept))
        code = self._code[kept]
        reads_nodes = code[:, 0] != OPERATIONS.index("coefficient")
        code[reads_nodes, 1:] = nodes[code[reads_nodes, 1:]]
        return Cut(code, list(itertools.accumulate(map(len, parts))), nodes)

    def program(
        self, states: int, size: int, columns: int, terms: Terms, products: int = 0, timed: bool = False
    ) -> Program:
        """With the instructions that these `terms` need. The first so many are plain `products`."""
        rates, links, slopes, law, others = (own[:, NODE].tolist() for own in terms)
        first = range(self.first_node, self.first_node + products)
        code, ends, nodes = self.cut(first, rates + law, links, slopes, others)
        variables = self.first_node - 1
        return Program(
            states, variables, size, columns, code, (*ends[1:4],), terms.renumbered(nodes), products, timed
        )


def write(
    rates: Sequence[Formula],
    variables: Sequence[str],
    parameters: Sequence[str],
    constants: Mapping[str, float],
    added: Program | None,
    jumps: Mapping[int, Formula],
) -> tuple[Program, list[float]]:
    """The program of these `rates` plus any `added` polynomial, and the constants with which its coefficients end.

    With `jumps`, by state, the last variable chooses between those and the rates.

    The coefficients begin with the polynomial's and the `parameters`. A polynomial reads standardised variables, so
    with one there follow the variables' scales, their locations, and the inverses of the states' rates.
    """
    states = len(rates)
    first_parameter = added.size if added else 0
    first_unit = first_parameter + len(parameters)
    writer = Writer(1 + len(variables), first_unit + (2 * len(variables) + states if added else 0))
    polynomial = _replayed(writer, added) if added else Terms()
    products = len(writer.nodes)
    nodes = {name: writer.write("coefficient", first_parameter + p) for p, name in enumerate(parameters)}

    def unit(place: int) -> int:
        return writer.write("coefficient", first_unit + place)

    def named(name: str) -> int:
        if name not in variables:
            return nodes[name] if name in nodes else writer.number((CONSTANTS | dict(constants))[name])
        j = variables.index(name)
        if not added:
            return 1 + j
        return writer.write("+", writer.write("*", 1 + j, unit(j)), unit(len(variables) + j))

    outputs = [rate.fold(named, writer.number, writer.apply) for rate in rates]
    if jumps:
        gains = {state: own.fold(named, writer.number, writer.apply) for state, own in jumps.items()}
        outputs = [
            rate
            if writer.known.get(rate) == 0 and i not in gains
            else writer.apply("where", len(variables), gains.get(i, writer.number(0)), rate)
            for i, rate in enumerate(outputs)
        ]
    if added:
        outputs = [writer.write("*", node, unit(2 * len(variables) + i)) for i, node in enumerate(outputs)]
    count = len(writer.nodes)
    own = (
        [(i, 0, node, UNIT) for i, node in enumerate(outputs) if writer.known.get(node) != 0],
        [(i, j, node, UNIT) for i, j, node in writer.slopes(count, range(1, 1 + states), outputs)],
        [
            (i, first_parameter + p, node, UNIT)
            for i, p, node in writer.slopes(count, [*nodes.values()], outputs)
        ],
    )
    terms = Terms(*(np.concatenate([first, table(second)]) for first, second in zip(polynomial, own)))
    size = writer.first_constant + len(writer.constants)
    written = writer.program(states, size, first_unit, terms, products, "t" in variables)
    return replace(written, jumps=bool(jumps)), writer.constants


def _replayed(writer: Writer, polynomial: Program) -> Terms:
    """Write its products, and return its terms with the writer's nodes. The writer may have a further variable."""
    nodes = list(range(1 + polynomial.variables))
    for _, left, right in polynomial.code.tolist():
        nodes.append(writer.write("*", nodes[left], nodes[right]))
    return polynomial.terms.renumbered(np.array(nodes))
