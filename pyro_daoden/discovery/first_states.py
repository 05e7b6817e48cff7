"""Keep the first states of many sequences from swaying the choice of a field.

Each is integrated out under a Gaussian prior. A field that contracts forgets that state sooner, so more of the prior
fits, and the evidence rises. With one sequence that is fair. But many sequences usually start on a thin attractor and
not all over the prior, and then the reward is a bias that grows with their number. So all first states but one count
as they would under the best field so far.
"""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from .linear import first_state_reward, other_sequences
from .noise import Kind
from .refit import Fitted


def _reward(jacobian: np.ndarray, fitted: Fitted) -> float:
    return first_state_reward(jacobian, fitted.z, fitted.noise)


class Footing:
    """Makes the scores of one library's models comparable. To each, add the present one of the `shifts` by kind."""

    def __init__(self) -> None:
        self.shifts: dict[Kind, float] = defaultdict(float)
        self._jacobian: np.ndarray | None = None
        self._leaders: dict[Kind, tuple[float, Fitted]] = {}

    def correction(self, fitted: Fitted) -> float:
        """To its log evidence, at present. It is not finite where the field overflows."""
        if self._jacobian is None:
            return 0.0
        return _reward(self._jacobian, fitted) - fitted.reward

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
        changes = {
            kind: _reward(jacobian, own) - _reward(before, own) for kind, (_, own) in self._leaders.items()
        }
        if np.isfinite(list(changes.values())).all():
            self._jacobian = jacobian
            for kind, change in changes.items():
                self.shifts[kind] += change
