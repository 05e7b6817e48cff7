"""The Gaussian log-density of the observed channels."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .compiled.emission import gaussian
from .door import array, expect, first_order

_ROOT = math.sqrt(2 * math.pi)


@first_order
class _Masked(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loc: Tensor, std: Tensor, value: Tensor, mask: Tensor) -> Tensor:
        shape, scale = (mask.shape[:-1].numel(), len(std)), array(std)
        centre = array(loc, -1, *shape)
        with np.errstate(all="ignore"):  # it surfaces as a non-finite loss
            ctx.inputs = array(value, *shape), array(mask, *shape), centre, 1 / scale, np.log(scale * _ROOT)
        terms = np.zeros(centre.shape[:2], np.float32)
        gaussian(*ctx.inputs, terms, centre[:0], np.zeros(len(std)))
        return torch.from_numpy(terms.reshape(loc.shape[:-1]))

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        centre, precision = ctx.inputs[2:4]
        by_loc, by_log_std = np.zeros_like(centre), np.zeros(len(precision))
        gaussian(*ctx.inputs, array(seed, *centre.shape[:2]), by_loc, by_log_std)
        by_std = torch.from_numpy(by_log_std).float() * torch.from_numpy(precision)
        return torch.from_numpy(by_loc.reshape(*seed.shape, -1)), by_std, None, None


def gaussian_log_prob(loc: Tensor, std: Tensor, value: Tensor, mask: Tensor) -> Tensor:
    """Per time, the sum over the channels that `mask` keeps. `loc` may have leading particles."""
    expect("the values", value, mask.shape)
    expect("the emission's centre", loc, mask.shape, leading=True)
    expect("the observation noise", std, mask.shape[-1:])
    return _Masked.apply(loc, std, value, mask)
