"""Refuse to read a column of doses as a rate. It would become an infusion that lasts until the next row."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data import statistics
from ..data.observations import Observations
from .ode.field import ode_in


def refuse_as_rates(data: Observations, *fields: Any) -> None:
    """Doses are zero on most rows, and seldom follow each other. The user may have named the interpolation.

    A learned field takes up how long a dose is held, so it is refused only if that differs from dose to dose.
    """
    if data.interpolation_given or not data.control_names:
        return
    part, ode = statistics.sample(data), next(filter(None, map(ode_in, fields)), None)
    inside = np.arange(1, part.shape[1]) < part.lengths.numpy()[:, None]
    controls, lasting = part.controls.numpy(), part.times.diff().numpy()
    for column, name in enumerate(data.control_names):
        given, following = ((own[..., column] != 0) & inside for own in (controls[:, :-1], controls[:, 1:]))
        if not (0 < given.sum() < inside.sum() / 2 and (given & following).sum() < given.sum() / 4):
            continue
        if ode is None:
            is_misread = not np.allclose(lasting[given], lasting[given][0], rtol=0.01, atol=0)
        else:
            is_misread = any(name in rate.names for rate in ode.written.values())
        if is_misread:
            raise ValueError(
                f"The control {name!r} looks like doses, but would act as a rate until each next row. For doses, "
                f'write a jump in an ODE, as in x += {name}. For a rate, pass interpolation="hold" with the data.'
            )
