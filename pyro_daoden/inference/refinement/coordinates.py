"""With a learned observation operator, find the coordinates in which the field fits.

The operator fixes the states only up to a smooth change of coordinates, and a polynomial field fits in few
of them. Gradient descent hardly moves along that valley, since guide, field and operator must move together.
Of the changes that fit alike, a prior with a fitted width takes the smallest.
"""

from __future__ import annotations

from dataclasses import replace

from ...model.parameters import COORDINATES, refinable
from .estimate import Estimate
from .newton import ROUGH_TOLERANCE, maximise

_PASSES = 25  # many changes of coordinates fit almost alike, so this stage need not converge
_FIRST_WIDTH = 0.01  # of the prior on the change; from a wide one, the evidence's maximum takes long to reach


def straighten(estimate: Estimate) -> Estimate:
    """Fit the operator's change of coordinates together with the rest of θ, and then hold it."""
    parameters = refinable(estimate.bound, *estimate.parameters.roles, COORDINATES)
    if not len(parameters.where(COORDINATES)):
        return estimate
    estimate = estimate.at(parameters)
    change = frozenset(estimate.groups(COORDINATES))
    narrow = replace(estimate.with_widths(dict.fromkeys(change, _FIRST_WIDTH)), held=change)
    estimate = maximise(narrow, _PASSES, ROUGH_TOLERANCE)
    estimate = maximise(replace(estimate, held=frozenset()), _PASSES, ROUGH_TOLERANCE)
    return estimate.at(estimate.parameters.without(COORDINATES))
