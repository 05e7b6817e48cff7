"""p(z_k | z_{k-n}) = N(Fⁿ(z), Q): a field's flow plus process noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..arguments import check_count
from ..data.span import Span
from ..kernels import NoiseTape, Tape
from .covariance import Covariance
from .fields import inherits
from .positive import of_values, to_states
from .process_noise import NO_TIME, TYPICAL_NOISE, ProcessNoise
from .solver import Solver


class Transition(nn.Module):
    """One step of the state, z_k ~ N(F(z_{k-1}), Q), where F integrates the field.

    Args:
        field: a module that gives dz/dt.
        noise: the `ProcessNoise`, which gives Q.
        max_step: the longest Runge–Kutta step, in the data's units of time.
        least_steps: no interval between readings takes fewer steps.
        implicit: whether those are of an implicit method, for a stiff system, and not of RK4.
        noise_step: makes the noise a diffusion in `marginal` and in a `Fit` with the smoother, which then integrate
            it over steps of at most this length. Without one, all of an interval's noise comes at its end.
        positive: the places of states that stay above zero. Their noise is that of their logarithms, and every method
            but `forward` takes and gives logarithms.
    """

    def __init__(
        self,
        field: nn.Module,
        noise: ProcessNoise,
        *,
        max_step: float | None = None,
        least_steps: int = 1,
        implicit: bool = False,
        noise_step: float | None = None,
        positive: Sequence[int] = (),
    ) -> None:
        super().__init__()
        for name, step in (("max_step", max_step), ("noise_step", noise_step)):
            if step is not None and not step > 0:
                raise ValueError(f"{name} must be positive, not {step!r}.")
        self.field, self.noise, self.max_step = field, noise, max_step
        self.noise_step = noise_step
        self.implicit = implicit
        check_count("least_steps", least_steps)
        self.least_steps, self.positive = least_steps, list(positive)

    @property
    def solver(self) -> Solver:
        """`max_step`, `least_steps` and `implicit` together."""
        return Solver(self.max_step, self.least_steps, self.implicit)

    @solver.setter
    def solver(self, solver: Solver) -> None:
        self.max_step, self.least_steps, self.implicit = solver

    def forecast(self, z: Tensor, span: Span) -> Tensor:
        """The noise-free flow."""
        return self.solver.flow(self.field, z, span, self.positive)

    def tape(self) -> Tape | None:
        """What `forecast` computes, for the kernels; None if they cannot."""
        if not inherits(self, Transition, "forecast", "over"):
            return None
        return self.solver.tape(self.field, self.positive)

    def noise_tape(self, span: Span) -> NoiseTape | None:
        """What `noise_std` computes, for the kernels; None if they cannot."""
        return self.noise.tape(span)

    def noise_std(self, z: Tensor, forecast: Tensor, span: Span) -> Tensor:
        """The standard deviation around the `forecast` from `z`."""
        return self.noise(z, forecast) * self.noise.stretch(span)

    def noise_covariance(self, z: Tensor, forecast: Tensor, span: Span) -> Covariance:
        """Q."""
        return self.noise.covariance(self.noise_std(z, forecast, span))

    def noise_factors(self, span: Span, scale: Tensor) -> tuple[Tensor, Tensor]:
        """A typical process noise per state in units of `scale`, and its factor `(..., 1)` for each forecast."""
        return self.noise.level() / scale, self.noise.stretch(span)

    def over(self, z: Tensor, span: Span) -> Any:
        """The distribution of the state at the end of `span`."""
        forecast = self.forecast(z, span)
        if self.noise.correlated or not inherits(self.noise, ProcessNoise, "covariance"):
            return self.noise_covariance(z, forecast, span).around(forecast)
        # A diverged forecast must surface as a non-finite loss, which training can recover from.
        return dist.Normal(forecast, self.noise_std(z, forecast, span), validate_args=False)

    def forward(
        self, z: Tensor, dt: Tensor | float, controls: Tensor | None = None, t: Tensor | float = 0.0
    ) -> Any:
        shape = z.shape[:-1]
        controls = z.new_empty(0) if controls is None else controls
        step, start = (
            torch.as_tensor(own, dtype=z.dtype, device=z.device).expand(*shape, 1) for own in (dt, t)
        )
        span = Span(step, controls.expand(*shape, controls.shape[-1]).unsqueeze(-2), start)
        return of_values(self.over(to_states(z, self.positive), span), self.positive)


class OwnTransition:
    """The user's module `(z, dt[, controls]) -> distribution`, with the methods of a `Transition`."""

    noise_step = None  # its distribution is that of a whole interval

    def __init__(self, module: nn.Module) -> None:
        self.module = module

    def _step(self, z: Tensor, span: Span, interval: int) -> Any:
        dt, controls = span.dt[..., interval, None], span.controls[..., interval, :]
        arguments = [torch.where(dt > 0, dt, span.dt.max()).expand(*z.shape[:-1], 1)]
        if controls.shape[-1]:
            arguments.append(controls.expand(*z.shape[:-1], -1))
        return self.module(z, *arguments)

    def forecast(self, z: Tensor, span: Span) -> Tensor:
        """The mean."""
        return self.over(z, span).mean if z.numel() else z

    def tape(self) -> None:
        """The kernels cannot run it."""

    def noise_tape(self, span: Span) -> None:
        """The kernels cannot run it."""

    def noise_std(self, z: Tensor, forecast: Tensor, span: Span) -> Tensor:
        """The standard deviation."""
        return self.over(z, span).stddev

    def noise_covariance(self, z: Tensor, forecast: Tensor, span: Span) -> Covariance:
        """That of the module's distribution."""
        return Covariance.of(self.over(z, span))

    def noise_factors(self, span: Span, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The module does not tell, and a guide learns the difference."""
        return torch.full_like(scale, TYPICAL_NOISE), scale.new_ones((*span.dt.shape[:-1], 1))

    def over(self, z: Tensor, span: Span) -> Any:
        """The module's own distribution for one interval; for more, means compose and covariances add."""
        if span.dt.shape[-1] == 1 and not span.replicates:
            return self._step(z, span, 0)
        timeless = span.dt.sum(-1)[..., None, None] == 0
        covariance = timeless * NO_TIME * Covariance.of(self._step(z, span, 0)).entries
        for interval in range(span.dt.shape[-1]):
            step = self._step(z, span, interval)
            used = span.dt[..., interval, None] > 0
            z = torch.where(used, step.mean, z)
            covariance = covariance + used.unsqueeze(-1) * Covariance.of(step).entries
        return Covariance(covariance).around(z)


def as_transition(module: nn.Module) -> Transition | OwnTransition:
    """Any module that gives the next state's distribution, with the methods of a `Transition`."""
    return (
        module
        if isinstance(module, Transition) and inherits(module, Transition, "forward")
        else OwnTransition(module)
    )
