"""What refinement decides: the kind of process noise, the coordinates of a learned operator, and among models."""

import numpy as np
import pytest
import torch
from exact import linear_system
from scipy import integrate, stats

import pyro_daoden as dd
from pyro_daoden.inference.refinement import comparison, selection, starts
from pyro_daoden.inference.refinement.estimate import Estimate
from pyro_daoden.inference.refinement.problem import Problem
from pyro_daoden.model.parameters import Parameters

QUICK = {"steps": 100, "hidden_size": 8, "degree": 1, "progress": False}


def relaxing(noise_at):
    """z' = -z with process noise `noise_at(z)` per step, read almost exactly."""
    rng, z = np.random.default_rng(0), np.zeros((30, 100, 1))
    z[:, 0] = rng.normal(0, 0.5, (30, 1))
    for k in range(99):
        z[:, k + 1] = np.exp(-0.1) * z[:, k] + rng.normal(0, noise_at(z[:, k]))
    return dd.Observations(z + rng.normal(0, 0.02, z.shape), dt=0.1)


@pytest.mark.parametrize(
    ("noise_at", "kind"),
    [(lambda z: 0.2 + 0.15 * np.tanh(2 * z), "state-dependent"), (lambda z: 0.2 + 0 * z, "constant")],
    ids=["varying", "constant"],
)
def test_the_variance_network_is_kept_only_where_the_noise_varies(noise_at, kind):
    result = dd.fit(relaxing(noise_at), process_noise="network", obs_std=0.02, **QUICK)
    assert f"{kind} process noise" in " ".join(result.notes)
    z = torch.tensor([[-0.4], [0.0], [0.4]])
    learned = result.model.transition(z, 0.1).stddev.detach()
    np.testing.assert_allclose(learned, noise_at(z.numpy()), rtol=0.2)


def test_the_variance_networks_slopes_are_those_of_autograd():
    noise = dd.ProcessNoise(2, hidden_size=3, floor=0.05, loc=[1.0, -2.0], scale=[2.0, 0.5]).double()
    z, forecast, weights = *torch.randn(2, 7, 2).double(), torch.randn_like(noise.network)
    noise.network.data.copy_(weights)
    expected = torch.autograd.functional.jacobian(
        lambda network: torch.func.functional_call(noise, {"network": network}, (z, forecast)).log(), weights
    )
    torch.testing.assert_close(noise.network_slopes(z, forecast), expected)


def test_a_learned_operator_gets_the_coordinates_in_which_the_field_is_linear(monkeypatch):
    system = linear_system(operator=np.eye(2), obs_std=(1, 1), process_std=(1e-6, 1e-6), start_mean=(0, 0))
    states = system.simulate(20, 30)[1].numpy()
    rng, (a, b) = np.random.default_rng(0), states.transpose(2, 0, 1)
    values = np.stack([a, b + 0.15 * a**2], -1) @ rng.normal(size=(2, 6))
    data = dd.Observations(values + rng.normal(0, 0.03, values.shape), dt=0.1)
    trained = dd.fit(data, state_dim=2, refine=False, **QUICK)

    def unexplained(result):
        z = result.reconstruct(data).values.mean(0).reshape(-1, 2)
        return np.linalg.lstsq(np.c_[z, np.ones(len(z))], states.reshape(-1, 2))[1].sum() / np.sum(states**2)

    straightened = unexplained(trained.refine())
    monkeypatch.setattr(starts, "straighten", lambda estimate: estimate)
    assert straightened < 0.002 and straightened < unexplained(trained.refine()) / 5


