"""Equations, stochastic dynamics and an unknown operator: `python -m benchmarks.systems DATA_FOLDER [CASE ...]`."""

import numpy as np
import torch

import pyro_daoden as dd
from pyro_daoden.data.systems.lorenz import lorenz63_diffusion

from .cases import load_split, run

LORENZ = {
    ("x", "x"): -10,
    ("x", "y"): 10,
    ("y", "x"): 28,
    ("y", "y"): -1,
    ("y", "x*z"): -1,
    ("z", "z"): -8 / 3,
    ("z", "x*y"): 1,
}


def sparse(folder, **options):
    for missing in (False, True):
        table = (
            dd.fit(load_split(folder / "lorenz63", "train", missing)[0], **options)
            .equations(sparse=True)
            .table
        )
        kept = set(zip(table.state, table.term))
        yield (
            "missing" if missing else "complete",
            f"{len(kept & set(LORENZ))} true terms, {len(kept - set(LORENZ))} others",
        )


def intervals(folder, seed, **options):
    """Ten data sets at r = 1/3, every other one with 87.5 % missing."""
    inside = []
    for number in range(10):
        data = dd.systems.lorenz63(missing=0.875 * (number % 2), seed=1000 + 10 * seed + number).data
        table = dd.fit(data, seed=seed, **options).equations().table
        truth = [LORENZ.get(key, 0) for key in zip(table.state, table.term)]
        inside.append((abs(table["mean"] - truth) < 1.645 * table.sd).mean())
    yield "true coefficients in 90 % intervals", f"{np.mean(inside):.1%}"
    yield "complete, missing", f"{np.mean(inside[::2]):.1%}, {np.mean(inside[1::2]):.1%}"


def _climate(states):
    """Each component's standard deviation, and lobe switches per unit time.

    A switch takes x from beyond -2 to beyond 2 or back, so that jitter around zero does not count.
    """
    sides = (np.sign(x[abs(x) > 2]) for x in states[..., 0])
    return np.r_[
        states.std((0, 1)), sum((np.diff(side) != 0).sum() for side in sides) / states[..., 0].size / 0.01
    ]


def stochastic(folder, **options):
    data, test = (
        load_split(folder / "lorenz63s", "train", False)[0],
        load_split(folder / "lorenz63s", "test", False)[1],
    )
    truth = _climate(dd.systems.lorenz63_stochastic(200, 2000).states)
    yield "true: standard deviations, switching rate", truth.round(2)
    for method in ("full", "determ"):
        result = dd.fit(data, method=method, **options)
        if method == "full":
            with torch.no_grad():
                learned = result.model.transition(
                    torch.tensor(test).float().flatten(0, 1), 0.01
                ).stddev.numpy()
            true = 0.1 * abs(lorenz63_diffusion(test.reshape(-1, 3)))
            for i in (1, 2):
                level, correlation = (
                    learned[:, i].mean() / true[:, i].mean(),
                    np.corrcoef(learned[:, i], true[:, i])[0, 1],
                )
                yield (
                    f"noise of component {i + 1}",
                    f"{level:.2f} × the true level, correlation {correlation:.2f}",
                )
        runs = result.simulate(test[:, ::250].reshape(-1, 3), 4000, stochastic=method == "full").values[
            :, 2000:
        ]
        yield f"{method}: relative to the true", (_climate(runs) / truth).round(2)


def legendre(folder, seed, **options):
    result = dd.fit(dd.systems.legendre(seed=seed).data, state_dim=3, seed=seed, **options)
    test = dd.systems.legendre(50, seed=seed + 1000)
    z = result.reconstruct(test.data).mean("draw").values
    design, states = np.c_[z.reshape(-1, 3), np.ones(z[..., 0].size)], test.states.reshape(-1, 3)
    rest = states - design @ np.linalg.lstsq(design, states, rcond=None)[0]
    yield "R² of each true state", (1 - rest.var(0) / states.var(0)).round(4)
    yield "λ₁", f"{float(result.lyapunov(z[:, 75], count=1).mean()):.3f}"
    yield "notes", result.notes


if __name__ == "__main__":
    run(__doc__, sparse, intervals, stochastic, legendre)
