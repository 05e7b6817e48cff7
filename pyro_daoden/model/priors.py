"""Give values to a module's `PyroSample` attributes, and to any other, without changing the module.

Distributions are evaluated after the model's `forward` has returned, and a field is called many times per
step, so a `PyroSample` cannot be left to Pyro's per-call cache. The model samples each one once, and the
value is substituted for the duration of every call.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide import init_to_feasible, init_to_median, init_to_uniform
from torch import Tensor, nn

from ..compat import SampleHandler, initialisers_in_progress, is_deterministic, own_priors
from .registry import modules_in
from .supports import with_true_support

_QUARTILES = 1.349  # standard deviations between those of a Gaussian
#: By module and attribute.
Values = dict[tuple[nn.Module, str], Tensor]
_STOCK_STARTS = init_to_uniform, init_to_median, init_to_feasible
_SCATTER = 0.01  # on the unconstrained scale, so that chains and retries differ


def substituted(values: Values) -> AbstractContextManager[None]:
    """Make attributes read as the given values. An instance attribute hides `__getattr__`."""
    return _substituted(values) if values else nullcontext()


@contextmanager
def _substituted(values: Values) -> Iterator[None]:
    before = {(module, name): vars(module)[name] for module, name in values if name in vars(module)}
    for (module, name), value in values.items():
        vars(module)[name] = value
    # A `PyroSample` that is a function of others would record a site on each of the field's calls.
    modules = {module for module, _ in values}
    random = any(not hasattr(prior, "sample") for module in modules for prior in own_priors(module).values())
    try:
        with poutine.block(hide_fn=is_deterministic) if random else nullcontext():
            yield
    finally:
        for module, name in values:
            if (module, name) in before:
                vars(module)[name] = before[module, name]
            else:
                del vars(module)[name]


def priors_in(root: nn.Module) -> dict[str, tuple[nn.Module, str]]:
    """The `PyroSample` attributes below `root`, by path."""
    return {
        f"{path}.{name}".lstrip("."): (module, name)
        for path, module in modules_in(root)
        for name in own_priors(module)
    }


def prior_of(module: nn.Module, name: str, event_dim: int | None = None, given: Values | None = None) -> Any:
    """The distribution of a `PyroSample`, or its value if it is a function of others, which may be `given`.

    All dimensions are its event, unless `event_dim` leaves leading ones to particles.
    """
    prior = own_priors(module)[name]
    if not hasattr(prior, "sample"):
        with substituted(given or {}):
            prior = prior(module)
    if isinstance(prior, Tensor):
        return prior
    prior = with_true_support(prior)
    return prior.to_event(len(prior.batch_shape) if event_dim is None else event_dim - prior.event_dim)


def is_positive(prior: Any) -> bool:
    """Whether it lies above zero."""
    support = prior.support
    while isinstance(support, torch.distributions.constraints.independent):
        support = support.base_constraint
    return bool((torch.as_tensor(getattr(support, "lower_bound", -1.0)) >= 0).all())


def for_pyro(distribution: Any) -> Any:
    """One of torch's distributions as Pyro's, which `pyro.sample` needs."""
    distribution = with_true_support(distribution)
    if hasattr(distribution, "to_event"):
        return distribution
    converted = copy.copy(distribution)
    converted.__class__ = getattr(dist, type(distribution).__name__, type(distribution))
    return converted


def first_particle(value: Tensor, prior: Any) -> Tensor:
    """One draw out of a batch of draws from `prior`."""
    return value[(0,) * (value.dim() - prior.event_dim)]


class _Start(SampleHandler):
    def __init__(self, values: dict[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def on_sample(self, site: Any) -> None:
        if site["name"] in self.values and site["value"] is None:
            transform = torch.distributions.biject_to(site["fn"].support)
            free = transform.inv(self.values[site["name"]].expand(site["fn"].shape()))
            site["value"] = transform(free * (1 + _SCATTER * torch.randn_like(free)))


def starting_at(values: Callable[[], dict[str, Tensor]]) -> AbstractContextManager[Any]:
    """Where `NUTS` or an autoguide is looking for a start and was given none, these `values` by site are it.

    From Pyro's defaults, a field may overflow, or lead to a wrong mode.
    """
    stock = any(function in _STOCK_STARTS for function in initialisers_in_progress())
    return _Start(values()) if stock else nullcontext()


def gaussian_like(draws: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of the Gaussian that has the quartiles of these `draws`."""
    low, median, high = draws.quantile(draws.new_tensor([0.25, 0.5, 0.75]), 0)
    return median, (high - low) / _QUARTILES
