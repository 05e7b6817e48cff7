"""Published experiments: `python -m benchmarks.experiments DATA_FOLDER [CASE ...]`.

No option goes beyond the model's own statement. The published values are for scoring only.
"""

import json
import math
import time
from functools import partial

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from scipy import stats
from scipy.integrate import solve_ivp

import pyro_daoden as dd
from pyro_daoden.model.ode import parsing

from .cases import run


def _fit(data, **options):
    """The fit, its parameters, and the time of both."""
    start = time.process_time()
    result = dd.fit(data, **options)
    draws = result.parameters()
    return result, draws, f"{time.process_time() - start:.0f} s"


def _interval(draws, published):
    low, median, high = draws.quantile([0.05, 0.5, 0.95]).values
    return f"{median:.4g} ({low:.4g} to {high:.4g}) for {published}" + ", outside" * (
        not low < published < high
    )


def _around(typical, each=True):
    prior = dist.LogNormal(math.log(typical), 1.0)
    return dd.PerSequence(prior) if each else prior


def phenobarbital(folder, **options):
    """One compartment, with repeated bolus doses in 59 newborns."""
    data = dd.read(folder / "phenobarbital" / "pheno_sd.csv", controls=["WT", "APGR"])
    text = """
        volume = V * WT * where(APGR < 5, 1 + low, 1)
        DV = A / volume
        A' = -CL * WT * DV
        A += AMT"""
    params = {
        "CL": _around(0.01),
        "V": _around(1),
        "low": dist.Normal(0.0, 0.5),
        "share": dist.HalfNormal(0.5),
    }
    model = {"field": dd.ODE(text, params=params), "initial": {"A": 0}, "process_noise": "none"}
    _, draws, seconds = _fit(data, obs_std={"DV": "share * DV"}, **model, **options)
    yield "fit", seconds
    for name, (value, error) in {
        "CL": (0.004696, 0.00021),
        "V": (0.984, 0.027),
        "low": (0.159, 0.084),
    }.items():
        yield (
            f"{name}, in NONMEM's standard errors from its value",
            f"{(float(draws[name].median()) - value) / error:+.2f}",
        )
    for name, value in {"CL_spread": 0.171, "V_spread": 0.167, "share": 0.115}.items():
        yield name, _interval(draws[name], value)


def warfarin(folder, **options):
    """Transit and absorption, one compartment, and a turnover response, in 32 subjects."""
    data = dd.read(folder / "warfarin" / "warfarin.csv", columns=["dv"])
    text = """
        cp = centre / v
        depot' = -ktr * depot
        gut' = ktr * depot - ka * gut
        centre' = ka * gut - cl * cp
        pca' = kout * (e0 * (1 - emax * cp / (ec50 + cp)) - pca)
        depot += amt"""
    typical = {"ktr": 1, "ka": 1, "cl": 0.1, "v": 10, "ec50": 0.5, "kout": 0.05, "e0": 100}
    params = {name: _around(value) for name, value in typical.items()}
    params |= {
        "emax": dd.PerSequence(dist.Beta(4.0, 1.0)),
        "added": dist.HalfNormal(1.0),
        "share": dist.HalfNormal(0.5),
    }
    model = {"field": dd.ODE(text, params=params), "process_noise": "none"}
    model["initial"] = {"depot": 0, "gut": 0, "centre": 0, "pca": "e0"}
    _, draws, seconds = _fit(data, obs_std={"cp": "sqrt(added^2 + (share * cp)^2)"}, **model, **options)
    yield "fit", seconds
    for name, value in {"cl": 0.14, "v": 7.43, "ec50": 0.91, "kout": 0.053, "e0": 96.6}.items():
        yield name, _interval(draws[name], value)


def measles(folder, **options):
    """Weekly reports in Consett, a town of 38,000, up to the outbreak's end."""
    cases = np.r_[np.nan, pd.read_csv(folder / "measles" / "Measles_Consett_1948.csv")["cases"][:42]]
    data = dd.Observations(cases[:, None], dt=1.0, names=["cases"])
    params = {"beta": _around(20, False), "gamma": _around(1, False), "N": 38_000}
    params |= {"reported": dist.Beta(6.0, 4.0), "susceptible": dist.Beta(2.0, 30.0)}
    field = dd.ODE("S' = -beta * S * I / N \n I' = beta * S * I / N - gamma * I", params=params)
    model = {"observe": {"cases": "reported * total(gamma * I)"}, "initial": {"S": "susceptible * N", "I": 1}}
    result, _, seconds = _fit(
        data, field=field, emission="negbin", positive=True, process_noise="constant", **model, **options
    )
    yield "fit", seconds
    yield "summary", str(result.summary()).splitlines()[0]


