"""Finish a model that the search has chosen, where need be by refinement.

The search's passes are some ten times cheaper than refinement's. But they add an interval's process noise at its end,
take the noise levels as known, and keep those above a floor. Where any of that would show, refinement ends the fit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from ..data.observations import Observations
from ..guides.laplace import LaplaceGuide
from ..inference.choices import Choices
from ..inference.refinement import noise
from ..inference.refinement.diffusion import as_diffusion
from ..inference.refinement.estimate import Candidate, Estimate
from ..inference.refinement.floors import PRESSING, without_floors
from ..inference.refinement.problem import Problem
from ..inference.refinement.procedure import conclusion
from ..inference.refinement.review import with_correlations
from ..inference.refinement.run import Run
from ..model.bound import BoundModel
from ..model.joint import Joint
from ..model.parameters import FIELD, OBS_NOISE, PROCESS_NOISE, CoefficientPosterior, refinable
from ..model.priors import substituted
from . import errors
from .assembly import assemble, equations
from .noise import LEAST_READING, PROPORTIONAL
from .refit import Fitted
from .ridge import along_ridge
from .tolerances import with_true_noise

_DRAWS = 200  # a forecast takes fifty


class Finished(NamedTuple):
    """A `fitted` choice, the `guide` that has its model, and the posterior of that one's parameters.

    It is `unfinished` if refinement should have finished it, but failed.
    """

    fitted: Fitted
    guide: LaplaceGuide
    coefficients: CoefficientPosterior
    unfinished: bool = False


def _with_noise_of(fitted: Fitted, bound: BoundModel) -> Fitted:
    """With the noise levels that this model has."""
    emission, process = bound.emission, bound.transition.noise
    absolute, relative, steps = fitted.noise.parts
    absolute = bound.read(emission, "noise_std").square().numpy()
    if fitted.noise.kind.readings == PROPORTIONAL:
        relative = bound.read(emission, "log_share").exp().square().numpy()
    if fitted.noise.kind.stochastic:
        with substituted(bound.values):
            steps = process.level().square().numpy() / process.dt
    return replace(fitted, noise=replace(fitted.noise, levels=np.r_[absolute, relative, steps]))


def _with_field_of(fitted: Fitted, joint: Joint) -> Fitted:
    """With the θ of this posterior."""
    _, means, slopes = equations(fitted)
    count = len(fitted.theta)
    moves = joint.mean[:count].numpy() - means
    signs = np.zeros(count)
    signs[: len(fitted.choice)] = [fitted.library.columns[column].sign for column in fitted.choice]
    growth = np.exp(moves * (signs != 0))  # a coefficient of known sign is a logarithm there
    theta = np.where(signs != 0, fitted.theta * growth, fitted.theta + moves / slopes)
    factor = joint.factor[:count].numpy() * (growth / slopes)[:, None]
    return replace(fitted, theta=theta, root=np.transpose(np.linalg.qr(factor.T, mode="r")))


def _along_ridge(fitted: Fitted, gaussian: Joint) -> Tensor:
    """Draws of all parameters, in opposite pairs. Those of the field keep to the ridge of its terms."""
    white = torch.randn(_DRAWS // 2, gaussian.factor.shape[1], dtype=torch.float64)
    moves = torch.cat([white, -white]) @ gaussian.factor.T
    count, slopes = len(fitted.theta), equations(fitted)[2]
    thetas = along_ridge(
        fitted.library, fitted.choice, fitted.z, fitted.theta, moves[:, :count].numpy() / slopes
    )
    moves[:, :count] = torch.from_numpy(slopes * (thetas - fitted.theta))
    return gaussian.mean + moves


def _modes(fitted: Fitted, bound: BoundModel) -> Tensor:
    """Its path, standardised and by sequence."""
    inside = fitted.library.record.inside
    z = torch.zeros(*inside.shape, fitted.z.shape[1], dtype=torch.float64)
    z[inside] = bound.standard(torch.from_numpy(fitted.z))
    return z


@torch.no_grad()
@poutine.block()
def reviewed(choices: Choices, fitted: Fitted, data: Observations) -> Choices:
    """With the outliers that this model finds in `data`, which its record has without the present ones."""
    guide, coefficients = assemble(fitted)
    bound = guide.central()
    try:
        return choices.with_outliers_under(bound, data, _modes(fitted, bound), coefficients.factor)
    except (FloatingPointError, torch.linalg.LinAlgError):
        return choices
    finally:
        for module in (guide.model, guide):
            module.withdraw()


def _refined(finished: Finished) -> Finished:
    """Through the last stages of `fit`."""
    fitted, guide = finished.fitted, finished.guide
    record, kind = fitted.library.record, fitted.noise.kind
    data, problem = record.data_with(kind.interpolation), Problem.of(guide)
    problem.bound.transition.noise_step = data.dt  # any value asks for a diffusion
    likelihood, initial = problem.likelihood(data)
    noisy = bool(fitted.noise.matters.any())
    parameters = refinable(
        replace(problem.bound, initial=initial), FIELD, OBS_NOISE, *[PROCESS_NOISE] * noisy
    )
    estimate = Estimate.at_start(likelihood, parameters, _modes(fitted, problem.bound))
    candidate = without_floors(Candidate(estimate, noise.CONSTANT if noisy else noise.NONE), torch.float64)[0]
    choices = Choices(full_readings=errors.go_together(fitted), full_process=kind.full)
    candidate = with_correlations(choices, as_diffusion(problem, candidate, Run()))
    outcome = conclusion(guide, candidate, Run(posterior="laplace"))()
    assert outcome.coefficients is not None and outcome.coefficients.joint is not None
    fitted = _with_noise_of(fitted, candidate.estimate.bound)
    fitted = _with_field_of(fitted, outcome.coefficients.joint)
    assert isinstance(outcome.guide, LaplaceGuide)
    return Finished(fitted, outcome.guide, outcome.coefficients)


def needs_refinement(fitted: Fitted) -> bool:
    """Whether it has process noise, or readings that are correlated or about as exact as the floor."""
    exact = fitted.noise.smallest() < PRESSING * LEAST_READING
    return bool(fitted.noise.matters.any()) or exact or errors.go_together(fitted)


@torch.no_grad()
@poutine.block()
def finish(fitted: Fitted, approximate: bool = False) -> Finished:
    """As the search left it, or refined if it `needs_refinement`.

    An `approximate` model has won by its simulations, which a closer fit of each next step could only spoil.
    """
    fitted = with_true_noise(fitted)
    finished = Finished(fitted, *assemble(fitted))
    if needs_refinement(fitted) and not approximate:
        try:
            finished = _refined(finished)
        except (FloatingPointError, torch.linalg.LinAlgError):
            finished = finished._replace(unfinished=True)
    fitted, guide, coefficients, _ = finished
    for module in (guide.model, *guide.guides()):
        module.withdraw()
    if len(fitted.theta) > len(fitted.choice) and coefficients.joint is not None:
        joint = coefficients.joint._replace(draws=_along_ridge(fitted, coefficients.joint)[None])
        return finished._replace(coefficients=coefficients._replace(joint=joint))
    return finished
