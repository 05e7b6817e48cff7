"""Latent ODE (Rubanova et al., 2019) with torchdiffeq, for Lorenz-63.

A GRU reads a window backwards, with its mask, and gives a Gaussian over the first state. A bilinear field
(here its explicit quadratic coefficients) carries a draw through the window. The loss is the negative ELBO
of the observed values only, with learned observation noise. The decoder is the identity, so that the latent
states are the system's.

Grid: windows grow from 10 to 20 to 40 steps, because a chaotic flow cannot be learned from long ones at
first. The field is validated four times per stage, and the best is kept.
Budget: 500, 350 and 300 Adam steps on 128 random windows, each stage with a cosine decay of its own. The
solver is fixed-step RK4.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torchdiffeq import odeint

from .problem import Model, Problem, interpolate
from .quadratic import Quadratic
from .tuning import choose

STAGES = ((10, 500, 2e-2), (20, 350, 1e-2), (40, 300, 4e-3))  # window, steps, learning rate
BATCH, HIDDEN, CHECKS = 128, 32, 4
RATE = 10.0  # the field's unit, which makes its standardised coefficients of order one


class LatentODE(nn.Module):
    def __init__(self, states: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(states, (states + 1) * (states + 2) // 2))
        self.encoder, self.head = nn.GRU(3 * states, HIDDEN), nn.Linear(HIDDEN, 2 * states)
        self.log_noise = nn.Parameter(torch.full((states,), -1.0))

    def loss(self, filled: Tensor, mask: Tensor, dt: float) -> Tensor:
        """Per window and step, for standardised `(time, window, state)`."""
        summary = self.encoder(torch.cat([filled, filled * mask, mask], -1).flip(0))[1][0]
        shift, log_std = self.head(summary).chunk(2, -1)
        mean, log_std = filled[0] + shift, log_std - 2
        start = mean + log_std.exp() * torch.randn_like(mean)

        # With a leading 1 in the state, the whole field is one matrix on the outer product.
        states = len(self.weights)
        first, second = torch.triu_indices(states + 1, states + 1)
        matrix = torch.zeros((states + 1) ** 2, states + 1)
        matrix[first * (states + 1) + second, 1:] = RATE * self.weights.T

        def field(_: Tensor, z: Tensor) -> Tensor:
            z = z.clamp(-10, 10)  # an early, unstable field must not overflow
            return (z.unsqueeze(2) * z.unsqueeze(1)).flatten(1) @ matrix

        start = torch.cat([torch.ones(len(start), 1), start], 1)
        path = odeint(field, start, dt * torch.arange(len(filled)), method="rk4")[..., 1:]
        misfit = mask * (((path - filled) / self.log_noise.exp()) ** 2 / 2 + self.log_noise)
        divergence = (mean**2 + (2 * log_std).exp() - 1) / 2 - log_std
        return (misfit.sum() + divergence.sum()) / filled[..., 0].numel()


def _candidates(problem: Problem) -> Iterator[tuple[str, Model]]:
    blank = Quadratic(problem, standardised=True)
    filled = torch.tensor((interpolate(problem.train) - blank.loc) / blank.scale, dtype=torch.float32)
    mask = torch.tensor(~np.isnan(problem.train), dtype=torch.float32)
    count, length, states = filled.shape
    torch.manual_seed(problem.seed)
    network = LatentODE(states)
    optimiser = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99))
    for window, steps, rate in STAGES:
        steps = CHECKS if problem.quick else steps
        for step in range(1, steps + 1):
            optimiser.param_groups[0]["lr"] = rate * (1 + np.cos(np.pi * (step - 1) / steps)) / 2
            row = torch.randint(count, (BATCH,))
            time = torch.randint(length - window + 1, (BATCH,)) + torch.arange(window)[:, None]
            optimiser.zero_grad()
            network.loss(filled[row, time], mask[row, time], problem.dt).backward()
            if nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
                optimiser.step()
            if step * CHECKS % steps < CHECKS:
                yield f"window {window}, step {step}", blank.having(RATE * network.weights.detach().numpy())


def fit(problem: Problem) -> tuple[Model, list[str]]:
    if problem.ring:
        raise ValueError("Latent ODE has a dense field, and the paper runs it on Lorenz-63 only.")
    return choose(_candidates(problem), problem)
