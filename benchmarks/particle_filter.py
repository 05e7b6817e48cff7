"""How far `model.marginal` is from a bootstrap particle filter: `python -m benchmarks.particle_filter`.

Each case has one unknown rate `a`, and five records of 100 steps. Both likelihoods are taken at seven rates that
span four posterior standard deviations. Their mean difference is the error of the evidence. Its slope, per
standard deviation, is about how far the posterior mean is off. The filter shares no code with the library.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from pyro import poutine
from scipy import special, stats

import pyro_daoden as dd

STEPS, PARTICLES, SEEDS = 100, 50_000, range(5)
PLACES = np.linspace(-2, 2, 7)


class Case(NamedTuple):
    """`field(z, a)` is `text` in NumPy. Counts have the process noise on the logarithm of the state."""

    text: str
    field: Callable
    rate: float
    first: tuple[float, ...]
    dt: float
    process_std: float
    emission: str
    obs_std: float | None


def _lorenz(z, a):
    x, y, w = z
    return np.stack([a * (y - x), x * (28 - w) - y, x * y - 8 / 3 * w])


LINEAR = "x' = -a * x", lambda z, a: -a * z, 1.0, (0.0,), 0.1, 1.0
WELL = "x' = a * x - x^3", lambda z, a: a * z - z**3, 1.0, (0.0,), 0.2, 0.7
LORENZ = (
    "x' = a * (y - x) \n y' = x * (28 - w) - y \n w' = x * y - 8 / 3 * w",
    _lorenz,
    10.0,
    (-6.0, -8.0, 22.0),
)
CASES = {
    "linear, Gaussian readings": Case(*LINEAR, "gaussian", 0.5),
    "Lorenz-63, unit diffusion and noise": Case(*LORENZ, 0.01, 1.0, "gaussian", 1.0),
    "double well, noise 0.3": Case(*WELL, "gaussian", 0.3),
    "double well, noise 1": Case(*WELL, "gaussian", 1.0),
    "counts of about 3": Case(
        "x' = a * x * (1 - x / 3)", lambda z, a: a * z * (1 - z / 3), 1.0, (1.0,), 0.2, 0.5, "poisson", None
    ),
    "linear, Student readings": Case(*LINEAR, "student", 0.5),
}


def _move(case, z, rate, rng):
    """Four RK4 steps, and the noise. `z` is `(state, particle)`."""
    counts, h = case.emission == "poisson", case.dt / 4
    z = np.exp(z) if counts else z
    for _ in range(4):
        k1 = case.field(z, rate)
        k2 = case.field(z + h / 2 * k1, rate)
        k3 = case.field(z + h / 2 * k2, rate)
        z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + case.field(z + h * k3, rate))
    return rng.normal(np.log(z) if counts else z, case.process_std * case.dt**0.5)


def _readings(case, z):
    if case.emission == "poisson":
        return stats.poisson(np.exp(z))
    return stats.t(4, z, case.obs_std) if case.emission == "student" else stats.norm(z, case.obs_std)


def _first(case, count, rng):
    return rng.normal(np.array(case.first)[:, None], 0.5, (len(case.first), count))


def simulate(case, rng):
    """`(time, channel)`."""
    z, values = _first(case, 1, rng), []
    for _ in range(STEPS):
        values.append(np.ravel(_readings(case, z).rvs(z.shape, random_state=rng)))
        z = _move(case, z, case.rate, rng)
    return np.array(values, float)


def filtered(case, values, rate, rng):
    """The filter's log-likelihood, with systematic resampling at every step."""
    z, total = _first(case, PARTICLES, rng), 0.0
    for value in values:
        readings = _readings(case, z)
        weights = (readings.logpmf if case.emission == "poisson" else readings.logpdf)(value[:, None]).sum(0)
        total += special.logsumexp(weights) - np.log(PARTICLES)
        picks = np.searchsorted(
            special.softmax(weights).cumsum(), (np.arange(PARTICLES) + rng.random()) / PARTICLES
        )
        z = _move(case, z[:, picks.clip(max=PARTICLES - 1)], rate, rng)
    return total


def marginal(case, values):
    """Our log-likelihood as a function of the rate."""
    names, counts = list("xyw")[: len(case.first)], case.emission == "poisson"
    data = dd.Observations(values, dt=case.dt, names=names)
    model = dd.StateSpaceModel.for_data(
        data,
        field=dd.ODE(case.text, params={"a": dist.LogNormal(np.log(case.rate), 0.5)}),
        initial={
            name: (dist.LogNormal if counts else dist.Normal)(own, 0.5)
            for name, own in zip(names, case.first)
        },
        emission=case.emission,
        process_noise=dist.LogNormal(np.log(case.process_std), 0.1),
        substeps=4,
        dtype=torch.float64,
        **({"positive": True} if counts else {"obs_std": case.obs_std}),
    )

    def at(rate):
        given = {"transition.field.a": rate, "process_std": [case.process_std] * len(names)}
        given = {site: torch.tensor(value, dtype=torch.float64) for site, value in given.items()}
        with torch.no_grad():
            return float(
                poutine.trace(poutine.condition(model.marginal, given))
                .get_trace(data)
                .nodes["x"]["fn"]
                .log_factor
            )

    return at


def compare(case, seed):
    """The error of the evidence, and of the posterior mean."""
    rng = np.random.default_rng(seed)
    values, grid = simulate(case, rng), np.log(case.rate) + np.linspace(-1.5, 1.5, 301)
    ours = marginal(case, values)
    weights = special.softmax(
        [ours(np.exp(own)) for own in grid] + stats.norm.logpdf(grid, np.log(case.rate), 0.5)
    )
    mean = weights @ grid
    rates = np.exp(mean + PLACES * np.sqrt(weights @ (grid - mean) ** 2))
    return np.polyfit(PLACES, [ours(rate) - filtered(case, values, rate, rng) for rate in rates], 1)[::-1]


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("| case | error of the log-likelihood: median (range) | of the posterior mean, in sd: largest |")
    for name, case in CASES.items():
        levels, slopes = np.array([compare(case, seed) for seed in SEEDS]).T
        spread = f"{levels.min():.2f} to {levels.max():.2f}"
        print(f"| {name} | {np.median(levels):.2f} ({spread}) | {abs(slopes).max():.2f} |", flush=True)
