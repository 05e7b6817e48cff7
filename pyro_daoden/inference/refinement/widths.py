"""What the data say about the width of a group's Gaussian prior, under the quadratic model of the likelihood.

Along each axis of the group's information a, with the score b at zero, a width w has the evidence

    exp(b² v / 2) / √(1 + a w²)          v = w² / (1 + a w²)

and leaves that coefficient the posterior N(v b, v). The width itself has the weak prior of a noise level.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...model.noise_priors import weak_log_prior

NARROWEST, WIDEST = 1e-4, 5.0  # priors on standardised coefficients: all but zero, and all but flat
_GRID = 200


class WidthPosterior(NamedTuple):
    """On a `grid` of widths: their posterior `weights`, and the coefficients' mean `square`.

    The best width has the `gain`, in nats, over a width of zero.
    """

    grid: Tensor
    weights: Tensor
    square: Tensor
    gain: float

    @classmethod
    def of(cls, information: Tensor, score: Tensor) -> WidthPosterior:
        """From the group's information and its score at zero, once all other parameters have taken their share."""
        grid = torch.logspace(math.log10(NARROWEST), math.log10(WIDEST), _GRID, dtype=torch.float64)
        values, axes = torch.linalg.eigh(information)
        volume = 1 + values.clamp(min=0) * grid[:, None].square()
        variance, pull = grid[:, None].square() / volume, (score @ axes).square()
        log_evidence = (pull * variance - volume.log()).sum(1) / 2
        weights = (log_evidence + weak_log_prior(grid.log())).softmax(0)
        return cls(grid, weights, (variance + pull * variance.square()).sum(1), float(log_evidence.max()))

    def equivalent(self) -> float:
        """The one width under which the coefficients have the same mean square as with the width integrated out."""
        rising = self.square.cummax(0).values.numpy()
        return float(np.exp(np.interp(float(self.weights @ self.square), rising, self.grid.log().numpy())))
