"""Ordinary nuisances under default settings. Each result is held to the truth, or to the fit of the clean data."""

import numpy as np
import pyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import odeint
from scipy.special import softmax

import pyro_daoden as dd
from pyro_daoden.data.limits import limits_in
from pyro_daoden.data.outliers import glitches, outliers

QUIET = {"progress": False, "posterior": "laplace"}
TIMES = 0.25 * np.arange(40)
SPRING = "x' = y \n y' = -k*x - 0.2*y"


def spring():
    return dd.ODE(SPRING, params={"k": dist.LogNormal(0.0, 1.0)})


def swings(seed, starts=((1, 0), (0, 2))):
    states = np.stack([odeint(lambda z, _: (z[1], -1.5 * z[0] - 0.2 * z[1]), z, TIMES) for z in starts])
    return states, np.random.default_rng(seed).normal(states, 0.05)


def labelled(values):
    return dd.Observations(values, times=TIMES, names=["x", "y"])


@pytest.fixture(scope="module")
def spoiled():
    """One reading far off, one within the data's range, and a sensor that is stuck for three rows."""
    states, values = swings(0)
    values[0, 7, 0], values[1, 20, 1], values[1, 30:33, 0] = 9999, values[1, 20, 1] + 0.8, -55.5
    return states, values, dd.fit(labelled(values), field=spring(), **QUIET)


def test_outliers_are_named_and_leave_the_fit_of_the_other_readings(spoiled):
    _, values, fit = spoiled
    places = [(0, 7, 0), (1, 20, 1), (1, 30, 0), (1, 31, 0), (1, 32, 0)]
    expected = [
        [row, TIMES[step], "xy"[channel], values[row, step, channel]] for row, step, channel in places
    ]
    assert fit.set_aside.to_numpy().tolist() == expected
    assert "Set aside 5 readings" in repr(fit)
    others = values.copy()
    others[*np.transpose(places)] = np.nan
    ours, clean = (own.equations().table for own in (fit, dd.fit(labelled(others), field=spring(), **QUIET)))
    assert abs(ours["mean"] - clean["mean"]).max() < 0.3 * clean["sd"].min()
    np.testing.assert_allclose(ours["sd"], clean["sd"], rtol=0.1)


def test_they_stay_aside_in_the_model_in_windows_and_in_a_file(spoiled, tmp_path):
    states, values, fit = spoiled
    fit.save(tmp_path / "fit.pt")
    again, data = dd.load(tmp_path / "fit.pt"), labelled(values)
    assert again.set_aside.equals(fit.set_aside)
    assert abs(again.reconstruct(data).mean("draw").values - states).max() < 0.06
    assert int(again.model.prepare(data.windows(10)).mask.sum()) == values.size - 5


def test_such_a_fit_expects_outliers_in_new_data(spoiled):
    states, values = swings(1, [(-1, 1)])
    values[0, 12, 0] += 0.7
    with pytest.warns(UserWarning, match="set aside as outliers: x = .* at time 3[.]$"):
        assert abs(spoiled[2].reconstruct(labelled(values)).mean("draw").values - states).max() < 0.06


def test_and_in_one_new_row_of_a_running_filter(spoiled):
    states, values = swings(1, [(-1, 1)])
    values[0, 30, 0] += 3
    past = spoiled[2].filter(labelled(values)[:, :30])
    with pytest.warns(UserWarning, match="set aside as outliers"):
        now = spoiled[2].filter(labelled(values)[:, 30:31], start=past)
    assert abs(now["mean"].values - states[:, 30]).max() < 0.1


def test_a_given_emission_keeps_them_and_summary_names_them():
    values = swings(2)[1]
    values[0, 20, 0] += 3
    fit = dd.fit(labelled(values), field=spring(), emission="gaussian", **QUIET)
    assert fit.set_aside.empty
    assert fit.parameters().obs_std.sel(channel="x").mean() > 0.25
    assert "These readings are outliers: x = " in str(fit.summary())


