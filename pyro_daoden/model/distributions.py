"""The distributions of the sample sites. Each event is a whole sequence, `(time, state or channel)`."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from ..data.span import sources
from .batch import Batch
from .bound import BoundModel, draw
from .gaussian import CorrelatedNormal


def broadcast(*shapes: Sequence[int]) -> torch.Size:
    """`torch.broadcast_shapes`, in a fraction of its time."""
    first = shapes[0]
    return torch.Size(first if all(shape == first for shape in shapes) else np.broadcast_shapes(*shapes))


def widen(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """`tensor` broadcast against `shape`."""
    whole = broadcast(tensor.shape, shape)
    return tensor if whole == tensor.shape else tensor.expand(whole)


class OverSequences(TorchDistribution):
    """Base for distributions whose parameters are per sequence, and shared by any particles."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.independent(constraints.real, 2)

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(torch.Size(shape[:-2]), torch.Size(shape[-2:]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        if batch_shape == self._batch_shape:
            return self
        other = copy.copy(self)
        OverSequences.__init__(other, broadcast(self.batch_shape, batch_shape) + self.event_shape)
        return other

    def check(self, value: Tensor) -> None:
        if value.shape[-2:] != self.event_shape:
            raise ValueError(
                f"Expected a value whose shape ends in {tuple(self.event_shape)}, but got {tuple(value.shape)}."
            )


class Trajectory(OverSequences):
    """p(z_0) ∏ p(z_k | z_{k-1}) for k < n, ∏ p(z_k | z_{k-n}) from there on."""

    def __init__(self, bound: BoundModel, batch: Batch, n_step: int) -> None:
        self.bound, self.batch, self.n_step, self.span = bound, batch, n_step, batch.span(n_step)
        super().__init__((len(batch), batch.steps, len(bound.loc)))

    def later_log_prob(self, z: Tensor, parents: Tensor | None = None) -> Tensor:
        """The terms of times 1.., all at once."""
        if self.batch.steps == 1:
            return z.new_zeros((*z.shape[:-2], 0))
        return self.batch.drop_padding(self.bound.later_log_prob(z, self.span, self.n_step, parents))

    def time_log_prob(self, value: Tensor, parents: Tensor | None = None) -> Tensor:
        """The term of each time."""
        z = widen(value.to(self.bound.loc), self.shape())
        first = self.bound.start(self.batch).log_prob(z[..., 0, :]).to(z)
        return torch.cat([first.unsqueeze(-1), self.later_log_prob(z, parents)], -1)

    def log_prob(self, value: Tensor) -> Tensor:
        self.check(value)
        z = value.to(self.bound.loc)
        z = widen(z, self.shape())
        return self.bound.start(self.batch).log_prob(z.select(-2, 0)).to(z) + self.later_log_prob(z).sum(-1)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        path = [self.bound.first_states((*sample_shape, *self.batch_shape[:-1]), self.batch)]
        for step, source in enumerate(sources(self.batch.steps, self.n_step).tolist()):
            state = draw(self.bound.step(path[source], self.span.at(step)))
            path.append(torch.where(self.batch.active[:, step, None], state, path[source]))
        return torch.stack(path, -2)


class Measurements(OverSequences):
    """The emission of a trajectory. It scores observed entries only, and samples all of them."""

    def __init__(self, entries: Any, mask: Tensor) -> None:
        self.entries, self.observed = entries, mask
        super().__init__(broadcast(entries.batch_shape, mask.shape))

    def entry_log_prob(self, value: Tensor) -> Tensor:
        """The term of each entry, and zero where it is missing."""
        # Masking only the result would still send NaN into the gradients. 1 is inside most supports.
        filler = 1.0
        with suppress(NotImplementedError):  # a user's distribution need not declare one
            if isinstance(support := self.entries.support, constraints.interval):
                filler = (support.lower_bound + support.upper_bound) / 2
        filled = torch.where(self.observed, value, filler)
        if isinstance(self.entries, CorrelatedNormal):
            return torch.where(self.observed, self.entries.conditional_log_prob(filled, self.observed), 0.0)
        return torch.where(self.observed, self.entries.log_prob(filled), 0.0)

    def time_log_prob(self, value: Tensor) -> Tensor:
        """The term of each time."""
        return self.entry_log_prob(value).sum(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        self.check(value)
        total = self.time_log_prob(value).sum(-1)
        return widen(total, self.batch_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.entries.expand(self.shape(sample_shape)).sample()


class Stacked(OverSequences):
    """One distribution per particle, for particles that differ in their random parameters.

    A user's field cannot be expected to broadcast over those, so it is called once for each.
    """

    def __init__(self, members: Sequence[Any], particles: torch.Size) -> None:
        self.members, self.particles, self.has_rsample = members, particles, members[0].has_rsample
        self._drawn: tuple[Tensor, list[Tensor]] | None = None
        super().__init__(particles + members[0].shape())

    def _join(self, draws: list[Tensor], leading: int) -> Tensor:
        value = torch.stack(draws, leading).unflatten(leading, self.particles)
        self._drawn = value, draws
        return value

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._join([member.sample(sample_shape) for member in self.members], len(sample_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._join([member.rsample(sample_shape) for member in self.members], len(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        shape = broadcast(value.shape, self.shape())
        own = self._drawn is not None and self._drawn[0] is value
        values = self._drawn[1] if own else split_particles(value.expand(shape), self.particles)  # type: ignore[index]
        terms = [member.log_prob(part) for member, part in zip(self.members, values)]
        return torch.stack(terms, -2).reshape(shape[:-2])


def split_particles(z: Tensor, particles: torch.Size) -> Sequence[Tensor]:
    """One `(..., sequence, time, state)` per particle."""
    z = widen(z, (*particles, 1, 1, 1))
    return z.flatten(-3 - len(particles), -4).unbind(-4)


def stack(members: Sequence[Any], particles: torch.Size) -> Any:
    """The only member if there are no particles, and otherwise their `Stacked`."""
    return Stacked(members, particles) if particles else members[0]
