"""Keep each module's parameters apart in Pyro's global store."""

from __future__ import annotations

import itertools
import re
import weakref
from typing import Any

import pyro
import torch
from pyro.nn import PyroModule
from torch import nn

from ..compat import (
    children,
    is_collecting_parameters,
    own_parameters,
    remove_parameter,
    set_prefix,
    stored_parameter,
)

_numbers = itertools.count()
_retired: list[str] = []
_named: weakref.WeakSet[Registered] = weakref.WeakSet()


def modules_in(root: nn.Module, prefix: str = "") -> list[tuple[str, nn.Module]]:
    """`named_modules` without its nested generators, which a step would run through a dozen times."""
    found: dict[nn.Module, str] = {}
    waiting = [(prefix, root)]
    while waiting:
        path, module = waiting.pop()
        if module not in found:
            found[module], stem = path, path and path + "."
            if children(module):
                waiting += [(stem + n, m) for n, m in reversed(children(module).items()) if m is not None]
    return list(zip(found.values(), found))


def _entries(prefix: str) -> list[str]:
    return [name for name in pyro.get_param_store() if name.startswith(prefix + ".")]


def _forget(prefix: str) -> None:
    for name in _entries(prefix):
        remove_parameter(name)


def check_name(name: Any) -> None:
    """Refuse a name that could collide with another module's entries."""
    if name is not None and (not isinstance(name, str) or re.fullmatch(r"(model|guide)\d+|.*\..*|", name)):
        raise ValueError(
            f'name must be a string without dots, such as "lorenz", and no automatic name like "model0"; not {name!r}.'
        )


class Registered(PyroModule):
    """A `PyroModule` whose parameters have a `prefix` of their own in the store.

    That is `name`, if given: then the module takes over what the store holds there, as is usual in Pyro.
    Otherwise it is automatic, such as `model0`, and the entries leave the store with the module.
    """

    stem = "module"

    def __init__(self, name: str | None = None) -> None:
        super().__init__()
        self.name = name
        self._claim(name)

    def _claim(self, name: str | None) -> None:
        self.prefix = name or f"{self.stem}{next(_numbers)}"
        self._declared: dict[str, nn.Parameter] = {}
        set_prefix(self, self.prefix)
        if name is None:
            weakref.finalize(self, _retired.append, self.prefix)
        else:
            _named.add(self)

    def take_name(self, name: str | None, *, replacing: bool = False) -> None:
        """Move to `name` and keep the present values.

        If that prefix is in use, `replacing` drops its entries and moves its holders away. Otherwise the prefix
        stays automatic.
        """
        self.name = name
        if name is not None and replacing:
            _forget(name)
            for other in [other for other in _named if other.prefix == name]:
                other.take_name(None)
        taken = name is not None and (_entries(name) or any(other.prefix == name for other in _named))
        self._claim(None if taken and not replacing else name)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_declared": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.take_name(self.name)  # a copy must not share its original's entries

    def add_module(self, name: str, module: nn.Module | None) -> None:
        # The user's PyroModule may have run already, which Pyro's own method refuses.
        nn.Module.add_module(self, name, module)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, nn.Module):
            nn.Module.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def part(self, name: str) -> Any:
        """A child or plain attribute, without the `pyro.module` statement that attribute access would issue."""
        return children(self)[name] if name in children(self) else vars(self)[name]

    def name_children(self) -> None:
        """Put `PyroModule`s below this one, which issue their own statements, under its prefix."""
        for path, module in modules_in(self, self.prefix):
            if isinstance(module, PyroModule):
                set_prefix(module, path)

    def adopt(self) -> dict[str, nn.Parameter]:
        """The trainable parameters by name, after taking over any values loaded into the store."""
        # Collection can strike while someone iterates over the store, so entries leave here.
        while _retired:
            _forget(_retired.pop())
        if pyro.settings.get("module_local_params"):
            return {}
        named: dict[int, tuple[str, nn.Parameter]] = {}
        for stem, module in modules_in(self, self.prefix):
            for name, own in own_parameters(module).items():
                if own is not None and own.requires_grad:
                    named.setdefault(id(own), (f"{stem}.{name}", own))
        trainable = dict(named.values())
        for path, parameter in trainable.items():
            stored = stored_parameter(path)
            if stored is not None and stored is not parameter:
                if stored is not self._declared.get(path):  # else it belongs to a part that has been replaced
                    self._take_over(path, parameter, stored)
                remove_parameter(path)
        return trainable

    def make_room(self, parameter: nn.Parameter, stored: torch.Tensor) -> None:
        """Give `parameter` the shape of `stored`, if that is another layout which this module can run."""

    def _take_over(self, path: str, parameter: nn.Parameter, stored: torch.Tensor) -> None:
        self.make_room(parameter, stored)
        if stored.shape == parameter.shape:
            with torch.no_grad():
                parameter.copy_(stored)
        elif self.prefix == self.name:
            raise ValueError(
                f"The parameter store holds {path} with the shape {tuple(stored.shape)}, but this {self.stem} needs "
                f"{tuple(parameter.shape)}. Choose another name, or call pyro.clear_param_store()."
            )

    def withdraw(self) -> None:
        """Take this module's entries out of the store. Its next call puts them back."""
        _forget(self.prefix)
        super().__getstate__()  # removes the store's weak references, which keep a part from pickling

    def declare(self) -> None:
        """Issue a `pyro.param` statement for every trainable parameter."""
        if pyro.settings.get("module_local_params") and is_collecting_parameters():
            raise ValueError(
                "With module_local_params=True, SVI finds no parameters, and would train nothing. Give a torch "
                "optimiser the parameters of the module Trace_ELBO()(model, guide), or turn that setting off."
            )
        for path, parameter in self.adopt().items():
            self._declared[path] = parameter
            pyro.param(path, parameter)
