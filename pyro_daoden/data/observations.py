"""The container for measurements.

Shapes are named throughout the package: `sequence` counts independent records, `time` the steps in
one, `channel` what is measured and `state` what is hidden. Shorter sequences are padded at the end.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch

from ..arguments import suggesting
from ..modes import outside_inference_mode
from . import arrays
from . import interpolation as curves
from .labelled import take_apart
from .marks import stack_marks
from .plates import SEQUENCES, SequencePlate, Subset


class Observations:
    """Time series with missing entries.

    Args:
        values: an array or tensor `(time, channel)` or `(sequence, time, channel)`, a list of
            `(time, channel)` arrays of different lengths, a DataFrame or an xarray object. NaN marks
            a missing entry. A memory-mapped array stays on disk.
        dt: the spacing of a regular grid. With neither `dt` nor `times`, time counts steps, and a
            trained model takes them for steps of its own length.
        times: the time of each step, shared or per sequence. Dates count in days. Rows at the
            same time are replicates.
        mask: True where observed. What lies under a False is never read.
        controls: known inputs, shaped like `values`.
        interpolation: the controls between two times. `"hold"` keeps each row until the next, `"linear"` joins
            them, `"cubic"` is a spline, and `"smooth"` one that leaves out their noise. A list has one for each
            control. By default `fit` and `discover` choose, and a model reads them as it did its own data.
        errors: each reading's known standard deviation, shaped like `values`. A channel without any has NaN.
        censored: likewise -1 or 1 where the truth lies below or above the value given, and otherwise 0.
        names: one name per channel.
        control_names: one name per control.
        allow_unobserved: accept a channel without any value, as in a record to be reconstructed.
    """

    @suggesting
    def __init__(
        self,
        values: Any,
        *,
        dt: Any = None,
        times: Any = None,
        mask: Any = None,
        controls: Any = None,
        names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        allow_unobserved: bool = False,
        interpolation: str | Sequence[str] | None = None,
        errors: Any = None,
        censored: Any = None,
    ) -> None:
        kind = curves.check(interpolation)
        arrays.refuse_gradients(values=values, times=times, dt=dt, controls=controls, errors=errors)
        if dt is not None and times is not None:
            raise ValueError("Both dt and times were given. Pass dt for a regular grid, or times, not both.")
        self.time_name = "time"
        labels = None
        labelled = take_apart(values, controls=controls, use_times=dt is None and times is None)
        if labelled is not None:
            values, labels, self.time_name = labelled.values, labelled.sequence_names, labelled.time_name
            names = labelled.names if names is None else names
            times = labelled.times if dt is None and times is None else times
            censored = labelled.censored if censored is None else censored
            if labelled.controls is not None:
                controls, control_names = labelled.controls, control_names or labelled.control_names

        self._raw, self._lengths = arrays.stack(values, "values", np.nan)
        count, steps, channels = self._raw.shape
        if 0 in self._raw.shape or self._lengths.min() == 0:
            raise ValueError(f"values of shape {self._raw.shape} is empty, or holds an empty sequence.")
        self.names = _names(names, channels, "x", "channel")
        self.sequence_names = np.arange(count) if labels is None else np.asarray(labels)
        self._given_mask = None if mask is None else self._read_mask(mask)
        self._check_entries(allow_unobserved)
        if not isinstance(self._raw, np.memmap):
            self._raw = self._raw.copy()  # later edits of the caller's array must not reach us

        #: Whether the times were given. If not, a model reads the steps as its own.
        self.timed = dt is not None or times is not None
        #: Whether the times only count steps of `dt`, from zero.
        self.counted = times is None
        if times is None:
            self.dt, self.dated = 1.0 if dt is None else arrays.check_step(dt), False
            self._times = np.broadcast_to(np.arange(steps) * self.dt, (count, steps))
        else:
            self._times, self.dated = arrays.stack_times(times, self._lengths)
            gaps = np.diff(self._times)
            self.dt = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
        self._controls = self._read_controls(controls)
        self.control_names = _names(control_names, self._controls.shape[-1], "u", "control")
        #: What the controls do between two times, and whether that was said.
        self.interpolation, self.interpolation_given = kind or "hold", kind is not None
        # From the whole record, so that a window follows the same curve.
        self._bends = curves.bends(self.interpolation, self._times, self._controls, self._lengths)
        self._marks = self._raw[..., :0]
        if errors is not None or censored is not None:
            seen = ~np.isnan(self._raw) if self._given_mask is None else self._given_mask
            self._marks = stack_marks(errors, censored, seen, self._lengths, self.names)
        # For a minibatch: where its sequences lie in the whole data set.
        self._subset: Subset | None = None
        # For a view: the row and first step of each sequence in the arrays above.
        self._origin: tuple[np.ndarray, np.ndarray] | None = None
        #: For one process's share of a batch: its first row there, and the batch's sequences and steps.
        self.place: tuple[int, int, int] | None = None

    def _read_mask(self, mask: Any) -> np.ndarray:
        if isinstance(mask, np.memmap) and mask.dtype == bool and mask.ndim == 3:
            flags, lengths = np.asarray(mask), np.full(len(mask), mask.shape[1])
        else:
            flags, lengths = arrays.stack(mask, "mask", 0)
            if not np.isin(flags, (0, 1)).all():
                raise ValueError("mask must hold only True/False or 1/0, with True where observed.")
        if flags.shape != self._raw.shape or (lengths != self._lengths).any():
            raise ValueError(f"mask has shape {flags.shape}, but values has shape {self._raw.shape}.")
        return flags.astype(bool, copy=False)

    def _check_entries(self, allow_unobserved: bool) -> None:
        seen = np.zeros(len(self.names), dtype=bool)
        for rows, steps in arrays.blocks(self._raw.shape):
            block = self._raw[rows, steps]
            observed = ~np.isnan(block) if self._given_mask is None else self._given_mask[rows, steps]
            bad = observed & ~np.isfinite(block)
            if bad.any():
                sequence, step, channel = np.argwhere(bad)[0]
                where = f"sequence {rows.start + sequence}, step {steps.start + step}, channel {self.names[channel]!r}"
                if np.isnan(block[sequence, step, channel]):
                    raise ValueError(
                        f"mask marks a NaN as observed at {where}. The mask is True where observed; "
                        "omit it to treat every NaN as missing."
                    )
                raise ValueError(f"values is infinite at {where}. Replace it with NaN to mark it missing.")
            seen |= observed.any((0, 1))
        if not (allow_unobserved or seen.all()):
            raise ValueError(
                f"Channel {self.names[int(seen.argmin())]!r} is never observed. Drop it and raise state_dim "
                "to fit a hidden state, or pass allow_unobserved=True to reconstruct it with a trained fit."
            )

    def _read_controls(self, controls: Any) -> np.ndarray:
        if controls is None:
            return np.empty((*self._raw.shape[:2], 0))
        if np.ndim(controls[0] if isinstance(controls, list | tuple) else np.asarray(controls)[0]) == 0:
            controls = np.asarray(controls)[:, None]
        inputs, lengths = arrays.stack(controls, "controls", 0.0)
        if inputs.shape[:2] != self._raw.shape[:2] or (lengths != self._lengths).any():
            raise ValueError(
                f"controls has shape {inputs.shape}, but values has shape {self._raw.shape}. "
                "Pass one row of controls per sequence and time."
            )
        if not np.isfinite(inputs).all():
            sequence, step, column = np.argwhere(~np.isfinite(inputs))[0]
            raise ValueError(
                f"Control {column} is missing or infinite at sequence {sequence}, step {step}. "
                "Controls must be known at every time: fill it in, or treat it as a channel."
            )
        return inputs if isinstance(inputs, np.memmap) else inputs.copy()

    @cached_property
    @outside_inference_mode()
    def values(self) -> torch.Tensor:
        """`(sequence, time, channel)`, NaN where missing or padded."""
        if self._origin is not None:
            return self[:].values
        observed = True if self._given_mask is None else self._given_mask
        return torch.from_numpy(np.where(observed, self._raw, np.nan))

    @cached_property
    @outside_inference_mode()
    def mask(self) -> torch.Tensor:
        """`(sequence, time, channel)`, True where observed."""
        return ~self.values.isnan()

    @cached_property
    @outside_inference_mode()
    def times(self) -> torch.Tensor:
        """`(sequence, time)` in float64; the last time repeats over padding."""
        if self._origin is not None:
            return self[:].times
        last = np.minimum(np.arange(self.shape[1]), self._lengths[:, None] - 1)
        return torch.from_numpy(np.take_along_axis(self._times, last, 1))

    @cached_property
    @outside_inference_mode()
    def controls(self) -> torch.Tensor:
        """`(sequence, time, control)`; the last dimension is empty without controls."""
        return torch.from_numpy(np.array(self._controls)) if self._origin is None else self[:].controls

    @cached_property
    @outside_inference_mode()
    def bends(self) -> torch.Tensor:
        """`(sequence, time, power, control)`: the controls' curves to the next time, as in `Span`."""
        return torch.from_numpy(self._bends) if self._origin is None else self[:].bends

    @property
    def marks(self) -> torch.Tensor:
        """`(sequence, time, column)`: the `errors` and then the `censored`. Without either, there is no column."""
        return torch.from_numpy(np.array(self._marks)) if self._origin is None else self[:].marks

    @property
    def errors(self) -> torch.Tensor | None:
        """Shaped like `values`, and NaN where unknown. None if no channel has any."""
        errors = self.marks[..., : len(self.names)]
        return None if errors.isnan().all() else errors

    @property
    def censored(self) -> torch.Tensor | None:
        """Shaped like `values`. None if no reading is censored."""
        sides = self.marks[..., len(self.names) :]
        return sides * self.mask if sides.any() else None

    @property
    def is_marked(self) -> bool:
        """Whether `errors` or `censored` were given."""
        return self._marks.shape[-1] > 0

    @property
    def lengths(self) -> torch.Tensor:
        """The number of steps in each sequence."""
        return torch.from_numpy(self._lengths.astype(np.int64))

    @property
    def shape(self) -> tuple[int, ...]:
        """`(sequence, time, channel)`."""
        return len(self), int(self._lengths.max()), self._raw.shape[2]

    @property
    def total(self) -> int:
        """The number of sequences that these stand for: more than their own, if they are a scaled minibatch."""
        return self._subset.size if self._subset is not None and self._subset.scaled else len(self)

    @property
    def indices(self) -> torch.Tensor:
        """Where these sequences lie in the data set that they are a minibatch of; otherwise 0, 1, 2, ..."""
        return torch.arange(len(self)) if self._subset is None else torch.from_numpy(self._subset.indices)

    def plate(self, name: str = SEQUENCES) -> pyro.plate:
        """A Pyro plate over these sequences, at `dim=-1`.

        Of a minibatch it has the size of the whole data set, scales its sites up to that, and yields the
        sequences' indices there: `with batch.plate("outcomes") as rows`.
        """
        return SequencePlate(name, self._subset or Subset(np.arange(len(self)), len(self)), self.lengths)

    def __len__(self) -> int:
        return len(self._lengths)

    def __repr__(self) -> str:
        return (
            f"Observations(sequences={len(self)}, steps={self.shape[1]}, names={self.names}, dt={self.dt:g})"
        )

    def __getitem__(self, index: Any) -> Observations:
        """Select sequences; `data[rows, start:stop]` also cuts time.

        The selection is a data set of its own. But part of a minibatch is a minibatch of the same data.
        """
        index, window = index if isinstance(index, tuple) else (index, slice(None))
        if not isinstance(window, slice) or window.step not in (None, 1):
            raise IndexError("Time can only be cut with a plain slice, as in data[:, 10:50].")
        rows = np.atleast_1d(np.arange(len(self))[index if isinstance(index, slice) else np.asarray(index)])
        start, stop, _ = window.indices(self.shape[1])
        part = cut(self, rows, np.full(len(rows), start), np.minimum(self._lengths[rows], stop) - start)
        if self._subset is not None:
            part._subset = self._subset._replace(indices=self._subset.indices[rows])
        return part

    def __getitems__(self, numbers: Sequence[int]) -> list[Row]:
        """What torch's `DataLoader` hands to `collate`."""
        return [Row(self, int(number)) for number in numbers]

    def batches(
        self, size: int, *, scale: bool = True, generator: torch.Generator | None = None
    ) -> Iterator[Observations]:
        """One shuffled epoch.

        With `scale`, the `plate` of each batch scales it up to the whole data set, as Pyro's
        subsampling does. Turn it off for `RenyiELBO`, which applies that scale inside its bound.
        """
        if not isinstance(size, int | np.integer) or size < 1:
            raise ValueError(f"The batch size must be a positive integer, not {size!r}.")
        for rows in torch.randperm(len(self), generator=generator).split(int(size)):
            yield minibatch(self, rows.numpy(), scale)

    def windows(self, length: int, *, stride: int | None = None) -> Observations:
        """Cut each sequence into pieces of `length` steps, `stride` apart. No step is dropped."""
        stride = length if stride is None else stride
        if not 1 <= stride <= length:
            raise ValueError(f"windows needs 1 <= stride <= length, not stride={stride}, length={length}.")
        counts = 1 + np.maximum(0, -((length - self._lengths) // stride))
        rows = np.repeat(np.arange(len(self)), counts)
        starts = (np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)) * stride
        return view(self, rows, starts, np.minimum(length, self._lengths[rows] - starts))

    def time_coordinates(self) -> np.ndarray:
        """`(sequence, time)` as the user gave them: numbers, or dates."""
        return arrays.to_dates(self.times.numpy()) if self.dated else self.times.numpy()


class Row(NamedTuple):
    """One sequence of `data`, not read yet."""

    data: Observations
    number: int


def minibatch(data: Observations, rows: Any, scaled: bool = True) -> Observations:
    """These sequences, which remember their places in `data`."""
    rows = np.arange(len(data))[np.asarray(rows)]
    if len(rows) == len(data):  # Pyro selects a parameter's rows only for a batch that lacks some
        rows = np.sort(rows)
    part = data[rows]
    part._subset = Subset(rows, len(data), scaled)
    return part


def cut(data: Observations, rows: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> Observations:
    """The pieces `[start, start + length)` of the given sequences, as sequences of their own."""
    if len(rows) == 0 or lengths.min() < 1:
        raise IndexError("The selection is empty, or leaves a sequence without any step.")
    offsets = np.arange(lengths.max())
    stored, starts = _locate(data, rows, starts)
    where = stored[:, None], starts[:, None] + np.minimum(offsets, lengths[:, None] - 1)
    keep = (offsets < lengths[:, None])[..., None]
    if data._given_mask is not None:
        keep = keep & data._given_mask[where]
    part = with_values(data, np.where(keep, data._raw[where], np.nan))
    part._times, part._controls, part._lengths = data._times[where], data._controls[where], lengths
    part._bends, part._marks = data._bends[where], data._marks[where]
    part.sequence_names = data.sequence_names[rows]
    return part


def _locate(data: Observations, rows: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where these rows and steps lie in the arrays that `data` hold, or are a view of."""
    return (rows, starts) if data._origin is None else (data._origin[0][rows], data._origin[1][rows] + starts)


def view(
    data: Observations, rows: np.ndarray, starts: Any = 0, lengths: np.ndarray | None = None
) -> Observations:
    """Like `cut`, but nothing is read until a selection is made."""
    part = with_values(data, data._raw)
    part._given_mask, part._origin = data._given_mask, _locate(data, rows, starts + np.zeros_like(rows))
    part._lengths = data._lengths[rows] if lengths is None else lengths
    part.sequence_names = data.sequence_names[rows]
    return part


def with_values(data: Observations, values: np.ndarray) -> Observations:
    """Other values at the times and controls of `data`, as a data set of their own."""
    other = copy.copy(data)
    for cached in ("values", "mask", "times", "controls", "bends"):
        vars(other).pop(cached, None)
    other._raw = values
    other._given_mask = other.place = other._origin = other._subset = None
    return other


def thinned(data: Observations, every: int) -> Observations:
    """Only every so many rows of `data`, which have no controls. A minibatch stays one."""
    part = with_values(data, data.values.numpy()[:, ::every])
    part._times = data.times.numpy()[:, ::every]
    part._controls = data.controls.numpy()[:, ::every]
    part._bends = data.bends.numpy()[:, ::every]
    part._marks = data.marks.numpy()[:, ::every]
    part._lengths = -(-data._lengths // every)
    part._subset = data._subset
    part.place = data.place and (*data.place[:2], -(-data.place[2] // every))
    return part


def with_marks(data: Observations, marks: np.ndarray) -> Observations:
    """`data` with other `marks`, which are shaped like the arrays that they hold."""
    other = copy.copy(data)
    other._marks = marks
    return other


def with_censoring(data: Observations, sides: Callable[[np.ndarray], np.ndarray]) -> Observations:
    """`data`, which have no marks, censored on the `sides` that their values give. A minibatch stays one."""
    return with_marks(data, np.concatenate([np.full(data._raw.shape, np.nan), sides(data._raw)], -1))


def stored_rows(data: Observations, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The times and the values of one sequence, with any that are masked. Nothing is copied."""
    (stored,), (start,) = _locate(data, np.array([row]), np.zeros(1, int))
    steps = slice(start, start + data._lengths[row])
    return data._times[stored, steps], data._raw[stored, steps]


def masked(data: Observations, places: np.ndarray) -> Observations:
    """`data` without the readings at `places`, each a row, a step and a channel. A minibatch stays one."""
    other = copy.copy(data)
    for cached in ("values", "mask"):
        vars(other).pop(cached, None)
    rows, steps, channels = places.T
    other._given_mask = (
        np.ones(data._raw.shape, bool) if data._given_mask is None else data._given_mask.copy()
    )
    other._given_mask[*_locate(data, rows, steps), channels] = False
    return other


def with_step(data: Observations, dt: float) -> Observations:
    """`data` that came without times, on a grid of `dt`."""
    other = copy.copy(data)
    vars(other).pop("times", None)
    other._times, other.dt, other.timed = data._times * dt, dt, True
    return other


def following(data: Observations, last: np.ndarray) -> Observations:
    """`data` as what follows each sequence's `last` time. Times that only count from zero go on from there."""
    if data.counted and not data.times[:, 0].any():
        data = data[:]
        data._times = data._times + last[:, None] + data.dt
    if len(early := np.flatnonzero(data.times[:, 0].numpy() <= last)):
        raise ValueError(
            f"Sequence {early[0]} of the new data begins at {data.time_coordinates()[early[0], 0]}, which is not after "
            "the earlier ones. Pass only the rows that are new, with their times."
        )
    return data


def with_interpolation(data: Observations, kind: curves.Interpolation) -> Observations:
    """`data` that came without an interpolation, with this one."""
    other = copy.copy(data if data._origin is None else data[:])
    vars(other).pop("bends", None)
    other.interpolation, other.interpolation_given = kind, True
    other._bends = curves.bends(kind, other._times, other._controls, other._lengths)
    return other


def pack(data: Observations) -> dict[str, Any]:
    """`data` as tensors and plain values, for a file."""
    labels = data.sequence_names
    return {
        **{
            name: getattr(data, name) for name in ("values", "times", "controls", "bends", "marks", "lengths")
        },
        "interpolation": data.interpolation if data.interpolation_given else None,
        **{name: getattr(data, name) for name in ("names", "control_names", "dt", "dated", "time_name")},
        "sequence_names": (labels if labels.dtype.kind in "biuf" else labels.astype(str)).tolist(),
    }


def unpack(stored: dict[str, Any]) -> Observations:
    """The inverse of `pack`."""
    given = {name: stored[name] for name in ("names", "control_names", "controls", "dt")}
    data = Observations(stored["values"], allow_unobserved=True, **given)
    data._times, data._lengths = stored["times"].numpy(), stored["lengths"].numpy()
    data._marks = stored["marks"].numpy()
    data.counted = False
    data.dated, data.time_name = stored["dated"], stored["time_name"]
    if stored["interpolation"] is not None:
        data.interpolation, data.interpolation_given = stored["interpolation"], True
        data._bends = stored["bends"].numpy()
    data.sequence_names = np.array(stored["sequence_names"])
    return data


def _names(names: Sequence[str] | None, count: int, stem: str, what: str) -> list[str]:
    if names is None:
        return [f"{stem}{index + 1}" for index in range(count)]
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(listed) != count or len(set(listed)) != count:
        raise ValueError(f"Expected {count} distinct {what} names, one per {what}, but got {listed}.")
    return listed
