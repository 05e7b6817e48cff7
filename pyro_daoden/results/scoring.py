"""Score a fit on a simulated test set."""

from __future__ import annotations

import numpy as np

from ..arguments import check_count
from ..data.observations import Observations
from .fit import Fit
from .scores import Scores, horizon, reconstruction_error, running_error

RECONSTRUCTED = 150


def score(
    result: Fit,
    data: Observations,
    states: np.ndarray,
    *,
    lambda1: float,
    spread: float | None = None,
    ends: int = 23,
    lyapunov_steps: int = 20_000,
    lyapunov_starts: int | None = None,
) -> Scores:
    """The paper's scores of `result` on test `data` with true `states` `(sequence, time, state)`.

    Args:
        lambda1: the true largest Lyapunov exponent, which sets the unit of `pi`.
        spread: the mean standard deviation of the true states; by default that of `states`.
        ends: the steps that `rec` leaves out at each end: 23 for Lorenz-63 and 40 for Lorenz-96.
        lyapunov_steps: the length of the runs behind the learned `lambda1`.
        lyapunov_starts: how many of the first test sequences start such a run; by default all.
    """
    if lyapunov_starts is not None:
        check_count("lyapunov_starts", lyapunov_starts)
    states, expected = np.asarray(states), (*data.shape[:2], result.model.units.shown)
    if states.shape != expected or states.shape[1] <= max(4, 2 * ends):
        raise ValueError(
            f"states has shape {states.shape}; expected {expected}, with more than {max(4, 2 * ends)} steps."
        )
    error = running_error(result.simulate(states[:, 0], states.shape[1] - 1).values, states)
    mean = result.reconstruct(data[:, :RECONSTRUCTED], num_samples=200).values.mean(0)
    exponents = result.lyapunov(states[:lyapunov_starts, 0], steps=lyapunov_steps, count=1)
    return Scores(
        e4=float(error[:, 3].mean()),
        rec=reconstruction_error(mean, states, ends),
        rec_all=reconstruction_error(mean, states),
        pi=horizon(error, spread or float(states.std((0, 1)).mean()), data.dt, lambda1),
        lambda1=float(exponents.values.mean()),
    )