def test_a_spike_that_the_model_explains_is_given_back():
    times = np.arange(60.0)
    dose = 1.0 * (times == 30)
    states = np.where(times > 30, 5 * (1 - np.exp(-2)) / 2 * np.exp(-2 * (times - 31).clip(0)), 0.0)
    values = np.random.default_rng(0).normal(states, 0.12)[:, None]
    assert glitches(values[None]).sum() == 1
    data = dd.Observations(
        values, dt=1.0, names=["x"], controls=dose, control_names=["u"], interpolation="hold"
    )
    ode = dd.ODE("x' = b*u - 2*x", params={"b": dist.LogNormal(1.0, 1.0)})
    fit = dd.fit(data, field=ode, process_noise="none", **QUIET)
    assert fit.set_aside.empty
    assert fit.parameters().b.mean() == pytest.approx(5, rel=0.15)


def test_an_own_loop_starts_from_scales_that_outliers_do_not_move():
    values = swings(3)[1]
    clean = dd.StateSpaceModel.for_data(labelled(values)).units
    values[:, 3::12, 0] = 500 + np.arange(8).reshape(2, 4)
    np.testing.assert_allclose(
        dd.StateSpaceModel.for_data(labelled(values)).units.scale, clean.scale, rtol=0.1
    )


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(0, 15))
def test_just_the_gross_errors_are_found_even_where_they_have_inflated_the_spread(seed, count):
    rng = np.random.default_rng(seed)
    errors, hit = rng.normal(size=300), np.isin(np.arange(300), rng.choice(100, count, replace=False) * 3)
    errors[hit] = rng.choice([-1, 1], count) * rng.uniform(20, 22, count)
    assert (outliers((errors / errors.std())[None, :, None]).ravel() == hit).all()


def test_a_misfit_and_a_noisy_spell_are_no_outliers():
    rng, time = np.random.default_rng(0), np.arange(400)
    bump = rng.normal(size=400) + 12 * np.exp(-(((time - 200) / 6) ** 2))
    spell = rng.normal(size=400) * (1 + 5 * np.exp(-(((time - 200) / 20) ** 2)))
    assert not outliers(np.stack([bump, spell], -1)[None]).any()


def test_a_burst_stays_aside_although_its_readings_agree():
    values = swings(5)[1]
    values[0, 10:16, 1] = 500 + np.arange(6)
    assert dd.fit(labelled(values), field=spring(), **QUIET).set_aside.value.tolist() == [*range(500, 506)]


def test_a_burst_is_found_but_neither_a_steep_decay_nor_a_sequence_at_another_level():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(8, 50, 3))
    values[2, 20:27, 0] += rng.normal(500, 50, 7)
    values[3, 10:, 1] += 1e4 * 0.3 ** np.arange(40)
    values[4, :, 2] += 500
    found = glitches(values)
    assert np.argwhere(found).tolist() == [[2, step, 0] for step in range(20, 27)]


def driven(inputs, times, delay=0.0):
    states = odeint(lambda x, t: -x + sum(own(t - delay) for own in inputs), [0.0], times, hmax=0.05)
    values = np.random.default_rng(0).normal(states, 0.02)
    names = list("uv")[: len(inputs)]
    given = {"controls": np.stack([own(times) for own in inputs], 1), "control_names": names}
    ode = dd.ODE("x' = -k*x + " + " + ".join(names), params={"k": dist.LogNormal(0.0, 1.0)})
    return values, given | {"times": times, "names": ["x"]}, ode


GRID = 0.5 * np.arange(80)
LEVELS = np.random.default_rng(1).normal(size=80)
INPUTS = {
    "cubic": lambda t: np.sin(t) + np.sin(0.4 * t),
    "hold": lambda t: LEVELS[np.clip(GRID.searchsorted(t, "right") - 1, 0, 79)],
    "linear": lambda t: np.interp(t, GRID, LEVELS),
}


