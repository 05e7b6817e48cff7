"""Default fits of doses, totals, detection limits, pulses and stiff kinetics."""

import functools

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.integrate import odeint

import pyro_daoden as dd

RATE = {"k": dist.LogNormal(-1.0, 1.0)}
QUIET = {"progress": False, "process_noise": "none"}


def is_near(draws, truth, most_sd):
    return abs(draws.mean() - truth) < 3.5 * draws.std() < 3.5 * most_sd


@functools.cache
def trial():
    """Two doses in subjects of known weight. The drug has a proportional error and a limit, its effect is a count."""
    rng, times = np.random.default_rng(0), np.array([0, 0.5, 1, 2, 4, 6, 8, 8, 9, 11, 14, 18.0])
    weights, doses = rng.uniform(1, 3, (16, 1)), np.where(np.isin(np.arange(12), (0, 6)), 10.0, 0.0)
    level = np.tril(doses * np.exp(-0.3 * np.abs(times[:, None] - times)), -1).sum(1) / weights
    drug = rng.normal(level, 0.15 * level)
    values = np.stack([drug.clip(0.8), rng.poisson(1 + 4 * level)], -1)
    values[:, 0, 0] = np.nan
    sides = np.stack([-1 * (drug < 0.8), 0 * drug], -1)
    controls = np.stack(np.broadcast_arrays(doses, weights), -1)
    given = {"controls": controls, "control_names": ["dose", "weight"], "censored": sides}
    data = dd.Observations(values, times=times, names=["C", "beats"], **given)
    field = dd.ODE(
        "C = A / weight \n A' = -k * A \n A += dose", params=RATE | {"share": dist.HalfNormal(0.5)}
    )
    options = {
        "observe": {"beats": "1 + 4 * C"},
        "emission": {"beats": "poisson"},
        "obs_std": {"C": "share * C"},
    }
    return data, level, dd.fit(data, field=field, initial={"A": 0}, **options, **QUIET)


def test_a_trial_gives_its_rate_and_its_error_and_passes_its_checks():
    result = trial()[2]
    draws = result.parameters()
    assert is_near(draws["k"], 0.3, 0.01) and is_near(draws["share"], 0.15, 0.02)
    assert result.summary().ok
    assert "A += dose" in str(result.equations()) and "C = A / weight" in str(result.equations())


def test_replicates_keep_the_limit_and_forecasts_take_future_doses():
    data, level, result = trial()
    drug = result.replicate(data).sel(channel="C").values[:, :, 1:]
    assert drug.min() == pytest.approx(0.8)
    assert np.isclose(drug, 0.8).mean() == pytest.approx(
        int((data.censored != 0).sum()) / drug[0].size, abs=0.03
    )
    future = result.forecast(
        data[:, :5], 7, times=data.times[0, 5:], controls=data.controls[:, 5:], num_samples=400
    )
    np.testing.assert_allclose(future.sel(channel="C").mean("draw"), level[:, 5:], rtol=0.15)
    np.testing.assert_allclose(future.sel(channel="beats").mean("draw"), 1 + 4 * level[:, 5:], rtol=0.15)


def test_arviz_gets_the_probability_of_each_censored_reading():
    pytest.importorskip("arviz")
    data, level, result = trial()
    found = result.to_arviz(data, num_samples=50).log_likelihood["x"].mean(("chain", "draw")).values
    censored = data.censored[data.mask].numpy() != 0
    signal = np.stack([level, level], -1)[data.mask.numpy()][censored]
    assert np.abs(np.exp(found[censored]) - stats.norm.cdf(0.8, signal, 0.15 * signal)).mean() < 0.08


def test_such_a_fit_is_saved_whole_and_filters(tmp_path):
    data, level, result = trial()
    result.save(tmp_path / "fit.pt")
    loaded, draws = dd.load(tmp_path / "fit.pt"), []
    for each in (result, loaded):
        torch.manual_seed(0)
        draws.append(each.replicate(each.data, num_samples=5))
    np.testing.assert_array_equal(*draws)
    assert torch.equal(loaded.data.censored, data.censored)
    weights = data.controls[..., 1].numpy()
    np.testing.assert_allclose(loaded.filter(data)["mean"][..., 0] / weights, level, rtol=0.1, atol=0.01)


@pytest.mark.parametrize("other", [False, True], ids=["alone", "beside a given first state"])
def test_a_rise_from_far_below_a_limit_keeps_its_rate(other):
    times, starts = 0.2 * np.arange(50), np.array([[-3.0], [-2.0], [1.0], [1.6]])
    rng = np.random.default_rng(0)
    x = rng.normal(2 + (starts - 2) * np.exp(-0.5 * times), 0.03)
    y = rng.normal(np.exp(-times), 0.03, x.shape)
    values, sides = np.stack([x.clip(1.75), y], -1), np.stack([-1 * (x < 1.75), 0 * y], -1)
    count = 1 + other
    data = dd.Observations(
        values[..., :count], times=times, names=["x", "y"][:count], censored=sides[..., :count]
    )
    field = dd.ODE("x' = k * (2 - x)" + "\n y' = -y" * other, params=RATE)
    result = dd.fit(data, field=field, initial={"y": 1} if other else None, **QUIET)
    k = result.parameters()["k"].values
    assert abs(k.mean() - 0.5) < 3 * k.std() < 0.2
    assert (result.reconstruct(data).values.mean(0)[:2, 0, 0] < -1).all()


