import importlib

import numpy as np
import pytest

from benchmarks.baselines import binn, scoring
from benchmarks.baselines.problem import Problem, interpolate
from benchmarks.baselines.quadratic import Quadratic
from pyro_daoden import systems
from pyro_daoden.results.scores import horizon, running_error

STATES = systems.lorenz63(24, 100, noise=0).states
CLEAN = Problem(STATES[:20], STATES[20:21], 0.01, False, np.full(3, 0.1), quick=True)


def lorenz(rho=28.0):
    coefficients = np.zeros((3, 10))
    coefficients[[0, 0, 1, 1, 1, 2, 2], [1, 2, 1, 2, 6, 3, 5]] = -10, 10, rho, -1, -1, -8 / 3, 1
    return Quadratic(CLEAN).having(coefficients)


def e4(model, states):
    return running_error(model.rollout(states[:, 0], 4), states)[:, 3].mean()


@pytest.mark.parametrize(
    ("name", "function", "needs", "tolerance"),
    [
        ("binn", "fit", None, 1e-3),
        ("sindy", "fit", "pysindy", 1e-3),
        ("sindy", "fit_weak", "pysindy", 5e-3),
        ("anda", "fit", None, 0.1),
    ],
)
@pytest.mark.filterwarnings("ignore:2 axes labeled")
def test_recovers_clean_lorenz63(name, function, needs, tolerance, monkeypatch):
    if needs:
        pytest.importorskip(needs, reason="needs the baselines extra")
    module = importlib.import_module(f"benchmarks.baselines.{name}")
    for grid in ("THRESHOLDS", "SMOOTHING", "HALF_WIDTHS", "DECAYS", "ANALOGS", "NOISE_FACTORS"):
        if hasattr(module, grid):
            monkeypatch.setattr(module, grid, getattr(module, grid)[:2])
    model, notes = getattr(module, function)(CLEAN)
    assert e4(model, STATES[21:]) < tolerance
    assert notes[0].startswith("Chose")


def test_shared_stencil_recovers_clean_lorenz96():
    states = systems.lorenz96(4, 20, sites=8, noise=0).states
    model, _ = binn.fit(Problem(states[:2], states[2:3], 0.05, True, np.zeros(8)))
    assert e4(model, states[3:]) < 0.01


def test_latent_ode_learns_and_exports_the_field_it_trained(monkeypatch):
    pytest.importorskip("torchdiffeq", reason="needs the baselines extra")
    from benchmarks.baselines import latent_ode

    monkeypatch.setattr(latent_ode, "STAGES", ((4, 80, 0.1),))
    model, _ = latent_ode.fit(CLEAN._replace(quick=False))
    assert e4(model, STATES[21:]) < 0.3 * e4(Quadratic(CLEAN), STATES[21:])


def test_scores_of_known_fields():
    assert scoring.lyapunov(lorenz(), STATES[:10, 0], 0.01, 4000).mean() == pytest.approx(0.91, abs=0.05)
    settings = {"lambda1": 0.91, "spread": 8.472, "ends": 23, "lyapunov_steps": 200, "lyapunov_starts": 2}
    wrong = lorenz(rho=34.0)
    whole = horizon(running_error(wrong.rollout(STATES[:, 0], 99), STATES), 8.472, 0.01, 0.91)
    assert scoring.score(wrong, STATES, STATES, 0.01, **settings)["pi"] == whole
    exploding = wrong.having(np.ones((3, 10)))
    assert np.isnan(scoring.score(exploding, STATES, STATES, 0.01, **settings)["lambda1"])


def test_interpolation_fills_gaps_ends_and_empty_channels():
    values = np.array([[np.nan, 1, np.nan, 3], [np.nan] * 4])[..., None]
    assert interpolate(values)[..., 0].tolist() == [[1, 1, 2, 3], [2, 2, 2, 2]]
