"""Whether the default fit is right on small problems with one ordinary nuisance: `python -m benchmarks.nuisances`.

Each seed draws its system's coefficients, its starts and its noise. Successive seeds go through all systems, as an
`ODE` and as a polynomial, under each nuisance. Doses and totals need an `ODE`. No option is set but the field,
the polynomial's degree, or what a channel measures.
A problem with outliers is also fitted without them, and a clean one with every choice given, for comparison.
"""

import argparse
import itertools
import json
import math
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch

import pyro_daoden as dd

KELVIN, SEQUENCES, SUBSTEPS = 273.15, 4, 40


class System(NamedTuple):
    """`rates` has each state's coefficients by monomial, such as `"xy"`. Sequences start between `low` and `high`."""

    rates: dict[str, dict[str, float]]
    low: tuple[float, ...]
    high: tuple[float, ...]
    dt: float
    steps: int = 50


SYSTEMS = {
    "relaxation": System({"x": {"": 1.0, "x": -0.5}}, (-3,), (7,), 0.2),
    "logistic": System({"x": {"x": 1.0, "xx": -0.2}}, (0.3,), (3,), 0.15),
    "compartments": System({"x": {"x": -0.8}, "y": {"x": 0.8, "y": -0.3}}, (2, 0), (8, 4), 0.2),
    "spring": System({"x": {"y": 1.0}, "y": {"x": -2.0, "y": -0.3}}, (-2, -2), (2, 2), 0.2),
    "predation": System({"x": {"x": 1.0, "xy": -0.5}, "y": {"y": -0.75, "xy": 0.25}}, (2, 1), (5, 3), 0.25),
    "competition": System(
        {"x": {"x": 1.0, "xx": -0.25, "xy": -0.1}, "y": {"y": 0.8, "yy": -0.2, "xy": -0.08}},
        (0.5, 0.5),
        (5, 5),
        0.15,
    ),
    "van der Pol": System({"x": {"y": 1.0}, "y": {"x": -1.0, "y": 1.0, "xxy": -1.0}}, (-2, -2), (2, 2), 0.15),
    "Lorenz": System(
        {"x": {"x": -10, "y": 10}, "y": {"x": 28, "y": -1, "xz": -1}, "z": {"z": -8 / 3, "xy": 1}},
        (-8, -8, 18),
        (8, 8, 30),
        0.02,
        80,
    ),
}
NUISANCES = "clean", "padded", "outliers", "uneven", "coarse", "offset", "smooth input", "correlated"
KINDS = list(
    itertools.product(
        [*NUISANCES, "censored", "relative", "noisy input", "clipped"], SYSTEMS, ("ODE", "polynomial")
    )
)
KINDS += itertools.product(("doses", "totals"), SYSTEMS, ["ODE"])
_STRIDE = 37  # shares no factor with the number of kinds, so that a few seeds already mix them


class Problem(NamedTuple):
    """`truth` is by the labels that `draws_of` gives. `clean` are the data without their outliers."""

    data: dd.Observations
    clean: dd.Observations
    options: dict
    truth: dict[str, float]


def _field(rates, z, u):
    values = dict(zip(rates, z.T)) | {"u": u}
    each = [sum(c * math.prod(values[v] for v in term) for term, c in own.items()) for own in rates.values()]
    return np.stack(each, -1)


def _simulate(rates, z, times, control, shocks, doses=None):
    """By RK4 at short steps. `shocks(h)` is the process noise over one. `doses` add to the first state after a row."""
    path = [z]
    for row, (start, stop) in enumerate(itertools.pairwise(times.T)):
        h = (stop - start)[:, None] / SUBSTEPS
        z = z if doses is None else z + doses[:, row, None] * np.eye(z.shape[1])[0]
        for t in start + np.arange(SUBSTEPS)[:, None] * h[:, 0]:
            z = z + shocks(h / 2)
            k1 = _field(rates, z, control(t))
            k2 = _field(rates, z + h / 2 * k1, control(t + h[:, 0] / 2))
            k3 = _field(rates, z + h / 2 * k2, control(t + h[:, 0] / 2))
            k4 = _field(rates, z + h * k3, control(t + h[:, 0]))
            z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4) + shocks(h / 2)
        path.append(z)
    return np.stack(path, 1)


def _shifted(terms, offset):
    """The same polynomial of states that are `offset` higher."""
    found = Counter()
    for term, coefficient in terms.items():
        for kept in itertools.product((True, False), repeat=len(term)):
            found["".join(itertools.compress(term, kept))] += coefficient * (-offset) ** kept.count(False)
    return found


def _as_ode(rates, nominal, offset):
    """Each coefficient's size has a log-normal prior around the `nominal` one."""
    lines, priors, truth = [], {}, {}
    for state, terms in rates.items():
        parts = []
        for term, coefficient in terms.items():
            name = f"c_{state}_{term}"
            priors[name] = dist.LogNormal(math.log(abs(nominal[state][term])), 1.0)
            truth[name] = abs(coefficient)
            factors = [f"({variable} - {offset})" if offset else variable for variable in term]
            parts.append(f"{'-' if coefficient < 0 else '+'} {'*'.join([name, *factors])}")
        lines.append(f"{state}' = {' '.join(parts).removeprefix('+ ')}")
    return {"field": dd.ODE("\n".join(lines), params=priors)}, truth


