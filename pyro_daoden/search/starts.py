"""What the search fits, where it starts, and the Gaussian that stands for the priors meanwhile."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.bound import BoundModel
from ..model.fields import PolynomialField, ResidualField
from ..model.network import network_modules
from ..model.ode.field import ode_in
from ..model.parameters import FIELD, Parameters, entries_below
from ..model.priors import gaussian_like
from ..seeding import seeded

_MOST_PARAMETERS, _MOST_STATES, _MOST_CHANNELS = 40, 12, 100  # a start costs their squares
_DRAWS = 1_000
_WIDE = 5.0  # of what has no prior, relative to its size


def searched(bound: BoundModel) -> Parameters:
    """The field's entries, but for those of a built-in field, which stay as they are."""
    networks = network_modules(bound.model)
    entries = entries_below(bound, bound.field, FIELD)
    return Parameters(
        bound, [e for e in entries if not (isinstance(e.module, PolynomialField) or e.module in networks)]
    )


def suits(bound: BoundModel) -> bool:
    """Whether the field is equations, has priors, or is the user's own and has hidden states."""
    parameters, states, channels = searched(bound), len(bound.loc), len(bound.units.channel_names)
    if len(parameters) > _MOST_PARAMETERS or states > _MOST_STATES or channels > _MOST_CHANNELS:
        return False
    if ode_in(bound.field) is not None or any(entry.has_prior for entry in parameters.entries):
        return True
    built_in = isinstance(bound.field, PolynomialField | ResidualField) or network_modules(bound.model)
    return not built_in and states > channels


def _sizes(parameters: Parameters) -> Tensor:
    return parameters.vector.abs().where(parameters.vector != 0, 1.0)


def draws(parameters: Parameters, count: int) -> Tensor:
    """Of θ. What has no prior scatters around its value."""
    vectors = parameters.prior_draws(count)
    return vectors + ~parameters.with_prior * _sizes(parameters) * torch.randn_like(vectors) / 2


class Anchors(NamedTuple):
    """Independent Gaussians with the priors' quartiles.

    Unlike a flat prior, they draw a start off a plateau of the likelihood. Unlike a hierarchy, they have a mode.
    """

    centre: Tensor
    width: Tensor

    @classmethod
    def of(cls, parameters: Parameters) -> Anchors:
        """From the same draws each time, so that models which share a parameter give it one anchor."""
        if not len(parameters):
            return cls(parameters.vector, parameters.vector)
        with seeded(0):
            vectors = parameters.prior_draws(_DRAWS)
        middle, width = gaussian_like(vectors)
        return cls(
            middle.where(parameters.with_prior, parameters.vector),
            width.clamp(min=1e-12).where(parameters.with_prior, _WIDE * _sizes(parameters)),
        )

    def with_levels(self, levels: Tensor) -> Anchors:
        """Followed by wide ones around these logarithms of noise levels."""
        widths = torch.full_like(levels, _WIDE)
        return Anchors(torch.cat([self.centre, levels]), torch.cat([self.width, widths]))

    def log_prob(self, vectors: Tensor) -> Tensor:
        """Up to a constant."""
        return -((vectors - self.centre) / self.width).square().sum(-1) / 2

    def units(self, vectors: Tensor) -> Tensor:
        """A change of each place that is large, and yet leaves the model recognisable."""
        return self.width.minimum(1 + vectors.abs())
