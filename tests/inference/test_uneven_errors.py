"""Readings whose errors grow with the signal, last over time, or differ between sequences."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import linalg, signal, stats

import pyro_daoden as dd

pytestmark = pytest.mark.filterwarnings("ignore:The error bars are too narrow")
DECAY = dd.ODE("x' = -k * x", params={"k": dist.LogNormal(0.0, 1.0)})
DRIFT = dd.ODE("x' = b", params={"b": dist.Normal(0.0, 10.0)})
TIMES = np.linspace(0, 10, 80)


def fit(values, times, field, **options):
    data = dd.Observations(np.asarray(values)[..., None], times=times, names=["x"])
    return dd.fit(data, field=field, progress=False, **options)


def spread(result, name):
    return float(result.parameters(num_samples=4_000)[name].std())


@pytest.fixture(scope="module")
def relative():
    return 100 * np.exp(-0.6 * TIMES) * (1 + 0.1 * np.random.default_rng(0).normal(size=len(TIMES)))


def test_a_noise_that_grows_with_the_signal_is_found_and_gives_the_error_bar_of_the_logarithms(
    relative, tmp_path
):
    result = fit(relative, TIMES, DECAY)
    line, draws = stats.linregress(TIMES, np.log(relative)), result.parameters()
    assert float(draws["k"].mean()) == pytest.approx(-line.slope, abs=line.stderr)
    assert float(draws["k"].std()) == pytest.approx(line.stderr, rel=0.25)
    assert float(draws["obs_share"].median()) == pytest.approx(0.1, rel=0.2)
    assert (
        "no process noise" in repr(result)
        and "grows with the signal" in repr(result)
        and result.set_aside.empty
    )
    exact = result.forecast(result.data[:, :20], 1, params={"obs_std": 0.0, "obs_share": 0.0})
    assert exact.std() < 0.05 * exact.mean() and "obs_share" in result.to_arviz(result.data).posterior
    result.save(tmp_path / "fit.pt")
    assert float(dd.load(tmp_path / "fit.pt").parameters()["obs_share"].median()) == pytest.approx(
        0.1, rel=0.2
    )


def test_a_growth_over_four_decades_is_forecast_from_its_first_readings():
    times = np.linspace(0, 14, 50)
    clean = 1e6 / (1 + 1e4 * np.exp(-times))
    params = {"r": dist.LogNormal(0.0, 1.0), "K": dist.LogNormal(13.0, 2.0)}
    values = clean * np.random.default_rng(0).lognormal(0, 0.1, len(times))
    result = fit(values, times, dd.ODE("x' = r * x * (1 - x / K)", params=params))
    draws = result.forecast(result.data[:, :8], 10).values[:, 0, -1, 0]
    assert np.quantile(draws / clean[17], [0.05, 0.95]) == pytest.approx([0.8, 1.2], abs=0.15)


def test_an_outlier_at_a_large_signal_is_no_growth():
    values = np.random.default_rng(0).normal(5 * np.exp(-0.6 * TIMES), 0.1)
    values[4] -= 1.8
    result = fit(values, TIMES, DECAY)
    assert len(result.set_aside) == 1 and "obs_share" not in result.parameters()


def test_a_stated_gaussian_noise_stays_constant(relative):
    assert "obs_share" not in fit(relative, TIMES, DECAY, emission="gaussian").parameters()


def test_the_marginal_likelihood_under_a_proportional_noise_is_the_exact_one(relative):
    data = dd.Observations(relative[:, None], times=TIMES, names=["x"])
    known = dd.ODE("x' = -k * x", params={"k": 0.6})
    options = {
        "emission": "proportional",
        "process_noise": "none",
        "initial": {"x": 100},
        "dtype": torch.float64,
    }
    model = dd.StateSpaceModel.for_data(data, field=known, obs_std=0.2, substeps=8, **options)
    model.emission.log_share.data.fill_(np.log(0.15))
    clean = 100 * np.exp(-0.6 * TIMES)
    exact = stats.norm.logpdf(relative, clean, np.hypot(0.2, 0.15 * clean)).sum()
    assert poutine.trace(model.marginal).get_trace(data).log_prob_sum().item() == pytest.approx(
        exact, abs=1e-3
    )


def test_a_process_noise_that_grows_with_the_state_is_not_taken_for_the_readings():
    rng, path = np.random.default_rng(0), [1.0]
    for _ in range(8_000):
        path.append(abs(path[-1] + 0.01 * (1 - path[-1]) + 0.07 * np.sqrt(path[-1]) * rng.normal()))
    field = dd.ODE("x' = k * (1 - x)", params={"k": dist.LogNormal(0.0, 1.0)})
    result = fit(rng.normal(path[::20], 0.02), 0.2 * np.arange(401), field)
    assert "obs_share" not in result.parameters()


def test_errors_that_last_give_a_slope_the_variance_of_least_squares_under_them():
    rng, times, memory = np.random.default_rng(0), np.linspace(0, 10, 1_000), 0.8
    errors = 0.1 * signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=len(times)))
    weights = np.linalg.pinv(np.c_[times, np.ones_like(times)])[0]
    exact = 0.1 * np.sqrt(weights @ linalg.toeplitz(memory ** np.arange(len(times))) @ weights)
    result = fit(0.5 * times + errors, times, DRIFT, process_noise="none")
    assert spread(result, "b") == pytest.approx(exact, rel=0.3) and "widened" in repr(result)
    plain = result.refine(posterior="laplace")
    assert spread(plain, "b") == pytest.approx(0.1 * np.linalg.norm(weights), rel=0.15)


def test_sequences_that_differ_give_the_standard_error_of_their_mean():
    rng, times = np.random.default_rng(0), np.linspace(0, 5, 20)
    slopes = rng.normal(1.0, 0.2, 30)
    result = fit(rng.normal(slopes[:, None] * times, 0.05), times, DRIFT, process_noise="none")
    assert spread(result, "b") == pytest.approx(stats.sem(slopes), rel=0.2)


@pytest.mark.parametrize("options", [{}, {"process_noise": "none"}], ids=["by the evidence", "as stated"])
def test_a_long_record_without_process_noise_gives_the_error_bar_of_least_squares(options):
    times = np.linspace(0, 10, 3_000)
    values = np.random.default_rng(0).normal(0.5 * times, 0.1)
    result = fit(values, times, DRIFT, posterior="laplace", **options)
    assert spread(result, "b") == pytest.approx(stats.linregress(times, values).stderr, rel=0.1)


def test_white_errors_of_one_size_change_nothing():
    result = fit(np.random.default_rng(0).normal(5 * np.exp(-0.6 * TIMES), 0.1), TIMES, DECAY)
    assert "widened" not in repr(result) and "obs_share" not in result.parameters()
