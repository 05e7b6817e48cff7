"""Choose among refined models, and between the chosen one and the variational fit.

Laplace's approximation flatters a strongly nonlinear fit, and it is what refinement has maximised. So the
models are judged by importance sampling instead. That needs short windows, where the weights do not collapse.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from ...data.observations import Observations
from ...guides.laplace import LaplaceGuide
from ...model.bound import BoundModel
from ...model.families import describe
from ...objectives import evidence
from . import noise
from .starts import Candidate

WINDOW = 24  # time steps
_PARTICLES = 64
_FOLDS = 4
_GAP_SLACK = 1.15  # errors in gaps that differ by less are alike, on the few values of a short record


def window_evidence(guide: LaplaceGuide, bound: BoundModel, data: Observations) -> np.ndarray:
    """log p(x) of each window. The user's prior describes the true first state, so then they are whole sequences."""
    pieces = data.windows(WINDOW) if bound.starts_anywhere else data
    return evidence.estimate(guide, bound, pieces, _PARTICLES).per_sequence


def _gap_error(guide: LaplaceGuide, bound: BoundModel, data: Observations) -> float:
    """The mean squared error, in standard deviations, of values hidden from the smoother a fold at a time."""
    batch, total = guide.model.prepare(data), 0.0
    folds = torch.randint(_FOLDS, batch.mask.shape, generator=torch.Generator().manual_seed(0))
    scale = bound.units.input_scale[: batch.mask.shape[-1]]
    for fold in range(_FOLDS):
        hidden = batch.mask & (folds == fold)
        rest = batch.with_values(batch.values.masked_fill(hidden, torch.nan))
        z = torch.cat([system.z for _, system in guide.systems(bound, rest)])
        total += float(
            ((describe(bound.emit(bound.natural(z))).typical - batch.values) / scale)[hidden].square().sum()
        )
    return total / int(batch.mask.sum())


def _judge(candidate: Candidate, data: Observations) -> tuple[float, float]:
    """Akaike's criterion, and the error in gaps."""
    problem, estimate, _ = candidate
    guide = LaplaceGuide(problem.bound.model)
    try:
        bound = problem.with_own_prior(noise.covering_coefficient_error(estimate))
        found, error = float(window_evidence(guide, bound, data).sum()), _gap_error(guide, bound, data)
    except (FloatingPointError, torch.linalg.LinAlgError):
        return -math.inf, math.inf
    spent = estimate.spent()
    if DEBUG:
        print(
            "judge",
            found,
            spent,
            error,
            candidate.noise,
            float(estimate.evaluation.evidence.sum()),
            estimate.converged,
        )
    return found - spent, error if math.isfinite(error) else math.inf


def choose(candidates: list[Candidate], data: Observations) -> Candidate:
    """The one that explains `data` best for its complexity, among those that fill gaps about as well as any.

    With much process noise, a nonlinear field's mode in a gap can be a wild excursion that few draws take.
    """
    if len(candidates) == 1:
        return candidates[0]
    verdicts = [_judge(candidate, data) for candidate in candidates]
    bar = _GAP_SLACK * min(error for _, error in verdicts)
    return max(zip(verdicts, candidates), key=lambda pair: (pair[0][1] <= bar, pair[0][0]))[1]


from .newton import DEBUG
