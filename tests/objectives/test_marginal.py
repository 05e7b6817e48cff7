"""The marginal likelihood and its gradient, against a Kalman filter and against finite differences."""

import exact
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import pyro_daoden as dd
from pyro_daoden.guides.laplace import starting_paths
from pyro_daoden.marginal import MarginalLikelihood
from pyro_daoden.model.parameters import (
    COORDINATES,
    FIELD,
    NOISE_NETWORK,
    OBS_NOISE,
    PROCESS_NOISE,
    refinable,
)
from pyro_daoden.smoothing.modes import ROUGH_START, smooth


def evaluate(model, data, **options):
    """The likelihood, all of θ, and the evaluation there."""
    bound = dd.LaplaceGuide(model).central().double()
    batch = bound.model.prepare(data)
    parameters = refinable(bound, FIELD, PROCESS_NOISE, OBS_NOISE, NOISE_NETWORK, COORDINATES)
    likelihood = MarginalLikelihood(batch, tolerance=1e-8, **options)
    z = smooth(bound, batch, starting_paths(None, bound, batch), ROUGH_START).z
    return likelihood, parameters, likelihood(parameters, z, 200)


def kalman_filter(theta, system, data):
    """log p(x) per sequence, for θ = [offset | drift], log Q½, log R½."""
    (offset, drift), q, r = theta[:6].view(2, 3).split([1, 2], 1), theta[6:8].exp(), theta[8:].exp()
    step = data.dt * torch.cat([torch.cat([drift, offset], 1), theta.new_zeros(1, 3)])
    flow = sum(torch.linalg.matrix_power(step, k) / c for k, c in enumerate((1, 1, 2, 6, 24)))  # RK4
    A, b, totals = flow[:2, :2], flow[:2, 2], []
    for sequence in data.values.double():
        mean, covariance, total = system.m0, system.P0, 0
        for x in sequence:
            seen = ~x.isnan()
            if seen.any():
                H = system.H[seen]
                spread = H @ covariance @ H.T + r[seen].square().diag()
                total = total + torch.distributions.MultivariateNormal(H @ mean, spread).log_prob(x[seen])
                gain = covariance @ H.T @ spread.inverse()
                mean, covariance = mean + gain @ (x[seen] - H @ mean), covariance - gain @ H @ covariance
            mean, covariance = A @ mean + b, A @ covariance @ A.T + q.square().diag()
        totals.append(total)
    return torch.stack(totals)


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("process_std", [(0.3, 0.4), (1e-3, 0.2)])
def test_value_and_gradient_are_the_kalman_filters(process_std, kernels):
    data = exact.linear_system().simulate(4, 12)[0]
    system = exact.linear_system(drift=((-0.8, 1.5), (-1.0, 0.1)), process_std=process_std)  # off the optimum
    system.model.emission.log_std.requires_grad_()
    with dd.use_kernels(kernels):
        _, parameters, found = evaluate(system.model, data)
    theta = parameters.vector.clone()
    theta[8:] = system.R.diagonal().log() / 2
    expected = kalman_filter(theta.requires_grad_(), system, data)
    assert len(theta) == 11
    assert_close(found.evidence, expected.detach(), rtol=1e-7, atol=0)
    assert_close(found.gradient, torch.autograd.grad(expected.sum(), theta)[0], rtol=1e-5, atol=1e-6)


class Counts(torch.nn.Module):
    def forward(self, z):
        return torch.distributions.Poisson(z.exp())


NONLINEAR = {
    "quadratic": {},
    "variance network": {"process_noise": "network"},
    "mlp": {"field": "mlp"},
    "student": {"emission": "student"},
    "lognormal": {"emission": "lognormal"},
    "learned operator": {"state_dim": 1},
    "hidden state": {"state_dim": 3},
    "counts": {"emission": Counts()},
}


@pytest.mark.parametrize("given_first", [False, True])
@pytest.mark.parametrize("name", NONLINEAR)
def test_the_gradient_equals_finite_differences(name, given_first):
    values = exact.waves(3, 12)
    data = dd.Observations(np.round(np.exp(values)) if name == "counts" else values)
    typical = dd.Observations(values)
    model = exact.build(typical, **NONLINEAR[name])[0]
    likelihood, parameters, found = evaluate(model, data, given_first=given_first)

    def value(vector):
        return likelihood.value(parameters.at(vector), found.z, 200).sum()

    for role in sorted(parameters.roles):
        direction = torch.zeros_like(parameters.vector)
        direction[parameters.where(role)] = torch.randn(len(parameters.where(role))).double()
        nudge = 1e-5 * direction
        slope = (value(parameters.vector + nudge) - value(parameters.vector - nudge)) / 2e-5
        scale = (found.gradient * direction).norm()
        assert abs(found.gradient @ direction - slope) < 2e-3 * scale, role
