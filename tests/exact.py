"""Exact answers for linear-Gaussian systems, and small models and data that many tests share.

The answers come from conditioning one dense joint Gaussian, and use nothing from the library.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

import pyro_daoden as dd
from pyro_daoden.model.whitening import lasting_parameters


class Posterior(NamedTuple):
    """Per sequence. `mean` and `variance` are `(time, state)`; `covariance` is flat over both."""

    log_evidence: Tensor
    mean: Tensor
    variance: Tensor
    covariance: Tensor


@dataclass
class LinearSystem:
    """z_0 ~ N(m0, P0), z_k ~ N(A z_{k-1} + b, Q) and x_k ~ N(H z_k, R), in float64, with its `model`."""

    model: dd.StateSpaceModel
    dt: float
    A: Tensor
    b: Tensor
    Q: Tensor
    H: Tensor
    R: Tensor
    m0: Tensor
    P0: Tensor

    def prior(self, steps, n_step=1):
        """Mean and covariance of the flat trajectory. An n-step forecast has the noise n·Q."""
        states = len(self.m0)
        means, loadings = [self.m0], torch.zeros(steps, states, steps, states, dtype=torch.float64)
        loadings[0, :, 0] = torch.linalg.cholesky(self.P0)
        for time in range(1, steps):
            lag = 1 if time < n_step else n_step
            mean, loading = means[time - lag], loadings[time - lag].flatten(1)
            for _ in range(lag):
                mean, loading = self.A @ mean + self.b, self.A @ loading
            means.append(mean)
            loadings[time] = loading.reshape(states, steps, states)
            loadings[time, :, time] = torch.linalg.cholesky(lag * self.Q)
        root = loadings.reshape(steps * states, -1)
        return torch.cat(means), root @ root.T

    def posterior(self, data, n_step=1):
        """The smoother and the evidence for `Observations`, or a tensor with NaNs."""
        values = (data if isinstance(data, Tensor) else data.values).double()
        steps = values.shape[1]
        mean, covariance = self.prior(steps, n_step)
        eye = torch.eye(steps, dtype=torch.float64)
        rows = []
        for x in values.flatten(1):
            seen = ~x.isnan()
            observe, noise = torch.kron(eye, self.H)[seen], torch.kron(eye, self.R)[seen][:, seen]
            spread, miss = observe @ covariance @ observe.T + noise, x[seen] - observe @ mean
            gain = torch.linalg.solve(spread, observe @ covariance).T
            evidence = -(miss @ torch.linalg.solve(spread, miss) + (2 * np.pi * spread).logdet()) / 2
            after = covariance - gain @ observe @ covariance
            centre = (mean + gain @ miss).reshape(steps, -1)
            rows.append((evidence, centre, after.diagonal().reshape(steps, -1), after))
        return Posterior(*map(torch.stack, zip(*rows)))

    def simulate(self, sequences, steps, *, missing=0.3, seed=0):
        """`Observations` with entries missing at random, and the true states."""
        rng = np.random.default_rng(seed)
        mean, covariance = (part.numpy() for part in self.prior(steps))
        z = rng.multivariate_normal(mean, covariance, sequences, method="cholesky")
        z = z.reshape(sequences, steps, -1)
        x = z @ self.H.numpy().T
        x += rng.normal(size=x.shape) * self.R.diagonal().sqrt().numpy()
        x[rng.random(x.shape) < missing] = np.nan
        return dd.Observations(x, dt=self.dt, allow_unobserved=True), torch.from_numpy(z)


def linear_system(
    *,
    drift=((-0.5, 2.0), (-1.5, -0.3)),
    offset=(0.3, -0.2),
    operator=((1.0, 0.0), (0.5, 1.0), (-0.4, 0.7)),
    process_std=(0.3, 0.4),
    obs_std=(0.5, 0.7, 0.6),
    start_mean=(1.0, -2.0),
    start_std=(0.8, 1.2),
    dt=0.1,
    dtype=torch.float64,
):
    """dz/dt = drift · z + offset, with one RK4 step per `dt`. The model's parameters are the true ones."""
    given = drift, offset, operator, process_std, obs_std, start_mean, start_std
    drift, offset, H, q, r, m0, s0 = (torch.tensor(value, dtype=torch.float64) for value in given)
    states = len(m0)
    zero, one = torch.zeros(states, dtype=dtype), torch.ones(states, dtype=dtype)
    field = dd.PolynomialField(states, degree=1, loc=zero, scale=one)
    with torch.no_grad():
        field.coefficients.copy_(torch.cat([offset[:, None], drift], 1))
    noise = dd.ProcessNoise(states, std=q.to(dtype), floor=zero, loc=zero, scale=one, dt=dt)
    emission = dd.Emission(len(H), operator=H, std=r, learn=False, scale=torch.ones(len(H), dtype=dtype))
    initial = dist.Normal(m0.to(dtype), s0.to(dtype)).to_event(1)
    model = dd.StateSpaceModel(dd.Transition(field, noise), emission, initial)

    # On a linear system, RK4 is the exponential series up to the fourth power.
    series = sum(torch.linalg.matrix_power(dt * drift, k) / c for k, c in enumerate((1, 2, 6, 24)))
    A, b = torch.eye(states) + series @ (dt * drift), dt * series @ offset
    return LinearSystem(model, dt, A, b, q.square().diag(), H, r.square().diag(), m0, s0.square().diag())


def waves(sequences=3, steps=9, channels=2, *, missing=0.25, seed=0):
    """Positive, noisy oscillations as an array with NaNs. The first time is always observed."""
    rng = np.random.default_rng(seed)
    phase = rng.uniform(0, 6, (sequences, 1, 1)) + np.arange(channels)
    values = 3 + np.sin(0.3 * np.arange(steps)[:, None] + phase)
    values += 0.05 * rng.normal(size=values.shape)
    values[:, 1:][rng.random(values[:, 1:].shape) < missing] = np.nan
    return values


class OwnField(torch.nn.Module):
    """A network of two states that the kernels cannot compile."""

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 2)

    def forward(self, z):
        return 0.1 * self.layer(z - 3).tanh()


@torch.no_grad()
def shake(*modules, size=0.1):
    """Move every trainable parameter off its start, where zeros would hide mistakes."""
    for module in modules:
        for parameter in lasting_parameters(module):
            parameter.add_(size * torch.randn_like(parameter))


def build(data, guide=dd.BiLSTMGuide, *, seed=0, **options):
    """A shaken model, in float64 unless `dtype` says otherwise, and a small guide for it."""
    torch.manual_seed(seed)
    model = dd.StateSpaceModel.for_data(data, **{"dtype": torch.float64} | options)
    guide = guide(model, hidden_size=4)
    shake(model, guide, size=0.05)
    return model, guide


def loss_and_gradient(objective, model, guide, *args, seed=1, **kwargs):
    """The loss at a fixed seed, and its gradient over the model's and the guide's parameters."""
    torch.manual_seed(seed)
    loss = objective.differentiable_loss(model, guide, *args, **kwargs)
    free = [p for module in (model, guide) for p in module.parameters() if p.requires_grad]
    grads = torch.autograd.grad(loss, free, allow_unused=True, materialize_grads=True)
    return loss.detach(), torch.cat([grad.flatten() for grad in grads])
