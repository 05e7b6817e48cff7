"""p(z_0) as the user describes it: state by state, or by a distribution of values where some states are positive."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from pyro.distributions import Normal, TorchDistribution, constraints
from torch import Tensor

from .fields import vector
from .ode import parsing
from .ode.field import ODE
from .ode.formula import Formula
from .ode.observed import Reader
from .ode.values import as_number, as_prior
from .positive import flags, of_values, to_states, to_values
from .units import Units
from .wiring import place_of

KNOWN_WIDTH = 1e-4  # standard deviations, of a state that is given; float32 resolves no less
FOLLOWING_WIDTH = 1e-2  # of one that follows an effect; across a narrower bend, Newton's gradient is inexact
DEFAULT_WIDTH = 3.0  # of one that is not given: a transient's start lies well outside the bulk
# Of its typical value: where a positive state starts that is given as zero. More might count beside a seed.
NEARLY_ZERO = 1e-12
_WALL = 0.01  # of a prior's width: how far a state strays out of its support
_INSIDE = 1e-6  # of that width; at the support's edge the density may be zero
_NUDGE = 1e-3  # standard deviations, for a second difference in float64
_REDRAWS = 20


def _moment(distribution: Any, name: str) -> Tensor:
    try:
        return getattr(distribution, name)
    except NotImplementedError:
        return torch.tensor(math.nan)


class Prior(NamedTuple):
    """A `distribution` of the values of the states at `places`, as a density of the model's states.

    Outside the support it falls off steeply, so that a Gaussian guide, or a Newton step, may stray there.
    """

    places: list[int]
    distribution: Any
    positive: Sequence[int]

    def _inside(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest values within the support, and the prior's width."""
        support = self.distribution.support
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        width = _moment(self.distribution, "stddev").detach().nan_to_num(1.0, 1.0).to(values)
        low, high = (
            torch.as_tensor(getattr(support, name, default)).to(values)
            for name, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
        )
        safe = flags(self.positive, values) & (low <= 0)
        low = torch.where(safe, -math.inf, low + _INSIDE * width.clamp(max=1))
        return values.clamp(low, high - _INSIDE * width), width

    def log_prob(self, z: Tensor) -> Tensor:
        """Of these states alone."""
        values = to_values(z, self.positive)
        inside, width = self._inside(values)
        density = self.distribution.log_prob(inside.nan_to_num(_INSIDE))  # a NaN comes back through the wall
        wall = ((values - inside) / (_WALL * width)).square() / 2
        rest = (z * flags(self.positive, z) - wall).sum(-1)
        return rest + (density if self.distribution.event_shape else density.sum(-1))

    def information(self, z: Tensor, scale: Tensor) -> Tensor:
        """The density's curvature along each state, and at least what its variance implies."""
        nudges = torch.diag(_NUDGE * scale).double()
        up, centre, down = (self.log_prob(z.double().unsqueeze(-2) + sign * nudges) for sign in (1, 0, -1))
        curvature = (2 * centre - up - down) / nudges.diagonal().square()
        return curvature.to(z).maximum(self.moments(scale)[1] ** -2)

    def moments(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The states' means and standard deviations; for positive ones, as if their values were log-normal."""
        mean, variance = (
            _moment(self.distribution, name).to(like).expand_as(like) for name in ("mean", "variance")
        )
        relative, positive = (variance / mean.square()).log1p(), flags(self.positive, like)
        mean = torch.where(positive, mean.log() - relative / 2, mean)
        variance = torch.where(positive, relative, variance)
        known = mean.isfinite() & variance.isfinite()
        return mean.where(known, 0.0), variance.sqrt().where(known, math.inf)

    def sample(self, shape: Sequence[int], like: Tensor) -> Tensor:
        """Positive states are drawn again while they are not."""
        one = self.distribution.batch_shape + self.distribution.event_shape == ()
        whole = (*shape, len(self.places)) if one else tuple(shape)
        values = self.distribution.sample(whole).to(like)
        for _ in range(_REDRAWS):
            wrong = flags(self.positive, values) & (values <= 0)
            if not wrong.any():
                break
            values = torch.where(wrong, self.distribution.sample(whole).to(like), values)
        return to_states(values, self.positive)


class GivenStart(TorchDistribution):
    """Independent Gaussians around `centre`, but for the states that have `priors`. `scale` is the states' own.

    Where first states follow `PerSequence` parameters, `follow` gives the centre for the effects in a first state,
    and `centre` is that for effects of zero.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.real_vector

    def __init__(
        self,
        centre: Tensor,
        width: Tensor,
        scale: Tensor,
        priors: Sequence[Prior],
        follow: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.centre, self.width, self.scale, self.priors = centre, width, scale, priors
        self.follow = follow
        self.gaussian = ~flags([place for prior in priors for place in prior.places], centre)
        super().__init__(centre.shape[:-1], centre.shape[-1:], validate_args=False)

    def centre_at(self, value: Tensor) -> Tensor:
        """The centre for the effects in `value`."""
        return self.centre if self.follow is None else self.follow(value)

    def centre_slopes(self, value: Tensor) -> Tensor:
        """The Jacobian of `centre_at`, between standardised states. Central differences keep it differentiable."""
        size, states = torch.finfo(value.dtype).eps ** (1 / 3), len(self.scale)
        nudges = torch.diag(size * self.scale).view(states, *[1] * (value.dim() - 1), states)
        change = self.centre_at(value + nudges) - self.centre_at(value - nudges)
        return (change / (2 * size * self.scale)).expand(states, *value.shape).movedim(0, -1)

    def gap_slopes(self, value: Tensor) -> Tensor:
        """Likewise, that of `value - centre_at(value)`."""
        identity = torch.eye(len(self.scale)).to(value)
        return identity if self.follow is None else identity - self.centre_slopes(value)

    def bend(self, about: Tensor, value: Tensor) -> Tensor:
        """How far the centre at `value` lies from its tangent at `about`, in standard deviations."""
        tangent = (self.centre_slopes(about) * ((value - about) / self.scale).unsqueeze(-2)).sum(-1)
        return (self.centre_at(value) - self.centre_at(about)) / self.scale - tangent

    def log_prob(self, value: Tensor) -> Tensor:
        white = (value - self.centre_at(value)) / self.width
        terms = white.square() / 2 + (self.width * math.sqrt(2 * math.pi)).log()
        total = -terms.where(self.gaussian, 0.0).sum(-1)
        return sum((prior.log_prob(value[..., prior.places]).to(total) for prior in self.priors), total)

    def information(self, value: Tensor) -> Tensor:
        """About each state at `value`; the diagonal of minus the second derivatives, with the centre held."""
        information = self.width**-2 + torch.zeros_like(value)
        for prior in self.priors:
            information[..., prior.places] = prior.information(
                value[..., prior.places], self.scale[prior.places]
            )
        return information

    def gaussian_match(self) -> tuple[Tensor, Tensor]:
        """The centres and widths of Gaussians like the priors. Where a prior has no variance, the width is infinite."""
        centre, width = self.centre.clone(), self.width.clone()
        for prior in self.priors:
            centre[..., prior.places], width[prior.places] = prior.moments(width[prior.places])
        return centre, width

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        z = self.centre + self.width * torch.randn(self.shape(sample_shape)).to(self.centre)
        for prior in self.priors:
            z[..., prior.places] = prior.sample(z.shape[:-1], z)
        return z if self.follow is None else z + (self.follow(z) - self.centre)


class ByState(Reader):
    """The first state from one of `entries` per state: a number, a distribution, an expression, or None.

    `loc` and `scale` are those of the model's states, of which the `positive` ones are logarithms. A state
    without an entry lies around its `loc`, with a standard deviation of `width` times its `scale`.
    """

    loc: Tensor
    scale: Tensor

    def __init__(
        self,
        entries: list[Any],
        *,
        loc: Any,
        scale: Any,
        positive: Sequence[int] = (),
        width: float = DEFAULT_WIDTH,
    ) -> None:
        super().__init__()
        self.entries, self.positive, self.width = entries, list(positive), width
        self.register_buffer("loc", vector(loc, len(entries)))
        self.register_buffer("scale", vector(scale, len(entries)))
        self.formulas = self._written()
        #: The places of the states whose formulas read a `PerSequence` parameter.
        self.following: list[int] = []

    def _written(self) -> dict[int, Formula]:
        return {
            place: parsing.formula(entry if isinstance(entry, str) else repr(entry), "initial")
            for place, entry in enumerate(self.entries)
            if isinstance(entry, str | float)
        }

    @property
    def given(self) -> list[int]:
        """The places of the states that are not left to the default."""
        return [place for place, entry in enumerate(self.entries) if entry is not None]

    def connect(self, ode: ODE | None, states: Sequence[str], controls: Sequence[str]) -> None:
        super().connect(ode, states, controls)
        quantities = ode.equations.quantities if ode else {}
        written = {place: formula.expanded(quantities) for place, formula in self._written().items()}
        for formula in written.values():
            formula.check(
                [*(ode.params if ode else ()), *controls], "A first state can read params and controls."
            )
        self.formulas = {place: self.expanded(formula) for place, formula in written.items()}
        self.following = [place for place, formula in written.items() if formula != self.formulas[place]]

    def read(self) -> list[Formula]:
        return list(self.formulas.values())

    def centre(self, controls: Tensor, first: Tensor | None = None) -> Tensor:
        """The states that are given, and `loc` for the others. `controls` are those of the first rows.

        The effects of `PerSequence` parameters are those in the `first` states, or else zero.
        """
        return self._centre(self._inputs(controls), self.loc if first is None else first)

    def _inputs(self, controls: Tensor) -> dict[str, Any]:
        return dict(zip(self.controls, controls.unbind(-1))) | self.parameter_values()

    def _centre(self, inputs: dict[str, Any], first: Tensor) -> Tensor:
        values = dict(zip(self.states, first.unbind(-1))) | inputs if self.following else inputs
        columns = list(self.loc)
        for place, formula in self.formulas.items():
            value = formula.evaluate(values, self.loc).to(self.loc)
            if place in self.positive:
                value = value.where(value > 0, NEARLY_ZERO * self.loc[place].exp()).log()
            columns[place] = value
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def over(self, controls: Tensor) -> GivenStart:
        """The distribution of the model's first states."""
        width = self.scale * torch.where(flags(list(self.formulas), self.scale), KNOWN_WIDTH, self.width)
        priors = [
            Prior([place], entry, [0] * (place in self.positive))
            for place, entry in enumerate(self.entries)
            if entry is not None and place not in self.formulas
        ]
        if not self.following:
            return GivenStart(self.centre(controls), width, self.scale, priors)
        width = torch.where(flags(self.following, width), FOLLOWING_WIDTH * self.scale, width)
        follow = partial(self._centre, self._inputs(controls))  # the parameters' values are only lent for now
        return GivenStart(follow(self.loc), width, self.scale, priors, follow)

    def forward(self, controls: Tensor | None = None) -> Any:
        return of_values(self.over(self.loc[:0] if controls is None else controls), self.positive)


def follows_effects(initial: Any) -> bool:
    """Whether this prior has a first state that is a formula in a `PerSequence` parameter."""
    return isinstance(initial, ByState) and bool(initial.following)


def by_state(initial: Mapping[Any, Any], units: Units, width: float = DEFAULT_WIDTH) -> ByState:
    """From the user's `{state: value}`."""
    entries: list[Any] = [None] * units.shown + [Normal(0.0, 1.0)] * units.still
    for state, value in initial.items():
        place, number = place_of(state, units.state_names[: units.shown], "initial"), as_number(value)
        if number is not None and number < 0 and place in units.positive:
            raise ValueError(f"{state!r} is positive, but starts at {number:g}. Change initial, or positive.")
        entries[place] = value if isinstance(value, str) else as_prior(value, f"the first {state}") or number
        if entries[place] is None:
            raise ValueError(
                f"initial[{state!r}] must be a number, a distribution or an expression, not {value!r}."
            )
    return ByState(entries, loc=units.loc, scale=units.scale, positive=units.positive, width=width)
