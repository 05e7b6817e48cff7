"""Rate every term on offer by one Newton step from a fit, in which the other parameters move too: the score test.

A term may join the fit's own, or take the place of one. That matters since a fit which lacks a term is a poor place to
linearise, while one with a stand-in for it is a good one.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...search import Starts
from .trials import Free, Trial, Trials, keys_of
from .writing import Addition

_AT_ONCE = 40  # terms in one model; each costs a pass, and lengthens all the others' passes
_ALIKE = 0.9999  # the correlation of two parameters' effects, from which on they are one
_LEAST_GAIN = 1.0  # nats


class Promise(NamedTuple):
    """By how many nats these `additions` would raise the evidence, and the parameters at which they would."""

    additions: tuple[Addition, ...]
    gain: float
    free: Free


class _Quadratic(NamedTuple):
    """The log-posterior around `vector`, under priors of these `widths`. `keys` has one for each place."""

    keys: list[str | int]
    vector: Tensor
    gradient: Tensor
    precision: Tensor
    widths: Tensor

    def places(self, keys: Collection[str | int]) -> Tensor:
        return torch.tensor([key in keys for key in self.keys])

    def optimum(self, moving: Tensor, zeroed: Tensor) -> tuple[Tensor, float, float]:
        """With the `zeroed` places at zero: θ, the gain, and the price of integrating the `moving` ones out."""
        step, block = -self.vector * zeroed, self.precision[moving][:, moving]
        step[moving] = torch.linalg.solve_ex(block, (self.gradient - self.precision @ step)[moving]).result
        gain = step @ (self.gradient - self.precision @ step / 2)
        price = block.slogdet().logabsdet / 2 + self.widths[moving].log().sum()
        return self.vector + step, float(gain), float(price)

    def is_there(self, new: Tensor, others: Tensor) -> bool:
        """Whether one of the `others` does to the readings what the `new` coefficient does."""
        information = self.precision - (self.widths**-2).diag()
        sizes = information.diagonal().sqrt()
        return bool((information[new][:, others].abs() > _ALIKE * sizes[new] * sizes[others]).any())

    def free(self, vector: Tensor, places: Tensor) -> Free:
        return {key: vector[self.places([key])] for key, kept in zip(self.keys, places) if kept}


def _expanded(trials: Trials, parent: Trial, additions: Sequence[Addition]) -> _Quadratic | None:
    written = trials.writer.for_trial(parent.additions, additions)
    climber = trials.climber(written.ode, parent.z)
    keys = keys_of(climber.parameters, written, [*parent.additions, *additions])
    vector = trials.vector(climber, keys, parent.free)
    start = climber.placed(Starts.at(vector[None], parent.z[None]))
    if not start.values[0].isfinite():
        return None
    (gradient,), (precision,) = climber.expanded(start)
    trials.seconds += climber.seconds
    by_place = [key for key, size in zip(keys, climber.parameters.sizes) for _ in range(size)]
    return _Quadratic(by_place, vector, gradient, precision, climber.anchors.width)


def _promises(trials: Trials, parent: Trial, additions: Sequence[Addition]) -> Iterator[Promise]:
    if (local := _expanded(trials, parent, additions)) is None:
        # One term that is not finite spoils the others, though its coefficient is zero.
        for half in (additions[::2], additions[1::2]) if len(additions) > 1 else ():
            yield from _promises(trials, parent, half)
        return
    writer, old = trials.writer, local.places(parent.free)
    _, gain_before, price_before = local.optimum(old, local.places([]))
    optional = [own for own in parent.additions if not writer.offer.columns[own.column].required]
    for dropped in (None, *optional):
        kept = tuple(own for own in parent.additions if own != dropped)
        zeroed = local.places([] if dropped is None else [dropped.column])
        staying = (
            old
            & ~zeroed
            & ~local.places(writer.constant_names(parent.additions).keys() - writer.constant_names(kept))
        )
        for addition in additions:
            new = local.places([addition.column])
            vector, gain, price = local.optimum(staying | new, zeroed)
            # What the physics have already is not missing, unless their priors hold it back.
            needless = gain - gain_before < _LEAST_GAIN and local.is_there(new, staying)
            rise = gain - gain_before - price + price_before
            if (
                math.isfinite(rise)
                and writer.offer.columns[addition.column].sign * vector[new] >= 0
                and not needless
            ):
                yield Promise((*kept, addition), rise, local.free(vector, staying | new))


def promises(trials: Trials, parent: Trial, additions: Sequence[Addition]) -> list[Promise]:
    """For each column that the `parent` lacks, at the best point of its grid."""
    additions = [own for own in additions if own.column not in parent.columns]
    if _expanded(trials, parent, []) is None:  # or each term in turn would be blamed for that
        return []
    # A model has each column once, and the points of one grid follow each other.
    count = max([math.ceil(len(additions) / _AT_ONCE), *Counter(own.column for own in additions).values()])
    best: dict[tuple[int, ...], Promise] = {}
    for first in range(count):
        for promise in _promises(trials, parent, additions[first::count]):
            columns = tuple(own.column for own in promise.additions)
            if promise.gain >= best.get(columns, promise).gain:
                best[columns] = promise
    return list(best.values())
