"""The log-density of `model.mixture.Mixture`, and its adjoint."""

from __future__ import annotations

import math

import numpy as np

from .jit import kernel


@kernel
def log_density(
    z: np.ndarray,
    table: np.ndarray,
    widths: np.ndarray,
    constant: np.ndarray,
    white: np.ndarray,
    shares: np.ndarray,
    values: np.ndarray,
    z_grad: np.ndarray,
    table_grad: np.ndarray,
) -> None:
    """Fill `values` for standardised `z`; or, if `z_grad` has rows, take them as the seed.

    `constant` is each component's log weight and normaliser, and `white` and `shares` are scratch. The zeroed
    `table_grad` gets the gradients by `constant` and by log `widths` in the places of logits and log widths.
    """
    components, states = widths.shape
    square, linked = 1 + 2 * states, table.shape[1] > 1 + 2 * states
    for p in range(len(z)):
        top, total = -1e300, 0.0
        for k in range(components):
            shares[k] = constant[k]
            for i in range(states):
                offset = z[p, i] - table[k, 1 + i]
                for j in range(i if linked else 0):
                    offset += table[k, square + i * states + j] * (z[p, j] - table[k, 1 + j])
                white[k, i] = offset / widths[k, i]
                shares[k] -= 0.5 * white[k, i] * white[k, i]
            top = max(top, shares[k])
        for k in range(components):
            shares[k] = math.exp(shares[k] - top)
            total += shares[k]
        if len(z_grad) == 0:
            values[p] = top + math.log(total)
            continue
        for k in range(components):
            share = values[p] * shares[k] / total
            table_grad[k, 0] += share
            for i in range(states):
                table_grad[k, 1 + states + i] += share * (white[k, i] * white[k, i] - 1.0)
                pull = share * white[k, i] / widths[k, i]
                table_grad[k, 1 + i] += pull
                z_grad[p, i] -= pull
                for j in range(i if linked else 0):
                    link = square + i * states + j
                    table_grad[k, link] -= pull * (z[p, j] - table[k, 1 + j])
                    table_grad[k, 1 + j] += pull * table[k, link]
                    z_grad[p, j] -= pull * table[k, link]
