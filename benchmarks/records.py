"""`discover` on published records: `python -m benchmarks.records DATA_FOLDER [CASE ...]`."""

import warnings

import numpy as np
import pandas as pd

import pyro_daoden as dd

from .cases import load_split, run
from .hidden import free_run_error


def _autoregression(train, values, origins, horizon):
    """The RMSE in the first channel of a first-order vector autoregression."""
    weights = np.linalg.lstsq(np.c_[train[:-1], np.ones(len(train) - 1)], train[1:], rcond=None)[0]
    z = values[origins - 1]
    for _ in range(horizon):
        z = np.c_[z, np.ones(len(z))] @ weights
    return np.sqrt(np.nanmean(np.square(z - values[origins - 1 + horizon])[:, 0]))


def _forecasts(method, values, dt, known, stretches, stride, horizons, **options):
    """Fit the `known` first rows, and forecast within each of the `stretches`, a first row and a stop."""
    data = dd.Observations(values, dt=dt)
    result = method(data[:, :known], **options)
    yield "found", str(result.equations()).replace("\n", "<br>")
    for first, stop in stretches:
        scores = result.backtest(data[:, :stop], horizons, start=first, stride=stride, progress=False)
        for horizon in horizons:
            origins, row = np.arange(first, stop - horizon + 1, stride), scores.loc[horizon, "x1"]
            plain = _autoregression(_complete(values[:known]), values, origins, horizon)
            yield (
                f"{horizon} steps, from row {first}",
                f"RMSE {row.rmse:.4f}, against {plain:.4f}; coverage {row.coverage:.0%}; diverged {row.diverged:.1%}",
            )
    with warnings.catch_warnings(action="ignore", category=dd.DivergenceWarning):
        starts = result.reconstruct(data[:, :known], num_samples=2).values[0, 0, :: known // 100]
        runs = result.simulate(starts, stretches[0][1] - known, stochastic=True).values
    yield "free runs that diverge", f"{np.isnan(runs[:, -1, 0]).sum()} of {len(runs)}"


def _complete(values):
    return pd.DataFrame(values).interpolate(limit_direction="both").to_numpy()


def wake_record(folder):
    return np.loadtxt(folder / "wake" / "vonKarman_a.dat")[:, [1, 2, 9]]


def fish_record(folder):
    return np.loadtxt(folder / "fish" / "ectropus.csv", delimiter=",")


def silverbox_record(folder, **options):
    volts = pd.read_csv(next((folder / "silverbox").glob("*.csv")))[["V1", "V2"]]
    volts = (volts - volts.mean()).to_numpy()
    return dd.Observations(volts[:, 1:], controls=volts[:, :1], dt=1 / 610.35, **options)


def wake(folder, method=dd.discover, **options):
    yield from _forecasts(method, wake_record(folder), 0.1, 1_500, [(1_500, 3_000)], 250, [500], **options)


def fish(folder, method=dd.discover, **options):
    stretches = (12_000, 16_000), (16_000, 20_000)
    yield from _forecasts(method, fish_record(folder), 0.12, 12_000, stretches, 40, [1, 10, 50], **options)


def wake_by_fit(folder, **options):
    yield from wake(folder, dd.fit, **options)


def fish_by_fit(folder, **options):
    yield from fish(folder, dd.fit, **options)


def silverbox(folder, **options):
    data = silverbox_record(folder)
    result = dd.discover(data[:, 41_000:43_800], **options)
    yield "found", str(result.equations()).replace("\n", "<br>")
    for first in 60_000, 90_000:
        error = free_run_error(result, data[:, first : first + 1_050], 50)
        yield f"simulation RMSE, from row {first}", f"{1e3 * error:.2f} mV"


def many_sequences(folder, **options):
    result = dd.discover(load_split(folder / "lorenz63", "train", missing=True)[0], **options)
    yield "found", str(result.equations()).replace("\n", "<br>")


if __name__ == "__main__":
    run(__doc__, wake, fish, silverbox, many_sequences, wake_by_fit, fish_by_fit)
