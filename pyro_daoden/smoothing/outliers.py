"""Find the readings that a model, given all the other readings, cannot have produced."""

from __future__ import annotations

import torch
from torch import Tensor

from ..data.observations import Observations
from ..data.outliers import outliers
from ..data.set_aside import Reading, listed, places, without
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.families import describe
from ..model.parameters import Parameters
from ..model.pieces import Pieces
from .linear import Linearised
from .modes import TOLERANCE, mode

_ROUNDS = 6  # an outlier makes its neighbours look like some, and hides smaller ones; two or three rounds settle that
_ROUNDING = 1e-12  # of a reading's variance


def _predictions(system: Linearised, factor: Tensor | None) -> Tensor:
    """Each channel's smoothed value, and the standard deviation of a reading around that, side by side.

    A reading that was smoothed over has drawn the path toward itself. For any other, the path's own error adds.
    """
    bound, slope = system.bound, system.readings.centre_slope
    family = describe(bound.emit(bound.natural(system.z + system.delta), system.batch.conditions))
    of_path = (slope @ system.moments().covariance * slope).sum(-1)
    noise = family.std.square()
    unused = noise + of_path
    if factor is not None:
        response = system.solve(system.shifts(Parameters(bound), factor).states)[0]
        unused = unused + (slope @ response).square().sum(-1)
    variance = torch.where(system.batch.mask, (noise - of_path).clamp(min=_ROUNDING * noise), unused)
    return torch.cat([family.centre, variance.sqrt()], -1)


@torch.no_grad()
def outlying(
    bound: BoundModel, data: Observations, suspects: list[Reading], z: Tensor, factor: Tensor | None = None
) -> list[Reading]:
    """Those of `data`, under a float64 model whose readings are Gaussian.

    `z` are its modes without the `suspects`. `factor` is one of the covariance of the field's parameters.
    """
    data, suspects = data[:], list(places(data, suspects).values())

    def smooth(piece: Batch, start: Tensor) -> tuple[Tensor, Tensor]:
        system = mode(bound, piece, start, tolerance=10 * TOLERANCE)
        return system.z, _predictions(system, factor if suspects else None)

    for _ in range(_ROUNDS):
        others = without(data, suspects)
        batch = bound.with_inner_rows(Batch.of(others, bound.loc))
        pieces = Pieces(batch, z.shape[-1], 0 if factor is None else factor.shape[1])
        paths, predictions = zip(*pieces.each(smooth, z))
        z = pieces.paths(paths, z)
        predicted = pieces.paths(predictions, z.new_ones(*z.shape[:2], 2 * data.shape[2]))
        centre, sd = batch.at_readings(predicted).chunk(2, -1)
        errors = (data.values - centre) / sd
        if (sides := data.censored) is not None:  # a truth beyond its limit is no error
            errors = errors.masked_fill(errors * sides < 0, 0.0)
        found = listed(data, outliers(errors.numpy(), ~others.mask.numpy()))
        if set(found) == set(suspects):
            break
        suspects = found
    return suspects
