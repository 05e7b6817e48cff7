"""Fits of equations against exact answers, and under every guide and objective."""

import re
import warnings

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoMultivariateNormal, AutoNormal, init_to_value
from pyro.optim import ClippedAdam
from scipy import stats
from scipy.integrate import odeint
from torch import nn

import pyro_daoden as dd

BROAD = dist.LogNormal(0.0, 2.0)
DECAY = dd.ODE("x' = -k * x", params={"k": BROAD})


def fit(data, **options):
    return dd.fit(data, **{"progress": False, "process_noise": "none"} | options)


def estimate(result, term):
    return result.equations().table.set_index("term").loc[term, ["mean", "sd"]].to_numpy(float)


def assert_posterior(result, name, grid, log_likelihood):
    """Of one parameter with the broad prior, against quadrature."""
    log_density = log_likelihood + stats.lognorm(2.0).logpdf(grid)
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    draws = result.parameters(num_samples=2_000)[name]
    assert abs(draws.mean() - mean) < 0.3 * sd and 0.85 < draws.std() / sd < 1.15


def test_poisson_counts_from_a_known_start():
    times, grid = np.arange(15.0), np.linspace(0.2, 0.8, 2_000)
    counts = np.random.default_rng(0).poisson(200 * np.exp(-0.45 * times))
    data = dd.Observations(counts[:, None], times=times, names=["cases"])
    result = fit(
        data, field=DECAY, observe={"cases": "2 * x"}, emission="poisson", initial={"x": 100}, positive=True
    )
    assert_posterior(
        result, "k", grid, stats.poisson(200 * np.exp(-grid[:, None] * times)).logpmf(counts).sum(1)
    )
    assert (result.reconstruct(data) > 0).all() and (result.forecast(data, 20) >= 0).all()


def test_every_replicate_counts():
    times, grid = np.repeat(np.arange(8.0), 4), np.linspace(0.25, 0.35, 2_000)
    values = np.random.default_rng(0).normal(10 * np.exp(-0.3 * times), 0.2)
    data = dd.Observations(values[:, None], times=times, names=["x"])
    result = fit(data, field=DECAY, initial={"x": 10}, obs_std=0.2)
    assert_posterior(
        result, "k", grid, stats.norm(10 * np.exp(-grid[:, None] * times), 0.2).logpdf(values).sum(1)
    )


def test_a_parameter_in_the_first_state_and_in_a_channel():
    times, grid = np.arange(10.0), np.linspace(1, 3, 2_000)
    values = np.random.default_rng(0).normal(10 / 2 * np.exp(-0.3 * times), 0.1)
    data, curves = (
        dd.Observations(values[:, None], times=times, names=["c"]),
        np.exp(-0.3 * times) / grid[:, None],
    )
    field = dd.ODE("x' = -0.3 * x", params={"volume": BROAD, "dose": 10})
    for first, channel in (("dose / volume", "x"), ("dose", "x / volume")):
        result = fit(data, field=field, initial={"x": first}, observe={"c": channel}, obs_std=0.1)
        assert_posterior(result, "volume", grid, stats.norm(10 * curves, 0.1).logpdf(values).sum(1))


def test_lognormal_growth_over_twenty_decades_is_a_regression_on_logarithms():
    times = np.arange(40.0)
    logs = np.random.default_rng(0).normal(np.log(1e-9) + 1.2 * times, 0.1)
    data = dd.Observations(np.exp(logs)[:, None], times=times, names=["n"])
    result = fit(data, field=dd.ODE("n' = r * n", params={"r": BROAD}), emission="lognormal", obs_std=0.1)
    line, sd = np.polynomial.Polynomial.fit(times, logs, 1).convert(), 0.1 / np.std(times) / 40**0.5
    assert_allclose(estimate(result, "r"), [line.coef[1], sd], atol=0.3 * sd)
    assert_allclose(np.log(result.reconstruct(data)).mean("draw").values.ravel(), line(times), atol=0.03)


def test_a_polynomial_follows_lognormal_growth_down_to_its_start():
    times = 0.5 * np.arange(50)
    values = np.random.default_rng(1).lognormal(np.log(3) + 0.5 * times, 0.05)
    data = dd.Observations(values[:, None], times=times)
    states = dd.fit(data, emission="lognormal", progress=False).reconstruct(data)
    assert_allclose(states.mean("draw").values.ravel(), 3 * np.exp(0.5 * times), rtol=0.15)


