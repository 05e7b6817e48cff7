"""Keep a fit intact when one of its modules is handed to `fit` or `load` again, which change it in place."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any
from weakref import WeakSet

from torch import nn

from ..compat import children, own_parameters
from ..model.registry import modules_in
from ..state_space import StateSpaceModel

_fitted: WeakSet[StateSpaceModel] = WeakSet()


def protect(model: StateSpaceModel) -> None:
    """Note that a `Fit` rests on `model`."""
    _fitted.add(model)


def release(options: Iterable[Any]) -> None:
    """Give every fit its own copy of the modules among `options`, and of those that share their parameters."""
    taken = {
        part
        for option in options
        if isinstance(option, nn.Module)
        for part in (*option.modules(), *option.parameters())
    }
    for model in list(_fitted) if taken else ():
        copies: dict[int, Any] = {}  # one memo, so that parts which share a parameter go on sharing it
        for _, parent in modules_in(model):
            for name, child in children(parent).items() if parent not in taken else ():
                if child is not None and (
                    child in taken or not taken.isdisjoint(own_parameters(child).values())
                ):
                    model.withdraw()
                    children(parent)[name] = copy.deepcopy(child, copies)
