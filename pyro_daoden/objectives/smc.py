"""Choose the ancestors of a particle filter whose proposal is the guide.

This pass has no gradients. Given its result, the trajectories are an ordinary reparameterised draw
in which some particles continue from others, and all weights are parallel over time.

With the n-step prior, a particle is its last n states, and resampling copies all of them.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.span import sources
from ..guides.base import SlowPathWarning
from ..guides.proposal import Proposal
from ..guides.recurrence import blank_path, flat_law
from ..kernels.compiled import smc as kernels
from ..kernels.compiled.density import make_buffers
from ..kernels.compiled.lanes import scratch
from ..kernels.compiled.recurrence import make_block
from ..kernels.density import compile_noise
from ..model.bound import pinned
from ..model.distributions import Measurements, Trajectory
from ..model.emission import STUDENT_DOF
from ..model.flow import array


class Ancestry(NamedTuple):
    """Per time 1..: `chosen[k]` is the particle that k continues, and `parents[k]` the one that holds the
    state it is forecast from, both `(particle, sequence, time - 1)`. `resampled` lacks the particles.
    """

    parents: Tensor
    chosen: Tensor
    resampled: Tensor

    def paths(self, z: Tensor, last: Tensor) -> Tensor:
        """Trace the particles `last` `(draw, sequence)` back through time."""
        lineage = [last]
        for step in reversed(range(self.chosen.shape[-1])):
            lineage.append(self.chosen[..., step].gather(0, lineage[-1]))
        index = torch.stack(lineage[::-1], -1).unsqueeze(-1)
        return z.gather(0, index.expand(-1, -1, -1, z.shape[-1]))


def systematic(weights: Tensor, uniform: Tensor, count: int) -> Tensor:
    """`(count, sequence)` picks by normalised `(particle, sequence)` weights and one uniform per sequence."""
    grid = (torch.arange(count, device=weights.device) + uniform[:, None]) / count
    picks = torch.searchsorted(weights.cumsum(0).T.contiguous(), grid.to(weights))
    return picks.clamp(max=len(weights) - 1).T


def _emission_term(prior: Trajectory, z: Tensor, time: int) -> Tensor:
    window = slice(time, time + 1)
    emitted = Measurements(prior.parts.emit(z.unsqueeze(-2)), prior.batch.mask[:, window])
    return emitted.log_prob(prior.batch.values[:, window])


def _start(prior: Trajectory, proposal: Proposal, white: Tensor) -> tuple[Tensor, Tensor]:
    first, spread = proposal.first(white[..., 0, :])
    log_q = proposal.normal(white[..., 0, :]) - spread
    z = prior.parts.loc + prior.parts.scale * first
    return first, prior.parts.start().log_prob(z) + _emission_term(prior, z, 0) - log_q


@torch.no_grad()
def reference(
    prior: Trajectory, proposal: Proposal, white: Tensor, uniform: Tensor, threshold: float
) -> Ancestry:
    """The filter as a loop over time, for any model."""
    parts, count, noise = prior.parts, len(white), proposal.noise(white)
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
        law, span = proposal.recurrence.law.at(step), prior.span.at(step)
        mean, ratio = law.analyse(proposal.parts, parent, span)
        path.append(mean + law.width * ratio * noise[..., step, :])
        before, after = (parts.loc + parts.scale * z for z in (parent, path[-1]))
        log_q = -white[..., step + 1, :].square().sum(-1) / 2 - ratio.log().sum(-1)
        log_weight = (
            log_weight
            + parts.step(before, span).log_prob(after)
            + _emission_term(prior, after, step + 1)
            - log_q
        )
    return Ancestry(parents, chosen, resampled)


def is_compiled(prior: Trajectory, proposal: Proposal) -> bool:
    """Whether the kernel can weigh the particles of this model."""
    parts, emission = prior.parts, prior.parts.stock_emission
    return (
        parts.compilable
        and parts.transition is proposal.parts.transition
        and parts.noise is not None
        and emission is not None
        and emission.family != "lognormal"
        and not callable(emission.operator)
    )


def _readings(prior: Trajectory) -> kernels.Readings:
    parts, batch, emission = prior.parts, prior.batch, prior.parts.emission
    weight = batch.mask[:, 1:] / emission.noise_std
    value = (batch.values[:, 1:].nan_to_num() - emission.observe(parts.loc)) * weight
    operator, channels = array(emission.observe(torch.diag(parts.scale)).T), weight.shape[-1]
    dof, lanes = STUDENT_DOF if emission.family == "student" else 0.0, scratch([channels] * 2, operator.dtype)
    return kernels.Readings(array(value, -1, channels), array(weight, -1, channels), operator, dof, *lanes)


@torch.no_grad()
def ancestry(
    prior: Trajectory, proposal: Proposal, white: Tensor, uniform: Tensor, threshold: float
) -> Ancestry:
    """Resample a sequence before a step if its effective sample size is below `threshold` · particles."""
    count, sequences, steps, states = white.shape
    if steps == 1 or not is_compiled(prior, proposal):
        if steps > 1:
            warnings.warn(
                "FIVO is compiled for polynomial fields with a linear Gaussian or Student-t emission, on the "
                "CPU. For this model it loops over time in Python, which is slow; IWAE does not.",
                SlowPathWarning,
                stacklevel=2,
            )
        return reference(prior, proposal, white, uniform, threshold)
    first, log_weight = _start(prior, proposal, white)
    recurrence = proposal.recurrence
    with pinned(prior.parts.pins):
        noise = compile_noise(prior.parts.transition.noise, prior.span, (prior.parts.loc, prior.parts.scale))
        readings = _readings(prior)
    law, plan = (
        flat_law(recurrence.law),
        recurrence.plan(first, torch.zeros(count, sequences, steps - 1).long()),
    )
    chosen = np.tile(np.arange(count), (steps - 1, sequences, 1))
    resampled = np.zeros((sequences, steps - 1), bool)
    kernels.ancestors(
        *recurrence.field()[0],
        law,
        plan,
        make_block(law),
        array(proposal.noise(white), -1, states),
        blank_path(first, steps - 1),
        noise,
        make_buffers(noise),
        readings,
        array(white[..., 1:, :].square().sum(-1) / 2, -1, steps - 1),
        array(log_weight.double(), -1),
        array(prior.batch.lengths),
        array(uniform.double()),
        float(threshold),
        np.tile(np.arange(plan.rows), (2, prior.n_step, 1)),
        np.zeros(count),
        chosen,
        resampled,
    )
    parents = torch.from_numpy(plan.parents // sequences).reshape(count, sequences, -1)
    return Ancestry(parents, torch.from_numpy(chosen).permute(2, 1, 0), torch.from_numpy(resampled))