def test_a_negative_binomial_has_its_stated_variance():
    counts = dd.Emission(1, family="negbin", std=0.5)(torch.tensor([20.0]))
    assert_allclose([counts.mean.item(), counts.variance.item()], [20, 20 + 10**2], rtol=1e-3)


def test_the_width_of_a_prior_is_no_scale():
    states = odeint(
        lambda z, _: [-z[0] * z[1] / 500, z[0] * z[1] / 500 - z[1] / 2], [900, 2], np.arange(20.0)
    )
    data = dd.Observations(np.random.default_rng(0).poisson(states[:, 1:]), dt=1.0, names=["I"])
    sir = dd.ODE(
        "S' = -b * S * I\nI' = b * S * I - g * I", params={"b": dist.LogNormal(-5.0, 2.0), "g": BROAD}
    )
    result = fit(data, field=sir, emission="negbin", positive=True, initial={"S": dist.Normal(900.0, 1.0)})
    mean, sd = estimate(result, "g")
    assert abs(mean - 0.5) < 3 * sd < 0.1 and (result.forecast(data[:, :6], 14) >= 0).all()
    assert_allclose(result.reconstruct(data).mean("draw")[0, :, 0], states[:, 0], rtol=0.4)


class Counts(nn.Module):
    def forward(self, z):
        return dist.Poisson(z.exp())


def test_the_states_of_an_own_emission_get_their_scale_from_it():
    counts = np.random.default_rng(0).poisson(np.exp(5 + 0.5 * np.sin(np.arange(60) / 5)))
    model = dd.StateSpaceModel.for_data(dd.Observations(counts[:, None], dt=1.0), emission=Counts())
    assert_allclose([model.units.loc.item(), model.units.scale.item()], [5, 0.35], atol=0.15)


def absorbed(ka, ke):
    """One dose through the gut. The two rates can trade places without a change in the concentration."""
    times = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    values = np.random.default_rng(0).normal(
        0.15 / 1.4 * 100 * (np.exp(-0.1 * times) - np.exp(-1.5 * times)), 0.3
    )
    field = dd.ODE("g' = -ka * g\nA' = ka * g - ke * A", params={"ka": ka, "ke": ke})
    data = dd.Observations(values[:, None], times=times, names=["conc"])
    return fit(data, field=field, initial={"g": 100, "A": 0}, observe={"conc": "ke * A"})


def test_of_two_modes_the_priors_choose_or_a_warning_tells():
    fast, slow = dist.LogNormal(0.0, 1.0), dist.LogNormal(-2.0, 1.0)
    with warnings.catch_warnings(action="error"):
        assert estimate(absorbed(fast, slow), "ka")[0] == pytest.approx(1.5, rel=0.2)
        assert estimate(absorbed(slow, fast), "ka")[0] == pytest.approx(0.1, rel=0.2)
    with pytest.warns(UserWarning, match="different parameters fit about as well"):
        absorbed(BROAD, BROAD)


def relaxation(rate):
    """y follows sin t so fast that one RK4 step per interval is unstable. The lag shows the rate."""
    times = 0.5 * np.arange(40)
    exact = rate * (rate * np.sin(times) - np.cos(times)) / (1 + rate**2)
    values = np.random.default_rng(0).normal(exact, 0.002)
    return dd.Observations(values[:, None], times=times, names=["y"])


def test_the_step_is_shortened_until_a_fast_rate_is_right():
    result = fit(relaxation(30.0), field=dd.ODE("y' = k * (sin(t) - y)", params={"k": BROAD}), substeps=1)
    mean, sd = estimate(result, "k")
    assert abs(mean - 30) < 3 * sd < 3 and result.model.transition.max_step * mean < 2


def settling(rate):
    """x' = rate · (u - x) under a control that is held."""
    rng, left = np.random.default_rng(0), np.exp(-rate)
    controls, states = rng.normal(size=(40, 1)), [0.0]
    for u in controls[:-1, 0]:
        states.append(u + (states[-1] - u) * left)
    return dd.Observations(rng.normal(states, 0.01)[:, None], dt=1.0, controls=controls, names=["x"])


def test_no_mode_at_the_limit_of_stability_is_accepted():
    mean, sd = estimate(fit(settling(2.9), degree=1, substeps=1, steps=10), "x")
    assert abs(mean + 2.9) < 3 * sd < 0.3
    with pytest.warns(UserWarning, match="only from below"):
        fit(settling(50), degree=1, process_noise=None)


