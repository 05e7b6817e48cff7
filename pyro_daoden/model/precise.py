"""A float64 copy of a model, for the smoother and for refinement."""

from __future__ import annotations

import copy
from typing import Any

from torch import Tensor
from torch.distributions import Distribution, Transform

from .bound import Parts
from .state_space import StateSpaceModel


def _widen(owner: Any, seen: set[int]) -> None:
    """`Module.double` misses plain tensor attributes, and those inside distributions."""
    seen.add(id(owner))
    for name, value in list(vars(owner).items()):
        if isinstance(value, Tensor) and value.is_floating_point():
            vars(owner)[name] = value.double()
        elif isinstance(value, Distribution | Transform) and id(value) not in seen:
            _widen(value, seen)


def precise(model: StateSpaceModel, parts: Parts) -> tuple[StateSpaceModel, Parts]:
    """A copy of `model` in float64 on the CPU, and its parts under the same values of the priors."""
    pins = {key: value.detach() for key, value in parts.pins.items()}
    twin, pins = copy.deepcopy((model, pins))
    twin.cpu().double().name_children()
    for module in twin.modules():
        _widen(module, set())
    modules: Any = [twin.part(name) for name in ("transition", "emission", "initial")]
    units = twin.part("units")
    return twin, Parts(*modules, units.loc, units.scale, {k: v.cpu().double() for k, v in pins.items()})  # type: ignore[call-arg]
