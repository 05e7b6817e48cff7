"""The priors on θ as Newton's method needs them: the user's, and weak ones on the other noise levels.

The joint mode of a hierarchical prior is no estimate: its density grows without bound as a spread shrinks onto
its members. So the members are integrated out. Their log prior is averaged over their Gaussian posterior, as in EM,
whose fixed point is the marginal mode of the hyperparameters.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...compat import own_priors
from ...model import correlation
from ...model.covariance import positive_root
from ...model.noise_priors import weak_log_prior
from ...model.parameters import Parameters
from ...model.process_noise import ProcessNoise
from ...model.vectorised import over_rows
from ...seeding import seeded
from .matrices import clipped

_REACH_DRAWS = 200
_MEASURED = 6.0  # standard deviations, around which a `Reweighting` levels off
_LEAST_KNOWN = 0.05  # of what its members would tell about a hyperparameter if they were known


class WeakPriors:
    """On the built-in noise levels that have no prior of the user's, at `places` in θ.

    Their scale is a channel's standard deviation, its signal, or a state's standard deviation per √(time scale).
    """

    def __init__(self, parameters: Parameters) -> None:
        bound, typical = parameters.bound, torch.full_like(parameters.vector, torch.nan)
        for entry, piece in parameters.pieces(typical):
            if (
                not entry.has_prior
                and entry.module is bound.reading_noise
                and entry.name in ("log_std", "log_share")
            ):
                piece.fill_(0.0)
            elif not entry.has_prior and isinstance(entry.module, ProcessNoise) and entry.name == "log_level":
                piece.fill_(math.log(entry.module.dt / bound.units.time_scale) / 2)
        self.places = typical.isfinite().nonzero()[:, 0]
        self.typical = typical[self.places]
        #: The places of each correlation matrix's links, and its size.
        self.links = [
            (places.long(), entry.module.size)
            for entry, places in parameters.pieces(torch.arange(len(parameters)))
            if entry.module in bound.correlated and entry.name == "links"
        ]

    def log_prob(self, vectors: Tensor) -> Tensor:
        """`(..., level)`."""
        return weak_log_prior(vectors[..., self.places] - self.typical)

    def total(self, vectors: Tensor) -> Tensor:
        """Of all levels, and of the correlations."""
        correlations = (correlation.log_prior(vectors[..., places], size) for places, size in self.links)
        return sum(correlations, self.log_prob(vectors).sum(-1))

    @torch.enable_grad()
    def slopes(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and the diagonal of minus the curvature."""
        leaf = vector.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(self.log_prob(leaf).sum(), leaf, create_graph=True)
        curvature = -torch.autograd.grad(gradient.sum(), leaf)[0]
        gradient = gradient.detach()
        for places, size in self.links:
            curvature[places] = correlation.prior_precision(vector[places], size)
            gradient[places] = -curvature[places] * vector[places]
        return gradient, curvature


class Reweighting(NamedTuple):
    """A log weight on θ that has these `slopes` and `bends` at the `centre`, along the axes that `whitening` leads to.

    It levels off beyond where it was measured, so that it cannot outgrow a prior's tail.
    """

    centre: Tensor
    whitening: Tensor
    slopes: Tensor
    bends: Tensor

    def _moves(self, vectors: Tensor) -> Tensor:
        return _MEASURED * ((vectors - self.centre) @ self.whitening.T / _MEASURED).tanh()

    def __call__(self, vectors: Tensor) -> Tensor:
        moves = self._moves(vectors)
        return moves @ self.slopes + moves.square() @ self.bends / 2

    def gradient(self, vector: Tensor) -> Tensor:
        """By θ."""
        moves = self._moves(vector)
        return ((self.slopes + self.bends * moves) * (1 - (moves / _MEASURED).square())) @ self.whitening


