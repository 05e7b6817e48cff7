"""The last stage for a stochastic system: fit its process noise as a diffusion.

Training and the search add all of an interval's noise at its end, as the paper does. That is cheaper, and near enough
to choose a model by, but it understates the noise wherever the field damps a shock within one interval.
"""

from __future__ import annotations

from dataclasses import replace

from ...data.division import RADAU, noise_step
from ...model import stepping
from ...model.runs import with_inner_states
from . import noise
from .estimate import Candidate, Estimate
from .problem import SEARCH_WORK, Problem, affordable_steps
from .run import Run

_PASSES = 20  # a handful do


def _noise_step(estimate: Estimate) -> float:
    """One that follows the field's fastest rate along the path, as far as the rows for that are affordable."""
    batch, dt = estimate.likelihood.batch, estimate.likelihood.batch.dt.numpy()
    explicit = estimate.bound.with_solver(estimate.bound.solver._replace(implicit=False))  # decays count too
    reaches = stepping.needed_steps(explicit, batch.span(1), estimate.evaluation.z, reach=1.0)
    affordable = affordable_steps(estimate.bound, SEARCH_WORK) / len(RADAU.nodes)
    return noise_step((reaches[dt > 0] / dt[dt > 0]).max(), dt, affordable)


def diffuses(problem: Problem, candidate: Candidate) -> bool:
    """Whether this stage has anything to do."""
    noisy = problem.bound.dynamics.noise_step is not None and candidate.noise != noise.NONE
    return noisy and bool((candidate.estimate.likelihood.batch.dt > 0).any())


def as_diffusion(problem: Problem, candidate: Candidate, run: Run) -> Candidate:
    """`candidate` at its optimum as a diffusion. Without noise it stays as it is."""
    estimate, data = candidate.estimate, candidate.estimate.likelihood.batch.source
    if not diffuses(problem, candidate):
        return candidate
    problem = replace(problem, bound=replace(problem.bound, noise_step=_noise_step(estimate)))

    def begin() -> Estimate:
        likelihood = replace(estimate.likelihood, batch=problem.likelihood(data)[0].batch)
        parameters = estimate.parameters.of(replace(estimate.bound, noise_step=problem.bound.noise_step))
        z = with_inner_states(estimate.bound, likelihood.batch, estimate.evaluation.z)
        return replace(estimate, likelihood=likelihood).at(parameters, z)

    return candidate._replace(estimate=run.descent("diffusion", problem, data, begin, _PASSES))
