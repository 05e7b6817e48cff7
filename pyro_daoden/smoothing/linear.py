"""The model linearised about a trajectory, and the Gaussian posterior that follows.

States are standardised and everything is float64. `kernels.kalman` explains the notation.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.given_start import ByState
from ..model.readings import Readings, white_noise
from .first_state import first_log_prob, first_terms
from .steps import LinearSteps, Shifts

_ROUNDING = 1e-14  # relative, of a sum of a few terms


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """A matrix-vector product over the last dimensions."""
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def gram(columns: Tensor) -> Tensor:
    """The inner products of the columns, which lie along the last dimension."""
    flat = columns.flatten(0, -2).contiguous().numpy()
    with kernels.blas_threads(torch.get_num_threads()):
        return torch.from_numpy(flat.T @ flat)  # NumPy sees the symmetry, and does half the work


class Moments(NamedTuple):
    """The smoothed `covariance` at each time; N as `information`, and N J C, of each step."""

    covariance: Tensor
    information: Tensor
    by_jacobian: Tensor


class Linearised(LinearSteps):
    """One Gauss–Newton step from `z`.

    Attributes:
        delta: the step.
        multiplier: Q⁻¹ times each step's shock at the optimum.
    """

    @torch.no_grad()
    def __init__(self, bound: BoundModel, batch: Batch, z: Tensor, least_noise: Tensor | float = 0.0) -> None:
        super().__init__(bound, batch, z, least_noise)
        self.readings = Readings(bound, batch, z)
        self._first_log_prob, self._first_score, self.first_information = first_terms(bound, batch, z[:, 0])
        self._basis, self._slope = None, self.readings.slope
        if self._slope.shape[-2] > z.shape[-1]:  # as many combinations of the readings as states tell it all
            self._basis, self._slope = torch.linalg.qr(self._slope)
        self.filter = self.filter_for(self._slope, torch.linalg.inv_ex(self.first_information).inverse)
        score = self.readings.score()
        score[:, 0] += self._first_score
        gaps = Shifts.of_steps((self.forecast - z[:, 1:]).unsqueeze(-1))
        delta, multiplier = self.solve(gaps.states, score.unsqueeze(-1))
        self.delta, self.multiplier = delta[..., 0], multiplier[..., 0]

    @cached_property
    def _filter_given_first(self) -> kernels.Filter:
        return self.filter_for(self._slope, torch.zeros_like(self.first_information))

    def _rows(self, readings: Tensor) -> Tensor:
        """Shifts of the channels, as those of the filter's readings."""
        if self._basis is not None:
            return self._basis[..., : readings.shape[-2], :].mT @ readings
        return pad(readings, (0, 0, 0, self._slope.shape[-2] - readings.shape[-2]))

    def solve(
        self, shifts: Tensor | None = None, scores: Tensor | None = None, readings: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The response of the trajectory, and of the steps' multipliers, to each column. It uses the columns up."""
        if shifts is None:
            assert scores is not None
            shifts = torch.zeros_like(scores)
        given = (None if part is None else part.numpy() for part in (readings, scores))
        means, multipliers, _ = self.filter.backward(self.filter.forward(shifts.numpy(), *given))
        return torch.from_numpy(means), torch.from_numpy(multipliers[:, 1:])

    def regress(self, shifts: Shifts) -> tuple[Tensor, Tensor]:
        """The information about the weights of these columns, and the response of the trajectory to each.

        The states absorb what they can of a column. The information is in what is left: the innovations.
        """
        columns = shifts.states.shape[-1]
        information, readings = self.z.new_zeros(columns, columns), None
        if shifts.readings is not None:
            rows, some = self._rows(shifts.readings), shifts.readings.shape[-1]
            # What no state can account for reaches no filter.
            seen = rows * self._slope.any(-1, keepdim=True)
            information[:some, :some] = gram(shifts.readings) - gram(seen)
            readings = pad(rows, (0, columns - some)).numpy()
        filtered = self.filter.forward(shifts.states.numpy(), readings)
        information += gram(torch.from_numpy(self.filter.whitened(filtered)))
        return information, torch.from_numpy(self.filter.backward(filtered).means)

    def innovations(self, shifts: Shifts | None = None) -> Tensor:
        """`(sequence, time, channel, column)`: the whitened one-step errors, or what these `shifts` add to them.

        They are zero where a value is missing, or where rounding has spoilt its variance.
        """
        first, channels = self.first_information.inverse(), self.batch.mask.shape[-1]
        if shifts is None:
            gaps = Shifts.of_steps((self.forecast - self.z[:, 1:]).unsqueeze(-1)).states
            gaps[:, 0] = first @ self._first_score.unsqueeze(-1)
            shifts = Shifts(gaps, self.readings.residual().unsqueeze(-1))
        plain = self._slope.shape[-2] == channels and self._basis is None
        by_channel = self.filter if plain else self.filter_for(self.readings.slope[:, :, :channels], first)
        readings = None if shifts.readings is None else shifts.readings[:, :, :channels].numpy()
        found = torch.from_numpy(by_channel.forward(shifts.states.numpy(), readings).innovations)
        sd = torch.from_numpy(by_channel.variance).sqrt()
        return (found / sd.unsqueeze(-1)).nan_to_num(0)

    def deviations(self, count: int, shifts: Shifts | None = None, shocks: bool = True) -> Tensor:
        """`(draw, sequence, time, state)` around the optimum, by solving for perturbed terms of the cost.

        `shifts` have a column for each draw, such as what other coefficients would change. Without `shocks`, the
        process noise only sets how far the path follows the readings, and is not itself a source of error.
        """
        root = torch.linalg.cholesky(self.first_information)
        first = torch.linalg.solve_triangular(root.mT, white_noise(self.z[:, 0], count), upper=True)
        later = self.noise.colour(shocks * white_noise(self.forecast, count))
        states = torch.cat([first.unsqueeze(1), later], 1)
        readings = white_noise(self._slope[..., 0], count)
        if shifts is not None:
            states += shifts.states
            if shifts.readings is not None:
                readings += self._rows(shifts.readings)
        return self.solve(states, readings=readings)[0].permute(3, 0, 1, 2)

    def moments(self, given_first: bool = False) -> Moments:
        """Those of the posterior; optionally given z_0."""
        found = (self._filter_given_first if given_first else self.filter).moments
        parts = found.covariance, found.information[:, 1:], found.by_jacobian
        return Moments(*map(torch.from_numpy, parts))

    @cached_property
    def shocks(self) -> Tensor:
        """Each state's share in the squares of the white shocks at the optimum, `(sequence, time - 1, state)`."""
        return self.multiplier * self.noise.times(self.multiplier)

    @property
    @torch.no_grad()
    def misfit(self) -> Tensor:
        """By how many standard deviations each sequence's squared residuals exceed their expectation."""
        squares = self.readings.residual().square().sum((1, 2)) + self.shocks.sum((1, 2))
        count = self.batch.mask.sum((1, 2)).clamp(min=1)
        return (squares - count) / (2 * count).sqrt()

    @cached_property
    @torch.no_grad()
    def _log_joint(self) -> Tensor:
        """At the optimum, times the volume of a standard normal z_0, and without that of the shocks."""
        scale, move = self.bound.scale, self.delta[:, 0]
        readings = Readings(self.bound, self.batch, self.z + self.delta).log_density()
        # To second order, since the step may leave the prior's support.
        first = self._first_log_prob + (
            move * (self._first_score - times(self.first_information, move) / 2)
        ).sum(-1)
        if isinstance(self.bound.initial, ByState) and (first > self._first_log_prob + 1).any():
            # At that edge, the slope promises a gain that the prior does not have.
            first = first.minimum(first_log_prob(self.bound, self.batch, self.z[:, 0] + move))
        # Two huge terms cancel where the first state lies far off, and rounding alone might then win any comparison.
        first = first - _ROUNDING * self._first_log_prob.abs()
        shocks = -self.shocks.sum((1, 2)) / 2 - kernels.WILD * self.broken.sum(-1)
        return readings + first + shocks + scale.log().sum() + len(scale) / 2 * math.log(2 * math.pi)

    def log_likelihood(self, given_first: bool = False) -> Tensor:
        """The Laplace approximation of each sequence's log p(x). With `given_first`, z_0 is maximised over."""
        if given_first:
            log_det = torch.from_numpy(self._filter_given_first.log_det)
        else:
            log_det = torch.from_numpy(self.filter.log_det) + self.first_information.logdet()
        return (self._log_joint - log_det / 2).nan_to_num(-math.inf, neginf=-math.inf)

    @cached_property
    def evidence(self) -> Tensor:
        """`log_likelihood`, with all states integrated out."""
        return self.log_likelihood()
