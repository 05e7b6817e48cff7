"""Let forecasts settle what evidence cannot.

Evidence judges one step ahead. If every model is wrong, that step can be won at the cost of all later ones. So where
the best model's errors are not independent, the best of each search and of each kind of noise forecast the record.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..scores import CORRELATED
from . import errors
from .runs import careful_share, compare, compare_shares, forecast_losses
from .search import Model, Search


class Finalist(NamedTuple):
    """A `search`'s best `model` of one kind, with the `losses` of its forecasts and the share `kept` of its runs."""

    search: Search
    model: Model
    losses: list[np.ndarray]
    kept: float

    def loses_to(self, other: Finalist) -> bool:
        """Of one with less evidence. Where runs and forecasts tie, no lost run wins, and fewer terms beat a misfit."""
        own, rival = self.model, other.model
        if own.stable != rival.stable:
            return rival.stable
        if verdict := compare_shares(self.kept, other.kept) or compare(self.losses, other.losses):
            return verdict > 0
        simpler = len(rival.fitted.theta) < len(own.fitted.theta) and other.kept >= self.kept
        return other.kept == 1 > self.kept or (simpler and errors.dependence(own.fitted) > CORRELATED)


def finalists(searches: Sequence[Search], first: Model, seed: int) -> list[Finalist]:
    """In the order of their evidence.

    Only the `first` by evidence may lack process noise: the forecast of such a model is just its fit to those data.
    """
    best: dict[int, tuple[Search, Model]] = {}
    for search in searches:
        for kind in dict.fromkeys(model.kind for model in search.best()):
            if (model := search.best(kind)[0]) is first or model.fitted.noise.matters.any():
                best.setdefault(id(model), (search, model))
    found = (
        Finalist(search, model, forecast_losses(model.fitted, seed), careful_share(model.fitted, seed))
        for search, model in best.values()
    )
    return sorted(found, key=lambda finalist: finalist.model.rank, reverse=True)


def winner(finalists: Sequence[Finalist]) -> Finalist:
    """The first holds its place until it loses to a later one."""
    holder, *others = finalists
    for other in others:
        holder = other if holder.loses_to(other) else holder
    return holder
