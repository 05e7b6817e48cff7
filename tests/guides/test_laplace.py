"""On a linear-Gaussian system the Laplace approximation is exact."""

import numpy as np
import pytest
import torch
from exact import linear_system
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO
from torch import nn

import pyro_daoden as dd


class Wrapped(nn.Module):
    """The same field, hidden from the kernels."""

    def __init__(self, field):
        super().__init__()
        self.inner = field

    def forward(self, z):
        return self.inner(z)


@pytest.fixture(params=["compiled", "own field", "tiny noise"])
def system(request):
    system = linear_system(**({"process_std": (1e-3, 2e-3)} if request.param == "tiny noise" else {}))
    if request.param == "own field":
        system.model.transition.field = Wrapped(system.model.transition.field)
    return system


def linearised(system, data):
    """The smoother's system, and its mode and variance in data units."""
    guide = dd.LaplaceGuide(system.model)
    ((_, found),) = guide.systems(guide.central(), system.model.prepare(data))
    loc, scale = found.bound.loc, found.bound.scale
    variance = found.moments().covariance.diagonal(dim1=-2, dim2=-1) * scale**2
    return found, loc + scale * (found.z + found.delta), variance


@pytest.mark.parametrize("steps", [1, 2, 12])
def test_mean_variance_and_evidence_are_the_kalman_smoothers(system, steps):
    data, _ = system.simulate(3, steps, missing=0.5)
    exact, (found, mean, variance) = system.posterior(data), linearised(system, data)
    torch.testing.assert_close(mean, exact.mean, atol=1e-6, rtol=0)
    torch.testing.assert_close(variance, exact.variance, atol=0, rtol=1e-6)
    torch.testing.assert_close(found.evidence, exact.log_evidence, atol=1e-5, rtol=0)


def test_padding_and_empty_sequences_change_nothing(system):
    values = system.simulate(3, 10)[0].values.numpy()
    pieces = [values[0], values[1, :4], np.full((6, 3), np.nan)]
    found, mean, variance = linearised(system, dd.Observations(pieces, dt=system.dt))
    for row, piece in enumerate(pieces):
        exact = system.posterior(torch.tensor(piece)[None])
        torch.testing.assert_close(mean[row, : len(piece)], exact.mean[0], atol=1e-6, rtol=0)
        torch.testing.assert_close(variance[row, : len(piece)], exact.variance[0], atol=0, rtol=1e-6)
        assert found.evidence[row].item() == pytest.approx(exact.log_evidence.item(), abs=1e-5)


def test_covariance_given_the_first_state_and_resolved_shocks():
    system = linear_system()
    data, _ = system.simulate(1, 6)
    joint, (found, *_) = system.posterior(data).covariance[0], linearised(system, data)
    given = joint - joint[:, :2] @ joint[:2, :2].inverse() @ joint[:2]
    blocks = torch.stack([given[k : k + 2, k : k + 2] for k in range(0, 12, 2)])
    scale = found.bound.scale
    torch.testing.assert_close(found.moments(given_first=True).covariance[0] * scale * scale[:, None], blocks)

    steps = torch.eye(6, dtype=torch.float64)
    shocks = torch.kron(steps[1:], steps[:2, :2].contiguous()) - torch.kron(steps[:-1], system.A)
    left = (shocks @ joint @ shocks.T).diagonal().view(5, 2) / system.Q.diagonal()
    torch.testing.assert_close(found.noise.diagonal_of_product(found.moments().information)[0], 1 - left)


@pytest.mark.parametrize("route", ["reconstruct", "Predictive"])
def test_draws_have_the_exact_joint_distribution(system, route):
    data, _ = system.simulate(2, 5)
    exact, guide, count = system.posterior(data), dd.LaplaceGuide(system.model), 8000
    if route == "reconstruct":
        z = torch.tensor(dd.Fit(system.model, guide).reconstruct(data, num_samples=count).values)
    else:
        z = Predictive(system.model, guide=guide, num_samples=count, parallel=True)(data)["z"]
    offsets = (z.reshape(count, *exact.mean.shape) - exact.mean).flatten(2).permute(1, 2, 0)
    white = torch.linalg.solve_triangular(torch.linalg.cholesky(exact.covariance), offsets, upper=False)
    assert white.mean(-1).abs().max() < 0.05
    assert (white @ white.mT / count - torch.eye(10)).abs().max() < 0.07


def test_as_a_pyro_guide_every_draw_gives_the_exact_evidence(system):
    data, _ = system.simulate(3, 8)
    exact, guide = system.posterior(data).log_evidence, dd.LaplaceGuide(system.model)
    for objective in (Trace_ELBO(), dd.IWAE(4)):
        assert -objective.loss(system.model, guide, data) == pytest.approx(exact.sum().item(), abs=1e-4)
    assert poutine.trace(guide).get_trace(data).nodes["z"]["value"].shape == (3, 8, 2)
    assert not list(guide.parameters())


def test_refusals_name_the_remedy():
    system = linear_system()
    with pytest.raises(ValueError, match="n_step=1"):
        dd.LaplaceGuide(system.model)(system.simulate(1, 4)[0], n_step=2)
    with pytest.raises(ValueError, match="start must be"):
        dd.LaplaceGuide(system.model, dd.EnKSGuide(system.model))
    wide = dd.StateSpaceModel.for_data(np.random.default_rng(0).normal(size=(5, 201)), field="conv")
    with pytest.raises(ValueError, match="limit is 200"):
        dd.LaplaceGuide(wide)
