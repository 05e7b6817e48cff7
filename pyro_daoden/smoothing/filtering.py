"""The iterated extended Kalman filter: what the readings so far say about each state.

It linearises the flow and the emission at its own means. So that the kernels can take many steps at once, it does so
for a whole window at the means of the last pass. Each pass settles at least the next row, and as a rule many more.

What the flow's tangent misses over the spread of a state counts as process noise. Otherwise the first, rough rows of a
system without noise would stay in every later mean, as an error that no standard deviation shows.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels import CUT_NOISE
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.covariance import Covariance
from ..model.families import describe, for_channels
from ..model.given_start import GivenStart
from ..model.mixture import Mixture
from ..model.parameters import Parameters
from ..model.readings import Readings
from ..model.rollout import DIVERGED
from .first_state import first_information
from .linear import times
from .modes import LONGEST_STEP
from .steps import LinearSteps, Shifts

_WINDOW = 256  # rows
_TOLERANCE = 1e-4  # of a state's filtered standard deviation
_ROUNDING = 1e-10  # standard deviations of the state
_MOST_PASSES = 100  # for one row
_PROBES = 8  # directions in which the flow's bend is measured


class Belief(NamedTuple):
    """A Gaussian over each sequence's standardised state.

    Each column of `response` is how far the mean would move under one independent error of the field's parameters.
    """

    mean: Tensor
    covariance: Tensor
    response: Tensor


class Rows(NamedTuple):
    """By sequence and time: the filtered `Belief`, and what the earlier readings made of that time's."""

    mean: Tensor
    covariance: Tensor
    response: Tensor
    innovation: Tensor
    innovation_sd: Tensor
    log_likelihood: Tensor
    #: Whether the filter ran away before this row and began anew, or did not settle there.
    lost: Tensor


def first_belief(bound: BoundModel, batch: Batch, errors: Tensor) -> Belief:
    """The Gaussian that stands for the first state's prior. `errors` are as in `run`."""
    start, states = bound.start(batch), len(bound.loc)
    centre = start.gaussian_match()[0] if isinstance(start, GivenStart) else start.mean
    mean = bound.standard(centre).nan_to_num(0, 0, 0).expand(len(batch), states)
    if isinstance(start, Mixture):
        covariance = start.covariance() / (bound.scale * bound.scale[:, None])
    else:
        covariance = first_information(bound, batch, mean).inverse()
    first = LinearSteps(bound, batch.window(0, 1), mean.unsqueeze(1))
    response = first.shifts(Parameters(bound), errors).states[:, 0]
    return Belief(mean, covariance.expand(len(batch), states, states), response)


