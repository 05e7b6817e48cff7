"""Choose the terms that a Gaussian likelihood of the coefficients supports.

Monomials are nearly collinear on an attractor, so a greedy pass often ends in a poor subset. The
search therefore also exchanges terms, and starts from both the full and the present set.
"""

from __future__ import annotations

import numpy as np


def _descend(
    precision: np.ndarray, pull: np.ndarray, active: np.ndarray, price: float
) -> tuple[np.ndarray, float]:
    """Take the best single removal, addition or exchange until none lowers χ² + price · terms."""
    active = active.copy()
    for _ in range(20 * len(pull)):
        inside, outside = np.flatnonzero(active), np.flatnonzero(~active)
        covariance = np.linalg.inv(precision[np.ix_(inside, inside)])
        mean, variance = covariance @ pull[inside], np.diag(covariance)
        cost = price * len(inside) - mean @ pull[inside]
        links = covariance @ precision[np.ix_(inside, outside)]
        rest = pull[outside] - precision[np.ix_(outside, inside)] @ mean
        room = np.diag(precision)[outside] - (precision[np.ix_(inside, outside)] * links).sum(0)
        # Rows are removals and columns additions; the last of each stands for none.
        change = np.zeros((len(inside) + 1, len(outside) + 1))
        change[:-1, -1] = mean**2 / variance - price
        change[-1, :-1] = price - rest**2 / np.maximum(room, 1e-14)
        freed = (rest + links * (mean / variance)[:, None]) ** 2 / np.maximum(
            room + links**2 / variance[:, None], 1e-14
        )
        change[:-1, :-1] = (mean**2 / variance)[:, None] - freed
        drop, add = np.unravel_index(change.argmin(), change.shape)
        if change[drop, add] > -1e-6:
            break
        active[inside[drop : drop + 1]], active[outside[add : add + 1]] = False, True
    return active, cost


def best_subset(precision: np.ndarray, pull: np.ndarray, start: np.ndarray, price: float) -> np.ndarray:
    """The terms that minimise χ² + `price` · terms, for the log-likelihood pullᵀθ - ½ θᵀ precision θ."""
    unit = 1 / np.sqrt(np.diag(precision))
    precision, pull = precision * unit * unit[:, None] + 1e-12 * np.eye(len(unit)), pull * unit
    starts = start, np.ones_like(start), np.zeros_like(start)
    return min((_descend(precision, pull, active, price) for active in starts), key=lambda found: found[1])[0]
