"""A fit whose own data had outliers expects some in other data too."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from pyro import poutine

from ..callers import user_level
from ..data import statistics
from ..data.observations import Observations
from ..data.outliers import outliers
from ..data.set_aside import Reading, glitches_in, in_words, listed, without
from ..guides.laplace import smoother_for
from ..inference.refinement.problem import obstacle
from ..smoothing.outliers import outlying
from .posterior import Posterior


@torch.no_grad()
@poutine.block()
def outliers_in(posterior: Posterior, data: Observations) -> list[Reading]:
    """Under a fit with Gaussian readings. If the smoother is out of reach, those that show without a model."""
    suspects, bound = glitches_in(data), posterior.bound
    if obstacle(bound) or statistics.sample(data) is not data:
        return suspects
    batch = bound.with_inner_rows(posterior.model.prepare(without(data, suspects)))
    factor = posterior.refinement.factor if posterior.refinement and posterior.is_refined else None
    try:
        z = torch.cat([system.z for _, system in smoother_for(posterior.guide).systems(bound, batch)])
        return outlying(bound.double(), data, suspects, z, factor)
    except (FloatingPointError, torch.linalg.LinAlgError):
        return suspects


def _without(data: Observations, found: list[Reading]) -> Observations:
    if found:
        warnings.warn(
            f"Like some of the training data, these readings are set aside as outliers: {in_words(found, data)}.",
            stacklevel=user_level(),
        )
    return without(data, found)


def screened(posterior: Posterior, data: Any) -> Observations:
    """`data` without the outliers that the fit knows, and without any others if it knows some."""
    data = posterior.model.observations(data)
    if not posterior.model.set_aside or posterior.is_training(data):
        return data
    return _without(data, outliers_in(posterior, data))


def without_surprises(posterior: Posterior, data: Observations, innovations: torch.Tensor) -> Observations:
    """The same for a few new rows, by their whitened `innovations`. Only the earliest go, since they spoil the rest."""
    if not posterior.model.set_aside:
        return data
    flags = outliers(innovations.numpy())
    rows = flags.any(-1, keepdims=True)
    return _without(data, listed(data, flags & (rows.cumsum(1) == 1)))
