"""The Fisher information of a distribution of one reading.

A location–scale family with the scale σ has the information i / σ² about its centre, and j about log σ:

    Gaussian, and log-normal on the log scale     i = 1                   j = 2
    Student-t with ν degrees of freedom           i = (ν + 1) / (ν + 3)   j = 2ν / (ν + 3)

Any other distribution has 1 / variance about its mean. That is exact for exponential families such as the
Poisson, and otherwise a lower bound (Cramér–Rao), so that error bars err on the wide side.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro.distributions import AsymmetricLaplace
from torch import Tensor
from torch.distributions import Cauchy, Independent, Laplace, LogNormal, Normal, StudentT, Uniform

from .by_channel import Mixed
from .gaussian import CorrelatedNormal, decorrelating

#: Their log-densities have corners, where a score says nothing about the distance to the mode.
_CORNERED = Laplace, AsymmetricLaplace, Uniform
OUTLIER = 3.0  # standard deviations; heavy tails discount a residual beyond this


class Family(NamedTuple):
    """Each reading as noise around a `centre`, about which it has the information `1 / std²`.

    `scale_information` is that about `log std`. All this holds for the reading's logarithm if `logarithmic`.
    `heavy` tails make gross outliers plausible. The channels are independent unless they have a `correlation`.
    Both flags may be one per channel.

    Where readings are censored, `level` is the noise's own standard deviation, and `pull` has their residuals: the
    scores times `std²`. It is NaN for the others.
    """

    centre: Tensor
    std: Tensor
    scale_information: Tensor | float = 0.0
    logarithmic: Any = False
    heavy: Any = False
    correlation: Tensor | None = None
    level: Tensor | None = None
    pull: Tensor | None = None

    @property
    def log_level(self) -> Tensor:
        """What `scale_information` is about."""
        return (self.std if self.level is None else self.level).log()

    def decorrelated(self, columns: Tensor, mask: Tensor) -> Tensor:
        """Errors `(..., channel, column)` of the channels in `mask`, over their `std`, made independent."""
        return columns if self.correlation is None else decorrelating(self.correlation, mask) @ columns

    @property
    def typical(self) -> Tensor:
        """The centre, in the readings' units."""
        return for_channels(self.logarithmic, torch.exp, self.centre)

    def residual(self, values: Tensor) -> Tensor:
        """How far `values` lie above the centre."""
        residual = for_channels(self.logarithmic, torch.log, values) - self.centre
        return residual if self.pull is None else self.pull.where(~self.pull.isnan(), residual)


def for_channels(flag: Any, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """`function` of the `values`, in the channels for which a flag of a `Family` holds."""
    if isinstance(flag, Tensor):
        return torch.where(flag, function(values.where(flag, 1.0)), values)
    return function(values) if flag else values


def elementwise(distribution: Any) -> Any:
    """Strip `to_event`, so that entries can be masked one by one."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    return distribution


def _compact(tensor: Tensor) -> Tensor:
    """Undo a distribution's broadcasting of a parameter, so that arithmetic on it stays cheap."""
    return tensor[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in tensor.stride())]


def describe(readings: Any) -> Family:
    """The centre and the information of an elementwise distribution. `std` broadcasts against `centre`."""
    if hasattr(readings, "family"):  # censored ones
        return readings.family()
    if isinstance(readings, Mixed):
        fields = list(zip(*map(describe, readings.parts)))[:5]
        return Family(*map(readings.chosen, fields))  # type: ignore[arg-type]
    if isinstance(readings, CorrelatedNormal):
        return Family(readings.loc, _compact(readings.scale), 2.0, correlation=readings.correlation)
    if isinstance(readings, Normal | LogNormal):
        return Family(
            readings.loc, _compact(readings.scale), 2.0, logarithmic=isinstance(readings, LogNormal)
        )
    if isinstance(readings, StudentT | Cauchy):
        dof = _compact(readings.df) if isinstance(readings, StudentT) else 1.0
        std = _compact(readings.scale) * ((dof + 3) / (dof + 1)) ** 0.5
        return Family(readings.loc, std, 2 * dof / (dof + 3), heavy=True)
    try:
        mean, variance = readings.mean, _compact(readings.variance)
    except NotImplementedError:
        mean = variance = torch.tensor(torch.inf)
    if variance.isinf().all():
        raise NotImplementedError(
            f"The smoothers need the information of the emission's {type(readings).__name__}, which has no finite "
            "variance. Give it a `mean` and a `variance`, or use a Normal, LogNormal, StudentT or Cauchy."
        )
    return Family(mean, variance.sqrt())


def differentiable(readings: Any) -> Any:
    """`readings`, or the Gaussian of their mean and variance if they have no usable score."""
    if isinstance(readings, _CORNERED):
        return Normal(readings.mean, readings.stddev, validate_args=False)
    return readings