def test_known_errors_give_weighted_least_squares():
    times = np.linspace(0, 10, 40)
    errors = np.where(np.arange(40) % 4 == 0, 0.02, 0.6)
    signal = 5 * np.exp(-0.5 * times)
    x = np.random.default_rng(0).normal(signal, errors)
    data = dd.Observations(x[:, None], times=times, names=["x"], errors=errors[:, None])
    k = (
        dd.fit(data, field=dd.ODE("x' = -k*x", params=RATE), initial={"x": 5}, **QUIET)
        .parameters()["k"]
        .values
    )
    slope = -times * signal / errors
    assert k.std() == pytest.approx((slope @ slope) ** -0.5, rel=0.1)
    assert k.mean() == pytest.approx(
        0.5 + slope @ ((x - signal) / errors) / (slope @ slope), abs=0.3 * float(k.std())
    )


def test_one_channel_has_a_prior_one_a_number_and_one_learns_its_level():
    times = np.linspace(0, 5, 80)
    x = np.random.default_rng(0).normal(5 * np.exp(-0.5 * times)[:, None], [0.1, 0.3, 0.6])
    data, levels = dd.Observations(x, times=times, names=list("xyz")), {"x": dist.HalfNormal(1.0), "y": 0.3}
    field = dd.ODE("x' = -k*x", params=RATE)
    found = dd.fit(data, field=field, observe=dict.fromkeys("yz", "x"), obs_std=levels, **QUIET).parameters()[
        "obs_std"
    ]
    assert is_near(found[:, 0], 0.1, 0.012) and is_near(found[:, 2], 0.6, 0.07)
    np.testing.assert_allclose(found[:, 1], 0.3, rtol=1e-6)


def test_weekly_totals_give_the_rate_of_infection():
    times = np.arange(0, 90, 6.0)
    z = odeint(
        lambda z, _: [-0.5 * z[0] * z[1] / 2e4, 0.5 * z[0] * z[1] / 2e4 - 0.3 * z[1]], [2e4, 20], times
    )
    cases = np.r_[np.nan, np.random.default_rng(1).poisson(-np.diff(z[:, 0]))]
    field = dd.ODE("new = k*S*I/20000 \n S' = -new \n I' = new - 0.3*I", params=RATE)
    data = dd.Observations(cases[:, None], times=times, names=["cases"])
    options = {"observe": {"cases": "total(new)"}, "emission": "poisson", "initial": {"S": 2e4, "I": 20}}
    assert is_near(dd.fit(data, field=field, **options, **QUIET).parameters()["k"], 0.5, 0.002)


@pytest.mark.parametrize(
    "pulse", ["exp(-((t - 4.37)/0.02)^2)/(0.02*sqrt(pi))", "where(abs(t - 4.37) < 0.02, 25, 0)"]
)
def test_a_brief_pulse_between_two_samples_is_seen(pulse):
    times = np.arange(12.0)
    x = np.exp(-0.3 * times) + 2 * (times > 4.37) * np.exp(-0.3 * (times - 4.37))
    data = dd.Observations(np.random.default_rng(1).normal(x, 0.03)[:, None], times=times, names=["x"])
    field = dd.ODE(f"x' = a * {pulse} - k * x", params=RATE | {"a": dist.LogNormal(0.0, 1.0)})
    assert is_near(dd.fit(data, field=field, **QUIET).parameters()["a"], 2, 0.08)


@pytest.mark.parametrize("noise", ["none", {"A": 0, "B": 0.01}], ids=["deterministic", "stochastic"])
def test_fast_binding_and_a_slow_decay_are_fitted_and_forecast(noise):
    times = np.arange(0, 200, 20.0)
    x = np.r_[np.nan, np.random.default_rng(0).normal(5 * np.exp(-0.01 * times[1:]), 0.1)]
    field = dd.ODE("A' = 1000*(B - A) \n B' = 1000*(A - B) - k*B", params={"k": dist.LogNormal(-4.0, 1.0)})
    data = dd.Observations(x[:, None], times=times, names=["B"])
    result = dd.fit(data, field=field, initial={"A": 10, "B": 0}, process_noise=noise, progress=False)
    assert is_near(result.parameters()["k"], 0.02, 0.002)
    assert "implicit" in " ".join(result.notes)
    assert result.forecast(data, 2).mean("draw")[0, -1, 0] == pytest.approx(5 * np.exp(-2.2), abs=0.15)
