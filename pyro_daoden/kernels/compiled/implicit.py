"""The linear algebra of an implicit Runge–Kutta stage, for one block of lanes.

A stage solves Y = base + w f(Y). Newton's method for that, and every derivative through it, needs the matrix I - w A,
where A is the field's Jacobian. Lanes cannot swap rows on their own, so its LU factors have no pivots. The diagonal
of a system whose fast modes decay makes them needless.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .field import Field, link_at
from .jit import helper
from .lanes import load, store


@helper
def factorise(field: Field, tape: np.ndarray, base: int, weight: Any, lu: np.ndarray) -> None:
    """I - `weight` A at the nodes from `base` on. `lu` gets its factors row by row, with the diagonal inverted."""
    links, states = field.links, len(field.rate)
    for i in range(states):
        for j in range(states):
            store(lu, i * states + j, 1.0 if i == j else 0.0)
        for link in range(links.starts[i], links.starts[i + 1]):
            place = i * states + np.int64(links.reads[link])
            store(lu, place, load(lu, place) - weight * link_at(field, i, link, tape, base))
    for k in range(states):
        inverse = 1.0 / load(lu, k * states + k)
        store(lu, k * states + k, inverse)
        for i in range(k + 1, states):
            share = load(lu, i * states + k) * inverse
            store(lu, i * states + k, share)
            if share != 0:
                for j in range(k + 1, states):
                    store(lu, i * states + j, load(lu, i * states + j) - share * load(lu, k * states + j))


@helper
def solve(lu: np.ndarray, x: np.ndarray) -> None:
    """Replace `x` by (I - w A)⁻¹ x."""
    states = len(x)
    for i in range(states):
        total = load(x, i)
        for j in range(i):
            total = total - load(lu, i * states + j) * load(x, j)
        store(x, i, total)
    for i in range(states - 1, -1, -1):
        total = load(x, i)
        for j in range(i + 1, states):
            total = total - load(lu, i * states + j) * load(x, j)
        store(x, i, total * load(lu, i * states + i))


@helper
def solve_transposed(lu: np.ndarray, x: np.ndarray) -> None:
    """Replace `x` by (I - w A)⁻ᵀ x."""
    states = len(x)
    for i in range(states):
        total = load(x, i)
        for j in range(i):
            total = total - load(lu, j * states + i) * load(x, j)
        store(x, i, total * load(lu, i * states + i))
    for i in range(states - 1, -1, -1):
        total = load(x, i)
        for j in range(i + 1, states):
            total = total - load(lu, j * states + i) * load(x, j)
        store(x, i, total)
