"""Small data on which to try a user's guide."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ...data import statistics
from ...data.observations import Observations, minibatch, with_values
from ...state_space import StateSpaceModel

_EXAMPLE_STEPS = 64  # enough for a wide convolution, and quick for any network


def affordable(data: Observations) -> Observations:
    """All of `data`, or a minibatch of a very large set."""
    count = len(statistics.sample(data))
    return data if count == len(data) else minibatch(data, np.arange(count))


def piece(data: Observations) -> Observations:
    """Copies of the start of the last sequence, in another shape than that of `data`."""
    steps = min(_EXAMPLE_STEPS, int(data.lengths[-1]), max(1, data.shape[1] - 1))
    copies = data[[len(data) - 1] * (3 if len(data) == 2 else 2), :steps]
    return with_values(copies, copies.values.numpy())


def simulated(model: StateSpaceModel, given: dict[str, Tensor]) -> Observations:
    """Readings of a typical state, to try a guide on."""
    bound, units = model.bind(given)[0][0], model.part("units")
    values = bound.emit(bound.loc.expand(2, _EXAMPLE_STEPS, -1), None).sample()
    controls = units.typical_controls.expand(2, _EXAMPLE_STEPS, -1)
    names = {"names": units.channel_names, "control_names": units.control_names}
    return model.observations(Observations(values, controls=controls, **names))
