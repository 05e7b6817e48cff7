"""The prior on the first state learns from all states, unless the sequences are transients."""

import numpy as np
import pytest
import torch

import pyro_daoden as dd

QUICK = {"hidden_size": 8, "degree": 1, "progress": False}


def on_a_circle(angles):
    return np.stack([np.cos(angles), np.sin(angles)], -1)


def rotating(first_angles):
    rng = np.random.default_rng(0)
    states = on_a_circle(first_angles[:, None] + 0.2 * np.arange(32))
    return dd.Observations(rng.normal(states, 0.03), dt=0.2)


def anywhere():
    return rotating(np.random.default_rng(1).uniform(0, 2 * np.pi, 100))


def test_the_default_fit_learns_that_sequences_start_on_the_circle():
    initial = dd.fit(anywhere(), **QUICK).model.initial()
    circle = torch.tensor(on_a_circle(np.linspace(0, 2 * np.pi, 200))).float()
    # Uniform on the circle and Gaussian across it, with the prior's least width of about 0.05.
    best = -np.log(2 * np.pi) - np.log(0.05 * np.sqrt(2 * np.pi))
    assert initial.log_prob(circle).mean().item() == pytest.approx(best, abs=0.25)


@pytest.mark.parametrize("frozen", [False, True], ids=["all start alike", "frozen"])
def test_a_prior_that_cannot_gain_stays_as_it_is(frozen):
    data = anywhere() if frozen else rotating(np.zeros(100))
    result = dd.fit(data, steps=200, refine=False, **QUICK)  # long enough to learn the common start
    before = result.model.initial.table.requires_grad_(not frozen).clone()
    refined = result.refine()
    assert refined.refined and torch.equal(refined.model.initial.table, before)