@pytest.mark.parametrize("kinds", [["cubic"], ["hold"], ["linear"], ["cubic", "hold"]])
def test_the_interpolation_of_the_controls_is_found(kinds):
    values, given, ode = driven([INPUTS[kind] for kind in kinds], GRID)
    fit = dd.fit(dd.Observations(values, **given), field=ode, **QUIET)
    assert fit.data.interpolation == (kinds[0] if len(kinds) == 1 else tuple(kinds))
    assert f'"{kinds[0]}"' in repr(fit)
    assert fit.parameters().k.mean() == pytest.approx(1, abs=0.02)


def test_a_given_interpolation_is_obeyed():
    values, given, ode = driven([INPUTS["cubic"]], GRID)
    fit = dd.fit(dd.Observations(values, interpolation="hold", **given), field=ode, **QUIET)
    assert fit.data.interpolation == "hold"
    assert "Between samples" not in repr(fit)


def test_summary_names_a_delayed_input():
    values, given, ode = driven([INPUTS["hold"]], GRID, delay=1.5)
    fit = dd.fit(dd.Observations(values, **given), field=ode, process_noise="none", **QUIET)
    assert "after a delay, of about 3 steps" in str(fit.summary())


def two_decays(process, readings):
    """Uncoupled, and with these correlations of their noises."""
    rng, z = np.random.default_rng(0), np.zeros((8, 130, 2))
    for step in range(1, 130):
        z[:, step] = 0.8 * z[:, step - 1] + rng.multivariate_normal([0, 0], [[1, process], [process, 1]], 8)
    errors = rng.multivariate_normal([0, 0], [[1, readings], [readings, 1]], (8, 100))
    return dd.Observations(z[:, 30:] + 0.8 * errors, dt=0.2, names=["x", "y"])


@pytest.mark.parametrize(
    ("process", "readings", "found"),
    [(0.0, 0.0, []), (0.9, 0.0, ["process_correlation"]), (0.0, 0.9, ["obs_correlation"])],
)
def test_correlated_noise_is_found_and_makes_no_coupling(process, readings, found):
    draws = dd.fit(two_decays(process, readings), degree=1, **QUIET).parameters()
    assert [name for name in draws if name.endswith("correlation")] == found
    coupling = draws.coefficients.sel(equation="x", term="y")
    assert abs(coupling.mean()) < 2 * coupling.std() < 1


def test_a_given_diagonal_noise_is_obeyed_and_fails_its_check():
    ode = dd.ODE("x' = -k*x \n y' = -k*y", params={"k": dist.LogNormal(0.0, 1.0)})
    options = {"field": ode, "process_noise": "constant", "emission": "gaussian"}
    fit = dd.fit(two_decays(0.9, 0.0), **options, **QUIET)
    assert "process_correlation" not in fit.parameters()
    assert not fit.summary().table.set_index("check").ok["one-step correlation"]


def test_discover_finds_no_coupling_in_correlated_noise():
    fit = dd.discover(
        two_decays(0.9, 0.0), terms=["x", "y"], required={"x": ["x"], "y": ["y"]}, progress=False
    )
    assert fit.equations().table[["state", "term"]].to_numpy().tolist() == [["x", "x"], ["y", "y"]]
    assert fit.parameters().process_correlation.mean("draw")[0, 1] == pytest.approx(0.9, abs=0.1)


def test_discover_sets_a_gross_outlier_aside():
    values = swings(4)[1]
    values[1, 9, 1] = -999
    fit = dd.discover(labelled(values), progress=False)
    assert fit.set_aside.value.tolist() == [-999]
    np.testing.assert_allclose(fit.equations().table["mean"], [1, -1.5, -0.2], atol=0.04)


