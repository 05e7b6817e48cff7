"""The model at one value of its parameters: the one description that guides, smoothers and results work on."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, Transform, constraints
from torch.overrides import TorchFunctionMode

from .. import kernels
from ..compat import children
from ..data.division import Division
from ..data.span import Span, substeps
from . import noise_priors
from .batch import Batch, parents_of
from .conditions import Conditions
from .covariance import Covariance
from .differences import value_and_jacobian
from .emission import Emission, OwnEmission, as_emission
from .families import elementwise
from .fields import inherits
from .given_start import ByState, GivenStart, Prior
from .initial import InitialState
from .positive import of_states, to_states, to_values
from .priors import Values, substituted
from .process_noise import ProcessNoise
from .solver import Solver
from .transition import OwnTransition, Transition, as_transition
from .units import Units


def draw(step: Any) -> Tensor:
    """The next state. Unlike `rsample`, `Normal.sample` raises on the NaN scale that follows an overflow."""
    return step.rsample() if step.has_rsample else step.sample()


@dataclass(frozen=True, eq=False)
class BoundModel:
    """`start`, `step` and `emit` are p(z_0), p(z_k | z_{k-n}) and p(x_k | z_k) of `model`.

    `values` stand in for attributes of its modules: a draw of the priors, or a point that refinement tries.
    States are in data units, except for the methods that say "standard": those take `(z - loc) / scale`.
    Positive states are logarithms throughout. With a `noise_step`, the process noise is a diffusion.
    """

    model: Any  # a `StateSpaceModel`, which is built on this class
    transition: Any
    emission: Any
    initial: Any
    units: Units
    values: Values
    noise_step: float | None

    @classmethod
    def of(cls, model: nn.Module, values: Values) -> BoundModel:
        """`model` with these values, and otherwise its own parameters."""
        parts = [children(model)[name] for name in ("transition", "emission", "initial", "units")]
        values = values | noise_priors.levels(model, values, {})
        return cls(model, *parts, values, as_transition(parts[0]).noise_step)  # type: ignore[call-arg,arg-type]

    def at(self, values: Values) -> BoundModel:
        """The same with further values."""
        return replace(
            self, values=self.values | values | noise_priors.levels(self.model, values, self.values)
        )

    def double(self) -> BoundModel:
        """A copy in float64 on the CPU, as the Kalman smoother needs it."""
        with _Detaching():
            model, values = copy.deepcopy((self.model, self.values))
        model.cpu().double().name_children()
        for module in model.modules():
            _to_double(module, set())
        double = BoundModel.of(model, {key: value.cpu().double() for key, value in values.items()})
        return replace(double, noise_step=self.noise_step)

    def stepwise(self) -> BoundModel:
        """The same with all of an interval's noise at its end, as in the paper and under SVI."""
        return self if self.noise_step is None else replace(self, noise_step=None)

    def diffusion(self, dt: Tensor) -> Division | None:
        """The rows that the process noise needs inside the intervals `dt`, if it is a diffusion."""
        if self.noise_step is None or not dt.numel():
            return None
        self.check_steps(dt)
        return Division.for_diffusion(dt, self.noise_step)

    @property
    def solver(self) -> Solver:
        """That of the transition, which must have a field."""
        return self.read(self.transition, "solver")

    def with_solver(self, solver: Solver) -> BoundModel:
        """The same with other steps. The transition stays as it is."""
        return self.at({(self.transition, name): value for name, value in solver._asdict().items()})

    def check_steps(self, dt: Tensor) -> None:
        """Refuse intervals that are too long for RK4, which would not see that once they are divided."""
        substeps(dt.cpu().numpy(), self.read(self.transition, "max_step"))

    def with_inner_rows(self, batch: Batch) -> Batch:
        """`batch` with the rows of its `diffusion`."""
        division = self.diffusion(batch.dt)
        return batch if division is None else batch.divided(division)

    def read(self, module: nn.Module, name: str) -> Any:
        """An attribute of one of the modules, as this model sees it."""
        with substituted(self.values):
            return getattr(module, name)

    @cached_property
    def loc(self) -> Tensor:
        """The states' typical values."""
        return self.units.loc

    @cached_property
    def scale(self) -> Tensor:
        """The states' standard deviations."""
        return self.units.scale

    def natural(self, z: Tensor) -> Tensor:
        """From standardised states to data units."""
        return torch.addcmul(self.loc, self.scale, z)

    def standard(self, z: Tensor) -> Tensor:
        """From data units to standardised states."""
        return (z - self.loc) / self.scale

    def to_values(self, z: Tensor) -> Tensor:
        """The states as the user knows them, without logarithms."""
        return to_values(z, self.units.positive)

    def to_states(self, values: Tensor) -> Tensor:
        """The inverse of `to_values`."""
        return to_states(values, self.units.positive)

    @property
    def reads_linearly(self) -> bool:
        """Whether the centre of the readings is a linear function of the states."""
        return self.observation.linear and not self.units.positive

    @cached_property
    def dynamics(self) -> Transition | OwnTransition:
        """The transition, with the methods of a `Transition` whichever module it is."""
        return as_transition(self.transition)

    @cached_property
    def observation(self) -> Emission | OwnEmission:
        """The emission, with the members of an `Emission` whichever module it is."""
        return as_emission(self.emission)

    @property
    def field(self) -> nn.Module | None:
        """The field, if the transition is the flow of one."""
        return children(self.dynamics)["field"] if isinstance(self.dynamics, Transition) else None

    @property
    def noise(self) -> ProcessNoise | None:
        """The process noise, if its `log_level` sets the transition's."""
        noise = children(self.dynamics)["noise"] if isinstance(self.dynamics, Transition) else None
        return noise if noise is not None and inherits(noise, ProcessNoise, "forward", "level") else None

    @property
    def reading_noise(self) -> Emission | None:
        """The emission, if its `log_std` sets the readings' noise."""
        return (
            self.emission
            if isinstance(self.emission, Emission) and self.emission.family != "poisson"
            else None
        )

    @property
    def learned_reading_noise(self) -> Emission | None:
        """The same if that level is learned, and neither given nor drawn from a prior."""
        emission = self.reading_noise
        return emission if emission is not None and emission.learn else None

    @property
    def correlated(self) -> list[Emission | ProcessNoise]:
        """Those of the two noises whose `links` correlate the channels or the states."""
        return [part for part in (self.reading_noise, self.noise) if part is not None and part.correlated]

    @property
    def starts_anywhere(self) -> bool:
        """Whether the first state's prior suits any window of a record. The user's describes its true start."""
        return (
            inherits(self.initial, InitialState, "forward") and self.initial.positive == self.units.positive
        )

    def start(self, batch: Batch | None = None) -> Any:
        """p(z_0), with the state as its event. It may differ by sequence of `batch`; without one, it is typical."""
        with substituted(self.values):
            if isinstance(self.initial, ByState):
                return self.initial.over(
                    self.units.typical_controls if batch is None else batch.controls[:, 0]
                )
            start = self.initial()
        if self.units.positive and not self.starts_anywhere:
            prior = Prior(list(range(len(self.loc))), start, self.units.positive)
            return GivenStart(self.loc, self.scale, self.scale, [prior])
        return of_states(start) if start.event_shape else Independent(start, 1)

    def first_states(self, shape: Sequence[int], batch: Batch) -> Tensor:
        """Draws `(*shape, sequence, state)` of `start`."""
        start = self.start(batch)
        return start.sample((*shape, *[len(batch)] * (not start.batch_shape))).to(self.loc)

    def lower_bound(self) -> Tensor | None:
        """The standardised edge of a first state's prior on a half line, such as a log-normal one."""
        support = None if self.starts_anywhere else self.start().support
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        edge = getattr(support, "lower_bound", None)
        return None if edge is None else self.standard(edge)

    def step(self, z: Tensor, span: Span) -> Any:
        """p(z_k | z_{k-n}), with the state as its event."""
        with substituted(self.values):
            step = self.dynamics.over(z, span)
        return step if step.event_shape else dist.Independent(step, 1, validate_args=False)

    def emit(self, z: Tensor, conditions: Conditions | None) -> Any:
        """p(x_k | z_k), one independent entry per channel. Without the rows' `conditions`, it is a typical one."""
        if conditions is None:
            conditions = Conditions(self.units.typical_controls, self.loc.new_zeros(1))
        with substituted(self.values):
            emitted = elementwise(self.observation.under(self.to_values(z), conditions))
        if emitted.event_shape:
            raise ValueError(
                "The emission must return independent channels, such as Normal(H(z), std), so that single "
                f"entries can be missing. It returned {type(emitted).__name__}."
            )
        return emitted

    def later_log_prob(self, z: Tensor, span: Span, n_step: int, parents: Tensor | None) -> Tensor:
        """log p(z_k | z_{k-n}) for the times 1.. of whole trajectories."""
        tape = self.kernel_tape()
        noise = None if tape is None else self.noise_tape(span)
        if tape is None or noise is None:
            return self.step(parents_of(z, n_step, parents), span).log_prob(z[..., 1:, :])
        return kernels.transition_log_prob(tape, noise, z, span, n_step, parents)

    @property
    def tape(self) -> kernels.Tape | None:
        """The flow for the kernels, if the transition offers it."""
        with substituted(self.values):
            return self.dynamics.tape()

    @property
    def is_differentiated(self) -> bool:
        """Whether the kernels have the flow's derivatives too."""
        tape = self.tape
        return tape is not None and tape.program.differentiated

    def noise_tape(self, span: Span) -> kernels.NoiseTape | None:
        """The process noise for the kernels, if the transition offers it."""
        with substituted(self.values):
            return self.dynamics.noise_tape(span)

    def kernel_tape(self, standard: bool = False) -> kernels.Tape | None:
        """`tape`, for standardised states if asked; None unless the kernels are on and serve this model."""
        tape = self.tape if kernels.serves(self.loc) else None
        return tape.standardised(self.loc, self.scale) if tape is not None and standard else tape

    def forecast(self, z: Tensor, span: Span) -> Tensor:
        """Fⁿ(z)."""
        with substituted(self.values):
            return self.dynamics.forecast(z, span)

    def standard_forecast(self, z: Tensor, span: Span) -> Tensor:
        """Fⁿ between standardised states."""
        tape = self.kernel_tape(standard=True) if z.numel() else None
        return (
            self.standard(self.forecast(self.natural(z), span))
            if tape is None
            else kernels.flow(tape, z, span)
        )

    def jacobians(self, z: Tensor, span: Span) -> tuple[Tensor, Tensor]:
        """`standard_forecast`, and its Jacobian by the state."""
        tape = self.kernel_tape(standard=True) if z.numel() else None
        if tape is None or not tape.program.differentiated:
            return value_and_jacobian(lambda x: self.standard_forecast(x, span), z)
        return kernels.flow_jacobian(tape, z, span)

    def noise_std(self, z: Tensor, forecast: Tensor, span: Span) -> Tensor:
        """The standard deviation of each step around its `forecast`."""
        with substituted(self.values):
            return self.dynamics.noise_std(z, forecast, span)

    def standard_noise(self, z: Tensor, forecast: Tensor, span: Span) -> Tensor:
        """`noise_std` between standardised states."""
        return self.noise_std(self.natural(z), self.natural(forecast), span) / self.scale

    def standard_covariance(self, z: Tensor, forecast: Tensor, span: Span) -> Covariance:
        """Q of each step, between standardised states."""
        with substituted(self.values):
            covariance = self.dynamics.noise_covariance(self.natural(z), self.natural(forecast), span)
        return covariance.over(self.scale)

    def noise_factors(self, span: Span) -> tuple[Tensor, Tensor]:
        """A typical standardised process noise per state, and its factor `(..., 1)` for each forecast."""
        with substituted(self.values):
            return self.dynamics.noise_factors(span, self.scale)

    def process_std(self) -> Tensor:
        """The process noise of the user's states, per √(unit of time)."""
        assert self.noise is not None
        with substituted(self.values):
            level = self.noise.level() * self.noise.is_noisy()
        return level[: self.units.shown] / math.sqrt(self.noise.dt)

    def noise_level(self, span: Span) -> Tensor:
        """The product of `noise_factors`, which guides scale their steps by."""
        return torch.mul(*self.noise_factors(span))


class _Detaching(TorchFunctionMode):
    """Lets `deepcopy` copy tensors that are computed from others, such as the draws of a larger model."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.__deepcopy__ and args[0].requires_grad:
            return args[0].detach().clone()
        return function(*args, **(kwargs or {}))


def is_dtype_mismatch(error: RuntimeError) -> bool:
    """Whether `error` is torch's for mixed precisions, as from a float32 constant that `double` cannot reach."""
    return "dtype" in str(error) or "scalar type" in str(error)


def _to_double(owner: Any, seen: set[int]) -> None:
    """`Module.double` misses plain tensor attributes, and those inside distributions."""
    seen.add(id(owner))
    for name, value in list(vars(owner).items()):
        if isinstance(value, Tensor) and value.is_floating_point():
            vars(owner)[name] = value.double()
        elif isinstance(value, Distribution | Transform) and id(value) not in seen:
            _to_double(value, seen)
