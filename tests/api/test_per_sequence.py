"""Parameters with a value per sequence, against exact answers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.optim import ClippedAdam
from scipy import stats
from torch import nn
from torch.distributions import biject_to, constraints

import pyro_daoden as dd
from pyro_daoden.inference.refinement.problem import Problem
from pyro_daoden.model.effects import each_values
from pyro_daoden.model.parameters import FIELD, refinable

TIMES, NOISE, WIDE = np.arange(6.0), 0.5, 10.0
DESIGN = np.c_[np.ones(6), TIMES]
RATE = dd.PerSequence(dist.LogNormal(-1.0, 1.0))


def fit(data, **options):
    return dd.fit(data, **{"progress": False, "process_noise": "none", "steps": 2} | options)


def observations(values, **options):
    return dd.Observations(values[..., None], times=TIMES[: values.shape[1]], names=["x"], **options)


def lines(count, spreads, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(rng.normal([3.0, 1.0], spreads, (count, 2)) @ DESIGN.T, NOISE)


def fit_lines(values, spreads):
    params = {name: dd.PerSequence(dist.Normal(0.0, WIDE), spread=s) for name, s in zip("ab", spreads)}
    return fit(observations(values), field=dd.ODE("x' = b", params=params), initial={"x": "a"}, obs_std=NOISE)


def exact(values, spreads):
    """The mean and covariance of the population's intercept and slope, and the log-evidence."""
    scatter = DESIGN * np.square(spreads) @ DESIGN.T + NOISE**2 * np.eye(6)
    weights = np.linalg.solve(scatter, DESIGN).T
    covariance = np.linalg.inv(len(values) * weights @ DESIGN + np.eye(2) / WIDE**2)
    mean = covariance @ weights @ values.sum(0)
    joint = stats.multivariate_normal(DESIGN @ mean, scatter).logpdf(values).sum()
    return mean, covariance, joint - mean @ mean / WIDE**2 / 2 + np.linalg.slogdet(covariance)[1] / 2


@pytest.fixture(scope="module")
def known_spreads():
    values, spreads = lines(8, [1.0, 0.3]), [1.0, 0.3]
    return fit_lines(values, spreads), *exact(values, spreads)[:2]


def test_population_values_are_exact(known_spreads):
    result, mean, covariance = known_spreads
    table = result.equations().table
    assert list(table["term"]) == ["a", "b"]
    assert_allclose(table["mean"], mean, atol=0.02)
    assert_allclose(table["sd"], np.diag(covariance) ** 0.5, rtol=0.02)


@pytest.mark.parametrize("seen", [0, 1, 4])
def test_new_sequences_get_their_own_values(known_spreads, seen):
    result, mean, covariance = known_spreads
    values = np.array([[5.0, 6.7, 8.1, 9.9], [2.0, 2.4, 3.1, 3.3], [3.0, 4.0, 5.0, 6.0]])
    values[:, seen:] = np.nan
    # The population's posterior is that of the fit: a new sequence does not update it.
    own, rows = np.diag([1.0, 0.09]), DESIGN[:seen]
    gain = own @ rows.T @ np.linalg.inv(rows @ own @ rows.T + NOISE**2 * np.eye(seen))
    left = np.eye(2) - gain @ rows
    centres, scatter = mean @ left.T + values[:, :seen] @ gain.T, left @ own + left @ covariance @ left.T
    data = observations(values, allow_unobserved=True)

    future = result.forecast(data, 2, num_samples=2_000).values[:, :, -1, 0]
    sd = (DESIGN[5] @ scatter @ DESIGN[5] + NOISE**2) ** 0.5
    assert_allclose(future.mean(0), centres @ DESIGN[5], atol=0.1 * sd)
    assert_allclose(future.std(0), sd, rtol=0.07)
    slopes = result._posterior.sample(data, 2_000).each(lambda bound, z: each_values(bound, z)["b_each"])
    assert_allclose(slopes.mean(0), centres[:, 1], atol=0.1 * scatter[1, 1] ** 0.5)
    assert_allclose(slopes.std(0), scatter[1, 1] ** 0.5, rtol=0.07)


