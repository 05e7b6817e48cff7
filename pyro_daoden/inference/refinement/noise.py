"""Decide what process noise the data call for: none, constant, or dependent on the state."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...smoothing.linear import by_coefficients
from ...smoothing.modes import chunks
from .newton import LEAST_LOG_NOISE, Refiner

_RELAXATION = 0.35  # below 1, this lengthens the fixed point's steps
_WEIGHT_DECAY = 1.0


def _is_needed(loss: Tensor, free: int) -> bool:
    """Whether the evidence lost per sequence shows real noise.

    Chance gives a few nats per noise level. So do single sequences stuck in a wrong mode, but those
    leave a total that is small beside its spread.
    """
    total = float(loss.sum())
    if total < 3 + 1.5 * free:
        return False
    return len(loss) < 20 or total > 0.5 * len(loss) or total > 3 * float(loss.std()) * math.sqrt(len(loss))


@torch.no_grad()
def try_without(refiner: Refiner) -> bool:
    """Lower the process noise to its floor, and keep that unless the evidence objects."""
    level = refiner.log_level
    assert level is not None
    if refiner.sums.shock_freedom.sum() > max(50, 0.05 * float(refiner.batch.active.sum())):
        return False  # the data resolve so many shocks that the trial would be a waste
    kept, evidence = refiner.remember(), refiner.sums.evidence
    try:
        while level.max() > LEAST_LOG_NOISE + 0.01:
            level.sub_(1.2).clamp_(min=LEAST_LOG_NOISE)
            refiner.run(2, process_noise=False)
            if _is_needed(evidence - refiner.sums.evidence, len(level)):
                break
        else:
            return True
    except FloatingPointError:
        pass
    refiner.restore(kept)
    return False


@torch.no_grad()
def cover_coefficient_error(refiner: Refiner) -> None:
    """Raise the noise to what the coefficients' own uncertainty adds to one step.

    Less cannot be told from none, and would make the smoother force an inexact field on long records.
    """
    level, parts = refiner.log_level, refiner.parts
    if level is None or len(refiner.vector) == 0:
        return
    rows = next(chunks(refiner.batch, len(parts.loc), len(refiner.vector)))
    batch = refiner.batch.select(rows)
    slopes = by_coefficients(parts, refiner.z[rows, :-1].contiguous(), batch.span(1))[batch.active]
    variance = (slopes @ refiner.posterior().factor).square().sum(-1).nan_to_num(0, 0, 0)
    variance = variance.clamp(max=variance.quantile(0.95, 0)).mean(0)  # a few extreme states must not set it
    level.clamp_(min=(variance.mean() if len(level) == 1 else variance).log() / 2)


def _network_step(refiner: Refiner) -> None:
    parts, sums, noise = refiner.parts, refiner.sums, refiner.parts.transition.noise
    active, before = refiner.batch.active, parts.loc + parts.scale * refiner.z[:, :-1]
    with torch.no_grad():
        inputs = before[active], parts.forecast(before, refiner.batch.span(1))[active]
        old = noise(*inputs).log()
    misfit, freedom = sums.shock_misfit[active], sums.shock_freedom[active]
    optimiser = torch.optim.LBFGS(noise.parameters(), max_iter=25, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        # It has the evidence's gradient at the present noise, and MacKay's update as its minimum.
        optimiser.zero_grad()
        change = 2 * (noise(*inputs).log() - old)
        loss = (misfit * (-_RELAXATION * change).exp() / _RELAXATION + freedom * change).sum()
        loss = (loss + _WEIGHT_DECAY * noise.network.square().sum()) / 100
        loss.backward()
        return loss.detach()

    optimiser.step(closure)
    optimiser.zero_grad()


def try_network(refiner: Refiner, judge: Refiner | None, rounds: int = 12) -> bool:
    """Train the variance network, and keep it if it raises the evidence of `judge`'s held-out data."""
    if judge is None:
        return False

    def score() -> Tensor:
        judge.move_to(refiner.vector)
        judge.settle()
        return judge.sums.evidence

    kept, constant = refiner.remember(), score()
    try:
        for _ in range(rounds):
            before = refiner.sums.evidence.sum()
            _network_step(refiner)
            refiner.run(1, process_noise=False)
            if refiner.sums.evidence.sum() < before + 0.3:
                break
        if (score() - constant).sum() > 0:
            return True
    except FloatingPointError:
        pass
    refiner.restore(kept)
    return False
