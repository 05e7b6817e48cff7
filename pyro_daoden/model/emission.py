"""p(x_k | z_k): an observation operator H and noise around it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..kernels import FAMILIES, LEAST_EXCESS, LEAST_RATE, STUDENT_DOF, ReadingsTape, least_positive
from .correlation import Correlatable
from .families import describe, elementwise
from .fields import inherits, vector
from .gaussian import ChannelNormal, CorrelatedNormal
from .operators import MLPOperator

COUNTS = ("poisson", "negbin")
CORRELATED = "correlated"
LEAST_LOG_STD = -9.0  # of a level that is learned, or readings without noise would have no optimum
_MOST_RATE = 1e18  # torch cannot draw beyond this


class Emission(Correlatable):
    """Noise of a `family` around H(z).

    Args:
        channels: the number of channels.
        operator: H, as a `(channel, state)` matrix, a function or a module. By default the channels
            are the first states.
        family: `"gaussian"`, `"student"` (4 degrees of freedom), `"lognormal"`, `"poisson"` or `"negbin"`.
        std: the noise scale per channel, in log units for `"lognormal"`. A `"negbin"` count with the mean m has
            the variance m + (std · m)², and a `"poisson"` one has no `std`.
        learn: whether `std` is only the starting value.
        scale: the size of each channel, which sets how small a learned `std` may get.
        edge: the value of H(z) below which `"lognormal"` continues the logarithm along its tangent, as a share of
            `scale`. It is 0 where H(z) is always positive.
        least_log_std: the floor of the logarithm of a learned `std` over `scale`. Refinement lowers it as needed.
        correlated: whether Gaussian noise has a full R, whose correlations are learned.
    """

    edge: Tensor

    def __init__(
        self,
        channels: int,
        *,
        operator: Tensor | Callable[[Tensor], Tensor] | None = None,
        family: str = "gaussian",
        std: Any = 1.0,
        learn: bool = True,
        scale: Any = 1.0,
        edge: Any = 1e-3,
        least_log_std: float = LEAST_LOG_STD,
        correlated: bool = False,
    ) -> None:
        super().__init__()
        self.least_log_std = least_log_std
        if family not in FAMILIES:
            raise ValueError(
                f"The emission must be one of {(*FAMILIES, CORRELATED)} or a module, not {family!r}."
            )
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
        if correlated and family != "gaussian":
            raise ValueError(f"Only Gaussian noise can be correlated, not that of the family {family!r}.")
        self.size = channels
        self.let_correlate(correlated)

    def unit(self) -> Tensor:
        """What `exp(log_std)` is measured in."""
        return torch.ones_like(self.scale) if self.family in ("lognormal", *COUNTS) else self.scale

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

    def observe(self, z: Tensor) -> Tensor:
        """H(z)."""
        if self.operator is None:
            return z if z.shape[-1] == self.channels else z[..., : self.channels]
        return z @ self.operator.T if isinstance(self.operator, Tensor) else self.operator(z)

    def location(self, z: Tensor) -> Tensor:
        """The centre of the noise: H(z), or its logarithm."""
        signal = self.observe(z)
        if self.family in COUNTS:
            return (LEAST_RATE * (signal / (2 * LEAST_RATE)).asinh().exp()).clamp(max=_MOST_RATE)
        if self.family != "lognormal":
            return signal
        # States can stray below zero. Continuing the logarithm along its tangent pulls them back.
        edge = (self.edge * self.scale).clamp(min=least_positive(signal))
        return signal.clamp(min=edge).log() + (signal / edge - 1).clamp(max=0)

    @property
    def channelwise(self) -> bool:
        """Whether channel i depends on state i alone, which makes the information diagonal."""
        return self.operator is None

    @property
    def linear(self) -> bool:
        """Whether the centre of the noise is a linear function of the state."""
        return self.family in ("gaussian", "student") and not callable(self.operator)

    def tape(self, values: Tensor, mask: Tensor, loc: Tensor, scale: Tensor) -> ReadingsTape | None:
        """The residuals of `values` as functions of `(z - loc) / scale`, for the kernels; None if they cannot."""
        if self.correlated or self.family not in ("gaussian", "student"):
            return None
        layers: tuple[Tensor, Tensor, list[Tensor]]
        if self.linear:
            layers = self.observe(loc), self.observe(torch.diag(scale)).T, []
        elif inherits(self.operator, MLPOperator, "forward") and not self.operator.is_warped:
            layers = self.operator.layers(loc, scale)
        else:
            return None
        bias, output, hidden = layers
        weight = mask / self.noise_std
        dof = STUDENT_DOF if self.family == "student" else 0.0
        return ReadingsTape((values.nan_to_num() - bias) * weight, weight, output, hidden, dof)

    def forward(self, z: Tensor) -> Any:
        centre, std = self.location(z), self.noise_std
        if self.family == "poisson":
            return dist.Poisson(centre, validate_args=False)
        if self.family == "negbin":
            size = (std.square() + LEAST_EXCESS**2).reciprocal()
            return dist.NegativeBinomial(size, logits=(centre / size).log(), validate_args=False)
        if self.family == "student":
            return dist.StudentT(STUDENT_DOF, centre, std, validate_args=False)
        if self.family == "lognormal":  # Pyro's would validate its inner Normal, and raise on an overflow
            return torch.distributions.LogNormal(centre, std, validate_args=False)
        if self.correlated:
            return CorrelatedNormal(centre, std, self.correlations())
        return ChannelNormal(centre, std)


class ProportionalEmission(Emission):
    """Gaussian noise with the variance `noise_std² + (share · H(z))²`. Unlike a log-normal, it has either sign."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.log_share = nn.Parameter(torch.full_like(self.log_std, -3.0))

    def forward(self, z: Tensor) -> Any:
        centre = self.location(z)
        return dist.Normal(
            centre, torch.hypot(self.noise_std, self.log_share.exp() * centre), validate_args=False
        )


class OwnEmission:
    """The user's module `z -> distribution`, with the members of an `Emission` that claim nothing about it."""

    channelwise = linear = False

    def __init__(self, module: nn.Module) -> None:
        self.module = module

    def observe(self, z: Tensor) -> Tensor:
        """The typical reading."""
        return describe(elementwise(self.module(z))).typical

    def tape(self, values: Tensor, mask: Tensor, loc: Tensor, scale: Tensor) -> None:
        """The kernels cannot run it."""


def as_emission(module: nn.Module) -> Emission | OwnEmission:
    """Any module that gives the channels' distribution, with the members of an `Emission`."""
    unchanged = inherits(module, Emission, "forward", "location", "observe")
    return module if isinstance(module, Emission) and unchanged else OwnEmission(module)
