"""`discover` on two suites of systems: `python -m benchmarks.discovery DATA_FOLDER SUITE [--method M] [--seeds ...]`.

Each system and seed adds a line of JSON to `--out`, and is skipped if it is there already. The table comes last.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import sympy
import torch
from scipy.integrate import solve_ivp

import pyro_daoden as dd

OTHER_UNITS = 1e3, 0.02, 7.0, 0.3  # of the states
OTHER_TIME = 60.0


def symbols(count):
    return sympy.symbols(f"x0:{count}")


def solution(field, start, times, tolerance=1e-10):
    """NaN from where it runs away."""
    rates, calls = sympy.lambdify([symbols(len(field))], field, "numpy"), iter(range(1_000_000))

    def rate(_, z):
        found = np.array(rates(z), float)
        if next(calls, None) is None or not np.abs(found).max() < 1e12:
            raise FloatingPointError
        return found

    try:
        with np.errstate(all="ignore"):
            found = solve_ivp(
                rate, times[[0, -1]], start, "LSODA", times, rtol=tolerance, atol=tolerance / 100
            ).y.T
    except FloatingPointError:
        found = np.zeros((0, len(field)))
    return np.vstack([found, np.full((len(times) - len(found), len(field)), np.nan)])


def by_discovery(values, times):
    """The field of the channels or None, the table of terms, and whether there was a warning."""
    data = dd.Observations(values, times=times, names=list(map(str, symbols(values.shape[1]))))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        equations = dd.discover(data, progress=False).equations()
    return equations, bool(caught)


def _timed(method, values, times):
    start = time.perf_counter()
    if method == "discover":
        equations, warned = by_discovery(values, times)
        seconds, found = time.perf_counter() - start, equations.sympy()
        fields = [[found[x] for x in symbols(values.shape[1])]] if len(found) == values.shape[1] else []
        return fields, equations, {"seconds": seconds, "warned": warned, "text": str(equations)}
    from .baselines.sparse_regression import fields_of

    with warnings.catch_warnings(action="ignore"):  # of every empty model, and of PySINDy's own arrays
        fields = fields_of(method, values, times)
    return fields, None, {"seconds": time.perf_counter() - start}


def _r2(field, start, times, truth):
    error = np.square(solution(field, start, times, 1e-7) - truth).sum()
    return float(np.nan_to_num(1 - error / np.square(truth - truth.mean(0)).sum(), nan=-np.inf))


def _terms(equations):
    """With the constants' names left out, and without the numbers."""
    return sorted((state, term) for state, term in zip(equations.table.state, equations.table.term) if state)


def odebench(system, method, random):
    """Reconstruction and generalisation. A baseline gets the best of its settings by a run from the true start."""
    field, times = sympy.sympify(system["field"]), np.linspace(0, 10, 150)
    truths = [solution(field, start, times) for start in system["starts"]]
    values = truths[0] * (1 + 0.05 * random.standard_normal(truths[0].shape))
    fields, equations, row = _timed(method, values, times)
    best = max(fields, key=lambda own: _r2(own, system["starts"][0], times, values), default=None)
    for name, start, truth in zip(("reconstruction", "generalisation"), system["starts"], truths):
        row[name] = best is not None and _r2(best, start, times, truth) > 0.9
    if equations is not None and all(own.is_polynomial() for own in field):
        other = by_discovery(values * OTHER_UNITS[: len(field)], times * OTHER_TIME)[0]
        row |= {
            "same in other units": _terms(other) == _terms(equations),
            "polynomial": True,
            "other": str(other),
        }
    return row


def _coefficients(field):
    return {
        (f"x{state}", term): float(coefficient)
        for state, rate in enumerate(field)
        for term, coefficient in sympy.expand(rate).as_coefficients_dict().items()
        if coefficient
    }


def _field_error(field, truth, z):
    found, true = (
        np.column_stack(
            np.broadcast_arrays(*sympy.lambdify([symbols(len(own))], own, "numpy")(z.T), z[:, 0])[:-1]
        )
        for own in (field, truth)
    )
    return float(
        np.nan_to_num(np.sqrt((np.square(found - true).mean(0) / np.square(true).mean(0)).mean()), nan=np.inf)
    )


def attractors(system, method, random):
    """Exact terms, the field's error, and calibration. A baseline gets the best of its settings by the true error."""
    field, times = sympy.sympify(system["field"]), np.arange(1500) * system["period"] / 50
    z, true = solution(field, system["start"], times), _coefficients(field)
    values = z + 0.2 * z.std(0) * random.standard_normal(z.shape)
    values[random.random(z.shape) < 0.5] = np.nan
    fields, equations, row = _timed(
        method if method == "discover" else f"{method} {system['degree']}", values, times
    )
    best = min(fields, key=lambda own: _field_error(own, field, z), default=None)
    row["error"] = np.inf if best is None else _field_error(best, field, z)
    row |= {
        "exact": best is not None and _coefficients(best).keys() == true.keys(),
        "above 0.1": row["error"] > 0.1,
    }
    if equations is not None:
        table = equations.table[equations.table.state != ""]
        truths = np.array(
            [true.get((state, sympy.sympify(term)), 0.0) for state, term in zip(table.state, table.term)]
        )
        row["unwarned over 5 sd"] = bool(
            (abs(table["mean"] - truths) > 5 * table.sd).any() and not row["warned"]
        )
        sure = (table.probability > 0.9).to_numpy()
        row |= {"terms above 0.9": int(sure.sum()), "true among those": int((truths[sure] != 0).sum())}
    return row


SUITES = {"odebench": odebench, "attractors": attractors}


def table(rows):
    """By seed: medians of the seconds and of the error, and sums of the rest."""
    frame = pd.DataFrame(rows).drop(columns=["system", "suite", "text", "other"], errors="ignore")
    medians = [name for name in ("seconds", "error") if name in frame]
    groups = frame.set_index(["method", "seed"]).astype(float).groupby(["method", "seed"])
    return groups.sum().assign(**groups.median()[medians], systems=groups.size())


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.discovery", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--method", choices=("discover", "weak", "ensemble"), default="discover")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--systems", nargs="+", help="their names; by default all")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "discovery.jsonl")
    options = parser.parse_args()
    torch.set_num_threads(1)
    systems = json.loads((options.folder / options.suite / "systems.json").read_text())
    options.out.parent.mkdir(exist_ok=True)
    options.out.touch()
    rows = [
        row for row in map(json.loads, options.out.read_text().splitlines()) if row["suite"] == options.suite
    ]
    by_discovery(np.exp(-np.arange(20.0) / 9)[:, None], np.arange(20.0))  # it loads the kernels
    for seed in options.seeds:
        for number, (name, system) in enumerate(systems.items()):
            job = {"suite": options.suite, "method": options.method, "seed": seed, "system": name}
            if name in (options.systems or systems) and not any(job.items() <= row.items() for row in rows):
                rows.append(
                    job | SUITES[options.suite](system, options.method, np.random.default_rng([seed, number]))
                )
                with options.out.open("a") as file:
                    print(json.dumps(rows[-1]), file=file)
    print(table(rows).to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
