"""Compare models as if the best field so far gave them all their reward for `first_states`."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from .first_states import FirstStates, other_sequences
from .noise import Kind
from .refit import Fitted


def _change(fitted: Fitted, before: np.ndarray | None, after: np.ndarray) -> float:
    """In its reward, from one field's Jacobians to another's. None stands for its own."""
    own = fitted.flow().jacobian
    first = FirstStates(own, fitted.z, fitted.noise)
    return first.reward(after) - first.reward(own if before is None else before)


class CommonReward:
    """Makes the scores of one library's models comparable. To each, add the present one of the `shifts` by kind."""

    def __init__(self) -> None:
        self.shifts: dict[Kind, float] = defaultdict(float)
        self._jacobian: np.ndarray | None = None
        self._leaders: dict[Kind, tuple[float, Fitted]] = {}

    def correction(self, fitted: Fitted) -> float:
        """To its log evidence, at present. It is not finite where the field overflows."""
        if self._jacobian is None:
            return 0.0
        return _change(fitted, None, self._jacobian)

    def enter(self, fitted: Fitted, score: float) -> float:
        """Take note of a model with this corrected `score`, and return that less its shift."""
        kind = fitted.noise.kind
        own = score - self.shifts[kind]
        if not other_sequences(fitted.library.record):
            return own
        best = max((lead + self.shifts[each] for each, (lead, _) in self._leaders.items()), default=-math.inf)
        if kind not in self._leaders or own > self._leaders[kind][0]:
            self._leaders[kind] = own, fitted
        if score > best:
            self._move_to(fitted.flow().jacobian)
        return own

    def _move_to(self, jacobian: np.ndarray) -> None:
        """The good models of a kind have about the same noise, so they shift as their leader does."""
        before = jacobian if self._jacobian is None else self._jacobian
        changes = {kind: _change(own, before, jacobian) for kind, (_, own) in self._leaders.items()}
        if np.isfinite(list(changes.values())).all():
            self._jacobian = jacobian
            for kind, change in changes.items():
                self.shifts[kind] += change
