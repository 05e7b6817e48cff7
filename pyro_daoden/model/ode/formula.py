"""An expression as a list of steps, each of which reads the results of earlier ones."""

from __future__ import annotations

import math
import operator
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...arguments import suggestion

#: A monomial: its variables, each with its exponent.
Powers = list[tuple[str, int]]
ONE_ARGUMENT = "sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "abs", "sign"
FUNCTIONS = *ONE_ARGUMENT, "min", "max", "where"
TIME = "t"
CONSTANTS = {"pi": math.pi}
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
}
_SHOWN = 60  # characters to each side of a fault


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    """A fractional one is zero and flat from zero down, so that a state may reach zero."""
    empty = (base <= 0) & (exponent % 1 != 0)
    return torch.where(empty, 0.0, torch.where(empty, 1.0, base) ** exponent)


def _root(x: Tensor) -> Tensor:
    return torch.where(x <= 0, 0.0, torch.where(x <= 0, 1.0, x).sqrt())


_TORCH = ARITHMETIC | COMPARISONS | {name: getattr(torch, name) for name in ONE_ARGUMENT}
_TORCH |= {"min": torch.minimum, "max": torch.maximum, "^": _power, "sqrt": _root, "where": torch.where}


class Place(NamedTuple):
    """A `column` of the `line` with this `number` in some `source`. Both count from 1."""

    source: str
    number: int
    line: str
    column: int

    def error(self, message: str) -> ValueError:
        """The error that points here."""
        skipped = max(0, self.column - 1 - _SHOWN)
        shown = "".join(c if c.isprintable() else " " for c in self.line[skipped : self.column + _SHOWN])
        pointer = " " * (self.column - 1 - skipped) + "^"
        return ValueError(
            f"In {self.source}, line {self.number}, column {self.column}: {message}\n    {shown}\n    {pointer}"
        )


class Step(NamedTuple):
    """An `operation` on the steps numbered in `arguments`. A `"number"` or a `"name"` has a `value` instead."""

    operation: str
    arguments: tuple[int, ...] = ()
    value: Any = None


class Builder:
    """Collects `steps` and gives their numbers. It has each once, or named quantities would multiply exponentially."""

    def __init__(self) -> None:
        self.steps: dict[Step, int] = {}

    def _add(self, step: Step) -> int:
        return self.steps.setdefault(step, len(self.steps))

    def name(self, name: str) -> int:
        return self._add(Step("name", value=name))

    def number(self, value: float) -> int:
        return self._add(Step("number", value=value))

    def apply(self, operation: str, *arguments: int) -> int:
        return self._add(Step(operation, arguments))


class Formula(NamedTuple):
    """The last step is the result. `names` says where each name first stands in the `text`."""

    text: str
    steps: tuple[Step, ...]
    names: dict[str, Place]

    @property
    def bare_name(self) -> str | None:
        """The name that is the whole formula, if one is."""
        return self.steps[0].value if len(self.steps) == 1 and self.names else None

    @property
    def compares(self) -> bool:
        """Whether it has a comparison or a sign."""
        return any(step.operation in ("where", "sign") for step in self.steps)

    def check(self, known: Collection[str], remedy: str) -> None:
        """Refuse a name that is not `known`."""
        for name, place in self.names.items():
            if name not in known and name not in CONSTANTS:
                raise place.error(f"unknown name {name!r}. {suggestion(name, known)}{remedy}")

    def fold(
        self, name: Callable[[str], Any], number: Callable[[float], Any], apply: Callable[..., Any]
    ) -> Any:
        """The result in any arithmetic. `apply` takes an operation and its arguments."""
        results: list[Any] = []
        for operation, arguments, value in self.steps:
            if arguments:
                results.append(apply(operation, *(results[argument] for argument in arguments)))
            else:
                results.append(name(value) if operation == "name" else number(value))
        return results[-1]

    def expanded(self, formulas: Mapping[str, Formula]) -> Formula:
        """With `formulas` in place of their names. The text stays as it is."""
        build = Builder()

        def name(own: str) -> int:
            return (
                formulas[own].fold(build.name, build.number, build.apply)
                if own in formulas
                else build.name(own)
            )

        self.fold(name, build.number, build.apply)
        names = {
            inner: place
            for own, place in self.names.items()
            for inner in (formulas[own].names if own in formulas else [own])
        }
        return Formula(self.text, tuple(build.steps), names)

    def evaluate(self, values: Mapping[str, Any], like: Tensor) -> Tensor:
        """In torch, with the dtype of `like`."""

        def tensor(value: Any) -> Tensor:
            return (
                value
                if isinstance(value, Tensor)
                else torch.tensor(value, dtype=like.dtype, device=like.device)
            )

        return self.fold(
            lambda name: tensor(values[name] if name in values else CONSTANTS[name]),
            tensor,
            lambda operation, *arguments: _TORCH[operation](*arguments),
        )


def powers_of(formula: Formula) -> Powers | None:
    """`formula` as a monomial in its names, if it is one."""

    def apply(operation: str, left: Any, right: Any = None, *_: Any) -> Any:
        if isinstance(left, Counter) and operation == "*" and isinstance(right, Counter):
            return left + right
        if isinstance(left, Counter) and operation == "^" and isinstance(right, float) and right.is_integer():
            return Counter({name: power * int(right) for name, power in left.items()})
        return None

    found = formula.fold(lambda name: Counter([name]), float, apply)
    return list(found.items()) if isinstance(found, Counter) else [] if found == 1 else None
