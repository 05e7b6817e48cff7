"""Parameters that have a value of their own in each sequence: random effects.

    k_each = T(T⁻¹(k) + k_spread · η)          η ~ N(0, 1) in each sequence

T maps the real line onto the support of k's prior. The effect η is one more hidden state, which never changes. So
every smoother integrates it out with the other states, at a cost linear in the number of sequences, and finds it
anew for a sequence that the fit never saw. A formula that reads k is rewritten to read the line above.
"""

from __future__ import annotations

import math
from typing import Any

import pyro.distributions as dist

from . import parsing
from .formula import Formula
from .values import as_number, as_prior

_LOG_SPREAD = 1.0  # the default prior's width: sequences that differ by a factor of e are plausible


def spread_name(name: str) -> str:
    """The parameter that holds the spread of the parameter `name`."""
    return f"{name}_spread"


def each_name(name: str) -> str:
    """The variable that holds each sequence's value."""
    return f"{name}_each"


def effect_name(name: str) -> str:
    """The state η. No formula of the user's can spell it."""
    return f"effect on {name}"


def _bounds(prior: Any) -> tuple[float, float]:
    low, high = (
        getattr(prior.support, "lower_bound", -math.inf),
        getattr(prior.support, "upper_bound", math.inf),
    )
    return float(low), float(high)


def _default_spread(prior: Any) -> Any:
    """A logarithm or a logit has no unit. A real parameter has one, of which its prior's width is the only hint."""
    if any(map(math.isfinite, _bounds(prior))):
        return dist.HalfNormal(_LOG_SPREAD)
    try:
        width = as_number(prior.scale if hasattr(prior, "scale") else prior.stddev)
    except NotImplementedError:
        width = None
    if width is None:
        raise ValueError(f"{prior!r} has no width from which to choose a spread. Give PerSequence a spread.")
    return dist.HalfCauchy(width)


class PerSequence:
    """In an `ODE`'s `params`: each sequence has its own value, which scatters around a population value.

        ODE("x' = -k * x", params={"k": PerSequence(dist.LogNormal(0.0, 1.0))})

    The scatter is Normal on the prior's unconstrained scale: that of log k for a positive prior, of the logit for
    one on an interval, and otherwise of k itself. For `k` the variables are `k`, `k_spread` and `k_each`.

    Args:
        prior: of the population value.
        spread: the prior of the scatter's standard deviation, or a number that fixes it. The default is
            `HalfNormal(1)`; for a `prior` on the whole real line, a `HalfCauchy` as wide as that.
    """

    def __init__(self, prior: Any, *, spread: Any = None) -> None:
        self.prior = as_prior(prior, "a PerSequence")
        if self.prior is None:
            raise ValueError(
                f"PerSequence takes the prior of the population value, such as LogNormal(0.0, 1.0), not {prior!r}. "
                "Pass values that are known for each sequence as a control of the data."
            )
        spread = _default_spread(self.prior) if spread is None else spread
        self.spread: Any = as_prior(spread, "a spread") or as_number(spread)
        fixed = isinstance(self.spread, float)
        if self.spread is None or not (self.spread > 0 if fixed else _bounds(self.spread)[0] >= 0):
            raise ValueError(
                f"A spread is a standard deviation, so it cannot be {spread!r}. Give a number above zero, or a prior "
                "of such numbers, such as HalfNormal(1.0)."
            )

    def __repr__(self) -> str:
        return f"PerSequence({self.prior!r}, spread={self.spread!r})"


def own_value(name: str, prior: Any) -> Formula:
    """One sequence's value of the parameter `name`, with the T of `biject_to`."""
    low, high = _bounds(prior)
    if math.isfinite(low) and math.isfinite(high):
        text = f"{low} + ({high} - {low}) * (k - {low}) / (k - {low} + ({high} - k) * exp(-s * e))"
    elif math.isfinite(high):
        text = f"{high} - ({high} - k) * exp(s * e)"
    elif math.isfinite(low):
        text = f"{low} + (k - {low}) * exp(s * e)" if low else "k * exp(s * e)"
    else:
        text = "k + s * e"
    names = {"k": name, "s": spread_name(name), "e": effect_name(name)}
    template = parsing.formula(text, "PerSequence")
    steps = tuple(step._replace(value=names.get(step.value, step.value)) for step in template.steps)
    return Formula(name, steps, {names[letter]: place for letter, place in template.names.items()})
