"""The search at a tolerance, and the runs by which `held_out` judges its best candidate."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import torch

from ...data.observations import Observations, masked
from ...inference.refinement.adoption import adopt
from ...inference.refinement.newton import maximise
from ...inference.refinement.problem import FINAL_WORK, Problem, affordable
from ...inference.refinement.procedure import Outcome
from ...model.batch import Batch
from ...model.bound import BoundModel
from ...model.families import describe
from ...model.parameters import OBS_NOISE, PROCESS_NOISE, refinable
from ...model.rollout import rollout
from ..held_out import ONLY_TOLERATED, TOLERANCES, Simulator, Standing
from ..record import Record
from .procedure import Search

_PASSES = 30


def _run(bound: BoundModel, batch: Batch, z: torch.Tensor, origin: int, steps: int) -> np.ndarray:
    sequence, first = batch.inside.nonzero()[origin].tolist()
    future = batch.select(torch.tensor([sequence])).window(first, first + steps + 1)
    path = rollout(bound, z[sequence, first][None], future.span(1), stochastic=False)
    conditions = future.conditions.apply(lambda part: part[:, 1:])
    readings = describe(bound.emit(path.nan_to_num(), conditions)).typical
    return readings.where(path.isfinite().all(-1, keepdim=True), math.nan)[0].numpy()


def _standing(search: Search, record: Record) -> Standing:
    trials, best = search.trials, search.ranked()[0]

    def fitted_without(stretch: np.ndarray) -> Simulator:
        places = np.argwhere(np.broadcast_to(record.inside[..., None], trials.data.shape))
        rest = masked(trials.data, places.reshape(len(record), -1, 3)[stretch].reshape(-1, 3))
        found = trials.like(rest, trials.options).fitted(best.additions, [best.free], best.z)
        if found is None:
            return lambda _, steps: np.full((steps, 1), math.nan)
        climber, vector = trials.at(found)
        return partial(_run, climber.parameters.at(vector), trials.batch, best.z)

    return Standing.of(record, fitted_without, sum(own.numel() for own in best.free.values()))


def best_simulating(search: Search, options: dict[str, Any]) -> Search:
    """The finished `search`, or one with these `options` at a tolerance whose best candidate beats that one's."""
    trials, record = search.trials, Record(search.trials.data)
    holder = _standing(search, record)
    # These searches are slow, so one must do. Its tolerance lies well below the error, and so does not hide all of it.
    error, noise = math.exp(holder.loss), record.scales.noise.max()
    tolerance = next((own for own in TOLERANCES if noise < own < error / 2), None)
    if tolerance is None:
        return search
    further = Search(
        trials.like(trials.data, options | {"obs_std": tolerance * record.scales.scale}), search.tick
    )
    further.trials.steps = trials.known.steps
    further.run()
    return further if further.found and _standing(further, record).beats(holder) else search


def with_true_noise(outcome: Outcome, data: Observations) -> Outcome:
    """With the noise levels that its field has under no tolerance. θ and its error stay."""
    guide, coefficients = outcome.guide, outcome.coefficients
    emission = guide.model.part("emission")
    emission.learn = True
    emission.let_learn(True)
    problem = Problem.of(guide)
    levels = refinable(problem.bound, PROCESS_NOISE, OBS_NOISE)
    try:
        estimate = maximise(problem.begin(levels, affordable(data, problem.bound, FINAL_WORK)), _PASSES)
    except (FloatingPointError, torch.linalg.LinAlgError):
        return outcome._replace(notes=[*outcome.notes, ONLY_TOLERATED])
    return outcome._replace(
        guide=adopt(guide, estimate.bound, guide.autoguide),
        coefficients=coefficients and coefficients._replace(in_noise=False, joint=None),
    )
