"""Find the sequence, time and channel dimensions of an xarray object."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Labelled, numeric
from .cells import Notation
from .names import Choice, bare, check_distinct, find, find_all, is_time_name, listed, shortlist
from .notices import notify
from .times import to_times

_SEQUENCE = {"sequence", "seq", "trajectory", "batch", "run", "trial", "experiment", "member", "realization"}
_CHANNEL = {"channel", "state", "variable", "feature", "component", "control"}


def from_xarray(source: xr.DataArray | xr.Dataset, choice: Choice) -> Labelled:
    """A DataArray or Dataset taken apart. Variables that do not vary in time are not measurements."""
    if isinstance(source, xr.DataArray):
        if all(str(dim).startswith("dim_") for dim in source.dims) and source.ndim in (1, 2, 3):
            order = ("sequence", "time", "channel") if source.ndim == 3 else ("time", "channel")
            source = source.rename(dict(zip(source.dims, order)))
        source = source.to_dataset(
            name="x" if source.name is None or source.name in source.coords else source.name
        )
    time, clock = _find_time(source, choice.time)
    bounds = {source[name].attrs.get("bounds") for name in source.variables}
    series = {
        str(name).strip(): array
        for name, array in source.data_vars.items()
        if time in array.dims and name != clock and name not in bounds
    }
    series = _wanted(series, choice)
    if not series:
        raise ValueError(f"No variable varies along {time!r}. Name the time dimension with time=.")
    sequence = _find_sequence(series, time, choice)
    found = [
        column
        for name, array in series.items()
        for column in _columns(name, array, time, sequence, len(series))
    ]
    names = [name for name, _, _ in found]

    def pick(wanted: Any, option: str) -> list[int]:
        # A variable's name stands for all of its channels.
        picked = []
        for one in listed(wanted):
            whole = [at for at, (_, owner, _) in enumerate(found) if owner == _variable(one, series)]
            picked += whole or find_all(one, names, option)
        return picked

    controls = pick(choice.controls, "controls")
    channels = pick(choice.columns, "columns")
    if choice.columns is None:
        channels = [at for at in range(len(found)) if at not in controls]
    check_distinct(channels + controls, names)
    if not channels:
        raise ValueError(
            f"No variable among {shortlist(names)} is left as a channel. Choose some with columns=."
        )
    shape = (1 if sequence is None else source.sizes[sequence], source.sizes[time])

    def gather(positions: list[int]) -> np.ndarray:
        return np.stack(
            [np.broadcast_to(numeric(found[at][2], repr(names[at])), shape) for at in positions], -1
        )

    values = gather(channels)
    parts = Labelled(list(values), [names[at] for at in channels])
    if sequence in source.coords:
        parts.sequence_names = list(source[sequence].values)
    if choice.use_times and clock is not None:
        parts.times, parts.time_name = _times(source[clock], time, sequence, values), str(clock)
        parts.values = [block[: len(row)] for block, row in zip(values, parts.times)]
    if controls:
        parts.controls = [block[: len(kept)] for block, kept in zip(gather(controls), parts.values)]
        parts.control_names = [names[at] for at in controls]
    return parts


def _variable(wanted: Any, series: dict[str, xr.DataArray]) -> str | None:
    try:
        return list(series)[find(wanted, list(series), "columns")] if isinstance(wanted, str) else None
    except ValueError:
        return None


def _wanted(series: dict[str, xr.DataArray], choice: Choice) -> dict[str, xr.DataArray]:
    """Only the variables that were asked for, so that the others may have any shape."""
    owners = {_variable(one, series) for one in listed(choice.columns) + listed(choice.controls)}
    if choice.columns is None or None in owners:
        return series
    return {name: array for name, array in series.items() if name in owners}


def _find_time(source: xr.Dataset, wanted: Any) -> tuple[Hashable, Hashable | None]:
    """The time dimension, and the variable that holds the times if there is one."""
    keys = list(dict.fromkeys([*source.dims, *source.variables]))
    if wanted is not None:
        hits = [keys[find(wanted, [str(key) for key in keys], "time")]]
    else:
        timely = [
            key
            for key in keys
            if source[key].ndim in (1, 2)
            and key != "T"
            and (is_time_name(key) or source[key].dtype.kind in "Mm")
        ]
        dims = [key for key in timely if key in source.dims]
        hits = [key for key in dims if bare(key) == "time"] or dims or timely
        if not hits:
            hits = [dim for dim in source.dims if bare(dim) not in _SEQUENCE | _CHANNEL]
    along = [
        dim
        for key in hits
        for dim in source[key].dims
        if len(source[key].dims) == 1 or bare(dim) not in _SEQUENCE
    ]
    if len(hits) != 1 or not along:
        raise ValueError(
            f"Cannot tell which of the dimensions {shortlist(list(source.dims))} is time. "
            "Rename it to 'time', or pass time= to read."
        )
    key, dim = hits[0], along[-1]
    if key in source.dims:
        # Times that differ by sequence cannot be the dimension's own coordinate, so they lie beside it.
        beside = [
            name
            for name, array in source.variables.items()
            if name not in (key, "T") and dim in array.dims and array.ndim <= 2 and is_time_name(name)
            if key not in source.variables or (array.ndim == 2 and name in source.coords)
        ]
        if len(beside) == 1:
            return dim, beside[0]
    return dim, key if key in source.variables else None


def _find_sequence(series: dict[str, xr.DataArray], time: Hashable, choice: Choice) -> Hashable | None:
    dims = list(dict.fromkeys(dim for array in series.values() for dim in array.dims if dim != time))
    if choice.sequence is not None:
        return dims[find(choice.sequence, [str(dim) for dim in dims], "sequence")]
    if named := [dim for dim in dims if bare(dim) in _SEQUENCE]:
        return named[0]
    unknown = [dim for dim in dims if bare(dim) not in _CHANNEL | {"draw"}]
    for array in series.values():
        others = [dim for dim in array.dims if dim in unknown and array.sizes[dim] > 1]
        if len(others) == 1 and any(bare(dim) in _CHANNEL for dim in array.dims):
            return others[0]
    shared = [dim for dim in unknown if sum(array.sizes.get(dim, 0) > 1 for array in series.values()) > 1]
    if shared:
        raise ValueError(
            f"The dimension {shared[0]!r} may count sequences or channels. "
            "Rename it to 'sequence' or 'channel', or pass sequence= to read."
        )
    return None


def _grid(array: xr.DataArray, time: Hashable, sequence: Hashable | None) -> np.ndarray:
    return array.transpose(..., time).values if sequence in array.dims else array.values[None]


def _columns(
    name: str, array: xr.DataArray, time: Hashable, sequence: Hashable | None, variables: int
) -> list[tuple[str, str, np.ndarray]]:
    """Each channel of a variable: its name, the variable's name and its (sequence, time) values."""
    others = [dim for dim in array.dims if dim not in (time, sequence)]
    array = array.squeeze([dim for dim in others if array.sizes[dim] == 1 and bare(dim) not in _CHANNEL])
    others = [dim for dim in others if dim in array.dims]
    if not others:
        return [(name, name, _grid(array, time, sequence))]
    if "draw" in others:
        raise ValueError(
            f"{name!r} has a 'draw' dimension. Reduce it first, with .mean('draw') or .isel(draw=0)."
        )
    if len(others) > 1:
        raise ValueError(
            f"{name!r} has the dimensions {array.dims}, but only sequence, time and channel can be read. "
            "Rename them so, or select or stack the others."
        )
    dim = others[0]
    if dim in array.coords and array[dim].dtype.kind in "OSU":
        labels = [
            (label.decode() if isinstance(label, bytes) else str(label)).strip()
            for label in array[dim].values
        ]
        if variables > 1 and bare(dim) not in _CHANNEL:
            labels = [f"{name} {label}" for label in labels]
    elif dim in array.coords:
        labels = [f"{name} {label}" for label in array[dim].values]
    else:
        labels = [f"{name}{at + 1}" for at in range(array.sizes[dim])]
    return [(label, name, _grid(array.isel({dim: at}), time, sequence)) for at, label in enumerate(labels)]


