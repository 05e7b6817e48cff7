"""Joint posterior draws of trajectories and parameters, in the way that suits the guide and objective."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from pyro import poutine
from torch import Tensor

from ..arguments import check_count
from ..callers import user_level
from ..data.observations import Observations
from ..discovery.verdict import Verdict
from ..guides.base import Guide, Unserved
from ..guides.laplace import LaplaceGuide, is_lost, smoother_for
from ..guides.proposal import Proposal
from ..inference import identity
from ..inference.refinement.problem import estimate_here, obstacle
from ..memory import check_memory
from ..model.batch import Batch, chunks
from ..model.bound import BoundModel
from ..model.distributions import Trajectory
from ..model.joint import Joint
from ..model.ode.field import ODE
from ..model.ode.observed import reads_parameters
from ..model.parameters import (
    FIELD,
    OBS_NOISE,
    PROCESS_NOISE,
    CoefficientPosterior,
    Parameters,
    parameters_at,
)
from ..model.pieces import Pieces
from ..model.priors import priors_in
from ..objectives import smc
from ..objectives.evidence import log_weights
from ..objectives.fivo import FIVO, Filtered
from ..state_space import StateSpaceModel
from . import paths
from .runaways import replace_runaways

PARAMETER_DRAWS = 50  # draws share this many parameter values, so that each runs vectorised
LEAST_PARTICLES = 256
_ROUNDING = 1e-5  # relative: of float32, through a constraint and back
_ENTRIES = 4_000_000
# The least for a draw's label and noise levels, and for a model of its own.
_DRAW_BYTES, _GROUP_BYTES = 32, 1_000
Groups = list[tuple[slice, BoundModel]]


class WeightCollapseWarning(UserWarning):
    """Resampled draws rest on a handful of particles, so their spread is too small."""


class Drawn(NamedTuple):
    """`vectors` `(draw, place)` from the `joint` posterior."""

    joint: Joint
    vectors: Tensor


class Draws(NamedTuple):
    """`z` is `(draw, sequence, time, state)`, with positive states as logarithms.

    Each group is a slice of the draws, with the model that made them.
    """

    z: Tensor
    batch: Batch
    groups: Groups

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
    """What the analyses need of a fit. `weighting` is `"iwae"`, `"fivo"` or None.

    One that `discover` chose has a `verdict`, and so has each of its `runners_up`.
    """

    model: StateSpaceModel
    guide: Guide
    weighting: str | None
    refinement: CoefficientPosterior | None
    data: Observations | None
    verdict: Verdict | None = None
    runners_up: tuple[Posterior, ...] = ()
    #: What `forecasts.misfit` has found out. A copy starts without it.
    misfit: Any = field(default=None, init=False, repr=False, compare=False)

    @property
    def bound(self) -> BoundModel:
        """The model at its central parameters."""
        return self.guide.central()

    def is_training(self, data: Observations) -> bool:
        """Whether the fit has learned from just these data."""
        return self.data is not None and identity.of_data(data) == identity.of_data(self.data)

    def _is_at(self, parameters: Parameters, vector: Tensor) -> bool:
        if len(parameters) != len(vector):
            return False
        now, then = (parameters.values(own).values() for own in (parameters.vector, vector))
        return all(torch.allclose(a, b, rtol=_ROUNDING, atol=0) for a, b in zip(now, then))

    @property
    def is_refined(self) -> bool:
        """Whether the field still has the values that `refinement` is about. The user may have trained on."""
        with poutine.block(), torch.no_grad():
            return self.refinement is not None and self._is_at(Parameters(self.bound), self.refinement.mean)

    @property
    def has_shocks(self) -> bool:
        """Whether its runs take the process noise. Those of known equations leave out one that stands for none."""
        is_stand_in = self.refinement is not None and self.refinement.replaces_noise
        return not (is_stand_in and isinstance(self.bound.field, ODE) and self.is_refined)

    def shares(self, count: int) -> list[tuple[Posterior, int]]:
        """Among which models so many draws are divided, by their probabilities."""
        if not (self.runners_up and self.is_refined):
            return [(self, count)]
        models = self, *self.runners_up
        weights = torch.tensor([own.verdict.probability for own in models if own.verdict])
        picks = smc.systematic(weights[:, None] / weights.sum(), torch.rand(1), count)[:, 0]
        return [(own, number) for own, number in zip(models, picks.bincount().tolist()) if number]

    def coefficients(self) -> CoefficientPosterior | None:
        """The refined posterior, as far as there is one and it is up to date."""
        stored = self.refinement
        if stored is not None and not self.is_refined:
            _warn_of_change("The field has")
            return None
        if stored is None or stored.joint is None:
            return stored
        with (
            poutine.block(),
            torch.no_grad(),
            suppress(KeyError, AttributeError),
        ):  # a part may have been replaced
            if self._is_at(parameters_at(self.bound, stored.joint.paths), stored.joint.point):
                return stored
        _warn_of_change("A noise level or another parameter has")
        return stored._replace(joint=None)

    def joint(self) -> Joint | None:
        """That of all refined parameters, or else of the field's."""
        stored = self.coefficients()
        if stored is None or stored.joint is not None:
            return stored and stored.joint
        paths = [entry.path for entry in Parameters(self.bound).entries]
        return Joint(paths, stored.mean, stored.mean, stored.factor)

    @property
    def chains(self) -> int:
        """How many the draws come from. They follow each other, if the count of draws is a multiple of this."""
        joint = self.joint()
        return 1 if joint is None else joint.chains

    def parameters(self, count: int, distinct: int = PARAMETER_DRAWS) -> tuple[Groups, Drawn | None]:
        """Groups of `count` draws with their parameters, and each draw's θ if the fit is refined."""
        joint = self.joint()
        uncertain = joint is not None and len(joint.mean) > 0
        number = int(min(count, distinct)) if uncertain or self.model.has_priors else 1
        check_memory(
            f"{count:,} draws", number * _GROUP_BYTES + int(count) * _DRAW_BYTES, "Lower num_samples."
        )
        rows = [slice(group * count // number, (group + 1) * count // number) for group in range(number)]
        with poutine.block(), torch.no_grad():
            if joint is None or not uncertain:
                return [(own, self._guide_draw()) for own in rows], None
            parameters, vectors = parameters_at(self.bound, joint.paths), joint.sample(number)
            others = priors_in(self.model).keys() - set(joint.paths)
            base = [self._guide_draw() if others else parameters.bound for _ in vectors]
            each = [self._vague(own.at(parameters.values(vector))) for own, vector in zip(base, vectors)]
        sizes = torch.tensor([group.stop - group.start for group in rows])
        return list(zip(rows, each)), Drawn(joint, vectors.repeat_interleave(sizes, 0))

    def _vague(self, bound: BoundModel) -> BoundModel:
        """A process noise that cannot be told from none is known only from above."""
        if not (self.refinement and self.refinement.in_noise and bound.noise):
            return bound
        level = bound.read(bound.noise, "log_level")
        return bound.at({(bound.noise, "log_level"): level + torch.randn_like(level).abs().log()})

    def _guide_draw(self) -> BoundModel:
        return self.guide.bind(self.guide.parameter_values(None))

    def with_local_gaussian(self, groups: Groups) -> Groups:
        """For an unrefined fit: each draw with its own value of what has no prior, by the likelihood's curvature."""
        if self.is_refined or self.data is None or obstacle(self.bound):
            return groups
        with poutine.block(), torch.no_grad():
            try:
                estimate = estimate_here(self.guide, self.data, FIELD, PROCESS_NOISE, OBS_NOISE)
            except (FloatingPointError, RuntimeError) as error:
                warnings.warn(f"What has no prior has no error bars here: {error}", stacklevel=user_level())
                return groups
            own, free = estimate.parameters, ~estimate.parameters.with_prior
            if not free.any():
                return groups
            parameters = parameters_at(
                self.bound, [entry.path for entry in own.entries if not entry.has_prior]
            )
            centre, count = own.vector[free], groups[-1][0].stop
            vectors = Joint([], centre, centre, estimate.posterior_root[free]).sample(count)
            return [
                (slice(draw, draw + 1), bound.at(parameters.values(vectors[draw])))
                for rows, bound in groups
                for draw in range(rows.start, rows.stop)
            ]

    def sample(self, data: Any, count: int, distinct: int = PARAMETER_DRAWS, last: bool = False) -> Draws:
        """Equally weighted draws, with up to so many `distinct` values of the parameters.

        With `last`, each sequence keeps only its last time, which spares the padding of short ones.
        """
        check_count("num_samples", count)
        batch = self.model.prepare(data)
        each = len(batch) * batch.steps * self.model.state_dim * batch.dt.element_size()
        check_memory(
            f"{count:,} draws of {len(batch):,} × {batch.steps:,} steps",
            int(count) * (each + _DRAW_BYTES),
            "Lower num_samples, or pass fewer sequences at a time.",
        )
        groups, drawn = self.parameters(count, distinct)
        with poutine.block(), torch.no_grad():
            if isinstance(self.guide, LaplaceGuide) and (drawn is not None or len(groups) == 1):
                z = batch.dt.new_empty(count, len(batch), 1 if last else batch.steps, self.model.state_dim)
                self._smooth(self.guide, batch, drawn, z, new=not self.is_training(batch.source))
            else:
                z = batch.dt.new_empty(count, len(batch), batch.steps, self.model.state_dim)
                try:
                    sizes = torch.cat([self._propose(bound, batch, z[rows]) for rows, bound in groups])
                except Unserved as reason:
                    return replace(self, guide=stand_in(self.guide, reason)).sample(
                        data, count, distinct, last
                    )
                _warn_of_collapse(sizes)
                z = _last_of(z, batch.lengths) if last else z
        return Draws(z, batch, groups)

    def _smooth(self, guide: LaplaceGuide, batch: Batch, drawn: Drawn | None, out: Tensor, new: bool) -> None:
        bound = self.bound
        vectors, in_noise = None if drawn is None else drawn.vectors, False
        if drawn is not None and self.refinement is not None:
            in_noise = self.refinement.replaces_noise
            vectors = None if self.refinement.as_shocks and not reads_parameters(self.model) else vectors
        for rows, piece in Pieces(batch, len(bound.loc), 0 if drawn is None else drawn.vectors.shape[1]):
            for chunk, system in guide.systems(bound, bound.with_inner_rows(piece)):
                _warn_of_lost(rows[chunk][is_lost(system)])
                own = out.new_empty(len(out), len(chunk), piece.steps, out.shape[-1])
                paths.around_mode(system, vectors, own, in_noise, new)
                if drawn is not None and (drawn.joint.draws is not None or self.model.units.still):
                    parameters = parameters_at(system.bound, drawn.joint.paths)
                    share = float(piece.lengths[chunk].sum() / batch.lengths.sum())
                    paths.under_each(system, parameters, drawn.vectors, own, share)
                own = own if out.shape[2] > 1 else _last_of(own, piece.lengths[chunk])
                out[:, rows[chunk], : own.shape[2]] = own
                out[:, rows[chunk], own.shape[2] :] = own[:, :, -1:]

    def _propose(self, bound: BoundModel, batch: Batch, out: Tensor) -> Tensor:
        """Fill `out`, and return the effective sample sizes of whatever was resampled."""
        weighted = self.weighting if self.guide.is_trained and self.guide.has_density else None
        particles, sizes = max(LEAST_PARTICLES, len(out)), [torch.zeros(0)]
        for rows in chunks(batch, len(bound.loc), 4 * particles if weighted else len(out)):
            part, target = batch.select(rows), out[:, rows[0] : rows[-1] + 1]
            posterior = self.guide.posteriors([bound], part, 1)[0]
            if self.guide.is_point:
                target[:] = posterior.mean_path()
            elif weighted is None:
                for piece in target.split(max(1, _ENTRIES // target[0].numel())):
                    piece[:] = posterior.sample((len(piece),))
            else:
                sizes.append(_resample(weighted, posterior, particles, target).float().cpu())
            if self.guide.sweeps:
                replace_runaways(bound, part, target, point=self.guide.is_point)
        return torch.cat(sizes)


def _last_of(z: Tensor, lengths: Tensor) -> Tensor:
    return z[:, torch.arange(len(lengths)), lengths - 1].unsqueeze(2)


def _resample(weighting: str, proposal: Any, particles: int, out: Tensor) -> Tensor:
    batch, order = proposal.batch, torch.randperm(len(out))
    uniform = torch.rand(len(batch)).to(out)
    if weighting == "iwae" or not isinstance(proposal, Proposal):
        z, weights = log_weights(proposal, particles)
        weights = weights.softmax(0)
        picks = smc.systematic(weights, uniform, len(out))[order]
        out[:] = z.gather(0, picks[..., None, None].expand_as(out))
        return 1 / weights.square().sum(0)
    run = Filtered.run(Trajectory(proposal.bound, batch, 1), proposal, particles, 0.5)
    weights = run.weigh(batch.values)[1].weights[..., -1]
    out[:] = run.ancestry.paths(run.z, smc.systematic(weights, uniform, len(out))[order])
    # Lineages merge backward in time, so the first state shows how many are left.
    firsts = run.ancestry.paths(run.z, smc.systematic(weights, uniform, particles))[:, :, 0, 0]
    return torch.stack(
        [1 / (column.unique(return_counts=True)[1] / particles).square().sum() for column in firsts.T]
    )


def stand_in(guide: Guide, reason: Unserved) -> LaplaceGuide:
    """The smoother, for data that the user's `guide` does not serve."""
    warnings.warn(
        f"Your guide has no answer for these data: {reason}. The Laplace smoother stands in for it.",
        stacklevel=user_level(),
    )
    return smoother_for(guide)


def _warn_of_change(what: str) -> None:
    warnings.warn(
        f"{what} changed since it was refined, so its stored posterior is out of date. Results follow "
        "the parameters as they are now. Call refine() to get their uncertainty back.",
        stacklevel=user_level(),
    )


def _warn_of_lost(rows: Tensor) -> None:
    if len(rows):
        warnings.warn(
            f"The smoother found no path that fits the sequences {rows.tolist()}, so do not trust their draws. "
            "Check them for outliers and for their units, and the model with summary.",
            stacklevel=user_level(),
        )


def _warn_of_collapse(sizes: Tensor) -> None:
    if len(sizes) and not sizes.median() >= 4:
        warnings.warn(
            f"The importance weights have collapsed: the median effective sample size is {sizes.median():.1f}, so "
            "the draws spread too little. Use shorter sequences, or Fit(model, LaplaceGuide(model, guide)).",
            WeightCollapseWarning,
            stacklevel=user_level(),
        )
