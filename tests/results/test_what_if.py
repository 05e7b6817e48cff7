"""`params=` against the closed form of a decay, C' = -k C + supply."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from kinds import Pull, relaxing
from pyro import poutine

import pyro_daoden as dd

HOURS, RATES = np.arange(6.0), np.array([0.2, 0.3, 0.45])
EXACT = {"process_noise": "none", "posterior": "laplace", "progress": False}


def decays(rates):
    levels = np.random.default_rng(0).normal(10 * np.exp(-np.outer(rates, HOURS)), 0.01)
    return dd.Observations(levels[..., None], times=HOURS, names=["C"])


def fitted(prior, rates):
    return dd.fit(decays(rates), field=dd.ODE("C' = supply - k*C", params={"k": prior, "supply": 0}), **EXACT)


@pytest.fixture(scope="module")
def result():
    return fitted(dist.LogNormal(-1.0, 1.0), [0.3])


@pytest.mark.parametrize("rate", [0.0, 1.0, 4.0, 300.0])
def test_a_rate_far_from_the_fitted_one_is_integrated_well(result, rate):
    run = result.simulate([10.0], 3, params={"k": rate, "supply": 2.0})[0, :, 0]
    t = np.arange(1, 4)
    np.testing.assert_allclose(
        run, 2 / rate + (10 - 2 / rate) * np.exp(-rate * t) if rate else 10 + 2 * t, rtol=3e-3
    )
    np.testing.assert_allclose(result.simulate([10.0], 1).item(), 10 * np.exp(-0.3), rtol=3e-3)


def test_the_change_holds_from_the_end_of_the_data_on(result):
    values = decays([0.3, 0.3]).values.clone()
    values[1, 3:] = torch.nan  # the fitted rate carries this one to the end
    future = result.forecast(dd.Observations(values, times=HOURS, names=["C"]), 2, params={"k": 1.0})
    np.testing.assert_allclose(future.mean("draw")[..., 0], [10 * np.exp([-2.5, -3.5])] * 2, atol=0.015)


def test_a_function_gets_each_draws_value(result):
    seen = []
    future = result.forecast(result.data, 1, params={"k": lambda k: seen.append(float(k)) or 2 * k})
    assert np.std(seen) == pytest.approx(float(result.parameters()["k"].std()), rel=0.4)
    assert float(future.mean()) == pytest.approx(10 * np.exp(-1.5 - 0.6), abs=0.015)


def test_noise_levels(result):
    for name, spread in (("obs_std", 0.5), ("process_std", 0.5)):
        future = result.forecast(result.data[[0] * 100], 1, num_samples=20, params={name: 0.5, "k": 0})
        assert float(future.std()) == pytest.approx(spread, rel=0.06)
    run = result.simulate([[1.0]] * 5, 2, stochastic=True, params={"process_std": 0})
    assert (run.std("sequence") < 1e-9).all()


def test_each_sequences_own_value():
    result = fitted(dd.PerSequence(dist.LogNormal(-1.0, 1.0)), RATES)
    now = 10 * np.exp(-5 * RATES)
    for given, rates in (
        (0.0, 0.0),
        (lambda k: k + 0.5, RATES + 0.5),
        ([1.0, 0.1, 2.0], np.array([1, 0.1, 2])),
    ):
        future = result.forecast(result.data, 1, params={"k": given}).mean("draw")[:, 0, 0]
        np.testing.assert_allclose(future, now * np.exp(-rates), atol=0.02)


@pytest.mark.parametrize("name", ["rate", "transition.field.rate"])
def test_a_parameter_of_your_own_field(name):
    result = dd.fit(relaxing(), field=Pull(), steps=2, refine=False, progress=False)
    assert result.simulate([1.0], 1, params={name: 5.0}).item() == pytest.approx(3 - 2 / np.e, abs=3e-3)


def test_a_polynomials_coefficients_are_in_data_units():
    result = dd.fit(relaxing(), degree=1, steps=2, refine=False, progress=False)
    run = result.simulate([1.0], 1, params={"coefficients": [[15.0, -5.0]]})
    assert run.item() == pytest.approx(3 - 2 / np.e, abs=3e-3)


def test_a_true_blow_up_is_a_divergence():
    field = dd.ODE("C' = a*C^2 - k*C", params={"k": dist.LogNormal(-1.0, 1.0), "a": 0})
    with pytest.warns(dd.DivergenceWarning):
        run = dd.fit(decays([0.3]), field=field, **EXACT).simulate([1.0], 4, params={"a": 0.4, "k": 0})
    np.testing.assert_allclose(run[0, :, 0], [1 / 0.6, 5, np.nan, np.nan], rtol=3e-3)


def test_misuse_is_explained(result):
    for params, message in [
        ({"K": 1.0}, "Did you mean 'k'"),
        ({"k": [1.0, 2.0]}, "PerSequence"),
        ({"k": np.nan}, "finite"),
        ({"obs_std": -1}, "below zero"),
        (0.5, "must map names"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            result.forecast(result.data, 1, params=params)


@pytest.mark.parametrize("handler", [poutine.do, poutine.condition])
@pytest.mark.parametrize("site", ["transition.field.k", "k", "supply", "z", "obs_std"])
def test_an_intervention_is_never_ignored(result, handler, site):
    data = result.data
    for call in (
        lambda: result.forecast(data, 1),
        lambda: result.simulate([1.0], 1),
        lambda: result.reconstruct(data),
        result.parameters,
        result.refine,
    ):
        with pytest.raises(ValueError, match="params="), handler(data={site: torch.tensor(1.0)}):
            call()


def test_a_larger_models_own_sites_may_be_set(result):
    with poutine.condition(data={"y": torch.tensor(1.0), "k": torch.tensor(1.0)}), poutine.trace() as outer:
        assert result.simulate([1.0], 1, params={"k": 1.0}).item() == pytest.approx(1 / np.e, abs=2e-3)
    assert not outer.trace.nodes
