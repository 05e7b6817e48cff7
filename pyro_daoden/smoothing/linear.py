"""The model linearised about a trajectory, and the Gaussian posterior that follows.

States are standardised and everything is float64.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.span import Span
from ..kernels import threads
from ..kernels.compiled import kalman
from ..model.batch import Batch
from ..model.bound import Parts, pinned
from ..model.distributions import Measurements
from ..model.emission import STUDENT_DOF
from ..model.flow import array, flow_jacobians
from ..model.mixture import Mixture
from ..model.parameters import Coefficients

_NUDGE = 1e-5
_WILD = 30.0  # standard deviations in one step


def differences(function: object, z: Tensor) -> tuple[Tensor, Tensor]:
    """A function and its Jacobian by central differences, which work for any module."""
    states = z.shape[-1]
    nudges = _NUDGE * torch.cat([z.new_zeros(1, states), torch.eye(states).to(z), -torch.eye(states).to(z)])
    centre, up, down = function(z + nudges[:, None, None]).split([1, states, states])  # type: ignore[operator]
    return centre[0], ((up - down) / (2 * _NUDGE)).permute(1, 2, 3, 0).contiguous()


def by_coefficients(parts: Parts, z: Tensor, span: Span) -> Tensor:
    """∂F/∂θ as `(sequence, time, state, coefficient)`, with θ as in `Coefficients`."""
    coefficients = Coefficients(parts)
    if parts.compilable and [entry.transform for entry in coefficients.entries] == [None]:
        return flow_jacobians(parts.compile(span)[0], z, True)[2]
    vector, columns = coefficients.vector, [z.new_zeros((*z.shape, 0))]
    for nudge in torch.diag(_NUDGE * vector.abs().clamp(min=1e-2)):
        up, down = (coefficients.at(vector + sign * nudge).standard_forecast(z, span) for sign in (1, -1))
        columns.append(((up - down) / (2 * nudge.sum())).unsqueeze(-1))
    return torch.cat(columns, -1)


class Readings(NamedTuple):
    """The emission to first order, whitened: residuals, and slopes by state.

    `slope` is `(..., channel, state)`, or `(..., channel)` where channel i depends on state i alone.
    `weight` discounts the outliers of a Student-t emission, and `curvature` is its Fisher information.
    """

    residual: Tensor
    slope: Tensor
    weight: Tensor | float
    curvature: float

    @classmethod
    def at(cls, parts: Parts, batch: Batch, z: Tensor) -> Readings:
        """Linearise about `z`. The user's own emission enters by its mean and standard deviation."""
        emission, values, states = parts.stock_emission, batch.values, parts.loc + parts.scale * z
        family = "gaussian" if emission is None else emission.family
        with pinned(parts.pins):
            locate = (lambda x: parts.emit(x).mean) if emission is None else emission.location
            scale = batch.mask / (parts.emit(states).stddev if emission is None else emission.noise_std)
            if emission is not None and emission.operator is None:
                up, down = (locate(states + sign * _NUDGE * parts.scale) for sign in (1, -1))
                centre, slope = locate(states), scale * (up - down) / (2 * _NUDGE)
            else:
                centre, slope = differences(lambda x: locate(parts.loc + parts.scale * x), z)
                slope *= scale.unsqueeze(-1)
        residual = ((values.log() if family == "lognormal" else values) - centre).nan_to_num() * scale
        if family != "student":
            return cls(residual, slope, 1.0, 1.0)
        weight = (STUDENT_DOF + 1) / (STUDENT_DOF + residual.square())
        return cls(residual, slope, weight, (STUDENT_DOF + 1) / (STUDENT_DOF + 3))

    def information(self, states: int) -> tuple[Tensor, Tensor]:
        """W and g of the cost."""
        pull = self.residual * self.weight
        if self.slope.dim() == 4:
            return self.curvature * self.slope.mT @ self.slope, (self.slope * pull.unsqueeze(-1)).sum(-2)
        hidden = (0, states - pull.shape[-1])
        diagonal, pull = (
            torch.nn.functional.pad(x, hidden) for x in (self.slope.square(), self.slope * pull)
        )
        return torch.diag_embed(self.curvature * diagonal), pull

    def leverage(self, covariance: Tensor) -> Tensor:
        """The share of each reading's variance that the states absorb."""
        if self.slope.dim() == 4:
            return self.curvature * ((self.slope @ covariance) * self.slope).sum(-1)
        return (
            self.curvature
            * self.slope.square()
            * covariance.diagonal(dim1=-2, dim2=-1)[..., : self.slope.shape[-1]]
        )


