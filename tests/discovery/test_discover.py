"""`discover` as its users call it."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import sympy
import torch
from scipy.integrate import solve_ivp

import pyro_daoden as dd
from pyro_daoden.discovery import finishing
from pyro_daoden.inference.refinement import free_runs
from pyro_daoden.inference.refinement.free_runs import Course
from pyro_daoden.results.forecasts import ahead

PREDATION = {("x", "x"): 1.1, ("x", "x*y"): -0.4, ("y", "y"): -0.4, ("y", "x*y"): 0.1}


def solved(rate, start, times):
    return solve_ivp(rate, times[[0, -1]], start, t_eval=times, rtol=1e-10, atol=1e-12).y.T


def noisy(z, sd, seed=0):
    return z + sd * np.random.default_rng(seed).normal(size=z.shape)


def discover(values, times, names, controls=None, **options):
    data = dd.Observations(values, times=times, names=names, controls=controls)
    return dd.discover(data, progress=False, **options)


def assert_has(result, truth):
    table = result.equations().table
    table = table[table.state != ""].set_index(["state", "term"])
    assert set(table.index) == set(truth), result.equations()
    for key, value in truth.items():
        assert abs(table.loc[key, "mean"] - value) <= 4 * table.loc[key, "sd"] < 0.5 * abs(value), key


@pytest.fixture(scope="module")
def predation():
    """At irregular times, with gaps."""
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.05, 0.3, 150))
    z = solved(lambda _, z: [1.1 * z[0] - 0.4 * z[0] * z[1], 0.1 * z[0] * z[1] - 0.4 * z[1]], [8, 2], times)
    return np.where(rng.random(z.shape) < 0.2, np.nan, noisy(z, 0.1)), times, ["x", "y"]


@pytest.fixture(scope="module")
def found(predation):
    return discover(*predation)


def test_it_finds_the_terms_and_says_how_sure_they_are(found):
    assert_has(found, PREDATION)
    assert (found.equations().table.probability > 0.9).all() and found.refined and found.summary().ok
    assert "is constant" in str(found.equations()) and "no process noise" in str(found.equations())
    best, *others = (candidate.probability for candidate in found.candidates)
    assert best > 0.5 and others == sorted(others, reverse=True) and 0.9 < best + sum(others) <= 1 + 1e-9


def test_simulate_follows_the_printed_equations(found):
    rates = sympy.lambdify([sympy.symbols("x y")], list(found.equations().sympy().values()))
    run = found.simulate([3.0, 1.0], 30)
    expected = solved(lambda _, z: rates(z), [3.0, 1.0], np.r_[0, run.time.values])[1:]
    np.testing.assert_allclose(run[0], expected, rtol=1e-4)
    draws, table = found.parameters(num_samples=400), found.equations().table
    np.testing.assert_allclose([draws[f"c{k}"].std() for k in (1, 2, 3, 4)], table.sd, rtol=0.3)


def test_other_units_give_the_same_answer(found, predation):
    values, times, names = predation
    other = discover(values * [1e4, 1e-3], times * 3600, names).equations().table
    table = found.equations().table
    assert list(other.term) == list(table.term)
    np.testing.assert_allclose(other["mean"] * 3600 * [1, 1e-3, 1, 1e4], table["mean"], rtol=1e-3)


def test_a_saved_result_is_whole(found, tmp_path):
    found.save(tmp_path / "found.pt")
    loaded = dd.load(tmp_path / "found.pt")
    assert str(loaded.candidates) == str(found.candidates) and loaded.notes == found.notes
    np.testing.assert_array_equal(loaded.simulate([3.0, 1.0], 5), found.simulate([3.0, 1.0], 5))


def test_any_names_survive_the_way_to_an_ode_and_back(predation):
    names, before = ["prey #1 (`k`)", "c1"], torch.random.get_rng_state()
    keys = set(pyro.get_param_store().keys())
    result = discover(*predation[:2], names)
    assert torch.equal(before, torch.random.get_rng_state()) and keys == set(pyro.get_param_store().keys())
    assert list(map(str, result.equations().sympy())) == names
    again = (
        dd.fit(result.data, field=result.equations().ode(), posterior="laplace", progress=False)
        .equations()
        .table
    )
    np.testing.assert_allclose(again["mean"], list(PREDATION.values()), rtol=0.03)


def test_an_angle_under_proportional_noise():
    times = np.linspace(0, 20, 200)
    z = solved(lambda _, z: [z[1], -2 * np.sin(z[0]) - 0.1 * z[1]], [2.8, 0], times)
    result = discover(noisy(z, 0.05 * z), times, ["x", "y"])
    assert_has(result, {("x", "y"): 1, ("y", "y"): -0.1, ("y", "sin(x)"): -2})
    assert result.parameters(num_samples=50)["obs_share"].median("draw").values == pytest.approx(
        0.05, rel=0.2
    )
    assert np.abs(result.reconstruct(result.data).mean("draw")[0] - z).max() < 0.1


def test_a_saturating_term_under_outliers():
    times = np.linspace(0, 12, 60)
    z = np.stack([solved(lambda _, x: -2 * x / (1.5 + x), [dose], times) for dose in (3, 8, 15)])
    result = discover(z + 0.03 * np.random.default_rng(0).standard_t(2, z.shape), times, ["x"])
    assert_has(result, {("x", "x/(k1 + x)"): -2})
    assert result.model.emission.family == "student"
    assert result.equations().table["mean"].iloc[-1] == pytest.approx(1.5, rel=0.05)


def test_a_hidden_velocity_and_a_smooth_control():
    times = np.arange(200) * 0.3

    def force(t):
        return np.sin(1.3 * t) + np.cos(2.9 * t) + np.sin(0.4 * t)

    x = solved(lambda t, z: [z[1], -4 * z[0] - 0.3 * z[1] + force(t)], [1, 0], times)[:, :1]
    result = discover(noisy(x, 0.01), times, ["x"], force(times))
    assert_has(result, {("x", "v"): 1, ("v", "x"): -4, ("v", "v"): -0.3, ("v", "u1"): 1})
    assert result.model.units.interpolation == "cubic" and str(result.equations()).startswith("dx/dt = v\n")


@pytest.mark.filterwarnings("ignore:The data cannot tell")
def test_the_law_of_a_process_noise():
    rng, x = np.random.default_rng(0), [1.0]
    for _ in range(1499):
        x.append(x[-1] + 0.05 * (1 - x[-1]) + 0.1 * x[-1] * rng.normal())
    result = discover(np.array(x)[:, None], 0.05 * np.arange(1500), ["x"])
    assert "*exp(" in str(result.equations())
    with torch.no_grad():
        steps = result.simulate(np.repeat([[0.6], [1.8]], 1000, 0), 1, stochastic=True).values.reshape(2, -1)
    assert steps.std(1) == pytest.approx([0.06, 0.18], rel=0.25)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sequences, steps", [(1, 1500), (200, 8)])
def test_a_noisy_relaxation_gets_no_further_terms_states_or_kinds_of_noise(sequences, steps):
    rng, carry = np.random.default_rng(0), np.exp(-0.2)
    z = [rng.normal(size=sequences)]
    for _ in range(steps - 1):
        z.append(carry * z[-1] + np.sqrt(1 - carry**2) * rng.normal(size=sequences))
    result = discover(noisy(np.array(z).T[..., None], 0.5, seed=1), 0.2 * np.arange(steps), ["x"])
    (row,) = result.equations().table.itertuples()
    assert row.term == "x" and abs(row.mean + 1) < 3 * row.sd < 0.5
    assert "is constant" in str(result.equations()) and "exp(" not in str(result.equations())


@pytest.mark.filterwarnings("error")
def test_many_short_sequences_on_a_thin_cycle_do_not_favour_a_contracting_field():
    times = 0.2 * np.arange(1500)
    z = solved(lambda _, z: [z[1], (1 - z[0] ** 2) * z[1] - z[0]], [2.0, 0], times).reshape(100, 15, 2)
    table = discover(noisy(z, 0.3), times[:15], ["x", "y"]).equations().table
    assert list(zip(table.state, table.term)) == [("x", "y"), ("y", "x"), ("y", "y"), ("y", "x^2*y")]
    assert ((table["mean"] - [1, -1, 1, -1]).abs() < 3 * table.sd).all()


def test_error_bars_that_lack_the_noise_levels_come_with_a_warning(predation, monkeypatch):
    def fail(*_):
        raise FloatingPointError

    monkeypatch.setattr(finishing, "needs_refinement", lambda _: True)
    monkeypatch.setattr(finishing, "as_diffusion", fail)
    with pytest.warns(UserWarning, match="error bars are too narrow"):
        discover(*predation, terms=["x", "y", "x*y"])


def test_refining_keeps_the_runners_up(found, tmp_path):
    found.refine(posterior="laplace").save(tmp_path / "refined.pt")
    refined = dd.load(tmp_path / "refined.pt")
    assert [own.probability for own in refined.candidates] == [own.probability for own in found.candidates]
    np.testing.assert_allclose(refined.equations().table["mean"], list(PREDATION.values()), rtol=0.03)


def test_own_terms_with_a_conserved_total():
    times = np.linspace(0, 20, 60)
    z = solved(lambda _, z: [-z[0] * z[1], z[0] * z[1] - 0.3 * z[1], 0.3 * z[1]], [0.95, 0.05, 0], times)
    known = {
        "terms": ["S", "I", "R", "I*S", "I*R"],
        "signs": {"S": {"S*I": -1}},
        "conserved": ["S", "I", "R"],
    }
    result = discover(noisy(z, 0.01), times, list("SIR"), required={"S": ["S*I"], "I": ["S*I"]}, **known)
    assert_has(result, {("S", "I*S"): -1, ("I", "I*S"): 1, ("I", "I"): -0.3, ("R", "I"): 0.3})
    np.testing.assert_allclose(result.simulate([0.5, 0.4, 0.1], 20).sum("state"), 1)


def test_own_constants_and_a_required_term():
    times = np.linspace(0, 8, 80)
    z = solved(lambda _, x: 1 - 0.5 * x**1.7, [0.1], times)
    params = {"n": dist.Uniform(1.0, 3.0), "feed": 1}
    result = discover(noisy(z, 0.002), times, ["x"], terms=["feed", "x^n"], required=["t"], params=params)
    table = result.equations().table.set_index("term")
    assert list(table.index) == ["feed", "x^n", "t", "n"]
    assert (abs(table["mean"] - [1, -0.5, 0, 1.7]) < 4 * table.sd).all()


@pytest.fixture(scope="module")
def undecided():
    times = np.linspace(0, 1, 15)
    with pytest.warns(UserWarning, match="cannot tell several forms apart"):
        return discover(noisy(1 + 0.3 * times[:, None], 0.02), times, ["x"], terms=["1", "x", "sqrt(x)"])


def test_a_long_forecast_over_many_models_takes_no_more_loops_than_one_of_the_best(undecided, monkeypatch):
    loops = []

    def standing_still(bound, z, span, stochastic):
        loops.append(len(z))
        return z.unsqueeze(-2).repeat(1, 1, span.dt.shape[1], 1)

    monkeypatch.setattr(ahead, "rollout", standing_still)
    undecided.candidates[0].fit.forecast(undecided.data, 5_000, widen=False)
    alone = len(loops)
    loops.clear()
    undecided.forecast(undecided.data, 5_000, widen=False)
    assert alone <= len(loops) < alone + len(undecided.candidates)


def test_where_forms_cannot_be_told_apart_it_warns_and_forecasts_with_all(undecided):
    result = undecided
    torch.manual_seed(0)
    own = [
        candidate.fit.forecast(result.data, 30, num_samples=20)[:, 0, -1, 0]
        for candidate in result.candidates[:3]
    ]
    mean = np.average(
        [draws.mean() for draws in own], weights=[each.probability for each in result.candidates[:3]]
    )
    mixed = result.forecast(result.data, 30)[:, 0, -1, 0]
    assert abs(mixed.mean() - mean) < 0.05 and mixed.std() > 1.5 * own[0].std()


@pytest.mark.filterwarnings("ignore:The data cannot tell")
def test_it_warns_when_no_candidate_fits(predation):
    with pytest.warns(UserWarning, match="No candidate fits"):
        discover(*predation, terms=["1"])


def test_sparse_equations_warn_too():
    times = np.linspace(0, 1, 15)
    data = dd.Observations(noisy(1 + 0.3 * times[:, None], 0.02), times=times)
    model = dd.StateSpaceModel.for_data(data)
    with pytest.warns(UserWarning, match="cannot tell several forms apart"):
        dd.Fit(model, dd.LaplaceGuide(model), data=data).equations(sparse=True)


def test_runs_that_diverge_or_lose_the_cycle_do_not_count():
    phase = np.arange(400) / 5
    course = Course(np.c_[np.sin(phase), np.cos(phase)], np.array([400]))
    steps = np.arange(len(course.plan(1)[1]))[:, None]
    circle = np.hstack([np.sin(steps / 4), np.cos(steps / 4)])
    kept = [course.share_kept((circle * np.exp(rate * steps))[None]) for rate in (0, -0.003, 0.002, np.nan)]
    assert kept == [1, 0, 0, 0] and len(steps) > 700
    decay = Course(np.exp(-phase)[:, None], np.array([400]))
    assert not decay.settled and decay.share_kept(np.zeros((1, 399, 1))) == 1
    peaks = np.zeros((2, 399, 1))
    peaks[:, 100, 0] = 19, 21  # times the data's own peak
    assert decay.bounded(peaks).tolist() == [True, False]


@pytest.mark.parametrize("lost, stable", [(0, True), (4, True), (5, False)])
def test_refinement_bears_few_runs_that_diverge(found, lost, stable, monkeypatch):
    def rollout(*arguments, **options):
        runs = real_rollout(*arguments, **options)
        runs[:lost, -1] = torch.nan
        return runs

    real_rollout, bound = free_runs.rollout, found.guide.central()
    monkeypatch.setattr(free_runs, "rollout", rollout)
    with torch.no_grad():
        z = bound.standard(torch.as_tensor(found.reconstruct(found.data, num_samples=2).values[0]))
        assert free_runs.stays(bound, found.model.prepare(found.data), z) == stable


@pytest.mark.parametrize(
    "options, message",
    [
        ({"terms": "x"}, "must be a list"),
        ({"terms": ["X"]}, "Did you mean 'x'"),
        ({"terms": ["x/(K + x)"]}, "a prior in params"),
        ({"terms": {"z": ["x"]}}, "the states are"),
        ({"terms": ["x"], "params": {"K": 1}}, "No term reads"),
        ({"terms": ["x"], "signs": {"x": {"y": 1}}}, "no term on offer"),
        ({"signs": {"x": {"y": 2}}}, "1 or -1"),
        ({"conserved": "x + y"}, "two states or more"),
        ({"required": ["log(-x)"]}, "not finite"),
        ({"hidden": {"x": "y"}}, "is taken"),
        ({"seed": -1}, "seed"),
        ({"terms": [], "required": {"x": ["x", "x*y"]}, "signs": {"x": {"x*y": 1}}}, "contradict"),
    ],
)
def test_bad_options_are_named(predation, options, message):
    with pytest.raises(ValueError, match=message):
        discover(*predation, **options)


def test_sparse_equations_put_a_hidden_state_in_companion_form():
    times = np.arange(200) * 0.1
    x = solved(lambda _, z: [z[1], -4 * z[0] - 0.2 * z[1]], [1, 0], times)[:, :1]
    data = dd.Observations(noisy(x, 0.02), times=times, names=["x"])
    model = dd.StateSpaceModel.for_data(data, state_dim=2)
    table = dd.Fit(model, dd.LaplaceGuide(model), data=data).equations(sparse=True).table
    assert list(table) == ["state", "term", "mean", "sd"] and list(table.term) == ["h1", "x", "h1"]
    np.testing.assert_allclose(table["mean"], [1, -4, -0.2], rtol=0.05)


def test_precise_readings_show_their_own_noise_and_no_floor():
    times = np.linspace(0, 4, 100)
    result = discover(noisy(np.exp(-times)[:, None], 3e-6), times, ["x"], terms=["x"])
    assert float(result.parameters()["obs_std"].mean()) == pytest.approx(3e-6, rel=0.3)
    assert_has(result, {("x", "x"): -1})
    assert result.equations().table.sd[0] < 1e-5


@pytest.mark.filterwarnings("ignore:The search may", "ignore:The data cannot tell", "ignore:No candidate")
def test_a_hidden_state_that_the_samples_cannot_resolve_is_named():
    times = 0.3 * np.arange(60)
    values = noisy(np.exp(-0.2 * times)[:, None], 0.002)
    with pytest.warns(UserWarning, match="dies away between two samples"):
        discover(
            values,
            times,
            ["x"],
            hidden={"v": "x"},
            terms=["20*v + 4*x"],
            required=["20*v + 4*x"],
            signs={"v": {"20*v + 4*x": -1}},
        )
