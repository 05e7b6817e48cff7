"""Further starts for short records, where the variational fit may have overfitted or found a wrong mode.

Refinement is cheap there, so it also runs from the untrained model, and the best result is kept.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch

from ...data.observations import Observations
from ...guides.laplace import LaplaceGuide
from ...model.bound import Parts
from ...model.initial import InitialState
from ...objectives import evidence
from . import noise
from .newton import Refiner
from .workbench import Workbench

_WINDOW = 24
_FOLDS = 4
_SUPPRESSED = math.log(1e-3)


class Candidate(NamedTuple):
    """A refined model. `noise` names the kind of process noise that it has."""

    bench: Workbench
    refiner: Refiner
    noise: str


def _approach_given_noise(refiner: Refiner) -> None:
    """Much process noise makes the fit a regression on the data's own slopes, which has few wrong modes."""
    if refiner.parts.noise is None:
        return
    level = refiner.parts.noise.log_level
    given = level.clone()
    for loose in (0.3, 0.1, 0.03, 0.01, 0.003):
        level.copy_(given.clamp(min=math.log(loose)))
        refiner.run(6, obs_noise=False)
    level.copy_(given)


def from_scratch(bench: Workbench, data: Observations) -> Iterator[Candidate]:
    """Refine the untrained model of `bench`: a polynomial field first without its nonlinear terms, then with."""
    bench.start = None
    refiner = bench.refiner(data)
    if refiner.log_level is None:
        _approach_given_noise(refiner)
    kind = "given" if refiner.log_level is None else "constant"
    nonlinear = refiner.groups[refiner.coefficients.nonlinear()].unique()
    if len(nonlinear):
        refiner.log_widths[nonlinear], refiner.held = _SUPPRESSED, set(nonlinear.tolist())
        refiner.run(40)
        shared = {id(part): part for part in (bench.guide, bench.parts, bench.tick, refiner.batch)}
        yield Candidate(*copy.deepcopy((bench, refiner), shared), kind)
        refiner.log_widths[nonlinear], refiner.held = math.log(0.1), set()
    refiner.run(40)
    yield Candidate(bench, refiner, "none" if kind == "constant" and noise.try_without(refiner) else kind)


def _interpolation_error(guide: LaplaceGuide, parts: Parts, data: Observations) -> float:
    """The mean squared error, in standard deviations, of values hidden from the smoother a fold at a time."""
    batch, total = guide.model.prepare(data), 0.0
    folds = torch.randint(_FOLDS, batch.mask.shape, generator=torch.Generator().manual_seed(0))
    scale = guide.model.units.input_scale[: batch.mask.shape[-1]]
    for fold in range(_FOLDS):
        hidden = batch.mask & (folds == fold)
        rest = replace(batch, values=batch.values.masked_fill(hidden, torch.nan), mask=batch.mask & ~hidden)
        z = torch.cat([system.z for _, system in guide.systems(parts, rest)])
        total += float(
            ((parts.emit(parts.loc + parts.scale * z).mean - batch.values) / scale)[hidden].square().sum()
        )
    return total / int(batch.mask.sum())


def _judge(candidate: Candidate, data: Observations) -> tuple[float, float]:
    """Akaike's criterion, and the interpolation error.

    Laplace's evidence flatters strongly nonlinear fits, so the criterion samples it, in short windows.
    """
    bench, refiner, _ = candidate
    parts, kept, guide = (
        bench.exact.with_pins(refiner.parts.pins),
        refiner.remember(),
        LaplaceGuide(bench.twin),
    )
    pieces = data.windows(_WINDOW) if isinstance(parts.initial, InitialState) else data
    try:
        noise.cover_coefficient_error(refiner)
        found = float(evidence.estimate(guide, parts, pieces, 64).per_sequence.sum())
        error = _interpolation_error(guide, parts, data)
    except (FloatingPointError, torch.linalg.LinAlgError):
        return -math.inf, math.inf
    finally:
        refiner.restore(kept)
    return found - refiner.spent(), error if math.isfinite(error) else math.inf


def choose(candidates: list[Candidate], data: Observations) -> Candidate:
    """The one that explains `data` best for its complexity, among those that fill gaps about as well as any.

    With much process noise, a nonlinear field's mode in a gap can be a wild excursion that few draws take.
    """
    if len(candidates) == 1:
        return candidates[0]
    verdicts = [_judge(candidate, data) for candidate in candidates]
    bar = 1.15 * min(error for _, error in verdicts)
    return max(zip(verdicts, candidates), key=lambda pair: (pair[0][1] <= bar, pair[0][0]))[1]
