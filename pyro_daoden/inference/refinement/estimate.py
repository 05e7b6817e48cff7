"""The state of a refinement: a point θ, the marginal likelihood there, and the priors on θ.

Coefficients have Gaussian priors around zero, whose widths are fitted by MacKay's rule (1992): a group's
squared coefficients, over the number of them that the data decide. A short record so shrinks toward a linear
model by itself. The error bars integrate those widths out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ... import scores
from ...data.observations import Observations
from ...marginal import Evaluation, MarginalLikelihood, SlowTerms
from ...model.batch import Batch
from ...model.bound import BoundModel
from ...model.effects import spread_flags
from ...model.parameters import (
    COORDINATES,
    FIELD,
    OBS_NOISE,
    PROCESS_NOISE,
    CoefficientPosterior,
    Group,
    Parameters,
)
from ...model.pieces import Pieces
from ...model.readings import Readings
from ...smoothing.linear import Linearised
from .free_runs import stays
from .matrices import inverse_root, scaled_cholesky
from .priors import Reweighting, UserPriors, WeakPriors
from .widths import NARROWEST, WIDEST, WidthPosterior

_WIDTH_ROUNDS = 3  # of MacKay's rule per Newton step; they need no pass over the data
NOISE_INFORMATION = 0.1  # the least of a log noise level, so that one on its way to zero stays finite
_HIDDEN_MOVE = 0.005  # standard deviations: nearly still, yet not singular
_CURVATURE_DRIFT = 10.0  # standard deviations per unit of move: the last curvature is at most 2 % out of date


def _checked(evaluation: Evaluation) -> Evaluation:
    if not evaluation.finite:
        raise FloatingPointError("the smoother found no finite trajectory")
    return evaluation


@dataclass(frozen=True, eq=False)
class Estimate:
    """It never changes: each step makes a new one, so that going back is free.

    Attributes:
        widths: of each group's prior; 1 where there is no entry.
        held: the groups whose width is not fitted.
        basis: if given, θ moves in the span of its columns only.
        slack: what the evaluation's gradient was allowed; see `MarginalLikelihood`. It is infinite if the
            slow terms are only a guess.
        converged: whether Newton's method ended here because nothing was left to gain.
        tick: called for each pass over the data.
        reweighting: what corrects Laplace's method, if anything. It counts among the priors.
        further_error: a factor of the covariance that θ has beyond its posterior's; see `sandwich`.
    """

    likelihood: MarginalLikelihood
    parameters: Parameters
    evaluation: Evaluation
    widths: dict[Group, float] = field(default_factory=dict)
    held: frozenset[Group] = frozenset()
    basis: Tensor | None = None
    slack: float = 0.0
    converged: bool = False
    tick: Callable[[], object] = lambda: None
    reweighting: Reweighting | None = None
    further_error: Tensor | None = None

    @classmethod
    def at_start(
        cls, likelihood: MarginalLikelihood, parameters: Parameters, z: Tensor, slow: SlowTerms | None = None
    ) -> Estimate:
        """The first one. The smoother starts from `z`."""
        return cls(likelihood, parameters, _checked(likelihood(parameters, z, slow=slow)))

    @property
    def bound(self) -> BoundModel:
        """The model at θ."""
        return self.parameters.bound

    def at(
        self,
        parameters: Parameters,
        z: Tensor | None = None,
        iterations: int = 20,
        slack: float = 0.0,
        slow: SlowTerms | None = None,
    ) -> Estimate:
        """With other `parameters`, or other values. The smoother starts from `z`, by default the present modes."""
        self.tick()
        z = self.evaluation.z if z is None else z
        evaluation = _checked(self.likelihood(parameters, z, iterations, slack, slow))
        return replace(self, parameters=parameters, evaluation=evaluation, slack=slack, converged=False)

    def on(self, data: Observations) -> Estimate:
        """With other readings or controls in the same rows."""
        likelihood = replace(self.likelihood, batch=self.bound.model.prepare(data))
        return replace(self, likelihood=likelihood).at(self.parameters)

    def at_readings(self) -> tuple[Batch, Tensor]:
        """The data and their modes, without the inner rows of a diffusion."""
        batch = self.likelihood.batch
        return batch.coarse or batch, batch.at_readings(self.evaluation.z)

    @property
    def steps(self) -> int:
        """How many time steps the data have."""
        batch = self.likelihood.batch
        return int((batch.coarse or batch).lengths.sum())

    @cached_property
    def innovations(self) -> Tensor:
        """The whitened one-step errors `(sequence, time, channel)`, which are zero where a value is missing."""
        batch, z = self.likelihood.batch, self.evaluation.z
        pieces = Pieces(batch, z.shape[-1])
        each = pieces.each(lambda piece, path: Linearised(self.bound, piece, path).innovations()[..., 0], z)
        return pieces.paths(each, torch.zeros_like(batch.values))

    def errors_persist(self) -> bool:
        """Whether the smoothed path misses some channel's readings on the same side for some time."""
        batch, z = self.at_readings()
        residual = Readings(self.bound, batch, z).residual().detach()
        return any(own.persistent for own in scores.by_channel(residual.numpy(), batch.mask.numpy()))

    def drift(self, vector: Tensor) -> float:
        """About how far the present slow terms would shift the optimum, if used at `vector`, in standard deviations.

        They change in proportion to how far θ, or the states, have moved.
        """
        slow = self.evaluation.slow
        change, standard = vector - slow.vector, self.shrinkage > 0
        standard[self.parameters.where(PROCESS_NOISE, OBS_NOISE)] = True
        relative = (change / torch.where(standard, 1.0, slow.vector)).abs().nan_to_num(0).max()
        move = max(float(relative), self.move(change))
        size = ((slow.gradient + slow.restriction) @ self.root()).norm()
        return float(slow.slack + move * (size + _CURVATURE_DRIFT))

    @cached_property
    def members(self) -> dict[Group, Tensor]:
        """The places in θ of each group."""
        places: dict[Group, list[int]] = {}
        for place, group in enumerate(self.parameters.groups()):
            if group is not None:
                places.setdefault(group, []).append(place)
        return {group: torch.tensor(own) for group, own in places.items()}

    def groups(self, *roles: str) -> list[Group]:
        """Those whose entries have one of these roles."""
        own = set(self.parameters.where(*roles).tolist())
        return [group for group, places in self.members.items() if int(places[0]) in own]

    def _fitted_groups(self) -> list[Group]:
        return [group for group in self.groups(FIELD, COORDINATES) if group not in self.held]

    @cached_property
    def shrinkage(self) -> Tensor:
        """1 / width² of each place's Gaussian prior, and 0 where it has none."""
        shrinkage = torch.zeros_like(self.parameters.vector)
        for group, places in self.members.items():
            shrinkage[places] = self.widths.get(group, 1.0) ** -2
        return shrinkage

    @cached_property
    def weak_priors(self) -> WeakPriors:
        """Those of the noise levels."""
        return WeakPriors(self.parameters)

    @cached_property
    def _user_priors(self) -> UserPriors:
        return UserPriors(self.parameters, self.evaluation.curvature.information + torch.diag(self.shrinkage))

    def _stated_log_prior(self, vector: Tensor) -> float:
        return float(self._user_priors.log_prob(vector) - (self.shrinkage * vector.square()).sum() / 2)

    def log_prior(self, vector: Tensor) -> float:
        """The fitted priors, the weak ones and the user's, up to a constant."""
        weight = float(self.reweighting(vector)) if self.reweighting else 0.0
        return self._stated_log_prior(vector) + float(self.weak_priors.total(vector)) + weight

    @cached_property
    def _without_shrinkage(self) -> tuple[Tensor, Tensor]:
        parameters, information = self.parameters, self.evaluation.curvature.information
        slope = self.evaluation.gradient + self.evaluation.restriction
        users, weak = self._user_priors.slopes(), self.weak_priors.slopes(parameters.vector)
        gradient = slope + users[0] + weak[0]
        if self.reweighting:
            gradient = gradient + self.reweighting.gradient(parameters.vector)
        # Near zero noise, the likelihood is an exponential of the log level: its curvature is about twice its slope.
        noise, least = parameters.where(PROCESS_NOISE, OBS_NOISE), torch.zeros_like(gradient)
        lacking = (2 * (-slope).clamp(max=1) - information.diagonal()).clamp(min=0)
        least[noise] = (gradient.abs() + lacking)[noise] + NOISE_INFORMATION
        # Likewise near zero spread. The second term is zero at the mode, and bounds a step.
        least += spread_flags(parameters) * (2 * (-slope).clamp(min=0) + gradient.abs())
        return gradient, information + users[1] + torch.diag(weak[1] + least)

    @property
    def gradient(self) -> Tensor:
        """Of the log-posterior."""
        return self._without_shrinkage[0] - self.shrinkage * self.parameters.vector

    @property
    def precision(self) -> Tensor:
        """Minus its curvature."""
        return self._without_shrinkage[1] + torch.diag(self.shrinkage)

    def root(self, precision: Tensor | None = None) -> Tensor:
        """A square root of the inverse of `precision`, within the `basis`."""
        if precision is None:
            return self._root
        if self.basis is None:
            return inverse_root(precision)
        return self.basis @ inverse_root(self.basis.T @ precision @ self.basis)

    @cached_property
    def _root(self) -> Tensor:
        return self.root(self.precision)

    def step(self, precision: Tensor) -> Tensor:
        """Newton's, under this `precision`."""
        if self.basis is not None:
            root = self.root(precision)
            return root @ (self.gradient @ root)
        unit, lower = scaled_cholesky(precision)
        return unit * torch.cholesky_solve((unit * self.gradient)[:, None], lower)[:, 0]

    def decided(self) -> Tensor:
        """For each place in θ, the share that the data decide, and not its Gaussian prior."""
        return (1 - self.shrinkage * self.root().square().sum(1)).clamp(1e-9, 1)

    def occam_price(self) -> float:
        """The nats that integrating over the priors takes from the likelihood at θ (MacKay, 1992)."""
        units = torch.where(self.parameters.with_prior, math.sqrt(2 * math.pi), self.shrinkage.sqrt())
        places = units.nonzero()[:, 0]
        spread = self.root()[places] * units[places, None]
        return -self._stated_log_prior(self.parameters.vector) - float((spread @ spread.T).logdet()) / 2

    def noise_price(self, role: str) -> float:
        """The same for the weak priors on the noise levels of this role."""
        own = torch.isin(self.weak_priors.places, self.parameters.where(role))
        spread = math.sqrt(2 * math.pi) * self.root()[self.weak_priors.places[own]]
        density = self.weak_priors.log_prob(self.parameters.vector)[own].sum()
        return -float(density + (spread @ spread.T).logdet() / 2)

    @property
    def fitted_scales(self) -> int:
        """How many prior widths and noise levels are fitted."""
        return len(self._fitted_groups()) + len(self.parameters.where(PROCESS_NOISE, OBS_NOISE))

    def with_widths(self, widths: dict[Group, float]) -> Estimate:
        """With these groups' priors changed."""
        other = replace(self, widths=self.widths | widths)
        for name in ("members", "weak_priors", "_user_priors", "_without_shrinkage"):
            vars(other)[name] = getattr(self, name)
        return other

    def move(self, step: Tensor) -> float:
        """How far this `step` of θ moves the states, as a root mean square in standard deviations."""
        squares = step @ self.evaluation.curvature.motion @ step
        return float(squares.clamp(min=0) / self.steps) ** 0.5

    def with_fitted_widths(self, reach: float = math.inf, caution: float = 1.0) -> Estimate:
        """MacKay's rule, at the end of a Newton step that is cut to a `move` of `reach` and divided by `caution`.

        Widths that suit an optimum beyond the next step would pull θ there at any cost to the likelihood.
        """
        estimate, free = self, self._fitted_groups()
        for _ in range(_WIDTH_ROUNDS if free and self.basis is None else 0):
            root, decided = estimate.root(), estimate.decided()
            step = root @ (estimate.gradient @ root)
            step = step / (caution * max(1.0, self.move(step) / reach))
            squares = (self.parameters.vector + step).square()
            variances = {g: squares[self.members[g]].sum() / decided[self.members[g]].sum() for g in free}
            estimate = estimate.with_widths(
                {g: float(v.sqrt().clamp(NARROWEST, WIDEST)) for g, v in variances.items()}
            )
        return estimate

    def width_posterior(self, group: Group) -> WidthPosterior:
        """That of a group's width, with the other groups' as they are."""
        own, vector = self.members[group], self.parameters.vector
        others = torch.ones(len(vector), dtype=torch.bool).index_fill(0, own, False)
        flat = self.with_widths({group: math.inf})
        precision, gradient = flat.precision, flat.gradient
        root = inverse_root(precision[others][:, others])
        explained = precision[own][:, others] @ root
        information = precision[own][:, own] - explained @ explained.T
        score = gradient[own] - explained @ (gradient[others] @ root) + information @ vector[own]
        return WidthPosterior.of(information, score)

    @cached_property
    def gauge(self) -> Tensor:
        """A precision that holds hidden states nearly still, where a built-in field leaves their coordinates open.

        That freedom changes no prediction, but a Gaussian along it would.
        """
        is_open = bool((self.shrinkage[self.parameters.where(FIELD)] > 0).all())
        return is_open * self.evaluation.curvature.hidden_motion / self.steps / _HIDDEN_MOVE**2

    @cached_property
    def widened(self) -> Estimate:
        """With the widths under which the coefficients spread as they do with the widths integrated out.

        With hidden states a single coefficient means nothing, and a linear field stays one. Nonlinear terms drawn
        around zero would only make its forecasts diverge.
        """
        kept = self.held if self.bound.units.delayed else frozenset()
        widths = {
            group: self.width_posterior(group).equivalent()
            for group in self.groups(FIELD)
            if group not in kept
        }
        return self.with_widths(
            {group: max(own, self.widths.get(group, 1.0)) for group, own in widths.items()}
        )

    @cached_property
    def posterior_root(self) -> Tensor:
        """A square root of the covariance of θ around its present value, with the priors' widths integrated out."""
        return self.spread_under(0.0)

    def spread_under(self, precision: Tensor | float) -> Tensor:
        """The same if a further `precision` held θ."""
        wide = self.widened
        root = self.root(wide.precision + self.gauge + precision)
        further = [] if self.further_error is None else [self.further_error]
        # What separates θ from the optimum is an error too, and it keeps an unfinished fit from looking sure.
        return torch.cat([root, *further, root @ (wide.gradient @ root)[:, None]], 1)

    @cached_property
    def stable(self) -> bool:
        """Whether free runs go on as the data did. Only a polynomial is asked, since it has simpler rivals."""
        polynomial = any(group.degree > 1 for group in self.members)
        return not polynomial or stays(self.bound, self.likelihood.batch, self.evaluation.z)

    def coefficients(self) -> CoefficientPosterior:
        """The field's share of the posterior, with the noise levels integrated out."""
        places = self.parameters.where(FIELD)
        return CoefficientPosterior(self.parameters.vector[places], self.posterior_root[places])


class Candidate(NamedTuple):
    """A refined model. `noise` names the kind of process noise that it has.

    `second_best` says that another one had clearly more evidence by Laplace's method, but proved unreliable.
    Unless it is `guided`, its smoother starts from the data, and not from the guide's answer.
    """

    estimate: Estimate
    noise: str = ""
    second_best: bool = False
    guided: bool = True
    #: The share of the posterior that other modes of the field's parameters seem to hold.
    elsewhere: float = 0.0
