"""Whether one model explains the data better than another, from their log-evidence on each piece of the data.

A piece on which the smoother ends in a wrong mode can outweigh all others. So the totals leave out the most
extreme differences on both sides.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special
from torch import Tensor

LEVEL = 0.01  # the chance of preferring a model that is no better
_TRIMMED = 0.05  # of the pieces on each side; the smoother loses fewer
_HOPELESS = 1e6  # nats, in place of the difference where one model overflowed


def _winsorised(gains: Tensor | np.ndarray) -> np.ndarray:
    ordered = np.sort(np.nan_to_num(np.asarray(gains), posinf=_HOPELESS, neginf=-_HOPELESS))
    cut = int(_TRIMMED * len(ordered))
    return ordered.clip(ordered[cut], ordered[-1 - cut])


def exceeds_chance(gains: Tensor | np.ndarray, parameters: float) -> bool:
    """The likelihood-ratio test: whether `gains` are more than so many further `parameters` fit by chance."""
    return bool(2 * _winsorised(gains).sum() > special.chdtri(max(parameters, 1.0), LEVEL))


def clearly_positive(gains: Tensor | np.ndarray) -> bool:
    """`exceeds_chance` for noisy estimates of the evidence, whose total must also stand out from their scatter."""
    gains = _winsorised(gains)
    error = gains.std(ddof=1) * math.sqrt(len(gains)) if len(gains) > 1 else 0.0
    return exceeds_chance(gains, 1) and bool(gains.sum() > special.ndtri(1 - LEVEL) * error)
