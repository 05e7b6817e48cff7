from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.special import eval_legendre

from pyro_daoden import systems
from pyro_daoden.data.outliers import glitches


def l63(_, state):
    x, y, z = state
    return np.array([10 * (y - x), 28 * x - y - x * z, x * y - 8 * z / 3])


def l96(_, z):
    return [(z[(i + 1) % len(z)] - z[i - 2]) * z[i - 1] - z[i] + 8 for i in range(len(z))]


@cache
def sample(name):
    return getattr(systems, name)(30, 60, noise=0.25, missing=0.4, seed=1)


@pytest.mark.parametrize(("name", "field", "dt"), [("lorenz63", l63, 0.01), ("lorenz96", l96, 0.05)])
def test_paths_solve_the_equations(name, field, dt):
    run, times = sample(name), np.arange(15) * dt
    exact = solve_ivp(field, times[[0, -1]], run.states[0, 0], t_eval=times, rtol=1e-10, atol=1e-10)
    assert run.data.dt == dt
    assert_allclose(run.states[0, :15], exact.y.T, atol=1e-3)


@pytest.mark.parametrize("name", ["lorenz63", "lorenz63_stochastic", "lorenz96"])
def test_noise_level_and_missing_fraction(name):
    run = sample(name)
    values = run.data.values.numpy()
    assert np.isnan(values).mean() == pytest.approx(0.4, abs=0.02)
    assert np.nanstd((values - run.states) / run.obs_std) == pytest.approx(1, abs=0.04)
    assert_allclose(run.obs_std.mean() / run.states.std((0, 1)).mean(), 0.25, rtol=0.2)


def test_the_stochastic_system_has_its_state_dependent_noise():
    states = sample("lorenz63_stochastic").states.reshape(30, 60, 3).transpose(2, 0, 1)
    middle = (states[..., 1:] + states[..., :-1]) / 2
    drift = l63(0, middle) - np.array([0.4, 0.4, 0.8])[:, None, None] * middle
    shocks = np.diff(states) - 0.01 * drift
    expected = 0.01 / 5 * np.array([((28 - middle[2]) ** 2).mean(), (middle[1] ** 2).mean()])
    assert_allclose((shocks[1:] ** 2).mean((1, 2)), expected, rtol=0.2)
    assert shocks[0].std() < 0.1 * shocks[1].std()


def test_legendre_channels():
    run = systems.legendre(2, 5, noise=0)
    modes, u = eval_legendre(np.arange(6)[:, None], np.linspace(-1, 1, 128)), run.states / 40
    assert_allclose(run.data.values, u @ modes[:3] + u**3 @ modes[3:], atol=1e-12)


def test_the_seed_alone_decides():
    before = np.random.get_state()[1].copy()
    one, again, other = (systems.lorenz63(2, 20, missing=0.2, seed=seed).data.values for seed in (3, 3, 4))
    assert_array_equal(one, again)
    assert not np.allclose(one, other, equal_nan=True)
    assert_array_equal(np.random.get_state()[1], before)


@pytest.mark.parametrize("options", [{"missing": 1.0}, {"noise": -1.0}])
def test_bad_protocol(options):
    with pytest.raises(ValueError, match="noise must be"):
        systems.lorenz96(1, 3, **options)


def test_the_films_bob_hangs_at_the_pendulums_angle_and_keeps_its_energy():
    data, states, _ = systems.pendulum_film(5, 30, pixels=32, noise=0)
    grid, frames = np.linspace(-1, 1, 32), data.values.numpy().reshape(5, 30, 32, 32)
    across, down = frames.sum(2) @ grid, frames.sum(3) @ grid
    np.testing.assert_allclose(np.arctan2(across, down), states[..., 0], atol=0.03)
    energy = states[..., 1] ** 2 / 2 - 4 * np.cos(states[..., 0])
    assert np.ptp(energy, axis=1).max() < 1e-4


def test_a_passing_bob_is_no_outlier():
    assert not glitches(systems.pendulum_film(20, 30).data.values.numpy()).any()
