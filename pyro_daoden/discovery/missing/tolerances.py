"""The search at a tolerance, and the runs by which `held_out` judges its best candidate."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from ...data.observations import Observations
from ...inference.refinement.adoption import adopt
from ...inference.refinement.held_out import Runs, Simulator, Standing, without_stretch
from ...inference.refinement.newton import maximise
from ...inference.refinement.problem import FINAL_WORK, Problem, affordable
from ...inference.refinement.procedure import Outcome
from ...model.parameters import OBS_NOISE, PROCESS_NOISE, refinable
from ...model.record import Record
from ..description import ONLY_TOLERATED
from ..tolerances import TOLERANCES
from .procedure import Search

_PASSES = 30


def _standing(search: Search, record: Record) -> Standing:
    trials, best = search.trials, search.ranked()[0]
    runs = Runs(trials.batch, best.z, stochastic=False)

    def fitted_without(stretch: np.ndarray) -> Simulator:
        rest = trials.like(without_stretch(record, stretch), trials.options)
        if (found := rest.fitted(best.additions, [best.free], best.z)) is None:
            return runs.under(None)
        climber, vector = trials.at(found)
        return runs.under(climber.parameters.at(vector))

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
