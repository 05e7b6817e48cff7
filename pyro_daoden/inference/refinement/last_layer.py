"""The end of a fit of a network with latent states: Laplace's method on its last layer and the noise levels.

Newton's method would take minutes on all weights, so the hidden layers count as known (Kristiadi et al., 2020).
No weight moves: where the model's errors persist, the evidence would trade the long range for the next step.
"""

from __future__ import annotations

import warnings

import torch
from pyro import poutine

from ...callers import user_level
from ...data.observations import Observations
from ...guides.base import Guide
from ...model.joint import Joint
from ...model.parameters import FIELD, OBS_NOISE, PROCESS_NOISE, CoefficientPosterior, Parameters, refinable
from .estimate import Estimate
from .problem import SEARCH_WORK, Problem, affordable, informative_part, obstacle
from .procedure import Outcome


def _posterior(estimate: Estimate, whole: Parameters, weight: float) -> CoefficientPosterior:
    """Over the `whole` θ, of which the `estimate` has some entries. Its information counts `weight` times."""
    information = estimate.evaluation.curvature.information
    root = estimate.root(estimate.precision + (weight - 1) * information)
    own = estimate.parameters.entries
    is_free = torch.cat([torch.full([size], entry in own) for entry, size in zip(whole.entries, whole.sizes)])
    factor = root.new_zeros(len(whole), root.shape[1])
    factor[is_free] = root
    vector = whole.of(estimate.bound).vector
    field = len(whole.where(FIELD))
    joint = Joint([entry.path for entry in whole.entries], vector, vector, factor)
    return CoefficientPosterior(vector[:field], factor[:field], joint=joint)


def _finish(guide: Guide, data: Observations, discount: float) -> Outcome:
    problem = Problem.of(guide)
    bound = problem.bound
    every = Parameters(bound).entries + refinable(bound, PROCESS_NOISE, OBS_NOISE).entries
    whole = Parameters(bound, [entry for entry in every if not entry.has_prior])
    last = bound.transition.field.output
    free = Parameters(
        bound, [entry for entry in whole.entries if entry.module is last or entry.role != FIELD]
    )
    if reason := obstacle(bound, free):
        raise NotImplementedError(reason)
    data = informative_part(guide, data)
    estimate = problem.begin(free, affordable(data, bound, SEARCH_WORK, free))
    size = float(free.vector[free.where(FIELD)].square().mean().sqrt())
    estimate = estimate.with_widths(dict.fromkeys(estimate.members, size or 1.0))
    # Any further steps tell as much as these.
    weight = int(data.lengths.sum()) / estimate.steps
    note = "The network is not refined. Its last layer and the noise levels have Gaussian error bars."
    return Outcome(guide, _posterior(estimate, whole, weight / discount), [note])


@torch.no_grad()
@poutine.block()
def finish(guide: Guide, data: Observations, discount: float) -> Outcome:
    """For `guide.model`, whose field is an `MLPField`. Each reading counts for 1 / `discount`."""
    try:
        return _finish(guide, data, discount)
    except (FloatingPointError, NotImplementedError, torch.linalg.LinAlgError) as error:
        note = f"The network's weights count as known, because {str(error).rstrip('.')}."
        warnings.warn(note, stacklevel=user_level())
        return Outcome(guide, None, [note])