def _innovations(bound: BoundModel, batch: Batch, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The readings less their predictions from states of these moments, and the standard deviations of that."""
    family = describe(bound.emit(bound.natural(mean), batch.conditions.uncensored()))
    slope = Readings(bound, batch, mean).centre_slope
    sd = (family.std.square() + ((slope @ covariance) * slope).sum(-1)).sqrt()
    sd = for_channels(family.logarithmic, family.typical.mul, sd)
    sides = batch.conditions.sides
    unknown = ~batch.mask if sides is None else ~batch.mask | (sides != 0)
    return (batch.values - family.typical).masked_fill(unknown, torch.nan), sd.masked_fill(unknown, torch.nan)


def _bends(steps: LinearSteps, covariance: Tensor) -> Tensor:
    """`(sequence, step, state, probe)`: a factor of the mean squared error of the tangents, over this spread."""
    before, span = steps.z[:, :-1], steps.batch.span(1)
    probes = torch.randn(_PROBES, before.shape[-1], generator=torch.Generator().manual_seed(0)).to(before)
    root = torch.linalg.cholesky_ex(covariance[:, :-1] + _ROUNDING**2 * torch.eye(before.shape[-1])).L
    offsets = (root @ probes.T).movedim(-1, 0).nan_to_num(0, 0, 0)
    up, down = steps.bound.standard_forecast(before + torch.stack([offsets, -offsets]), span)
    errors = ((up + down) / 2 - steps.forecast).nan_to_num(CUT_NOISE).clamp(-CUT_NOISE, CUT_NOISE)
    # Such an error keeps its sign for about one time scale, and so adds up like a white one that is so much larger.
    lasting = torch.where(span.dt > 0, steps.bound.units.time_scale / span.dt, 0.0).clamp(min=1)
    return (errors * (lasting / _PROBES).sqrt()).movedim(0, -1)


class _Pass:
    """The filter of a window that is linearised at `z`, and whose first row has this `prior`.

    `bends` are the `_bends` of the pass before, and `self.bends` those of this one.
    """

    def __init__(self, bound: BoundModel, batch: Batch, z: Tensor, prior: Belief, bends: Tensor) -> None:
        self.bound, self.batch, self.z, self.prior = bound, batch, z, prior
        self.steps, self.readings = LinearSteps(bound, batch, z, wild=DIVERGED), Readings(bound, batch, z)
        self.steps.noise = Covariance(self.steps.noise.dense() + bends @ bends.mT)
        self.filter = self.steps.filter_for(self.readings.slope, prior.covariance)
        self.score = self.readings.score()
        shifts = Shifts.of_steps((self.steps.forecast - z[:, 1:]).unsqueeze(-1)).states
        shifts[:, 0, :, 0] = prior.mean - z[:, 0]
        found = self.filter.forward(shifts.numpy(), scores=self.score.unsqueeze(-1).numpy())
        self.delta = torch.from_numpy(found.means[..., 0])
        covariance = torch.from_numpy(self.filter.covariance)
        self.bends = _bends(self.steps, covariance) if batch.steps > 1 else bends
        change = self.delta.abs().maximum(pad((self.bends - bends).norm(dim=-1), (0, 0, 1, 0)))
        sd = covariance.diagonal(dim1=2, dim2=3).clamp(min=0).sqrt()
        self.still = (change <= _TOLERANCE * sd + _ROUNDING).all(-1)

    def settled(self) -> int:
        """How many of the first rows did not move."""
        return int(self.still.all(0).cumprod(0).sum())

    def _response(self, errors: Tensor) -> Tensor:
        if not errors.shape[1]:
            return self.z.new_zeros(*self.z.shape, 0)
        states, readings = self.steps.shifts(Parameters(self.bound), errors)
        states[:, 0] = self.prior.response
        if readings is not None:
            readings = pad(readings, (0, 0, 0, self.readings.slope.shape[-2] - readings.shape[-2]))
        return torch.from_numpy(
            self.filter.forward(states.numpy(), None if readings is None else readings.numpy()).means
        )

    def rows(self, errors: Tensor) -> Rows:
        """The results."""
        mean, covariance = self.z + self.delta, torch.from_numpy(self.filter.covariance)
        jacobian = self.steps.jacobian
        later = (
            self.steps.forecast + times(jacobian, self.delta[:, :-1]),
            jacobian @ covariance[:, :-1] @ jacobian.mT + self.steps.noise.dense(),
        )
        predicted = [torch.cat([first.unsqueeze(1), rest], 1) for first, rest in zip(self.prior, later)]
        # Laplace's method. At the mode, the readings' score is the prior's precision times the move from its mean.
        score = self.score - self.readings.information_times(self.delta)
        density = Readings(self.bound, self.batch, mean).time_log_density()
        volume = torch.from_numpy(self.filter.time_log_det)
        log_likelihood = density - ((score * (mean - predicted[0])).sum(-1) + volume) / 2
        lost = pad(self.steps.broken, (1, 0)) | ~self.still
        innovations = _innovations(self.bound, self.batch, *predicted)
        return Rows(
            mean,
            covariance,
            self._response(errors),
            *innovations,
            log_likelihood.unsqueeze(-1),
            lost.unsqueeze(-1),
        )


@torch.no_grad()
def run(bound: BoundModel, batch: Batch, prior: Belief, guess: Tensor, errors: Tensor) -> tuple[Rows, Belief]:
    """The results, and the belief at each sequence's end. All is float64.

    `errors` are a factor of the covariance of the field's parameters. In the results, `covariance` and `response` are
    cut down to each state's variance. `guess` is a standardised path near the means, which only saves passes.
    """
    z, found, last = guess.clone(), list[Rows](), Belief(*(part.clone() for part in prior))
    longest = torch.inf if bound.reads_linearly else LONGEST_STEP
    done = passes = 0
    bends = z.new_zeros(len(z), batch.steps - 1, z.shape[-1], _PROBES)
    while done < batch.steps:
        first = max(done - 1, 0)  # a later window starts from the last settled row, whose readings are spent
        window = batch.window(first, first + _WINDOW)
        if done:
            window = window.with_values(window.values.index_fill(1, torch.tensor(0), torch.nan))
        own_bends = bends[:, first : first + window.steps - 1]
        present = _Pass(bound, window, z[:, first : first + window.steps].clone(), prior, own_bends)
        own_bends.copy_(present.bends)
        z[:, first : first + window.steps] += present.delta.nan_to_num(0, 0, 0).clamp(-longest, longest)
        passes += 1
        settled = max(first + present.settled(), done + (passes == _MOST_PASSES))
        if settled > done:
            rows = Rows(*(part[:, done - first : settled - first] for part in present.rows(errors)))
            ending = ((batch.lengths > done) & (batch.lengths <= settled)).nonzero()[:, 0]
            for target, source in zip(last, rows):
                target[ending] = source[ending, batch.lengths[ending] - 1 - done]
            prior = Belief(*(part[:, -1] for part in rows[:3]))
            variances = rows.covariance.diagonal(dim1=2, dim2=3).clone()
            found.append(rows._replace(covariance=variances, response=rows.response.square().sum(-1)))
            done, passes = settled, 0
    return Rows(*(torch.cat(parts, 1) for parts in zip(*found))), last
