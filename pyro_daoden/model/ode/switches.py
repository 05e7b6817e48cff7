"""A switch at a time that is fitted, as in `where(t > lag, a, b)`, becomes a brief and smooth ramp.

Between the solver's stages a sharp one could lie anywhere. So the likelihood would be a staircase in `lag`, whose slope
is zero. The ramp is symmetric, and so changes no later state but to second order in its duration.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from . import parsing
from .formula import TIME, Builder, Formula

#: The share of the duration in which a margin is positive, from its values at both ends.
_SHARE = parsing.formula("min(max(max(before, after) / (abs(after - before) + 1e-30), 0), 1)", "a ramp")
_RAMP = parsing.formula("where(s <= 0, b, where(s >= 1, a, b + (a - b) * s^2 * (3 - 2 * s)))", "a ramp")


class _Result(NamedTuple):
    """The steps with a value `now`, and half a duration `before` and `after`. A switch has its `share`."""

    now: int
    before: int
    after: int
    names: frozenset[str] = frozenset()
    share: int | None = None


def with_ramps(formula: Formula, fitted: Collection[str], duration: float) -> Formula:
    """`formula`, in which each comparison of the time with a `fitted` parameter takes this `duration`."""
    if not (duration and formula.compares and TIME in formula.names and formula.names.keys() & set(fitted)):
        return formula
    build = Builder()

    def name(own: str) -> _Result:
        now = build.name(own)
        before, after = (
            build.apply(sign, now, build.number(duration / 2)) if own == TIME else now for sign in "-+"
        )
        return _Result(now, before, after, frozenset([own]))

    def number(value: float) -> _Result:
        step = build.number(value)
        return _Result(step, step, step)

    def written(template: Formula, **steps: int) -> int:
        return template.fold(steps.__getitem__, build.number, build.apply)

    def apply(operation: str, *arguments: _Result) -> _Result:
        now, before, after = (
            build.apply(operation, *steps) for steps in zip(*(own[:3] for own in arguments))
        )
        result = _Result(now, before, after, frozenset().union(*(own.names for own in arguments)))
        if operation[0] in "<>" and TIME in result.names and not result.names.isdisjoint(fitted):
            high, low = arguments if operation[0] == ">" else arguments[::-1]
            margins = build.apply("-", high.before, low.before), build.apply("-", high.after, low.after)
            return result._replace(share=written(_SHARE, before=margins[0], after=margins[1]))
        if operation == "where" and (share := arguments[0].share) is not None:
            return result._replace(now=written(_RAMP, s=share, a=arguments[1].now, b=arguments[2].now))
        return result

    last = formula.fold(name, number, apply).now
    return formula._replace(steps=tuple(build.steps)[: last + 1])
