"""The masked Gaussian log-density per time, and its adjoint."""

from __future__ import annotations

import numpy as np

from .jit import kernel


@kernel
def gaussian(
    values: np.ndarray,
    mask: np.ndarray,
    centre: np.ndarray,
    precision: np.ndarray,
    normaliser: np.ndarray,
    terms: np.ndarray,
    centre_grad: np.ndarray,
    log_std_grad: np.ndarray,
) -> None:
    """Fill `terms` `(particle, point)`; or, if `centre_grad` has rows, take them as the seed.

    `centre` is `(particle, point, channel)`, and the gradients come in zeroed.
    """
    adjoint = len(centre_grad) > 0
    for point in range(len(values)):
        for c in range(values.shape[1]):
            if not mask[point, c]:
                continue
            total = 0.0
            for k in range(len(centre)):
                white = (values[point, c] - centre[k, point, c]) * precision[c]
                if adjoint:
                    centre_grad[k, point, c] = terms[k, point] * white * precision[c]
                    total += terms[k, point] * (white * white - 1.0)
                else:
                    terms[k, point] -= 0.5 * white * white + normaliser[c]
            log_std_grad[c] += total
