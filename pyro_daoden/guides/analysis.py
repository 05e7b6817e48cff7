"""How a guide turns a forecast into the next state: the analysis step of data assimilation.

All in standardised units, with `f` the clipped forecast:

    (push, lift) = w_out · relu(w_in · f + drive)
    z = f + gain · (target - f)[neighbours] + width · (push + squareplus(lift) · noise)
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ..data.span import Span
from ..kernels import LIMIT, PER_STEP
from ..model.bound import BoundModel
from ..model.process_noise import squareplus


class Analysis(NamedTuple):
    """`gain` is `(..., state, neighbour)`. A `tangent` with entries replaces F(z) by `anchor + tangent · z`."""

    target: Tensor
    gain: Tensor
    width: Tensor
    drive: Tensor
    anchor: Tensor
    tangent: Tensor
    w_in: Tensor
    w_out: Tensor
    neighbours: Tensor

    @classmethod
    def affine(cls, target: Tensor, gain: Tensor, width: Tensor, neighbours: Tensor) -> Analysis:
        """An analysis without the decoder's hidden layer, on the exact forecast."""
        none, states = target[..., :0].detach(), target.shape[-1]
        weights = target.new_zeros(0, states), target.new_zeros(2 * states, 0)
        return cls(target, gain, width, none, none, none, *weights, neighbours)

    @property
    def linearised(self) -> bool:
        """Whether the forecast is the tangent's."""
        return self.tangent.shape[-1] > 0

    def along(self, around: Tensor, forecast: Tensor, tangent: Tensor) -> Analysis:
        """The same with the straight line through `forecast` at `around` in place of F."""
        return self._replace(anchor=forecast - (tangent * around.unsqueeze(-2)).sum(-1), tangent=tangent)

    def at(self, step: int) -> Analysis:
        """The analysis of time `step + 1`."""
        return Analysis(*(part[:, step] for part in self[:PER_STEP]), *self[PER_STEP:])

    def analyse(self, bound: BoundModel, parent: Tensor, span: Span) -> tuple[Tensor, Tensor]:
        """The next state's mean, and the factor on `width` that gives its standard deviation."""
        if self.linearised:
            f = self.anchor + (self.tangent * parent.unsqueeze(-2)).sum(-1)
        else:
            f = bound.standard_forecast(parent, span)
        f = f.nan_to_num(LIMIT).clamp(-LIMIT, LIMIT)
        push, lift = ((f @ self.w_in.T + self.drive).relu() @ self.w_out.T).chunk(2, -1)
        pull = (self.gain * (self.target - f)[..., self.neighbours]).sum(-1)
        return f + pull + self.width * push, squareplus(lift)
