"""p(x_k | z_k): an observation operator H and noise around it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..kernels import FAMILIES, LEAST_EXCESS, LEAST_RATE, STUDENT_DOF, ReadingsTape, least_positive
from .batch import Batch
from .by_channel import Mixed
from .censoring import Censored
from .conditions import Conditions
from .correlation import Correlatable
from .families import describe, elementwise
from .fields import inherits, vector
from .gaussian import ChannelNormal, CorrelatedNormal
from .ode.observed import Observed
from .operators import MLPOperator
from .priors import Values

COUNTS = ("poisson", "negbin")
RELATIVE = ("lognormal", *COUNTS)  # their levels have no unit, and their signals are positive
CORRELATED, PROPORTIONAL = GAUSSIANS = "correlated", "proportional"
LEAST_LOG_STD = -9.0  # of a level that is learned, or readings without noise would have no optimum
_MOST_RATE = 1e18  # torch cannot draw beyond this


class Emission(Correlatable):
    """Noise of a `family` around H(z).

    Args:
        channels: the number of channels.
        operator: H, as a `(channel, state)` matrix, a function or a module. By default the channels
            are the first states.
        family: `"gaussian"`, `"student"` (4 degrees of freedom), `"lognormal"`, `"poisson"` or `"negbin"`; or a list
            with one per channel.
        std: the noise scale per channel, in log units for `"lognormal"`. A `"negbin"` count with the mean m has
            the variance m + (std · m)², and a `"poisson"` one has no `std`.
        learn: whether `std` is only the starting value.
        scale: the size of each channel, which sets how small a learned `std` may get.
        edge: the value of H(z) below which `"lognormal"` continues the logarithm along its tangent, as a share of
            `scale`. It is 0 where H(z) is always positive.
        least_log_std: the floor of the logarithm of a learned `std` over `scale`. Refinement lowers it as needed.
        correlated: whether Gaussian noise has a full R, whose correlations are learned.
        proportional: whether a learned share of H(z) adds to Gaussian noise in quadrature.
        share: its starting value, per channel.
        levels: a module like `operator`, for a noise that adds to `std` in quadrature. So do the data's `errors`.
        errors: by channel, what stands for those where the data have none, as in a forecast.
    """

    edge: Tensor
    errors: Tensor | None
    proportional = False

    def __init__(
        self,
        channels: int,
        *,
        operator: Tensor | Callable[[Tensor], Tensor] | None = None,
        family: str | list[str] = "gaussian",
        std: Any = 1.0,
        learn: bool = True,
        scale: Any = 1.0,
        edge: Any = 1e-3,
        least_log_std: float = LEAST_LOG_STD,
        correlated: bool = False,
        proportional: bool = False,
        share: Any = 0.05,
        levels: nn.Module | None = None,
        errors: Any = None,
    ) -> None:
        super().__init__()
        self.least_log_std = least_log_std
        #: The family of each channel.
        self.families = list(family) if isinstance(family, list) else [family] * channels
        if len(self.families) != channels or not all(own in FAMILIES for own in self.families):
            raise ValueError(
                f"The emission must be one of {(*FAMILIES, *GAUSSIANS)}, one of the first five for each channel, or "
                f"a module, not {family!r}."
            )
        self.levels = levels
        self.register_buffer("errors", None if errors is None else vector(errors, channels), persistent=False)
        learn = learn and family != "poisson"
        self.channels, self.family, self.learn = channels, family, learn
        self.register_buffer("edge", vector(edge, channels), persistent=False)
        self.register_buffer("scale", vector(scale, channels))
        start = vector(std, channels).to(self.scale)
        if not (start.isfinite() & (start > 0)).all():
            raise ValueError(f"obs_std must be positive and finite, not {std}. Omit it to learn it.")
        self.operator: Any
        if operator is None or callable(operator):
            self.operator = operator
        else:
            self.register_buffer("operator", torch.as_tensor(operator).to(self.scale))
        self.log_std = nn.Parameter((start / self.unit()).log(), requires_grad=learn)
        if (correlated or proportional) and family != "gaussian":
            raise ValueError(
                f"Only Gaussian noise can be correlated or proportional, not that of {family!r}."
            )
        self.size = channels
        self.let_correlate(correlated)
        self.let_grow(proportional, share)

    def let_grow(self, allowed: bool, share: Any = 1.0) -> None:
        """Give the noise a `share` of the signal to start learning from, or take that away."""
        if allowed and not self.proportional:
            self.log_share = nn.Parameter(vector(share, self.channels).to(self.scale).log())
        elif self.proportional and not allowed:
            del self.log_share
        self.proportional = allowed

    @property
    def varies(self) -> bool:
        """Whether the noise may depend on the state."""
        return self.proportional or self.levels is not None

    def unit(self) -> Tensor:
        """What `exp(log_std)` is measured in."""
        if isinstance(self.family, list):
            return self.scale.masked_fill(self.having(*RELATIVE), 1.0)
        return torch.ones_like(self.scale) if self.family in RELATIVE else self.scale

    def having(self, *families: str) -> Tensor:
        """Whether each channel has one of these."""
        return torch.tensor([own in families for own in self.families], device=self.scale.device)

    def with_std(self, std: Tensor) -> Values:
        """The values of its attributes that give exactly this `noise_std`. A level that is learned has a floor."""
        changed: Any = {"log_std": (std / self.unit()).log(), "learn": False}
        return {(self, name): value for name, value in changed.items()}

    @property
    def noise_std(self) -> Tensor:
        """The noise scale of each channel."""
        return (
            self.unit() * (self.log_std.clamp(min=self.least_log_std) if self.learn else self.log_std).exp()
        )

    def let_learn(self, allowed: bool) -> None:
        """Hold a learned level still, or free it again."""
        if "log_std" in dict(self.named_parameters()):  # a prior may have taken its place
            self.log_std.requires_grad_(self.learn and allowed)
        if self.proportional:
            self.log_share.requires_grad_(allowed)

    def observe(self, z: Tensor) -> Tensor:
        """H(z)."""
        if self.operator is None:
            return z if z.shape[-1] == self.channels else z[..., : self.channels]
        return z @ self.operator.T if isinstance(self.operator, Tensor) else self.operator(z)

    def location(self, z: Tensor) -> Tensor:
        """The centre of the noise: H(z), or its logarithm."""
        return self._centres(self.observe(z))

    def _centres(self, signal: Tensor) -> Tensor:
        if isinstance(self.family, str):
            return self._centre(self.family, signal)
        centres = signal
        for family in sorted(set(self.families)):
            own = self.having(family)
            centres = torch.where(own, self._centre(family, signal.where(own, 1.0)), centres)
        return centres

    def _centre(self, family: str, signal: Tensor) -> Tensor:
        if family in COUNTS:
            return (LEAST_RATE * (signal / (2 * LEAST_RATE)).asinh().exp()).clamp(max=_MOST_RATE)
        if family != "lognormal":
            return signal
        # States can stray below zero. Continuing the logarithm along its tangent pulls them back.
        edge = (self.edge * self.scale).clamp(min=least_positive(signal))
        return signal.clamp(min=edge).log() + (signal / edge - 1).clamp(max=0)

    @property
    def channelwise(self) -> bool:
        """Whether channel i depends on state i alone, which makes the information diagonal."""
        return self.operator is None and not self.varies

    @property
    def linear(self) -> bool:
        """Whether the centre of the noise is a linear function of the state."""
        return self.family in ("gaussian", "student") and not callable(self.operator) and not self.varies

    def tape(self, batch: Batch, loc: Tensor, scale: Tensor) -> ReadingsTape | None:
        """The residuals from time 1 on as functions of `(z - loc) / scale`, for the kernels; None if they cannot."""
        is_plain = not self.varies and batch.conditions.sides is None and not self.correlated
        if not (is_plain and self.family in ("gaussian", "student")):
            return None
        layers: tuple[Tensor, Tensor, list[Tensor]]
        if self.linear:
            layers = self.observe(loc), self.observe(torch.diag(scale)).T, []
        elif inherits(self.operator, MLPOperator, "forward") and not self.operator.is_warped:
            layers = self.operator.layers(loc, scale)
        else:
            return None
        bias, output, hidden = layers
        values, weight = batch.values[:, 1:], (batch.mask / self.known_std(batch.conditions))[:, 1:]
        dof = STUDENT_DOF if self.family == "student" else 0.0
        return ReadingsTape((values.nan_to_num() - bias) * weight, weight, output, hidden, dof)

    def known_errors(self, conditions: Conditions | None) -> Tensor | None:
        """Those of the readings, and zero for a channel that has none."""
        if conditions is None or conditions.errors is None:
            return self.errors
        return conditions.errors.where(
            ~conditions.errors.isnan(), 0.0 if self.errors is None else self.errors
        )

    def known_std(self, conditions: Conditions | None) -> Tensor:
        """`noise_std` together with those."""
        errors = self.known_errors(conditions)
        return self.noise_std if errors is None else _in_quadrature(self.noise_std, errors)

    def _distribution(self, family: str, centre: Tensor, std: Tensor) -> Any:
        if family == "poisson":
            return dist.Poisson(centre, validate_args=False)
        if family == "negbin":
            size = (std.square() + LEAST_EXCESS**2).reciprocal()
            return dist.NegativeBinomial(size, logits=(centre / size).log(), validate_args=False)
        if family == "student":
            return dist.StudentT(STUDENT_DOF, centre, std, validate_args=False)
        if family == "lognormal":  # Pyro's would validate its inner Normal, and raise on an overflow
            return torch.distributions.LogNormal(centre, std, validate_args=False)
        if self.correlated:
            return CorrelatedNormal(centre, std, self.correlations())
        return ChannelNormal(centre, std)

    def _around(self, centre: Tensor, z: Tensor, conditions: Conditions | None) -> Any:
        std = self.known_std(conditions)
        if self.levels is not None:
            std = _in_quadrature(std, _read(self.levels, z, conditions))
        if self.proportional:
            std = _in_quadrature(std, self.log_share.exp() * centre)
        if isinstance(self.family, str):
            return self._distribution(self.family, centre, std)
        families, parts = sorted(set(self.families)), []
        for family in families:
            own = self.having(family)
            parts.append(self._distribution(family, centre.where(own, 1.0), std.where(own, 1.0)))
        return Mixed(parts, torch.tensor(list(map(families.index, self.families)), device=z.device))

    def forward(self, z: Tensor) -> Any:
        return self._around(self.location(z), z, None)

    def under(self, z: Tensor, conditions: Conditions) -> Any:
        """`forward` for rows with these controls, times, errors and limits."""
        if (
            conditions.errors is None
            and conditions.sides is None
            and not isinstance(self.operator, Observed)
            and self.levels is None
        ):
            return self(z)  # with the user's hooks
        signal = self.operator(z, conditions) if isinstance(self.operator, Observed) else self.observe(z)
        readings = self._around(self._centres(signal), z, conditions)
        if conditions.sides is None or conditions.limits is None:
            return readings
        return Censored(readings, conditions.sides, conditions.limits)


def _read(module: nn.Module, z: Tensor, conditions: Conditions | None) -> Tensor:
    return module(z, conditions) if isinstance(module, Observed) else module(z)


def _in_quadrature(first: Tensor, second: Tensor) -> Tensor:
    """It stays above zero, where its gradient would be NaN."""
    return (first.square() + second.square()).clamp(min=torch.finfo(first.dtype).tiny ** 0.5).sqrt()


class EmissionByChannel(Emission):
    """An emission of which only the `free` channels have an entry in `log_std`.

    The others have theirs in `stated`: a number that the user gave, a draw of their prior, or minus infinity.
    """

    stated: Tensor

    def __init__(self, channels: int, *, free: list[int], **options: Any) -> None:
        super().__init__(channels, **options)
        self.free, self.learn = free, bool(free)
        self.register_buffer("stated", self.log_std.detach().clone())
        self.log_std = nn.Parameter(self.stated[free], requires_grad=self.learn)

    @property
    def noise_std(self) -> Tensor:
        free = torch.tensor(self.free, dtype=torch.long, device=self.stated.device)
        learned = self.log_std.clamp(min=self.least_log_std) if self.learn else self.log_std
        return self.unit() * self.stated.index_copy(0, free, learned).exp()

    def with_std(self, std: Tensor) -> Values:
        values = super().with_std(std)
        every = values[self, "log_std"]
        return values | {(self, "log_std"): every[self.free], (self, "stated"): every}


class OwnEmission:
    """The user's module `z -> distribution`, with the members of an `Emission` that claim nothing about it."""

    channelwise = linear = proportional = varies = False

    def __init__(self, module: nn.Module) -> None:
        self.module = module

    def under(self, z: Tensor, conditions: Conditions) -> Any:
        """The module's distribution. It cannot know of the data's errors or limits."""
        if conditions.errors is not None or conditions.sides is not None:
            raise ValueError(
                "Your own emission cannot read the data's errors or censoring. Use a built-in one, with observe."
            )
        return self.module(z)

    def observe(self, z: Tensor) -> Tensor:
        """The typical reading."""
        return describe(elementwise(self.module(z))).typical

    def tape(self, batch: Batch, loc: Tensor, scale: Tensor) -> None:
        """The kernels cannot run it."""


def is_uniform(module: nn.Module) -> bool:
    """Whether all channels have one family, and levels of one kind."""
    return not (isinstance(module, EmissionByChannel) or isinstance(getattr(module, "family", None), list))


def as_emission(module: nn.Module) -> Emission | OwnEmission:
    """Any module that gives the channels' distribution, with the members of an `Emission`."""
    unchanged = inherits(module, Emission, "forward", "location", "observe")
    return module if isinstance(module, Emission) and unchanged else OwnEmission(module)
