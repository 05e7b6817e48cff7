"""Rate every term on offer by the score test: one Newton step from a fit, in which the other parameters move too."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...search import Starts
from .trials import Trial, Trials, keys_of
from .writing import Addition

_AT_ONCE = 40  # terms in one model; each costs a pass, and lengthens all the others' passes
_MIMICKED = (
    1e-4  # the share of its information that the other parameters leave to a term that they can stand for
)
_LEAST_GAIN = 1.0  # nats


class Promise(NamedTuple):
    """By how many nats an `addition` would raise the evidence, and the parameters at which it would."""

    addition: Addition
    gain: float
    free: dict[str | int, Tensor]


def _promises(trials: Trials, parent: Trial, additions: Sequence[Addition]) -> Iterator[Promise]:
    written = trials.writer.for_trial(parent.additions, additions)
    climber = trials.climber(written.ode, parent.z)
    keys = keys_of(climber.parameters, written, [*parent.additions, *additions])
    vector = trials.vector(climber, keys, parent.free)
    start = climber.placed(Starts.at(vector[None], parent.z[None]))
    if not start.values[
        0
    ].isfinite():  # one term that is not finite spoils the others, though its coefficient is zero
        for half in (additions[::2], additions[1::2]) if len(additions) > 1 else ():
            yield from _promises(trials, parent, half)
        return
    (gradient,), (precision,) = climber.expanded(start)
    sizes, widths = climber.parameters.sizes, climber.anchors.width
    new_keys = {own.column for own in additions}
    is_new = torch.tensor([key in new_keys for key in keys]).repeat_interleave(torch.tensor(sizes))
    new, old = is_new.nonzero()[:, 0], (~is_new).nonzero()[:, 0]
    across = precision[old[:, None], new]
    follow = torch.linalg.solve(precision[old[:, None], old], across)
    left = (precision.diagonal()[new] - (across * follow).sum(0)).maximum(widths[new] ** -2)
    score = gradient[new] - gradient[old] @ follow
    information = precision - (widths**-2).diag()
    unit = information.diagonal()[old].clamp(min=1e-300).rsqrt()
    shared = unit[:, None] * information[old[:, None], new]
    inverse = torch.linalg.pinv(
        unit[:, None] * information[old[:, None], old] * unit, rtol=1e-9, hermitian=True
    )
    mimicked = (shared * (inverse @ shared)).sum(0) > (1 - _MIMICKED) * information.diagonal()[new]
    for number, (addition, place) in enumerate(zip(additions, new)):
        coefficient = score[number] / left[number]
        gain = float(coefficient * score[number] / 2)
        sign = trials.writer.offer.columns[addition.column].sign
        # What the physics have already is not missing, unless their priors hold it back.
        if sign * coefficient < 0 or (mimicked[number] and gain < _LEAST_GAIN):
            continue
        moved = vector.index_add(0, old, -coefficient * follow[:, number])
        free = {key: own for key, own in zip(keys, moved.split(sizes)) if key not in new_keys}
        price = math.log(left[number] * widths[place] ** 2) / 2
        yield Promise(addition, gain - price, free | {addition.column: coefficient})


def promises(trials: Trials, parent: Trial, additions: Sequence[Addition]) -> list[Promise]:
    """Of each column that the `parent` lacks, at the best point of its grid."""
    additions = [own for own in additions if own.column not in parent.columns]
    count = math.ceil(len(additions) / _AT_ONCE)
    best: dict[int, Promise] = {}
    for first in range(count):
        for promise in _promises(trials, parent, additions[first::count]):
            column = promise.addition.column
            if column not in best or promise.gain > best[column].gain:
                best[column] = promise
    return list(best.values())
