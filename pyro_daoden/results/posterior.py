"""Joint posterior draws of trajectories and parameters, in the way that suits the guide and objective."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from pyro import poutine
from torch import Tensor

from ..arguments import check_count
from ..data.observations import Observations
from ..guides.base import Guide
from ..guides.bilstm import BiLSTMGuide, MAPGuide
from ..guides.laplace import LaplaceGuide
from ..model.batch import Batch, chunks
from ..model.bound import BoundModel
from ..model.distributions import Trajectory
from ..model.ode.observed import reads_parameters
from ..model.parameters import CoefficientPosterior, Parameters
from ..model.state_space import StateSpaceModel
from ..objectives import smc
from ..objectives.evidence import log_weights
from ..objectives.fivo import FIVO, sweep
from .runaways import replace_runaways

PARAMETER_DRAWS = 50  # draws share this many parameter values, so that each runs vectorised
LEAST_PARTICLES = 256
_ROUNDING = 1e-5  # relative: of float32, through a constraint and back
_ENTRIES = 4_000_000


class WeightCollapseWarning(UserWarning):
    """Resampled draws rest on a handful of particles, so their spread is too small."""


class Draws(NamedTuple):
    """`z` is `(draw, sequence, time, state)`, with positive states as logarithms.

    Each group is a slice of the draws, with the model that made them.
    """

    z: Tensor
    batch: Batch
    groups: list[tuple[slice, BoundModel]]

    def each(self, function: Callable[[BoundModel, Tensor], Tensor]) -> Tensor:
        """Apply `function(bound, z)` to each group, and join the results along the draws."""
        with poutine.block(), torch.no_grad():
            return torch.cat([function(bound, self.z[rows]) for rows, bound in self.groups])


def weighting(objective: Any) -> str | None:
    """How the draws of a guide that `objective` trained are to be weighted."""
    if isinstance(objective, str) or objective is None:
        if objective not in (None, "elbo", "iwae", "fivo"):
            raise ValueError(f'objective must be "elbo", "iwae", "fivo" or an instance, not {objective!r}.')
        return None if objective == "elbo" else objective
    if objective.num_particles == 1 or not type(objective).__name__.endswith(("IWAE", "FIVO", "RenyiELBO")):
        return None
    return "fivo" if isinstance(objective, FIVO) else "iwae"


@dataclass
class Posterior:
    """What the analyses need of a fit. `weighting` is `"iwae"`, `"fivo"` or None."""

    model: StateSpaceModel
    guide: Guide
    weighting: str | None
    refinement: CoefficientPosterior | None
    data: Observations | None

    @property
    def bound(self) -> BoundModel:
        """The model at its central parameters."""
        return self.guide.central()

    @property
    def chains(self) -> int:
        """The number of Markov chains. `sample` gives one after another, if its count is a multiple of this."""
        return 1

    @property
    def is_refined(self) -> bool:
        """Whether the field still has the values that `refinement` is about. The user may have trained on."""
        if self.refinement is None:
            return False
        with poutine.block(), torch.no_grad():
            field = Parameters(self.bound)
            if len(field) != len(self.refinement.mean):
                return False
            now, then = (field.values(vector).values() for vector in (field.vector, self.refinement.mean))
        return all(torch.allclose(a, b, rtol=_ROUNDING, atol=0) for a, b in zip(now, then))

    def coefficients(self) -> CoefficientPosterior | None:
        """The field's posterior, unless there is none or it is out of date."""
        if self.refinement is None or self.is_refined:
            return self.refinement
        warnings.warn(
            "The field has changed since it was refined, so its stored posterior is out of date. Results follow "
            "the parameters as they are now. Call refine() to get their uncertainty back.",
            stacklevel=2,
        )
        return None

    def parameters(
        self, count: int, distinct: int = PARAMETER_DRAWS
    ) -> tuple[list[tuple[slice, BoundModel]], Tensor | None]:
        """Groups of `count` draws with their parameters, and each draw's offset in the coefficients."""
        coefficients = self.coefficients()
        uncertain = coefficients is not None and len(coefficients.mean) > 0
        number = min(count, distinct) if uncertain or self.model.has_priors else 1
        rows = [slice(group * count // number, (group + 1) * count // number) for group in range(number)]
        with poutine.block(), torch.no_grad():
            first = self._guide_draw()
            if coefficients is None or not uncertain:
                return list(zip(rows, [first, *(self._guide_draw() for _ in rows[1:])])), None
            field, offsets = Parameters(first), coefficients.draw(number)
            other_priors = first.values.keys() - field.values(coefficients.mean).keys()
            each = [
                (self._guide_draw() if other_priors else first).at(field.values(coefficients.mean + offset))
                for offset in offsets
            ]
        sizes = torch.tensor([group.stop - group.start for group in rows])
        return list(zip(rows, each)), offsets.repeat_interleave(sizes, 0)

    def _guide_draw(self) -> BoundModel:
        return self.model.bind(self.guide.parameter_values(None))[0][0]

    def sample(self, data: Any, count: int) -> Draws:
        """Equally weighted draws."""
        check_count("num_samples", count)
        batch, (groups, offsets) = self.model.prepare(data), self.parameters(count)
        z = batch.dt.new_empty(count, len(batch), batch.steps, self.model.state_dim)
        with poutine.block(), torch.no_grad():
            if isinstance(self.guide, LaplaceGuide) and (offsets is not None or len(groups) == 1):
                counted = (
                    self.refinement is not None
                    and self.refinement.in_noise
                    and not reads_parameters(self.model)
                )
                self._smooth(self.guide, batch, None if counted else offsets, z)
            else:
                sizes = torch.cat([self._propose(bound, batch, z[rows]) for rows, bound in groups])
                _warn_of_collapse(sizes)
        return Draws(z, batch, groups)

    def _smooth(self, guide: LaplaceGuide, batch: Batch, offsets: Tensor | None, out: Tensor) -> None:
        """Gaussian draws, each shifted by the trajectory's response to that draw's coefficients."""
        for rows, system in guide.systems(self.bound, batch):
            mode = system.z + system.delta
            slopes: list[Tensor] = []
            if offsets is not None:
                field = Parameters(system.bound)
                slopes = [system.slopes(field), *(system.direct_slopes(field) or ())[:1]]
            for draws in torch.arange(len(out)).split(max(1, _ENTRIES // 4 // mode.numel())):
                shifts = [] if offsets is None else [own @ offsets[draws].T for own in slopes]
                z = system.bound.natural(mode + system.deviations(len(draws), *shifts))
                out[draws[0] : draws[-1] + 1, rows[0] : rows[-1] + 1] = z

    def _propose(self, bound: BoundModel, batch: Batch, out: Tensor) -> Tensor:
        """Fill `out`, and return the effective sample sizes of whatever was resampled."""
        weighted = (
            self.weighting
            if isinstance(self.guide, BiLSTMGuide) and not isinstance(self.guide, MAPGuide)
            else None
        )
        particles, sizes = max(LEAST_PARTICLES, len(out)), [torch.zeros(0)]
        for rows in chunks(batch, len(bound.loc), 4 * particles if weighted else len(out)):
            part, target = batch.select(rows), out[:, rows[0] : rows[-1] + 1]
            posterior = self.guide.posteriors([bound], part, 1)[0]
            if isinstance(self.guide, MAPGuide):
                target[:] = posterior.mean_path()
            elif weighted is None:
                for piece in target.split(max(1, _ENTRIES // target[0].numel())):
                    piece[:] = posterior.sample((len(piece),))
            else:
                sizes.append(_resample(weighted, posterior, particles, target).float().cpu())
            if isinstance(self.guide, BiLSTMGuide) and self.guide.sweeps:
                replace_runaways(bound, part, target, point=isinstance(self.guide, MAPGuide))
        return torch.cat(sizes)


def _resample(weighting: str, proposal: Any, particles: int, out: Tensor) -> Tensor:
    batch, order = proposal.batch, torch.randperm(len(out))
    uniform = torch.rand(len(batch)).to(out)
    if weighting == "iwae":
        z, weights = log_weights(proposal, particles)
        weights = weights.softmax(0)
        picks = smc.systematic(weights, uniform, len(out))[order]
        out[:] = z.gather(0, picks[..., None, None].expand_as(out))
        return 1 / weights.square().sum(0)
    run = sweep(Trajectory(proposal.bound, batch, 1), proposal, batch.values, particles, 0.5, 1.0)
    out[:] = run.ancestry.paths(run.z, smc.systematic(run.weights, uniform, len(out))[order])
    # Lineages merge backward in time, so the first state shows how many are left.
    firsts = run.ancestry.paths(run.z, smc.systematic(run.weights, uniform, particles))[:, :, 0, 0]
    return torch.stack(
        [1 / (column.unique(return_counts=True)[1] / particles).square().sum() for column in firsts.T]
    )


def _warn_of_collapse(sizes: Tensor) -> None:
    if len(sizes) and not sizes.median() >= 4:
        warnings.warn(
            f"The importance weights have collapsed: the median effective sample size is {sizes.median():.1f}, so "
            "the draws spread too little. Use shorter sequences, or Fit(model, LaplaceGuide(model, guide)).",
            WeightCollapseWarning,
            stacklevel=4,
        )
