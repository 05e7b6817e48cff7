"""A field's free parameters as one unconstrained vector, for second-order methods."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import biject_to, transform_to

from .bound import Parts, Pins, pinned, prior_of, priors_in
from .fields import MLPField, PolynomialField


class Entry(NamedTuple):
    """The attribute `name` of `module` is `transform` of a stretch of the vector."""

    path: str
    module: Any
    name: str
    transform: Any
    start: Tensor
    parameter: Tensor | None


class CoefficientPosterior(NamedTuple):
    """A Gaussian over the vector: `mean + factor · ε`. `factor` has fewer columns after pruning.

    `in_noise` says that the process noise stands for this uncertainty, and for nothing else.
    """

    mean: Tensor
    factor: Tensor
    in_noise: bool = False

    def draw(self, count: int) -> Tensor:
        """`(count, coefficient)` offsets from the mean, in opposite pairs so that few draws do not shift it."""
        white = torch.randn((count + 1) // 2, self.factor.shape[1]).to(self.factor)
        return torch.cat([white, -white])[:count] @ self.factor.T


def _entries(parts: Parts) -> list[Entry]:
    if parts.stock_transition is None:
        return []
    field, entries = parts.transition.field, []
    for path, module in field.named_modules():
        constraints = vars(module).get("_pyro_params", {})
        for stored, parameter in module.named_parameters(recurse=False):
            if parameter.requires_grad:
                name = stored.removesuffix("_unconstrained")
                transform = transform_to(constraints[name][0]) if name in constraints else None
                name = stored if transform is None else name
                entries.append(
                    Entry(
                        f"{path}.{name}".lstrip("."), module, name, transform, parameter.detach(), parameter
                    )
                )
    for path, key in priors_in(field).items():
        if key in parts.pins:
            with pinned(parts.pins):
                transform = biject_to(prior_of(*key).support)
            entries.append(Entry(path, *key, transform, transform.inv(parts.pins[key].detach()), None))
    return entries


class Coefficients:
    """Trainable parameters and `PyroSample` attributes of the field in `parts`."""

    def __init__(self, parts: Parts) -> None:
        self.parts, self.entries = parts, _entries(parts)
        self.sizes = [entry.start.numel() for entry in self.entries]
        #: The present values.
        self.vector = torch.cat(
            [parts.loc[:0], *(entry.start.flatten().to(parts.loc) for entry in self.entries)]
        )

    def _pieces(self, vector: Tensor) -> list[tuple[Entry, Tensor]]:
        pieces = vector.to(self.parts.loc).split(self.sizes)
        return [(entry, piece.reshape(entry.start.shape)) for entry, piece in zip(self.entries, pieces)]

    def pins(self, vector: Tensor) -> Pins:
        """The attributes' values at `vector`."""
        return {
            (e.module, e.name): x if e.transform is None else e.transform(x) for e, x in self._pieces(vector)
        }

    def at(self, vector: Tensor) -> Parts:
        """The model with these coefficients, differentiable in them."""
        return self.parts.with_pins(self.pins(vector))

    @torch.no_grad()
    def store(self, vector: Tensor) -> None:
        """Write `vector` into the parameters. Attributes with priors have no place to store a value."""
        for entry, piece in self._pieces(vector):
            if entry.parameter is not None:
                entry.parameter.copy_(piece)

    def log_prior(self, vector: Tensor) -> Tensor:
        """The density of the user's priors, on the unconstrained scale."""
        total, pins = vector.sum() * 0, self.parts.pins | self.pins(vector)
        for entry, free in self._pieces(vector):
            if entry.parameter is None:
                with pinned(pins):
                    prior, value = prior_of(entry.module, entry.name), pins[entry.module, entry.name]
                total = (
                    total + prior.log_prob(value) + entry.transform.log_abs_det_jacobian(free, value).sum()
                )
        return total

    def nonlinear(self) -> Tensor:
        """Which coefficients belong to a polynomial's terms of degree 2 and up."""
        flags: list[bool] = []
        for entry, size in zip(self.entries, self.sizes):
            learned = entry.parameter is not None and isinstance(entry.module, PolynomialField)
            flags += (
                [len(m) > 1 for m in entry.module.monomials] * len(entry.start) if learned else [False] * size
            )
        return torch.tensor(flags, dtype=torch.bool)

    def groups(self) -> Tensor:
        """Per coefficient, the number of the group whose Gaussian prior it shares, or -1 for none.

        A polynomial's terms are grouped by their degree, and by their degree in the equation's own state.
        """
        labels: list[Any] = []
        owners: dict[nn.Module, MLPField] = {}
        for module in self.parts.transition.modules():
            if isinstance(module, MLPField):
                owners |= dict.fromkeys(module.modules(), module)
        for entry, size in zip(self.entries, self.sizes):
            field = entry.module
            if entry.parameter is not None and isinstance(field, PolynomialField):
                for state in range(len(entry.start)):
                    inputs = field.inputs(state)
                    labels += [(field, len(m), sum(inputs[j] == state for j in m)) for m in field.monomials]
            else:
                labels += [entry.path if entry.parameter is not None and field in owners else None] * size
        numbers = {label: number for number, label in enumerate(dict.fromkeys(filter(None, labels)))}
        return torch.tensor([numbers.get(label, -1) for label in labels], dtype=torch.long)
