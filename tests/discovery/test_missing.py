"""`discover(physics=)`: the terms that known equations lack."""

import numpy as np
import pyro.distributions as dist
import pytest
from scipy.integrate import odeint

import pyro_daoden as dd
from pyro_daoden.discovery.missing import procedure

RATE = dist.LogNormal(-1.0, 1.5)
DECAY = dd.ODE("x' = -k * x", params={"k": RATE})
TIMES = np.linspace(0, 10, 50)


def record(rate, start, names, sd=0.05, seed=0):
    values = np.random.default_rng(seed).normal(odeint(lambda z, _: rate(*z), start, TIMES), sd)
    return dd.Observations(values[:, : len(names)], times=TIMES, names=names)


def discover(data, physics, **options):
    return dd.discover(data, physics=physics, progress=False, **options)


def assert_adds(result, truth, **parameters):
    table = result.equations().table.set_index(["state", "term"])
    assert {key for key in table.index if key[0]} == set(truth), result.equations()
    for key, value in (truth | {("", name): own for name, own in parameters.items()}).items():
        assert abs(table.loc[key, "mean"] - value) <= 4 * table.loc[key, "sd"] < abs(value), key


@pytest.fixture(scope="module")
def fed():
    return discover(record(lambda x: [1 - 0.5 * x], [5.0], ["x"], sd=0.02), DECAY)


def test_it_names_the_term_and_refits_the_known_parameter(fed):
    assert_adds(fed, {("x", "1"): 1.0}, k=0.5)
    assert fed.equations().table.probability[0] > 0.8 and fed.refined and fed.summary().ok
    assert str(fed.equations()).startswith("dx/dt = -k * x + (")
    assert fed.simulate([2.0], 50)[0, -1, 0] == pytest.approx(2.0, abs=0.05)


def test_the_mended_equations_are_saved_and_can_be_fitted_again(fed, tmp_path):
    fed.save(tmp_path / "fed.pt")
    loaded = dd.load(tmp_path / "fed.pt")
    assert (
        str(loaded.equations()) == str(fed.equations()) and len(loaded.candidates) == len(fed.candidates) > 1
    )
    again = dd.fit(fed.data, field=loaded.equations().ode(), progress=False, posterior="laplace")
    assert float(again.parameters()["k"].median()) == pytest.approx(0.5, abs=0.03)


def test_summary_points_to_it_when_equations_fail(fed):
    failed = dd.fit(
        fed.data, field=DECAY, process_noise="none", progress=False, posterior="laplace"
    ).summary()
    assert not failed.ok and "discover(data, physics=" in str(failed)


def test_nothing_is_missing_where_the_noise_only_grows_with_the_signal():
    clean = 100 * np.exp(-0.5 * TIMES)
    values = clean * (1 + 0.1 * np.random.default_rng(0).normal(size=len(TIMES)))
    result = discover(dd.Observations(values[:, None], times=TIMES, names=["x"]), DECAY)
    assert_adds(result, {}, k=0.5)
    assert result.parameters()["obs_share"].median() == pytest.approx(0.1, rel=0.3)
    assert result.candidates[0].probability > 0.8 and "No term is added" in str(result.equations())


def test_the_probability_is_that_of_the_exact_evidence():
    """With a known start and noise, x' = a + c t is a regression, whose two evidences quadrature gives."""
    values = np.random.default_rng(1).normal(TIMES + 0.012 * TIMES**2 / 2, 0.3)
    data = dd.Observations(values[:, None], times=TIMES, names=["x"])
    physics = dd.ODE("x' = a", params={"a": dist.Normal(0.0, 2.0)})
    result = discover(data, physics, terms=["t"], initial={"x": 0}, obs_std=0.3)
    (with_term,) = (own for own in result.candidates if "c1" in own.fit.parameters())
    width = float(with_term.fit.model.transition.field.params["c1"].scale)
    a, c = np.meshgrid(np.linspace(0.7, 1.3, 601), np.linspace(-0.1, 0.1, 601), indexing="ij")
    squares = sum((value - a * t - c * t**2 / 2) ** 2 for value, t in zip(values, TIMES)) / 0.3**2
    density = np.exp(-(squares - squares.min()) / 2 - a**2 / 8)
    ratio = (density / (np.pi * width * (1 + (c / width) ** 2))).sum() * (0.2 / 600) / density[:, 300].sum()
    assert 0.05 < ratio / (1 + ratio) < 0.95
    # The candidates may have a little process noise too.
    assert with_term.probability == pytest.approx(ratio / (1 + ratio), abs=0.15)


