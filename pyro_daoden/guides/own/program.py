"""A user's Pyro program, together with all that it learns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import pyro
import torch
from pyro import poutine
from pyro.params.param_store import ParamStoreDict
from torch import Tensor, nn

from ...compat import own_parameters, stored_parameter, using_store
from ...modes import evaluating_without_gradients

_PERTURBATION = 0.1  # about the size of a network's weights


class Program(nn.Module):
    """Calls `function` with a parameter `store` of its own, so that no other program's entries are taken for its.

    Its tensors are this module's, by the order in which they were found. Their names in the store may be automatic.
    """

    function: Callable[..., Any]
    store: ParamStoreDict

    def __init__(self, function: Callable[..., Any], store: ParamStoreDict) -> None:
        super().__init__()
        vars(self).update(
            function=function, store=store
        )  # a module may hold the model, which is no part of it

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # a function cannot be copied with the modules that it reads

    def __getstate__(self) -> dict[str, Any]:
        self.store.get_state()  # removes the store's weak references, which keep a tensor from pickling
        return super().__getstate__()

    def forward(self, *arguments: Any) -> Any:
        hiding = poutine.block(hide_types=["param"], hide_all=False)
        with using_store(self.store), hiding, evaluating_without_gradients(self.function):
            return self.function(*arguments)

    @contextmanager
    def perturbed(self) -> Iterator[None]:
        """With every parameter moved at random, by so little that nothing overflows."""
        before = {parameter: parameter.data for parameter in self.parameters()}
        for parameter, values in before.items():
            parameter.data = values + _PERTURBATION * torch.randn_like(values)
        try:
            yield
        finally:
            for parameter, values in before.items():
                parameter.data = values

    def find_tensors(self, data: Any, others: nn.Module) -> None:
        """Run on `data`, and take over every parameter and buffer in sight but those of `others`."""
        with using_store(self.store), poutine.block(), evaluating_without_gradients(self.function):
            trace = poutine.trace(self.function, param_only=True).get_trace(data)
            parameters = [_learned(site) for site in trace.nodes.values()]
        buffers: list[Tensor] = []
        if isinstance(self.function, nn.Module):
            parameters = [*self.function.parameters(), *parameters]
            buffers = list(self.function.buffers())
        taken = {*others.parameters(), *others.buffers(), None}
        for number, parameter in enumerate(own for own in dict.fromkeys(parameters) if own not in taken):
            own_parameters(self)[f"parameter{number}"] = parameter  # `pyro.param` makes plain tensors
        for number, buffer in enumerate(own for own in buffers if own not in taken):
            self.register_buffer(f"buffer{number}", buffer)


def _learned(site: Any) -> Tensor | None:
    """The unconstrained tensor of a `pyro.param` site. A module computes with its own, whatever the store holds."""
    if pyro.params.param_with_module_name("", "") in site["name"]:
        return site["args"][1]
    return stored_parameter(site["name"])


def copy_of_global_store() -> ParamStoreDict:
    """A store with the very tensors of the global one."""
    store = ParamStoreDict()
    store.set_state(pyro.get_param_store().get_state())
    return store
