"""The two Runge–Kutta methods. Both have the order 4.

Y_s = z + Σ_r a[s, r] m_r          m_s = h f(Y_s, t + c[s] h)          z' = z + Σ_s b[s] m_s
"""

from __future__ import annotations

import numpy as np

from .compiled.runge_kutta import Tableau


def _tableau(rows: list[list[float]], weights: list[float]) -> Tableau:
    a = np.array([row + [0.0] * (len(weights) - len(row)) for row in rows])
    return Tableau(a, np.array(weights), a.sum(1))


RK4 = _tableau([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6])

_LAST_STAGE = [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4]
#: Hairer and Wanner's diagonally implicit one. It is L-stable: a decay of any speed ends at its steady state.
SDIRK4 = _tableau(
    [
        [1 / 4],
        [1 / 2, 1 / 4],
        [17 / 50, -1 / 25, 1 / 4],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4],
        _LAST_STAGE,
    ],
    _LAST_STAGE,
)
#: How many steps of RK4 take about as long as one of those.
IMPLICIT_COST = 16
