"""`fit` finds each kind of noise where the exact likelihood has it, and keeps it through a file."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from continuous import DIAGONAL_D, DIAGONAL_R, FULL_D, FULL_R, TEXT, Diffusion, uneven_times
from pyro import poutine
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import pyro_daoden as dd

TIMES = uneven_times(150)


def fitted(system, **options):
    values = system.simulate(TIMES, missing=0.2)
    data = dd.Observations(values, times=TIMES, names=["x", "y"])
    field = dd.ODE(TEXT, params={"a": dist.LogNormal(0.0, 1.0), "b": system.b})
    return values, dd.fit(data, field=field, initial=system.initial(), progress=False, **options)


def assert_near_the_exact_maximum(draws, values, system_at):
    """`draws` has one column for each argument of `system_at`."""
    mean, sd = draws.mean(0), draws.std(0)
    found = minimize(lambda x: -system_at(*mean + sd * x).log_likelihood(TIMES, values), 0 * mean, tol=0.02)
    assert np.abs(found.x).max() < 0.7
    np.testing.assert_allclose(np.sqrt(found.hess_inv.diagonal()), 1, atol=0.45)


def covariance(first, second, correlation):
    return np.array([[first**2, correlation * first * second], [correlation * first * second, second**2]])


def reloaded(result, tmp_path):
    result.save(tmp_path / "fit.pt")
    other = dd.load(tmp_path / "fit.pt", initial=Diffusion(0, 0).initial())
    assert other.filter(result.data).equals(result.filter(result.data))
    return other


def test_a_full_diffusion(tmp_path):
    system = Diffusion(FULL_D, DIAGONAL_R)
    values, result = fitted(system, process_noise="full", obs_std=[0.2, 0.3])
    draws = reloaded(result, tmp_path).parameters()
    columns = np.c_[draws["a"], draws["process_std"], draws["process_correlation"][:, 0, 1]]
    assert_near_the_exact_maximum(
        columns, values, lambda a, *noise: system._replace(a=a, D=covariance(*noise))
    )


def test_correlated_readings(tmp_path):
    system = Diffusion(DIAGONAL_D / 10, 4 * FULL_R)
    levels = dict(zip("xy", np.sqrt(system.D.diagonal())))
    values, result = fitted(system, process_noise=levels, emission="correlated")
    draws = reloaded(result, tmp_path).parameters()
    columns = np.c_[draws["a"], draws["obs_std"], draws["obs_correlation"][:, 0, 1]]
    assert_near_the_exact_maximum(
        columns, values, lambda a, *noise: system._replace(a=a, R=covariance(*noise))
    )

    replicates = result.replicate(result.data, num_samples=200).values[:, 0, ~np.isnan(values).any(1)]
    errors = (replicates - replicates.mean(0)).reshape(-1, 2)
    assert np.corrcoef(errors.T)[0, 1] < -0.4
    assert result.summary().ok


def test_the_pyro_model_scores_correlated_readings_with_gaps_jointly():
    system = Diffusion(DIAGONAL_D, FULL_R)
    values = system.simulate(TIMES[:20], missing=0.3)
    data = dd.Observations(values, times=TIMES[:20], names=["x", "y"])
    z = torch.randn(1, 20, 2).double()

    site = poutine.trace(poutine.condition(system.model(data), {"z": z})).get_trace(data).nodes["x"]
    rows = [(x - own, ~np.isnan(x)) for x, own in zip(values, z[0].numpy()) if not np.isnan(x).all()]
    exact = sum(multivariate_normal.logpdf(error[seen], cov=FULL_R[seen][:, seen]) for error, seen in rows)
    assert site["fn"].log_prob(site["value"]).item() == pytest.approx(exact)


@pytest.mark.parametrize("noise", [{"x": 0}, {"x": 0, "y": dist.HalfNormal(2.0)}])
def test_a_noise_by_state(noise, tmp_path):
    system = Diffusion(np.diag([0.0, 0.4]), DIAGONAL_R)
    values, result = fitted(system, process_noise=noise, obs_std=[0.2, 0.3])
    result = reloaded(result, tmp_path)
    draws = result.parameters()
    assert (draws["process_std"].sel(state="x") == 0).all()
    columns = np.c_[draws["a"], draws["process_std"].sel(state="y")]
    assert_near_the_exact_maximum(columns, values, lambda a, y: system._replace(a=a, D=np.diag([0, y**2])))
    still = result.simulate(np.ones((2, 2)), 3, stochastic=True, params={"process_std": 0})
    np.testing.assert_allclose(still[0], still[1], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process_noise": {"w": 1}}, "w"),
        ({"process_noise": {"x": -1}}, "a number from zero, or a prior"),
        ({"process_noise": {"x": dist.Normal(0.0, 1.0)}}, "above zero"),
        ({"process_noise": "full", "method": "enks"}, 'Use method="full"'),
        ({"emission": "correlated", "method": "map"}, 'Use method="full"'),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        dd.fit(dd.Observations(np.eye(9, 2), names=["x", "y"]), progress=False, **options)


@pytest.mark.parametrize("noise", ["none", None])
def test_precise_readings_have_their_own_level(noise):
    times = np.linspace(0, 8, 120)
    values = np.random.default_rng(1).normal(5 * np.exp(-0.4 * times), 1e-5)
    field = dd.ODE("C' = -k*C", params={"k": dist.LogNormal(-1.0, 1.0)})
    data = dd.Observations(values[:, None], times=times, names=["C"])
    draws = dd.fit(data, field=field, process_noise=noise, progress=False).parameters()
    assert float(draws["obs_std"].median()) == pytest.approx(1e-5, rel=0.25)
    slopes = np.c_[np.exp(-0.4 * times), 5 * times * np.exp(-0.4 * times)]
    sd = 1e-5 * np.linalg.inv(slopes.T @ slopes)[1, 1] ** 0.5
    k = draws["k"].values.astype(float)
    assert abs(k.mean() - 0.4) < 4 * sd and 0.7 * sd < k.std() < 2 * sd


def test_a_multivariate_normal_transition_is_used_whole():
    shape, lags = np.array([[1, 0.9], [0.9, 1]]), np.abs(np.subtract.outer(range(12), range(12)))

    class Step(torch.nn.Module):
        def forward(self, z, dt):
            return dist.MultivariateNormal(0.8 * z, 0.36 * torch.tensor(shape).to(z))

    exact = multivariate_normal(cov=np.kron(0.8**lags, shape) + 0.25 * np.eye(24), seed=0)
    values = exact.rvs(3)
    first = dist.MultivariateNormal(torch.zeros(2), torch.tensor(shape).float())
    model = dd.StateSpaceModel(Step(), dd.Emission(2, std=0.5), first)
    result = dd.Fit(model, dd.LaplaceGuide(model))
    found = result.filter(values.reshape(3, 12, 2))["log_likelihood"].sum("time")
    np.testing.assert_allclose(found, exact.logpdf(values), atol=1e-4)
    np.testing.assert_allclose(result.log_evidence(values.reshape(3, 12, 2)).per_sequence, found, atol=1e-3)
