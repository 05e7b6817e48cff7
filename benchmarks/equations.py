"""Known equations: `python -m benchmarks.equations DATA_FOLDER [CASE ...]`."""

import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyro.distributions as dist
from scipy.integrate import solve_ivp

import pyro_daoden as dd

from .cases import run

DATA_SETS = 20


class System(NamedTuple):
    """One of MAGI's (Yang, Wong and Kou, 2021). `rates` is the same field in plain Python, for data and scores."""

    text: str
    rates: object
    truth: dict
    start: dict
    times: np.ndarray
    noise: float


def _fitzhugh(_, z, a, b, c):
    return [c * (z[0] - z[0] ** 3 / 3 + z[1]), -(z[0] - a + b * z[1]) / c]


def _hes1(_, z, a, b, c, d, e, f, g):
    p, m, h = z
    return [-a * p * h + b * m - c * p, -d * m + e / (1 + p**2), -a * p * h + f / (1 + p**2) - g * h]


def _transduction(_, z, k1, k2, k3, k4, v, half):
    s, _, r, c, q = z
    binding, back = k2 * s * r - k3 * c, v * q / (half + q)
    return [-k1 * s - binding, k1 * s, back - binding, binding - k4 * c, k4 * c - back]


FITZHUGH = System(
    "V' = c * (V - V^3 / 3 + R) \n R' = -(V - a + b * R) / c",
    _fitzhugh,
    {"a": 0.2, "b": 0.2, "c": 3.0},
    {"V": -1.0, "R": 1.0},
    np.linspace(0, 20, 41),
    0.2,
)
HES1 = System(
    """
    P' = -a * P * H + b * M - c * P
    M' = -d * M + e / (1 + P^2)
    H' = -a * P * H + f / (1 + P^2) - g * H
    """,
    _hes1,
    dict(zip("abcdefg", (0.022, 0.3, 0.031, 0.028, 0.5, 20.0, 0.3))),
    {"P": 1.438575, "M": 2.037488, "H": 17.90385},
    np.linspace(0, 240, 33),
    0.15,
)
TRANSDUCTION = System(
    """
    S' = -k1 * S - k2 * S * R + k3 * C
    D' = k1 * S
    R' = -k2 * S * R + k3 * C + V * Q / (K + Q)
    C' = k2 * S * R - (k3 + k4) * C
    Q' = k4 * C - V * Q / (K + Q)
    """,
    _transduction,
    {"k1": 0.07, "k2": 0.6, "k3": 0.05, "k4": 0.3, "V": 0.017, "K": 0.3},
    {"S": 1.0, "D": 0.0, "R": 1.0, "C": 0.0, "Q": 0.0},
    np.array([0, 1, 2, 4, 5, 7, 10, 15, 20, 30, 40, 50, 60, 80, 100.0]),
    0.01,
)


def solution(system, parameters, start):
    span, options = system.times[[0, -1]], {"rtol": 1e-9, "atol": 1e-11, "method": "LSODA"}
    return solve_ivp(system.rates, span, start, t_eval=system.times, args=tuple(parameters), **options).y.T


def measured(system, rng):
    """The true states, a data set, and the options that say how it was measured."""
    states, names = solution(system, system.truth.values(), list(system.start.values())), list(system.start)
    noise = rng.normal(0, system.noise, states.shape)
    if system is not HES1:
        return states, dd.Observations(states + noise, times=system.times, names=names), {}
    values = (states * np.exp(noise))[:, :2]
    values[1::2, 0] = values[::2, 1] = np.nan
    options = {"emission": "lognormal", "obs_std": system.noise, "positive": True}
    return states, dd.Observations(values, times=system.times, names=names[:2]), options


