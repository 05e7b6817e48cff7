"""A model's three parts with values for its random parameters.

Distributions are evaluated after `forward` has returned, and a field is called many times per step,
so a `PyroSample` cannot be left to Pyro's per-call cache. The model samples each one once, and
`Parts` pins the values to their modules for the duration of every call.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor, nn
from torch.distributions import Independent

from ..data.span import Span
from ..kernels.density import log_density
from .batch import parents_of
from .emission import Emission
from .flow import Compiled, compile_field, is_compiled
from .registry import modules_in
from .transition import OwnTransition, ProcessNoise, Transition

Pins = dict[tuple[nn.Module, str], Tensor]


def _is_derived(site: Any) -> bool:
    return site["type"] == "sample" and site["infer"].get("_deterministic", False)


def pinned(pins: Pins) -> AbstractContextManager[None]:
    """Make attributes read as the given values. An instance attribute hides `__getattr__`."""
    return _pinned(pins) if pins else nullcontext()


@contextmanager
def _pinned(pins: Pins) -> Iterator[None]:
    before = {key: vars(key[0]).get(key[1]) for key in pins}
    for (module, name), value in pins.items():
        vars(module)[name] = value
    # A `PyroSample` that is a function of others would record a site on each of the field's calls.
    random = any(vars(module).get("_pyro_samples") for module, _ in pins)
    try:
        with poutine.block(hide_fn=_is_derived) if random else nullcontext():
            yield
    finally:
        for (module, name), old in before.items():
            if old is None:
                del vars(module)[name]
            else:
                vars(module)[name] = old


def priors_in(root: nn.Module) -> dict[str, tuple[nn.Module, str]]:
    """The `PyroSample` attributes below `root`, by path."""
    return {
        f"{path}.{name}".lstrip("."): (module, name)
        for path, module in modules_in(root)
        for name in vars(module).get("_pyro_samples", ())
    }


def prior_of(module: nn.Module, name: str, event_dim: int | None = None) -> Any:
    """The distribution of a `PyroSample`, or its value if it is a function of others.

    All dimensions are its event, unless `event_dim` leaves leading ones to particles.
    """
    prior = vars(module)["_pyro_samples"][name]
    prior = prior if hasattr(prior, "sample") else prior(module)
    if isinstance(prior, Tensor):
        return prior
    return prior.to_event(len(prior.batch_shape) if event_dim is None else event_dim - prior.event_dim)


def first_particle(value: Tensor, prior: Any) -> Tensor:
    """One draw out of a batch of draws from `prior`."""
    return value[(0,) * (value.dim() - prior.event_dim)]


def is_stock(module: nn.Module, kind: type[nn.Module]) -> bool:
    """Whether `module` computes what `kind` does, so that its insides may be relied on."""
    return isinstance(module, kind) and type(module).forward is kind.forward


def elementwise(distribution: Any) -> Any:
    """Strip `to_event`, so that entries can be masked one by one."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    return distribution


def draw(step: Any) -> Tensor:
    """The next state. Unlike `rsample`, `Normal.sample` raises on the NaN scale that follows an overflow."""
    return step.rsample() if step.has_rsample else step.sample()


@dataclass(frozen=True)
class Parts:
    """`loc` and `scale` standardise the state for guides and smoothers."""

    transition: Any
    emission: Any
    initial: Any
    loc: Tensor
    scale: Tensor
    pins: Pins

    def with_pins(self, pins: Pins) -> Parts:
        """The same parts with further attributes pinned."""
        return replace(self, pins=self.pins | pins)

    @property
    def stock_transition(self) -> Transition | None:
        """The transition, unless it is the user's own."""
        return self.transition if is_stock(self.transition, Transition) else None

    @property
    def noise(self) -> ProcessNoise | None:
        """The process noise, unless it or the transition is the user's own."""
        stock = self.stock_transition is not None and is_stock(self.transition.noise, ProcessNoise)
        return self.transition.noise if stock else None

    @property
    def stock_emission(self) -> Emission | None:
        """The emission, unless it is the user's own."""
        return self.emission if is_stock(self.emission, Emission) else None

    @property
    def compilable(self) -> bool:
        """Whether the kernels can integrate the field."""
        return self.stock_transition is not None and is_compiled(self.transition.field, self.loc)

    def compile(self, span: Span) -> tuple[Compiled, Tensor]:
        """Kernel arguments for standardised states, and the coefficients that gradients go to."""
        with pinned(self.pins):
            field = self.transition.field
            return compile_field(
                field, span, self.transition.max_step, (self.loc, self.scale)
            ), field.coefficients

    def start(self) -> Any:
        """p(z_0), with the state as its event."""
        with pinned(self.pins):
            start = self.initial()
        return start if start.event_shape else Independent(start, 1)

    def forecast(self, z: Tensor, span: Span) -> Tensor:
        """Fⁿ(z)."""
        with pinned(self.pins):
            return (self.stock_transition or OwnTransition(self.transition)).forecast(z, span)

    def standard_forecast(self, z: Tensor, span: Span) -> Tensor:
        """Fⁿ between standardised states."""
        return (self.forecast(self.loc + self.scale * z, span) - self.loc) / self.scale

    def step(self, z: Tensor, span: Span) -> Any:
        """p(z_k | z_{k-n}), with the state as its event."""
        with pinned(self.pins):
            step = (self.stock_transition or OwnTransition(self.transition)).over(z, span)
        return step if step.event_shape else dist.Independent(step, 1, validate_args=False)

    def later_log_prob(self, z: Tensor, span: Span, n_step: int, parents: Tensor | None) -> Tensor:
        """log p(z_k | z_{k-n}) for the times 1.. of whole trajectories."""
        if not self.compilable or self.noise is None:
            return self.step(parents_of(z, n_step, parents), span).log_prob(z[..., 1:, :])
        with pinned(self.pins):
            return log_density(self.transition, z, span, n_step, parents)

    def emit(self, z: Tensor) -> Any:
        """p(x_k | z_k), one independent entry per channel."""
        with pinned(self.pins):
            emitted = elementwise(self.emission(z))
        if emitted.event_shape:
            raise ValueError(
                "The emission must return independent channels, such as Normal(H(z), std), so that single "
                f"entries can be missing. It returned {type(emitted).__name__}."
            )
        return emitted

    def standard_noise(self, z: Tensor, forecast: Tensor, span: Span) -> Tensor:
        """The standard deviation of each step, all in standardised units."""
        z, forecast = self.loc + self.scale * z, self.loc + self.scale * forecast
        if self.stock_transition is None:
            return self.step(z, span).stddev / self.scale
        with pinned(self.pins):
            return self.transition.noise(z, forecast) * self.transition.noise.stretch(span) / self.scale

    def noise_factors(self, span: Span) -> tuple[Tensor, Tensor]:
        """A typical standardised process noise per state, and its factor `(..., 1)` for each forecast."""
        if self.stock_transition is None:
            return torch.full_like(self.loc, 0.08), self.loc.new_ones((*span.dt.shape[:-1], 1))
        with pinned(self.pins):
            return self.transition.noise.level() / self.scale, self.transition.noise.stretch(span)

    def noise_level(self, span: Span) -> Tensor:
        """The product of `noise_factors`, which guides scale their steps by."""
        return torch.mul(*self.noise_factors(span))
