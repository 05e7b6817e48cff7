"""Known equations whose states grow from a seed, drift, or switch at a time that is fitted."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import pyro_daoden as dd

SIR = "S' = -b*S*I/1e6\nI' = b*S*I/1e6 - I/5"


def around(value, spread=1.0):
    return dist.LogNormal(float(np.log(value)), spread)


def solved(rates, first, times):
    return solve_ivp(lambda _, z: rates(*z), times[[0, -1]], first, "LSODA", times, rtol=1e-9, atol=1e-9).y


def assert_found(result, truth, most_error):
    draws = result.parameters()
    for name, value in truth.items():
        mean, sd = float(draws[name].mean()), float(draws[name].std())
        assert abs(mean - value) < 3 * sd, name
        assert sd < most_error * value, name


def test_an_epidemic_in_millions_from_its_new_cases():
    times = np.arange(0, 180.0, 3)
    *_, total = solved(
        lambda s, e, i, _: (-0.45 * s * i / 1e7, 0.45 * s * i / 1e7 - e / 3, e / 3 - i / 5, e / 3),
        [1e7, 0, 20, 0],
        times,
    )
    cases = np.r_[np.nan, np.random.default_rng(0).negative_binomial(20, 20 / (20 + 0.05 * np.diff(total)))]
    seir = dd.ODE(
        "S' = -b*S*I/1e7\nE' = b*S*I/1e7 - E/3\nI' = E/3 - I/5", params={"b": around(0.3), "rho": around(0.1)}
    )
    result = dd.fit(
        dd.Observations(cases[:, None], times=times, names=["cases"]),
        field=seir,
        initial={"S": 1e7, "E": 0, "I": around(10)},
        observe={"cases": "rho * total(E/3)"},
        emission="negbin",
        progress=False,
    )
    assert_found(result, {"b": 0.45, "rho": 0.05}, 0.1)


def test_a_virus_whose_infected_cells_start_at_exactly_zero():
    """Each of them makes thousands of virions, so even a hundredth of a cell would outweigh the seed."""
    times = np.r_[0:40:2.0, 45:150:10.0]
    *_, virus = solved(
        lambda t, i, v: (1e4 - 0.01 * t - 2e-8 * t * v, 2e-8 * t * v - 0.7 * i, 3000 * i - 23 * v),
        [1e6, 0, 0.1],
        times,
    )
    hiv = dd.ODE(
        "T' = 1e4 - 0.01*T - b*T*V\nI' = b*T*V - d*I\nV' = 3000*I - 23*V",
        params={"b": around(3e-8), "d": around(1)},
    )
    data = dd.Observations(
        np.random.default_rng(0).normal(np.log(virus), 0.1)[:, None], times=times, names=["load"]
    )
    options = {"initial": {"T": 1e6, "I": 0, "V": 0.1}, "observe": {"load": "log(V)"}}
    assert_found(dd.fit(data, field=hiv, progress=False, **options), {"b": 2e-8, "d": 0.7}, 0.05)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (SIR, {"initial": {"S": 1e6, "I": 1}}, ["S", "I"]),
        (SIR, {"initial": {"S": 1e6, "I": 1e4}}, ["S"]),
        (SIR, {"initial": {"S": 1e6, "I": 1}, "positive": False}, []),
        (SIR, {"initial": {"S": 1e6, "I": 1}, "process_noise": {"S": 10.0}}, []),
        (SIR, {}, []),
        (SIR, {"emission": "poisson"}, ["S", "I"]),
        (SIR.replace("I/5", "I/5 - 1"), {"initial": {"S": 1e6, "I": 1}}, ["S"]),
        (SIR.replace("b*", "b*exp(h)*") + "\nh' = -h", {"initial": {"S": 1e6, "I": 1, "h": 0}}, ["S", "I"]),
        ("S' = -b*S\nI' = b*S - I/5", {"initial": {"S": 1e6, "I": 1}}, []),
    ],
    ids=[
        "a seed",
        "a start that the readings show",
        "the user's word",
        "a noise in the state's units",
        "no sign is known",
        "counts",
        "a harvest",
        "a drift",
        "no growth",
    ],
)
def test_which_states_are_positive_by_default(text, options, expected, monkeypatch):
    monkeypatch.setattr("pyro_daoden.state_space.search", lambda *_: None)
    data = dd.Observations(np.round(1e5 * np.exp(-(np.linspace(-3, 3, 30) ** 2)))[:, None], dt=2, names=["I"])
    units = dd.StateSpaceModel.for_data(data, field=dd.ODE(text, params={"b": around(0.5)}), **options).units
    assert [units.state_names[place] for place in units.positive] == expected


def test_a_hidden_state_that_only_its_noise_moves_keeps_its_error_bars():
    rng = np.random.default_rng(0)
    drift, level, levels = np.r_[0, 0.04 * rng.normal(size=79).cumsum()], 200.0, []
    for own in drift:
        levels.append(level := level * np.exp(0.22 * np.exp(own) - 0.2))
    data = dd.Observations(rng.poisson([200, *levels[:-1]])[:, None].astype(float), dt=1, names=["I"])
    field = dd.ODE("I' = (0.22*exp(h) - 0.2)*I\nh' = 0")
    result = dd.fit(data, field=field, initial={"I": 200, "h": 0}, emission="poisson", progress=False)
    draws = result.reconstruct(data).sel(state="h").values[:, 0, 1:]
    assert np.median(np.abs(draws.mean(0) - drift[1:]) / draws.std(0)) < 2
    assert np.median(draws.std(0)) < 0.2


@pytest.mark.parametrize(
    "rate",
    ["where(t > T, u, 0)", "where(T >= t, 0, u)", "u - where(24*t < 24*T, u, 0)", "where(t > T, u*t/t, 0)"],
)
@pytest.mark.parametrize("compiled", [True, False])
def test_a_fitted_switch_has_the_integral_and_the_slope_of_a_sharp_one(rate, compiled):
    params = {"T": dist.Uniform(1.0, 4.0), "u": 2.0}
    data = dd.Observations(np.arange(4.0)[:, None], times=[1.0, 2, 3, 4], names=["x"])
    field = dd.ODE(f"x' = {rate}", params=params)
    model = dd.StateSpaceModel.for_data(data, field=field, dtype=torch.float64, process_noise="none")
    time = torch.tensor(2.3, dtype=torch.float64, requires_grad=True)
    bound = model.bind({"transition.field.T": time})[0][0]
    bound = bound.with_solver(bound.solver._replace(least_steps=128))
    with dd.use_kernels(compiled):
        gains = bound.forecast(torch.zeros(1, 3, 1).double(), model.prepare(data).span(1)).flatten()
        (slope,) = torch.autograd.grad(gains.sum(), time)
    assert_allclose(gains.detach(), [0, 1.4, 2], atol=1e-4)
    assert slope == pytest.approx(-2, rel=1e-2)


def test_a_lag_gets_the_error_bar_of_least_squares(tmp_path):
    times = np.r_[0, 0.5, 1, 1.5, 2, 3, 4, 6, 8]

    def level(lag):
        since = (times - lag).clip(0)
        return 12 * (np.exp(-0.2 * since) - np.exp(-1.2 * since))

    data = dd.Observations(
        np.random.default_rng(0).normal(level(0.8), 0.15)[:, None], times=times, names=["C"]
    )
    field = dd.ODE("a = where(t > lag, 1.2*G, 0)\nG' = -a\nC' = a - 0.2*C", params={"lag": around(0.5)})
    options = {"initial": {"G": 10, "C": 0}, "obs_std": 0.15, "process_noise": "none", "posterior": "laplace"}
    result = dd.fit(data, field=field, progress=False, **options)
    assert_found(result, {"lag": 0.8}, 0.05)
    slopes = (level(0.801) - level(0.799)) / 0.002
    assert float(result.parameters()["lag"].std()) == pytest.approx(0.15 / np.linalg.norm(slopes), rel=0.15)
    result.save(tmp_path / "fit.pt")
    assert_allclose(dd.load(tmp_path / "fit.pt").simulate([10, 0], 3), result.simulate([10, 0], 3))


def test_a_switch_cannot_take_no_time():
    with pytest.raises(ValueError, match="switch_time must be a positive number"):
        dd.ODE("x' = -x", switch_time=0)


@pytest.fixture(scope="module")
def decay():
    times = np.arange(0, 30.0, 3)
    data = dd.Observations(
        np.random.default_rng(0).normal(5 * np.exp(-0.1 * times), 0.05)[:, None], times=times
    )
    field = dd.ODE("x' = -k*x", params={"k": around(0.3, 1.5)})
    return data, dd.fit(data, field=field, initial={"x": 5}, process_noise="none", progress=False)


def test_prior_draws_that_are_much_faster_than_the_fit_decay_as_they_should(decay):
    pytest.importorskip("arviz")
    data, result = decay
    prior = result.to_arviz(data).prior
    rates = prior["k"].values.flatten()
    assert rates.max() > 2
    expected = 5 * np.exp(-rates[:, None] * data.times.numpy())
    assert_allclose(prior["z"].values[0, :, 0, :, 0], expected, atol=0.01)


def test_exact_equations_are_forecast_without_shocks(decay):
    data, result = decay
    draws = result.forecast(data, 1, times=[400.0], params={"obs_std": 0}).values
    assert np.abs(draws).max() < 1e-6  # the guides' room alone would be 1e-3
