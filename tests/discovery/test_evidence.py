"""The search's likelihood and its choice of subsets, against exact answers."""

import itertools
from dataclasses import replace

import numpy as np
import pyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import cauchy, multivariate_normal, norm, t

import pyro_daoden as dd
from pyro_daoden.discovery import subsets
from pyro_daoden.discovery.finishing import finish
from pyro_daoden.discovery.first_states import FirstStates
from pyro_daoden.discovery.linear import flow_along, linearised
from pyro_daoden.discovery.noise import HEAVY, LEAST_READING, PROPORTIONAL, Kind, Noise
from pyro_daoden.discovery.own_terms import Knowledge
from pyro_daoden.discovery.refit import refit
from pyro_daoden.discovery.regression import Regression
from pyro_daoden.discovery.states import channel_states, library_for
from pyro_daoden.discovery.tolerances import theta_without
from pyro_daoden.model.record import Record


def library_of(data, path=None, obs_std=None, **known):
    record = Record(data, obs_std)
    path = record.filled() if path is None else path
    return library_for(record, channel_states(record), Knowledge(**known).offer, path)


@given(st.integers(0, 1000))
def test_the_regression_is_the_dense_gaussian_model(seed):
    rng, steps, states = np.random.default_rng(seed), 6, 3
    jacobian, shifts = rng.normal(0, 0.7, (steps, states, states)), rng.normal(size=(steps, states, 3))
    process, reading = rng.uniform(0.1, 1, (steps, states)), rng.uniform(0.1, 1, (steps, 2))
    residual, step = (
        np.where(rng.random((steps, 2)) < 0.3, np.nan, rng.normal(size=(steps, 2))),
        rng.normal(size=2),
    )
    jacobian[[0, 4]], residual[1] = 0, 0.5
    found = Regression(jacobian, shifts, process, reading, residual)

    spread = np.linalg.inv(np.eye(steps * states) - np.roll(block_diag(*jacobian), -states, 1))
    seen = ~np.isnan(residual)
    read = np.kron(np.eye(steps), np.eye(states)[:2])[seen.ravel()] @ spread
    pushes = (shifts @ np.r_[step, 1]).ravel()
    covariance = read * process.ravel() @ read.T + np.diag(reading[seen])
    score = np.linalg.solve(covariance, residual[seen] - read @ pushes)
    log_density = norm.logpdf(found.design @ np.r_[step, 1]).sum() - np.log(found.variance).sum() / 2
    assert log_density == pytest.approx(multivariate_normal.logpdf(residual[seen], read @ pushes, covariance))
    (filtered, z, scores), spreads = found.smooth(step), found.spreads()
    np.testing.assert_allclose(z.ravel(), spread @ (pushes + process.ravel() * (score @ read)), atol=1e-9)
    np.testing.assert_allclose(
        np.r_[scores.process.ravel(), scores.reading], np.r_[score @ read, score], atol=1e-9
    )
    early = seen[:3].sum()
    so_far = (
        np.linalg.solve(covariance[:early, :early], (residual[seen] - read @ pushes)[:early]) @ read[:early]
    )
    np.testing.assert_allclose(filtered[2], (spread @ (pushes + process.ravel() * so_far))[6:9], atol=1e-9)
    np.testing.assert_allclose(spreads.reading, np.linalg.inv(covariance).diagonal())
    np.testing.assert_allclose(
        spreads.process.ravel(), (read * np.linalg.solve(covariance, read)).sum(0), atol=1e-12
    )


