"""Shorten the step until half of it would change nothing that the data can see.

Halving the step shifts each forecast by some c. The smoother absorbs what it can of that, as for a parameter in
`marginal.curvature`. What is left says how far the readings would move, and how far the optimum of θ would.
"""

from __future__ import annotations

import warnings

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from ... import sharing
from ...callers import user_level
from ...data import statistics
from ...data.observations import Observations
from ...guides.base import Guide
from ...guides.laplace import starting_paths, trained_part
from ...model import stepping
from ...model.batch import Batch, chunks
from ...model.parameters import FIELD
from ...model.solver import Solver
from ...smoothing.linear import Linearised
from ...smoothing.steps import Shifts
from .estimate import Estimate
from .newton import maximise

# Posterior standard deviations of θ: per parameter, as in Newton's own tolerance, and of all together.
_SHIFT, _JOINT_SHIFT = 0.3, 1.0
_MISFIT = 0.05  # of the noise, per reading
# Rate × time step. Beyond it a cycle is aliased, and a decay is over by the next sample.
RESOLVED_REACH = np.pi
_MOST_CHECKED_STATES, _CHECKED_ENTRIES = 200, 10_000  # eigenvalues cost the cube of the states
_ROUNDS, _PASSES = 5, 20
# Of the sequences. The sampling error of the shift depends on this share, and not on their number.
_CHECKED_SHARE, _FEWEST_CHECKED = 0.1, 20


def _sample(estimate: Estimate) -> tuple[Batch, Tensor]:
    """Evenly spread sequences, and their modes."""
    batch, z = estimate.likelihood.batch, estimate.evaluation.z
    count = min(len(batch), max(_FEWEST_CHECKED, round(_CHECKED_SHARE * len(batch))))
    rows = torch.linspace(0, len(batch) - 1, count).round().long()
    return batch.select(rows), z[rows]


def _is_accurate(estimate: Estimate, batch: Batch, z: Tensor) -> bool:
    field = estimate.parameters.part(FIELD)

    def effect(rows: Tensor) -> tuple[Tensor, Tensor]:
        system = Linearised(estimate.bound, batch.select(rows), z[rows])
        error = stepping.halving_error(estimate.bound, z[rows, :-1], system.batch.span(1)).unsqueeze(-1)
        error[system.broken] = 0.0
        multipliers = system.solve(Shifts.of_steps(error).states)[1]
        return -(error * multipliers).sum(), (system.slopes(field) * multipliers).sum((0, 1, 2))

    effects = sharing.each(effect, chunks(batch, z.shape[-1], len(field)))
    misfits, gradients = map(torch.stack, zip(*effects))
    misfit = misfits.sum() / batch.mask.sum().clamp(min=1)
    gradient = gradients.sum(0) * len(estimate.likelihood.batch) / len(batch)
    shift = gradient @ estimate.root()[estimate.parameters.where(FIELD)]
    allowed = min(_SHIFT * max(1, len(field)) ** 0.5, _JOINT_SHIFT)
    return bool(misfit < _MISFIT**2 and shift.norm() < allowed)


def _unresolved(estimate: Estimate, needed: np.ndarray) -> list[str]:
    """A note if the field is faster than most of the samples. The user's priors would give such a rate its tail."""
    reach = np.median(needed[needed > 0]) * stepping.CHOSEN_REACH if needed.any() else 0.0
    if (
        reach < RESOLVED_REACH
        or estimate.parameters.with_prior.any()
        or not len(estimate.parameters.part(FIELD))
    ):
        return []
    note = (
        f"The field is stiff for these samples: its fastest rate times their spacing is {reach:.2g}. The data may "
        "bound such a rate only from below, whatever its error bar says. Sample faster, or give it a prior in an ODE."
    )
    warnings.warn(note, stacklevel=user_level())
    return [note]


@torch.no_grad()
def shortened(estimate: Estimate) -> tuple[Estimate, bool]:
    """The estimate at shorter steps if it needs them, and whether they suffice. Its model's transition gets them."""
    whole = estimate.likelihood.batch
    if estimate.bound.field is None or not (whole.dt > 0).any():
        return estimate, True
    for rounds_left in range(_ROUNDS, -1, -1):
        (batch, z), steps = _sample(estimate), estimate.bound.solver
        needed = stepping.needed_steps(estimate.bound, batch.span(1), z, stepping.CHOSEN_REACH)
        counts = steps.counts(batch.dt)
        sees_time = (stepping.steps_for_time(estimate.bound, batch.span(1), z) <= 2 * counts).all()
        stable = stepping.is_stable(needed, counts) and (sees_time or not rounds_left)
        can_halve = stepping.can_halve(estimate.bound, whole.dt)
        if stable and can_halve and _is_accurate(estimate, batch, z):
            break
        if not (stable or rounds_left):  # the fit speeds up as fast as the steps shorten
            worst = np.argmax(needed / counts.clip(1))
            dt = float(batch.dt.flatten()[worst])
            raise stepping.too_fast(needed.flat[worst] * stepping.CHOSEN_REACH / dt, dt)
        if stable and not (rounds_left and can_halve):
            return estimate, False
        shorter = (
            steps.halved()
            if stable
            else stepping.enough_steps(estimate.bound, batch.span(1), z[:, :-1], counts)
        )
        estimate.bound.transition.solver = shorter
        estimate = maximise(estimate.at(estimate.parameters), _PASSES)
    return estimate, True


@torch.no_grad()
def notes_on_steps(estimate: Estimate, first: Solver | None, sufficient: bool) -> list[str]:
    """For an estimate that was `shortened` from the `first` steps."""
    dt = estimate.likelihood.batch.dt
    if first is None or not (dt > 0).any():
        return []
    if not sufficient:
        note = "The step could not be shown to be short enough, so the error bars may be too narrow."
        warnings.warn(
            f"{note} Check the field for jumps, and the data for long gaps.", stacklevel=user_level()
        )
        return [note]
    batch, z = _sample(estimate)
    steps = estimate.bound.solver
    explicit = estimate.bound.with_solver(steps._replace(implicit=False))
    notes = _unresolved(estimate, stepping.needed_steps(explicit, batch.span(1), z, stepping.CHOSEN_REACH))
    if steps.implicit:
        notes.append("The system is stiff, so it is integrated by an implicit method.")
    elif steps != first:
        factor = steps.counts(dt).sum() / first.counts(dt).sum()
        notes.append(f"The fit needed {factor:.3g} times the RK4 steps that it began with.")
    return notes


@torch.no_grad()
def check_steps(guide: Guide, data: Observations) -> list[str]:
    """A note if a fit without refinement, which would have shortened them, has RK4 steps near the limit."""
    bound = guide.central()
    if bound.field is None or len(bound.loc) > _MOST_CHECKED_STATES or not bound.loc.is_cpu:
        return []
    batch = guide.model.prepare(statistics.small_sample(data, _CHECKED_ENTRIES))
    if not (batch.dt > 0).any():
        return []
    with poutine.block():
        z = starting_paths(trained_part(guide), bound, batch).to(bound.loc)
        needed = stepping.needed_steps(bound, batch.span(1), z, stepping.CHOSEN_REACH)
    if stepping.is_stable(needed, bound.solver.counts(batch.dt)):
        return []
    note = "The field is too fast for its RK4 steps, so its rates may be false. Call refine(), or raise substeps."
    warnings.warn(note, stacklevel=user_level())
    return [note]
