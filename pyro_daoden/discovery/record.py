"""The data as the search reads them: all sequences end to end, in NumPy."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..data import statistics
from ..data.interpolation import DEGREES, looks_smooth
from ..data.observations import Observations, with_interpolation
from ..data.span import Span
from ..kernels import Intervals

MOST_STATES = 20  # even their linear terms are 400
_MOST_ENTRIES = 100_000  # a search goes through them some thousand times


def affordable(data: Observations) -> Observations:
    """All of `data`, or an evenly spread sample."""
    return statistics.small_sample(data, _MOST_ENTRIES)[:]


class Record:
    """`values` are `(time, channel)`. `inputs` are the controls and then the time. Sequences begin at `starts`.

    `obs_std` is the readings' noise, if that is known.
    """

    def __init__(self, data: Observations, obs_std: np.ndarray | None = None) -> None:
        self.data, self.obs_std, self.scales = data, obs_std, statistics.measure(data)
        self.lengths = data.lengths.numpy()
        self._inside = np.arange(data.shape[1]) < self.lengths[:, None]
        self.starts = self.lengths.cumsum() - self.lengths
        self.values = data.values.numpy()[self._inside].astype(float)
        self.inputs = np.dstack([data.controls.numpy(), data.times.numpy()])[self._inside].astype(float)
        self.dt = np.diff(self.inputs[:, -1], prepend=0.0)
        self.dt[self.starts] = 0.0
        self.seen = ~np.isnan(self.values)
        #: The time and the channel of each reading.
        self.times, self.channels = self.seen.nonzero()
        self._intervals: dict[str, Intervals] = {}

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def interpolations(self) -> list[str]:
        """Those to try on the controls, the likeliest first."""
        data = self.data
        if data.interpolation_given or not data.control_names:
            return [data.interpolation]
        smooth = any(looks_smooth(own.numpy(), self.lengths) for own in data.controls.unbind(-1))
        return list(reversed(DEGREES) if smooth else DEGREES)

    def data_with(self, interpolation: str) -> Observations:
        """The data, with their controls interpolated in this way."""
        return with_interpolation(self.data, interpolation) if self.data.control_names else self.data

    def intervals(self, interpolation: str) -> Intervals:
        """Those between the times. One of no length leads to each of the `starts`."""
        if interpolation not in self._intervals:
            data = self.data_with(interpolation)
            curves = (
                Span.over(data.times, data.controls.double(), data.bends).curves(timed=True)[:, :, 0].numpy()
            )
            curves = np.concatenate([curves[:, :1], curves], 1)[self._inside]
            self._intervals[interpolation] = Intervals(self.dt, np.ascontiguousarray(curves, float))
        return self._intervals[interpolation]

    def filled(self) -> np.ndarray:
        """The values, joined by straight lines over the gaps."""
        filled = np.tile(self.scales.loc, (len(self), 1))
        for start, length in zip(self.starts, self.lengths):
            rows = slice(start, start + length)
            for channel in np.flatnonzero(self.seen[rows].any(0)):
                times, seen = self.inputs[rows, -1], self.seen[rows, channel]
                filled[rows, channel] = np.interp(times, times[seen], self.values[rows, channel][seen])
        return filled
