"""The process noise: how far a step scatters around the flow."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..data.span import Span
from ..kernels import LOWEST_LIFT, NoiseTape
from . import correlation
from .covariance import Covariance
from .fields import inherits, vector
from .ode import parsing
from .ode.field import stacked
from .priors import Values

TYPICAL_NOISE = 0.08  # per step, in standard deviations, where nothing else is known
LEAST_NOISE = 1e-4  # likewise; float32 states resolve no less
NO_TIME = 1e-4  # of a typical step: what the process noise takes the time between two replicates to be
_STILL_LOG_LEVEL = -30.0  # nothing beside the floor, yet finite


def squareplus(x: Tensor) -> Tensor:
    """(x + √(x² + 4)) / 2: positive, 1 at 0, and cheap in the kernels."""
    x = x.clamp(min=LOWEST_LIFT)
    return (x + torch.sqrt(x * x + 4)) / 2


class ProcessNoise(correlation.Correlatable):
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
        correlated: the other states have a full matrix, whose correlations are learned.
    """

    loc: Tensor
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
        correlated: bool = False,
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
        #: The states whose levels are in `log_level`. The first stands for all if that is `shared`.
        self.free = list(range(len(self.log_level)))
        if hidden_size:
            first = (
                level.new_empty(hidden_size * (2 * state_dim + 1)).uniform_(-1, 1) / (2 * state_dim) ** 0.5
            )
            self.network = nn.Parameter(nn.functional.pad(first, (0, state_dim * (hidden_size + 1))))
        self.size = state_dim - still
        self.let_correlate(correlated)

    def layers(self) -> tuple[Tensor, Tensor]:
        """The network's two weight matrices, each with its bias as the last column."""
        states, units = self.state_dim, self.hidden_size
        weights = self.network if units else self.scale.new_zeros(states)
        first, second = weights.split([units * (2 * states + 1), states * (units + 1)])
        return first.view(units, 2 * states + 1), second.view(states, units + 1)

    @property
    def varies(self) -> bool:
        """Whether it depends on the state."""
        return not inherits(self, ProcessNoise, "forward") or bool(self.layers()[1].any())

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

    def is_noisy(self) -> Tensor:
        """Whether each state has a noise of its own, and not just one that gives the guides room."""
        return (self._log_levels() != _STILL_LOG_LEVEL).expand(self.state_dim) & (not self.deterministic)

    def level(self) -> Tensor:
        """The standard deviation where `ratio` is 1."""
        return self.scale * (self.floor + self._log_levels().exp())

    def with_std(self, std: Tensor) -> Values:
        """The values of its attributes that give the moving states exactly this noise per √(unit of time)."""
        log_level = (std * math.sqrt(self.dt) / self.scale[: len(std)]).log()
        return {(self, "log_level"): log_level, (self, "floor"): torch.zeros_like(self.floor)}

    def _factor(self) -> Tensor:
        """That of the correlations of all states."""
        moving = correlation.factor(self.links, self.size)
        still = torch.diag(self.scale.new_ones(self.still))
        pad = nn.functional.pad
        return pad(moving, (0, self.still, 0, self.still)) + pad(still, (self.size, 0, self.size, 0))

    def covariance(self, std: Tensor) -> Covariance:
        """That of a noise with these standard deviations."""
        if not self.correlated:
            return Covariance(std.square().unsqueeze(-1))
        factor = self._factor()
        return Covariance(std.unsqueeze(-1) * (factor @ factor.mT) * std.unsqueeze(-2))

    def shocks(self, z: Tensor, forecast: Tensor, white: Tensor) -> Tensor:
        """Draws for a step of `dt`, from standard normal ones."""
        return self(z, forecast) * (white @ self._factor().mT if self.correlated else white)

    def stretch(self, span: Span) -> Tensor:
        """√(elapsed / dt), and nearly zero between replicates and over padding."""
        if ("stretch", self.dt) not in span.derived:
            elapsed = (span.dt if span.noise_time is None else span.noise_time).sum(-1, keepdim=True)
            span.derived["stretch", self.dt] = torch.where(elapsed > 0, elapsed / self.dt, NO_TIME).sqrt()
        return span.derived["stretch", self.dt]

    def tape(self, span: Span) -> NoiseTape | None:
        """What `forward` computes, for the kernels; None if they cannot."""
        if self.correlated or not inherits(self, ProcessNoise, "forward", "level", "covariance"):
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


class NoiseByState(ProcessNoise):
    """A process noise of which only the `free` states have an entry in `log_level`.

    The others have theirs in `stated`: a number that the user gave, or a draw of their prior.
    """

    stated: Tensor

    def __init__(self, state_dim: int, *, free: list[int], **options: Any) -> None:
        super().__init__(state_dim, **options)
        self.free = free
        self.register_buffer("stated", super()._log_levels().detach().clone())
        self.log_level = nn.Parameter(self.stated[free], requires_grad=bool(free))

    def _log_levels(self) -> Tensor:
        free = torch.tensor(self.free, dtype=torch.long, device=self.stated.device)
        return self.stated.index_copy(0, free, self.log_level)

    def with_std(self, std: Tensor) -> Values:
        values = super().with_std(std)
        every = values[self, "log_level"]
        stated = torch.cat([every, self.stated[len(every) :]])
        return values | {(self, "log_level"): every[self.free], (self, "stated"): stated}

    @torch.no_grad()
    def state(self, place: int, std: float) -> None:
        """Fix a state's noise at `std` per √(unit of time). Zero leaves it the floor, which guides need."""
        self.stated[place] = (
            math.log(std * math.sqrt(self.dt) / self.scale[place]) if std else _STILL_LOG_LEVEL
        )
        self.floor[place] *= not std
