"""Correct Laplace's method where the states' posterior is far from Gaussian, as in a double well.

FIVO's particle filter, with the smoother as its proposal, estimates the likelihood without that assumption. Its ratio
to Laplace's value is the weight that each θ lacks (Vihola, Helske and Franks, 2020). The logarithm of that weight is
measured on both sides of the optimum, along each axis of the posterior, and joins the log-posterior as a parabola.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ...guides.laplace import proposal_around
from ...guides.proposal import Proposal
from ...model.distributions import Trajectory
from ...objectives import smc
from ...objectives.evidence import log_weights
from ...objectives.fivo import Filtered
from ...seeding import seeded
from ...smoothing.modes import mode
from . import noise
from .estimate import Candidate, Estimate
from .newton import maximise
from .priors import Reweighting

_PARTICLES, _THRESHOLD = 256, 0.25
_WORK = 2e7  # values of states that the filter may go through for one measurement: some six seconds
_SCATTER = 1.0  # of the log weights of the smoother's draws, below which its Gaussian is near enough
_OFFSET = 1.5  # standard deviations from the optimum
_NEGLIGIBLE = 0.1  # standard deviations of the posterior: a shift so small, or an error of one
_FAR = 0.5  # standard deviations: after a longer move, the weights are measured again
_MOST_BEND = 0.6  # of the posterior's curvature; the weights must leave it a mode
_FEWEST_RUNS, _PASSES = 2, 20


def _proposal(estimate: Estimate, vector: Tensor) -> tuple[Proposal, float]:
    """The smoother's at this θ, and Laplace's value there."""
    bound, batch = estimate.parameters.at(vector), estimate.likelihood.batch
    system = mode(bound, batch, estimate.evaluation.z)
    return proposal_around(bound, batch, [system]), float(system.evidence.sum())


def _prior(proposal: Proposal) -> Trajectory:
    return Trajectory(proposal.bound, proposal.batch, 1)


def _log_weight(proposal: Proposal, laplace: float, seed: int) -> float:
    with seeded(seed):  # the same numbers at each θ, so that much of their noise cancels
        run = Filtered.run(_prior(proposal), proposal, _PARTICLES, _THRESHOLD)
    return float(run.weigh(proposal.batch.values)[0].sum()) - laplace


def _derivatives(estimate: Estimate, axes: Tensor, most_runs: int) -> Tensor:
    """The first and second of the log weight along each of the `axes`, less what the filter's noise explains."""
    points = estimate.parameters.vector + _OFFSET * torch.cat([0 * axes.T[:1], axes.T, -axes.T])
    proposals, runs = [_proposal(estimate, point) for point in points], []
    for seed in torch.randint(2**62, (most_runs,)).tolist():
        weights = torch.tensor([_log_weight(*own, seed) for own in proposals]).double()
        up, down = (weights[1:] - weights[0]).chunk(2)
        runs.append(torch.stack([(up - down) / (2 * _OFFSET), (up + down) / _OFFSET**2]).nan_to_num(0, 0, 0))
        if len(runs) >= _FEWEST_RUNS:
            mean, variance = (
                torch.stack(runs).mean(0),
                torch.stack(runs).var(0).mean(1, keepdim=True) / len(runs),
            )
            if variance[0] < _NEGLIGIBLE**2 / 4:
                break
    return mean * (1 - variance / mean.square()).clamp(min=0).nan_to_num(0)


def _at_weighted_optimum(estimate: Estimate, runs: int) -> Estimate:
    """With the weights as they are around its present θ."""
    axes = estimate.root(estimate.precision + estimate.gauge)
    slopes, bends = _derivatives(estimate, axes, runs)
    if slopes.norm() < _NEGLIGIBLE:
        return estimate
    weights = Reweighting(
        estimate.parameters.vector, torch.linalg.inv(axes), slopes, bends.clamp(max=_MOST_BEND)
    )
    return maximise(replace(estimate, reweighting=weights), _PASSES)


def reweighted(candidate: Candidate) -> Candidate:
    """`candidate` at the optimum under the filter's weights, if it needs them and they can be had."""
    estimate = candidate.estimate
    if candidate.noise == noise.NONE or not len(estimate.parameters) or not estimate.converged:
        return candidate
    runs = int(_WORK / (2 * len(estimate.parameters) * _PARTICLES * estimate.evaluation.z.numel()))
    if runs < _FEWEST_RUNS or (estimate.bound.noise is not None and estimate.bound.noise.deterministic):
        return candidate
    proposal = _proposal(estimate, estimate.parameters.vector)[0]
    if smc.tapes(_prior(proposal), proposal) is None:
        return candidate
    if not log_weights(proposal, _PARTICLES // 4)[1].sum(1).std() > _SCATTER:
        return candidate
    estimate = _at_weighted_optimum(estimate, runs)
    if estimate.reweighting and estimate.reweighting.slopes.norm() > _FAR:
        estimate = _at_weighted_optimum(estimate, runs)
    return candidate._replace(estimate=estimate)
