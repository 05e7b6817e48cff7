"""Keep a move of θ on the ridge of its terms.

The data fix a term such as c·x/(k + x) far better than its two numbers, which lie along a curved ridge. A Gaussian draw
or a Newton step leaves that ridge, and its field would be much worse than the data allow. So it keeps its constants,
and takes the coefficients that come closest to the field which the linearised model meant by it.
"""

from __future__ import annotations

import numpy as np

from .library import Choice, Layout, Library

_POINTS = 64  # of the path per coefficient of an equation, at which fields are compared
_RESOLVED = 1e-6  # of the largest singular value; terms that differ by less keep their drawn coefficients


def _slopes(layout: Layout, theta: np.ndarray, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Of the standardised field by θ: `(state and point, place)`."""
    slopes = layout.at(theta).slopes_at(points) / scale[:, None, None]
    return slopes.transpose(0, 2, 1).reshape(-1, len(theta))


def along_ridge(
    library: Library, choice: Choice, z: np.ndarray, start: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """The θ that each row of `moves` leads to from `start`, for a model with the path `z`."""
    thetas, count = start + moves, len(choice)
    if count == len(start):
        return thetas
    layout, scale = library.layout(choice), library.states.scale
    points = library.points(z)[:: 1 + len(z) * len(scale) // (_POINTS * count)].copy()
    central = _slopes(layout, start, points, scale)
    for theta in thetas:
        terms = _slopes(layout, theta, points, scale)[:, :count]
        meant = central[:, :count] @ theta[:count] + central[:, count:] @ (theta - start)[count:]
        if np.isfinite(meant.sum() + terms.sum()):
            theta[:count] += np.linalg.lstsq(terms, meant - terms @ theta[:count], rcond=_RESOLVED)[0]
    return thetas