def test_the_occam_price_is_what_integrating_over_the_coefficients_costs():
    # With one state read exactly, a short RK4 step is all but linear in the coefficients: a Bayesian regression.
    rng, dt, q = np.random.default_rng(0), 1e-3, 0.004
    z = np.linspace(-1, 1, 40)[:, None, None] + rng.normal(0, q, (40, 2, 1))
    field, noise = dd.PolynomialField(1), dd.ProcessNoise(1, std=q, floor=0.0, dt=dt)
    model = dd.StateSpaceModel(dd.Transition(field, noise), dd.Emission(1, std=1e-5), dd.InitialState(1))
    design, steps = dt * z[:, 0] ** [0, 1, 2], (z[:, 1] - z[:, 0])[:, 0]
    best = np.linalg.solve(design.T @ design / q**2 + np.eye(3), design.T @ steps / q**2)
    field.coefficients.data.copy_(torch.tensor(best))
    integrated = stats.multivariate_normal(cov=design @ design.T + q**2 * np.eye(40)).logpdf(steps)
    at_best = stats.norm(design @ best, q).logpdf(steps).sum()

    problem = Problem.of(dd.LaplaceGuide(model))
    estimate = problem.begin(Parameters(problem.bound), dd.Observations(z, dt=dt))
    assert estimate.occam_price() == pytest.approx(at_best - integrated, rel=0.01)


def test_one_lost_sequence_does_not_decide_a_comparison():
    gains = np.full(40, 1.0)
    gains[0] = -1e4
    assert comparison.exceeds_chance(gains, 3) and not comparison.exceeds_chance(-gains, 3)


def test_one_lost_window_does_not_rule_a_nonlinear_model_out(monkeypatch):
    errors = selection.laplace_errors

    def with_one_lost(problem, bound, data):
        quadratic = bound.read(bound.field, "coefficients")[:, 4:].abs().max() > 0.1
        return np.r_[-np.inf if quadratic else 0.0, errors(problem, bound, data)]

    monkeypatch.setattr(selection, "laplace_errors", with_one_lost)
    data = dd.systems.lorenz63(10, 48, noise=0.05).data
    table = dd.fit(data, hidden_size=8, progress=False).equations().table.set_index(["state", "term"])
    assert table["mean"]["z", "x*y"] > 0.5  # truly 1, and 0 in the linear model


def test_a_model_with_hidden_states_is_judged_on_the_paths_that_its_fit_would_find():
    values = dd.systems.lorenz63(10, 48, noise=0.05).data.values[..., :1]
    data = dd.Observations(values, dt=0.01)
    trained = dd.fit(data, state_dim=3, steps=30, hidden_size=8, refine=False, progress=False)
    problem, batch = Problem.of(trained.guide), trained.model.prepare(data)

    def paths(guide):
        return torch.cat([system.z for _, system in guide.systems(problem.trained, batch)])

    with torch.no_grad():
        judged = torch.cat([system.z for system in problem.systems(problem.bound, batch)])
        assert torch.equal(judged, paths(dd.LaplaceGuide(trained.model, trained.guide)))
        assert not torch.equal(judged, paths(dd.LaplaceGuide(trained.model)))


def test_a_wild_field_does_not_pass_for_heavy_tails():
    data, states, _ = dd.systems.lorenz63(10, 48, seed=0)
    values, rng = data.values.numpy().copy(), np.random.default_rng(0)
    outliers = rng.choice([-1, 1], 14) * 8 * 10 ** rng.uniform(1, 2, 14)
    values.flat[rng.choice(values.size, 14, replace=False)] += outliers
    data = dd.Observations(values, dt=data.dt)
    result = dd.fit(data, hidden_size=8, posterior="laplace", progress=False, emission="gaussian")
    assert "Another fit seemed to explain the data better" in " ".join(result.notes)
    error = result.reconstruct(data).values.mean(0) - states
    # A wild field carries the states out to the outliers, and so has about the error of the readings.
    assert np.mean(error**2) < np.mean((values - states) ** 2) / 8


