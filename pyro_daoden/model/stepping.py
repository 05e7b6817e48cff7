"""How many RK4 steps a field needs along a path.

RK4 is unstable where a rate times the step exceeds 2.8, and just inside that limit a fast decay passes for a slow one.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..data.span import MAX_SUBSTEPS, SLACK, Span
from .batch import Batch
from .bound import BoundModel
from .fields import is_timed
from .positive import flags
from .priors import substituted
from .solver import Solver, slope_at

SAFE_REACH, CHOSEN_REACH = 2.0, 0.5  # rate × step: the most that is accepted, and what is aimed at
_JACOBIAN_ENTRIES, _MOST_INTERVALS = 200_000, 5_000
_FIRST_ERROR = 1e-3  # standard deviations in one interval, before the noise is known
_FIRST_HALVINGS = 4
_MOST_EVEN_STEPS = 100  # in one interval; this leaves room to halve them


def too_stiff(rate: float, dt: float) -> ValueError:
    """The refusal."""
    return ValueError(
        f"The system is stiff: it has a rate of {rate:.3g} or more per unit of time, too fast for RK4 over a time "
        f"step of {dt:.3g}. Put its fastest state at its steady value in the equations, or fit a shorter stretch."
    )


def covering(dt: Tensor, needed: np.ndarray) -> Solver | None:
    """The cheapest steps that give each interval what it `needed`. None if that is over the limit."""
    lengths, needed = dt.numpy()[dt.numpy() > 0], np.ceil(needed[dt.numpy() > 0]).clip(1)
    options = []
    for least in 2 ** np.arange(MAX_SUBSTEPS.bit_length()):
        longest = (lengths / needed)[needed > least].min(initial=lengths.max() / least)
        counts = np.maximum(np.ceil(lengths / longest - SLACK), least)
        if counts.max() <= MAX_SUBSTEPS:
            options.append((counts.sum(), Solver(float(longest), int(least))))
    return min(options, key=lambda option: option[0])[1] if options else None


def needed_steps(bound: BoundModel, span: Span, z: Tensor, reach: float) -> np.ndarray:
    """Per interval, the field's fastest rate at the standardised `z`, times the interval, over `reach`.

    For large data, only an evenly spread sample of the intervals is looked at. The others get zero.
    """
    assert bound.field is not None
    states, dt = z.shape[-1], span.dt[..., 0]
    needed = torch.zeros_like(dt)
    stride = 1 + max(dt.numel() * states**2 // _JACOBIAN_ENTRIES, dt.numel() // _MOST_INTERVALS)
    rows, steps = (dt > 0).nonzero()[::stride].T
    values = bound.to_values(bound.natural(z[rows, steps]))
    nudge = torch.finfo(z.dtype).eps ** 0.5 * torch.where(
        flags(bound.units.positive, values), values, bound.scale
    )
    directions = torch.cat([torch.zeros(1, states), torch.eye(states)]).to(z).unsqueeze(1)
    curves = span.curves(is_timed(bound.field))[rows, steps, 0]
    with substituted(bound.values):
        slopes = slope_at(bound.field, values + nudge * directions, curves, 0.0)
    jacobian = ((slopes[1:] - slopes[0]).permute(1, 2, 0) / nudge.unsqueeze(1)).nan_to_num(0, 0, 0)
    needed[rows, steps] = torch.linalg.eigvals(jacobian).abs().amax(-1) * dt[rows, steps] / reach
    return needed.numpy()


def is_stable(needed: np.ndarray, counts: np.ndarray) -> bool:
    """Whether these `counts` of steps keep clear of RK4's limit, where `needed` would give the `CHOSEN_REACH`."""
    return bool((needed * CHOSEN_REACH <= SAFE_REACH * counts).all())


def stable_steps(dt: Tensor, needed: np.ndarray, fewest: np.ndarray) -> Solver:
    """Steps that cover what is `needed` at `CHOSEN_REACH`, or at least a safe reach, and are no fewer than `fewest`."""
    for share in (1.0, CHOSEN_REACH / SAFE_REACH):
        if (steps := covering(dt, np.maximum(share * needed, fewest))) is not None:
            return steps
    worst = float(dt.flatten()[needed.argmax()])
    raise too_stiff(needed.max() * CHOSEN_REACH / worst, worst)


def halving_error(bound: BoundModel, z: Tensor, span: Span) -> Tensor:
    """What half the step changes in each standardised forecast from `z`."""
    finer = bound.with_solver(bound.solver.halved())
    return (finer.standard_forecast(z, span) - bound.standard_forecast(z, span)).nan_to_num(0, 0, 0)


def can_halve(bound: BoundModel, dt: Tensor) -> bool:
    """Whether that stays within the limit on the steps of one interval."""
    return 2 * int(bound.solver.counts(dt).max(initial=0)) <= MAX_SUBSTEPS


@torch.no_grad()
def enough_steps(bound: BoundModel, span: Span, z: Tensor, fewest: np.ndarray) -> Solver:
    """No fewer than `fewest`, and stable and accurate over `span` from each of the standardised states `z`."""
    dt = span.dt[..., 0]
    steps = stable_steps(dt, needed_steps(bound, span, z, CHOSEN_REACH), fewest)
    for _ in range(_FIRST_HALVINGS):
        own = bound.with_solver(steps)
        if not can_halve(own, dt) or halving_error(own, z, span).square().mean() < _FIRST_ERROR**2:
            break
        steps = steps.halved()
    return steps


def first_steps(bound: BoundModel, batch: Batch, z: Tensor) -> Solver:
    """Those to begin with, for a field near the standardised path `z`. It changes the steps of `bound`."""
    typical = batch.dt.clamp(max=bound.units.dt).numpy() / bound.transition.max_step - SLACK
    bound.transition.solver = enough_steps(bound, batch.span(1), z[:, :-1], typical)
    if bound.units.still:
        # Samples are dense where a sequence moves fast. A new one may cross that stretch in one long interval.
        longest, least = bound.transition.max_step, bound.transition.least_steps
        even = max(bound.units.dt / least, float(batch.dt.max()) / _MOST_EVEN_STEPS)
        bound.transition.solver = Solver(min(longest, even), least)
    return bound.solver