def _prior_information(parts: Parts, first: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        start, leaf = parts.start(), first.clone().requires_grad_()
        (pull,) = torch.autograd.grad(start.log_prob(parts.loc + parts.scale * leaf).sum(), leaf)
    if isinstance(start, Mixture):
        shares, whiten = (
            start.component_log_prob(parts.loc + parts.scale * first).softmax(-1),
            start.whiten * parts.scale,
        )
        return torch.einsum("bk,kij->bij", shares, whiten.mT @ whiten), pull
    if hasattr(start, "precision_matrix"):
        return start.precision_matrix * parts.scale * parts.scale[:, None], pull
    return torch.diag((parts.scale.square() / start.variance).nan_to_num(0).clamp(min=1e-4)), pull


class Linearised:
    """One Gauss–Newton step from `z`. The process noise is raised to `least_noise` where it is below that.

    Attributes:
        delta: the step.
        broken: the steps over which the flow explodes, and which were left out.
        strain: each step's process noise at the optimum, divided by its variance.
    """

    @torch.no_grad()
    def __init__(self, parts: Parts, batch: Batch, z: Tensor, least_noise: float = 0.0) -> None:
        self.parts, self.batch, self.z = parts, batch, z
        span, before = batch.span(1), z[:, :-1].contiguous()
        if batch.steps == 1:
            self.forecast, self.jacobian, self.q = (
                before,
                before.unsqueeze(-1) * z.new_ones(z.shape[-1]),
                before,
            )
        else:
            if parts.compilable:
                self.forecast, self.jacobian, _ = flow_jacobians(parts.compile(span)[0], before, False)
            else:
                self.forecast, self.jacobian = differences(lambda x: parts.standard_forecast(x, span), before)
            self.q = (
                parts.standard_noise(before, self.forecast, span)
                .clamp(min=max(least_noise, 1e-9))
                .contiguous()
            )
        # Where the flow explodes, a tangent means nothing. Cutting the chain there lets the data pull z back.
        steep = self.jacobian.abs().flatten(2).amax(-1) if batch.steps > 1 else batch.dt
        self.broken = ~(((self.forecast - before).abs().amax(-1) < _WILD) & (steep < _WILD**2))
        if self.broken.any():
            self.forecast[self.broken], self.jacobian[self.broken], self.q[self.broken] = 0.0, 0.0, 3.0
        self.readings = Readings.at(parts, batch, z)
        self.inverse, pull = self.readings.information(z.shape[-1])
        precision, first_pull = _prior_information(parts, z[:, 0])
        self.inverse[:, 0] += precision
        pull[:, 0] += first_pull
        self.ahead, self.log_det = torch.zeros_like(self.jacobian), z.new_zeros(z.shape[:2])
        self._factors = tuple(map(array, (self.jacobian, self.q, batch.lengths, self.inverse, self.ahead)))
        self._sweep(kalman.factor, 8 * z.shape[-1], self.log_det)
        delta, strain = self.solve((self.forecast - z[:, 1:]).unsqueeze(-1), pull.unsqueeze(-1))
        self.delta, self.strain = delta[..., 0], strain[..., 0]

    def _sweep(self, kernel: Any, cost: int, *tensors: Tensor) -> None:
        """Run a kernel on all sequences. One step takes about `cost` matrix-vector products."""
        arrays = *self._factors, *map(array, tensors)
        ranges = threads.shares(len(self.z), cost * self.inverse.numel())
        threads.run(lambda start, stop: kernel(*(each[start:stop] for each in arrays)), ranges)

    def slopes(self) -> Tensor:
        """∂F/∂θ of each step."""
        slopes = by_coefficients(self.parts, self.z[:, :-1].contiguous(), self.batch.span(1))
        slopes[self.broken] = 0.0
        return slopes

    def solve(self, push: Tensor, pull: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The trajectory's and the strain's response to each column of offsets in the dynamics."""
        shape = (*self.z.shape, push.shape[-1])
        delta, strain = (
            push.new_zeros(shape) if pull is None else pull.contiguous(),
            push.new_zeros(push.shape),
        )
        self._sweep(kalman.solve, 20 + 10 * push.shape[-1], push, delta, strain)
        return delta, strain

    def deviations(self, count: int, push: Tensor | None = None) -> Tensor:
        """`(draw, sequence, time, state)` around the optimum, by solving for perturbed terms of the cost.

        `push` `(sequence, time - 1, state, draw)` adds offsets to the dynamics, such as other coefficients'.
        """

        def white(like: Tensor) -> Tensor:
            return torch.randn(*like.shape, count).double()  # float32 draws are several times faster

        slope, states = self.readings.slope * math.sqrt(self.readings.curvature), self.z.shape[-1]
        if slope.dim() == 4:
            pull = torch.linalg.qr(slope, mode="r")[1].mT
            pull = pull @ white(pull[..., 0, :])
        else:
            pull = torch.nn.functional.pad(
                slope.unsqueeze(-1) * white(slope), (0, 0, 0, states - slope.shape[-1])
            )
        pull[:, 0] += torch.linalg.cholesky(_prior_information(self.parts, self.z[:, 0])[0]) @ white(
            self.z[:, 0]
        )
        shocks = self.q.unsqueeze(-1) * white(self.q)
        return self.solve(shocks if push is None else shocks + push, pull)[0].permute(3, 0, 1, 2)

    def spread(self, given_first: bool = False) -> tuple[Tensor, Tensor]:
        """The covariance at each time, and how far the data resolve each shock; optionally given z_0."""
        covariance, resolved = torch.zeros_like(self.inverse), torch.zeros_like(self.q)
        if not given_first:
            covariance[:, 0] = self.inverse[:, 0]
        self._sweep(kalman.spread, 8 * self.z.shape[-1], covariance, resolved)
        return covariance, resolved

    @cached_property
    def evidence(self) -> Tensor:
        """The Laplace approximation of each sequence's log p(x)."""
        parts = self.parts
        with torch.no_grad():
            states = parts.loc + parts.scale * (self.z + self.delta)
            fit = Measurements(parts.emit(states), self.batch.mask).log_prob(self.batch.values)
            first = parts.start().log_prob(parts.loc + parts.scale * self.z[:, 0])
            precision, pull = _prior_information(parts, self.z[:, 0])
        move = self.delta[:, 0]
        first = first + (move * (pull - (precision @ move.unsqueeze(-1))[..., 0] / 2)).sum(-1)
        volume = (
            parts.scale.log().sum() + len(parts.scale) / 2 * math.log(2 * math.pi) - self.log_det.sum(-1) / 2
        )
        fit = fit - _WILD * self.broken.sum(-1)
        return (fit + first + volume - (self.q * self.strain).square().sum((1, 2)) / 2).nan_to_num(
            -math.inf, neginf=-math.inf
        )