@pytest.mark.parametrize("spread", [0.4, 0.0])
def test_a_spread_has_its_exact_posterior(spread):
    values, grid = lines(20, [1.0, spread]), np.linspace(-9, 1, 501)
    result = fit_lines(values, [1.0, dist.HalfNormal(1.0)])
    density = np.array([exact(values, [1.0, np.exp(u)])[2] for u in grid]) + grid - np.exp(2 * grid) / 2
    below, shares = np.exp(density - density.max()).cumsum(), np.array([0.05, 0.5, 0.95])
    points = np.log(np.quantile(result.parameters(num_samples=1_000)["b_spread"], shares))
    assert not any("converged" in note for note in result.notes)
    assert_allclose(np.interp(points, grid + 0.01, below / below[-1]), shares, atol=0.04)


def test_the_user_sees_no_effect(known_spreads):
    result, mean, _ = known_spreads
    assert list(result.reconstruct(result.data, num_samples=2)["state"]) == ["x"]
    run = result.simulate([2.0], 3, stochastic=True)
    assert_allclose(run, (2 + mean[1] * np.arange(1, 4))[None, :, None], atol=0.05)
    assert_allclose(result.lyapunov([2.0], steps=10), [[0.0]], atol=1e-4)
    assert "Fit of 1 states" in repr(result) and result.summary().ok
    assert str(result.equations()).splitlines()[0] == "dx/dt = b"
    assert "effect" not in str(result.equations()) + result.equations().latex() + repr(result.model)
    assert dd.plots.attractor(result, result.data, steps=5).get_xlabel() == "x"
    with pytest.raises(ValueError, match=r"shape \(sequence, 1\)"):
        result.simulate([2.0, 0.0, 0.0], 3)


def doses(count=10, shocks=0.0):
    """Concentrations after a dose, and each sequence's volume."""
    rng = np.random.default_rng(0)
    dose, volume = rng.uniform(50, 150, count), 10 * np.exp(0.3 * rng.normal(size=count))
    path = [dose / volume]
    for _ in TIMES[1:]:
        path.append(np.exp(-0.3) * path[-1] + shocks * rng.normal(size=count))
    controls = np.broadcast_to(dose[:, None, None], (count, 6, 1))
    return observations(
        rng.normal(np.transpose(path), 0.1), controls=controls, control_names=["Dose"]
    ), volume


def dosing(**params):
    volume = dd.PerSequence(dist.LogNormal(2.0, 1.0))
    field = dd.ODE("x' = -k * x", params={"k": dist.LogNormal(-1.0, 1.0), "V": volume} | params)
    return {"field": field, "initial": {"x": "Dose / V"}}


@pytest.fixture(scope="module")
def dosed():
    return fit(doses()[0], **dosing())


def test_a_first_state_follows_its_sequence(dosed):
    data, volume = doses()
    assert dosed.refined
    found = dosed._posterior.sample(data, 100).each(lambda bound, z: each_values(bound, z)["V_each"])
    assert_allclose(found.median(0).values, volume, rtol=0.04)
    assert float(dosed.parameters()["V_spread"].median()) == pytest.approx(np.log(volume).std(), rel=0.2)
    bound = dosed.guide.central()
    first = bound.first_states([5], dosed.model.prepare(data))
    drawn = each_values(bound, first.unsqueeze(-2))["V_each"]
    assert_allclose(first[..., 0].detach(), (data.controls[:, 0, 0] / drawn).detach(), atol=0.2)


def test_the_gradient_is_that_of_the_value(dosed):
    problem = Problem.of(dosed.guide)
    parameters = refinable(problem.bound, FIELD)
    estimate = problem.begin(parameters.moved_to(parameters.vector + 0.1), dosed.data)
    z, precise = estimate.evaluation.z, replace(estimate.likelihood, tolerance=1e-7)
    slopes = estimate.parameters.slopes(lambda bound: precise.value(bound, z).sum())
    short_of_the_mode = estimate.likelihood(estimate.parameters, z + 0.003)
    assert_allclose(short_of_the_mode.gradient, slopes, rtol=0.01, atol=0.1)