def test_drag_on_a_hidden_velocity():
    data = record(lambda x, v: [v, -4 * x - 0.3 * v * abs(v)], [2.0, 0.0], ["x"], sd=0.02)
    result = discover(data, dd.ODE("x'' = -k * x", params={"k": dist.LogNormal(1.0, 1.0)}))
    assert_adds(result, {("x'", "`x'`*abs(`x'`)"): -0.3}, k=4.0)


def test_waning_immunity_from_gappy_weekly_counts():
    def rates(z, _):
        infections = 1.5 * z[0] * z[1] / 1e4
        return [-infections + 0.08 * z[2], infections - 0.5 * z[1], 0.5 * z[1] - 0.08 * z[2], infections]

    weeks, rng = np.arange(50.0), np.random.default_rng(0)
    cases = np.r_[np.nan, rng.poisson(np.diff(odeint(rates, [9_980, 10, 10, 0], weeks)[:, 3]))]
    cases[rng.random(50) < 0.2] = np.nan
    sir = dd.ODE(
        "S' = -b*S*I/10000 \n I' = b*S*I/10000 - g*I \n R' = g*I",
        params={"b": dist.LogNormal(0.0, 1.0), "g": RATE},
    )
    result = discover(
        dd.Observations(cases[:, None], times=weeks, names=["cases"]),
        sir,
        observe={"cases": "total(b*S*I/10000)"},
        emission="poisson",
        initial={"S": 9_980, "I": 10, "R": 10},
        positive=True,
        terms=["S", "I", "R"],
        conserved=["S", "I", "R"],
    )
    assert_adds(result, {("S", "R"): 0.08, ("R", "R"): -0.08}, b=1.5, g=0.5)


def test_a_term_that_is_not_finite_is_only_a_failed_candidate(fed):
    terms = ["1", "log(x - 2.01)", "exp(200*x)", "1/(x - 3)", "x/(K + x)"]
    result = discover(
        fed.data, DECAY, terms=terms, params={"K": dist.LogNormal(3.0, 0.3)}, signs={"x": {"1": 1}}
    )
    assert_adds(result, {("x", "1"): 1.0}, k=0.5)


def test_required_terms_stay_and_a_search_that_is_cut_short_says_so(fed, monkeypatch):
    monkeypatch.setattr(procedure, "_MOST_TERMS", 0)
    with pytest.warns(UserWarning, match="reached its limit"):
        result = discover(fed.data, DECAY, terms=["x^2"], required=["1"])
    assert_adds(result, {("x", "1"): 1.0}, k=0.5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"physics": "x' = -x"}, "must be an ODE"),
        ({"physics": DECAY, "hidden": {"v": "x"}}, "Add hidden ones there"),
        ({"physics": DECAY, "terms": ["sin(k*x)"], "params": {"k": RATE}}, "have that name too"),
        ({"emission": "poisson"}, "emission only together with physics"),
    ],
)
def test_what_cannot_go_together_is_refused(fed, options, words):
    with pytest.raises(ValueError, match=words):
        dd.discover(fed.data, progress=False, **options)


def test_compartments_that_keep_their_total_are_offered_a_flow():
    data = record(lambda a, b, c: [0.3 * b - a, a - 0.8 * b, 0.5 * b], [1.0, 0, 0], list("ABC"), sd=0.01)
    chain = dd.ODE("A' = -a*A \n B' = a*A - b*B \n C' = b*B", params={"a": RATE, "b": RATE})
    assert_adds(discover(data, chain), {("A", "B"): 0.3, ("B", "B"): -0.3}, a=1.0, b=0.5)
