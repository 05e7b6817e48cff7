"""What the emission knows of each row, besides its state."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Conditions(NamedTuple):
    """Each is `(..., column)`, and broadcasts against the states. The last three have a column per channel.

    Attributes:
        controls: those of the row.
        time: one column.
        errors: the known standard deviation of each reading, or NaN. None if there are none.
        sides: -1 or 1 where the truth lies below or above the `limits`, and otherwise 0. None if it never does.
    """

    controls: Tensor
    time: Tensor
    errors: Tensor | None = None
    sides: Tensor | None = None
    limits: Tensor | None = None

    @classmethod
    def of(cls, controls: Tensor, marks: Tensor, values: Tensor) -> Conditions:
        """`marks` have the time, and then any of `Observations.marks`."""
        if marks.shape[-1] == 1:
            return cls(controls, marks)
        time, errors, sides = marks.split([1, values.shape[-1], values.shape[-1]], -1)
        sides = sides.nan_to_num().masked_fill(values.isnan(), 0.0)
        found = cls(controls, time, None if errors.isnan().all() else errors)
        return (
            found._replace(sides=sides, limits=torch.where(sides != 0, values, 1.0)) if sides.any() else found
        )

    def apply(self, function: Callable[[Tensor], Tensor]) -> Conditions:
        """With `function` of each tensor."""
        return Conditions(*(None if part is None else function(part) for part in self))  # type: ignore[arg-type]

    def at(self, rows: Tensor | slice, time: int) -> Conditions:
        """Those of these sequences at one time, which stays as a dimension."""
        return self.apply(lambda part: part[rows, time : time + 1])

    def uncensored(self) -> Conditions:
        """For readings that have no limits."""
        return self._replace(sides=None, limits=None)
