"""One training step of two other deep state-space models, at the sizes of `field="mlp"` and its guide.

Each has three states, one hidden layer of 32 units in its dynamics, and a recurrent encoder of 32 units.
"""

from __future__ import annotations

from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from torch import Tensor, nn
from torch.nn.functional import softplus

STATES, UNITS = 3, 32


def _network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, UNITS), nn.Tanh(), nn.Linear(UNITS, outputs))


class _Backward(nn.Module):
    """What the readings from each time on say, as `(sequence, time, unit)`."""

    def __init__(self) -> None:
        super().__init__()
        self.recurrent = nn.GRU(2 * STATES, UNITS, batch_first=True)

    def forward(self, values: Tensor, mask: Tensor) -> Tensor:
        return self.recurrent(torch.cat([values, mask], -1).flip(1))[0].flip(1)


class _DeepMarkov(nn.Module):
    """Krishnan, Shalit and Sontag's (2017), in plain Pyro with a site per time step."""

    def __init__(self) -> None:
        super().__init__()
        self.transition = _network(STATES, 2 * STATES)
        self.encoder = _Backward()
        self.from_state = nn.Linear(STATES, UNITS)
        self.combiner = nn.Linear(UNITS, 2 * STATES)
        self.log_noise = nn.Parameter(torch.zeros(STATES))

    def model(self, values: Tensor, mask: Tensor) -> None:
        pyro.module("deep_markov", self)
        z = torch.zeros(len(values), STATES)
        with pyro.plate("sequences", len(values)):
            for k in pyro.markov(range(values.shape[1])):
                move, width = self.transition(z).chunk(2, -1)
                z = pyro.sample(f"z_{k}", dist.Normal(z + move, softplus(width)).to_event(1))
                reading = dist.Normal(z, self.log_noise.exp()).mask(mask[:, k])
                pyro.sample(f"x_{k}", reading.to_event(1), obs=values[:, k])

    def guide(self, values: Tensor, mask: Tensor) -> None:
        pyro.module("deep_markov", self)
        future = self.encoder(values, mask)
        z = torch.zeros(len(values), STATES)
        with pyro.plate("sequences", len(values)):
            for k in pyro.markov(range(values.shape[1])):
                mean, width = self.combiner((self.from_state(z).tanh() + future[:, k]) / 2).chunk(2, -1)
                z = pyro.sample(f"z_{k}", dist.Normal(mean, softplus(width)).to_event(1))


def deep_markov(values: Tensor, mask: Tensor) -> Callable[[], object]:
    """The step, for standardised `values` that are zero where missing."""
    network = _DeepMarkov()
    svi = SVI(network.model, network.guide, ClippedAdam({"lr": 1e-3}), Trace_ELBO())
    return lambda: svi.step(values, mask)


class _LatentSDE(nn.Module):
    """Li, Wong, Chen and Duvenaud's (2020). torchsde calls the drifts `f` and `h`, and the diffusion `g`."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self) -> None:
        super().__init__()
        self.prior = _network(STATES, STATES)
        self.posterior = _network(STATES + UNITS, STATES)
        self.encoder = _Backward()
        self.first = nn.Linear(UNITS, 2 * STATES)
        self.log_diffusion = nn.Parameter(torch.full([STATES], -2.0))
        self.log_noise = nn.Parameter(torch.zeros(STATES))

    def f(self, t: Tensor, z: Tensor) -> Tensor:
        return self.posterior(torch.cat([z, self.future[int(t)]], -1))

    def h(self, t: Tensor, z: Tensor) -> Tensor:
        return self.prior(z)

    def g(self, t: Tensor, z: Tensor) -> Tensor:
        return self.log_diffusion.exp().expand_as(z)

    def loss(self, values: Tensor, mask: Tensor) -> Tensor:
        import torchsde

        self.future = self.encoder(values, mask).unbind(1)
        mean, width = self.first(self.future[0]).chunk(2, -1)
        start = dist.Normal(mean, softplus(width))
        times = torch.arange(values.shape[1], dtype=values.dtype)
        z, path_kl = torchsde.sdeint(self, start.rsample(), times, method="euler", dt=1.0, logqp=True)
        fit = dist.Normal(z.transpose(0, 1), self.log_noise.exp()).log_prob(values) * mask
        return path_kl.sum() + torch.distributions.kl_divergence(start, dist.Normal(0, 1)).sum() - fit.sum()


def latent_sde(values: Tensor, mask: Tensor) -> Callable[[], object]:
    """Likewise, with one step of Euler's method per row. It needs torchsde."""
    network = _LatentSDE()
    optimiser = torch.optim.Adam(network.parameters(), 1e-3)

    def step() -> None:
        optimiser.zero_grad()
        network.loss(values, mask).backward()
        optimiser.step()

    return step