def magi_errors(system, number, **options):
    """Each state's RMSE on one data set, and the fit's seconds. The estimates are posterior medians.

    Those of Laplace's Gaussian are the mode, and so fit the data together.
    """
    states, data, given = measured(system, np.random.default_rng(number))
    field = dd.ODE(system.text, params=dict.fromkeys(system.truth, dist.LogNormal(0.0, 3.0)))
    start = time.perf_counter()
    result = dd.fit(data, field=field, **{"process_noise": "none", "posterior": "laplace"} | given | options)
    seconds, draws = time.perf_counter() - start, result.parameters(num_samples=2_000)
    first = result.reconstruct(data, num_samples=2_000)[:, 0, 0].median("draw").values
    found = solution(system, [float(draws[name].median()) for name in system.truth], first)
    return np.sqrt(np.mean((found - states) ** 2, 0)), seconds


def _magi(system, seed, **options):
    numbers = range(DATA_SETS * seed, DATA_SETS * (seed + 1))
    errors, seconds = zip(*(magi_errors(system, number, seed=seed, **options) for number in numbers))
    yield f"mean RMSE of {', '.join(system.start)}", np.mean(errors, 0).round(4)
    yield "worst RMSE", np.max(errors, 0).round(4)
    yield "median and longest fit", f"{np.median(seconds):.1f} s, {max(seconds):.1f} s"


def fitzhugh(_, **options):
    yield from _magi(FITZHUGH, **options)


def hes1(_, **options):
    yield from _magi(HES1, **options)


def transduction(_, **options):
    yield from _magi(TRANSDUCTION, **options)


def _all_three(**options):
    for name, system in (("fitzhugh", FITZHUGH), ("hes1", HES1), ("transduction", TRANSDUCTION)):
        for label, figures in _magi(system, **options):
            yield f"{name}: {label}", figures


def learned_noise(_, **options):
    """For a user who does not say that the system is deterministic."""
    yield from _all_three(process_noise=None, **options)


def corrected(_, **options):
    """From the medians of the default posterior."""
    yield from _all_three(posterior=None, **options)


def influenza(folder, **options):
    table = pd.read_csv(folder / "influenza" / "bsflu_data.txt", sep=" ", comment="#")
    data = dd.Observations(table[["B"]].to_numpy(), times=table["day"].to_numpy(), names=["B"])
    sir = dd.ODE(
        "S' = -beta * S * I / N \n I' = beta * S * I / N - gamma * I",
        params={"beta": dist.LogNormal(0.0, 1.0), "gamma": dist.LogNormal(-1.0, 1.0), "N": 763},
    )
    options |= {"field": sir, "observe": {"B": "I"}, "positive": True, "process_noise": "none"}
    options |= {"initial": {"S": 762, "I": dist.LogNormal(0.0, 1.0)}}
    for _, row in dd.fit(data, emission="poisson", **options).equations().table.iterrows():
        yield row["term"], f"{row['mean']:.3f} ± {row['sd']:.4f}"
    for emission in ("poisson", "negbin"):
        draws = dd.fit(data[:, :9], emission=emission, **options).forecast(data[:, :9], 5, num_samples=1_000)
        yield f"{emission}, nine days: forecasts negative or diverged", int((~(draws >= 0)).sum())


def silverbox(folder, **options):
    volts = pd.read_csv(next((folder / "silverbox").glob("*.csv")))[["V1", "V2"]]
    volts = (volts - volts.mean()).to_numpy()
    warnings.simplefilter("error", dd.DivergenceWarning)
    for kind in ("cubic", "linear", "hold"):
        train, test = (
            dd.Observations(volts[rows, 1:], controls=volts[rows, :1], dt=1 / 610.35, interpolation=kind)
            for rows in (slice(41_000, 43_800), slice(60_000, 61_050))
        )
        result = dd.fit(train, state_dim=2, degree=3, **options)
        start = result.reconstruct(test[:, :50]).mean("draw").values[:, -1]
        controls = test.controls[0, 49 : -1 if kind == "hold" else None]
        error = (
            result.simulate(start, 1_000, controls=controls).values[0, :, 0] - test.values[0, 50:, 0].numpy()
        )
        yield f"simulation RMSE, {kind}", f"{1e3 * np.sqrt(np.mean(error**2)):.2f} mV"


if __name__ == "__main__":
    run(__doc__, fitzhugh, hes1, transduction, learned_noise, corrected, influenza, silverbox)
