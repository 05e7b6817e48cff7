"""The guides' backward sweep against autograd, and the guide that it gives against the exact posterior."""

from pathlib import Path

import exact
import pyro
import pytest
import torch
from pyro import poutine
from torch.testing import assert_close

import pyro_daoden as dd
from pyro_daoden.guides import messages
from pyro_daoden.model.distributions import Measurements


def random_terms(sequences, steps, states):
    root = torch.randn(sequences, steps + 1, states, states, dtype=torch.float64)
    jacobian, offset, variance = (
        0.5 * torch.rand_like(x) for x in (root[:, 1:], *root[:, 1:, [0, 0]].unbind(2))
    )
    return [x.requires_grad_() for x in (jacobian, offset, variance, root @ root.mT, root[..., 0].clone())]


@pytest.mark.parametrize(("sequences", "states", "n_step"), [(1, 1, 1), (19, 3, 1), (3, 4, 3), (2, 2, 9)])
def test_kernel_equals_reference(sequences, states, n_step):
    terms = random_terms(sequences, 6, states)
    results = [run(*terms, n_step) for run in (messages.sweep, messages.reference)]
    seeds = [torch.randn_like(part) for part in results[0]]
    assert_close(*((*found, *torch.autograd.grad(found, terms, seeds)) for found in results))


def untethered(model):
    """An untrained guide whose network adds nothing to the model's own messages."""
    guide = dd.BiLSTMGuide(model, hidden_size=4).requires_grad_(False)
    *_, outputs, first = guide.encoder.weights.split([a * b for a, b in guide.encoder.shapes])
    outputs.zero_(), first.zero_()
    states = model.state_dim
    outputs.view(guide.encoder.shapes[-2])[-1].view(guide.stride, -1)[:, states : 2 * states] = -20
    return guide


@pytest.mark.parametrize("n_step", [1, 3])
@pytest.mark.parametrize("process_std", [0.3, 1e-4])
def test_given_the_first_state_an_untrained_guide_has_the_exact_mean(process_std, n_step):
    system = exact.linear_system(process_std=(process_std, 2 * process_std))
    data, _ = system.simulate(3, 12, missing=0.3)
    prior, proposal = (
        poutine.trace(part).get_trace(data, n_step=n_step).nodes["z"]["fn"]
        for part in (system.model, untethered(system.model))
    )
    # The posterior is Gaussian, so its mean is where the log-joint has no slope.
    z = proposal.mean_path().detach().requires_grad_()
    readings = Measurements(prior.bound.emit(z, None), data.mask).log_prob(data.values)
    (slope,) = torch.autograd.grad((prior.log_prob(z) + readings).sum(), z)
    assert slope[:, 1:].abs().max() < 1e-5


def test_fivo_does_not_punish_a_guide_for_steering_toward_later_readings():
    system = exact.linear_system(process_std=(0.2, 0.2), obs_std=(0.05, 0.05, 0.05))
    data, _ = system.simulate(20, 30, missing=0.8)
    guide = untethered(system.model)
    weighted, filtered = (
        objective.terms(system.model, guide, data).bound.mean()
        for objective in (dd.IWAE(64), dd.FIVO(64, threshold=1))
    )
    assert filtered > weighted - 0.2


@pytest.mark.parametrize("n_step", [1, 3])
def test_the_lookahead_cancels_along_a_trajectory(n_step):
    data = dd.Observations([row[:length] for row, length in zip(exact.waves(3, 9), (9, 4, 2))])
    proposal = poutine.trace(exact.build(data)[1]).get_trace(data, n_step=n_step).nodes["z"]["fn"]
    increments = proposal.lookahead.increments(torch.randn(5, 3, 9, 2).double(), None)
    assert increments.abs().max() > 1 and increments.sum(-1).abs().max() < 1e-9


@pytest.mark.parametrize("way", ["state_dict", "store"])
def test_weights_that_give_the_gain_themselves_still_load(way):
    earlier = dd.load(Path(__file__).parents[1] / "api" / "formats" / "v1" / "map.pt")
    guide, data = dd.MAPGuide(earlier.model, hidden_size=4), earlier.data[:2]
    assert guide.sweeps and not earlier.guide.sweeps
    if way == "store":
        for name, value in earlier.guide.named_parameters():
            pyro.get_param_store()[f"{guide.prefix}.{name}"] = value.detach().clone()
    else:
        guide.load_state_dict(earlier.guide.state_dict())
    assert_close(guide(data), earlier.guide(data))
