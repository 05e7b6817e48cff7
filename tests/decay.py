"""x' = -rate · x with both noise levels unknown: its data, its priors, and its exact posterior on a grid."""

import functools

import numpy as np
import pyro.distributions as dist
from scipy import stats

import pyro_daoden as dd

DT = 0.1
PRIORS = {"rate": (0.0, 1.0), "process_std": (0.0, 0.5), "obs_std": (-0.7, 0.5)}  # of the logarithms


def _values():
    rng, z = np.random.default_rng(1), np.zeros((3, 15))
    z[:, 0] = rng.normal(size=3)
    for time in range(1, 15):
        z[:, time] = rng.normal(np.exp(-2 * DT) * z[:, time - 1], DT**0.5)
    return np.where(rng.random(z.shape) < 0.2, np.nan, rng.normal(z, 0.5))


VALUES = _values()
DATA = dd.Observations(VALUES[..., None], dt=DT, names=["x"])


def options(**changes):
    rate, process, reading = (dist.LogNormal(*own) for own in PRIORS.values())
    field = dd.ODE("x' = -rate * x", params={"rate": rate})
    given = {
        "field": field,
        "initial": {"x": dist.Normal(0.0, 1.0)},
        "process_noise": process,
        "obs_std": reading,
    }
    return given | changes


def log_likelihood(rate, process_std, obs_std, values=VALUES):
    """By the Kalman filter. The arguments broadcast."""
    total, decay = 0.0, np.exp(-rate * DT)
    for sequence in values:
        mean, variance = 0.0, 1.0
        for value in sequence:
            if not np.isnan(value):
                spread, miss = variance + obs_std**2, value - mean
                total = total - (miss**2 / spread + np.log(2 * np.pi * spread)) / 2
                mean, variance = mean + variance / spread * miss, variance * obs_std**2 / spread
            mean, variance = decay * mean, decay**2 * variance + process_std**2 * (1 - decay**2) / (2 * rate)
    return total


@functools.cache
def _marginals():
    axes = [np.linspace(loc - 4.5 * scale, loc + 4.5 * scale, 70) for loc, scale in PRIORS.values()]
    logs = np.meshgrid(*axes, indexing="ij")
    density = log_likelihood(*np.exp(logs))
    density += sum(stats.norm.logpdf(own, *prior) for own, prior in zip(logs, PRIORS.values()))
    weights = np.exp(density - density.max())
    sums = (weights.sum(tuple({0, 1, 2} - {axis})) / weights.sum() for axis in range(3))
    return {name: (axis, own.cumsum() - own / 2) for name, axis, own in zip(PRIORS, axes, sums)}


def misplacement(draws):
    """How far the exact posterior's share below the draws' 5 %, 50 % and 95 % points is from those, at most."""
    shares = np.array([0.05, 0.5, 0.95])
    found = [
        np.interp(np.log(np.quantile(draws[name], shares)), *exact) for name, exact in _marginals().items()
    ]
    return np.abs(found - shares).max()