def test_a_field_whose_runs_diverge_loses_to_a_linear_one():
    """Logistic growth that a wall keeps above zero. The quadratic that fits it best has no such wall."""
    rng, x = np.random.default_rng(0), [1.0]
    for _ in range(1199):
        x.append(abs(x[-1] + 0.3 * x[-1] * (1 - x[-1]) + 0.2 * rng.normal()))
    result = dd.fit(np.array(x)[:, None], dt=0.1, posterior="laplace", progress=False)
    runs = result.simulate(np.ones((50, 1)), 1200, stochastic=True)
    assert not runs.isnull().any() and any("free runs left the data" in note for note in result.notes)


def test_predators_and_prey_under_process_noise_keep_their_coupling_though_long_runs_diverge():
    rng, path = np.random.default_rng(0), [np.array([6.0, 1.0])]
    for _ in range(6_000):
        rates = np.array([1 - 0.5 * path[-1][1], 0.25 * path[-1][0] - 0.75])
        path.append(path[-1] * np.exp(0.005 * rates + 0.007 * rng.normal(size=2)))
    data = dd.Observations(rng.normal(path[::30], 0.2), dt=0.15, names=["x", "y"])
    table = dd.fit(data, posterior="laplace", progress=False).equations().table.set_index(["state", "term"])
    assert table.loc[[("x", "x*y"), ("y", "x*y")], "mean"].values == pytest.approx([-0.5, 0.25], rel=0.25)


def test_short_forecasts_of_a_bounded_cycle_with_a_hidden_state_do_not_diverge():
    """The square of a noisy oscillation. Its quadratic field is unstable, so the linear one must be worth having."""
    rng, x, v, record = np.random.default_rng(0), 1.0, 0.0, []
    for _ in range(3_000):
        v += 0.1 * (0.12 * (1 - x**2) * v - 0.08 * x) + 0.02 * rng.normal()
        x += 0.1 * v
        record.append(25 * x**2)
    values = rng.normal(record[::10], 2.0)[:, None]
    result = dd.fit(values[:221], dt=1, state_dim=2, posterior="laplace", progress=False)
    origins = np.arange(221, 295, 3)
    draws = result.forecast(dd.Observations([values[own - 60 : own] for own in origins], dt=1), 5).values
    assert np.isnan(draws).mean() < 0.005
    assert np.std(np.nanmedian(draws[:, :, -1], 0) - values[origins + 4]) < 0.8 * values.std()


def test_fitted_priors_do_not_pull_a_field_with_a_hidden_state_off_precise_data():
    """Duffing's oscillator, of which the position alone is read."""
    rng, noise, times = np.random.default_rng(1), 1e-3, 0.4 * np.arange(500)
    frequencies, phases = rng.uniform(0.2, 2, 12), rng.uniform(0, 6.3, 12)

    def force(t):
        return 0.15 * np.sin(np.multiply.outer(t, frequencies) + phases).sum(-1)

    def field(t, z):
        return z[1], force(t) - 0.2 * z[1] - z[0] - 0.2 * z[0] ** 3

    x = integrate.solve_ivp(field, (0, times[-1]), [0, 0], t_eval=times, rtol=1e-9, atol=1e-10).y[0]
    data = dd.Observations(
        rng.normal(x, noise)[:, None], dt=0.4, controls=force(times), interpolation="cubic"
    )
    past = data[:, :300]
    result = dd.fit(past, state_dim=2, degree=3, steps=100, seed=1, posterior="laplace", progress=False)
    start = result.reconstruct(past).mean("draw").values[:, -1]
    run = result.simulate(start, 200, controls=data.controls[0, 299:]).values[0, :, 0]
    assert np.sqrt(np.mean((run - x[300:]) ** 2)) < noise


def test_an_unstable_field_stands_if_it_is_far_better_than_the_stable_one(monkeypatch):
    monkeypatch.setattr(Estimate, "stable", property(lambda estimate: bool(estimate.held)))
    data = dd.systems.lorenz63(1, 300, noise=0.003).data
    result = dd.fit(data, posterior="laplace", progress=False)
    table = result.equations().table.set_index(["state", "term"])
    assert table.loc[("z", "x*y"), "mean"] == pytest.approx(1, rel=0.3)
