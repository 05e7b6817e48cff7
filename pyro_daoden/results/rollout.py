"""Tell the user of rollouts that diverged."""

from __future__ import annotations

import warnings

from torch import Tensor

from ..callers import user_level


class DivergenceWarning(UserWarning):
    """Rollouts left every plausible range. They are NaN from there on."""


def report_divergence(path: Tensor, timed: bool = True) -> None:
    """Warn if any of the rollouts `(..., time, state)` diverged."""
    lost = path[..., 0].isnan().flatten(0, -2)
    if lost.any():
        when = f", the first at step {int(lost.any(0).int().argmax()) + 1}," * timed
        warnings.warn(
            f"{int(lost[:, -1].sum())} of {len(lost)} rollouts diverged{when} and are NaN from there on. The "
            "learned field is unstable there: start nearer the data, or fit more data or a simpler field.",
            DivergenceWarning,
            stacklevel=user_level(),
        )