def test_the_step_is_not_judged_by_one_quiet_sequence(monkeypatch):
    monkeypatch.setattr("pyro_daoden.model.batch._CHUNK_ENTRIES", 1)  # as if the sequences were huge
    states = np.array([0.0, 1.0, -1.0])[:, None] * np.exp(-1.2 * np.arange(8))
    data = dd.Observations(np.random.default_rng(0).normal(states, 0.001)[..., None], dt=1.0, names=["x"])
    mean, sd = estimate(fit(data, degree=1, substeps=1, steps=10), "x")
    assert abs(mean + 1.2) < 3 * sd < 0.03  # one RK4 step gives -1.29


def test_an_unrefined_fit_says_when_its_steps_are_too_long():
    class Fast(nn.Module):
        def forward(self, z, controls):
            return 2.5 * (controls - z)

    with pytest.warns(UserWarning, match="too fast for its RK4 steps"):
        fit(settling(2.5), field=Fast(), substeps=1, steps=1, refine=False)
    with warnings.catch_warnings(action="error"):
        fit(settling(2.5), field=Fast(), substeps=2, steps=1, refine=False)


def test_a_fast_decay_is_fitted_and_a_fast_cycle_is_refused():
    result = fit(relaxation(1e6), field=dd.ODE("y' = 1e6 * (sin(t) - y)"))
    times = result.model.units.dt * np.arange(1, 4)
    np.testing.assert_allclose(result.simulate([5.0], 3)[0, :, 0], np.sin(times), atol=1e-4)
    with pytest.raises(ValueError, match="too fast to follow"):
        fit(relaxation(1e6), field=dd.ODE("y'' = -1e12 * y"))
    times = np.logspace(-4, 4, 60)
    with pytest.raises(ValueError, match="changes far faster"):
        fit(dd.Observations((np.exp(-1e3 * times) + np.exp(-times / 1e3))[:, None], times=times))


def forced(**options):
    times = 0.25 * np.arange(80)
    values = np.random.default_rng(0).normal((np.sin(2 * times) - 2 * np.cos(2 * times)) / 5, 0.005)
    controls = np.sin(2 * times)[:, None]
    return dd.Observations(values[:, None], times=times, names=["x"], controls=controls, **options)


def test_a_smooth_control_is_followed_also_without_refinement():
    field = dd.ODE("x' = u1 - k * x", params={"k": BROAD})
    assert fit(forced(), field=field, steps=1, refine=False).data.interpolation == "cubic"
    assert dd.StateSpaceModel.for_data(forced(), field=field).observations(forced()).interpolation == "cubic"
    mean, sd = estimate(fit(forced(), field=field), "k")
    assert abs(mean - 1) < 3 * sd < 0.05


@pytest.fixture(scope="module")
def oscillator():
    times = 0.3 * np.arange(40)
    values = np.random.default_rng(0).normal(np.exp(-0.1 * times) * np.cos(2 * times), 0.02)
    data = dd.Observations(values[:, None], times=times, names=["x"])
    field = dd.ODE("x'' = -w^2 * x - 2 * zeta * x'", params={"w": BROAD, "zeta": 0.1})
    return fit(data, field=field, initial={"x": dist.Uniform(0.0, 2.0)})


def test_it_prints_as_equations(oscillator):
    equations = oscillator.equations()
    lines = str(equations).splitlines()
    assert lines[:2] == ["dx/dt = x'", "dx'/dt = -w^2 * x - 2 * zeta * x'"] and "zeta = 0.1" in lines
    assert (
        any(line.startswith("w = 2.00") and "±" in line for line in lines) and r"\zeta" in equations.latex()
    )
    (x, _), (speed, acceleration), _ = equations.sympy().items()
    assert float(acceleration.subs({x: 1, speed: 10})) == pytest.approx(-4.01 - 2, abs=0.05)


def test_a_skewed_parameter_prints_as_its_median_and_interval():
    data = dd.Observations(np.random.default_rng(0).normal(size=(10, 1)), dt=1.0, names=["x"])
    equations = fit(data, field=dd.ODE("x' = 0 * k", params={"k": dist.LogNormal(0.0, 1.0)})).equations()
    median, low, high = map(float, re.search(r"k = (.*) \(90 %: (.*) to (.*)\)", str(equations)).groups())
    assert_allclose([low, median, high], stats.lognorm(1.0).ppf([0.05, 0.5, 0.95]), rtol=0.1)
    assert equations.table["mean"].item() == pytest.approx(np.exp(0.5), rel=0.05)


