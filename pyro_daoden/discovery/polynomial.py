"""The search within the terms of a fitted polynomial field, for `equations(sparse=True)`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from ..data.observations import Observations, with_interpolation
from ..guides.base import Guide
from ..guides.laplace import smoother_for
from ..inference.refinement.problem import informative_part
from ..model.bound import BoundModel
from ..model.emission import Emission
from ..model.fields import PolynomialField
from ..model.initial import InitialState
from ..model.record import Record
from . import procedure
from .noise import CONSTANT, HEAVY, PROPORTIONAL
from .procedure import MOST_STATES, affordable
from .stages import MOST_DENSE, Plan
from .states import channel_states
from .terms import Offer, in_every_equation, monomials
from .verdict import Ranking, Verdict


def is_searchable(bound: BoundModel) -> bool:
    """Whether the search suits this model. For the others there is `pruning`."""
    field, emission, units = bound.field, bound.emission, bound.units
    names = [*units.state_names, *units.control_names]
    hidden = len(units.loc) > len(units.channel_names)
    return (
        type(field) is PolynomialField
        and field.radius is None
        and type(emission) is Emission
        and emission.operator is None
        and not (emission.correlated or emission.errors is not None)
        and emission.family in ("gaussian", "student")
        and bound.noise is not None
        and type(bound.initial) is InitialState
        and not (bound.model.has_priors or units.positive)
        and len(units.loc) <= MOST_STATES
        and (hidden or field.coefficients.numel() <= MOST_DENSE)
        and len({*names, "t"}) > len(names)
        and all(name.isprintable() and name for name in names)
    )


def search(guide: Guide, data: Observations) -> Verdict:
    """It starts from the fit's own path. Hidden states become velocities, since other coordinates hide the terms."""
    bound, model = guide.central(), guide.model
    units, emission, part = bound.units, bound.emission, affordable(informative_part(guide, data))[:]
    assert isinstance(bound.field, PolynomialField) and bound.noise is not None
    degree, channels = bound.field.degree, len(units.channel_names)
    part.names, part.control_names = units.state_names[:channels], units.control_names
    known = None if emission.learn else emission.noise_std.double().cpu().numpy()
    record, batch = Record(with_interpolation(part, part.interpolation), known), model.prepare(part)
    modes = [own.bound.natural(own.z + own.delta) for _, own in smoother_for(guide).systems(bound, batch)]

    def offering(values: dict[str, np.ndarray], equations: Sequence[int]) -> Offer:
        terms = [term for own in range(degree + 1) for term in monomials(list(values), own)]
        return Offer(terms, in_every_equation(terms, equations), {}, {})

    readings = HEAVY if emission.family == "student" else PROPORTIONAL if emission.proportional else CONSTANT
    path = torch.cat(modes)[batch.inside.cpu()][:, :channels].contiguous().numpy()
    states, hidden = channel_states(record), units.state_names[channels:]
    stochastic = [False] if bound.noise.deterministic else [True, False]
    plan = Plan(offering, [readings], stochastic, full=bound.noise.correlated)
    ranking = Ranking(procedure.discover(record, plan, states, hidden, seed=0, forced=True, path=path))
    ranking.warn()
    return ranking.verdict(0)
