import numpy as np
import pytest
import torch
from exact import linear_system, waves
from torch import nn

import pyro_daoden as dd


class Formula(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *inputs):
        return self.function(*inputs)


def lorenz(z):
    a, b, c = z.unbind(-1)
    return torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], -1)


def as_fit(model):
    return dd.Fit(model, dd.LaplaceGuide(model))


def with_field(function, data):
    return as_fit(dd.StateSpaceModel.for_data(data, field=Formula(function), dtype=torch.float64, substeps=2))


def test_a_rollout_follows_the_linear_map_from_step_one():
    system, z = linear_system(), torch.tensor([[1.0, 2.0], [-3.0, 0.5]], dtype=torch.float64)
    path = as_fit(system.model).simulate(z, 5)
    assert path.dims == ("sequence", "time", "state")
    np.testing.assert_allclose(path.time, [0.1, 0.2, 0.3, 0.4, 0.5])
    for step in range(5):
        z = z @ system.A.T + system.b
        np.testing.assert_allclose(path[:, step], z, atol=1e-12)


def test_stochastic_rollouts_have_the_exact_covariance():
    system = linear_system()
    path = as_fit(system.model).simulate(np.zeros((8000, 2)), 3, stochastic=True).values
    covariance = torch.zeros_like(system.Q)
    for step in range(3):
        covariance = system.A @ covariance @ system.A.T + system.Q
        np.testing.assert_allclose(np.cov(path[:, step].T), covariance, atol=0.05 * float(covariance.max()))


def test_row_k_of_the_controls_holds_during_step_k():
    data = dd.Observations(
        waves(channels=1), dt=0.5, controls=waves(channels=1, missing=0), interpolation="hold"
    )
    result = with_field(lambda z, u: u + 0 * z, data)
    np.testing.assert_allclose(result.simulate([1.0], 3, controls=[2, 0, -6]).values.ravel(), [2, 2, -1])
    for controls, message in ((None, "pass controls="), ([1, 2], "shape"), ([1, np.nan, 2], "NaN")):
        with pytest.raises(ValueError, match=message):
            result.simulate([1.0], 3, controls=controls)


@pytest.mark.parametrize(
    "drift, spectrum",
    [(((-0.2, 1.0), (0.0, -1.5)), (-0.2, -1.5)), (((-0.5, 2.0), (-1.5, -0.3)), (-0.4, -0.4))],
)
def test_the_lyapunov_spectrum_of_a_linear_field_is_its_eigenvalues_real_parts(drift, spectrum):
    result = as_fit(linear_system(drift=drift).model)
    np.testing.assert_allclose(result.lyapunov([1.0, 1.0], steps=1500)[0], spectrum, atol=5e-3)


def test_the_exponents_of_lorenz63_sum_to_its_divergence():
    data, states, _ = dd.systems.lorenz63(20, 30)
    exponents = with_field(lorenz, data).lyapunov(states[:, 0], steps=1000).values
    np.testing.assert_allclose(exponents.sum(1), -(10 + 1 + 8 / 3), atol=2e-3)
    np.testing.assert_allclose(exponents.mean(0), [0.906, 0, -14.57], atol=0.15)


@pytest.mark.parametrize("stochastic", [False, True])
def test_divergence_is_reported_and_spares_other_rollouts(stochastic):
    result = with_field(lambda z: z * (z - 20) / 10, dd.Observations(waves(channels=1), dt=0.1))
    with pytest.warns(dd.DivergenceWarning, match="1 of 2 rollouts diverged, the first at step") as caught:
        path = result.simulate([[1.0], [40.0]], 30, stochastic=stochastic).values[..., 0]
    assert caught[0].filename == __file__
    lost = np.isnan(path[1])
    assert np.isfinite(path[0]).all() and not lost[0] and lost[lost.argmax() :].all()


def test_a_diverged_run_has_no_exponent():
    result = with_field(lambda z: z * (z - 20) / 10, dd.Observations(waves(channels=1), dt=0.1))
    with pytest.warns(dd.DivergenceWarning, match="1 of 2"):
        exponents = result.lyapunov([[0.0], [40.0]], steps=50).values
    np.testing.assert_allclose(exponents[:, 0], [-2, np.nan], atol=1e-3)


def test_bad_arguments_are_named():
    result = as_fit(linear_system().model)
    for call, message in [
        (lambda: result.simulate([1.0, 2.0, 3.0], 2), "z0 must be"),
        (lambda: result.simulate([1.0, np.nan], 2), "z0 must be"),
        (lambda: result.simulate([1.0, 2.0], 0), "steps must be"),
        (lambda: result.simulate([1.0, 2.0], 2, controls=[1, 1]), "no controls"),
        (lambda: result.lyapunov([1.0, 2.0], count=3), "only 2 exponents"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
