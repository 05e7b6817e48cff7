"""The log-density of the mixture of Gaussians behind `InitialState`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .compiled.mixture import log_density
from .door import array, expect, first_order


@first_order
class _LogProb(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, value: Tensor, table: Tensor, floor: float, loc: np.ndarray, scale: np.ndarray
    ) -> Tensor:
        rows, states = array(table).astype(float), len(loc)
        with np.errstate(all="ignore"):  # it surfaces as a non-finite loss
            logits = rows[:, 0] - np.logaddexp.reduce(rows[:, 0])
            widths = floor + np.exp(rows[:, 1 + states : 1 + 2 * states])
            constant = logits - np.log(widths * scale * math.sqrt(2 * math.pi)).sum(1)
            z = (array(value, -1, states) - loc) / scale
        ctx.inputs = z, rows, widths, constant, np.empty(widths.shape), np.empty(len(rows))
        ctx.rest, out = (logits, floor, scale), np.empty(len(z), np.float32)
        log_density(*ctx.inputs, out, z[:0], rows[:0])
        return torch.from_numpy(out.reshape(value.shape[:-1]))

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        (z, rows, widths), (logits, floor, scale) = ctx.inputs[:3], ctx.rest
        by_z, by_table, seeds = np.zeros(z.shape, z.dtype), np.zeros(rows.shape), array(seed, -1)
        log_density(*ctx.inputs, seeds, by_z, by_table)
        with np.errstate(all="ignore"):
            by_table[:, 0] -= np.exp(logits) * seeds.sum()
            by_table[:, 1 + len(scale) : 1 + 2 * len(scale)] *= 1 - floor / widths
            grads = (by_z / scale).reshape(*seed.shape, len(scale)), by_table.astype(np.float32)
        return *map(torch.from_numpy, grads), None, None, None


def mixture_log_prob(value: Tensor, table: Tensor, floor: float, loc: Tensor, scale: Tensor) -> Tensor:
    """The arguments after `value` are those of `model.mixture.Mixture`."""
    states = len(loc)
    links = states**2 if table.shape[-1] > 1 + 2 * states else 0
    expect("the first states", value, [states], leading=True)
    expect("the first state's scale", scale, [states])
    expect("the mixture's table", table, [len(table), 1 + 2 * states + links])
    return _LogProb.apply(value, table, floor, array(loc), array(scale))
