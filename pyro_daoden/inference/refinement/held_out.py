"""Judge models by how they simulate stretches of the record that their coefficients were not fitted to.

The evidence judges one step ahead. This rule overrules it where a model is unstable, or where none is the law.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ...data.observations import Observations, masked
from ...model.batch import Batch
from ...model.bound import BoundModel
from ...model.families import describe
from ...model.record import Record
from ...model.rollout import rollout

_STRETCHES = 4
_HORIZONS = 1, 4, 16, 64  # in time scales of the data, as far as a stretch has room
_SHORTEST = 8  # steps; the smoothed state that a run starts from has seen the next few readings
_ORIGINS = 100  # of one horizon in one stretch, at the most
_DRAWS = 16  # of a run under process noise
_LOST = 10.0  # standard deviations: the error of a run that diverged
# These are logarithms of a ratio of errors.
CLEARLY = 0.1  # the gain that overrules the evidence for a model that may yet be the law
_PER_PARAMETER = 0.02  # the terms were chosen with all stretches in view, so each flatters the error a little

#: From a row of the record, and over so many steps: the expected readings `(step, channel)`.
Simulator = Callable[[int, int], np.ndarray]


def without_stretch(record: Record, stretch: np.ndarray) -> Observations:
    """Its data without the readings in these rows."""
    places = np.argwhere(np.broadcast_to(record.inside[..., None], record.data.shape))
    return masked(record.data, places.reshape(len(record), -1, 3)[stretch].reshape(-1, 3))


class Runs:
    """Those of models over a `batch`, from its path `z`. `survivors` has the share of each run's draws that stay."""

    def __init__(self, batch: Batch, z: torch.Tensor, stochastic: bool) -> None:
        self.batch, self.z, self.stochastic = batch, z, stochastic
        self.survivors: list[tuple[int, float]] = []

    def under(self, bound: BoundModel | None) -> Simulator:
        """The median of a model's draws. Without a model, every run is lost."""

        def simulate(origin: int, steps: int) -> np.ndarray:
            if bound is None:
                return np.full((steps, 1), math.nan)
            sequence, first = self.batch.inside.nonzero()[origin].tolist()
            future = self.batch.select(torch.tensor([sequence])).window(first, first + steps + 1)
            starts = self.z[sequence, first].expand(_DRAWS if self.stochastic else 1, 1, -1)
            path = rollout(bound, starts, future.span(1), self.stochastic)
            conditions = future.conditions.apply(lambda part: part[:, 1:])
            readings = describe(bound.emit(path.nan_to_num(), conditions)).typical
            alive = path.isfinite().all(-1, keepdim=True)
            self.survivors.append((steps, float(alive[:, 0, -1].double().mean())))
            return readings.where(alive, math.nan).nanmedian(0).values[0].numpy()

        return simulate

    @property
    def kept(self) -> float:
        """The share of the draws that last through the longest runs."""
        longest = max(self.survivors, default=(0, 1.0))[0]
        return float(np.mean([share for steps, share in self.survivors if steps == longest] or 1.0))


def _origins(record: Record, rows: np.ndarray, horizon: int) -> np.ndarray:
    """Those of these `rows` from which runs stay among them and in their sequence, and do not overlap."""
    firsts = record.starts.clip(rows[0])
    stops = (record.starts + record.lengths).clip(max=rows[-1] + 1) - horizon
    origins = np.concatenate([np.arange(first, stop, horizon) for first, stop in zip(firsts, stops)])
    return origins[:: 1 + len(origins) // _ORIGINS]


def _errors(record: Record, simulate: Simulator, origin: int, horizon: int) -> np.ndarray:
    """At the readings in the later half of a run, in standard deviations."""
    later = origin + 1 + np.arange(horizon // 2, horizon)
    errors = (simulate(origin, horizon)[horizon // 2 :] - record.values[later]) / record.scales.scale
    return np.nan_to_num(errors[record.seen[later]], nan=_LOST).clip(-_LOST, _LOST)


class Standing(NamedTuple):
    """The mean `squares` of a model's errors `(stretch, horizon)`, and the share `kept` of its free runs."""

    squares: np.ma.MaskedArray
    parameters: int
    kept: float

    @classmethod
    def of(
        cls,
        record: Record,
        fitted_without: Callable[[np.ndarray], Simulator],
        parameters: int,
        kept: float = 1.0,
    ) -> Standing:
        """`fitted_without` takes the rows of a stretch."""
        stretches = np.array_split(np.arange(len(record)), min(_STRETCHES, len(record)))
        unit = max(_SHORTEST, round(record.scales.time / record.data.dt))
        longest = max(1, min(len(stretches[-1]), record.lengths.max()) - 1)
        horizons = np.unique(np.multiply(_HORIZONS, unit).clip(max=longest)).tolist()
        squares = np.ma.masked_all((len(stretches), len(horizons)))
        for number, rows in enumerate(stretches):
            simulate = fitted_without(rows)
            for place, horizon in enumerate(horizons):
                each = [
                    _errors(record, simulate, own, horizon)
                    for own in _origins(record, rows, horizon).tolist()
                ]
                if any(map(len, each)):
                    squares[number, place] = np.mean(np.concatenate(each) ** 2)
        return cls(squares, parameters, kept)

    def _loss(self, squares: np.ma.MaskedArray) -> np.ndarray:
        """The logarithm of the RMSE, on average over the horizons. Free runs that are lost add to it."""
        lost = -math.log(self.kept) if self.kept else math.inf
        return np.ma.filled(np.ma.log(squares).mean(-1) / 2, math.inf) + lost

    @property
    def loss(self) -> float:
        """Over all stretches."""
        return float(self._loss(self.squares.mean(0)))

    @property
    def cost(self) -> float:
        """With the price of its parameters."""
        return self.loss + _PER_PARAMETER * self.parameters

    def beats(self, other: Standing, margin: float = CLEARLY) -> bool:
        """By this `margin`, and not by the luck of one stretch or two."""
        ahead = self._loss(self.squares) < other._loss(other.squares) - margin
        return self.loss < other.loss - margin and bool(ahead.mean() > 1 / 2)


def winner(standings: Sequence[Standing], margin: float) -> int:
    """Its place. The first has the most evidence, and wins unless it is beaten."""
    better = [place for place, own in enumerate(standings) if own.beats(standings[0], margin)]
    return min(better, key=lambda place: standings[place].cost, default=0)
