"""The factor of `StateSpaceModel.marginal`: the likelihood of a float64 copy, tied to the model's own tensors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import torch
from pyro import poutine
from torch import Tensor, nn
from torch.distributions.transforms import ExpTransform, identity_transform

from .. import kernels
from ..compat import own_parameters
from ..data.observations import Observations
from ..data.trimming import trimmed
from ..model.bound import BoundModel
from ..model.fields import PolynomialField, tape_of
from ..model.parameters import FIELD, Entry, Parameters, entries_below, stored_tensor
from ..model.priors import is_positive, prior_of
from ..model.registry import modules_in
from ..model.runs import guessed_path
from ..model.slow_paths import warn_of_slow_path
from ..model.whitening import Whitening
from ..seeding import seeded
from .choice import Likelihood, likelihood_for, obstacle

_TOLERANCE = 1e-5  # standard deviations; tight, so that the value does not depend on where the smoother began
_NODES = 128
_KEPT = 8  # data sets per model, such as the parts of a larger model
_BETTER = 1.0  # nats, for which the smoother's start moves
_CURVATURE_NUDGE = 30  # times that of a first derivative


@dataclass
class _Copy:
    """`likelihood` is that of a copy of the model. It serves while the data and the rest of the model are `fixed`."""

    fixed: list[Any]
    likelihood: Likelihood
    best: float = -math.inf


_copies: WeakKeyDictionary[nn.Module, list[_Copy]] = WeakKeyDictionary()


def _entries(bound: BoundModel) -> list[Entry]:
    """All that a gradient may be wanted for. A larger model may have set plain attributes to its own draws."""
    entries = []
    for entry in entries_below(bound, bound.model, FIELD):
        if entry.has_prior:  # its own bounds may move with other draws
            positive = is_positive(prior_of(entry.module, entry.name, given=bound.values))
            entry = entry._replace(transform=ExpTransform() if positive else identity_transform)
        entries.append(entry)
    for path, module in modules_in(bound.model):
        for name, value in (vars(module) | dict(module.named_buffers(recurse=False))).items():
            if isinstance(value, Tensor) and value.requires_grad:
                entries.append(Entry(f"{path}.{name}", module, name, identity_transform, FIELD))
    return entries


def _live_vector(bound: BoundModel, entries: list[Entry]) -> Tensor:
    pieces = [torch.zeros(0, dtype=torch.float64)]
    for entry in entries:
        module, name = entry.module, entry.name
        if entry.has_prior:
            pieces.append(entry.transform.inv(bound.values[module, name].cpu().double()))
        elif isinstance(module, PolynomialField) and name == "coefficients" and (tape := tape_of(module)):
            pieces.append(tape.coefficients)  # with the whitened step
        else:
            pieces.append(stored_tensor(module, name))
    return torch.cat([piece.cpu().double().flatten() for piece in pieces])


def _fixed(model: nn.Module, entries: list[Entry]) -> list[Any]:
    """What else the likelihood depends on, as far as it can be compared."""
    varying = {(entry.module, entry.name + end) for entry in entries for end in ("", "_unconstrained")}
    found: list[Any] = [[entry.path for entry in entries]]
    for _, module in modules_in(model):
        attributes = vars(module) | own_parameters(module) | dict(module.named_buffers(recurse=False))
        for name, value in () if isinstance(module, Whitening) else attributes.items():
            if isinstance(value, Tensor) and (module, name) not in varying:
                found.append(value.detach().cpu().numpy().tobytes())
            elif isinstance(value, int | float | str | torch.distributions.Distribution):
                found.append(value)
        found.append(id(module))
    return found


def _refuse_random_start(initial: nn.Module) -> None:
    given = [getattr(initial, "distribution", None), *getattr(initial, "entries", ())]
    while given:
        own = given.pop()
        if isinstance(own, Tensor) and own.requires_grad:
            raise ValueError(
                "The prior of the first state depends on a random value, whose gradient would be lost. Make that a "
                'parameter of the ODE, as in initial={"x": "x0"}, or a PyroSample of an initial module.'
            )
        given += vars(own).values() if isinstance(own, torch.distributions.Distribution) else ()


@torch.no_grad()
def _likelihood(bound: BoundModel, data: Observations, entries: list[Entry]) -> Likelihood:
    model = bound.model
    _refuse_random_start(bound.initial)
    with poutine.block(), seeded(0):
        # The draw at hand may be wild, so hidden states are guessed at the search's mode.
        draws = {entry.path: bound.values[entry.module, entry.name] for entry in entries if entry.has_prior}
        double = model.bind(draws | model.found_values())[0][0].double()
        twins = {own: twin for (_, own), (_, twin) in zip(modules_in(model), modules_in(double.model))}
        copied = [
            entry._replace(
                module=twins[entry.module], tied=tuple((twins[own], name) for own, name in entry.tied)
            )
            for entry in entries
        ]
        parameters = Parameters(double, copied)
        batch = double.with_inner_rows(double.model.prepare(trimmed(data)))
        likelihood = likelihood_for(
            parameters, batch, guessed_path(double, batch), tolerance=_TOLERANCE, nodes=_NODES
        )
        likelihood.move_to(parameters.vector)
    if model.has_priors and (reason := obstacle(parameters, batch)):
        warn_of_slow_path(
            model, f"The marginal likelihood of this model is not compiled, and slow, since {reason}."
        )
    return likelihood


def _copy_for(bound: BoundModel, data: Observations, entries: list[Entry]) -> _Copy:
    copies, fixed = _copies.setdefault(bound.model, []), _fixed(bound.model, entries)
    key = [
        part.numpy().tobytes() for part in (data.values, data.mask, data.times, data.controls, data.lengths)
    ]
    fixed += [*key, data.shape, data.interpolation, kernels.enabled()]
    for copy in copies:
        if copy.fixed == fixed:
            return copy
    copies[:] = [_Copy(fixed, _likelihood(bound, data, entries)), *copies[: _KEPT - 1]]
    return copies[0]


class _Gradient(torch.autograd.Function):
    """The gradient as a function of θ, so that second derivatives are differences of it, and not zero."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, gradients: Tensor, likelihood: Likelihood) -> Tensor:
        ctx.vectors, ctx.likelihood = vectors.detach(), likelihood
        return gradients.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, None, None]:
        lengths = (seed.abs() / ctx.likelihood.parameters.nudges(ctx.vectors)).amax(1, keepdim=True)
        size = torch.where(lengths > 0, _CURVATURE_NUDGE / lengths, 1.0)
        with poutine.block():
            up, down = (ctx.likelihood.with_gradient(ctx.vectors + sign * size * seed)[1] for sign in (1, -1))
        return (up - down) / (2 * size), None, None


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vectors: Tensor, likelihood: Likelihood) -> Tensor:
        values, gradients = likelihood.with_gradient(vectors)
        ctx.save_for_backward(vectors, gradients.nan_to_num(0, 0, 0))
        ctx.likelihood = likelihood
        return values.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, None]:
        return seed[:, None] * _Gradient.apply(*ctx.saved_tensors, ctx.likelihood), None


def log_marginal(each: list[BoundModel], data: Observations) -> Tensor:
    """log p(x | θ) under each of the particles, scaled up to the data set if `data` are a minibatch."""
    each[0].model.prepare(data)
    with poutine.block():
        entries = _entries(each[0])
        copy = _copy_for(each[0], data, entries)
        vectors = torch.stack([_live_vector(bound, entries) for bound in each])
        values = _Value.apply(vectors, copy.likelihood) if vectors.requires_grad else copy.likelihood(vectors)
        best, row = values.detach().max(0)
        if best > copy.best + _BETTER:
            copy.best = float(best)
            copy.likelihood.move_to(vectors[row].detach())
    return (values * (data.total / len(data))).to(each[0].loc.device)
