"""The data as arrays: all sequences end to end, in NumPy."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from ..data import statistics
from ..data.interpolation import Interpolation
from ..data.observations import Observations, with_interpolation
from .batch import Batch


class Record:
    """`values` are `(time, channel)`. `inputs` are the controls and then the time. Sequences begin at `starts`.

    `obs_std` is the readings' noise, if that is known.
    """

    def __init__(self, data: Observations, obs_std: np.ndarray | None = None) -> None:
        self.data, self.obs_std, self.scales = data, obs_std, statistics.measure(data)
        batch = Batch.of(data, data.times)
        span = batch.span(1)
        self.lengths = batch.lengths.numpy()
        #: `(sequence, time)`, False over the padding that the record leaves out.
        self.inside = batch.inside.numpy()
        self.starts = self.lengths.cumsum() - self.lengths
        self.values = batch.values.numpy()[self.inside]
        times = np.c_[self.data.times[:, :1], (span.start + span.dt)[..., 0]]  # type: ignore[operator]
        self.inputs = np.dstack([batch.controls.numpy(), times])[self.inside]
        #: The length of the step that leads to each time.
        self.dt = np.c_[np.zeros(len(batch)), span.dt[..., 0]][self.inside]
        self._curves: dict[Interpolation, np.ndarray] = {}
        self._find_readings()

    def _find_readings(self) -> None:
        self.seen = ~np.isnan(self.values)
        #: The time and the channel of each reading.
        self.times, self.channels = self.seen.nonzero()

    def part(self, rows: np.ndarray) -> Record:
        """These rows alone, for a refit. A new sequence begins after each gap between them."""
        part = copy.copy(self)
        part.values, part.inputs = self.values[rows], self.inputs[rows]
        begins = np.isin(rows, self.starts) | (np.diff(rows, prepend=-2) > 1)
        part.dt, part.starts = np.where(begins, 0.0, self.dt[rows]), np.flatnonzero(begins)
        part.lengths = np.diff(part.starts, append=len(rows))
        part._curves = {kind: curves[rows] for kind, curves in self._curves.items()}
        part._find_readings()
        return part

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def interpolations(self) -> tuple[Interpolation, ...]:
        """Those to try on the controls, the likeliest first."""
        return statistics.interpolations(self.data) or (self.data.interpolation,)

    def data_with(self, interpolation: Interpolation) -> Observations:
        """The data, with their controls interpolated in this way."""
        return with_interpolation(self.data, interpolation) if self.data.control_names else self.data

    def curves(self, interpolation: Interpolation) -> np.ndarray:
        """`(time, power, input)`: the inputs on the way to each time, as in `Span.curves`."""
        if interpolation not in self._curves:
            data = self.data_with(interpolation)
            curves = Batch.of(data, data.times).span(1).curves(timed=True)[:, :, 0].numpy()
            self._curves[interpolation] = np.concatenate([curves[:, :1], curves], 1)[self.inside]
        return self._curves[interpolation]

    def filled(self) -> np.ndarray:
        """The values, joined by straight lines over the gaps."""
        filled = np.tile(self.scales.loc, (len(self), 1))
        for start, length in zip(self.starts, self.lengths):
            rows = slice(start, start + length)
            for channel in np.flatnonzero(self.seen[rows].any(0)):
                times, seen = self.inputs[rows, -1], self.seen[rows, channel]
                filled[rows, channel] = np.interp(times, times[seen], self.values[rows, channel][seen])
        return filled
