"""Posteriors against reference ones: `python -m benchmarks.posteriors DATA_FOLDER [CASE ...]`."""

import json
import time
import warnings

import numpy as np
import pandas as pd
import pyro.distributions as dist

import pyro_daoden as dd

from .cases import run
from .measurements import LYNX_HARE, PositiveNormal

#: posteriordb's 5 %, 50 % and 95 % points.
ABSORPTION = {
    "k_a": (0.646, 0.755, 0.896),
    "K_m": (0.086, 0.98, 8.7),
    "V_m": (0.649, 0.897, 1.475),
    "obs_std": (0.097, 0.125, 0.172),
}
#: nlme's logarithms of the population values, its spreads, and its residual.
POPULATION = {"ke": -2.455, "ka": 0.466, "cl": -3.227}
SPREADS = {"ka_spread": 0.644, "cl_spread": 0.167, "obs_std": 0.709}


def timed_fits(data, posteriors=("laplace", None, "mcmc"), **options):
    """For each kind of posterior: its name, 4,000 draws, and its time and verdict."""
    for posterior in posteriors:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start = time.perf_counter()
            result = dd.fit(data, posterior=posterior, **options)
            seconds = time.perf_counter() - start
        verdict = f"{seconds:.1f} s; {len(caught)} warnings; {result.notes[-1]}"
        yield posterior or "default", result.parameters(num_samples=4_000), verdict


def absorption_fits(folder, **options):
    given = json.loads(next((folder / "absorption").glob("*.json")).read_text())
    values = np.array([np.nan, *given["C_hat"]])[:, None]
    data = dd.Observations(values, times=[given["t0"], *given["times"]], names=["C"])
    field = dd.ODE(
        "C' = D * k_a / V * exp(-k_a * t) - V_m / V * C / (K_m + C)",
        params=dict.fromkeys(("k_a", "K_m", "V_m"), dist.HalfCauchy(1.0))
        | {"D": given["D"], "V": given["V"]},
    )
    options |= {"emission": "lognormal", "obs_std": dist.HalfCauchy(1.0), "process_noise": "none"}
    return timed_fits(data, field=field, initial={"C": 0}, **options)


def absorption(folder, **options):
    for name, draws, verdict in absorption_fits(folder, **options):
        for parameter, reference in ABSORPTION.items():
            ratios = np.quantile(draws[parameter], [0.05, 0.5, 0.95]) / reference
            yield f"{name}: {parameter} over the reference", ratios.round(2)
        yield name, verdict


def lynx_hare_fits(folder, **options):
    data = dd.read(folder / "lynx_hare" / "hudson-bay-lynx-hare.csv", columns=["Hare", "Lynx"])
    field = dd.ODE(
        "Hare' = (alpha - beta * Lynx) * Hare \n Lynx' = (delta * Hare - gamma) * Lynx",
        params=dict.fromkeys(("alpha", "gamma"), PositiveNormal(1.0, 0.5))
        | dict.fromkeys(("beta", "delta"), PositiveNormal(0.05, 0.05)),
    )
    options |= {"emission": "lognormal", "obs_std": dist.LogNormal(-1.0, 1.0), "process_noise": "none"}
    options |= {"initial": dict.fromkeys(data.names, dist.LogNormal(np.log(10), 1.0))}
    return timed_fits(data, field=field, **options)


def lynx_hare_errors(draws):
    """The means' errors in reference standard deviations, and the standard deviations over the reference."""
    values = np.column_stack([*(draws[rate] for rate in LYNX_HARE), draws["obs_std"]])
    means, sds = np.array([*LYNX_HARE.values(), *[(0.25, 0.043)] * 2]).T
    return (values.mean(0) - means) / sds, values.std(0) / sds


def lynx_hare(folder, **options):
    for name, draws, verdict in lynx_hare_fits(folder, **options):
        shifts, ratios = lynx_hare_errors(draws)
        yield f"{name}: means, in reference sd", shifts.round(2)
        yield f"{name}: sds over the reference", ratios.round(2)
        yield name, verdict


def theophylline_fits(folder, copies=1, **options):
    table = pd.read_csv(next((folder / "theophylline").glob("*.csv")))
    subjects = [subject for _, subject in table.groupby("Subject")] * copies
    values, times, doses = (
        np.array([own[column] for own in subjects]) for column in ("conc", "Time", "Dose")
    )
    data = dd.Observations(
        values[..., None], times=times, controls=doses[..., None], names=["conc"], control_names=["Dose"]
    )
    field = dd.ODE(
        "conc' = Dose * ka * ke / cl * exp(-ka * t) - ke * conc",
        # Swapping ka and ke gives the same curve, so the priors say that absorption is the faster.
        params={
            name: dd.PerSequence(dist.LogNormal(centre, 1.0), spread=dist.HalfNormal(1.0))
            for name, centre in (("ke", -2.0), ("ka", 0.0), ("cl", -3.0))
        },
    )
    return timed_fits(data, field=field, initial={"conc": 0}, process_noise="none", **options)


def theophylline(folder, **options):
    for name, draws, verdict in theophylline_fits(folder, **options):
        errors = [float(np.log(draws[parameter]).mean()) - own for parameter, own in POPULATION.items()]
        yield f"{name}: log ke, ka and cl, less nlme's", np.round(errors, 3)
        for parameter, reference in SPREADS.items():
            yield (
                f"{name}: {parameter}, nlme {reference}",
                np.quantile(draws[parameter], [0.05, 0.95]).round(3),
            )
        yield name, verdict


def more_subjects(folder, **options):
    """Each subject ten times over."""
    for name, _, verdict in theophylline_fits(folder, 10, **options):
        yield name, verdict


if __name__ == "__main__":
    run(__doc__, absorption, lynx_hare, theophylline, more_subjects)
