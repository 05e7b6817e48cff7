"""Keep each module's parameters apart in Pyro's global store."""

from __future__ import annotations

import itertools
import weakref
from typing import Any

import pyro
import torch
from pyro.nn import PyroModule
from pyro.nn.module import _Context
from torch import nn

_numbers = itertools.count()
_retired: list[str] = []


def modules_in(root: nn.Module, prefix: str = "") -> list[tuple[str, nn.Module]]:
    """`named_modules` without its nested generators, which a step would run through a dozen times."""
    found: dict[nn.Module, str] = {}
    waiting = [(prefix, root)]
    while waiting:
        path, module = waiting.pop()
        if module not in found:
            found[module], stem = path, path and path + "."
            if module._modules:
                waiting += [(stem + n, m) for n, m in reversed(module._modules.items()) if m is not None]
    return list(zip(found.values(), found))


def _forget(prefix: str) -> None:
    store = pyro.get_param_store()
    for name in [name for name in store if name.startswith(prefix)]:
        # Not `del store[name]`, which fails for a tensor that a nested PyroModule stored under two names.
        store._param_to_name.pop(store._params.pop(name), None)
        store._constraints.pop(name, None)


class Registered(PyroModule):
    """A `PyroModule` under a name of its own, such as `model0`; a copy gets a new one.

    Its entries leave the store when it is garbage-collected.
    """

    stem = "module"

    def __init__(self) -> None:
        super().__init__()
        self._claim_name()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._claim_name()

    def _claim_name(self) -> None:
        self._pyro_name = f"{self.stem}{next(_numbers)}"
        self._sweep_later = weakref.finalize(self, _retired.append, self._pyro_name + ".")

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_sweep_later"}

    def part(self, name: str) -> Any:
        """A child, without the `pyro.module` statement that attribute access would issue."""
        return self._modules[name]

    def add_module(self, name: str, module: nn.Module | None) -> None:
        # The user's PyroModule may have run already, which Pyro's own method refuses.
        nn.Module.add_module(self, name, module)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, nn.Module):
            nn.Module.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def name_children(self) -> None:
        """Put `PyroModule`s below this one, which issue their own statements, under its name."""
        for path, module in modules_in(self):
            if path and isinstance(module, PyroModule) and module._pyro_name != f"{self._pyro_name}.{path}":
                module._pyro_name, module._pyro_context = f"{self._pyro_name}.{path}", _Context()

    def adopt(self) -> dict[str, nn.Parameter]:
        """The trainable parameters by name, after taking over any values loaded into the store."""
        # Collection can strike while someone iterates over the store, so entries leave here.
        while _retired:
            _forget(_retired.pop())
        if pyro.settings.get("module_local_params"):
            return {}
        store = pyro.get_param_store()
        named: dict[int, tuple[str, nn.Parameter]] = {}
        for stem, module in modules_in(self, self._pyro_name):
            for name, own in module._parameters.items():
                if own is not None and own.requires_grad:
                    named.setdefault(id(own), (f"{stem}.{name}", own))
        trainable = dict(named.values())
        for path, parameter in trainable.items():
            stored = store._params.get(path, parameter)
            if stored is not parameter:  # the user has loaded a store, or replaced a part
                if stored.shape == parameter.shape and getattr(stored, "declared", None) != id(stored):
                    with torch.no_grad():
                        parameter.copy_(stored)
                del store[path]
        return trainable

    def withdraw(self) -> None:
        """Take this module's entries out of the store. Its next call puts them back."""
        _forget(self._pyro_name + ".")

    def declare(self) -> None:
        """Issue a `pyro.param` statement for every trainable parameter."""
        for path, parameter in self.adopt().items():
            parameter.declared = id(parameter)  # type: ignore[attr-defined]
            pyro.param(path, parameter)
