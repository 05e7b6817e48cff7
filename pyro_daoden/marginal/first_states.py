"""Integrate over the free first states more closely than Laplace's method does.

The kernel takes a Gaussian in place of their prior, and gives a Gaussian posterior. Quadrature under that posterior
puts the true prior back in. Without process noise a first state fixes the whole path, so the same nodes integrate
the true likelihood too, and the result is exact to the order of the rule.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.given_start import ByState, GivenStart
from ..model.positive import flags
from ..smoothing.first_state import first_terms

_HIGHEST_ORDER = 15
_LEAST_VARIANCE = 1e-12  # standardised; the filter's subtractions resolve no less


@functools.cache
def rule(dimensions: int, most_nodes: int) -> tuple[Tensor, Tensor]:
    """Nodes and log weights for a standard normal: Gauss–Hermite's if three per dimension fit, else two per axis."""
    order = min(_HIGHEST_ORDER, int(most_nodes ** (1 / dimensions) + 1e-9))
    if order < 3:
        axes = math.sqrt(dimensions) * torch.eye(dimensions, dtype=torch.float64)
        return torch.cat([axes, -axes]), axes.new_full((2 * dimensions,), -math.log(2 * dimensions))
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(order))
    grid = torch.cartesian_prod(*[torch.arange(order)] * dimensions).reshape(-1, dimensions)
    return nodes[grid], (weights / weights.sum()).log()[grid].sum(-1)


def free_states(bound: BoundModel) -> Tensor:
    """Whether each first state is random, and not a number or a formula."""
    return ~flags(list(bound.initial.formulas) if isinstance(bound.initial, ByState) else [], bound.loc)


def is_determined(bound: BoundModel) -> bool:
    """Whether θ alone fixes the paths."""
    return bound.noise is not None and bound.noise.deterministic and not free_states(bound).any()


def log_prior(bound: BoundModel, batch: Batch, first: Tensor) -> Tensor:
    """Of the free ones among the states `first` `(..., sequence, state)`."""
    start = bound.start(batch)
    if isinstance(start, GivenStart):
        start.gaussian = start.gaussian & free_states(bound)
    return start.log_prob(first)


class FirstStates:
    """The Gaussian that agrees with the prior of the free first states, to second order at the states `first`."""

    def __init__(self, bound: BoundModel, batch: Batch, first: Tensor) -> None:
        self.free, self.scale = free_states(bound), bound.scale
        self.places = self.free.nonzero()[:, 0]
        if isinstance(bound.initial, ByState):
            with torch.enable_grad():
                leaf = first.clone().requires_grad_()
                (score,) = torch.autograd.grad(log_prior(bound, batch, leaf).sum(), leaf)
            information = bound.start(batch).information(first).clamp(min=1e-4 / bound.scale.square())
            covariance = torch.diag_embed(self.free / information)
        else:
            _, score, information = first_terms(bound, batch, bound.standard(first))
            covariance = information.inverse().expand(len(batch), -1, -1) * bound.scale * bound.scale[:, None]
            score = score / bound.scale
        self.mean = first + (covariance @ score.unsqueeze(-1))[..., 0]
        #: `(sequence, 1 + state, state)`, as the kernel takes it.
        self.moments = torch.cat([self.mean.unsqueeze(1), covariance], 1)
        self.root = self.root_of(covariance)
        self._whiten = self.root.inverse().mT

    def root_of(self, covariance: Tensor) -> Tensor:
        """The Cholesky factor of the free states' part; NaN where there is none."""
        own = covariance[..., self.places[:, None], self.places]
        root, failed = torch.linalg.cholesky_ex(
            own + torch.diag(_LEAST_VARIANCE * self.scale[self.places] ** 2)
        )
        return root.masked_fill(failed[..., None, None] > 0, torch.nan)

    def spread_out(self, centre: Tensor, root: Tensor, white: Tensor) -> Tensor:
        """`centre + root · white` as `(..., node, state)`."""
        moves = white @ root.mT
        return centre.unsqueeze(-2) + moves.new_zeros(*moves.shape[:-1], len(self.free)).index_copy(
            -1, self.places, moves
        )

    def log_prob(self, nodes: Tensor) -> Tensor:
        """Of `nodes` `(..., sequence, node, state)` under the Gaussian."""
        offsets = (nodes - self.mean.unsqueeze(-2))[..., self.places]
        return gaussian_log_prob(offsets @ self._whiten, self.root)


def log_volume(root: Tensor) -> Tensor:
    """The log-determinant of a Cholesky factor."""
    return root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def gaussian_log_prob(white: Tensor, root: Tensor) -> Tensor:
    """At the points `root · white` `(..., node, dimension)` away from the mean."""
    constant = white.shape[-1] / 2 * math.log(2 * math.pi) + log_volume(root)
    return -white.square().sum(-1) / 2 - constant.unsqueeze(-1)
