"""The time and interpolated controls are right at every RK4 stage. Simpson's rule is exact for their integrals."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import pyro_daoden as dd

TIMES = 2 + 0.5 * np.arange(12)
PAST = 8
#: A control that the interpolation follows exactly, and its integral.
CURVES = {
    "linear": (lambda t: 3 - t, lambda t: 3 * t - t**2 / 2),
    "cubic": (lambda t: t**3 / 10 - t, lambda t: t**4 / 40 - t**2 / 2),
}


def exact_fit(kind, text="x' = u + t^2", **options):
    control, integral = CURVES[kind]
    states, controls = integral(TIMES) + TIMES**3 / 3, control(TIMES)[:, None]
    data = dd.Observations(
        states[:, None], times=TIMES, names=["x"], controls=controls, control_names=["u"], interpolation=kind
    )
    options |= {"obs_std": 1e-3, "process_noise": "none", "dtype": torch.float64}
    model = dd.StateSpaceModel.for_data(data, field=dd.ODE(text), **options)
    model.transition.noise.log_level.data.fill_(-20)
    return dd.Fit(model, dd.LaplaceGuide(model), data=data), data, states, controls


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("substeps", [1, 3])
@pytest.mark.parametrize("kind", CURVES)
def test_simulation(kind, substeps, kernels):
    result, _, states, controls = exact_fit(kind, substeps=substeps)
    with nullcontext() if kernels else dd.use_kernels(False):
        run = result.simulate(states[:1], len(TIMES) - 1, controls=controls, t0=TIMES[0])
    assert_allclose(run.values.ravel(), states[1:], rtol=1e-10)
    assert_allclose(run["time"], TIMES[1:])


@pytest.mark.parametrize("n_step", [1, 3])
@pytest.mark.parametrize("kind", CURVES)
def test_transition_of_a_window(kind, n_step):
    result, data, states, _ = exact_fit(kind)
    span = result.model.prepare(data[:, 5:]).span(n_step)
    last = result.guide.central().forecast(torch.tensor(states[-1 - n_step]).view(1, 1), span.at(-1))
    assert float(last) == pytest.approx(states[-1], rel=1e-10)


@pytest.mark.parametrize("kind", CURVES)
def test_forecast_through_a_trailing_gap(kind):
    result, _, states, controls = exact_fit(kind)
    values = np.where(np.arange(PAST) < PAST - 2, states[:PAST], np.nan)[:, None]
    past = dd.Observations(values, times=TIMES[:PAST], controls=controls[:PAST])  # the model knows the kind
    draws = result.forecast(past, len(TIMES) - PAST, controls=controls[PAST:])
    assert_allclose(draws.mean("draw").values.ravel(), states[PAST:], atol=0.01)


def test_two_rows_at_one_time_are_a_jump_of_the_control():
    times, controls = [0, 1, 2, 2, 3, 4.0], np.array([[0, 1, 2, 7, 7, 7.0]]).T
    data = dd.Observations(controls, times=times, controls=controls, interpolation="cubic")
    assert_allclose(data.bends[0, :, :, 0], [[1, 0, 0]] * 2 + [[0, 0, 0]] * 4, atol=1e-12)


def test_an_unknown_interpolation_is_refused():
    with pytest.raises(ValueError, match='"hold", "linear", "cubic", "smooth"'):
        dd.Observations(np.zeros((3, 1)), interpolation="spline")
