"""Read equations by recursive descent. Nothing here, or later, runs the text.

    sum     = product (("+" | "-") product)*          signed = ("+" | "-") signed | power
    product = signed (("*" | "/") signed)*            power  = atom (("^" | "**") signed)?
    atom    = number | name | function "(" sum ("," sum)* ")" | "(" sum ")"
            | "where" "(" sum ("<" | "<=" | ">" | ">=" | "==") sum "," sum "," sum ")"

Python's own parser would not do: `x'` and `lambda` are names here, and `^` binds as a power. Any text in
backticks is a name too, in which a backtick is doubled.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from ...arguments import suggestion
from .formula import COMPARISONS, FUNCTIONS, ONE_ARGUMENT, Formula, Place, Powers, Step

MAX_CHARACTERS = 20_000
MAX_NESTING = 50
_WORD, _QUOTED = r"[^\W\d]\w*", r"`(?:[^`]|``)+`"
NAME = rf"(?:{_WORD}|{_QUOTED})"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{NAME}'*)|(?P<sign>\*\*|[<>=]=|\S)"
)
LEFT_SIDE = re.compile(rf"\s*(?:d(?P<quotient>{NAME})\s*/\s*dt|(?P<primed>{NAME})(?P<primes>''?))\s*=")
ASSIGNMENT = re.compile(rf"\s*(?P<name>{NAME}'?)\s*(?P<sign>[+-]?)=")
_TYPOGRAPHY = str.maketrans("′’−·×", "''-**")  # as pasted from a paper; each stays one column wide


def written(name: str) -> str:
    """`name` as it must stand in a formula."""
    return name if re.fullmatch(_WORD, name) else "`" + name.replace("`", "``") + "`"


def unquoted(text: str) -> str:
    """The inverse of `written`."""
    return re.sub(_QUOTED, lambda match: match[0][1:-1].replace("``", "`"), text)


def renamed(text: str, names: Mapping[str, str]) -> str:
    """The formula `text` with other `names`."""
    return _TOKEN.sub(lambda match: names.get(match[0], match[0]), text)


def calls(text: str, function: str) -> list[tuple[str, str]]:
    """Each call of `function` in the formula `text`, and its argument."""
    tokens, found = list(_TOKEN.finditer(text)), []
    for first, (name, opening) in enumerate(itertools.pairwise(tokens)):
        if (name[0], opening[0]) == (function, "("):
            depths = itertools.accumulate((own[0] == "(") - (own[0] == ")") for own in tokens[first + 1 :])
            for closing in [own for own, depth in zip(tokens[first + 1 :], depths) if not depth][:1]:
                found.append((text[name.start() : closing.end()], text[opening.end() : closing.start()]))
    return found


def as_factor(text: str) -> str:
    """The formula `text`, in brackets if it needs them after a `*`."""
    needs = text.startswith(("+", "-")) or formula(text, "a term").steps[-1].operation in ("+", "-")
    return f"({text})" if needs else text


def unused(stem: str, taken: Collection[str]) -> str:
    """A stem that makes none of the names `taken`, whatever number follows it."""
    while any(name.rstrip("0123456789") == stem for name in taken):
        stem += "_"
    return stem


def monomial(powers: Powers) -> Formula:
    """The inverse of `powers_of`."""
    return formula(
        "*".join(written(name) + f"^{power}" * (power > 1) for name, power in powers) or "1", "a term"
    )


def _cleaned(line: str) -> str:
    """Without its comment, and with plain signs. Names in backticks stay as they are."""
    return re.sub(
        rf"({_QUOTED})|#.*|(.)", lambda match: match[1] or (match[2] or "").translate(_TYPOGRAPHY), line
    ).rstrip()


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


class _Parser:
    """Of the rest of a line, from the place `start` on."""

    def __init__(self, start: Place) -> None:
        found = _TOKEN.finditer(start.line, start.column - 1)
        self.tokens = [_Token(str(match.lastgroup), match[0], match.start() + 1) for match in found]
        self.tokens = [_Token("end", "", len(start.line) + 1), *reversed(self.tokens)]
        self.start, self.depth = start, 0
        self.steps: list[Step] = []
        self.names: dict[str, Place] = {}

    def place(self, token: _Token | None = None) -> Place:
        return self.start._replace(column=(token or self.tokens[-1]).column)

    def take(self, *signs: str) -> str | None:
        return self.tokens.pop().text if self.tokens[-1].text in signs else None

    def add(self, operation: str, *arguments: int, value: object = None) -> int:
        self.steps.append(Step(operation, arguments, value))
        return len(self.steps) - 1

    def chain(self, operand: Callable[[], int], *signs: str) -> int:
        left = operand()
        while sign := self.take(*signs):
            left = self.add(sign, left, operand())
        return left

    def sum(self) -> int:
        return self.chain(lambda: self.chain(self.signed, "*", "/"), "+", "-")

    def signed(self) -> int:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.place().error(f"this is nested over {MAX_NESTING} deep. Multiply some brackets out.")
        if sign := self.take("+", "-"):
            result = self.signed() if sign == "+" else self.add("negative", self.signed())
        else:
            result = self.atom()
            if self.take("^", "**"):
                result = self.add("^", result, self.signed())
        self.depth -= 1
        return result

    def atom(self) -> int:
        token = self.tokens.pop()
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                raise self.place(token).error("this number is too large. Change the units.")
            return self.add("number", value=float(token.text))
        if token.kind == "name" and self.take("("):
            return self.call(token)
        if token.kind == "name":
            self.names.setdefault(unquoted(token.text), self.place(token))
            return self.add("name", value=unquoted(token.text))
        if token.text != "(":
            found = repr(token.text) if token.text else "the end of the line"
            raise self.place(token).error(f"found {found}. Put a number, a name or a bracket here.")
        inner = self.sum()
        self.close(")")
        return inner

    def call(self, function: _Token) -> int:
        name, place = function.text, self.place(function)
        if name not in FUNCTIONS:
            hint = suggestion({"ln": "log"}.get(name, name), FUNCTIONS)
            raise place.error(
                f"unknown function {name!r}. {hint}There are {', '.join(FUNCTIONS)}. A product needs its *."
            )
        if name == "where":
            return self.where()
        result, count = self.sum(), 1
        while self.take(","):
            result, count = self.add(name, result, self.sum()), count + 1
        self.close(")")
        if (count == 1) != (name in ONE_ARGUMENT):
            raise place.error(f"give {name} {'one argument' if count > 1 else 'two arguments or more'}.")
        return self.add(name, result) if count == 1 else result

    def where(self) -> int:
        usage = "Write where(a < b, x, y), with one of < <= > >= ==."
        left = self.sum()
        if not (sign := self.take(*COMPARISONS)):
            raise self.place().error(f"a comparison is missing. {usage}")
        arguments = [self.add(sign, left, self.sum())]
        for _ in range(2):
            if not self.take(","):
                raise self.place().error(f"a comma is missing. {usage}")
            arguments.append(self.sum())
        self.close(")")
        return self.add("where", *arguments)

    def close(self, closing: str) -> None:
        """Take `closing`, which is empty for the end of the line."""
        token = self.tokens.pop()
        if token.text == closing:
            return
        if token.kind == "end":
            message = "a bracket is still open. Add the missing )."
        elif token.text in COMPARISONS:
            message = "a comparison stands only in where(a < b, x, y)."
        elif token.kind != "sign" or token.text == "(":
            message = f"an operator is missing before {token.text!r}. A product needs its *."
        else:
            message = f"{token.text!r} cannot stand here. Remove it, or use one of + - * / ^."
        raise self.place(token).error(message)


def call_at(start: Place) -> tuple[str, list[Formula]]:
    """The name and the arguments of `Name(a, b)`, which fills the line from `start` on."""
    parser = _Parser(start)
    arguments: list[Formula] = []
    name = parser.tokens.pop()
    if name.kind != "name" or not parser.take("("):
        raise parser.place(name).error("write a distribution here, such as LogNormal(0, 1).")
    while not arguments or parser.take(","):
        parser.steps, parser.names = [], {}
        parser.sum()
        arguments.append(Formula("", tuple(parser.steps), parser.names))
    parser.close(")")
    parser.close("")
    return name.text, arguments


def rest_of_line(start: Place) -> Formula:
    """The expression that fills the line from `start` on."""
    parser = _Parser(start)
    parser.sum()
    parser.close("")
    return Formula(start.line[start.column - 1 :].strip(), tuple(parser.steps), parser.names)


def lines_of(text: object, source: str) -> list[Place]:
    """The start of each line that holds more than a comment."""
    if not isinstance(text, str):
        raise ValueError(f"Expected text for {source}, not {text!r}.")
    if len(text) > MAX_CHARACTERS:
        raise ValueError(
            f"There are {len(text):,} characters in {source}; the limit is {MAX_CHARACTERS:,}. "
            "Write so large a field as a torch module."
        )
    lines = map(_cleaned, text.splitlines())
    return [Place(source, number, line, 1) for number, line in enumerate(lines, 1) if line]


def formula(text: object, source: str) -> Formula:
    """One expression. Errors name its `source`."""
    lines = lines_of(text, source)
    if len(lines) != 1:
        raise ValueError(f"Write {source} as one expression on one line, not as {text!r}.")
    return rest_of_line(lines[0])


class Equations(NamedTuple):
    """Each state's rate of change, what some gain at each row of the data, and the named `quantities`.

    The steps of all three have those quantities written out.
    """

    rates: dict[str, Formula]
    jumps: dict[str, Formula]
    quantities: dict[str, Formula]

    def lines(self) -> list[str]:
        """Those of the quantities and of the jumps."""
        return [
            f"{written(name)} {sign} {own.text}"
            for sign, formulas in (("=", self.quantities), ("+=", self.jumps))
            for name, own in formulas.items()
        ]


def _add_rate(found: Equations, left: re.Match[str], start: Place, right: Formula) -> None:
    state = unquoted(left["quotient"] or left["primed"])
    if state in found.rates or state == "t":
        cause = "is the time" if state == "t" else "has an equation already"
        raise start.error(f"{state!r} {cause}. Give this state another name.")
    if left["primes"] == "''":
        found.rates[state] = formula(f"{written(state)}'", "the equations")
        state += "'"
    found.rates[state] = right


def _add_assignment(found: Equations, left: re.Match[str], start: Place, right: Formula) -> None:
    name, formulas = unquoted(left["name"]), found.jumps if left["sign"] else found.quantities
    if name in formulas:
        remedy = "Add the jumps up in one line." if left["sign"] else "Give one of them another name."
        raise start.error(f"{name!r} has such a line already. {remedy}")
    if left["sign"] == "-":
        negative = Step("negative", (len(right.steps) - 1,))
        right = Formula(f"-{as_factor(right.text)}", (*right.steps, negative), right.names)
    formulas[name] = right


def equations(text: object) -> Equations:
    """A second-order line gives two states."""
    found, starts = Equations({}, {}, {}), {}
    for line in lines_of(text, "the equations"):
        start = line._replace(column=len(line.line) - len(line.line.lstrip()) + 1)
        left = LEFT_SIDE.match(line.line) or ASSIGNMENT.match(line.line)
        if left is None:
            raise start.error(
                "begin the line with x' =, dx/dt =, x'' =, x += or name =. Priors go in params."
            )
        right = rest_of_line(line._replace(column=left.end() + 1)).expanded(found.quantities)
        if left.re is LEFT_SIDE:
            _add_rate(found, left, start, right)
        else:
            _add_assignment(found, left, start, right)
            starts[unquoted(left["name"]), bool(left["sign"])] = start
    if not found.rates:
        raise ValueError("There are no equations. Write one line per state, such as x' = -k * x.")
    for (name, jumps), start in starts.items():
        if jumps and name not in found.rates:
            raise start.error(
                f"only a state can jump. {suggestion(name, found.rates)}Give {name!r} an equation."
            )
        if not jumps and name in (*found.rates, "t"):
            raise start.error(
                f"{name!r} is a state or the time. Rename it, or give a first state in initial."
            )
    for own in (own for formulas in found for own in formulas.values()):
        for name in own.names.keys() & found.quantities.keys():
            raise own.names[name].error(f"{name!r} is defined further down. Move its line above this one.")
    return found