@pytest.mark.parametrize("offset", [4.0, -300.0])
def test_the_same_law_is_found_from_another_origin(offset):
    def rates(z, _):
        return z[0] * (1 - z[1]), z[1] * (z[0] - 1)

    states = np.stack([odeint(rates, z, TIMES) for z in ((2, 1), (0.5, 2.5))])
    data = labelled(np.random.default_rng(0).normal(states + offset, 0.05))
    table = dd.discover(data, hidden={}, progress=False).equations().table.set_index(["state", "term"])
    truth = {"1": -offset * (1 + offset), "x": 1 + offset, "y": offset, "x*y": -1}
    assert list(table.loc["x"].index) == list(truth)
    assert (abs(table.loc["x", "mean"] - list(truth.values())) < 3.5 * table.loc["x", "sd"]).all()
    assert table.loc[("x", "x*y"), "sd"] < 0.05


def test_a_double_well_has_the_posterior_of_a_filter_on_a_grid():
    rng, z, path, part = np.random.default_rng(3), 0.0, [], 0.02
    for _ in range(1000):
        path.append(z := z + part * (z - z**3) + 0.8 * part**0.5 * rng.normal())
    values, grid, rates = rng.normal(path[::10], 1.0), np.linspace(-3.5, 3.5, 141), np.linspace(-2, 3, 51)

    def log_posterior(rate):
        move = softmax(-((grid[:, None] - grid - part * (rate * grid - grid**3)) ** 2) / (1.28 * part), 0)
        move, belief, total = np.linalg.matrix_power(move, 10), softmax(-(grid**2) / 2), -(rate**2) / 8
        for value in values:
            belief = belief * np.exp(-((value - grid) ** 2) / 2)
            total, belief = total + np.log(belief.sum()), move @ belief / belief.sum()
        return total

    exact = softmax([log_posterior(rate) for rate in rates]) @ rates
    fit = dd.fit(
        dd.Observations(values[:, None], dt=0.2, names=["x"]),
        field=dd.ODE("x' = a*x - x^3", params={"a": dist.Normal(0.0, 2.0)}),
        obs_std=1.0,
        process_noise={"x": 0.8},
        initial={"x": dist.Normal(0.0, 1.0)},
        progress=False,
    )
    rate = fit.parameters().a
    assert "particle filter" in repr(fit)
    assert abs(rate.mean() - exact) < 0.3 * rate.std()


@pytest.mark.parametrize(("outflow", "positive"), [("sqrt(h)", True), ("h^0.5", None)])
def test_a_tank_that_runs_dry(outflow, positive):
    times = np.arange(25.0)
    levels = np.random.default_rng(0).normal((3 - 0.2 * times).clip(0) ** 2, 0.05)
    data = dd.Observations(levels[:, None], times=times, names=["h"])
    ode = dd.ODE(f"h' = -c*{outflow}", params={"c": dist.LogNormal(-1.0, 1.0)})
    fit = dd.fit(data, field=ode, positive=positive, process_noise="none", **QUIET)
    assert fit.parameters().c.mean() == pytest.approx(0.4, abs=0.01)
    assert fit.reconstruct(data).min() >= (0 if positive else -0.05)


@pytest.mark.parametrize(
    ("base", "transform", "low", "high"),
    [
        (dist.Uniform(-4.0, -1.5), dist.transforms.ExpTransform(), 0.2, np.exp(-1.5)),
        (dist.Beta(2.0, 1.0), dist.transforms.AffineTransform(1.0, -0.6), 0.4, 0.45),
        (dist.Exponential(1.0), dist.transforms.AffineTransform(0.4, 1.0), 0.4, 0.45),
    ],
)
def test_a_transformed_prior_keeps_its_support_against_the_data(base, transform, low, high):
    times = np.arange(12.0)
    values = np.random.default_rng(0).normal(10 * np.exp(-0.3 * times), 0.5)
    ode = dd.ODE("x' = -k*x", params={"k": dist.TransformedDistribution(base, [transform])})
    data = dd.Observations(values[:, None], times=times, names=["x"])
    fit = dd.fit(data, field=ode, initial={"x": 10}, obs_std=0.5, process_noise="none", **QUIET)
    rates = fit.parameters().k
    assert low < rates.median() < high
    assert rates.max() < high + 1e-6 if high < 0.3 else rates.min() > low - 1e-6


