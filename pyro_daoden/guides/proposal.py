"""q(z | x) = q(z_0) ∏ q(z_k | Fⁿ(z_{k-n}), x), as one distribution over whole trajectories."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.batch import Batch, parents_of
from ..model.bound import BoundModel
from ..model.distributions import OverSequences, widen
from ..model.given_start import follows_effects
from .analysis import Analysis
from .lookahead import Lookahead
from .recurrence import Recurrence

_BEND = 0.02  # the width of the bend that keeps z_0 positive, in standardised units


class Gaussian(NamedTuple):
    """`mean + root · ε` over the last dimension. `root` is lower triangular, or its diagonal as one column.

    One of first states has their prior linearised `about` some point, by default its mean.
    """

    mean: Tensor
    root: Tensor
    about: Tensor | None = None

    def colour(self, white: Tensor) -> Tensor:
        """From ε to a draw."""
        if self.root.shape[-1] == 1:
            return torch.addcmul(self.mean, self.root[..., 0], white)
        if self.root.dim() == 3:  # for one time, where einsum's set-up would cost more than its work
            return self.mean + (self.root * white.unsqueeze(-2)).sum(-1)
        return self.mean + torch.einsum("...ij,...j->...i", self.root, white)

    def whiten(self, value: Tensor) -> Tensor:
        """From a draw to ε."""
        if self.root.shape[-1] == 1:
            return (value - self.mean) / self.root[..., 0]
        return torch.einsum("...ij,...j->...i", self.root.inverse(), value - self.mean)

    def log_det(self) -> Tensor:
        """log |root|."""
        widths = self.root[..., 0] if self.root.shape[-1] == 1 else self.root.diagonal(dim1=-2, dim2=-1)
        return widths.log().sum(-1)


def _rectify(x: Tensor) -> Tensor:
    """The positive y with y - _BEND² / y = x. Its tail is 1 / |x|; a softplus would round to zero."""
    return _BEND * (x / (2 * _BEND)).asinh().exp()


class Proposal(OverSequences):
    """A Gaussian `start`, then an `Analysis`. `shocks` correlates the analysis's noise, which is otherwise white.

    `lookahead` tells a particle filter what the analysis steers toward.
    """

    has_rsample = True

    def __init__(
        self,
        bound: BoundModel,
        batch: Batch,
        n_step: int,
        start: Gaussian,
        analysis: Analysis,
        shocks: Gaussian | None = None,
        lookahead: Lookahead | None = None,
    ) -> None:
        self.lookahead = lookahead
        self.bound, self.batch, self.start, self.shocks = bound, batch, start, shocks
        if batch.padded:  # hold the state over padding
            active = batch.active.unsqueeze(-1)
            analysis = analysis._replace(
                gain=analysis.gain * active.unsqueeze(-1), width=analysis.width * active
            )
        self.recurrence = Recurrence(bound, analysis, batch.span(n_step), n_step)
        self.edge = bound.lower_bound()
        self._constant = sum(map(math.log, bound.scale.tolist())) + len(bound.scale) / 2 * math.log(
            2 * math.pi
        )
        self._drawn: tuple[Tensor, Tensor, bool] | None = None
        super().__init__((len(batch), batch.steps, len(bound.loc)))

    def white(self, sample_shape: Any = ()) -> Tensor:
        """The ε behind a draw."""
        shape = self.shape(sample_shape)
        return self.batch.random(torch.randn, shape[:-3], shape[-1])

    def first(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised z_0 for ε `(..., sequence, state)`, and log |∂z_0 / ∂ε|."""
        free = self.start.colour(white)
        z = free if self.edge is None else self.edge + _rectify(free - self.edge)
        return self._bent(z, 1), self._first_spread(free)

    def _bent(self, z: Tensor, sign: int) -> Tensor:
        """Move first states that follow an effect from the tangent of their formula onto it, or back.

        The move depends on the effects alone and leaves those as they are, so it keeps volumes.
        """
        bound, about = self.bound, self.start.mean if self.start.about is None else self.start.about
        if not follows_effects(bound.initial):
            return z
        return z + sign * bound.start(self.batch).bend(bound.natural(about), bound.natural(z))

    def _first_spread(self, free: Tensor) -> Tensor:
        spread = self.start.log_det()
        if self.edge is None:
            return spread
        return spread - (_BEND / _rectify(free - self.edge)).square().log1p().sum(-1)

    def normal(self, white: Tensor) -> Tensor:
        """The log-density of ε, less the logarithm of the data's units."""
        return (white * white) @ white.new_full(white.shape[-1:], -0.5) - self._constant

    def _terms(self, white: Tensor, first: Tensor, later: Tensor) -> Tensor:
        """The change of variables, from the log-Jacobians of the first and of the later times."""
        later = later if self.shocks is None else later + self.shocks.log_det()
        terms = self.normal(white) - torch.cat([first.expand(later.shape[:-1]).unsqueeze(-1), later], -1)
        return terms.where(pad(self.batch.active, (1, 0), value=True), 0.0) if self.batch.padded else terms

    def noise(self, white: Tensor) -> Tensor:
        """The analysis's noise for the ε of whole trajectories."""
        return white[..., 1:, :] if self.shocks is None else self.shocks.colour(white[..., 1:, :])

    def walk(self, white: Tensor, parents: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The trajectories for ε, in data units, and their log-density per time."""
        first, first_spread = self.first(white[..., 0, :])
        z, spread = self.recurrence(first, self.noise(white), parents)
        return z, self._terms(white, first_spread, spread)

    def mean_path(self) -> Tensor:
        """The trajectory that takes each step's mean."""
        return self.walk(self.bound.loc.new_zeros(self.shape()))[0]

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        z, terms = self.walk(self.white(sample_shape))
        self._drawn = z, terms, torch.is_grad_enabled()
        return z

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            return self.rsample(sample_shape)

    def terms(self, value: Tensor, parents: Tensor | None = None) -> Tensor:
        """The log-density per time of any trajectories, parallel over time."""
        value = widen(value.to(self.bound.loc), self.shape())
        if self.batch.padded:  # whatever lies there must not reach the gradients
            value = value.where(self.batch.inside.unsqueeze(-1), self.bound.loc)
        z = self.bound.standard(value)
        free = self._bent(z[..., 0, :], -1)
        if self.edge is not None:
            free = free - _BEND**2 / (free - self.edge)
        analysis, span, n_step = self.recurrence[1:]
        mean, ratio = analysis.analyse(self.bound, parents_of(z, n_step, parents), span)
        width = (
            analysis.width.where(self.batch.active.unsqueeze(-1), 1.0)
            if self.batch.padded
            else analysis.width
        )
        std = ratio * width
        white = (z[..., 1:, :] - mean) / std
        white = white if self.shocks is None else self.shocks.whiten(white)
        white = torch.cat([self.start.whiten(free).unsqueeze(-2), white], -2)
        return self._terms(white, self._first_spread(free), std.log().sum(-1))

    def time_log_prob(self, value: Tensor) -> Tensor:
        """The term of each time."""
        if self._drawn is not None:
            z, terms, with_gradients = self._drawn
            if z is value and (with_gradients or not torch.is_grad_enabled()):
                return terms  # the recurrence has computed it already
        return self.terms(value)

    def log_prob(self, value: Tensor) -> Tensor:
        self.check(value)
        return self.time_log_prob(value).sum(-1)
