"""The end of a fit of a large network, or of one with latent states: Laplace's method on its last layer.

The noise levels and any known physics are included. Newton's method would take minutes on all weights, so the hidden
layers count as known (Kristiadi et al., 2020). No weight moves: where the model's errors persist, the evidence would
trade the long range for the next step.
"""

from __future__ import annotations

import warnings

import torch
from pyro import poutine

from ...callers import user_level
from ...data.observations import Observations
from ...guides.base import Guide
from ...model.bound import BoundModel
from ...model.joint import Joint
from ...model.network import MLPField, network_modules
from ...model.parameters import FIELD, OBS_NOISE, PROCESS_NOISE, CoefficientPosterior, Parameters, refinable
from .estimate import Estimate
from .problem import SEARCH_WORK, Problem, affordable, affordable_steps, informative_part, obstacle
from .procedure import Outcome
from .starts import READINGS_PER_TERM


def _networks(bound: BoundModel) -> list[MLPField]:
    return [module for module in bound.transition.modules() if isinstance(module, MLPField)]


def suits(bound: BoundModel) -> bool:
    """Whether the field has a network that Newton's method could not refine at a cost like that of training.

    That is so for latent states, and where the rows that its search can afford do not determine the weights.
    """
    if not _networks(bound):
        return False
    readings = affordable_steps(bound, SEARCH_WORK) * len(bound.loc)
    return bound.units.latent or readings < READINGS_PER_TERM * len(Parameters(bound))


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
    whole = Parameters(bound, Parameters(bound).entries + refinable(bound, PROCESS_NOISE, OBS_NOISE).entries)
    hidden = network_modules(bound.model) - {network.output for network in _networks(bound)}
    free = Parameters(bound, [entry for entry in whole.entries if entry.module not in hidden])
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
    """For `guide.model`, whose field has an `MLPField`. Each reading counts for 1 / `discount`."""
    try:
        return _finish(guide, data, discount)
    except (FloatingPointError, NotImplementedError, torch.linalg.LinAlgError) as error:
        note = f"The network's weights count as known, because {str(error).rstrip('.')}."
        warnings.warn(note, stacklevel=user_level())
        return Outcome(guide, None, [note])
