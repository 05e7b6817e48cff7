"""The learned system in state space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arguments import check_count
from ..data import statistics
from ..results.between import enough_between
from ..results.fit import Fit, of_a_fit, posterior_of
from ..results.simulation import simulate
from .canvas import DATA_COLOUR, MODEL_COLOUR, PLAIN, axes, legend, position

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS = 3_000


def _points(paths: np.ndarray, columns: list[int], lag: int) -> np.ndarray:
    """`(axis, point)`, with NaN between sequences so that no line joins them."""
    chosen = paths[..., columns]
    if len(columns) == 1:
        chosen = np.concatenate([chosen[:, :-lag], chosen[:, lag:]], -1)
    return np.pad(chosen, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, chosen.shape[-1]).T


@of_a_fit
def attractor(
    fit: Fit,
    data: Any,
    *,
    states: Sequence[int | str] | None = None,
    steps: int = 3_000,
    stochastic: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A free run of the model, over the states that `data` imply.

    `states` names up to three; the default is the first three, or two on a flat `ax`. A single state is
    drawn against its own later value. A driven model runs under the first sequence's controls, to its end.
    """
    check_count("steps", steps)
    units, flat = fit.model.units, ax is not None and ax.name != "3d"
    names, most = units.state_names[: units.shown], 2 if flat else 3
    chosen = names[:most] if states is None else [states] if isinstance(states, str) else states
    columns = [position("state", key, names) for key in chosen]
    if not 1 <= len(columns) <= most:
        raise ValueError(f'states must name 1 to {most} states here. Three need axes with projection="3d".')
    data = fit.model.observations(data)
    data = statistics.sample(data, _MOST_STEPS * data.shape[2])
    between = enough_between(units, data.shape[1])
    seen, controls = fit.reconstruct(data, num_samples=20, between=between).values.mean(0), None
    if units.control_names:
        elapsed = (data.times[0] - data.times[0, 0]).numpy() / units.dt
        steps = max(1, min(steps, round(elapsed[-1])))
        controls = data.controls[0, np.searchsorted(elapsed, np.arange(steps) + 1e-6) - 1]
    start = float(data.times[0, 0])
    run = simulate(posterior_of(fit), seen[0, 0], steps, stochastic, controls, start, between).values

    lag = max(1, min(round(units.time_scale / units.dt), data.shape[1] // 4))
    points = lag * (between + 1)
    ax = axes(ax, (5.5, 5.0), projection="3d" if len(columns) == 3 else None)
    ax.plot(
        *_points(seen, columns, points), color=DATA_COLOUR, alpha=0.45, linewidth=0.8, label="reconstructed"
    )
    ax.plot(*_points(run, columns, points), color=MODEL_COLOUR, alpha=0.9, linewidth=0.8, label="free run")
    labels = [names[column] for column in columns]
    if len(labels) == 1:
        labels.append(f"{labels[0]}, {lag} step{'s' * (lag > 1)} later")
    for axis, text in zip("xyz", labels):
        getattr(ax, f"set_{axis}label")(text, **PLAIN)
    if ax.name == "3d":  # leave room for the third label
        ax.set_box_aspect(None, zoom=0.88)  # type: ignore[call-arg]
    legend(ax)
    return ax
