"""Read NumPy, Parquet and Feather files. Nothing is unpickled, so a file cannot run code."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...data.arrays import Labelled, check_step, numeric
from ...data.labelled.cells import Notation
from ...data.labelled.frames import from_frame
from ...data.labelled.names import Choice, find, find_all, is_among, is_time_name, listed, shortlist
from ...data.labelled.notices import notify

MAPPED_BYTES = 64 * 2**20  # a larger .npy file stays on disk
_DIMS = {1: ("time",), 2: ("time", "channel"), 3: ("sequence", "time", "channel")}


def read_numpy(file: Path, choice: Choice, notation: Notation) -> Labelled:
    """An .npy file's array, or the arrays of an .npz file."""
    try:
        loaded = np.load(
            file, mmap_mode="r" if file.stat().st_size > MAPPED_BYTES else None, allow_pickle=False
        )
        if not isinstance(loaded, np.ndarray):
            with loaded as archive:
                loaded = dict(archive)
    except Exception:  # NumPy, zipfile and zlib each have their own errors
        raise ValueError(
            "This is not a NumPy file of plain numbers: it is damaged, or holds pickled objects, which are "
            "never loaded. Save a float array, with NaN where missing or padded."
        ) from None
    return from_arrays(loaded, choice) if isinstance(loaded, dict) else _from_array(loaded, choice)


def from_arrays(arrays: dict[str, np.ndarray], choice: Choice) -> Labelled:
    """The sequences in a file of named arrays. A matrix may have a column for each time."""
    if len(arrays) == 1 and next(iter(arrays.values())).ndim > 1:
        return _from_array(arrays.popitem()[1], choice)
    clock = _find_clock(arrays, choice)
    if clock is not None and arrays[clock].ndim == 1:
        steps = len(arrays[clock])
        lying = [key for key, array in arrays.items() if array.shape[1:] == (steps,) != array.shape[:1]]
        arrays = arrays | {key: arrays[key].T for key in lying}
    return _from_archive(arrays, choice, clock)


def _find_clock(arrays: dict[str, np.ndarray], choice: Choice) -> str | None:
    """The array that is named as time, or else a rising vector as long as a side of a matrix."""
    keys = [key for key, array in arrays.items() if array.ndim]
    if choice.time is not None:
        return keys[find(choice.time, keys, "time")]
    named = [key for key in keys if is_time_name(key) and key != "T"]
    if named or "dt" in arrays:
        return named[0] if len(named) == 1 else None
    sides = {side for array in arrays.values() if array.ndim > 1 for side in array.shape}
    chosen = [name for name in listed(choice.columns) + listed(choice.controls) if isinstance(name, str)]
    free = [key for key in keys if key != "controls" and not is_among(key, chosen)]
    rising = [key for key in free if rises(arrays[key]) and len(arrays[key]) in sides]
    if len(rising) == 1:
        notify(f"{rising[0]!r} rises along the measurements, so it is read as time. Pass time= to choose.")
    elif rising:
        notify(f"Any of {shortlist(rising)} may be time, so each row is read as one step. Pass time=.")
    return rising[0] if len(rising) == 1 else None


def rises(array: np.ndarray) -> bool:
    """Whether this is a vector of rising numbers. A difference would wrap around in an unsigned type."""
    return array.ndim == 1 and array.dtype.kind in "iufM" and bool((array[1:] > array[:-1]).all())


def _from_array(array: np.ndarray, choice: Choice) -> Labelled:
    if array.dtype.names and array.ndim == 1:
        return from_frame(pd.DataFrame(array), choice)
    if array.ndim not in _DIMS or array.size == 0:
        raise ValueError(
            f"The array has shape {array.shape}. Save it as (time, channel) or (sequence, time, channel)."
        )
    array = numeric(array[:, None] if array.ndim == 1 else array, "The entries")
    names = [f"x{at + 1}" for at in range(array.shape[-1])]
    if choice == Choice(use_times=choice.use_times):
        whole: Any = array if array.ndim == 3 else array[None]  # no list, or a mapped file would be loaded
        return Labelled(whole, names)
    if array.ndim == 2:
        return from_frame(pd.DataFrame(array), choice)
    if choice.sequence is not None:
        raise ValueError("The first axis of a 3-D array counts the sequences already. Omit sequence=.")
    table = pd.DataFrame(array.reshape(-1, len(names)), columns=names)
    table["sequence"] = np.repeat(np.arange(len(array)), array.shape[1])
    return from_frame(table, choice)