class UserPriors:
    """Those of `parameters`, near their present values. `information` is all else that is known about them."""

    def __init__(self, parameters: Parameters, information: Tensor) -> None:
        self.parameters, self.information = parameters, information
        self.given = bool(parameters.with_prior.any())
        members, hyper = torch.zeros(2, len(parameters), dtype=torch.bool)
        for entry, places in zip(parameters.entries, torch.arange(len(parameters)).split(parameters.sizes)):
            hyper[places] = entry.has_prior and not information.diagonal()[places].any()
            members[places] = entry.has_prior and not hasattr(own_priors(entry.module)[entry.name], "sample")
        members &= ~hyper
        self.hyper, self.others = hyper.nonzero()[:, 0], (~hyper).nonzero()[:, 0]
        #: Points around θ that have the members' covariance, in opposite pairs. Without a hierarchy there are none.
        self.offsets = information.new_zeros(0, len(parameters))
        if members.any() and hyper.any():
            covariance = torch.zeros_like(information)
            covariance[self.others[:, None], self.others] = self._covariance_given_hyper(self._curvature())
            root = positive_root(covariance[members][:, members])
            half = information.new_zeros(len(root), len(parameters))
            half[:, members] = root.T * math.sqrt(len(root))
            self.offsets = torch.cat([half, -half])

    def log_prob(self, vector: Tensor) -> Tensor:
        """With the members of a hierarchy averaged over."""
        if not len(self.offsets):
            return self.parameters.log_prior(vector)
        return over_rows(self.parameters.log_prior, vector + self.offsets).mean()

    def _curvature(self) -> Tensor:
        return -torch.autograd.functional.hessian(self.log_prob, self.parameters.vector)

    def _covariance_given_hyper(self, curvature: Tensor) -> Tensor:
        own = self.others[:, None], self.others
        precision = self.information[own] + clipped(curvature[own])
        unit = precision.diagonal().clamp(min=1e-12).rsqrt()
        return torch.linalg.pinv(precision * unit * unit[:, None], hermitian=True) * unit * unit[:, None]

    @torch.enable_grad()
    def _missing_information(self) -> Tensor:
        """The variance of the hyperparameters' score that is quadratic in the members (Louis, 1982)."""
        points = self.parameters.vector + torch.cat([0 * self.offsets[:1], self.offsets])
        total = over_rows(self.parameters.log_prior, points.requires_grad_()).sum()
        scores = torch.autograd.grad(total, points)[0][:, self.hyper]
        up, down = scores[1:].chunk(2)
        bends = (up + down - 2 * scores[0]) / len(up)
        return bends.T @ bends / 2

    def _within_reach(self, curvature: Tensor) -> Tensor:
        """A flat prior has no curvature, and yet θ spreads no more than evenly up to the prior's further end."""
        parameters = self.parameters
        with seeded(0):
            reach = (parameters.prior_draws(_REACH_DRAWS) - parameters.vector).abs().amax(0)
        least = (3 / reach.square()).where(parameters.with_prior, 0.0).nan_to_num(0, 0, 0)
        return curvature + (least - curvature.diagonal()).clamp(min=0).diag()

    def slopes(self) -> tuple[Tensor, Tensor]:
        """The gradient, and a curvature that makes `information` no smaller."""
        if not self.given:
            return torch.zeros_like(self.parameters.vector), torch.zeros_like(self.information)
        gradient = torch.autograd.functional.jacobian(self.log_prob, self.parameters.vector)
        curvature = self._curvature()
        if not len(self.offsets):
            return gradient, self._within_reach(clipped(curvature))
        hyper, others = (self.hyper[:, None], self.hyper), (self.others[:, None], self.others)
        across = curvature[self.hyper[:, None], self.others]
        taken = across @ self._covariance_given_hyper(curvature) @ across.T
        left = curvature[hyper] - taken - self._missing_information()
        unit = curvature[hyper].diagonal().abs().clamp(min=1e-12).sqrt()
        curvature[hyper] = taken + clipped(left / unit / unit[:, None], _LEAST_KNOWN) * unit * unit[:, None]
        curvature[others] = clipped(curvature[others])
        return gradient, curvature
