"""Turn formulas into instructions for the kernels, with the instructions for their derivatives after them.

The derivatives are ordinary instructions. So the one adjoint of the interpreter also gives second derivatives.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...kernels import OPERATIONS, Program
from .formula import CONSTANTS, Formula

ONE = 0  # the tape's first node
_HIGHEST_PRODUCT = 16  # whole powers up to this are multiplied out, which is some ten times faster


class Frame(NamedTuple):
    """What precedes the program on a tape: its `nodes` and `coefficients`. Nodes 1.. are the `variables`.

    If those are `standardised`, the coefficients after the parameters are their scales, their locations, and the
    inverses of the states' rates.
    """

    variables: tuple[str, ...]
    nodes: int
    coefficients: int = 0
    standardised: bool = False


class Writer:
    """Appends instructions, and never the same one twice."""

    def __init__(self, first_node: int, first_constant: int) -> None:
        self.first_node, self.first_constant = first_node, first_constant
        self.nodes: dict[tuple[str, int, int], int] = {}
        self.constants: list[float] = []
        self.known: dict[int, float] = {}

    def write(self, operation: str, left: int, right: int = ONE) -> int:
        return self.nodes.setdefault((operation, left, right), self.first_node + len(self.nodes))

    def number(self, value: float) -> int:
        if value not in self.constants:
            self.constants.append(value)
        node = self.write("coefficient", self.first_constant + self.constants.index(value))
        self.known[node] = value
        return node

    def apply(self, operation: str, left: int, right: int = ONE) -> int:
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
            "/": lambda: write("/", ONE, b),
            "^": lambda: write("chain", b, write("^", a, write("-", b, ONE))),
            "sin": lambda: write("cos", a),
            "cos": lambda: apply("negative", write("sin", a)),
            "tan": lambda: write("+", ONE, write("*", value, value)),
            "exp": lambda: value,
            "log": lambda: write("/", ONE, a),
            "sqrt": lambda: write("/", number(0.5), value),
            "tanh": lambda: write("-", ONE, write("*", value, value)),
            "abs": lambda: write("-", write("above", a, number(0)), write("above", number(0), a)),
            "min": lambda: write("above", b, a),
            "max": lambda: write("above", a, b),
        }
        others = {
            "+": lambda: ONE,
            "-": lambda: number(-1),
            "*": lambda: a,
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
                if operation != "coefficient" and argument in found:
                    term = self._chain(self._slope(operation, left, right, node, by_right), found[argument])
                    found[node] = self.write("+", found[node], term) if node in found else term
        return [found[output] if output in found else self.number(0) for output in outputs]


def _table(rows: Sequence[Sequence[int]], width: int) -> np.ndarray:
    return np.array(rows, np.uint32).reshape(len(rows), width)


def write(
    rates: Sequence[Formula], parameters: Sequence[str], constants: Mapping[str, float], frame: Frame
) -> tuple[Program, list[float]]:
    """The program, and the constants with which the tape's coefficients end."""
    variables, states = len(frame.variables), len(rates)
    first_unit = frame.coefficients + len(parameters)
    writer = Writer(frame.nodes, first_unit + frame.standardised * (2 * variables + states))
    nodes = {name: writer.write("coefficient", frame.coefficients + p) for p, name in enumerate(parameters)}

    def unit(place: int) -> int:
        return writer.write("coefficient", first_unit + place)

    def named(name: str) -> int:
        if name not in frame.variables:
            return nodes[name] if name in nodes else writer.number((CONSTANTS | dict(constants))[name])
        j = frame.variables.index(name)
        if not frame.standardised:
            return 1 + j
        return writer.write("+", writer.write("*", 1 + j, unit(j)), unit(variables + j))

    outputs = [rate.fold(named, writer.number, writer.apply) for rate in rates]
    if frame.standardised:
        outputs = [writer.write("*", node, unit(2 * variables + i)) for i, node in enumerate(outputs)]
    writer.number(0)  # the kernels know a program by its having code, which x' = x alone would not
    count = len(writer.nodes)
    by_state = [writer.derivatives(count, 1 + j, outputs) for j in range(states)]
    ends = count, len(writer.nodes)
    by_parameter = [writer.derivatives(count, nodes[name], outputs) for name in parameters]
    code = _table([(OPERATIONS.index(operation), *rest) for operation, *rest in writer.nodes], 3)
    program = Program(
        code,
        ends,
        np.array(outputs, np.uint32),
        by_state=np.ascontiguousarray(_table(by_state, states).T),
        by_parameter=np.ascontiguousarray(_table(by_parameter, states).T),
        size=writer.first_constant + len(writer.constants),
        timed="t" in frame.variables,
    )
    return program, writer.constants