def test_a_noisy_measurement_of_a_control_does_not_weaken_its_effect(tmp_path):
    times = np.arange(300.0) / 2
    values, given, _ = driven([lambda t: np.sin(0.2 * t) + np.sin(0.5 * t)], times)
    given["controls"] = np.random.default_rng(1).normal(given["controls"], 0.1)
    ode = dd.ODE("x' = b*u - k*x", params=dict.fromkeys("bk", dist.LogNormal(0.0, 1.0)))
    data = dd.Observations(values, **given)
    fit = dd.fit(data, field=ode, **QUIET)
    assert fit.data.interpolation == "smooth"
    assert abs(fit.parameters().b.mean() - 1) < 3 * fit.parameters().b.std() < 0.2
    fit.save(tmp_path / "fit.pt")
    ahead = dd.load(tmp_path / "fit.pt").forecast(data[:, :250], 50, controls=given["controls"][250:])
    assert np.abs(ahead.mean("draw")[0] - values[250:]).mean() < 0.15


def test_a_smoothed_control_keeps_a_curve_that_has_no_noise_and_leaves_others_alone():
    times = np.sort(np.random.default_rng(0).uniform(0, 10, 60))
    controls = np.stack([np.sin(times), LEVELS[:60]], 1)
    smooth, exact = (
        dd.Observations(times[:, None], times=times, controls=controls, interpolation=[kind, "hold"]).bends
        for kind in ("smooth", "cubic")
    )
    np.testing.assert_allclose(smooth[:, :, :3], exact, atol=2e-3)
    assert smooth[:, :, 3, 0].abs().max() < 2e-3 and not smooth[..., 1].any()


def fading(seed, change):
    times = np.arange(0, 12, 0.2)
    values = change(np.random.default_rng(seed).normal(3 * np.exp(-0.8 * times), 0.3, (6, len(times))))
    return dd.Observations(values[..., None], times=times, names=["x"])


def test_readings_that_a_sensor_clips_count_as_censored(tmp_path):
    clipped, other = fading(0, lambda x: x.clip(0)), fading(1, lambda x: x.clip(0))
    options = {
        "field": dd.ODE("x' = c - k*x", params={"k": dist.LogNormal(0.0, 1.0), "c": dist.Normal(0.0, 1.0)})
    }
    fit = dd.fit(clipped, **options, **QUIET)
    assert "pile up at 0, so each counts as that or less" in repr(fit)
    draws = fit.parameters()
    for name, truth in {"k": 0.8, "c": 0.0, "obs_std": 0.3}.items():
        assert abs(draws[name].mean() - truth) < 3 * draws[name].std(), name
    fit.save(tmp_path / "fit.pt")
    seen = dd.load(tmp_path / "fit.pt").model.observations(other.windows(20))[:]
    assert (seen.censored == -1 * (seen.values == 0)).all()
    assert not dd.fit(clipped, emission="gaussian", **options, **QUIET).data.is_marked


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda x: x.clip(0.1, 2), [(0.1, -1), (2, 1)]),
        (lambda x: x, []),
        (lambda x: x.round(1), []),
        (lambda x: np.where(x < -0.3, -5, x), []),
        (lambda x: x.clip(max=2.9) * (np.arange(60) > 0) + 3 * (np.arange(60) == 0), []),
        (lambda x: 1.0 * (x > 1), []),
    ],
    ids=["both ends", "none", "rounded", "dropouts", "one first value", "a switch"],
)
def test_which_piles_are_limits(change, expected):
    assert [(own.value, own.side) for own in limits_in(fading(0, change))] == expected
