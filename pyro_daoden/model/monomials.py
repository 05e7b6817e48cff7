"""The linear map from a field's standardised coefficients to those in data units."""

from __future__ import annotations

import itertools
from collections import Counter

import torch
from torch import Tensor

from .fields import PolynomialField


def to_data_units(field: PolynomialField) -> Tensor:
    """Expanding each ∏ (v - loc) / scale gives a `(coefficient, coefficient)` matrix, in float64."""
    inputs = field.inputs(0)
    loc, scale = field.loc.double().cpu()[inputs].tolist(), field.scale.double().cpu()[inputs].tolist()
    number = {monomial: index for index, monomial in enumerate(field.monomials)}
    block = torch.zeros(len(number), len(number), dtype=torch.float64)
    for column, monomial in enumerate(field.monomials):
        for kept in itertools.product((True, False), repeat=len(monomial)):
            weight = 1.0
            for j, keep in zip(monomial, kept):
                weight *= (1 if keep else -loc[j]) / scale[j]
            block[number[tuple(itertools.compress(monomial, kept))], column] += weight
    rates = field.scale.double().cpu()[: len(field.coefficients)] / field.time_scale
    return torch.kron(torch.diag(rates), block)


def powers(monomial: tuple[int, ...], names: list[str]) -> list[tuple[str, int]]:
    """A monomial as variables with their exponents."""
    return [(names[j], power) for j, power in Counter(monomial).items()]
