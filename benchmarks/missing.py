"""`discover(physics=)` on ODEBench: `python -m benchmarks.missing DATA_FOLDER [--seeds ...] [--settings ...]`.

One term of each system is removed at random, or none. The rest is the physics, and each of its constants is unknown
but for its sign. Each run adds a line of JSON to `--out`, and is skipped if it is there already.
"""

import argparse
import itertools
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions as dist
import sympy

import pyro_daoden as dd

from .discovery import solution, symbols

#: Whether a term is removed, and the share of the values that are missing.
SETTINGS = {
    "removed": (True, 0.0),
    "whole": (False, 0.0),
    "removed, gaps": (True, 0.5),
    "whole, gaps": (False, 0.5),
}
#: The forms of the default terms that are no monomials, as far as these systems have them.
FORMS = (
    "sin(x)",
    "cos(x)",
    "exp(k1*x)",
    "x/(k1 + x)",
    "x^2/(k1 + x^2)",
    "y*x/(k1 + x)",
    "x*log(x)",
    "sin(x)*cos(y)",
)


def terms_of(field):
    """Each as its state, its coefficient, and the rest of it."""
    sums = {}
    for state, rate in enumerate(field):
        for term in _multiplied_out(rate):
            coefficient, rest = term.as_independent(*symbols(len(field)), as_Add=False)
            sums[state, rest] = sums.get((state, rest), 0) + coefficient
    return [(state, coefficient, rest) for (state, rest), coefficient in sums.items()]


def _multiplied_out(expression):
    """SymPy's `expand` would multiply the denominators out too."""
    if expression.is_Add:
        return [term for own in expression.args for term in _multiplied_out(own)]
    if expression.is_Mul:
        return [sympy.Mul(*factors) for factors in itertools.product(*map(_multiplied_out, expression.args))]
    if isinstance(expression, sympy.log):
        return list(sympy.Add.make_args(sympy.expand_log(expression, force=True)))
    return [expression]


def physics_of(terms, states):
    """With a wide prior for each coefficient, and for each decimal number inside a term."""
    params, sums = {}, [[] for _ in range(states)]

    def unknown(number):
        name = f"p{len(params) + 1}"
        params[name] = dist.LogNormal(0.0, 2.0)
        return sympy.sign(number) * sympy.Symbol(name)

    for state, coefficient, rest in terms:
        inner = {number: unknown(number) for number in sorted(rest.atoms(sympy.Float))}
        sums[state].append(unknown(coefficient) * rest.xreplace(inner))
    rates = (sympy.Add(*own).replace(sympy.cot, lambda x: 1 / sympy.Function("tan")(x)) for own in sums)
    return dd.ODE("\n".join(f"x{state}' = {rate}" for state, rate in enumerate(rates)), params=params)


def has_form(term, text, states):
    """Whether `term` is the formula `text`, for some values of its constants."""
    form = sympy.sympify(text.replace("^", "**"))
    constants = form.free_symbols - set(symbols(states))
    wild = {own: sympy.Wild(str(own), exclude=symbols(states)) for own in constants}
    form = form.xreplace({own**2: new for own, new in wild.items()}).xreplace(wild)
    return term.match(form) is not None


def is_on_offer(term, states):
    if term.is_polynomial():
        return sympy.total_degree(term) <= 3
    pairs = itertools.product(symbols(states), repeat=2)
    forms = (
        sympy.sympify(form.replace("^", "**")).subs({"x": x, "y": y}) for x, y in pairs for form in FORMS
    )
    return any(has_form(term, str(form), states) for form in forms)


def measure(system, setting, random):
    """None if the system has a single term."""
    field, times = sympy.sympify(system["field"]), np.linspace(0, 10, 150)
    terms, states, (removes, gaps) = terms_of(field), len(field), SETTINGS[setting]
    if len(terms) < 2:
        return None
    values = solution(field, system["starts"][0], times) * (1 + 0.05 * random.standard_normal((150, states)))
    lacking = terms.pop(random.integers(len(terms))) if removes else None
    values[random.random(values.shape) < gaps] = np.nan
    data = dd.Observations(values, times=times, names=list(map(str, symbols(states))))
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = dd.discover(data, physics=physics_of(terms, states), progress=False)
        seconds = time.process_time() - start
        table = pd.concat([own.equations().table for own in result.candidates])
    added = table[table.state != ""].sort_values("probability", ascending=False, kind="stable")
    row = {"seconds": round(seconds, 1), "probability": round(float(max(added.probability, default=0.0)), 3)}
    row["terms"] = list(
        dict.fromkeys(f"{own.term} in {own.state}: {own.probability:.2f}" for own in added.itertuples())
    )
    if lacking is None:
        return row | {"false term": row["probability"] > 0.5}
    state, _, term = lacking
    row["lacking"] = f"{term} in x{state}"
    if is_on_offer(term, states):
        first = added.iloc[0] if len(added) else None
        row["first"] = first is not None and first.state == f"x{state}" and has_form(term, first.term, states)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--systems", nargs="+")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "missing.jsonl")
    options = parser.parse_args()
    systems = json.loads((options.folder / "odebench" / "systems.json").read_text(encoding="utf-8"))
    options.out.parent.mkdir(exist_ok=True)
    options.out.touch()

    def lines():
        return [json.loads(line) for line in options.out.read_text(encoding="utf-8").splitlines()]

    for seed, setting, name in itertools.product(options.seeds, options.settings, options.systems or systems):
        job = {"seed": seed, "setting": setting, "system": name}
        if any(job.items() <= line.items() for line in lines()):
            continue
        try:
            row = measure(systems[name], setting, np.random.default_rng([seed, int(name)]))
        except (ValueError, FloatingPointError) as error:  # counts against us
            row = {
                "error": str(error),
                "first" if SETTINGS[setting][0] else "false term": not SETTINGS[setting][0],
            }
        if row is not None:
            with options.out.open("a") as file:
                print(json.dumps(job | row), file=file)
    table = pd.DataFrame(lines()).reindex(columns=["setting", "seed", "first", "false term", "seconds"])
    scores = table.astype({"first": float, "false term": float}).groupby(["setting", "seed"])
    print(
        scores.agg({"first": ["sum", "count"], "false term": ["sum", "count"], "seconds": ["median", "max"]})
    )


if __name__ == "__main__":
    main()
