"""The panel's rows. Each yields its scores by name, and a lower score is always the better one."""

import json

import numpy as np

import pyro_daoden as dd

from .. import discovery, equations, hidden, measurements, posteriors, records
from ..cases import load_split

ROWS = {}
FRESH = 1_000  # added to the seeds of simulated noise, which so is none that the manual's tables report
MAGI_DATA_SETS = 5
LEVEL = 0.9


def row(function):
    ROWS[function.__name__] = function
    return function


def warm_up():
    """Load the kernels, so that no row's time has that in it."""
    data = dd.systems.lorenz63(2, 20, noise=0.05).data
    dd.fit(data, steps=2, refine=True, progress=False).forecast(data, 2)
    dd.discover(data[:1], terms=["x", "y"], progress=False)


def _interval_miss(result, data, states):
    """How far the share of the true states in their 90 % intervals is from that."""
    low, high = np.quantile(
        result.reconstruct(data, num_samples=200), [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0
    )
    return abs(((low < states) & (states < high)).mean() - LEVEL)


def _simulated(result, data, states, ends=23):
    scores = dd.score(result, data[:, :150], states[:, :150], lambda1=1.0, ends=ends, lyapunov_steps=10)
    yield "e4", scores.e4
    yield "rec", scores.rec
    yield "interval miss", _interval_miss(result, data[:, :150], states[:, :150])


def _hard_case(folder, **options):
    result = dd.fit(load_split(folder / "lorenz63", "train", True)[0], progress=False, **options)
    return _simulated(result, *load_split(folder / "lorenz63", "test", True))


@row
def hard_case(folder, seed):
    return _hard_case(folder, seed=seed)


@row
def hard_case_variational(folder, seed):
    return _hard_case(folder, seed=seed, refine=False)


@row
def lorenz96(_, seed):
    train, test = (
        dd.systems.lorenz96(200, 150, seed=FRESH + seed),
        dd.systems.lorenz96(10, 150, seed=2 * FRESH),
    )
    return _simulated(dd.fit(train.data, field="conv", seed=seed, progress=False), test.data, test.states, 40)


@row
def few_sequences(_, seed):
    new = dd.systems.lorenz63(50, 100, seed=2 * FRESH)
    for count in (8, 24):
        result = dd.fit(dd.systems.lorenz63(count, 50, seed=FRESH + seed).data, seed=seed, progress=False)
        yield f"{count}: interval miss", _interval_miss(result, new.data, new.states)


@row
def stochastic(folder, seed):
    (train, _), test = (load_split(folder / "lorenz63s", split, False) for split in ("train", "valid"))
    result = dd.fit(train, seed=seed, progress=False)
    yield from _simulated(result, *test)


def _suite(folder, name, seed, stride):
    systems = list(json.loads((folder / name / "systems.json").read_text()).values())
    draws = (np.random.default_rng([FRESH + seed, number]) for number in range(len(systems)))
    return [
        discovery.SUITES[name](system, "discover", own) for system, own in list(zip(systems, draws))[::stride]
    ]


@row
def odebench(folder, seed):
    found = _suite(folder, "odebench", seed, 1)
    for name in ("reconstruction", "generalisation", "same in other units"):
        yield f"misses: {name}", sum(not own.get(name, True) for own in found)


@row
def attractors(folder, seed):
    found = _suite(folder, "attractors", seed, 3)
    yield "not exact", sum(not own["exact"] for own in found)
    yield "median error", np.median([own["error"] for own in found])
    yield "unwarned over 5 sd", sum(own["unwarned over 5 sd"] for own in found)


@row
def absorption(folder, seed):
    for name, draws, _ in posteriors.absorption_fits(
        folder, posteriors=(None, "mcmc"), seed=seed, progress=False
    ):
        ratios = [
            np.quantile(draws[own], [0.05, 0.5, 0.95]) / at for own, at in posteriors.ABSORPTION.items()
        ]
        yield f"{name}: mean log error of quantiles", np.abs(np.log(ratios)).mean()


@row
def lynx_hare(folder, seed):
    for name, draws, _ in posteriors.lynx_hare_fits(
        folder, posteriors=(None, "mcmc"), seed=seed, progress=False
    ):
        shifts, ratios = posteriors.lynx_hare_errors(draws)
        yield f"{name}: worst mean, in sd", np.abs(shifts).max()
        yield f"{name}: worst log ratio of sd", np.abs(np.log(ratios)).max()


@row
def theophylline(folder, seed):
    ((_, draws, _),) = posteriors.theophylline_fits(folder, posteriors=(None,), seed=seed, progress=False)
    yield (
        "worst log error",
        max(abs(np.log(draws[own]).mean() - at) for own, at in posteriors.POPULATION.items()),
    )


@row
def magi(_, seed):
    systems = {"FitzHugh": equations.FITZHUGH, "Hes1": equations.HES1, "transduction": equations.TRANSDUCTION}
    for name, system in systems.items():
        numbers = FRESH + MAGI_DATA_SETS * seed + np.arange(MAGI_DATA_SETS)
        errors = [equations.magi_errors(system, number, seed=seed, progress=False)[0] for number in numbers]
        yield f"{name}: mean RMSE", np.mean(errors)


@row
def chemostat(folder, seed):
    for name in ("C1", "C3"):
        errors, coverage, _ = measurements.chemostat_scores(folder, name, seed=seed, progress=False)
        yield f"{name}: RMSE over interpolation's", np.mean([ours / line for ours, line in errors])
        yield f"{name}: interval miss", abs(coverage - 0.8)


def _forecast_scores(result, data, horizon, channel, **origins):
    scores = result.backtest(data, [horizon], progress=False, **origins).loc[horizon, channel]
    yield "RMSE", scores["rmse"]
    yield "interval miss", abs(scores["coverage"] - LEVEL)


@row
def enso(folder, seed):
    full = dd.read(folder / "enso" / "XRO_indices_oras5.nc")
    data = dd.Observations(full.values, dt=1, names=full.names)
    return _forecast_scores(dd.fit(data[:, :384], seed=seed, progress=False), data, 6, "Nino34", start=384)


@row
def tanks(folder, seed):
    train, test = hidden.tank_records(folder)
    result = dd.fit(train, field=hidden.Tanks(spills=True), state_dim=2, seed=seed, progress=False)
    yield "RMSE", hidden.free_run_error(result, test, 50)


@row
def silverbox(folder, seed):
    data = records.silverbox_record(folder, interpolation="cubic")
    train, test = data[:, 41_000:43_800], data[:, 60_000:61_050]
    fitted = dd.fit(train, state_dim=2, degree=3, seed=seed, progress=False)
    yield "fit: RMSE", hidden.free_run_error(fitted, test, 50)
    yield "discover: RMSE", hidden.free_run_error(dd.discover(train, seed=seed, progress=False), test, 50)


@row
def fish(folder, seed):
    data = dd.Observations(records.fish_record(folder)[:16_000], dt=0.12)
    result = dd.discover(data[:, :12_000], seed=seed, progress=False)
    return _forecast_scores(result, data, 10, "x1", start=12_000, stride=40)


@row
def wake(folder, seed):
    data = dd.Observations(records.wake_record(folder)[:3_000], dt=0.1)
    result = dd.discover(data[:, :1_500], seed=seed, progress=False)
    return _forecast_scores(result, data, 500, "x1", start=1_500, stride=250)
