"""The file behind `--equations`: an `ODE`'s text, and lines for its priors, first states and channels."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from ..arguments import suggestion
from ..io.readers.text import text_lines
from ..model.ode import named_priors, parsing
from ..model.ode.field import ODE
from ..model.ode.formula import CONSTANTS, TIME, Formula, Place
from ..model.ode.observed import READABLE, readable
from ..model.ode.per_sequence import PerSequence

EXAMPLE = """\
  S' = -beta * S * I / N             # an equation per state
  I' = beta * S * I / N - gamma * I
  beta ~ LogNormal(0, 1)             # a parameter with its prior
  gamma ~ LogNormal(-1, 1)
  N = 763                            # a constant
  S(0) = N - 1                       # first states, known or with a prior
  I(0) ~ LogNormal(0, 1)
  sick = I / N                       # a named quantity
  I += 0.1                           # a jump at each row, such as a column of doses
  observe B = total(gamma * I)       # what a column measures, if not the state of its name
  family B = negbin                  # that column's own emission
  noise B ~ HalfNormal(1)            # and its level: a prior, or = an expression"""
_LAST_EQUALS = r"(?<![<>=])=(?!=)(?=(?:[^=]|[<>=]=)*$)"  # a column's name may hold one too
_STATEMENTS = {
    "initial": re.compile(rf"\s*(?P<name>{parsing.NAME}'?)\s*\(\s*0\s*\)\s*(?P<sign>[=~])"),
    "params": re.compile(rf"\s*(?P<name>{parsing.NAME})\s*(?P<sign>[=~])"),
    "observe": re.compile(rf"\s*observe\s+(?P<name>\S.*?)\s*(?P<sign>{_LAST_EQUALS})"),
    "obs_std": re.compile(rf"\s*noise\s+(?P<name>\S.*?)\s*(?P<sign>~|{_LAST_EQUALS})"),
    "emission": re.compile(rf"\s*family\s+(?P<name>\S.*?)\s*(?P<sign>{_LAST_EQUALS})"),
}
_PER_SEQUENCE = re.compile(r"(?<=\))\s*per\s+sequence$")
_REMEDY = "Give it an equation, a prior such as k ~ LogNormal(0, 1) or a value, or name it in --controls."


def _number(formula: Formula, constants: dict[str, float], place: Place) -> float:
    formula.check(constants, "Only numbers, and constants from lines above, can stand here.")
    value = float(formula.evaluate(constants, torch.zeros((), dtype=torch.float64)))
    if not math.isfinite(value):
        raise place.error(f"this comes to {value}. Make it a finite number.")
    return value


def _prior(place: Place, constants: dict[str, float]) -> Any:
    name, formulas = parsing.call_at(place)
    if name not in named_priors.ARGUMENTS:
        known = ", ".join(named_priors.ARGUMENTS)
        raise place.error(
            f"unknown distribution {name!r}. {suggestion(name, named_priors.ARGUMENTS)}There are {known}."
        )
    usage = f"{name}({', '.join(named_priors.ARGUMENTS[name])})"
    if len(formulas) != len(named_priors.ARGUMENTS[name]):
        raise place.error(f"give all the arguments of {usage}, and no others.")
    arguments = [_number(formula, constants, place) for formula in formulas]
    try:
        return named_priors.build(name, *arguments)
    except ValueError:
        raise place.error(f"{usage} cannot take these values. Check their signs and their order.") from None


def _statement(line: Place) -> tuple[str, str, str, Place]:
    """The option that a line adds to, its name and sign, and where its right side begins."""
    for option, pattern in _STATEMENTS.items():
        if found := pattern.match(line.line):
            column = len(line.line) - len(line.line[found.end() :].lstrip()) + 1
            return option, parsing.unquoted(found["name"]), found["sign"], line._replace(column=column)
    raise line.error("begin the line with x' =, x +=, k ~, k =, x(0) =, x(0) ~, observe, family or noise.")


def _moves_a_state(line: Place) -> bool:
    assignment = parsing.ASSIGNMENT.match(line.line)
    return bool(parsing.LEFT_SIDE.match(line.line) or (assignment and assignment["sign"]))


def read(path: Path, controls: Sequence[str]) -> tuple[ODE, dict[str, Any]]:
    """The equations, and those options of `fit` that the file gives."""
    lines = parsing.lines_of("\n".join(text_lines(path, None)), path.name)
    rates = {line.number: line.line for line in lines if _moves_a_state(line)}
    options: dict[str, dict[str, Any]] = {option: {} for option in _STATEMENTS}
    constants: dict[str, float] = {}
    expressions: list[tuple[str, Formula]] = []
    for line in lines:
        if line.number in rates:
            continue
        option, name, sign, right = _statement(line)
        if name in options[option]:
            raise line.error(f"{name!r} is given twice. Remove one of the lines.")
        if sign == "~" and (suffix := _PER_SEQUENCE.search(right.line)):
            if option != "params":
                raise line.error(
                    "only a parameter can be per sequence. Write x(0) = x0, and give x0 this prior."
                )
            prior = _prior(right._replace(line=right.line[: suffix.start()]), constants)
            options[option][name] = PerSequence(prior)
        elif sign == "~":
            options[option][name] = _prior(right, constants)
        elif option == "params" and parsing.rest_of_line(right).names.keys() - {*constants, *CONSTANTS}:
            rates[line.number] = line.line  # a named quantity
        elif option == "params":
            options[option][name] = constants[name] = _number(parsing.rest_of_line(right), constants, right)
        else:
            text = options[option][name] = right.line[right.column - 1 :].strip()
            if option != "emission" and not parsing.calls(text, "total"):  # `fit` checks those
                expressions.append((option, parsing.rest_of_line(right)))

    # Empty lines stand for the others, so that errors give the file's line numbers.
    text = "\n".join(rates.get(number, "") for number in range(1, max(rates, default=0) + 1))
    ode = ODE(text, params=options.pop("params"))
    for rate in ode.read():
        rate.check([*ode.written, *ode.params, *controls, TIME], _REMEDY)
    for option, formula in expressions:
        if option == "initial":
            known = [*ode.params, *ode.equations.quantities, *controls]
            formula.check(known, "This line can read parameters, constants and controls.")
        else:
            formula.check(readable(ode, list(ode.written), controls), READABLE)
    return ode, {option: entries for option, entries in options.items() if entries}
