"""Fit one candidate, with a process noise that takes up what it lacks, and give its evidence."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...data.observations import Observations
from ...inference.refinement.estimate import Estimate
from ...inference.refinement.problem import Problem
from ...model.batch import Batch
from ...model.bound import BoundModel
from ...model.ode.field import ODE
from ...model.parameters import FIELD, OBS_NOISE, PROCESS_NOISE, Parameters
from ...model.scaling import Path
from ...model.solver import Solver
from ...search import Anchors, Climber, Starts, as_it_is, loosely_fitted, path_of, plain_copy
from ...state_space import rough_model
from .writing import Addition, Writer, Written

_NOISE = 0.03  # in standard deviations over one time scale: the centre of the process noise's wide prior
_LOOSE = 0.3  # where one start of each trial has that noise at least, so that its path can follow the data
_STEPS = 40
#: Parameters on their unconstrained scale. A key is the column of a coefficient, or else a name; see `keys_of`.
Free = dict[str | int, Tensor]


class Trial(NamedTuple):
    """A fitted candidate, with its parameters and its path `z`."""

    additions: tuple[Addition, ...]
    free: Free
    z: Tensor
    evidence: float

    @property
    def columns(self) -> frozenset[int]:
        """Those of the additions."""
        return frozenset(own.column for own in self.additions)


def keys_of(parameters: Parameters, written: Written, additions: Sequence[Addition]) -> list[str | int]:
    """For each entry, one that is the same in every candidate. A space sets the offer's names apart from the others."""
    renamed: dict[str, str | int] = {shown: name for name, shown in written.constants.items()}
    renamed |= {name: own.column for name, own in zip(written.coefficients, additions)}
    names = [written.ode.name_of(e.name) if e.role == FIELD else e.path for e in parameters.entries]
    return [renamed.get(name, f"{name} ") for name in names]


def _plain_model(data: Observations, options: dict[str, Any], path: Path | None) -> BoundModel:
    return plain_copy(
        rough_model(data, path, options | {"process_noise": options.get("process_noise") or "constant"})
    )


class Known(NamedTuple):
    """The physics alone, loosely fitted: where all trials start, and the units and solver that they share."""

    free: Free
    z: Tensor
    path: Path
    steps: Solver
    bound: BoundModel

    @classmethod
    def of(cls, data: Observations, options: dict[str, Any]) -> Known:
        """For these `options` of `fit`."""
        bound = _plain_model(data, options, None)
        batch = bound.model.prepare(data)
        if (found := loosely_fitted(bound, batch)) is None:
            raise ValueError(
                "The physics could not be fitted to these data, even under much process noise. Check that their "
                "priors suit the data's units, and that fit(data, field=physics) runs."
            )
        parameters, z, steps = found
        best, keys = parameters.bound, keys_of(parameters, Written(options["field"], [], {}), [])
        free = {key: own for key, (_, own) in zip(keys, parameters.pieces(parameters.vector))}
        return cls(free, z, path_of(best, batch, z), steps, best)


class Trials:
    """On `data`, with the `options` of `fit`. `steps` are the solver's, and `seconds` estimates the work done."""

    def __init__(self, data: Observations, options: dict[str, Any], writer: Writer, known: Known) -> None:
        self.data, self.options, self.writer, self.known = data, options, writer, known
        self.steps, self.seconds = known.steps, 0.0
        self.batch: Batch = known.bound.model.prepare(data)

    def like(self, data: Observations, options: dict[str, Any]) -> Trials:
        """With the same terms and steps, on other readings or with other `options`."""
        other = Trials(data, options, self.writer, self.known)
        other.steps = self.steps
        return other

    def climber(self, ode: ODE, z: Tensor) -> Climber:
        """For these equations, near the path `z`."""
        bound = _plain_model(self.data, self.options | {"field": ode}, self.known.path)
        return as_it_is(bound, self.steps, Anchors.of(Parameters(bound)), self.batch, z, _NOISE)

    def vector(self, climber: Climber, keys: list[str | int], free: Free) -> Tensor:
        """θ with the values in `free`. A coefficient that has none is zero, and all else is at its anchor."""
        pieces = zip(keys, climber.parameters.pieces(climber.anchors.centre))
        return torch.cat(
            [free.get(key, own * (not isinstance(key, int))).flatten() for key, (_, own) in pieces]
        )

    def at(self, trial: Trial) -> tuple[Climber, Tensor]:
        """A climber on its model, and its θ there."""
        written = self.writer.for_trial(trial.additions)
        climber = self.climber(written.ode, trial.z)
        keys = keys_of(climber.parameters, written, trial.additions)
        return climber, self.vector(climber, keys, trial.free)

    def _evidence(self, climber: Climber, vector: Tensor, z: Tensor) -> float:
        """As refinement has it, but the process noise stays at its optimum, where it pays for its prior."""
        parameters = climber.parameters.moved_to(vector)
        bound, levels = parameters.bound, parameters.where(PROCESS_NOISE)
        likelihood, initial = Problem(bound, bound, None, lambda: None).likelihood(self.data)
        own = parameters.part(FIELD, OBS_NOISE).of(replace(bound, initial=initial))
        estimate = Estimate.at_start(likelihood, own, bound.standard(z))
        noise_prior = Anchors(*(part[levels] for part in climber.anchors)).log_prob(vector[levels])
        price = estimate.occam_price() + estimate.noise_price(OBS_NOISE)
        return float(estimate.evaluation.value.sum() + noise_prior) - price

    def _has_its_signs(self, trial: Trial) -> bool:
        signs = (
            self.writer.offer.columns[own.column].sign * trial.free[own.column] for own in trial.additions
        )
        return all(sign >= 0 for sign in signs)

    def fitted(self, additions: Sequence[Addition], starts: Sequence[Free], z: Tensor) -> Trial | None:
        """The best that these `starts` lead to from the path `z`; None if all fail."""
        written = self.writer.for_trial(additions)
        climber = self.climber(written.ode, z)
        keys = keys_of(climber.parameters, written, additions)
        constants: Free = {
            name: torch.tensor(value).double()
            for own in additions
            for name, value in self.writer.free_constants(own).items()
        }
        vectors = torch.stack(
            [self.vector(climber, keys, constants | start) for start in [*starts, starts[-1]]]
        )
        levels = climber.parameters.where(PROCESS_NOISE)
        vectors[-1, levels] = vectors[-1, levels].maximum(
            climber.anchors.centre[levels] + math.log(_LOOSE / _NOISE)
        )
        ends = climber.climbed(Starts.at(vectors, z.expand(len(vectors), *z.shape)), _STEPS)
        self.seconds += climber.seconds
        if not len(ends.values):
            return None
        try:
            evidence = self._evidence(climber, ends.vectors[0], ends.paths[0])
        except (FloatingPointError, torch.linalg.LinAlgError):
            return None
        free = {key: own for key, (_, own) in zip(keys, climber.parameters.pieces(ends.vectors[0]))}
        trial = Trial(tuple(additions), free, ends.paths[0], evidence)
        return trial if math.isfinite(evidence) and self._has_its_signs(trial) else None

    def shorten_steps(self, trial: Trial) -> bool:
        """If this one needs it. Otherwise a term might stand for the solver's error."""
        climber, vector = self.at(trial)
        steps = climber.shorter_steps(Starts.at(vector[None], trial.z[None]))
        self.steps = steps or self.steps
        return steps is not None
