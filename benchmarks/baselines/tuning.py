"""Choose among fitted fields by the validation observations alone.

The error of a forecast that starts at a noisy observation favours fields that contract too much. So each
candidate may first fit its own starting state to each window of half a time unit, and is judged by the mean
square misfit that remains on the values really observed. Windows are averaged geometrically, so that the few
whose start was not found do not decide. All windows count on Lorenz-63, and 25 on a ring. Candidates whose
free runs stay bounded come first.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from .problem import Model, Problem, interpolate

WINDOW, RING_WINDOWS, FREE_RUN = 0.5, 25, 1000
# The part of a window that each Gauss–Newton step sees. Growing it keeps the fit out of local minima.
SHARES = (0.2, 0.4, 0.6, 0.8, 1, 1, 1)
_NUDGE, _PRIOR = 1e-6, 0.1
_WORST = 4.0  # the misfit of a window whose run diverged, in squared standard deviations


def _windows(values: np.ndarray, problem: Problem) -> np.ndarray:
    length = min(values.shape[1], round(WINDOW / problem.dt))
    cut = values[:, : values.shape[1] // length * length].reshape(-1, length, values.shape[-1])
    return cut[:: max(1, len(cut) // RING_WINDOWS)] if problem.ring else cut


def _errors(model: Model, observed: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """`(window, start, value)`: standardised errors of runs from `starts`, zero where unobserved."""
    paths = np.concatenate([starts[:, :, None], model.rollout(starts, observed.shape[1] - 1)], 2)
    errors = np.where(np.isnan(observed[:, None]), 0, (paths - observed[:, None]) / model.scale)
    return errors.reshape(*starts.shape[:2], -1)


def _misfit(model: Model, observed: np.ndarray, start: np.ndarray) -> float:
    identity, guess = np.eye(len(model.scale)), start
    nudges = _NUDGE * model.scale * np.vstack([0 * model.scale, identity])
    for share in SHARES:
        errors = _errors(model, observed[:, : math.ceil(share * observed.shape[1])], start[:, None] + nudges)
        errors = np.where((np.abs(errors) < 100).all((1, 2))[:, None, None], errors, 0)
        jacobian = (errors[:, 1:] - errors[:, :1]) / _NUDGE
        normal = jacobian @ jacobian.swapaxes(1, 2) + _PRIOR * identity
        gradient = jacobian @ errors[:, 0, :, None] + _PRIOR * ((start - guess) / model.scale)[..., None]
        start = start - model.scale * np.linalg.solve(normal, gradient)[..., 0].clip(-1, 1)
    squares = (_errors(model, observed, start[:, None]) ** 2).sum((1, 2))
    misfits = squares / (~np.isnan(observed)).sum((1, 2)).clip(1)
    return float(np.exp(np.log(np.fmin(misfits, _WORST).clip(1e-20)).mean()))


def choose(candidates: Iterable[tuple[str, Model]], problem: Problem) -> tuple[Model, list[str]]:
    """The best of the labelled `candidates`, with notes that list them all."""
    observed = _windows(problem.validation, problem)
    starts = _windows(interpolate(problem.validation), problem)[:, 0]
    ranked = [(_misfit(model, observed, starts), label, model) for label, model in candidates]
    ranked.sort(key=lambda entry: entry[0])
    bounded = (entry for entry in ranked if np.isfinite(entry[2].rollout(starts[:5], FREE_RUN)).all())
    _, label, model = next(bounded, ranked[0])
    return model, [f"Chose {label}.", *(f"{name}: validation misfit {x:.5g}" for x, name, _ in ranked)]