def test_it_is_saved_inside_the_fit(oscillator, tmp_path):
    oscillator.save(tmp_path / "fit.pt")
    loaded = dd.load(tmp_path / "fit.pt")
    assert loaded.refined and str(loaded.equations()) == str(oscillator.equations())
    assert_allclose(loaded.simulate([1, 0], 9), oscillator.simulate([1, 0], 9))
    assert_allclose(
        loaded.reconstruct(loaded.data).mean("draw"),
        oscillator.reconstruct(loaded.data).mean("draw"),
        atol=0.02,
    )


@pytest.mark.filterwarnings("ignore::pyro_daoden.DivergenceWarning")  # of runs under the broad prior
def test_it_passes_its_checks_and_reaches_arviz(oscillator):
    pytest.importorskip("arviz")
    assert oscillator.summary().ok
    assert float(oscillator.to_arviz(oscillator.data, num_samples=50).posterior["w"].mean()) == pytest.approx(
        2, abs=0.02
    )


@pytest.mark.filterwarnings("ignore::pyro_daoden.SlowPathWarning")
@pytest.mark.parametrize("objective", [Trace_ELBO(), dd.IWAE(3), dd.FIVO(3)], ids=["elbo", "iwae", "fivo"])
@pytest.mark.parametrize("emission", ["gaussian", "poisson"])
def test_an_own_loop_has_the_same_loss_without_the_kernels(objective, emission):
    data = dd.Observations(
        np.random.default_rng(0).poisson(50 * np.exp(-0.3 * np.arange(8)), (3, 8))[..., None], dt=1.0
    )
    model = dd.StateSpaceModel.for_data(data, field=DECAY, emission=emission, dtype=torch.float64)
    guide = dd.BiLSTMGuide(model, parameter_guide=AutoNormal(model.priors))
    svi = SVI(model, guide, ClippedAdam({"lr": 1e-2}), objective)
    svi.step(data)
    losses = []
    for kernels in (True, False):
        torch.manual_seed(1)
        with dd.use_kernels(kernels):
            losses.append(svi.evaluate_loss(data))
    assert losses[0] == pytest.approx(losses[1], rel=1e-6)
    mean, sd = estimate(dd.Fit(model, guide, data=data).refine(), "k")
    assert abs(mean - 0.3) < 3 * sd < 0.3


@pytest.mark.parametrize("seed", range(2))
def test_an_own_loop_on_an_exact_epidemic_stays_finite(seed):
    torch.manual_seed(seed)
    states = odeint(
        lambda z, _: [-z[0] * z[1] / 400, z[0] * z[1] / 400 - z[1] / 2], [800, 1], np.arange(14.0)
    )
    data = dd.Observations(np.random.default_rng(0).poisson(states[:, 1:]), dt=1.0, names=["I"])
    sir = dd.ODE("S' = -b * S * I / 800\nI' = b * S * I / 800 - g * I", params={"b": BROAD, "g": BROAD})
    options = {"emission": "negbin", "positive": True, "initial": {"S": 800}, "process_noise": "none"}
    model = dd.StateSpaceModel.for_data(data, field=sir, **options)
    guide = dd.BiLSTMGuide(model, parameter_guide=AutoNormal(model.priors))
    svi = SVI(model, guide, ClippedAdam({"lr": 1e-2}), Trace_ELBO())
    assert all(svi.step(data) < 1_000 for _ in range(30))


@pytest.mark.parametrize("kind", [AutoNormal, AutoDelta, AutoMultivariateNormal])
def test_an_autoguide_starts_at_the_mode_unless_it_is_told_otherwise(kind):
    data = dd.Observations(np.exp(-0.05 * np.arange(30))[:, None], dt=1.0, names=["x"])
    model, site = dd.StateSpaceModel.for_data(data, field=DECAY), "transition.field.k"
    told = kind(model.priors, init_loc_fn=init_to_value(values={site: torch.tensor(3.0)}))
    for auto, expected in ((kind(model.priors), 0.05), (told, 3)):
        dd.BiLSTMGuide(model, parameter_guide=auto)(data)
        assert float(auto.median()[site]) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("method", ["full", "map", "determ", "enks"])
def test_as_physics_under_every_method(method):
    times = 0.1 * np.arange(30)
    rng = np.random.default_rng(0)
    values = rng.normal(rng.uniform(1, 3, (8, 1)) * np.exp(-1.5 * times), 0.01)
    data, steps = dd.Observations(values[..., None], dt=0.1, names=["x"]), 10 if method == "enks" else 80
    result = dd.fit(data, physics=dd.ODE("x' = -x"), degree=1, method=method, steps=steps, progress=False)
    assert estimate(result, "x")[0] == pytest.approx(-0.5, abs=0.1)
