"""Levenberg–Marquardt on the search's residuals, for all starts side by side.

The states' block of the normal equations is banded, so one banded solve eliminates the states of all starts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .residuals import Residuals, slopes

_LONGEST_STEP = 1.5  # in the units of θ and of the states; a logarithm is not linear for longer
_FIRST_DAMPING, _LEAST_DAMPING = 1.0, 1e-4
_RIDGE = 1e-10  # of the diagonal, which keeps it positive definite under rounding
_LARGEST = 1e8  # of a residual or slope; beyond it a start is lost anyway
_HELD = 1e-4  # of a prior's width
_SETTLED = 0.01  # nats gained in a step


class Starts(NamedTuple):
    """θ and the states of each start, and the `unit` `(start, 1, 1, state)` of its states."""

    theta: Tensor
    y: Tensor
    unit: Tensor

    def select(self, rows: Tensor) -> Starts:
        """Some of them."""
        return Starts(*(part[rows] for part in self))


class Anchors(NamedTuple):
    """Gaussians that stand for the priors of θ and of the first states. Those that are `given` follow θ."""

    theta: Tensor
    theta_width: Tensor
    first: Tensor
    first_width: Tensor
    given: Tensor


def _tame(values: Tensor) -> Tensor:
    return values.nan_to_num(_LARGEST).clamp(-_LARGEST, _LARGEST)


def _solve_chain(diagonal: Tensor, below: Tensor, columns: Tensor) -> Tensor:
    """Solve the block tridiagonal systems. `below[k]` links node k + 1 to node k."""
    from scipy.linalg import solveh_banded  # its import takes time that few programs need to spend

    states = diagonal.shape[-1]
    blocks = torch.cat([diagonal, pad(below, (0, 0, 0, states, 0, 1))], -2).flatten(0, -3).numpy()
    offsets, places = np.arange(2 * states)[:, None], np.arange(states)
    bands = blocks[:, offsets + places, places].swapaxes(0, 1).reshape(2 * states, -1)
    solved = solveh_banded(bands, columns.flatten(0, -2).numpy(), lower=True, check_finite=False)
    return torch.from_numpy(solved).reshape(columns.shape)


class Descent(NamedTuple):
    """`noise` `(sequence, interval, state)` is the defect that costs one, in the states' units."""

    residuals: Residuals
    anchors: Anchors
    noise: Tensor

    def _defects(self, theta: Tensor, ends: Tensor, unit: Tensor) -> Tensor:
        return self.residuals.defects(theta, ends) / (self.noise * unit)

    def _first(self, theta: Tensor, y: Tensor, unit: Tensor) -> Tensor:
        anchors = self.anchors
        centre = anchors.first
        if self.residuals.direct and anchors.given.any():
            centre = torch.where(anchors.given, self.residuals.given_first(theta, y), centre)
        return (y[..., :1, :] - centre) / self._first_width(unit)

    def _first_width(self, unit: Tensor) -> Tensor:
        return self.anchors.first_width.maximum(1e-3 * unit)

    def terms(self, starts: Starts) -> list[Tensor]:
        """The residuals of the intervals, of the readings, and of the first states."""
        theta, y, unit = starts
        ends = torch.cat([y[..., :-1, :], y[..., 1:, :]], -1)
        seen = y[..., :: self.residuals.parts, :]
        return [
            self._defects(theta, ends, unit),
            self.residuals.readings(theta, seen),
            self._first(theta, y, unit),
        ]

    def cost(self, starts: Starts, terms: list[Tensor]) -> Tensor:
        """In nats, per start."""
        prior = ((starts.theta - self.anchors.theta) / self.anchors.theta_width).square().sum(-1)
        return (sum((term.square().sum((1, 2, 3)) for term in terms), prior) / 2).nan_to_num(
            torch.inf, torch.inf
        )

    def _columns(self, starts: Starts, terms: list[Tensor]) -> list[Tensor]:
        """Each term's slopes by θ, and the term itself as one more column."""
        theta, unit = starts.theta, self.anchors.theta_width.clamp(max=1 + starts.theta.abs())
        if not theta.shape[-1]:
            return [_tame(term.unsqueeze(-1)) for term in terms]
        nudged = self.terms(
            starts._replace(theta=theta + 1e-6 * unit * torch.eye(theta.shape[-1]).unsqueeze(1))
        )
        moved = (own.expand(theta.shape[-1], *term.shape) for own, term in zip(nudged, terms))
        return [
            _tame(torch.cat([((own - term) / 1e-6).movedim(0, -1), term.unsqueeze(-1)], -1))
            for own, term in zip(moved, terms)
        ]

    def step(self, starts: Starts, terms: list[Tensor], damping: Tensor) -> Starts:
        """One damped Gauss–Newton step."""
        (theta, y, unit), parts = starts, self.residuals.parts
        ends, seen = torch.cat([y[..., :-1, :], y[..., 1:, :]], -1), y[..., ::parts, :]
        by_ends = slopes(lambda own: self._defects(theta, own, unit), ends, unit.repeat(1, 1, 1, 2), terms[0])
        before, after = _tame(by_ends).chunk(2, -1)
        by_seen = _tame(slopes(lambda own: self.residuals.readings(theta, own), seen, unit, terms[1]))
        by_first = torch.diag_embed(unit / self._first_width(unit))
        if self.residuals.still.any():  # first states may follow those
            by_first = _tame(slopes(lambda own: self._first(theta, own, unit), y[..., :1, :], unit, terms[2]))
        columns = self._columns(starts, terms)

        diagonal, links = y.new_zeros(*y.shape, y.shape[-1]), y.new_zeros(*y.shape, theta.shape[-1] + 1)
        nodes = slice(None, -1), slice(1, None), slice(None, None, parts), slice(1)
        for where, slope, own in zip(nodes, (before, after, by_seen, by_first), (columns[0], *columns)):
            diagonal[:, :, where] += slope.mT @ slope
            links[:, :, where] += slope.mT @ own
        own_diagonal = diagonal.diagonal(dim1=-2, dim2=-1)
        own_diagonal += _RIDGE * own_diagonal + damping.view(-1, 1, 1, 1)
        response = _solve_chain(diagonal, after.mT @ before, links)

        normal = sum(own.flatten(1, 3).mT @ own.flatten(1, 3) for own in columns)
        normal = normal - links.flatten(1, 3).mT @ response.flatten(1, 3)
        theta_unit = self.anchors.theta_width.clamp(max=1 + theta.abs())
        pull = theta_unit / self.anchors.theta_width
        matrix = normal[:, :-1, :-1] + torch.diag_embed(pull.square() + damping[:, None])
        gradient = normal[:, :-1, -1] + pull * (theta - self.anchors.theta) / self.anchors.theta_width
        change = -torch.linalg.solve_ex(matrix, gradient).result
        move = -(response @ pad(change, (0, 1), value=1.0)[:, None, None, :, None])[..., 0]
        length = torch.cat([change, (move * unit * self.residuals.positive).flatten(1)], 1).abs().amax(1)
        share = (_LONGEST_STEP / length).clamp(max=1)
        return Starts(
            theta + share[:, None] * change * theta_unit, y + share.view(-1, 1, 1, 1) * move * unit, unit
        )

    def settle(self, starts: Starts, iterations: int) -> Starts:
        """The starts with their states fitted, and their θ held."""
        held = self.anchors._replace(theta=starts.theta, theta_width=_HELD * self.anchors.theta_width)
        return self._replace(anchors=held).run(starts, iterations)[0]

    def run(self, starts: Starts, iterations: int) -> tuple[Starts, Tensor]:
        """The starts after at most so many steps, and their costs. One that has settled takes no more."""
        starts, terms = Starts(*(part.clone() for part in starts)), self.terms(starts)
        cost = self.cost(starts, terms)
        damping, rows = torch.full_like(cost, _FIRST_DAMPING), cost.isfinite().nonzero()[:, 0]
        centres = self.anchors.theta.expand_as(starts.theta)
        for _ in range(iterations):
            if not len(rows):
                break
            going = self._replace(anchors=self.anchors._replace(theta=centres[rows]))
            tried = going.step(starts.select(rows), [term[rows] for term in terms], damping[rows])
            new_terms = self.terms(tried)
            gain = cost[rows] - going.cost(tried, new_terms)
            better = gain > 0
            for old, new in zip((*starts, *terms, cost), (*tried, *new_terms, cost[rows] - gain)):
                old[rows[better]] = new[better]
            settled = better & (gain < _SETTLED) & (damping[rows] <= _FIRST_DAMPING)
            damping[rows] = torch.where(better, damping[rows] / 4, damping[rows] * 10).clamp(
                min=_LEAST_DAMPING
            )
            rows = rows[~settled]
        return starts, cost
