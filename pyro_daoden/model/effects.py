"""Fit the effects of `PerSequence` parameters into a model: they are its last states, and the user sees none."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .bound import BoundModel
from .ode.field import ODE, ode_in
from .ode.observed import Observed
from .ode.per_sequence import each_name, spread_name
from .parameters import Entry, Parameters
from .priors import substituted
from .units import Units


class WithoutEffects(nn.Module):
    """The user's `inner` operator or emission, which gets the first `shown` states alone."""

    def __init__(self, inner: Callable[[Tensor], Any], shown: int) -> None:
        super().__init__()
        self.inner, self.shown = inner, shown

    def forward(self, z: Tensor) -> Any:
        return self.inner(z[..., : self.shown])


def check_options(ode: ODE | None, physics: Any, initial: Any) -> None:
    """Refuse the options of `for_data` that would move the effects, or leave them without their prior."""
    if ode is None or not ode.own_values:
        return
    if physics is not None:
        raise ValueError(
            "PerSequence parameters cannot be combined with physics=. Pass all the equations as field=."
        )
    if not isinstance(initial, Mapping | None):
        raise ValueError(
            "With PerSequence parameters, give initial state by state, as in "
            f"initial={{{next(iter(ode.written))!r}: dist.Normal(0.0, 1.0)}}."
        )


def add_effects(ode: ODE | None, units: Units, operator: Any, emission: Any) -> tuple[Any, Any]:
    """Append the effects to `units`, in place. Returns the operator and the emission for the longer state."""
    if ode is None or not ode.own_values:
        return operator, emission
    shown, units.still = len(units.loc), len(ode.own_values)
    units.loc, units.scale = pad(units.loc, (0, units.still)), pad(units.scale, (0, units.still), value=1.0)
    assert units.lift is not None
    units.lift, units.state_names = pad(units.lift, (0, 0, 0, units.still)), list(ode.rates)
    if isinstance(operator, Tensor):
        operator = pad(operator, (0, units.still))
    elif operator is not None and not isinstance(operator, Observed):
        operator = WithoutEffects(operator, shown)
    return operator, WithoutEffects(emission, shown) if isinstance(emission, nn.Module) else emission


def is_spread(entry: Entry) -> bool:
    """Whether this entry of θ is the spread of a `PerSequence` parameter."""
    ode = entry.module
    return isinstance(ode, ODE) and ode.name_of(entry.name) in map(spread_name, ode.own_values)


def spread_flags(parameters: Parameters) -> Tensor:
    """Whether each place in θ holds a spread."""
    flags = torch.tensor([is_spread(entry) for entry in parameters.entries], dtype=torch.bool)
    return flags.repeat_interleave(torch.tensor(parameters.sizes, dtype=torch.long))


def each_values(bound: BoundModel, z: Tensor) -> dict[str, Tensor]:
    """Each `k_each` `(..., sequence)`, from paths `(..., sequence, time, state)` that were drawn under `bound`."""
    ode = ode_in(bound.field)
    if ode is None:
        return {}
    with substituted(bound.values):
        values = ode.values(z[..., 0, :])
    return {each_name(name): formula.evaluate(values, z) for name, formula in ode.own_values.items()}