def test_the_flow_and_its_derivatives_are_those_of_the_equations():
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.4, 20))
    z = np.c_[2 + np.sin(times), np.cos(times)]
    data = dd.Observations(z, times=times, names=["x", "y"], controls=times**2, interpolation="cubic")
    prior = dist.Uniform(1.0, 3.0)
    library = library_of(
        data, terms={"x": ["y*x/(K + x)", "u1"], "y": ["sin(x + t)", "x*y"]}, params={"K": prior}
    )
    layout, widths = library.layout((0, 1, 2, 3)), np.array([own[0] for own in library.widths])
    theta, constant = np.array([0.5, 0.2, -0.7, -0.3, 0.4]), library.offer.constants["K"]

    def end(start, theta):
        a, b, c, d = theta[:4] * widths
        half = 1 + 2 / (1 + np.exp(-constant.mean - constant.sd * theta[4]))

        def rate(t, z):
            return [a * z[1] * z[0] / (half + z[0]) + b * t**2, c * np.sin(z[0] + t) + d * z[0] * z[1]]

        return solve_ivp(rate, times[16:18], start, rtol=1e-12, atol=1e-12).y[:, -1]

    flow = flow_along(layout, theta, z, Noise(library, Kind("cubic"), np.full(6, 1e-16), np.zeros(0)))
    by_state = [(end(z[16] + d, theta) - end(z[16] - d, theta)) / 2e-4 for d in 1e-4 * np.eye(2)]
    by_theta = [(end(z[16], theta + d) - end(z[16], theta - d)) / 2e-4 for d in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(flow.jacobian[17].T, by_state, atol=1e-6)
    np.testing.assert_allclose(flow.shifts[17].T, [*by_theta, end(z[16], theta) - z[17]], atol=1e-6)


def test_the_evidence_of_a_noisy_relaxation_is_its_integral_over_the_rate():
    rng, dt, z = np.random.default_rng(0), 0.1, [0.0]
    for _ in range(299):
        z.append(np.exp(-dt) * z[-1] + np.sqrt(dt) * rng.normal())
    values = z + rng.normal(0, 0.5, 300)
    library = library_of(dd.Observations(values[:, None], dt=dt), terms=["x1"])
    fitted = refit((0,), np.zeros(1), library.path, Noise.first(library, Kind("hold")))
    (steps, readings), lags = fitted.noise.variances(fitted.z), np.subtract.outer(range(300), range(300))

    def log_posterior(theta):
        carry = np.tril(np.exp(theta * library.widths[0][0] * dt * lags.clip(0)))
        covariance = carry * steps[:, 0] @ carry.T + np.diag(readings[:, 0])
        mean = carry[:, 0] * library.path[0, 0]
        return multivariate_normal.logpdf(values, mean, covariance) + cauchy.logpdf(theta)

    sd = np.sqrt(fitted.covariance[0, 0])
    grid = fitted.theta[0] + sd * np.linspace(-5, 3, 17)
    logs = np.array([log_posterior(theta) for theta in grid])
    exact = logsumexp(logs) + np.log(sd / 2)
    assert fitted.log_evidence - fitted.noise.log_weight() == pytest.approx(exact, abs=0.3)
    # The joint mode of path and rate lies over two standard deviations off.
    assert abs(grid[logs.argmax()] - fitted.theta[0]) <= sd / 2


def test_error_bars_include_the_noise_levels_as_the_exact_curvature_does():
    rng, steps, z = np.random.default_rng(1), 400, [0.0]
    for _ in range(steps - 1):
        z.append(0.8 * z[-1] + 0.6 * rng.normal())
    values = z + rng.normal(0, 0.5, steps)
    library = library_of(dd.Observations(values[:, None], dt=0.2), terms=["x1"])
    fitted = refit((0,), np.zeros(1), library.path, Noise.first(library, Kind("hold")))

    def log_posterior(point):
        carry, (reading, process) = np.exp(point[0] * library.widths[0][0] * 0.2), np.exp(point[1:])
        mean, variance, total = library.first_mean[0], library.first_variance[0], cauchy.logpdf(point[0])
        for value in values:
            spread = variance + reading
            total -= ((value - mean) ** 2 / spread + np.log(spread)) / 2
            mean = carry * (mean + variance / spread * (value - mean))
            variance = carry**2 * variance * reading / spread + 0.2 * process
        return total

    best, nudges = np.r_[fitted.theta, np.log(fitted.noise.levels[[0, 2]])], 1e-3 * np.eye(3)

    def slope(point, nudge):
        return (log_posterior(point + nudge) - log_posterior(point - nudge)) / 2e-3

    curvature = np.array([[slope(best - a, b) - slope(best + a, b) for a in nudges] for b in nudges]) / 2e-3
    exact = np.sqrt(np.linalg.inv(curvature)[0, 0])
    assert np.sqrt(finish(fitted).fitted.covariance[0, 0]) == pytest.approx(exact, rel=0.15)
    assert np.sqrt(fitted.covariance[0, 0]) < 0.8 * exact


def test_a_law_reads_the_state_that_a_step_leaves():
    z = np.array([[1.0], [2.0], [4.0], [3.0]])
    library = library_of(dd.Observations(z), terms=[])
    noise = Noise(library, Kind("hold", law=((0, 0),)), np.array([1.0, 0, 1]), np.ones(1))
    (level,), [(_, _, exponent)] = noise.law()
    np.testing.assert_allclose(noise.variances(z)[0][1:], level * np.exp(exponent * z[:-1]))


def relaxing(process, sequences=4, steps=5):
    """With its Jacobians, which carry 0.8 of the state through each step."""
    library = library_of(
        dd.Observations(np.random.default_rng(0).normal(size=(sequences, steps, 1))), terms=[]
    )
    noise = Noise(library, Kind("hold", stochastic=process > 0), np.array([0.3, 0, process]), np.zeros(0))
    jacobian = np.tile([0] + [0.8] * (steps - 1), sequences)[:, None, None]
    return FirstStates(jacobian, library.path, noise), jacobian, library.first_variance[0]


def test_the_reward_for_unknown_first_states_is_that_of_a_regression():
    """Without process noise, each sequence is its first state times the powers of the Jacobian."""
    first, jacobian, variance = relaxing(0.0)
    information = (0.8 ** (2 * np.arange(5))).sum() / 0.3
    assert first.reward(jacobian) == pytest.approx(-3 * np.log1p(variance * information) / 2)


@pytest.mark.parametrize("process", [0.003, 0.03, 0.3])
def test_under_process_noise_the_reward_changes_as_the_modified_profile_likelihood_does(process):
    first, jacobian, _ = relaxing(process, steps=12)
    lags = np.subtract.outer(range(12), range(12))
    carry = np.tril(0.8 ** lags.clip(0))
    covariance = process * carry[:, 1:] @ carry[:, 1:].T + 0.3 * np.eye(12)
    weights = np.linalg.solve(covariance, carry[:, 0])
    exact = -3 * weights @ (np.arange(12) * carry[:, 0]) / (weights @ carry[:, 0])
    # The filter's weights leave out what later readings say of the noise.
    assert (first.reward(jacobian * 1.0001) - first.reward(jacobian)) / 1e-4 == pytest.approx(exact, rel=0.25)


@pytest.fixture(scope="module")
def saturating():
    """The times, the true path and the fit of z' = -z / (4 + z)."""
    times = np.linspace(0, 3, 300)
    z = solve_ivp(lambda _, z: -z / (4 + z), [0, 3], [2.0], t_eval=times, rtol=1e-10).y.T
    values = z + np.random.default_rng(0).normal(0, 3e-3, z.shape)
    prior = dist.LogNormal(1.0, 1.0)
    library = library_of(dd.Observations(values, times=times), terms=["x1/(K + x1)"], params={"K": prior})
    fitted = refit((0,), np.zeros(2), library.path, Noise.first(library, Kind("hold")))
    return times, z, refit((0,), fitted.theta, fitted.z, fitted.noise.of_kind(Kind("hold", stochastic=False)))


def test_the_last_step_of_a_fit_keeps_to_the_ridge_of_a_saturating_term(saturating):
    fitted = saturating[2]
    start = fitted.draws(np.array([[0.0, 1.0]]))[0]
    stepped = refit((0,), start, fitted.z, fitted.noise, passes=1)
    assert stepped.theta[1] == pytest.approx(fitted.theta[1], abs=abs(start[1] - fitted.theta[1]) / 4)
    there = refit((0,), stepped.theta, stepped.z, fitted.noise, passes=1)
    assert there.log_evidence == pytest.approx(fitted.log_evidence, abs=0.2)


def test_a_start_with_proportional_noise_is_no_quieter_than_a_fit_may_be(saturating):
    noise = saturating[2].noise
    least = (LEAST_READING * noise.library.record.scales.scale) ** 2
    quiet = replace(noise, levels=np.r_[least, 0.0, 0.0])
    assert quiet.of_kind(Kind("hold", PROPORTIONAL, stochastic=False)).parts[0] >= least


def test_draws_of_a_saturating_term_keep_to_the_field_that_the_data_fix(saturating):
    times, z, fitted = saturating
    white = np.random.default_rng(1).normal(size=(200, 2))

    def spread(thetas):
        """Of the rate in the middle of the record, as a share of it."""
        rates = thetas[:, 0] / (np.exp(1 + thetas[:, 1]) + z.mean())
        return rates.std() / abs(rates.mean())

    # The relative error of a straight line's slope.
    exact = 3e-3 / (times.std() * np.sqrt(300)) / (z.mean() / (4 + z.mean()))
    assert spread(fitted.draws(white)) == pytest.approx(exact, rel=0.6)
    assert spread(fitted.theta + white @ fitted.root.T) > 2 * exact


def test_edits_change_one_column_and_spare_the_required():
    model = subsets.Gaussian(np.eye(4), np.array([1.0, 1, 0, 5]), np.zeros((4, 4), bool))
    assert sorted(subsets.edits(model, np.ones(4), (0, 1), (0,), 1)) == [(0,), (0, 1, 3), (0, 3)]


def test_heavy_tails_have_the_density_of_students_t():
    """With a known path, the bound on it is tight."""
    values = np.random.default_rng(0).standard_t(4, (2000, 1))
    library = library_of(dd.Observations(values), np.zeros((2000, 1)), np.ones(1), terms=[])
    weights = 5 / (4 + values[:, 0] ** 2)
    levels, kind = np.array([1.0, 0, 0]), Kind("hold", HEAVY, False)
    noise = Noise(library, kind, levels, np.zeros(0), weights, np.zeros(3))
    variance = linearised(library.layout(()), np.zeros(0), library.path, noise).regression.variance
    assert np.allclose(variance[500:] * weights[500:], 1, atol=0.01)
    found = norm.logpdf(values[:, 0], scale=weights**-0.5).sum() + noise.log_weight() + 2
    assert found == pytest.approx(t.logpdf(values, 4).sum())


@given(st.integers(0, 1000))
def test_the_beam_finds_the_best_subset_of_collinear_columns(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 2, (60, 1)) ** np.arange(9) + rng.normal(0, 0.05, (60, 9))
    y = x @ (rng.normal(size=9) * (rng.random(9) < 0.4)) + rng.normal(0, 1, 60)
    model = subsets.Gaussian(x.T @ x + np.eye(9), x.T @ y, np.zeros((9, 9), bool))

    def score(subset):
        own = x[:, list(subset)]
        return multivariate_normal.logpdf(y, cov=own @ own.T + np.eye(60)) - len(subset)

    every = [subset for size in range(10) for subset in itertools.combinations(range(9), size)]
    best = max(every, key=lambda subset: model.score(subset) - len(subset))
    assert subsets.ranked(model, np.ones(9), (0, 8))[0] == best
    assert model.score(best) - len(best) == pytest.approx(score(best) - score(()))
    assert 3 in subsets.ranked(model, np.ones(9), (3,), required=(3,))[0]


def test_a_held_out_stretch_has_no_say_in_the_coefficients():
    """For y' = c u without process noise, each remaining piece is a regression with its own intercept."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=90)
    total = np.r_[0, inputs.cumsum()[:-1]]
    values = 0.5 * total + rng.normal(0, 0.1, 90)
    values[30:60] += 0.3 * (total[30:60] - total[30])
    data = dd.Observations(values[:, None], controls=inputs[:, None], interpolation="hold")
    library = library_of(data, terms=["u1"])
    fitted = refit((0,), np.zeros(1), library.path, Noise.first(library, Kind("hold", stochastic=False)))
    design = np.c_[total, np.arange(90) < 30, np.arange(90) >= 60]
    rest = np.delete(np.arange(90), np.arange(30, 60))
    exact = np.linalg.lstsq(design[rest], values[rest], rcond=None)[0][0]
    assert theta_without(fitted, np.arange(30, 60))[0] * library.widths[0][0] == pytest.approx(
        exact, abs=2e-3
    )
    assert abs(fitted.theta[0] * library.widths[0][0] - exact) > 0.02
