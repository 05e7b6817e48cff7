"""log p(x | θ) for many θ, one after the other, for any model. It has the methods of `CompiledLikelihood`."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from ..model.batch import Batch, chunks
from ..model.parameters import Parameters
from ..model.rollout import rollout
from ..smoothing.linear import Linearised
from ..smoothing.modes import ROUGH_START, approach, mode
from .compiled import LOST, Modes
from .gradient import Gradient
from .likelihood import MarginalLikelihood

_ITERATIONS = 40
_CALL_SECONDS, _STEP_SECONDS = 8e-3, 3e-6  # on a typical core; they only size the work to be done
_GRADIENT_COST = 3  # values
_FAILURES = FloatingPointError, ValueError, torch.linalg.LinAlgError  # the user's code may refuse a wild θ


class GeneralLikelihood:
    """Of a float64 `batch`, as a function of `parameters`. The smoother starts from the standardised paths `z`."""

    def __init__(
        self, parameters: Parameters, batch: Batch, z: Tensor, given_first: bool, tolerance: float
    ) -> None:
        noise = parameters.bound.noise
        if noise is not None and noise.deterministic:
            level = torch.full_like(noise.log_level, -math.inf)
            parameters = parameters.of(
                parameters.bound.at({(noise, "log_level"): level, (noise, "floor"): 0 * noise.floor})
            )
        self.parameters, self.batch, self.start = parameters, batch, z
        self.given_first, self.tolerance = given_first, tolerance

    def _systems(self, vector: Tensor) -> list[Linearised]:
        bound, systems = self.parameters.at(vector), []
        for rows in chunks(self.batch, len(bound.loc)):
            part, z = self.batch.select(rows), self.start[rows]
            system = mode(bound, part, z, _ITERATIONS, self.tolerance)
            if not _found(system).all():
                system = mode(bound, part, approach(bound, part, z, ROUGH_START), _ITERATIONS, self.tolerance)
            systems.append(system)
        return systems

    def _evaluate(self, vector: Tensor) -> tuple[Tensor, list[Linearised]]:
        """There are no systems where the value is -inf."""
        try:
            systems = self._systems(vector)
            each = [own.log_likelihood(self.given_first) for own in systems]
        except (FloatingPointError, torch.linalg.LinAlgError):
            return vector.new_tensor(-math.inf), []
        value = torch.cat(each).sum()
        found = value.isfinite() and all(_found(system).all() for system in systems)
        return (value, systems) if found else (value.new_tensor(-math.inf), [])

    @torch.no_grad()
    def move_to(self, vector: Tensor) -> None:
        """From now on start from the modes under this θ."""
        if systems := self._evaluate(vector)[1]:
            self.start = torch.cat([system.z + system.delta for system in systems])

    def seconds(self, rows: int) -> float:
        """About how long so many take."""
        states, bound = self.start.shape[-1], self.parameters.bound
        per_step = (1 + states**3 / 200) * (1 if bound.is_differentiated else 1 + states)
        return rows * (_CALL_SECONDS + _STEP_SECONDS * per_step * int(self.batch.lengths.sum()))

    def gradient_seconds(self, rows: int) -> float:
        """The same for `with_slopes`."""
        return _GRADIENT_COST * self.seconds(rows)

    @torch.no_grad()
    def __call__(self, vectors: Tensor) -> Tensor:
        """Of each row; -inf where the flow overflows, or the smoother finds no mode."""
        return torch.stack([self._evaluate(vector)[0] for vector in vectors])

    @torch.no_grad()
    def with_gradient(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The values and their gradients."""
        values, gradients = vectors.new_empty(len(vectors)), torch.zeros_like(vectors)
        for row, vector in enumerate(vectors):
            values[row], systems = self._evaluate(vector)
            for system in systems:
                gradient = Gradient(system, self.parameters.moved_to(vector))
                gradients[row] += gradient.of_joint() + gradient.of_volume(
                    self.given_first, 10 * self.tolerance
                )
        return values, gradients

    @torch.no_grad()
    def with_slopes(
        self, vectors: Tensor, nudges: Tensor, prior: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The values plus the log `prior`, and about how much each of the small `nudges` changes that."""
        values, gradients = self.with_gradient(vectors)
        rows = vectors.unsqueeze(1) + torch.cat([torch.zeros_like(nudges[:1]), nudges])
        priors = prior(rows.flatten(0, 1)).view(rows.shape[:2])
        return values + priors[:, 0], gradients @ nudges.T + priors[:, 1:] - priors[:, :1]

    @torch.no_grad()
    def modes(self, vectors: Tensor, paths: Tensor, iterations: int) -> Modes:
        """Under each row, from that row's own `paths`."""
        values = vectors.new_full((len(vectors),), -math.inf)
        found = Modes(values, paths.clone(), torch.zeros(len(vectors), dtype=torch.bool))
        for row, vector in enumerate(vectors):
            bound = self.parameters.at(vector)
            with suppress(*_FAILURES):
                system = mode(bound, self.batch, bound.standard(paths[row]), iterations - 1, self.tolerance)
                if not system.broken.any():
                    found.values[row] = system.log_likelihood(self.given_first).sum()
                    found.paths[row] = bound.natural(system.z + system.delta)
                    found.converged[row] = _found(system).all()
        return found

    @torch.no_grad()
    def runs(self, vectors: Tensor, firsts: Tensor) -> Tensor:
        """The paths without process noise under each row, from that row's own states `firsts`."""
        paths = firsts.unsqueeze(-2).repeat(1, 1, self.batch.steps, 1)
        for vector, path in zip(vectors, paths):
            with suppress(*_FAILURES):
                path[:, 1:] = rollout(
                    self.parameters.at(vector), path[:, 0], self.batch.span(1), stochastic=False
                )
        return paths

    @torch.no_grad()
    def expand(self, vectors: Tensor, modes: Tensor, nudges: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of `modes`' value at each row, and the Gauss–Newton information. It needs no `nudges`."""
        likelihood = MarginalLikelihood(self.batch, self.given_first, self.tolerance)
        starts = self.parameters.bound.standard(modes)
        gradients, informations = torch.zeros_like(vectors), torch.zeros_like(vectors).diag_embed()
        for row, (vector, z) in enumerate(zip(vectors, starts)):
            with suppress(*_FAILURES):
                found = likelihood(self.parameters.moved_to(vector), z)
                gradients[row], informations[row] = found.gradient, found.curvature.information
        return gradients.nan_to_num(0, 0, 0), informations.nan_to_num(0, 0, 0)

    @torch.no_grad()
    def paths(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """One posterior draw `(row, sequence, time, state)` under each θ, and whether each sequence's was found."""
        paths = self.start.new_empty(len(vectors), *self.start.shape)
        found = torch.zeros(paths.shape[:2], dtype=torch.bool)
        for row, vector in enumerate(vectors):
            try:
                systems = self._systems(vector)
                paths[row] = torch.cat([own.z + own.delta + own.deviations(1)[0] for own in systems])
            except (FloatingPointError, torch.linalg.LinAlgError):
                continue
            found[row] = torch.cat([_found(system) for system in systems])
        return self.parameters.bound.natural(paths), found


def _found(system: Linearised) -> Tensor:
    """Whether each sequence is at its mode."""
    return (system.delta.abs().amax((1, 2)) < LOST) & ~system.broken.any(1) & system.evidence.isfinite()
