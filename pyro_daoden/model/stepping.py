"""Which Runge–Kutta steps a field needs along a path.

RK4 is unstable where a rate times the step exceeds 2.8, and just inside that limit a fast decay passes for a slow one.
The implicit method need not follow a fast decay, but costs far more per step. So it serves where it takes less time.
"""

from __future__ import annotations

import math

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
_TIME_ENTRIES = 2_000_000
_FIRST_ERROR = 1e-3  # standard deviations in one interval, before the noise is known
_FIRST_HALVINGS = 4
_IMPLICIT_STEPS = 8  # at least, in an interval; each leaves up to a sixth of a fast transient
_MOST_EVEN_STEPS = 100  # in one interval; this leaves room to halve them


def too_fast(rate: float, dt: float) -> ValueError:
    """The refusal."""
    return ValueError(
        f"The system has a rate of {rate:.3g} or more per unit of time, which is too fast to follow over a time "
        f"step of {dt:.3g}. Average its fastest growth or cycle out of the equations, or fit a shorter stretch."
    )


def covering(dt: Tensor, needed: np.ndarray, implicit: bool = False) -> Solver | None:
    """The cheapest steps that give each interval what it `needed`. None if that is over the limit."""
    lengths, needed = dt.numpy()[dt.numpy() > 0], np.ceil(needed[dt.numpy() > 0]).clip(1)
    options = []
    for least in 2 ** np.arange(MAX_SUBSTEPS.bit_length()):
        longest = (lengths / needed)[needed > least].min(initial=lengths.max() / least)
        counts = np.maximum(np.ceil(lengths / longest - SLACK), least)
        if counts.max() <= MAX_SUBSTEPS:
            options.append((counts.sum(), Solver(float(longest), int(least), implicit)))
    return min(options, key=lambda option: option[0])[1] if options else None