@torch.no_grad()
def test_a_guide_draws_first_states_that_obey_their_formula(dosed):
    data = dosed.data
    empty = observations(
        np.full((10, 6), np.nan), controls=data.controls, control_names=["Dose"], allow_unobserved=True
    )
    bound = dosed.guide.central()
    (proposal,) = dosed.guide.posteriors([bound], dosed.model.prepare(empty), 1)
    z = proposal.sample((50,))
    assert_allclose(
        z[..., 0, 0], (data.controls[:, 0, 0] / each_values(bound, z)["V_each"]).detach(), atol=0.2
    )
    assert_allclose(proposal.log_prob(z), proposal.terms(z).sum(-1).detach(), atol=0.1)


def test_a_sequence_without_readings_is_drawn_from_the_population(dosed):
    empty = observations(
        np.full((1, 1), np.nan),
        controls=np.full((1, 1, 1), 100.0),
        control_names=["Dose"],
        allow_unobserved=True,
    )
    future = dosed.forecast(empty, 1, controls=[100.0], num_samples=3_000)
    draws, effects = dosed.parameters(), np.random.default_rng(0).normal(size=(20, 1_000))
    expected = (100 * np.exp(-draws["k"]) / draws["V"]).values * np.exp(draws["V_spread"].values * effects)
    assert_allclose(np.quantile(future, [0.05, 0.95]), np.quantile(expected, [0.05, 0.95]), rtol=0.06)


def test_save_and_load(dosed, tmp_path):
    dosed.save(tmp_path / "fit.pt")
    found = []
    for result in (dosed, dd.load(tmp_path / "fit.pt")):
        torch.manual_seed(0)
        found.append((str(result.equations()), result.reconstruct(dosed.data, num_samples=4).values))
    assert found[0][0] == found[1][0] and "V_spread" in found[0][0]
    assert_allclose(found[0][1], found[1][1], atol=1e-3)


def test_learned_process_noise_leaves_the_effects_still():
    data = doses(30, shocks=0.5)[0]
    result = fit(data, **dosing(), process_noise="constant", obs_std=0.1)
    noise = result.model.transition.noise
    assert noise.log_level.shape == (1,) and noise.level()[0].item() == pytest.approx(0.5, rel=0.2)
    assert result._posterior.sample(data, 10).z[..., 1].std(-1).max() < 1e-3


def test_theophylline(outside_data):
    """Against nlme; then the population's forecast, in one long interval, against the equation's solution."""
    table = pd.read_csv(outside_data / "theophylline" / "Theoph.csv")
    conc, times, dose = (table[name].to_numpy().reshape(12, 11, 1) for name in ("conc", "Time", "Dose"))
    data = dd.Observations(conc, times=times[..., 0], names=["x"], controls=dose, control_names=["Dose"])
    centres = {"ke": -2.0, "ka": 0.0, "cl": -2.0}
    params = {name: dd.PerSequence(dist.LogNormal(centre, 1.0)) for name, centre in centres.items()}
    field = dd.ODE("x' = Dose * ka * ke / cl * exp(-ka * t) - ke * x", params=params)
    result = fit(data, field=field, initial={"x": 0})
    draws = result.parameters(num_samples=500)
    assert_allclose([np.log(draws[name]).median() for name in params], [-2.455, 0.466, -3.227], atol=0.1)
    assert_allclose([draws[f"{name}_spread"].median() for name in params], [0.0, 0.644, 0.167], atol=0.1)
    assert float(draws["obs_std"].median()) == pytest.approx(0.709, abs=0.03)

    new = observations(
        np.full((1, 1), np.nan), controls=dose[:1, :1], control_names=["Dose"], allow_unobserved=True
    )
    future = result.forecast(new, 1, times=[10.0], controls=dose[0, :1], num_samples=1_000)
    ke, ka, cl = (float(draws[name].median()) for name in params)
    typical = dose[0, 0, 0] * ka * ke / cl / (ka - ke) * (np.exp(-10 * ke) - np.exp(-10 * ka))
    assert float(future.median()) == pytest.approx(typical, rel=0.06)


