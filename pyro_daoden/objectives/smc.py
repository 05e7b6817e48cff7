"""Choose the ancestors of a particle filter whose proposal is the guide.

This pass has no gradients. Given its result, the trajectories are an ordinary reparameterised draw
in which some particles continue from others, and all weights are parallel over time.

With the n-step prior, a particle is its last n states, and resampling copies all of them.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..data.span import sources
from ..guides.lookahead import log_factor
from ..guides.proposal import Proposal
from ..model.distributions import Measurements, Trajectory
from ..model.priors import substituted
from ..model.slow_paths import warn_of_slow_path


class Ancestry(NamedTuple):
    """Per time 1..: `chosen[k]` is the particle that k continues, and `parents[k]` the one that holds the
    state it is forecast from, both `(particle, sequence, time - 1)`. `resampled` lacks the particles.
    """

    parents: Tensor
    chosen: Tensor
    resampled: Tensor

    def paths(self, z: Tensor, last: Tensor) -> Tensor:
        """Trace the particles `last` `(draw, sequence)` back through time."""
        own = torch.arange(len(z), device=z.device)[:, None, None].expand(-1, z.shape[1], 1)
        holders = torch.cat([self.chosen, own], -1)
        # Each round doubles the steps that a pointer spans, until all reach the end.
        for power in range(self.chosen.shape[-1].bit_length()):
            holders[..., : -(2**power)] = holders[..., : -(2**power)].gather(0, holders[..., 2**power :])
        index = holders.gather(0, last.unsqueeze(-1).expand(-1, -1, z.shape[-2]))
        return z.gather(0, index.unsqueeze(-1).expand(-1, -1, -1, z.shape[-1]))


def systematic(weights: Tensor, uniform: Tensor, count: int) -> Tensor:
    """`(count, sequence)` picks by normalised `(particle, sequence)` weights and one uniform per sequence."""
    grid = (torch.arange(count, device=weights.device) + uniform[:, None]) / count
    picks = torch.searchsorted(weights.cumsum(0).T.contiguous(), grid.to(weights))
    return picks.clamp(max=len(weights) - 1).T


def _emission_term(prior: Trajectory, z: Tensor, time: int) -> Tensor:
    window = slice(time, time + 1)
    conditions = prior.batch.conditions.at(slice(None), time)
    emitted = Measurements(prior.bound.emit(z.unsqueeze(-2), conditions), prior.batch.mask[:, window])
    return emitted.log_prob(prior.batch.values[:, window])


def _start(prior: Trajectory, proposal: Proposal, white: Tensor) -> tuple[Tensor, Tensor]:
    first, spread = proposal.first(white[..., 0, :])
    log_q = proposal.normal(white[..., 0, :]) - spread
    z = prior.bound.loc + prior.bound.scale * first
    log_weight = prior.bound.start(prior.batch).log_prob(z) + _emission_term(prior, z, 0) - log_q
    if proposal.lookahead is not None:
        log_weight = log_weight + log_factor(proposal.lookahead.tables[0][:, 0], first)
    return first, log_weight


@torch.no_grad()
def reference(
    prior: Trajectory, proposal: Proposal, white: Tensor, uniform: Tensor, threshold: float
) -> Ancestry:
    """The filter as a loop over time, for any model."""
    bound, count, noise = prior.bound, len(white), proposal.noise(white)
    first, log_weight = _start(prior, proposal, white)
    own = torch.arange(count, device=white.device)[:, None].expand_as(log_weight)
    path, memory = [first], own.expand(prior.n_step, -1, -1)
    parents, chosen = (own.unsqueeze(-1).repeat(1, 1, uniform.shape[1]) for _ in range(2))
    resampled = torch.zeros_like(prior.batch.active)
    for step, source in enumerate(sources(white.shape[-2], prior.n_step).tolist()):
        weights = log_weight.nan_to_num(-torch.inf, neginf=-torch.inf).softmax(0)
        low = (1 / weights.square().sum(0) < threshold * count) & prior.batch.active[:, step]
        picks = torch.where(low, systematic(weights, uniform[:, step], count), own)
        memory, log_weight = memory.gather(1, picks.expand_as(memory)), torch.where(low, 0.0, log_weight)
        parents[..., step], chosen[..., step], resampled[:, step] = memory[step - source], picks, low
        memory = torch.cat([own[None], memory[:-1]])
        parent = path[source].gather(0, parents[..., step, None].expand_as(first))
        analysis, span = proposal.recurrence.analysis.at(step), prior.span.at(step)
        mean, ratio = analysis.analyse(proposal.bound, parent, span)
        path.append(mean + analysis.width * ratio * noise[..., step, :])
        before, after = (bound.loc + bound.scale * z for z in (parent, path[-1]))
        log_q = -white[..., step + 1, :].square().sum(-1) / 2 - ratio.log().sum(-1)
        log_weight = (
            log_weight
            + bound.step(before, span).log_prob(after)
            + _emission_term(prior, after, step + 1)
            - log_q
        )
        if proposal.lookahead is not None:
            arrived, sent = proposal.lookahead.tables
            log_weight += log_factor(arrived[:, step + 1], path[-1]) - log_factor(sent[:, step], parent)
    return Ancestry(parents, chosen, resampled)


def tapes(
    prior: Trajectory, proposal: Proposal
) -> tuple[kernels.Tape, kernels.NoiseTape, kernels.ReadingsTape] | None:
    """The standardised model for the kernel, if that can weigh its particles."""
    bound, batch = prior.bound, prior.batch
    tape = bound.kernel_tape(standard=True)
    if tape is None or bound.units.positive or bound.transition is not proposal.bound.transition:
        return None
    noise = bound.noise_tape(prior.span)
    with substituted(bound.values):
        readings = bound.observation.tape(batch, bound.loc, bound.scale)
    return (
        None
        if noise is None or readings is None
        else (tape, noise.standardised(bound.loc, bound.scale), readings)
    )


@torch.no_grad()
def ancestry(
    prior: Trajectory, proposal: Proposal, white: Tensor, uniform: Tensor, threshold: float
) -> Ancestry:
    """Resample a sequence before a step if its effective sample size is below `threshold` · particles."""
    if prior.batch.steps == 1:
        return reference(prior, proposal, white, uniform, threshold)
    model = tapes(prior, proposal)
    if model is None:
        warn_of_slow_path(
            prior.bound.model,
            "FIVO is compiled for the built-in fields and ODEs, without positive states, with Gaussian or Student-t "
            "readings through a matrix or a learned operator, on the CPU. "
            "Here it loops over time in Python, which is slow; IWAE does not.",
        )
        return reference(prior, proposal, white, uniform, threshold)
    first, log_weight = _start(prior, proposal, white)
    analysis, noise = proposal.recurrence.analysis, proposal.noise(white)
    squares = white[..., 1:, :].square().sum(-1) / 2
    arrived, sent = (
        proposal.lookahead.tables if proposal.lookahead else (white[0, ..., :0], noise[0, ..., :0])
    )
    tape, process_noise, readings = model
    particles = first, noise, squares, log_weight, (arrived[:, 1:], sent)
    rest = prior.span, prior.n_step, analysis, *particles, prior.batch.lengths, uniform, threshold
    return Ancestry(*kernels.ancestors(tape, process_noise, readings, *rest))
