"""Pick the quickest way to log p(x | θ) that serves a model."""

from __future__ import annotations

from torch import Tensor

from ..model.batch import Batch
from ..model.parameters import Parameters
from ..smoothing.modes import TOLERANCE
from . import programs
from .compiled import CompiledLikelihood
from .general import GeneralLikelihood

Likelihood = CompiledLikelihood | GeneralLikelihood


def obstacle(parameters: Parameters, batch: Batch) -> str | None:
    """What keeps this likelihood out of the kernel, if anything."""
    if any(
        entry.module is parameters.bound.noise and entry.name == "network" for entry in parameters.entries
    ):
        return "its process noise depends on the state"
    return programs.obstacle(parameters.bound, batch)


def likelihood_for(
    parameters: Parameters,
    batch: Batch,
    z: Tensor,
    *,
    given_first: bool = False,
    tolerance: float = TOLERANCE,
    nodes: int = 32,
) -> Likelihood:
    """The arguments are those of `CompiledLikelihood`."""
    if obstacle(parameters, batch) is None:
        return CompiledLikelihood(parameters, batch, z, given_first, tolerance, nodes)
    return GeneralLikelihood(parameters, batch, z, given_first, tolerance)
