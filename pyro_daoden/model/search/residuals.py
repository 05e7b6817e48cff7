"""The least-squares problem of the search, for many starts at once.

The unknowns of one start are θ and the states y at every node. Nodes are the data's times, and some between them.
Instead of integrating, each interval has the defect of the implicit midpoint rule,

    x₁ - x₀ - h f((x₀ + x₁) / 2)          x being the values of y, and relative to them for a positive state

which needs one value of the field, however stiff a draw of the priors makes that. A positive state takes the
logarithmic mean of x₀ and x₁ there, which is exact for growth or decay of any speed.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..batch import Batch
from ..bound import BoundModel
from ..emission import COUNTS, Emission
from ..families import describe, for_channels
from ..fields import has_jumps, is_timed
from ..given_start import ByState
from ..ode.observed import reads_parameters
from ..parameters import Parameters
from ..positive import flags
from ..priors import substituted
from ..solver import jumped, slope_at

_NUDGE = 1e-6
_TYPICAL_LEVEL = 0.2
_EMPTIED = 1e-3  # of a positive state at the end of an interval: the least that a jump leaves of it
_LEAST_GROWTH = 1e-4  # below it, the logarithmic mean is the plain one, which keeps its digits


def slopes(function: Callable[[Tensor], Tensor], x: Tensor, unit: Tensor, centre: Tensor) -> Tensor:
    """Forward differences of a function of the last dimension, per `unit`, along a new last dimension."""
    nudges = torch.eye(x.shape[-1]).to(x).view(-1, *[1] * (x.dim() - 1), x.shape[-1])
    return ((function(x + _NUDGE * unit * nudges) - centre) / _NUDGE).movedim(0, -1)


class Residuals:
    """Of `batch`, with `parts` nodes per time step.

    θ is `(..., start, entry)`, and y is `(..., start, sequence, node, state)`.
    """

    def __init__(self, parameters: Parameters, batch: Batch, parts: int) -> None:
        self.parameters, self.bound, self.batch, self.parts = parameters, parameters.bound, batch, parts
        self.positive = flags(self.bound.units.positive, self.bound.loc)
        #: Whether each state is the effect of a `PerSequence` parameter.
        self.still = torch.arange(len(self.positive)) >= self.bound.units.shown
        self.h = batch.dt.repeat_interleave(parts, 1).unsqueeze(-1) / parts
        self._curves = batch.span(1).curves(is_timed(self.bound.field))[:, :, 0].repeat_interleave(parts, 1)
        self._shares = ((torch.arange(self.h.shape[1]) % parts + 0.5) / parts).to(self.h)[:, None]
        self._span = batch.span(1).apply(lambda part: part.repeat_interleave(parts, 1))
        self._span.fresh = self._span.begins_at_row() * (self._shares < 1 / parts)
        self.direct, self._vectorised = reads_parameters(self.bound.model), True
        self._conditions = batch.conditions.uncensored()
        typical, emission = (
            self.bound.emit(self.bound.loc.expand(1, 1, -1), self._conditions),
            self.bound.observation,
        )
        family = describe(typical)
        discrete = getattr(typical, "support", None) is not None and typical.support.is_discrete
        self._counts, self._excess, self._std = torch.tensor(discrete), family.std.new_zeros(()), family.std
        if isinstance(emission, Emission):
            self._counts = emission.having(*COUNTS)
            self._excess = emission.noise_std.where(emission.having("negbin"), 0.0)
            # A draw of the priors knows less of those levels than the data do.
            if emission.levels is not None:
                self._std = family.std.where(emission.noise_std > 0, _TYPICAL_LEVEL * emission.unit())
        self._targets = self._steady(for_channels(family.logarithmic, torch.log, batch.values))

    def _steady(self, centre: Tensor) -> Tensor:
        """Readings on a scale where their noise is about one everywhere; for counts that is Anscombe's."""
        if not self._counts.any():
            return centre / self._std
        root, excess = (centre.where(self._counts, 0.0) + 3 / 8).sqrt(), self._excess.clamp(min=_NUDGE)
        return torch.where(self._counts, 2 / excess * (excess * root).asinh(), centre / self._std)

    def _each(self, function: Callable[[BoundModel, Tensor], Tensor], theta: Tensor, y: Tensor) -> Tensor:
        """`function` of the model and the states of every start."""
        leading = torch.broadcast_shapes(theta.shape[:-1], y.shape[:-3])
        # The starts come first, and whatever shares their θ stays together.
        shared = len(leading) - (theta.dim() - 1)
        y = y.expand(*leading, *y.shape[-3:]).flatten(shared, -4).movedim(shared, 0)
        theta = theta.flatten(0, -2)

        def one(vector: Tensor, states: Tensor) -> Tensor:
            return function(self.parameters.at(vector), states)

        try:
            results = torch.vmap(one)(theta, y) if self._vectorised else None
        except RuntimeError:  # the user's module branches on its values, or writes in place
            results, self._vectorised = None, False
        results = torch.stack(list(map(one, theta, y))) if results is None else results
        return results.movedim(0, shared).unflatten(shared, leading[shared:])

    def rates(self, theta: Tensor, values: Tensor) -> Tensor:
        """The field at `values` in the middle of each interval."""

        def field(bound: BoundModel, own: Tensor) -> Tensor:
            with substituted(bound.values):
                return slope_at(bound.field, own, self._curves, self._shares)  # type: ignore[arg-type]

        return self._each(field, theta, values)

    def _jumped(self, bound: BoundModel, values: Tensor) -> Tensor:
        with substituted(bound.values):
            return jumped(bound.field, values, self._span)

    def defects(self, theta: Tensor, ends: Tensor) -> Tensor:
        """`ends` has the states before each interval and then those after it, along its last dimension."""
        before, after = (self.bound.to_values(end) for end in ends.chunk(2, -1))
        if has_jumps(self.bound.field):
            before = self._each(self._jumped, theta, before)
            before = torch.where(self.positive, before.maximum(_EMPTIED * after), before)
        middle = (before + after) / 2
        if self.positive.any():
            growth = (after / before).log()
            middle = torch.where(
                self.positive & (growth.abs() > _LEAST_GROWTH), (after - before) / growth, middle
            )
        return (after - before - self.h * self.rates(theta, middle)) / torch.where(self.positive, middle, 1.0)

    def readings(self, theta: Tensor, y: Tensor) -> Tensor:
        """White residuals of the states `y` at the data's times."""

        def centre(bound: BoundModel, own: Tensor) -> Tensor:
            return describe(bound.emit(own.nan_to_num(0, 0, 0), self._conditions)).centre

        centres = self._each(centre, theta, y) if self.direct else centre(self.bound, y)
        errors, sides = self._steady(centres) - self._targets, self.batch.conditions.sides
        if sides is not None:  # anywhere beyond its limit is right for a censored reading
            errors = torch.where(sides * errors > 0, 0.0, errors)
        return torch.where(self.batch.mask, errors, 0.0)

    def given_first(self, theta: Tensor, y: Tensor) -> Tensor:
        """The centres `(..., start, sequence, 1, state)` of a `ByState`, for the effects in `y`."""
        initial = self.bound.initial
        assert isinstance(initial, ByState)

        def centre(bound: BoundModel, own: Tensor) -> Tensor:
            with substituted(bound.values):
                first = initial.centre(self.batch.controls[:, 0], own[..., 0, :])
            return first.unsqueeze(-2) + torch.zeros_like(own)

        return self._each(centre, theta, y[..., :1, :])
