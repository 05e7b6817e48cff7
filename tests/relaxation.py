"""A fit that needs no training: independent states that relax, z' = -rate · z + u, with known noise."""

import math

import numpy as np
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import nn

import pyro_daoden as dd

RATE, Q, R = 0.2, 0.6, 0.5
DECAY = math.exp(-RATE)
SPREAD = Q / math.sqrt(1 - DECAY**2)


class Relax(nn.Module):
    def __init__(self, rate=RATE, control_dim=0):
        super().__init__()
        self.rate, self.control_dim = rate, control_dim

    def forward(self, z, controls=0.0):
        return controls - self.rate * z


def model(*, states=1, field=None, q=Q, r=R, level=0.0, emission=None, **options):
    transition = dd.Transition(field or Relax(), dd.ProcessNoise(states, std=q))
    emission = emission or dd.Emission(options.pop("channels", states), std=r, **options)
    return dd.StateSpaceModel(transition, emission, dist.Normal(torch.full((states,), level), SPREAD))


def fit(**options):
    built = model(**options)
    return dd.Fit(built, dd.LaplaceGuide(built))


def simulate(built, sequences, steps, missing=0.0, **options):
    """Values `(sequence, time, channel)` from the model itself."""
    blank = dd.Observations(np.ones((sequences, steps, len(built.units.channel_names))), **options)
    with torch.no_grad():
        values = poutine.uncondition(built)(blank).numpy()
    return np.where(np.random.default_rng(0).random(values.shape) < missing, np.nan, values)


def kalman(values):
    """The exact one-step means and variances of the state, `(time + 1,)`, for one channel."""
    means, variances = [0.0], [SPREAD**2]
    for value in values:
        gain = 0 if np.isnan(value) else variances[-1] / (variances[-1] + R**2)
        means.append(DECAY * (means[-1] + gain * np.nan_to_num(value - means[-1])))
        variances.append(DECAY**2 * (1 - gain) * variances[-1] + Q**2)
    return np.array(means), np.array(variances)
