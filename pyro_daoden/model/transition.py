"""p(z_k | z_{k-n}) = N(Fⁿ(z), Q): a field's flow plus diagonal process noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..arguments import check_count
from ..data.span import Span
from ..kernels import LOWEST_LIFT, NoiseTape, Tape
from .covariance import Covariance
from .fields import inherits, vector
from .flow import flow, flow_tape
from .ode import parsing
from .ode.field import stacked
from .positive import of_values, to_states

TYPICAL_NOISE = 0.08  # per step, in standard deviations, where nothing else is known
LEAST_NOISE = 1e-4  # likewise; float32 states resolve no less
NO_TIME = 1e-4  # of a typical step: what the process noise takes the time between two replicates to be
_STILL_LOG_LEVEL = -30.0  # nothing beside the floor, yet finite


def squareplus(x: Tensor) -> Tensor:
    """(x + √(x² + 4)) / 2: positive, 1 at 0, and cheap in the kernels."""
    x = x.clamp(min=LOWEST_LIFT)
    return (x + torch.sqrt(x * x + 4)) / 2


class ProcessNoise(nn.Module):
    """The standard deviation of the process noise over a step of `dt`; the variance grows with the step.

    It is `scale · (floor + exp(log_level) · ratio)`, where `log_level` is learned.

    Args:
        state_dim: the number of states.
        std: the standard deviation to start from, in the states' units.
        hidden_size: with 0, `ratio` is 1. Otherwise it comes from a network of the state and its forecast, with so
            many hidden units: the paper's variance network.
        shared: all states have one `log_level`.
        floor: the least standard deviation, as a share of `scale`.
        loc: the states' typical values.
        scale: their typical spreads.
        dt: the length of the step that the standard deviation is for.
        deterministic: the noise only gives the guides room, and the marginal likelihood leaves it out.
        still: so many of the last states are constants. They have the floor alone, and no entry in `log_level`.
    """

    loc: Tensor
    scale: Tensor
    floor: Tensor

    def __init__(
        self,
        state_dim: int,
        *,
        std: Any = None,
        hidden_size: int = 0,
        shared: bool = False,
        floor: Any = LEAST_NOISE,
        loc: Any = 0.0,
        scale: Any = 1.0,
        dt: float = 1.0,
        deterministic: bool = False,
        still: int = 0,
    ) -> None:
        super().__init__()
        self.deterministic = deterministic
        self.state_dim, self.hidden_size, self.shared, self.dt = state_dim, hidden_size, shared, float(dt)
        for name, value in (("loc", loc), ("scale", scale), ("floor", floor)):
            self.register_buffer(name, vector(value, state_dim))
        level = (
            torch.full_like(self.scale, TYPICAL_NOISE) if std is None else vector(std, state_dim) / self.scale
        )
        if not (level > 0).all():
            raise ValueError(f"The process noise must start above zero, not at {std}.")
        if still not in range(state_dim):
            raise ValueError(
                f"still counts the last states, from 0 to {state_dim - 1}. It cannot be {still!r}."
            )
        self.still, level = still, level[: state_dim - still]
        self.log_level = nn.Parameter(level.log().mean(0, keepdim=True) if shared else level.log())
        if hidden_size:
            first = (
                level.new_empty(hidden_size * (2 * state_dim + 1)).uniform_(-1, 1) / (2 * state_dim) ** 0.5
            )
            self.network = nn.Parameter(nn.functional.pad(first, (0, state_dim * (hidden_size + 1))))

    def layers(self) -> tuple[Tensor, Tensor]:
        """The network's two weight matrices, each with its bias as the last column."""
        states, units = self.state_dim, self.hidden_size
        weights = self.network if units else self.scale.new_zeros(states)
        first, second = weights.split([units * (2 * states + 1), states * (units + 1)])
        return first.view(units, 2 * states + 1), second.view(states, units + 1)

    def constant_network(self) -> Tensor:
        """Weights for `network` under which the noise is the same in every state."""
        first, second = self.layers()
        return torch.cat([first.flatten(), torch.zeros_like(second).flatten()]).detach()

    def _log_levels(self) -> Tensor:
        """`log_level`, with entries for the `still` states."""
        if not self.still:
            return self.log_level
        moving = self.log_level.expand(self.state_dim - self.still)
        return nn.functional.pad(moving, (0, self.still), value=_STILL_LOG_LEVEL)

    def level(self) -> Tensor:
        """The standard deviation where `ratio` is 1."""
        return self.scale * (self.floor + self._log_levels().exp())

    def covariance(self, std: Tensor) -> Covariance:
        """That of a noise with these standard deviations."""
        return Covariance(std.square().unsqueeze(-1))

    def stretch(self, span: Span) -> Tensor:
        """√(elapsed / dt), and nearly zero between replicates and over padding."""
        if ("stretch", self.dt) not in span.derived:
            elapsed = (span.dt if span.noise_time is None else span.noise_time).sum(-1, keepdim=True)
            span.derived["stretch", self.dt] = torch.where(elapsed > 0, elapsed / self.dt, NO_TIME).sqrt()
        return span.derived["stretch", self.dt]

    def tape(self, span: Span) -> NoiseTape | None:
        """What `forward` computes, for the kernels; None if they cannot."""
        if not inherits(self, ProcessNoise, "forward", "level"):
            return None
        weights = self.network if self.hidden_size else torch.zeros_like(self.scale)
        return NoiseTape(
            self._log_levels(),
            weights,
            self.hidden_size,
            self.loc,
            self.scale,
            self.floor,
            self.stretch(span),
        )

    def _activations(self, z: Tensor, forecast: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The network's inputs, its hidden layer, and `ratio`."""
        inputs = (torch.cat([z, forecast], -1) - self.loc.repeat(2)) / self.scale.repeat(2)
        first, second = self.layers()
        hidden = nn.functional.linear(inputs, first[:, :-1], first[:, -1]).relu()
        return inputs, hidden, squareplus(nn.functional.linear(hidden, second[:, :-1], second[:, -1]))

    def network_slopes(self, z: Tensor, forecast: Tensor) -> Tensor:
        """∂log std/∂network at each point, as `(..., state, weight)`."""
        inputs, hidden, ratio = self._activations(z, forecast)
        level, squareplus_slope = self._log_levels().exp(), ratio.square() / (1 + ratio.square())
        by_output = level * squareplus_slope / (self.floor + level * ratio)
        by_hidden = by_output.unsqueeze(-1) * self.layers()[1][:, :-1] * (hidden > 0).unsqueeze(-2)
        inputs, hidden = (nn.functional.pad(layer, (0, 1), value=1.0) for layer in (inputs, hidden))
        first = by_hidden.unsqueeze(-1) * inputs[..., None, None, :]
        second = torch.diag_embed(by_output).unsqueeze(-1) * hidden[..., None, None, :]
        return torch.cat([first.flatten(-2), second.flatten(-2)], -1)

    def forward(self, z: Tensor, forecast: Tensor) -> Tensor:
        if not self.hidden_size or not (self.network.requires_grad or self.layers()[1].any()):
            return self.level()  # a network that is held at zero would cost as much as the flow
        ratio = self._activations(z, forecast)[2]
        return torch.addcmul(self.scale * self.floor, self.scale * self._log_levels().exp(), ratio)


class NoiseLaw(ProcessNoise):
    """A process noise whose level is multiplied by `laws`: for each state, a formula in the `states`."""

    def __init__(self, laws: list[str], states: list[str], **options: Any) -> None:
        super().__init__(**options)
        self.laws, self.states = laws, states
        self.formulas = [parsing.formula(law, "a law") for law in laws]

    def forward(self, z: Tensor, forecast: Tensor) -> Tensor:
        factors = stacked(self.formulas, dict(zip(self.states, z.unbind(-1))), z)
        return self.scale * (self.floor + self.log_level.exp() * factors)


class Transition(nn.Module):
    """One step of the state, z_k ~ N(F(z_{k-1}), Q), where F integrates the field by RK4.

    Args:
        field: a module that gives dz/dt.
        noise: the `ProcessNoise`, which gives Q.
        max_step: the longest RK4 step, in the data's units of time.
        least_steps: no interval between readings takes fewer RK4 steps.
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
        noise_step: float | None = None,
        positive: Sequence[int] = (),
    ) -> None:
        super().__init__()
        for name, step in (("max_step", max_step), ("noise_step", noise_step)):
            if step is not None and not step > 0:
                raise ValueError(f"{name} must be positive, not {step!r}.")
        self.field, self.noise, self.max_step = field, noise, max_step
        self.noise_step = noise_step
        check_count("least_steps", least_steps)
        self.least_steps, self.positive = least_steps, list(positive)

    def forecast(self, z: Tensor, span: Span) -> Tensor:
        """The noise-free flow."""
        return flow(self.field, z, span, self.max_step, self.least_steps, self.positive)

    def tape(self) -> Tape | None:
        """What `forecast` computes, for the kernels; None if they cannot."""
        if not inherits(self, Transition, "forecast", "over"):
            return None
        return flow_tape(self.field, self.max_step, self.least_steps, self.positive)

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

    def over(self, z: Tensor, span: Span) -> dist.Normal:
        """The distribution of the state at the end of `span`."""
        forecast = self.forecast(z, span)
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
