"""The data as the search reads them: all sequences end to end, in NumPy."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from ..data import statistics
from ..data.division import Division
from ..data.interpolation import DEGREES, looks_smooth
from ..data.observations import Observations, with_interpolation
from ..kernels import Intervals
from ..model.batch import Batch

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
        #: The step of the process noise, if the record has been `divided` for it.
        self.noise_step: float | None = None
        self._lay_out(self._batch(data))

    def _batch(self, data: Observations) -> Batch:
        batch = Batch.of(data, data.times)
        return (
            batch
            if self.noise_step is None
            else batch.divided(Division.for_diffusion(batch.dt, self.noise_step))
        )

    def _lay_out(self, batch: Batch) -> None:
        span, self.lengths, self._inside = batch.span(1), batch.lengths.numpy(), batch.inside.numpy()
        self.starts = self.lengths.cumsum() - self.lengths
        self.values = batch.values.numpy()[self._inside]
        times = np.c_[self.data.times[:, :1], (span.start + span.dt)[..., 0]]  # type: ignore[operator]
        self.inputs = np.dstack([batch.controls.numpy(), times])[self._inside]
        #: Of the step that leads to each time: its length, and the time whose process noise it gets.
        self.dt, self.noise_time = (
            np.c_[np.zeros(len(batch)), own[..., 0]][self._inside]
            for own in (span.dt, span.dt if span.noise_time is None else span.noise_time)
        )
        self.seen = ~np.isnan(self.values)
        #: The time and the channel of each reading.
        self.times, self.channels = self.seen.nonzero()
        self._intervals: dict[str, Intervals] = {}

    def divided(self, step: float, interpolation: str) -> tuple[Record, np.ndarray]:
        """With the inner rows of a diffusion, and the places of the present rows among all."""
        fine = copy.copy(self)
        fine.noise_step = step
        batch = fine._batch(self.data_with(interpolation))
        fine._lay_out(batch)
        assert batch.division is not None
        return fine, (fine.starts[:, None] + batch.division.places.numpy())[self._inside]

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
            curves = self._batch(self.data_with(interpolation)).span(1).curves(timed=True)[:, :, 0].numpy()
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