class Below(dist.Normal):
    support = constraints.less_than(2.0)


@pytest.mark.parametrize(
    "prior",
    [dist.Normal(0.0, 1.0), dist.HalfNormal(1.0), dist.Pareto(0.5, 1.0), dist.Uniform(-1, 2), Below(0, 1)],
)
def test_values_scatter_on_the_unconstrained_scale(prior):
    ode = dd.ODE("x' = k", params={"k": dd.PerSequence(prior, spread=0.7)})
    ode.k, effects, transform = torch.tensor(0.8), torch.linspace(-2, 2, 5), biject_to(prior.support)
    rates = ode(torch.stack([torch.zeros(5), effects], -1))
    assert_allclose(rates[:, 0], transform(transform.inv(ode.k) + 0.7 * effects), rtol=1e-5)
    assert not rates[:, 1].any()


class Readings(nn.Module):
    def forward(self, z):
        return dist.Normal(z, 0.2)


@pytest.mark.parametrize(
    "options",
    [
        {"positive": True, "emission": "lognormal", "process_noise": "network"},
        {"observe": {"x": "x / V"}, "initial": None, "method": "map"},
        {"emission": Readings()},
        {"operator": [[2.0]]},
    ],
)
@pytest.mark.filterwarnings("ignore:The field is too fast")
def test_other_options_run_unrefined(options):
    data = doses(3)[0]
    result = fit(data, **dosing() | options, refine=False)
    assert result.reconstruct(data, num_samples=2).shape == (2, 3, 6, 1)
    assert np.isfinite(result.history["loss"]).all()


def test_own_loop():
    data = doses(4)[0]
    model = dd.StateSpaceModel.for_data(data, **dosing(k=RATE))
    guide = dd.BiLSTMGuide(model, parameter_guide=AutoNormal(model.priors))
    svi = SVI(model, guide, ClippedAdam({"lr": 0.02}), Trace_ELBO())
    losses = [svi.step(data) for _ in range(30)]
    assert np.mean(losses[-5:]) < np.mean(losses[:5])
    assert [site.split(".")[-1] for site in model.priors()] == ["k", "k_spread", "V", "V_spread"]


def decay(text="x' = -k * x", **params):
    return dd.ODE(text, params={"k": RATE} | params)


def build(controls=None, **options):
    data = observations(lines(2, 1.0), controls=controls and np.ones((2, 6, 1)), control_names=controls)
    return dd.StateSpaceModel.for_data(data, **{"field": decay()} | options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dd.PerSequence(1.0), "prior of the population value.*control"),
        (lambda: dd.PerSequence(dist.Poisson(1.0)), "continuous distribution"),
        (lambda: dd.PerSequence(RATE.prior, spread=0), "above zero"),
        (lambda: dd.PerSequence(RATE.prior, spread=dist.Normal(0.0, 1.0)), "HalfNormal"),
        (lambda: decay(k_spread=1.0), "Rename your 'k_spread'"),
        (lambda: build(controls=["k_spread"]), "Rename the control"),
        (lambda: build(field=decay("x' = -k_spread * x")), "unknown name 'k_spread'"),
        (lambda: build(state_dim=2), "have 1 states"),
        (lambda: build(initial={"y": 0}), r"the states are \['x'\]"),
        (lambda: build(initial=dist.Normal(0.0, 1.0)), "state by state"),
        (lambda: build(field="bilinear", physics=decay()), "as field="),
        (
            lambda: dd.StateSpaceModel(
                dd.Transition(decay(), dd.ProcessNoise(1)), dd.Emission(1), dd.InitialState(1)
            ),
            "for_data",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
