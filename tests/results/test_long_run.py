import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import pyro_daoden as dd


def autoregression(pole, seed, steps=100_000):
    return signal.lfilter([1], [1, -pole], np.random.default_rng(seed).normal(size=(steps, 1)), axis=0)


def test_the_spectral_distance_of_two_autoregressions_is_the_exact_one():
    turn = np.exp(1j * np.linspace(0, np.pi, 10_000))
    first, second = (1 / np.abs(1 - pole * turn) ** 2 for pole in (0.9, 0.2))
    exact = np.sqrt(1 - np.sqrt(first / first.sum() * second / second.sum()).sum())
    assert dd.spectral_distance(
        autoregression(0.9, 0), autoregression(0.2, 1), smoothing=100
    ) == pytest.approx(exact, abs=0.01)


def test_two_tones_share_nothing_and_a_phase_is_no_difference():
    time = np.arange(2000)[:, None] * 2 * np.pi
    assert dd.spectral_distance(np.sin(time / 20), np.sin(time / 5)) == pytest.approx(1)
    assert dd.spectral_distance(np.sin(time / 20), 7 + 3 * np.cos(time / 20)) == pytest.approx(0, abs=1e-6)


def test_a_run_that_comes_to_rest_is_far_from_a_tone():
    assert dd.spectral_distance(np.ones((500, 1)), np.sin(np.arange(500))[:, None]) > 0.9


def test_the_occupancy_distance_of_one_state_is_wassersteins():
    rng = np.random.default_rng(0)
    run, record = rng.uniform(0, 3, (5000, 1)), rng.normal(0, 2, (8000, 1))
    exact = stats.wasserstein_distance(run[:, 0], record[:, 0]) / record.std()
    assert dd.occupancy_distance(run, record) == pytest.approx(exact, rel=0.01)


def test_occupancy_sees_how_the_states_go_together():
    x = np.random.default_rng(0).normal(size=(4000, 1))
    assert dd.occupancy_distance(x * [1, -1], x * [1, 1]) > 0.4
    assert dd.occupancy_distance(x[::-1] * [1, 1], x * [1, 1]) == 0


@given(scale=st.floats(1e-3, 1e3), shift=st.floats(-100, 100))
@pytest.mark.parametrize("distance", [dd.spectral_distance, dd.occupancy_distance])
def test_units_change_neither(distance, scale, shift):
    run, record = np.random.default_rng(0).normal(size=(2, 3, 50, 2)).cumsum(2)
    run[0, 5:9] = np.nan
    assert distance(shift + run * [scale, 1], shift + record * [scale, 1]) == pytest.approx(
        distance(run, record), rel=1e-6
    )


@pytest.mark.parametrize("distance", [dd.spectral_distance, dd.occupancy_distance])
@pytest.mark.parametrize(
    ("run", "words"),
    [(np.ones((9, 3)), "same channels"), (np.ones(9), "shapes"), (np.full((9, 2), np.inf), "diverged")],
)
def test_bad_runs_are_refused(distance, run, words):
    with pytest.raises(ValueError, match=words):
        distance(run, np.ones((9, 2)))
