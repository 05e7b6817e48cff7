"""Rows inside the intervals between readings, at which the process noise enters.

Over a step, a diffusion D gathers the covariance Q = ∫ Φ(s) D Φ(s)ᵀ ds, where Φ(s) carries a shock at the time s to
the step's end. A quadrature rule for that integral is itself a model: it has a row without a reading at each node, and
there a shock of D times the node's weight. So whatever serves a model with shocks at its rows serves a diffusion too,
and the flow is linearised anew at each node.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .span import MAX_SUBSTEPS, SLACK, Span


class Rule(NamedTuple):
    """The `nodes` and `weights` on a step of the length 1. The last node is its end."""

    nodes: tuple[float, ...]
    weights: tuple[float, ...]


#: The paper's. For a decay, it overstates the variance by the share rate × step.
AT_THE_END = Rule((1.0,), (1.0,))
#: Its error is only (rate × step)³ / 27.
RADAU = Rule((1 / 3, 1.0), (3 / 4, 1 / 4))
REACH = 0.3  # rate × step, at which that is a thousandth


def noise_step(fastest_rate: float, dt: np.ndarray, affordable: float) -> float:
    """The step for `RADAU` over the intervals `dt`. It makes about the `affordable` pieces at most."""
    typical = max(np.median(dt[dt > 0]), dt[dt > 0].mean())
    most = max(
        1, affordable * typical // dt.sum()
    )  # of a typical interval; a share of a piece would cost a whole one
    return 1 / float(max(min(fastest_rate / REACH, most / typical), 1 / dt.max()))


class Division(NamedTuple):
    """Each new step `(sequence, step)` runs from the share `begin` to the share `end` of an old `interval`.

    It has the `weight` of that interval's noise. `places` `(sequence, time)` are the new rows of the old ones.
    Steps of no length fill up a sequence that has fewer than others.
    """

    interval: Tensor
    begin: Tensor
    end: Tensor
    weight: Tensor
    places: Tensor

    @classmethod
    def of(cls, dt: Tensor, pieces: Tensor, rule: Rule) -> Division:
        """Cut the intervals `dt` into so many equal `pieces`, and apply the `rule` to each."""
        nodes, weights = (dt.new_tensor(own) for own in rule)
        pieces = pieces.clamp(1, MAX_SUBSTEPS).long()
        places = pad(torch.where(dt > 0, pieces * len(nodes), 1).cumsum(1), (1, 0))
        steps = torch.arange(int(places.max()), device=dt.device).repeat(len(dt), 1)
        interval = (torch.searchsorted(places, steps, right=True) - 1).clamp(max=dt.shape[1] - 1)
        within, count = steps - places.gather(1, interval), pieces.gather(1, interval)
        piece, node = within // len(nodes), within % len(nodes)
        spare = steps >= places[:, -1:]
        begin = ((piece + pad(nodes, (1, 0))[node]) / count).masked_fill(spare, 1.0)
        end = ((piece + nodes[node]) / count).masked_fill(spare, 1.0)
        return cls(interval, begin, end, (weights[node] / count).masked_fill(spare, 0.0), places)

    @classmethod
    def for_diffusion(cls, dt: Tensor, step: float) -> Division:
        """`RADAU` on pieces that are no longer than `step`."""
        return cls.of(dt, (dt / step - SLACK).ceil(), RADAU)

    def select(self, rows: Tensor) -> Division:
        """That of these sequences."""
        return Division(*(part[rows] for part in self))

    def until(self, new: int, old: int) -> Division:
        """That of the first so many `new` and `old` rows. What lies beyond either must be padding."""
        interval, begin, end, weight = (part[:, : new - 1] for part in self[:4])
        return Division(
            interval.clamp(max=old - 2), begin, end, weight, self.places[:, :old].clamp(max=new - 1)
        )

    def intervals(self, span: Span) -> Span:
        """For each new step, the whole interval of `span` that it lies in."""
        rows = torch.arange(len(self.interval), device=self.interval.device)[:, None]
        return span.apply(lambda part: part[rows, self.interval])

    def steps(self, span: Span) -> Span:
        """The new steps of the one-step forecasts `span`."""
        whole = self.intervals(span)
        steps = whole.part(self.begin.unsqueeze(-1), self.end.unsqueeze(-1))
        steps.noise_time = whole.dt * self.weight.unsqueeze(-1)
        return steps
