"""Equations as text, LaTeX, SymPy and a table. Variable names are never parsed."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import pandas as pd
import pyro.distributions as dist
import torch

from ...model.ode import parsing
from ...model.ode.field import ODE
from ...model.ode.formula import ARITHMETIC, COMPARISONS, FUNCTIONS, Formula, Powers

#: A monomial, another term, or a parameter by its name.
Entry = Powers | Formula | str
RESIDUAL, NETWORK = "These terms add to the rest of the field.", "A network adds to these equations."
_LATEX = {"\\": r"\backslash{}", "^": r"\hat{}", "~": r"\sim{}", " ": r"\ "} | {
    c: "\\" + c for c in "{}$&#%_"
}


def _plain(name: str) -> str:
    return name if re.fullmatch(r"\w+'?(\[[\w+-]+\])?", name) else f"[{name}]"


def term_name(powers: Entry) -> str:
    """`1`, `x`, `x^2` or `x*y`, or else the text."""
    if isinstance(powers, Formula | str):
        return powers if isinstance(powers, str) else powers.text
    if len(powers) == 1 and powers[0][1] == 1:
        return powers[0][0]
    return "*".join(_plain(name) + f"^{power}" * (power > 1) for name, power in powers) or "1"


def _latex(name: str) -> str:
    return (
        name
        if len(name) == 1 and name.isalpha()
        else r"\mathrm{" + "".join(_LATEX.get(c, c) for c in name) + "}"
    )


def _rounded(mean: float, sd: float) -> tuple[str, str | None]:
    """Two digits of the error, and as many of the value as go with them."""
    if not (math.isfinite(sd) and sd > 0):
        return f"{mean:.4g}", None
    last = math.floor(math.log10(sd)) - 1
    if -7 <= last <= 0:
        return f"{mean:.{-last}f}", f"{sd:.{-last}f}"
    return f"{mean:.{max(0, math.floor(math.log10(max(abs(mean), sd))) - last)}e}", f"{sd:.1e}"


def _symbolic(formula: Formula, values: dict[str, float]) -> Any:
    """`formula` in SymPy, built step by step, with these `values` in place of their names."""
    import sympy

    functions: dict[str, Any] = {
        name: getattr(sympy, name, getattr(sympy, name.title(), None)) for name in FUNCTIONS
    }
    functions |= COMPARISONS | {"==": sympy.Eq}
    functions["where"] = lambda holds, then, otherwise: sympy.Piecewise((then, holds), (otherwise, True))

    def named(name: str) -> Any:
        return (
            sympy.Float(values[name]) if name in values else sympy.pi if name == "pi" else sympy.Symbol(name)
        )

    def number(value: float) -> Any:
        return sympy.Integer(int(value)) if value.is_integer() and value < 100 else sympy.Float(value)

    return formula.fold(named, number, lambda operation, *rest: (ARITHMETIC | functions)[operation](*rest))


def _formula_latex(formula: Formula) -> str:
    import sympy

    return str(sympy.latex(_symbolic(formula, {})))


def _factors(term: Powers | Formula, latex: bool) -> list[str]:
    if isinstance(term, Formula):
        return [rf"\left({_formula_latex(term)}\right)" if latex else parsing.as_factor(term.text)]
    if latex:
        return [_latex(name) + f"^{{{power}}}" * (power > 1) for name, power in term]
    return [_plain(name) + f"^{power}" * (power > 1) for name, power in term]


def _as_formula(term: Powers | Formula) -> Formula:
    return term if isinstance(term, Formula) else parsing.monomial(term)


class Quantiles(NamedTuple):
    """At 5, 50 and 95 %."""

    low: float
    median: float
    high: float


class Equations:
    """A field in data units. `table` has the columns `state`, `term`, `mean` and `sd`.

    For a field that is no polynomial, the rows are its parameters: `term` names each, and `state` is empty.
    So it is for the constants inside the terms that `discover` found. Its table also has each term's `probability`.
    """

    def __init__(
        self,
        rows: list[tuple[str, Entry, float, float]],
        states: list[str],
        note: str = "",
        ode: ODE | None = None,
        skewed: dict[str, Quantiles] | None = None,
        params: dict[str, Any] | None = None,
    ) -> None:
        self._skewed, self._params = skewed or {}, params or ({} if ode is None else ode.params)
        self._rows, self._states, self._note = rows, states, note
        #: The user's own equations, to which any terms add.
        self._formulas = {} if ode is None else ode.written
        self._equations = ode.equations if ode else parsing.Equations({}, {}, {})
        numbers = {name: own for name, own in self._params.items() if isinstance(own, float)}
        self._constants = numbers if ode is None else ode.constants
        self._states = states or list(self._formulas)
        named = [(state, term_name(term), *rest) for state, term, *rest in rows]
        self.table = pd.DataFrame(named, columns=["state", "term", "mean", "sd"])

    def with_terms(self, added: Equations, physics: ODE) -> Equations:
        """The `physics` with the terms of `added`, and with the parameters that they share with these equations."""
        names = {*physics.params, *physics.attributes}
        rows = added._rows + [row for row in self._rows if row[1] in names]
        skewed = {name: own for name, own in self._skewed.items() if name in names}
        return Equations(rows, [], "\n".join(filter(None, [added._note, self._note])), physics, skewed)

    def _sum(self, state: str, latex: bool) -> list[str]:
        pieces: list[str] = []
        if state in self._formulas:
            pieces.append(_formula_latex(self._formulas[state]) if latex else self._formulas[state].text)
        for own, powers, mean, sd in self._rows:
            if own != state or isinstance(powers, str):
                continue
            value, error = _rounded(abs(mean), sd)
            number = value if error is None else f"({value} ± {error})"
            if latex:
                number = re.sub(r"e([+-]\d+)", lambda m: rf"\cdot 10^{{{int(m[1])}}}", number).replace(
                    "±", r"\pm"
                )
            pieces.append(
                ("- " if mean < 0 else "+ " * bool(pieces))
                + (r"\," if latex else " ").join(
                    [number] * (number != "1" or not powers) + _factors(powers, latex)
                )
            )
        return pieces or ["0"]

    def _parameters(self) -> list[str]:
        fitted = []
        for _, name, mean, sd in self._rows:
            if isinstance(name, str) and name in self._skewed:
                low, median, high = self._skewed[name]
                fitted.append(f"{name} = {median:.3g} (90 %: {low:.2g} to {high:.2g})")
            elif isinstance(name, str):
                fitted.append(f"{name} = {' ± '.join(filter(None, _rounded(mean, sd)))}")
        return fitted + [f"{name} = {value:.12g}" for name, value in self._constants.items()]

    def __repr__(self) -> str:
        lines = []
        for state in self._states:
            lines.append(f"d{_plain(state)}/dt =")
            for piece in self._sum(state, latex=False):
                if len(lines[-1]) + len(piece) > 98:
                    lines.append("   ")
                lines[-1] += " " + piece
        return "\n".join([*lines, *self._equations.lines(), *self._parameters(), *filter(None, [self._note])])

    def latex(self) -> str:
        """An `aligned` environment."""
        lines = []
        for state in self._states:
            pieces = self._sum(state, latex=True)
            rows = (" ".join(pieces[start : start + 3]) for start in range(0, len(pieces), 3))
            lines.append(rf"\frac{{d{_latex(state)}}}{{dt}} &= " + r" \\ &\quad ".join(rows))
        lines += [
            rf"{_latex(state)} &\mathrel{{+}}= {_formula_latex(own)}"
            for state, own in self._equations.jumps.items()
        ]
        lines += ["&" + _latex(line).replace("±", r"\pm ") for line in self._parameters()]
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def sympy(self) -> dict[Any, Any]:
        """Each state's symbol with its dz/dt at the printed values; each parameter's with its own."""
        import sympy

        sums = {sympy.Symbol(state): sympy.Integer(0) for state in self._states}
        values = self._constants | {name: mean for _, name, mean, _ in self._rows if isinstance(name, str)}
        values |= {name: own.median for name, own in self._skewed.items()}
        sums |= {sympy.Symbol(state): _symbolic(formula, values) for state, formula in self._formulas.items()}
        in_terms = {name for _, term, *_ in self._rows if isinstance(term, Formula) for name in term.names}
        for state, powers, mean, _ in self._rows:
            if isinstance(powers, Formula):
                sums[sympy.Symbol(state)] += mean * _symbolic(powers, values)
            elif isinstance(powers, str):
                sums |= {} if powers in in_terms else {sympy.Symbol(powers): sympy.Float(values[powers])}
            else:
                sums[sympy.Symbol(state)] += mean * sympy.Mul(
                    *(sympy.Symbol(name) ** power for name, power in powers)
                )
        return sums

    def ode(self) -> ODE:
        """These equations, to edit and to pass to `fit`. See its `text` and `params`.

        Each coefficient becomes a parameter. Its prior is centred on the estimate, yet wide enough to include zero.
        """
        if (
            self._note.startswith((RESIDUAL, NETWORK))
            or not self._states
            or any(state == "z[i]" for state in self._states)
        ):
            raise ValueError(
                "Only equations in named states convert to an ODE: not a ring's, or those of a module."
            )
        terms = [
            (state, _as_formula(term), mean, sd)
            for state, term, mean, sd in self._rows
            if not isinstance(term, str)
        ]
        taken = [*self._states, *self._params, *(name for _, term, *_ in terms for name in term.names)]
        sums = {
            state: [self._formulas[state].text] if state in self._formulas else [] for state in self._states
        }
        stem, params = parsing.unused("c", taken), dict[str, Any]()
        for state, term, mean, sd in terms:
            factors = [parsing.as_factor(term.text)] * (term.text != "1")
            if (mean, sd) != (1, 0):
                factors.insert(0, f"{stem}{len(params) + 1}")
                width = abs(mean) + (3 * sd if math.isfinite(sd) else 0.0)
                params[factors[0]] = dist.Normal(*torch.tensor([mean, width or 1.0], dtype=torch.float64))
            sums[state].append("*".join(factors))
        lines = [f"{parsing.written(state)}' = {' + '.join(own) or 0}" for state, own in sums.items()]
        return ODE("\n".join(self._equations.lines() + lines), params=params | self._params)