def _as_polynomial(rates, offset):
    degree = max(len(term) for terms in rates.values() for term in terms)
    truth = {
        f"{state}: {''.join(sorted(term))}": coefficient
        for state, terms in rates.items()
        for term, coefficient in _shifted(terms, offset).items()
    }
    return {"degree": 3} if degree == 3 else {}, truth


def _times(system, nuisance, rng):
    gaps = np.full((SEQUENCES, system.steps - 1), system.dt)
    if nuisance == "uneven":
        gaps = gaps * rng.gamma(1.5, 1 / 1.5, gaps.shape)
    if nuisance == "coarse":
        gaps = 3 * gaps[:, : system.steps // 2]
    return np.c_[np.zeros(SEQUENCES), gaps.cumsum(1)]


def draw(seed: int) -> Problem:
    """The problem of this seed."""
    rng = np.random.default_rng(seed)
    nuisance, name, form = KINDS[seed * _STRIDE % len(KINDS)]
    system = SYSTEMS[name]
    nominal, count = {state: dict(terms) for state, terms in system.rates.items()}, len(system.rates)
    times, first = _times(system, nuisance, rng), rng.uniform(system.low, system.high, (SEQUENCES, count))
    phases, pace = rng.uniform(0, 2 * np.pi, (2, SEQUENCES)), 0.5 / system.dt

    def control(t):
        return np.sin(pace * t + phases[0]) + 0.5 * np.sin(0.37 * pace * t + phases[1])

    spread = _simulate(nominal, first, times, control, lambda h: 0.0).std((0, 1))
    if nuisance.endswith("input"):
        nominal["x"]["u"] = 0.15 * spread[0] * pace
    rates = {state: {k: c * rng.lognormal(0, 0.1) for k, c in own.items()} for state, own in nominal.items()}
    # Correlated noise strikes the process or the readings, by the toss of a coin.
    root = np.linalg.cholesky(0.8 + 0.2 * np.eye(count)) if nuisance == "correlated" else np.eye(count)
    in_process = nuisance == "correlated" and rng.random() < 0.5

    def shocks(h):
        return in_process * 0.06 * spread * np.sqrt(h / system.dt) * (rng.normal(size=first.shape) @ root.T)

    doses = (
        spread[0] * (np.arange(times.shape[1]) % 12 == 5) * np.ones_like(times)
        if nuisance == "doses"
        else None
    )
    states = _simulate(rates, first, times, control, shocks, doses)
    if nuisance == "totals":  # the first channel is the mean of x since the row before
        summed = _simulate(
            rates | {"s": {"x": 1.0}}, np.c_[first, first[:, 0]], times, control, lambda h: 0.0
        )
        states[..., 0] = np.diff(summed[..., -1], prepend=np.nan) / system.dt
    obs_std = rng.uniform(0.03, 0.12) * spread
    offset = KELVIN * (nuisance == "offset")
    values = (
        offset
        + states
        + obs_std * (rng.normal(size=states.shape) @ (np.eye(count) if in_process else root).T)
    )
    if nuisance == "relative":
        values = states + (values - states) / obs_std * np.hypot(obs_std / 10, 0.1 * states)
    values[rng.random(values.shape) < 0.1] = np.nan
    if nuisance == "padded":
        for row, length in enumerate(rng.integers(system.steps // 3, system.steps, SEQUENCES - 1)):
            values[row, length:] = np.nan
    spoiled = values.copy()
    if nuisance == "outliers":
        hit = rng.choice(np.flatnonzero(np.isfinite(values)), round(0.01 * values.size), replace=False)
        sizes = np.exp(rng.uniform(0, np.log(1_000), len(hit))) * spread[hit % count]
        spoiled.flat[hit] += rng.choice([-1, 1], len(hit)) * sizes
    given = {"times": times, "names": list(rates)}
    if nuisance.endswith("input"):
        measured = rng.normal(control(times.T).T, 0.2) if nuisance == "noisy input" else control(times.T).T
        given |= {"controls": measured[..., None], "control_names": ["u"]}
    options, truth = _as_ode(rates, nominal, offset) if form == "ODE" else _as_polynomial(rates, offset)
    if nuisance == "doses":
        given |= {"controls": doses[..., None], "control_names": ["dose"]}
        params = options["field"].params | {"c_dose": dist.LogNormal(0.0, 1.0)}
        options["field"], truth["c_dose"] = (
            dd.ODE(options["field"].text + "\nx += c_dose * dose", params=params),
            1.0,
        )
    if nuisance == "totals":
        options["observe"] = {"x": f"total(x / {system.dt})"}
    if nuisance in ("censored", "clipped"):  # the lowest quarter of the first channel, with and without marks
        limits = np.r_[np.nanquantile(values[..., 0], 0.25), np.full(count - 1, -np.inf)]
        given["censored"] = -1 * (values < limits) if nuisance == "censored" else None
        spoiled = values = np.maximum(values, limits)
    truth |= {f"obs_std {state}": level for state, level in zip(rates, obs_std)}
    if nuisance == "relative":
        truth |= {f"obs_share {state}": 0.1 for state in rates}
    return Problem(dd.Observations(spoiled, **given), dd.Observations(values, **given), options, truth)


def _letters(term):
    """`x^2*y` as `xxy`."""
    factors = (factor.partition("^") for factor in term.split("*") if factor != "1")
    return "".join(sorted("".join(name * int(power or 1) for name, _, power in factors)))


def draws_of(fit) -> pd.DataFrame:
    """Of every coefficient, and of the readings' noise."""
    found = fit.parameters()
    columns = {name: found[name].values for name in found if str(name).startswith("c_")}
    for level in {"obs_std", "obs_share"} & set(found):
        columns |= {f"{level} {own.channel.item()}": own.values for own in found[level].T}
    if "coefficients" in found:
        for row in found.coefficients.transpose("equation", "term", "draw"):
            columns |= {f"{row.equation.item()}: {_letters(own.term.item())}": own.values for own in row}
    return pd.DataFrame(columns)


def _fitted(data, **options):
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = dd.fit(data, progress=False, **options)
        return fit, time.process_time() - start, [str(own.message) for own in caught]


def measure(seed: int) -> dict:
    """One row of results."""
    row = {"seed": seed} | dict(zip(("nuisance", "system", "form"), KINDS[seed * _STRIDE % len(KINDS)]))
    problem = draw(seed)
    try:
        fit, seconds, said = _fitted(problem.data, **problem.options)
        draws = draws_of(fit)
    except Exception as error:
        return row | {"crash": repr(error)}
    if row["nuisance"] == "relative":  # no constant level is true, and the constant part is too small to tell
        draws = draws.drop(columns=draws.filter(like="obs_std").columns)
    truth = pd.Series(problem.truth).reindex(draws.columns, fill_value=0.0)
    misses = (draws.mean() - truth).abs() / draws.std()
    inside = truth.between(draws.quantile(0.05), draws.quantile(0.95))
    correlated = [
        name for name in fit.parameters(num_samples=1) if str(name).endswith(("_correlation", "_share"))
    ]
    row |= {
        "worst": misses.max(),
        "worst at": misses.idxmax(),
        "values": len(truth),
        "inside": int(inside.sum()),
    }
    row |= {"set aside": len(fit.set_aside), "correlated": correlated, "seconds": seconds, "warnings": said}
    if row["nuisance"] == "outliers":
        row["widening"] = (
            draws.std() / draws_of(_fitted(problem.clean, **problem.options)[0]).std()
        ).median()
    if row["nuisance"] == "clean":
        plain = {"emission": "gaussian", "process_noise": "constant"}
        row["plain seconds"] = _fitted(problem.data, **problem.options, **plain)[1]
    return row | {"notes": fit.notes}


def report(rows: pd.DataFrame) -> str:
    """By nuisance, and in all."""
    rows = rows.reindex(columns=list({*rows, "crash", "widening", "plain seconds"}))

    def scores(own):
        plain = (own["set aside"] == 0) & (own["correlated"].str.len() == 0)
        return {
            "problems": len(own),
            "crashed": own["crash"].notna().sum(),
            "within 4 sd": (own["worst"] < 4).mean(),
            "inside 90 %": own["inside"].sum() / own["values"].sum(),
            "plain": plain.mean(),
            "widening": own["widening"].max(),
            "time": own["seconds"].where(own["plain seconds"].notna()).sum()
            / (own["plain seconds"].sum() or np.nan),
            "seconds": own["seconds"].median(),
        }

    groups = dict(list(rows.groupby("nuisance"))) | dict(list(rows.groupby("form"))) | {"all": rows}
    return pd.DataFrame({name: scores(own) for name, own in groups.items()}).T.round(3).to_string()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", nargs="+", metavar="NUISANCE", help="skip the seeds that have another")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument(
        "--out", type=Path, help="a file of JSON lines; seeds that it holds are not run again"
    )
    args = parser.parse_args()
    torch.set_num_threads(1)
    _fitted(draw(0).data, **draw(0).options)  # loads the kernels
    lines = args.out.read_text().splitlines() if args.out and args.out.exists() else []
    rows = {row["seed"]: row for row in map(json.loads, lines)}
    seeds = range(args.first, args.first + args.count)
    seeds = [seed for seed in seeds if not args.only or KINDS[seed * _STRIDE % len(KINDS)][0] in args.only]
    for seed in sorted(set(seeds) - rows.keys()):
        rows[seed] = measure(seed)
        if args.out:
            with args.out.open("a") as file:
                print(json.dumps(rows[seed], default=float), file=file)
    print(report(pd.DataFrame([rows[seed] for seed in seeds])))


if __name__ == "__main__":
    main()