def robertson(folder, **options):
    """The textbook's stiff kinetics, simulated over seven decades of time with 2 % noise."""
    truth, times = {"a": 0.04, "b": 3e7, "c": 1e4}, np.r_[0, np.logspace(-3, 4, 22)]

    def field(_, z):
        slow, fast = 0.04 * z[0] - 1e4 * z[1] * z[2], 3e7 * z[1] ** 2
        return [-slow, slow - fast, fast]

    z = solve_ivp(field, (0, 1e4), [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-14).y.T
    values = z * np.random.default_rng(options["seed"]).lognormal(0, 0.02, z.shape)
    values[0] = np.nan
    text = "A' = -a*A + c*B*C \n B' = a*A - c*B*C - b*B^2 \n C' = b*B^2"
    params = {name: dist.LogNormal(math.log(guess), 2.0) for name, guess in zip(truth, (0.1, 1e7, 3e4))}
    model = {
        "field": dd.ODE(text, params=params),
        "initial": {"A": 1, "B": 0, "C": 0},
        "process_noise": "none",
    }
    _, draws, seconds = _fit(
        dd.Observations(values, times=times, names=list("ABC")), emission="lognormal", **model, **options
    )
    yield "fit", seconds
    for name, value in truth.items():
        yield name, _interval(draws[name], value)


def _negative_log_likelihood(problem, values):
    """By SciPy's solver, as PEtab defines it."""
    like, states = torch.zeros((), dtype=torch.float64), list(problem["equations"])

    def compiled(texts):
        formulas = [parsing.formula(text, "the problem") for text in texts.values()]
        return lambda t, z: [
            float(own.evaluate(values | dict(zip(states, z), t=t), like)) for own in formulas
        ]

    rows = pd.DataFrame(problem["rows"], columns=["condition", "time", "channel", "value", "sd"])
    times, start = (
        np.unique(rows.time),
        compiled({name: problem["initial"][name] for name in states})(0.0, []),
    )
    path = solve_ivp(
        compiled(problem["equations"]), (0, times[-1]), start, "LSODA", times, rtol=1e-7, atol=1e-9
    )
    if not (path.success and np.isfinite(path.y).all()):
        return math.inf
    signals = pd.DataFrame(
        map(compiled(problem["observe"]), path.t, path.y.T), path.t, list(problem["observe"])
    )
    predicted = np.array([signals.at[row.time, row.channel] for row in rows.itertuples()])
    sd = np.array([values.get(own, own) for own in rows.sd])
    if problem["errors"] == "log10":
        return -stats.lognorm.logpdf(rows.value, sd * math.log(10), scale=predicted).sum()
    return -stats.norm.logpdf(rows.value, predicted, sd).sum()


def _petab(name, folder, **options):
    problem = json.loads((folder / "petab" / f"{name}.json").read_text(encoding="utf-8"))
    rows = pd.DataFrame(problem["rows"], columns=["condition", "time", "channel", "value", "sd"])
    channels, times = list(problem["observe"]), np.unique([0.0, *rows.time])

    def grid(column):
        return rows.pivot(index="time", columns="channel", values=column).reindex(times)[channels].to_numpy()

    known, relative = not isinstance(rows.sd[0], str), problem["errors"] == "log10"
    data = dd.Observations(grid("value"), times=times, names=channels, errors=grid("sd") if known else None)
    params = {
        own: dist.TransformedDistribution(
            dist.Uniform(*torch.tensor(bounds, dtype=torch.float64).log()), dist.transforms.ExpTransform()
        )
        for own, bounds in problem["bounds"].items()
    }
    text = "\n".join(f"{state}' = {rate}" for state, rate in problem["equations"].items())
    model = {
        "field": dd.ODE(text, params=params),
        "initial": problem["initial"],
        "observe": problem["observe"],
    }
    model |= {"process_noise": "none", "emission": "lognormal" if relative else "gaussian"}
    if not known:
        model["obs_std"] = {row.channel: row.sd + " * log(10)" * relative for row in rows.itertuples()}
    _, draws, seconds = _fit(data, **model, **options)
    yield "fit", seconds
    each = [{own: float(draws[own][draw]) for own in params} for draw in range(0, 1000, 91)]
    excess = np.median([_negative_log_likelihood(problem, values) for values in each]) - problem["nll"]
    yield "nats per parameter above the published optimum", f"{excess / len(params):.2f}"


def _named(name):
    case = partial(_petab, name)
    case.__name__ = name
    return case


if __name__ == "__main__":
    run(
        __doc__,
        phenobarbital,
        warfarin,
        measles,
        robertson,
        *map(_named, ("boehm", "crauste", "elowitz", "rahman")),
    )
