"""The spreads of `PerSequence` parameters in the search.

The search maximises over the effects, and so would shrink those to zero by widening their spread without end. It
holds each spread instead, and reads a start for it off the effects that it has found.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..bound import BoundModel
from ..effects import is_spread
from ..ode.per_sequence import effect_name
from ..parameters import Entry, Parameters
from ..priors import prior_of

_DRAWS = 500  # for a median; not every prior has quantiles
_FACTORS = 0.03, 2.0  # the least and the most by which the few sequences of the search may change a spread


def _entries(bound: BoundModel) -> list[Entry]:
    return list(filter(is_spread, Parameters(bound).entries))


def at_median_spreads(bound: BoundModel) -> BoundModel:
    """`bound` with each spread at the median of its prior."""
    keys = [(entry.module, entry.name) for entry in _entries(bound)]
    return bound.at({key: prior_of(*key).sample((_DRAWS,)).median().to(bound.loc) for key in keys})


def found_spreads(bound: BoundModel, first: Tensor) -> dict[str, Tensor]:
    """By path: those that the `first` states `(sequence, state)` suggest, which were fitted under `bound`."""
    found = {}
    for entry in _entries(bound):
        name = entry.module.name_of(entry.name).removesuffix("_spread")
        effects = first[:, bound.units.state_names.index(effect_name(name))]
        held = bound.values[entry.module, entry.name]
        spread = held * effects.std().clamp(*_FACTORS) if len(effects) > 1 else held
        # The start must be no outlier of a prior that says much.
        prior = prior_of(entry.module, entry.name)
        draws = prior.sample((_DRAWS,)).to(spread)
        found[entry.path] = torch.clamp(spread, draws.min(), draws.max())
    return found