def _from_archive(arrays: dict[str, np.ndarray], choice: Choice, clock: str | None) -> Labelled:
    """Arrays named like the arguments of `Observations` play those roles; the others are channels."""
    mask, names, step = (arrays.pop(key, None) for key in ("mask", "names", "dt"))
    arrays = {key: array for key, array in arrays.items() if array.ndim}
    if "controls" in arrays and choice.controls is None:
        choice = replace(choice, controls="controls")
    if mask is None and names is None and all(array.ndim == 1 for array in arrays.values()):
        if len({len(array) for array in arrays.values()}) > 1 and choice.columns is None:
            raise ValueError(
                f"The arrays {shortlist(list(arrays))} differ in length. Choose some with columns=."
            )
        if len({len(array) for array in arrays.values()}) <= 1:
            return _stepped(from_frame(pd.DataFrame(arrays), choice), step)
    keys = list(arrays)
    if clock is None and len(clocks := [key for key in keys if is_time_name(key) and key != "T"]) > 1:
        raise ValueError(f"The arrays {shortlist(clocks)} all look like time. Name one with time=.")
    inputs = [keys[at] for at in find_all(choice.controls, keys, "controls")]
    free = [key for key in keys if key != clock and key not in inputs]
    if len(free) == 1 and arrays[free[0]].ndim > 1:
        # With one array of values, columns= may also choose among its channels.
        chosen, columns = free, None if choice.columns in (free, free[0]) else choice.columns
    elif choice.columns is None:
        raise ValueError(
            f"The file holds the arrays {shortlist(free)}. Choose the measurements with columns=."
        )
    else:
        chosen, columns = [keys[at] for at in find_all(choice.columns, keys, "columns")], None
    parts = _channels(arrays, chosen, mask)
    if names is not None:
        if names.shape != (len(parts.names),):
            raise ValueError(
                f"'names' has shape {names.shape}. Save one name for each of {len(parts.names)} channels."
            )
        parts.names = names.astype(str).tolist()
    if columns is not None:
        picked = find_all(columns, parts.names, "columns")
        parts.values = [block[:, picked] for block in parts.values]
        parts.names = [parts.names[at] for at in picked]
    if inputs:
        known = _channels(arrays, inputs, None, stem="u")
        parts.controls, parts.control_names = known.values, known.names
    if clock is not None and choice.use_times:
        times, parts.time_name = arrays[clock], clock
        parts.times = list(times) if times.ndim > 1 else [times] * len(parts.values)
    return _stepped(parts, step)


def _channels(
    arrays: dict[str, np.ndarray], keys: list[str], mask: np.ndarray | None, stem: str = "x"
) -> Labelled:
    """The channels of several arrays, side by side."""
    blocks, names = [], []
    for key in keys:
        array = numeric(arrays[key], repr(key))
        if mask is not None:
            if mask.shape != array.shape or not np.isin(mask, (0, 1)).all():
                raise ValueError(
                    f"'mask' does not fit {key!r}. Save it with the shape {array.shape}, True where observed."
                )
            if np.isnan(array[mask == 1]).any():
                raise ValueError(
                    f"'mask' marks a NaN of {key!r} as observed. Save it as True where observed."
                )
            array = np.where(mask, array, np.nan)
        blocks.append(np.asarray(_from_array(array, Choice()).values))
        prefix = stem if len(keys) == 1 else key
        names += [key] if array.ndim == 1 else [f"{prefix}{at + 1}" for at in range(array.shape[-1])]
    if len({block.shape[:2] for block in blocks}) != 1:
        raise ValueError(
            f"The arrays {shortlist(keys)} differ in length. Choose some that match with columns=."
        )
    return Labelled(list(np.concatenate(blocks, -1)), names)


def _stepped(parts: Labelled, step: np.ndarray | None) -> Labelled:
    if step is not None and parts.times is None:
        parts.times = [np.arange(len(block)) * check_step(step[()]) for block in parts.values]
    return parts


def read_arrow(file: Path, choice: Choice, notation: Notation) -> Labelled:
    """The table in a Parquet or Feather file."""
    parquet = file.suffix.lower() in (".parquet", ".pq")
    try:
        frame = pd.read_parquet(file) if parquet else pd.read_feather(file)
    except Exception as error:  # pyarrow has many errors of its own
        kind = "Parquet" if parquet else "Feather"
        raise ValueError(f"This is not a readable {kind} file ({error}). Save it again.") from None
    return from_frame(frame, choice, notation)
