"""The model against a dense joint Gaussian, and that against a Kalman filter."""

import exact
import pytest
import torch
from pyro import poutine
from torch.distributions import MultivariateNormal
from torch.testing import assert_close


def test_dense_answer_equals_a_kalman_filter():
    system = exact.linear_system()
    data, _ = system.simulate(3, 6, missing=0.5)
    answer = system.posterior(data)
    for row, values in enumerate(data.values):
        mean, covariance, evidence = system.m0, system.P0, 0.0
        for time, x in enumerate(values):
            if time:
                mean, covariance = system.A @ mean + system.b, system.A @ covariance @ system.A.T + system.Q
            for channel in x.isfinite().nonzero()[:, 0]:
                h = system.H[channel]
                spread = h @ covariance @ h + system.R[channel, channel]
                evidence += torch.distributions.Normal(h @ mean, spread.sqrt()).log_prob(x[channel])
                gain = covariance @ h / spread
                mean, covariance = (
                    mean + gain * (x[channel] - h @ mean),
                    covariance - spread * gain.outer(gain),
                )
        assert_close(answer.log_evidence[row], evidence)
        assert_close(answer.mean[row, -1], mean)
        assert_close(answer.variance[row, -1], covariance.diagonal())


@pytest.mark.parametrize("n_step", [1, 3])
def test_log_joint_is_evidence_times_posterior(n_step):
    system = exact.linear_system()
    data, z = system.simulate(3, 7)
    answer = system.posterior(data, n_step)
    trace = poutine.trace(poutine.condition(system.model, {"z": z})).get_trace(data, n_step=n_step)
    posterior = MultivariateNormal(answer.mean.flatten(1), answer.covariance).log_prob(z.flatten(1))
    assert_close(trace.log_prob_sum(), (answer.log_evidence + posterior).sum())


@pytest.mark.parametrize("n_step", [1, 2])
def test_prior_draws_have_the_exact_moments(n_step):
    system = exact.linear_system()
    data, _ = system.simulate(1, 5)
    prior = poutine.trace(system.model).get_trace(data, n_step=n_step).nodes["z"]["fn"]
    mean, covariance = system.prior(5, n_step)
    draws = prior.sample((20_000,)).flatten(1)
    assert_close(draws.mean(0), mean, atol=0.04, rtol=0)
    assert_close(draws.T.cov(), covariance, atol=0.07, rtol=0)
