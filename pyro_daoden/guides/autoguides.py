"""Start the user's autoguide where the model's search found its field to fit."""

from __future__ import annotations

import inspect
from typing import Any

from pyro.infer.autoguide import AutoGuide, init_to_value

from ..compat import initialiser
from ..state_space import StateSpaceModel


def start_at_the_mode(auto: Any, model: StateSpaceModel) -> None:
    """Unless `auto` has run, or was told where to start. From Pyro's defaults, a field may overflow or stall."""
    if not (isinstance(auto, AutoGuide) and auto.prototype_trace is None and model.found_values()):
        return
    handler, option = initialiser(auto), inspect.signature(type(auto)).parameters.get("init_loc_fn")
    if handler is not None and option is not None and handler.init_fn is option.default:
        handler.init_fn = init_to_value(values=model.found_values(), fallback=option.default)
