"""Short fits on data with gross outliers: `python -m benchmarks.robustness`.

One Lorenz-63 reading in a hundred is moved by 10 to 100 standard deviations. A fit fails if it raises, or
if a parameter, its last loss, a reconstruction or a four-step forecast is not finite.
"""

from __future__ import annotations

import argparse
import sys
import traceback
import warnings
from typing import Any

import numpy as np
import torch

import pyro_daoden as dd

RECIPES: dict[str, dict[str, Any]] = {
    "elbo": {"refine": False},
    "iwae": {"objective": "iwae", "refine": False},
    "fivo": {"objective": "fivo", "refine": False},
    "map": {"method": "map"},
    "determ": {"method": "determ"},
    "enks": {"method": "enks"},
    "default": {},
    "student": {"emission": "student"},
}


def spoiled(sequences: int, steps: int, seed: int) -> tuple[dd.Observations, np.ndarray]:
    data, states, _ = dd.systems.lorenz63(sequences, steps, seed=seed)
    values, rng = data.values.numpy().copy(), np.random.default_rng([seed, 1])
    hits = rng.choice(values.size, max(1, values.size // 100), replace=False)
    values.flat[hits] += (
        states.std((0, 1)).mean() * rng.choice([-1, 1], len(hits)) * 10 ** rng.uniform(1, 2, len(hits))
    )
    return dd.Observations(values, dt=data.dt), states


def trial(data: dd.Observations, states: np.ndarray, **options: Any) -> tuple[float, bool, bool]:
    """The reconstruction's RMSE, whether training met a non-finite loss, and whether refinement was kept."""
    result = dd.fit(data, progress=False, **options)
    draws, losses = result.reconstruct(data, num_samples=10).values, result.history.loss.to_numpy()
    outputs = {
        "a parameter": torch.cat(
            [p.detach().flatten() for m in (result.model, result.guide) for p in m.parameters()]
        ).numpy(),
        "the last loss": losses[-1],
        "the reconstruction": draws,
        "the forecast": result.simulate(states[:, 0], 4).values,
    }
    for name, value in outputs.items():
        if not np.isfinite(value).all():
            raise FloatingPointError(f"{name} is not finite")
    return (
        float(np.sqrt(((draws.mean(0) - states) ** 2).mean())),
        not np.isfinite(losses).all(),
        result.refined,
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.robustness", description=__doc__)
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=list(RECIPES), help="default: all")
    parser.add_argument("--seeds", type=int, default=20, help="default: 20")
    parser.add_argument("--steps", type=int, default=100, help="a tenth as many for enks; default: 100")
    parser.add_argument("--size", nargs=2, type=int, default=[20, 50], metavar=("SEQUENCES", "LENGTH"))
    parser.add_argument("--quick", action="store_true", help="a smoke test: one seed and ten steps")
    options = parser.parse_args()
    seeds, steps = (1, 10) if options.quick else (options.seeds, options.steps)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")

    sets, failures = [spoiled(*options.size, seed) for seed in range(seeds)], 0
    print(
        "| recipe | fits | failed | met a non-finite loss | refined | median RMSE | worst RMSE |\n|---|"
        + "--:|" * 6
    )
    for name in options.recipes:
        rows, count = [], max(2, steps // 10) if name == "enks" else steps
        for seed, (data, states) in enumerate(sets):
            torch.manual_seed(seed)
            try:
                rows.append(trial(data, states, seed=seed, steps=count, **RECIPES[name]))
            except Exception:
                print(f"{name}, seed {seed}: {traceback.format_exc()}", file=sys.stderr)
        errors, troubled, refined = zip(*rows or [(np.nan, 0, 0)])
        failures += seeds - len(rows)
        counts = f"{seeds} | {seeds - len(rows)} | {sum(troubled)} | {sum(refined)}"
        print(f"| {name} | {counts} | {np.median(errors):.2f} | {max(errors):.2f} |", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
