"""Simulation-based calibration: `python -m benchmarks.calibration RESULTS.jsonl [CASE ...]`.

Each data set comes from parameters that are drawn from the fit's own priors, and from a simulator that shares no
code with the library. Every fit adds a line to RESULTS as it ends, and a second run goes on from there.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from scipy.integrate import solve_ivp

import pyro_daoden as dd


def _draw(priors):
    return {name: prior.sample().double().numpy() for name, prior in priors.items()}


def _solve(field, start, times):
    return solve_ivp(lambda _, z: field(*z), times[[0, -1]], start, t_eval=times, rtol=1e-9, atol=1e-12).y.T


def linear_sde(rng):
    """An Ornstein–Uhlenbeck process by its exact transitions, with a fifth of 100 readings missing."""
    priors = {"rate": dist.LogNormal(-0.7, 0.5), "level": dist.Normal(0.0, 1.0)}
    noises = {"obs_std": dist.LogNormal(-1.2, 0.5), "process_std": dist.LogNormal(-0.7, 0.5)}
    true, dt, path = _draw(priors | noises), 0.1, [rng.normal(0, 2)]
    decay = np.exp(-true["rate"] * dt)
    spread = true["process_std"] * np.sqrt((1 - decay**2) / (2 * true["rate"]))
    for kick in rng.normal(0, spread, 99):
        path.append(true["level"] + decay * (path[-1] - true["level"]) + kick)
    values = np.where(rng.random(100) < 0.2, np.nan, rng.normal(path, true["obs_std"]))
    options = {
        "field": dd.ODE("x' = rate * (level - x)", params=priors),
        "initial": {"x": dist.Normal(0.0, 2.0)},
        "obs_std": noises["obs_std"],
        "process_noise": noises["process_std"],
    }
    return true, dd.Observations(values[:, None], dt=dt, names=["x"]), options


def lotka_volterra(rng):
    """Twenty-one yearly readings of both species, with log-normal errors and an unknown start."""
    priors = dict.fromkeys(("alpha", "gamma"), dist.LogNormal(-0.4, 0.3))
    priors |= dict.fromkeys(("beta", "delta"), dist.LogNormal(-3.5, 0.3))
    noise, start = dist.LogNormal(-1.5, 0.4), dist.LogNormal(2.7, 0.5)
    true, times = _draw(priors | {"obs_std": noise.expand([2])}), np.arange(21.0)

    def field(hare, lynx):
        return (true["alpha"] - true["beta"] * lynx) * hare, (true["delta"] * hare - true["gamma"]) * lynx

    values = rng.lognormal(np.log(_solve(field, start.sample((2,)).numpy(), times)), true["obs_std"])
    text = "hare' = (alpha - beta * lynx) * hare \n lynx' = (delta * hare - gamma) * lynx"
    options = {
        "field": dd.ODE(text, params=priors),
        "initial": {"hare": start, "lynx": start},
        "emission": "lognormal",
        "obs_std": noise,
        "process_noise": "none",
    }
    return true, dd.Observations(values, times=times, names=["hare", "lynx"]), options


def sir(rng):
    """Fifteen daily counts of the sick among 763, overdispersed, with an unknown number of first cases."""
    priors = {"beta": dist.LogNormal(0.4, 0.3), "gamma": dist.LogNormal(-0.8, 0.3)}
    noise, start = dist.LogNormal(-1.6, 0.5), dist.LogNormal(0.5, 0.5)
    true, times = _draw(priors | {"obs_std": noise}), np.arange(15.0)

    def field(well, sick):
        infections = true["beta"] * well * sick / 763
        return -infections, infections - true["gamma"] * sick

    mean, size = _solve(field, [762, float(start.sample())], times)[:, 1:], true["obs_std"] ** -2
    text = "S' = -beta * S * I / N \n I' = beta * S * I / N - gamma * I"
    options = {
        "field": dd.ODE(text, params=priors | {"N": 763}),
        "observe": {"sick": "I"},
        "initial": {"S": 762, "I": start},
        "emission": "negbin",
        "positive": True,
        "obs_std": noise,
        "process_noise": "none",
    }
    counts = rng.negative_binomial(size, size / (size + mean))
    return true, dd.Observations(counts.astype(float), times=times, names=["sick"]), options


CASES = {case.__name__: case for case in (linear_sde, lotka_volterra, sir)}


def trial(case, seed, posterior):
    """Of one fit: for each parameter the share of its draws below the true value, the warnings and the time."""
    torch.manual_seed(seed)
    true, data, options = CASES[case](np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        result = dd.fit(
            data, posterior=None if posterior == "default" else posterior, progress=False, **options
        )
        seconds = time.process_time() - start
    draws = result.parameters()
    ranks = np.hstack([(draws[name].values < value).mean(0) for name, value in true.items()])
    return {"ranks": ranks.tolist(), "warnings": [str(own.message) for own in caught], "seconds": seconds}


def report(rows):
    """The shares that the central 90 % and 50 % intervals hold, pooled over the parameters."""
    print("| case | posterior | fits | 90 % hold | 50 % hold | warned | 90 %, unwarned | median time |")
    for (case, posterior), own in pd.DataFrame(rows).groupby(["case", "posterior"]):
        off_centre, warned = abs(np.stack(own.ranks) - 0.5), own.warnings.map(bool).to_numpy()
        shares = (off_centre < 0.45).mean(), (off_centre < 0.25).mean(), (off_centre[~warned] < 0.45).mean()
        print(
            f"| {case} | {posterior} | {len(own)} | {shares[0]:.1%} | {shares[1]:.1%} | {warned.sum()} "
            f"| {shares[2]:.1%} | {own.seconds.median():.1f} s |"
        )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--count", type=int, default=100, help="data sets per case")
    parser.add_argument("--posteriors", nargs="+", default=["default", "mcmc"])
    options = parser.parse_args()
    torch.set_num_threads(1)
    options.results.touch()
    rows = [json.loads(line) for line in options.results.read_text().splitlines()]
    done = {(row["case"], row["seed"], row["posterior"]) for row in rows}
    for seed in range(options.count):
        for job in ((case, seed, own) for case in options.cases or CASES for own in options.posteriors):
            if job not in done:
                rows.append(dict(zip(("case", "seed", "posterior"), job)) | trial(*job))
                with options.results.open("a") as file:
                    print(json.dumps(rows[-1]), file=file)
    report(rows)


if __name__ == "__main__":
    main()
