"""A fit beside what it must improve on: the baselines' forecasts, and the parameters' priors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..arguments import check_count
from ..results.fit import Fit, of_a_fit, posterior_of
from ..results.forecasts import baselines
from ..results.forecasts.backtest import baseline_forecasts
from ..results.parameters import prior_draws
from .canvas import MODEL_COLOUR, PLAIN, axes, legend, position
from .series import forecast

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = {"persistence": ("0.45", ":"), "mean": ("C2", "-."), "autoregression": ("C1", "--")}
_TIME_SCALES = 30  # of the data, that a forecast shows at most by default
_DRAWS, _BINS = 2_000, 21
_LOG_RATIO = 30.0  # between the ends of a positive axis, from which it is logarithmic


@of_a_fit
def held_out(
    fit: Fit,
    data: Any,
    *,
    start: int | None = None,
    steps: int | None = None,
    channel: int | str = 0,
    sequence: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """A forecast from the first `start` rows of a sequence, beside the rows that follow and the three baselines.

    By default it starts after three quarters, and goes on for as many `steps` as are easy to see. The parameters are
    not refitted, so pass data that the fit never saw.
    """
    data, units = fit.model.observations(data), fit.model.units
    data = data[position("sequence", sequence, data.sequence_names)]
    column, length = position("channel", channel, units.channel_names), data.shape[1]
    start = max(1, 3 * length // 4) if start is None else start
    check_count("start", start)
    moments = data.times[0].numpy()
    start = int(moments.searchsorted(moments[min(start, length) - 1], "right"))  # replicates stay together
    steps = min(length - start, round(_TIME_SCALES * units.time_scale / units.dt)) if steps is None else steps
    if start >= length or start + steps > length:
        raise ValueError(
            f"The sequence has {length} rows, so none are left to compare with. Lower start or steps."
        )
    later = data[:, start : start + steps]
    times, controls = later.time_coordinates()[0], later.controls if units.control_names else None
    draws = fit.forecast(data[:, :start], steps, num_samples=200, times=times, controls=controls)
    ax = forecast(draws, data, channel=column, ax=ax)
    limits = ax.get_ylim()  # an explosive baseline must not flatten the rest
    plain = baseline_forecasts(posterior_of(fit), data, np.array([[0, start]]), np.arange(1, steps + 1))
    for name, values in zip(baselines.NAMES, plain[:, 0, :, column]):
        colour, style = _STYLES[name]
        ax.plot(times, values, style, color=colour, linewidth=1.2, marker="_" * (steps == 1), label=name)
    ax.set_ylim(limits)
    legend(ax, columns=3)
    return ax


@of_a_fit
def priors(fit: Fit, parameter: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """The posterior of one parameter over its prior. Where the two look alike, the data have said little.

    `parameter` is a name of `Fit.parameters`, with an index if it has several entries, as in `"obs_std[0]"`.
    Each histogram is scaled to its own peak.
    """
    before = prior_draws(posterior_of(fit), _DRAWS)
    if not before:
        raise ValueError("This fit has no priors. Give an ODE's params as distributions, or use PyroSample.")
    entries = {
        name + str(list(index)) * bool(index): (name, index)
        for name, draws in before.items()
        for index in np.ndindex(draws.shape[1:])
    }
    title = list(entries)[position("parameter", parameter, list(entries))]
    name, index = entries[title]
    prior, posterior = (draws[name].values[:, *index] for draws in (before, fit.parameters()))
    # A heavy tail would squeeze the posterior into one bin.
    ends = np.r_[np.quantile(prior, [0.025, 0.975]), np.quantile(posterior, [0.002, 0.998])]
    logarithmic = min(prior.min(), posterior.min()) > 0 and ends.max() > _LOG_RATIO * ends.min()
    spaced = np.geomspace if logarithmic else np.linspace
    ax = axes(ax, (5.0, 3.2))
    for label, draws, colour, edges in (
        ("prior", prior, "0.6", spaced(ends.min(), ends.max(), _BINS)),
        ("posterior", posterior, MODEL_COLOUR, spaced(ends[2], ends[3], _BINS)),
    ):
        counts = np.histogram(draws, edges)[0]
        heights = counts / max(1, counts.max())
        ax.stairs(
            heights, edges, fill=True, alpha=0.6, facecolor=colour, edgecolor=colour, linewidth=1, label=label
        )
    ax.set(xscale="log" if logarithmic else "linear", yticks=[], ylabel="density, over its peak")
    ax.tick_params("x", which="minor", labelbottom=False)
    ax.set_xlabel(title, **PLAIN)
    legend(ax)
    return ax
