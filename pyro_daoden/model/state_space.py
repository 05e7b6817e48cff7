"""The Pyro model."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor, nn

from ..data.observations import Observations
from . import defaults
from .batch import Batch
from .bound import Parts, Pins, first_particle, pinned, prior_of, priors_in
from .distributions import Measurements, Trajectory, broadcast, split_particles, stack
from .initial import FixedInitial
from .registry import Registered
from .units import Units


def annealed(kl_weight: float) -> AbstractContextManager[Any]:
    """Scale the site `z`, which weights the KL term of the ELBO."""
    if not kl_weight > 0:
        raise ValueError(f"kl_weight must be positive, not {kl_weight!r}.")
    return nullcontext() if kl_weight == 1 else poutine.scale(scale=kl_weight)


class StateSpaceModel(Registered):
    """p(z, x), with the sites `z` (the whole trajectory) and `x` in the plate `sequences`.

    Args:
        transition: a `Transition`, or a module `(z, dt[, controls]) -> distribution` of the next state.
        emission: an `Emission`, or a module `z -> distribution` with independent channels.
        initial: an `InitialState`, a distribution, or a module that returns one.

    `for_data` builds all three. Call the model with `Observations` or a tensor with NaNs; `n_step`
    selects the n-step prior and `kl_weight` anneals.
    """

    stem = "model"

    def __init__(
        self, transition: nn.Module, emission: nn.Module, initial: Any, *, units: Units | None = None
    ):
        super().__init__()
        self.transition, self.emission = transition, emission
        self.initial = initial if isinstance(initial, nn.Module) else FixedInitial(initial)
        self.name_children()
        with poutine.block(), torch.random.fork_rng(devices=[]), torch.no_grad():
            self.units = units or Units.from_parts(transition, emission, self.initial)

    @classmethod
    def for_data(cls, data: Any, **options: Any) -> StateSpaceModel:
        """A model with units and starting values that suit `data`.

        Args:
            data: `Observations`, or anything they are made from.
            state_dim: the number of states; by default, of channels. More adds hidden states. Fewer
                learns the observation operator as an MLP.
            field: `"bilinear"`, `"conv"`, `"mlp"`, or a module `z -> dz/dt` (`(z, controls)` with controls).
            obs_std: the observation noise, one number or one per channel. Learned if omitted.
            degree: the degree of a polynomial field.
            physics: a module like `field` to which the field is added as a residual.
            operator: a known H, as a `(channel, state)` matrix or a function.
            emission: `"gaussian"`, `"student"`, `"lognormal"` or a module.
            process_noise: `"network"`, `"constant"`, or `"none"` for a known deterministic system. By
                default the network is used where there are enough data for it.
            initial: the prior on the first state, as a distribution or a module.
            substeps: RK4 steps per typical time step; by default chosen from the data's time scale.
            dtype: `torch.float32` or `torch.float64`.
        """
        transition, emission, initial, units = defaults.build(as_observations(data), **options)
        return cls(transition, emission, initial, units=units)

    @property
    def state_dim(self) -> int:
        """The number of states."""
        return len(self.part("units").loc)

    @property
    def has_priors(self) -> bool:
        """Whether any part has a `PyroSample` attribute."""
        return bool(priors_in(self))

    def observations(self, data: Any) -> Observations:
        """`data` as `Observations` that are checked against this model."""
        units = self.part("units")
        if not isinstance(data, Observations):
            labelled = hasattr(data, "columns") or hasattr(data, "dims")
            data = Observations(data, dt=None if labelled else units.dt, allow_unobserved=True)
        units.check(data)
        return data

    def prepare(self, data: Any) -> Batch:
        """`data` as tensors."""
        batch = Batch.of(self.observations(data), self.part("units").loc)
        if getattr(self.part("emission"), "family", None) == "lognormal":
            defaults.require_positive(batch.values, self.part("units").channel_names)
        return batch

    def priors(self, *_: Any, **__: Any) -> dict[str, Tensor]:
        """Sample the `PyroSample` attributes alone: the model to give to an autoguide."""
        values: dict[str, Tensor] = {}
        pins: Pins = {}
        single: Pins = {}  # one particle, so that a hierarchical prior shows its own shape
        for path, key in priors_in(self).items():
            with pinned(single):
                prior = prior_of(*key)
            if isinstance(prior, Tensor):
                continue
            with pinned(pins):
                prior = prior_of(*key, prior.event_dim)
            values[path] = pins[key] = pyro.sample(path, prior)
            single[key] = first_particle(pins[key], prior)
        return values

    def bind(self, values: dict[str, Tensor] | None = None) -> tuple[list[Parts], torch.Size]:
        """The parts under these values of the priors: one per particle, and the particles' shape."""
        self.name_children()
        modules = [self.part(name) for name in ("transition", "emission", "initial")]
        units, pins, batched = self.part("units"), {}, {}
        single: Pins = {}
        for path, key in priors_in(self).items():
            with pinned(single):
                prior = prior_of(*key)
            if isinstance(prior, Tensor):
                continue  # a function of other parameters, which the module evaluates itself
            if path not in (values or {}):
                raise ValueError(
                    f"{path} has a prior, but the guide has no value for it. Run an autoguide first, as in "
                    "BiLSTMGuide(model, parameter_guide=AutoNormal(model.priors))."
                )
            value = values[path].to(units.loc)  # type: ignore[index]
            batched[key] = value.shape[: value.dim() - prior.event_dim], prior.event_shape
            pins[key], single[key] = value, first_particle(value, prior)
        if not pins:
            return [Parts(*modules, units.loc, units.scale, {})], torch.Size()  # type: ignore[call-arg]
        shape = broadcast((), *(lead for lead, _ in batched.values()))
        columns = {
            key: pins[key].expand(shape + event).reshape(-1, *event) for key, (_, event) in batched.items()
        }
        each = [{key: column[k] for key, column in columns.items()} for k in range(shape.numel())]
        return [Parts(*modules, units.loc, units.scale, pin) for pin in each], shape[:-1]  # type: ignore[call-arg]

    def forward(self, data: Any, *, n_step: int = 1, kl_weight: float = 1.0) -> Tensor:
        batch = self.prepare(data)
        self.declare()
        each, particles = self.bind(self.priors())
        with batch.plate():
            prior = stack([Trajectory(parts, batch, n_step) for parts in each], particles)
            with annealed(kl_weight):
                z = pyro.sample("z", prior)
            prior._check(z)
            paths = split_particles(z, particles) if particles else [z]
            emitted = [
                Measurements(parts.emit(path.to(parts.loc)), batch.mask) for parts, path in zip(each, paths)
            ]
            return pyro.sample("x", stack(emitted, particles), obs=batch.values)


def as_observations(data: Any) -> Observations:
    """`data` itself, or `Observations` made from it."""
    return data if isinstance(data, Observations) else Observations(data)
