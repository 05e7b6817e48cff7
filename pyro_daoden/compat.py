"""Every use of a private name of Pyro, torch or Numba. `tests/test_compat.py` fails if one goes away."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyro
from pyro.infer import ELBO
from pyro.infer.autoguide import AutoGuide
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.nn import PyroModule
from pyro.nn.module import _Context
from pyro.params.param_store import ParamStoreDict
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.replay_messenger import ReplayMessenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.substitute_messenger import SubstituteMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn


def children(module: nn.Module) -> dict[str, Any]:
    """The direct submodules. Attribute access on a `PyroModule` would issue a `pyro.module` statement."""
    return module._modules


def own_parameters(module: nn.Module) -> dict[str, Any]:
    """The direct parameters, in a tenth of the time of `named_parameters`."""
    return module._parameters


def has_hooks(module: nn.Module) -> bool:
    """Whether a call runs more than `forward`."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


def own_priors(module: nn.Module) -> dict[str, Any]:
    """The prior of each direct `PyroSample` attribute: a distribution, or a function of the module."""
    return vars(module).get("_pyro_samples", {})


def own_constraints(module: nn.Module) -> dict[str, Any]:
    """The constraint of each direct `PyroParam` attribute."""
    return {name: entry[0] for name, entry in vars(module).get("_pyro_params", {}).items()}


def set_prefix(module: PyroModule, prefix: str) -> None:
    """Make `module` issue its statements under `prefix`, whichever module it belonged to before."""
    if module._pyro_name != prefix:
        module._pyro_name, module._pyro_context = prefix, _Context()


def stored_parameter(name: str) -> Tensor | None:
    """The unconstrained tensor that the parameter store holds under `name`."""
    return pyro.get_param_store()._params.get(name)


def remove_parameter(name: str) -> None:
    """`del store[name]`, which itself fails for a tensor that is stored under two names."""
    store = pyro.get_param_store()
    store._param_to_name.pop(store._params.pop(name), None)
    store._constraints.pop(name, None)


@contextmanager
def using_store(store: ParamStoreDict) -> Iterator[None]:
    """Put `store` in the place of the global one. Pyro's `scope` would break an `SVI.step` that is under way."""
    shared = pyro.get_param_store()
    before, shared.__dict__ = shared.__dict__, store.__dict__
    try:
        yield
    finally:
        shared.__dict__ = before


def _in_progress(*kinds: type) -> list[Any]:
    """The enclosing handlers of these kinds, from the outermost in."""
    return [handler for handler in _PYRO_STACK if isinstance(handler, kinds)]


def traces_in_progress() -> list[Any]:
    """The sites, by name, that each enclosing `poutine.trace` has recorded so far."""
    return [handler.trace.nodes for handler in _in_progress(TraceMessenger)]


def is_collecting_parameters() -> bool:
    """Whether something looks for the parameters among the `pyro.param` statements, as `SVI.step` does."""
    return any(handler.param_only for handler in _in_progress(TraceMessenger))


def replayed_sites() -> Any:
    """Those of the innermost `poutine.replay`, by name."""
    traces = [handler.trace for handler in _in_progress(ReplayMessenger) if handler.trace is not None]
    return traces[-1].nodes if traces else {}


def intervened_names() -> set[str]:
    """The sites that an enclosing `poutine.do`, `condition` or `substitute` gives a value."""
    handlers = _in_progress(DoMessenger, ConditionMessenger, SubstituteMessenger)
    return {name for handler in handlers for name in handler.data}


def plates_in_progress() -> list[Any]:
    """The enclosing plates that hold a dimension."""
    return [plate for plate in _in_progress(pyro.plate) if plate.dim is not None]


def initialisers_in_progress() -> list[Any]:
    """The function of each enclosing handler that picks starting values."""
    return [handler.init_fn for handler in _in_progress(InitMessenger)]


def is_deterministic(site: Any) -> bool:
    """Whether `pyro.deterministic` made this site."""
    return site["type"] == "sample" and site["infer"].get("_deterministic", False)


def attach_autoguides(root: Any, model: Any) -> None:
    """Give an autoguide, and those inside it, the model back that copying or pickling takes from both sides."""
    for guide in root.modules() if isinstance(root, AutoGuide) else ():
        if isinstance(guide, AutoGuide) and guide._model is None:
            guide._model = (model,)


def initialiser(guide: AutoGuide) -> InitMessenger | None:
    """The handler around an autoguide's model that picks the starting values, if it has one."""
    wrapped = getattr(getattr(guide.model, "func", None), "args", ())
    return next((part for part in wrapped if isinstance(part, InitMessenger)), None)


class SampleHandler(Messenger):
    """An effect handler that sees each `pyro.sample` statement before and after its value is drawn."""

    def on_sample(self, site: Any) -> None:
        """Change the site in place. The handlers outside this one have not seen it yet."""

    def after_sample(self, site: Any) -> None:
        """Read the site, which has its value and its final scale."""

    def _pyro_sample(self, msg: Any) -> None:
        if not site_is_subsample(msg):
            self.on_sample(msg)

    def _pyro_post_sample(self, msg: Any) -> None:
        if not site_is_subsample(msg):
            self.after_sample(msg)


class FixedPlate(pyro.plate):
    """A plate over these `indices`, whatever a replayed guide chose. Unless `scaled`, it scales no site."""

    def __init__(self, name: str, size: int, indices: Tensor, scaled: bool) -> None:
        super().__init__(name, size, subsample=indices, dim=-1)
        self._indices, self.subsample_size, self.scaled = indices, len(indices), scaled

    def on_sample(self, site: Any) -> None:
        """Change a site of this plate in place."""

    def _process_message(self, msg: Any) -> None:
        scale = msg["scale"]
        super()._process_message(msg)
        if not self.scaled:
            msg["scale"] = scale
        if msg["type"] == "sample" and not site_is_subsample(msg):
            self.on_sample(msg)


class TracedELBO(ELBO):
    """Pyro's `ELBO`, with a public name for its abstract method."""

    def traces(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Any:
        """One trace of the model, and the trace of the guide that it replays."""
        raise NotImplementedError

    def _get_trace(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Any:
        return self.traces(model, guide, args, kwargs)


def reference_counting(enabled: bool) -> dict[str, bool]:
    """The option of `numba.njit` without which a function cannot allocate, and runs faster."""
    return {"_nrt": enabled}


def struct_value(proxy: Any) -> Any:
    """The LLVM value that Numba's proxy of a structure has been filled with."""
    return proxy._getvalue()
