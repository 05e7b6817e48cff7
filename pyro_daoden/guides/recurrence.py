"""Run an `Analysis` through time: on the kernels where they apply, and otherwise in plain torch."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..data.span import Span, sources
from ..model.bound import BoundModel
from .analysis import Analysis


class Recurrence(NamedTuple):
    """An analysis on given forecasts. `parents` `(particle, sequence, time - 1)` comes from resampling."""

    bound: BoundModel
    analysis: Analysis
    span: Span
    n_step: int

    def reference(self, first: Tensor, noise: Tensor, parents: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """From the standardised `first` state to the trajectory in data units, by a loop in plain torch.

        The second result is the sum of each step's standardised log standard deviations.
        """
        path, ratios = [first], [noise[..., :0, :]]
        for step, source in enumerate(sources(noise.shape[-2] + 1, self.n_step).tolist()):
            parent, analysis = path[source], self.analysis.at(step)
            if parents is not None:
                parent = parent.gather(0, parents[..., step, None].expand_as(parent))
            mean, ratio = analysis.analyse(self.bound, parent, self.span.at(step))
            path.append(mean + analysis.width * ratio * noise[..., step, :])
            ratios.append(ratio.unsqueeze(-2))
        wide = self.analysis.width > 0
        logs = (torch.cat(ratios, -2) * self.analysis.width.where(wide, 1.0)).log()
        z = self.bound.loc + self.bound.scale * torch.stack(path, -2)
        return z, logs.where(wide, -torch.inf).sum(-1)

    def __call__(self, first: Tensor, noise: Tensor, parents: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """As `reference`, on the kernels where they apply."""
        bound, analysis, span, n_step = self
        tape = None if analysis.linearised else bound.kernel_tape(standard=True)
        has_forecast = analysis.linearised or tape is not None
        if not (kernels.serves(first) and has_forecast and noise.numel()):
            return self.reference(first, noise, parents)
        return kernels.recurrence(tape, span, n_step, analysis, first, noise, parents, bound.loc, bound.scale)