def _sampled(dt: Tensor, most: int) -> Tensor:
    """The sequences and the steps of at most so many intervals, evenly spread."""
    return (dt > 0).nonzero()[:: 1 + dt.numel() // max(1, most)].T


def needed_steps(bound: BoundModel, span: Span, z: Tensor, reach: float) -> np.ndarray:
    """Per interval, the field's fastest rate at the standardised `z`, times the interval, over `reach`.

    Under the implicit method, decays do not count. For large data, only an evenly spread sample of the intervals is
    looked at. The others get zero.
    """
    assert bound.field is not None
    states, dt = z.shape[-1], span.dt[..., 0]
    needed = torch.zeros_like(dt)
    rows, steps = _sampled(dt, min(_JACOBIAN_ENTRIES // states**2, _MOST_INTERVALS))
    values = bound.to_values(bound.natural(z[rows, steps]))
    nudge = torch.finfo(z.dtype).eps ** 0.5 * torch.where(
        flags(bound.units.positive, values), values, bound.scale
    )
    directions = torch.cat([torch.zeros(1, states), torch.eye(states)]).to(z).unsqueeze(1)
    curves = span.curves(is_timed(bound.field))[rows, steps, 0]
    with substituted(bound.values):
        slopes = slope_at(bound.field, values + nudge * directions, curves, 0.0)
    jacobian = ((slopes[1:] - slopes[0]).permute(1, 2, 0) / nudge.unsqueeze(1)).nan_to_num(0, 0, 0)
    rates = torch.linalg.eigvals(jacobian)
    if bound.solver.implicit:
        rates = rates.masked_fill(rates.real < -rates.imag.abs(), 0.0)
    needed[rows, steps] = rates.abs().amax(-1) * dt[rows, steps] / reach
    return needed.numpy()


def steps_for_time(bound: BoundModel, span: Span, z: Tensor) -> np.ndarray:
    """Per interval, the steps that see all that the field does in `t`, such as a brief pulse. Zero without a `t`.

    Halving cannot tell, since both lengths may step over it. So the field is read at the fixed standardised state
    `z`, on the finest grid that the solver has. With `t` alone, RK4 is Simpson's rule.
    """
    dt, counts = span.dt[..., 0], 2 ** torch.arange(MAX_SUBSTEPS.bit_length())
    needed, finest = torch.zeros_like(dt), 2 * int(counts[-1])
    if bound.field is None or not is_timed(bound.field):
        return needed.numpy()
    rows, steps = _sampled(dt, _TIME_ENTRIES // (finest * z.shape[-1]))
    values = bound.to_values(bound.natural(z[rows, steps]))
    shares = torch.linspace(0, 1, 2 * finest + 1).to(z)[:, None, None]
    with substituted(bound.values):
        curves = span.curves(timed=True)[rows, steps, 0]
        slopes = slope_at(bound.field, values.expand(len(shares), -1, -1), curves, shares)
    unit = (
        torch.where(flags(bound.units.positive, values), values.maximum(bound.to_values(bound.loc)), 1.0)
        * bound.scale
    )
    moves = (slopes * dt[rows, steps, None] / unit).nan_to_num(0, 0, 0)

    def simpson(count: int) -> Tensor:
        own = moves[:: finest // count]
        return (own[:-1:2] + 4 * own[1::2] + own[2::2]).mean(0) / 6

    errors = torch.stack([simpson(count) - simpson(finest) for count in counts.tolist()]).abs().amax(-1)
    needed[rows, steps] = (2 * counts[:, None] * (errors > _FIRST_ERROR)).amax(0).clamp(max=counts[-1]).to(dt)
    return needed.numpy()


def is_stable(needed: np.ndarray, counts: np.ndarray) -> bool:
    """Whether these `counts` of steps keep clear of RK4's limit, where `needed` would give the `CHOSEN_REACH`."""
    return bool((needed * CHOSEN_REACH <= SAFE_REACH * counts).all())


def _stable_steps(dt: Tensor, needed: np.ndarray, fewest: np.ndarray, implicit: bool) -> Solver | None:
    """Steps that cover what is `needed` at `CHOSEN_REACH`, or at least a safe reach, and are no fewer than `fewest`."""
    each = (
        covering(dt, np.maximum(share * needed, fewest), implicit)
        for share in (1.0, CHOSEN_REACH / SAFE_REACH)
    )
    return next(filter(None, each), None)


def halving_error(bound: BoundModel, z: Tensor, span: Span) -> Tensor:
    """What half the step changes in each standardised forecast from `z`."""
    finer = bound.with_solver(bound.solver.halved())
    return (finer.standard_forecast(z, span) - bound.standard_forecast(z, span)).nan_to_num(0, 0, 0)


def can_halve(bound: BoundModel, dt: Tensor) -> bool:
    """Whether that stays within the limit on the steps of one interval."""
    return 2 * int(bound.solver.counts(dt).max(initial=0)) <= MAX_SUBSTEPS


def _accurate_steps(
    bound: BoundModel, span: Span, z: Tensor, fewest: np.ndarray, most_cost: float
) -> Solver | None:
    """Of the method that `bound` has. None if they are over the limit, or would cost more than `most_cost`."""
    dt, implicit = span.dt[..., 0], bound.solver.implicit
    fewest = np.maximum(fewest, _IMPLICIT_STEPS * implicit)
    steps = _stable_steps(dt, needed_steps(bound, span, z, CHOSEN_REACH), fewest, implicit)
    for _ in range(_FIRST_HALVINGS):
        if steps is None or steps.cost(dt) > most_cost:
            break
        own = bound.with_solver(steps)
        failed = implicit and own.standard_forecast(z, span).isnan().any()
        if not can_halve(own, dt) or (
            halving_error(own, z, span).square().mean() < _FIRST_ERROR**2 and not failed
        ):
            break
        steps = steps.halved()
    return steps if steps is not None and steps.cost(dt) <= most_cost else None


@torch.no_grad()
def enough_steps(bound: BoundModel, span: Span, z: Tensor, fewest: np.ndarray) -> Solver:
    """Steps that are stable and accurate over `span` from each of the standardised states `z`.

    They are no fewer than `fewest`, unless the method turns implicit. It never turns back.
    """
    dt, for_time = span.dt[..., 0], steps_for_time(bound, span, z)
    steps = _accurate_steps(bound, span, z, np.maximum(fewest, for_time), math.inf)
    least_implicit = Solver(least_steps=_IMPLICIT_STEPS, implicit=True)
    if not bound.solver.implicit and (steps is None or steps.cost(dt) > least_implicit.cost(dt)):
        stiff = bound.with_solver(bound.solver._replace(implicit=True))
        steps = _accurate_steps(stiff, span, z, for_time, steps.cost(dt) if steps else math.inf) or steps
    if steps is None:
        needed = needed_steps(bound, span, z, 1.0)
        worst = float(dt.flatten()[needed.argmax()])
        raise too_fast(needed.max() / worst, worst)
    return steps


def steps_as_built(bound: BoundModel, dt: Tensor) -> np.ndarray:
    """Per interval, those that the model was built with. A long interval counts as a typical one."""
    return dt.clamp(max=bound.units.dt).numpy() / bound.transition.max_step - SLACK


def first_steps(bound: BoundModel, batch: Batch, z: Tensor) -> Solver:
    """Those to begin with, for a field near the standardised path `z`. It changes the steps of `bound`."""
    bound.transition.solver = enough_steps(bound, batch.span(1), z[:, :-1], steps_as_built(bound, batch.dt))
    if bound.units.still:
        # Samples are dense where a sequence moves fast. A new one may cross that stretch in one long interval.
        longest, least = bound.transition.max_step, bound.transition.least_steps
        even = max(bound.units.dt / least, float(batch.dt.max()) / _MOST_EVEN_STEPS)
        bound.transition.solver = bound.solver._replace(max_step=min(longest, even))
    return bound.solver
