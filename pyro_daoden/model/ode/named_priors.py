"""The distributions that a file may name, since each is fully described by a few numbers."""

from __future__ import annotations

from typing import Any

import pyro.distributions as dist
import torch

#: Their arguments, in the order of their constructors.
ARGUMENTS = {
    "Normal": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "HalfNormal": ("scale",),
    "Cauchy": ("loc", "scale"),
    "HalfCauchy": ("scale",),
    "StudentT": ("df", "loc", "scale"),
    "Laplace": ("loc", "scale"),
    "Uniform": ("low", "high"),
    "Beta": ("concentration1", "concentration0"),
    "Gamma": ("concentration", "rate"),
    "InverseGamma": ("concentration", "rate"),
    "Exponential": ("rate",),
    "Weibull": ("scale", "concentration"),
}


def describe(prior: Any) -> list[Any] | None:
    """Its name and then its arguments; None if it is not one of these."""
    name = type(prior).__name__
    if name not in ARGUMENTS or type(prior) not in (
        getattr(dist, name),
        getattr(torch.distributions, name, None),
    ):
        return None
    return [name, *(getattr(prior, argument).detach().cpu().clone() for argument in ARGUMENTS[name])]


def build(name: str, *arguments: Any) -> Any:
    """The inverse of `describe`."""
    return {own: getattr(dist, own) for own in ARGUMENTS}[name](*arguments, validate_args=True)