def _times(
    clock: xr.DataArray, time: Hashable, sequence: Hashable | None, values: np.ndarray
) -> list[np.ndarray]:
    if set(clock.dims) - {time, sequence}:
        raise ValueError(
            f"The times {clock.name!r} have the dimensions {clock.dims}. Rename the one that is not time "
            "to 'sequence', or pass sequence= to read."
        )
    grid = _grid(clock, time, sequence)
    if grid.size and hasattr(grid.flat[0], "calendar"):
        # Dates of a model calendar (360 days, no leap years) have no datetime64: count days instead.
        grid = np.vectorize(lambda date: (date - grid.flat[0]).total_seconds() / 86400)(grid)
    if clock.ndim == 1:
        return [to_times(pd.Series(grid[0], name=clock.name), Notation())] * len(values)
    lengths = _lengths(grid, ~pd.isna(values).all(-1))
    return [
        to_times(pd.Series(row[:length], name=clock.name), Notation()) for row, length in zip(grid, lengths)
    ]


def _lengths(times: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Padding is a tail of absent or repeated times. Values there count if earlier times have replicates too."""
    known = ~pd.isna(times)
    repeated = np.pad(times[:, 1:] == times[:, :-1], ((0, 0), (1, 0)))
    ends, steps = ((known & ~repeated) * np.arange(1, times.shape[1] + 1)).max(1), np.arange(times.shape[1])
    inside = steps < ends[:, None]
    further = known & observed & ~inside
    if (repeated & inside).any():
        return np.maximum(ends, (further * (steps + 1)).max(1))
    if further.any():
        notify(
            f"Sequence {further.any(1).argmax()} ends in repeats of its last time, which count as padding, so their "
            "values are left out. Make them NaN or, if they are replicates, pass the values and times= as arrays."
        )
    return ends
