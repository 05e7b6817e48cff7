"""On a linear diffusion at uneven times, the likelihood and the draws are those of continuous time."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from continuous import SYSTEMS, uneven_times
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine

import pyro_daoden as dd

pytestmark = pytest.mark.filterwarnings("ignore::pyro_daoden.SlowPathWarning")
TIMES = uneven_times(25)


def observations(values, times=TIMES):
    return dd.Observations(values, times=times, names=["x", "y"], allow_unobserved=True)


def factor(model, data, **values):
    conditioned = poutine.condition(model.marginal, {f"transition.field.{k}": v for k, v in values.items()})
    return poutine.trace(conditioned).get_trace(data).nodes["x"]["fn"].log_factor


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_likelihood_and_its_gradient(name, kernels):
    system = SYSTEMS[name]
    values = system.simulate(TIMES, missing=0.3)
    data, a = observations(values), torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    model = system.model(data, a=dist.LogNormal(0.0, 1.0))
    with dd.use_kernels(kernels):
        found = factor(model, data, a=a)
    low, exact, high = (system._replace(a=0.8 + h).log_likelihood(TIMES, values) for h in (-1e-5, 0, 1e-5))
    assert found.item() == pytest.approx(exact, abs=3e-3)
    assert torch.autograd.grad(found, a)[0].item() == pytest.approx((high - low) / 2e-5, rel=2e-3, abs=3e-3)


@pytest.mark.parametrize("name", ["diagonal", "full", "correlated readings"])
def test_the_evidence_and_the_last_states_draws(name):
    system = SYSTEMS[name]
    values = system.simulate(TIMES, missing=0.3)
    data = observations(values)
    model = system.model(data)
    result = dd.Fit(model, dd.LaplaceGuide(model))
    mean, sd, _, terms = system.filter(TIMES, values)
    assert result.log_evidence(data, num_particles=8).mean == pytest.approx(terms.sum(), abs=3e-3)
    draws = result.reconstruct(data, num_samples=4_000).values[:, 0, -1]
    np.testing.assert_allclose(draws.mean(0), mean[-1], atol=0.06 * sd[-1].max())
    np.testing.assert_allclose(draws.std(0), sd[-1], rtol=0.05)


@pytest.fixture(scope="module")
def full():
    system = SYSTEMS["full"]
    values = system.simulate(TIMES, missing=0.3)
    values[[0, -1]] = 0.5
    model = system.model(observations(values))
    return system, values, dd.Fit(model, dd.LaplaceGuide(model))


@settings(max_examples=6)
@given(st.lists(st.floats(0.05, 2.9), max_size=6, unique=True))
def test_a_forecast_does_not_depend_on_the_other_times_asked_for(full, earlier):
    system, values, result = full
    future = TIMES[-1] + np.array([*sorted(earlier), 3.0])
    torch.manual_seed(0)
    draws = result.forecast(observations(values), len(future), times=future, num_samples=8_000).values
    flow, noise = system.step(3.0)
    last = result.filter(observations(values))
    exact = flow @ last["last_covariance"].values[0] @ flow.T + noise + system.R
    np.testing.assert_allclose(np.cov(draws[:, 0, -1].T), exact, atol=0.05 * exact.max())


@settings(max_examples=8)
@given(st.lists(st.floats(0.01, TIMES[-1] + 20), max_size=8, unique=True))
def test_rows_without_a_reading_change_no_likelihood(full, more):
    _, values, result = full
    order = np.argsort(np.r_[TIMES, more], kind="stable")
    padded = observations(np.r_[values, np.full((len(more), 2), np.nan)][order], np.r_[TIMES, more][order])
    before = factor(result.model, observations(values)).item()
    assert factor(result.model, padded).item() == pytest.approx(before, abs=5e-3)
    assert result.filter(padded)["log_likelihood"].sum() == pytest.approx(before, abs=5e-3)


@settings(max_examples=5)
@given(st.permutations(range(4)))
def test_the_order_of_ragged_sequences_changes_nothing(full, order):
    system, _, result = full
    times = [uneven_times(count, seed=count) for count in (3, 700, 1, 12)]
    values = [system.simulate(own) for own in times]
    data = observations([values[k] for k in order], [times[k] for k in order])
    exact = [system.log_likelihood(times[k], values[k]) for k in order]
    np.testing.assert_allclose(result.log_evidence(data, num_particles=2).per_sequence, exact, atol=0.03)


@settings(max_examples=4)
@given(st.floats(-3, 3), st.floats(-3, 3))
def test_units_change_the_likelihood_by_their_jacobian_alone(log_unit, log_clock):
    unit, clock = 10**log_unit, 10**log_clock
    values = SYSTEMS["diagonal"].simulate(TIMES)[:, :1]

    def log_likelihood(unit, clock):
        data = dd.Observations(unit * values, times=clock * TIMES, names=["x"])
        model = dd.StateSpaceModel.for_data(
            data,
            field=dd.ODE("x' = -k*x", params={"k": 0.7 / clock}),
            process_noise={"x": 0.8 * unit / clock**0.5},
            obs_std=0.2 * unit,
            dtype=torch.float64,
        )
        return factor(model, data).item() + len(values) * np.log(unit)

    assert log_likelihood(unit, clock) == pytest.approx(log_likelihood(1, 1), abs=1e-3)


def test_controls_keep_their_curve_between_the_inner_rows():
    times = uneven_times(30)
    options = {"names": ["x"], "controls": times**3 / 100, "control_names": ["u"], "interpolation": "cubic"}
    data = dd.Observations(np.r_[0.0, np.full(28, np.nan), 1.0][:, None], times=times, **options)
    model = dd.StateSpaceModel.for_data(
        data,
        field=dd.ODE("x' = u + t"),
        process_noise={"x": 1.0},
        initial={"x": 0},
        obs_std=1.0,
        dtype=torch.float64,
    )
    means = dd.Fit(model, dd.LaplaceGuide(model)).filter(data)["mean"].values[0, :-1, 0]
    np.testing.assert_allclose(means, (times**4 / 400 + times**2 / 2)[:-1], atol=1e-6)


def test_a_noise_that_was_learned_per_step_enters_at_that_step_in_a_far_forecast():
    data = dd.Observations(np.zeros((5, 1)) + np.arange(5)[:, None] / 100, dt=0.1, names=["x"])
    noise = dd.ProcessNoise(1, std=0.1**0.5, dt=0.1)
    transition = dd.Transition(dd.ODE("x' = -x"), noise, max_step=0.1)
    model = dd.StateSpaceModel(transition, dd.Emission(1, std=0.01), dist.Normal(torch.zeros(1), 1.0))
    draws = dd.Fit(model, dd.LaplaceGuide(model)).forecast(data, 1, times=[10.4], num_samples=8_000)
    assert float(draws.std()) == pytest.approx((0.1 / (1 - np.exp(-0.2))) ** 0.5, rel=0.04)
