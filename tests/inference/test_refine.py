import numpy as np
import pytest
import torch
from exact import linear_system, waves

import pyro_daoden as dd
from pyro_daoden.inference.refinement import procedure

QUICK = {"steps": 40, "hidden_size": 8, "degree": 1, "progress": False}


def oscillator(process_std):
    system = linear_system(operator=np.eye(2), obs_std=(0.2, 0.3), process_std=process_std, start_std=(2, 2))
    return system.simulate(30, 30, missing=0.2)[0]


def kalman_log_likelihood(theta, data):
    """Of [offset | drift], then log Q½ and log R½, with a vague first state; one reading at a time."""
    offset, drift = theta[:6].view(2, 3).split([1, 2], 1)
    flow = torch.matrix_exp(data.dt * torch.cat([torch.cat([drift, offset], 1), theta.new_zeros(1, 3)]))
    A, b, (q, r) = flow[:2, :2], flow[:2, 2], (2 * theta[6:]).exp().view(2, 2)
    mean, covariance, total = (
        theta.new_zeros(len(data), 2),
        400 * torch.eye(2).double().repeat(len(data), 1, 1),
        0,
    )
    for x, seen in zip(data.values.nan_to_num().unbind(1), data.mask.unbind(1)):
        for i in range(2):
            miss, spread, link = x[:, i] - mean[:, i], covariance[:, i, i] + r[i], covariance[:, i]
            total = total - (seen[:, i] * (miss**2 / spread + spread.log())).sum() / 2
            gain = link * (seen[:, i] / spread)[:, None]
            mean, covariance = mean + gain * miss[:, None], covariance - gain[:, :, None] * link[:, None]
        mean, covariance = mean @ A.T + b, A @ covariance @ A.T + q.diag()
    return total


def test_refinement_reaches_the_maximum_likelihood_and_keeps_real_noise():
    data = oscillator((0.3, 0.2))
    result = dd.fit(data, refine=True, **QUICK)
    table, noise = result.equations().table, result.model.transition.noise.level()
    levels = torch.cat([noise, result.model.emission.noise_std]).detach().log()
    theta = torch.cat([torch.tensor(table["mean"].to_numpy()), levels])

    def likelihood(theta):
        return kalman_log_likelihood(theta, data)

    covariance = -torch.autograd.functional.hessian(likelihood, theta, vectorize=True).inverse()
    to_maximum, sd = (
        covariance @ torch.autograd.functional.jacobian(likelihood, theta),
        covariance.diag().sqrt(),
    )
    assert (to_maximum / sd).abs().max() < 1
    np.testing.assert_allclose(table.sd, sd[:6], rtol=0.2)
    np.testing.assert_allclose(noise.detach(), [0.3, 0.2], rtol=0.2)
    assert "constant process noise" in result.notes[-1]


def test_a_deterministic_system_loses_its_process_noise():
    result = dd.fit(oscillator((1e-6, 1e-6)), **QUICK)
    table = result.equations().table
    assert result.refined and isinstance(result.guide, dd.LaplaceGuide)
    assert "no process noise" in " ".join(result.notes)
    assert result.model.transition.noise.level().max() < 0.005
    assert (
        (table["mean"] - [0.3, -0.5, 2, -0.2, -1.5, -0.3]).abs() < 3.5 * table.sd
    ).all() and table.sd.max() < 0.03
    np.testing.assert_allclose(result.model.emission.noise_std.detach(), [0.2, 0.3], rtol=0.1)


def assert_as_without_refinement(result, data):
    # Without refinement ahead, the default would be the path-derivative gradient.
    plain = dd.fit(data, refine=False, objective=dd.IWAE(1), **QUICK | {"steps": 3})
    assert not result.refined and type(result.guide) is dd.BiLSTMGuide
    for ours, theirs in ((result.model, plain.model), (result.guide, plain.guide)):
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("error", [FloatingPointError("it overflowed"), KeyboardInterrupt()], ids=repr)
def test_a_failure_after_the_parameters_moved_leaves_the_fit_as_it_was(monkeypatch, error):
    adopt, data = procedure.Workbench.adopt, dd.Observations(waves(10, 8))

    def adopt_and_fail(*arguments):
        adopt(*arguments)
        raise error

    monkeypatch.setattr(procedure.Workbench, "adopt", adopt_and_fail)
    with pytest.warns(UserWarning, match="Not refined, because it"):
        result = dd.fit(data, **QUICK | {"steps": 3})
    assert_as_without_refinement(result, data)


def test_held_out_evidence_refuses_a_worse_model(monkeypatch):
    choose, data = procedure.choose, dd.Observations(waves(10, 8))

    def choose_and_spoil(*arguments):
        best = choose(*arguments)
        best.refiner.log_std.add_(8)
        return best

    monkeypatch.setattr(procedure, "choose", choose_and_spoil)
    result = dd.fit(data, **QUICK | {"steps": 3})
    assert "did not help" in result.notes[-1]
    assert_as_without_refinement(result, data)


def test_too_many_coefficients_are_declined(monkeypatch):
    monkeypatch.setattr(procedure, "MAX_COEFFICIENTS", 5)
    data = dd.Observations(waves())
    with pytest.warns(UserWarning, match="6 coefficients exceed the limit of 5"):
        result = dd.fit(data, **QUICK | {"steps": 3})
    assert_as_without_refinement(result, data)
