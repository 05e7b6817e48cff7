"""The Pyro plate over the sequences of a batch."""

from __future__ import annotations

from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from ..compat import FixedPlate, traces_in_progress

SEQUENCES = "sequences"
_MARK = "over_sequences"


class Subset(NamedTuple):
    """A batch holds the sequences at these `indices` of a data set of this `size`. If `scaled`, it stands for all."""

    indices: np.ndarray
    size: int
    scaled: bool = True


class SequencePlate(FixedPlate):
    """See `Observations.plate`."""

    def __init__(self, name: str, subset: Subset, lengths: Tensor) -> None:
        # Pyro records a plate as a site, and refuses a second one of the same name.
        again = any(name in nodes for nodes in traces_in_progress())
        with poutine.block() if again else nullcontext():
            super().__init__(name, subset.size, torch.from_numpy(subset.indices), subset.scaled)
        self.lengths = lengths

    def on_sample(self, site: Any) -> None:
        site["infer"] = site["infer"] | {_MARK: True}
        if site["name"] == "z" or site["infer"].get("is_auxiliary"):
            site["fn"] = self._without_padding(site["fn"])

    def _without_padding(self, distribution: Any) -> Any:
        """The model has no density over padding. A guide's entropy there would grow without bound."""
        steps = by_time(distribution)
        if steps is None or len(steps.event_shape) != 1:
            return distribution
        inside = torch.arange(int(self.lengths.max())) < self.lengths[:, None]
        if inside.all() or steps.batch_shape[-1] != inside.shape[1]:
            return distribution
        return steps.mask(inside).to_event(1)


def by_time(distribution: Any) -> Any:
    """A distribution of whole sequences with time as its last batch dimension, if its times are independent."""
    if isinstance(distribution, torch.distributions.Independent) and hasattr(distribution, "to_event"):
        with suppress(ValueError):
            return distribution.to_event(-1)
    return None


def is_over_sequences(site: Any) -> bool:
    """Whether `site` lies in a plate from `Observations.plate`, or in one with the name of the model's."""
    return _MARK in site["infer"] or any(frame.name == SEQUENCES for frame in site["cond_indep_stack"])
