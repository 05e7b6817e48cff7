"""The states of a search, a first guess of their path, and the library that goes with both."""

from __future__ import annotations

import numpy as np

from ..model.ode import parsing
from .library import Library, States
from .noise import Kind, Noise
from .record import Record
from .refit import refit
from .terms import Offer, Offering


def channel_states(record: Record) -> States:
    """One for each channel."""
    return States(list(record.data.names), record.scales.scale, {})


def with_velocity(record: Record, states: States, state: int, name: str | None = None) -> States:
    """`states`, and a hidden one that is the rate of this `state`."""
    taken = [*states.names, *record.data.control_names]
    if name is None:
        name = (
            "v"
            if "v" not in taken
            else parsing.unused("v", set(taken) - {"v"}) + str(len(states.velocities) + 1)
        )
    scale = np.r_[states.scale, states.scale[state] / record.scales.time]
    return States([*states.names, name], scale, states.velocities | {state: len(states.names)})


def first_path(record: Record) -> np.ndarray:
    """A first guess of the channels' states: that of a random walk."""
    empty = Library(record, channel_states(record), record.filled(), Offer([], [], {}, {}))
    fitted = refit((), np.zeros(0), empty.path, Noise.first(empty, Kind(record.interpolations[0])), passes=1)
    if fitted is None:
        raise FloatingPointError("The data overflow. Divide them by a power of ten.")
    return fitted.z


def with_rates(record: Record, states: States, path: np.ndarray) -> np.ndarray:
    """`path`, with central differences for the velocities that it lacks."""
    elapsed = record.dt + np.roll(record.dt, -1)
    for state in list(states.velocities)[path.shape[1] - record.values.shape[1] :]:
        change = np.diff(path[:, state], prepend=0.0) * (record.dt > 0)
        path = np.c_[path, (change + np.roll(change, -1)) / np.where(elapsed > 0, elapsed, np.inf)]
    return path


def library_for(record: Record, states: States, offering: Offering, path: np.ndarray) -> Library:
    """With `path` as the first guess of the states."""
    hidden = np.arange(len(states.names)) >= record.values.shape[1]
    states = states._replace(scale=np.where(hidden & (path.std(0) > 0), path.std(0), states.scale))
    values = dict(zip([*states.names, *record.data.control_names], np.hstack([path, record.inputs]).T))
    return Library(record, states, path, offering(values, states.equations))
