"""Draws and data against time."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.observations import Observations
from ..results.labels import label
from .canvas import DATA_COLOUR, MODEL_COLOUR, PLAIN, axes, legend, position, time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 12


def _one_sequence(values: xr.DataArray, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The times and `(..., time, last)` values of a sequence, without its padding."""
    own = values.isel(sequence=row)
    times = own["times" if "times" in own.coords else "time"].values
    inside = ~np.isnan(times)
    return times[inside], own.values[..., inside, :]


def _require_draws(draws: Any, source: str) -> str:
    """The name of the last dimension."""
    if not isinstance(draws, xr.DataArray) or draws.dims[:-1] != ("draw", "sequence", "time"):
        raise ValueError(f"Expected draws of (draw, sequence, time, ...). Pass the result of Fit.{source}.")
    return str(draws.dims[-1])


def _fan(ax: Axes, times: np.ndarray, draws: np.ndarray) -> None:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # padding is all NaN
        low, lower, median, upper, high = np.nanquantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    for name, below, above, alpha in (("90%", low, high, 0.2), ("50%", lower, upper, 0.35)):
        if len(times) == 1:
            ax.vlines(times, below, above, color=MODEL_COLOUR, alpha=alpha, linewidth=8, label=name)
        else:
            ax.fill_between(times, below, above, color=MODEL_COLOUR, alpha=alpha, linewidth=0, label=name)
    ax.plot(times, median, color=MODEL_COLOUR, marker="o" if len(times) == 1 else "", label="median")


def _bands(draws: xr.DataArray, data: Any, key: Any, sequence: Any, ax: Axes | None, ahead: bool) -> Axes:
    last = _require_draws(draws, "forecast" if ahead else "reconstruct")
    if data is not None and not isinstance(data, Observations):
        raise ValueError(
            "data must be Observations, so that it has times. Pass dd.Observations(data, dt=...)."
        )
    row, column = position("sequence", sequence, draws["sequence"]), position(last, key, draws[last])
    name, (times, values) = str(draws[last].values[column]), _one_sequence(draws, row)
    ax = axes(ax)
    _fan(ax, times, values[..., column])
    # A hidden state has no channel. A forecast's channels match the data's by position, whatever their names.
    if data is not None and (name in data.names or last == "channel"):
        own = data[position("sequence", draws["sequence"].values[row], data.sequence_names)]
        at = own.time_coordinates()[0]
        seen = own.values[0, :, data.names.index(name) if name in data.names else column].numpy()
        shown = at <= times[-1]
        if ahead:  # enough of the past to see where the fan comes from
            shown &= np.arange(len(at)) >= np.searchsorted(at, times[0]) - max(30, 3 * len(times))
        ax.plot(at[shown], seen[shown], ".", color=DATA_COLOUR, markersize=4, label="observed")
    lost = np.isnan(values[:, -1, column]).mean()
    if ahead and lost > 0:
        ax.plot([], [], " ", label=f"{lost:.1%} of draws diverged")
    time_axis(ax, times, "time" if data is None else data.time_name)
    ax.set_ylabel(name, **PLAIN)
    legend(ax)
    return ax


def reconstruction(
    draws: xr.DataArray,
    data: Observations | None = None,
    *,
    state: int | str = 0,
    sequence: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """Bands of one state from `Fit.reconstruct`, with the values of the channel of the same name."""
    return _bands(draws, data, state, sequence, ax, ahead=False)


def forecast(
    draws: xr.DataArray,
    data: Observations | None = None,
    *,
    channel: int | str = 0,
    sequence: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """The fan of one channel from `Fit.forecast`. `data` may run on into the forecast, to compare."""
    return _bands(draws, data, channel, sequence, ax, ahead=True)


def hovmoller(values: xr.DataArray | Observations, *, sequence: Any = 0, ax: Axes | None = None) -> Axes:
    """All channels or states of one sequence as colours against time. Draws are averaged; gaps are grey."""
    from matplotlib import colormaps

    time_name = "time"
    if isinstance(values, Observations):
        time_name, own = values.time_name, values[position("sequence", sequence, values.sequence_names)]
        values, sequence = label(own.values, own, "channel", own.names), own.sequence_names[0]
    if not isinstance(values, xr.DataArray) or values.dims[-3:-1] != ("sequence", "time"):
        raise ValueError("Pass Observations, or the result of Fit.reconstruct, simulate or forecast.")
    values = values.isel(sequence=[position("sequence", sequence, values["sequence"])])
    times, grid = _one_sequence(values.mean("draw") if "draw" in values.dims else values, 0)
    last, ax = str(values.dims[-1]), axes(ax)
    rows, frame = np.arange(grid.shape[1]), pd.DataFrame(grid)
    spread = frame.std().where(frame.std() > 0)
    unlike = spread.max() > 5 * spread.min()  # one row's units would take up the whole colour range
    if unlike:
        grid = ((frame - frame.mean()) / spread.fillna(1)).to_numpy()
    colours = colormaps["viridis"].with_extremes(bad="0.9")
    mesh = ax.pcolormesh(times, rows, grid.T, shading="nearest", cmap=colours, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=f"standardised per {last}" if unlike else "")
    ticks = rows[:: -(-len(rows) // _MOST_TICKS)]
    ax.set_yticks(ticks, values[last].values[ticks].astype(str), **PLAIN)
    ax.set_ylabel(last)
    time_axis(ax, times, time_name)
    return ax
