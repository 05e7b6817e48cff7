"""Read files as the flags say and, where they are silent, as a saved fit expects."""

from __future__ import annotations

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..callers import user_level
from ..data.labelled.calendars import JOINT
from ..data.observations import Observations
from ..io.readers import read
from ..results.fit import Fit

_LISTS, _NAMES = ("columns", "controls"), ("time", "sequence", "sheet")
_OTHERS = "dt", "missing", "decimal", "dayfirst", "encoding"


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """The flags that were set, so that the library's defaults hold for the rest."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _position(word: str) -> str | int:
    return int(word) if word.strip().isdecimal() else word


def _read(path: Path, options: dict[str, Any], typed: tuple[str, ...]) -> Observations:
    """A word in a `typed` option is a name if the file has one like it; else a position, or a list."""
    try:
        return read(path, **options)
    except ValueError as error:
        name = next((name for name in typed if f" in {name}= was not found" in str(error)), None)
        if name is None:
            raise
    words = options[name]
    loose = (
        [_position(part) for word in words for part in word.split(",")]
        if name in _LISTS
        else _position(words)
    )
    return _read(path, options | {name: loose}, tuple(other for other in typed if other != name))


def _options(args: Namespace) -> tuple[dict[str, Any], tuple[str, ...]]:
    named = given(args, *_LISTS, *_NAMES)
    marks = {name: dict(pairs) for name, pairs in given(args, "errors", "censored").items()}
    return named | marks | given(args, *_OTHERS, "interpolation"), tuple(named)


def measurements(args: Namespace) -> Observations:
    """FILE, to be fitted."""
    return _read(args.file, *_options(args))


def _with_joint_time(
    path: Path, options: dict[str, Any], typed: tuple[str, ...], clock: str
) -> Observations | None:
    """The data if several columns give their time, of which `time=` would pick only one."""
    if JOINT not in clock and clock.lower() not in ("time", "date", "timestamp"):
        return None
    try:
        data = _read(path, options, typed)
    except ValueError:
        if JOINT in clock:
            raise
        return None  # naming the time column may settle it
    return data if JOINT in data.time_name else None


def _timed(
    path: Path, options: dict[str, Any], typed: tuple[str, ...], clock: str
) -> tuple[Observations, bool]:
    """The data, and whether the file gave their times. A column named `clock` is preferred."""
    if "time" in options or "dt" in options:
        return _read(path, options, typed), "time" in options
    if (joint := _with_joint_time(path, options, typed, clock)) is not None:
        return joint, True
    for name in dict.fromkeys([clock, "time"]):
        try:
            return _read(path, options | {"time": name}, typed), True
        except ValueError as error:
            if " in time= was not found" not in str(error):
                raise
    data = _read(path, options, typed)
    return data, data.dated or data.dt != 1 or data.time_name != "time" or bool(data.times[:, 0].any())


def measurements_for(result: Fit, args: Namespace) -> Observations:
    """FILE, with the channels, controls and time scale of `result`."""
    units, trained = result.model.units, result.data
    options, typed = _options(args)
    options = {"columns": units.channel_names, "controls": units.control_names or None} | options
    data, timed = _timed(args.file, options, typed, "time" if trained is None else trained.time_name)
    if not timed and args.dt is None:
        data = _read(args.file, options | {"dt": units.dt}, typed)
    # Times 0, 1, 2, ... may be mere row numbers, as along a NetCDF dimension without a coordinate.
    slack = 1.05 if data.dt == 1 and not data.times[:, 0].any() else 2
    if data.shape[1] > 1 and not 1 / slack <= data.dt / units.dt <= slack:
        warnings.warn(
            f"The file's time step is {data.dt:g}, and the fit's is {units.dt:g}. If their units differ, "
            "pass dt= or time= as for the fit.",
            stacklevel=user_level(),
        )
    # Without times, nothing else shows that sequences have been joined end to end.
    if (
        not timed
        and trained is not None
        and len(trained) > 1 == len(data)
        and data.shape[1] > trained.shape[1]
    ):
        warnings.warn(
            "The file is read as one sequence. If it holds several, pass sequence=.", stacklevel=user_level()
        )
    return data


def future(result: Fit, data: Observations, args: Namespace) -> dict[str, Any]:
    """The `controls` of `Fit.forecast` and, if their file has a time column, its `times`."""
    if not result.model.units.control_names:
        if args.future is not None:
            raise ValueError("This fit has no controls, so --future has nothing to give. Leave it out.")
        return {}
    if args.future is None:
        raise ValueError(f"This fit is driven by {data.control_names}. Give their next values with --future.")
    # Positions and the sheet describe FILE alone.
    options = given(args, *_OTHERS) | {"columns": data.control_names}
    try:
        plan, timed = _timed(args.future, options | given(args, "sequence"), ("sequence",), data.time_name)
    except ValueError as error:
        if " in sequence= was not found" not in str(error):
            raise
        plan, timed = _timed(args.future, options, (), data.time_name)
    if timed and plan.dated != data.dated:
        raise ValueError(f"{args.future} and {args.file} must both give time as dates, or both as numbers.")

    labels, controls, times = plan.sequence_names.astype(str).tolist(), [], []
    shared = plan.sequence_names.tolist() == [0]
    for label, end in zip(data.sequence_names.astype(str).tolist(), data.times[:, -1].tolist()):
        if not shared and label not in labels:
            raise ValueError(f"{args.future} has no rows for the sequence {label!r}. Add them.")
        own = plan[0 if shared else labels.index(label)]
        rows = np.flatnonzero((own.times[0].numpy() > end) | (not timed))[: args.steps]
        if len(rows) < args.steps:
            raise ValueError(
                f"{args.future} has {len(rows)} rows after the end of sequence {label!r}, and "
                f"--steps asks for {args.steps}. Add rows, or lower --steps."
            )
        controls.append(own.values[0].numpy()[rows])
        times.append(own.time_coordinates()[0, rows])
    return {"controls": np.stack(controls), "times": np.stack(times) if timed else None}
