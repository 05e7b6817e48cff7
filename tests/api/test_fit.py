import random

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from exact import waves
from pyro.infer import RenyiELBO, Trace_ELBO, TraceMeanField_ELBO
from pyro.nn import PyroModule, PyroSample
from torch import nn

import pyro_daoden as dd
from pyro_daoden.data import statistics
from pyro_daoden.inference import plan

pytestmark = pytest.mark.filterwarnings("ignore::pyro_daoden.WeightCollapseWarning")


def fit(data, **options):
    return dd.fit(data, **{"steps": 30, "hidden_size": 8, "progress": False} | options)


def decay(times, sequences, *, push=0.0, seed=0):
    """dz/dt = -0.7 z + push in closed form, and noisy readings of it."""
    rng = np.random.default_rng(seed)
    rest = push / 0.7
    z = rest + (rng.uniform(-3, 3, (sequences, 1, 1)) - rest) * np.exp(-0.7 * np.asarray(times)[..., None])
    return z + 0.05 * rng.normal(size=z.shape)


def coefficient(result, term, state=None):
    table = result.equations().table
    return table[(table.term == term) & ((table.state == state) | (state is None))].iloc[0]


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(0.3))

    def forward(self, z):
        return -self.rate * z


class UncertainDecay(PyroModule):
    def __init__(self):
        super().__init__()
        self.rate = PyroSample(dist.LogNormal(-1.0, 1.0))

    def forward(self, z):
        return -self.rate * z


RECIPES = {
    "elbo": {},
    "iwae": {"objective": "iwae"},
    "fivo": {"objective": "fivo"},
    "map": {"method": "map"},
    "determ": {"method": "determ"},
    "enks": {"method": "enks", "steps": 4},
    "n-step, annealed": {"max_n_step": 3, "anneal": 10},
    "IWAE": {"objective": dd.IWAE(3)},
    "Trace_ELBO": {"objective": Trace_ELBO(num_particles=2, vectorize_particles=True, max_plate_nesting=1)},
    "TraceMeanField_ELBO": {"objective": TraceMeanField_ELBO()},
    "RenyiELBO": {"objective": RenyiELBO(num_particles=3, max_plate_nesting=1)},
    "mlp": {"field": "mlp"},
    "student": {"emission": "student"},
}


@pytest.mark.parametrize("name", RECIPES)
def test_every_recipe_learns_a_decay(name):
    clean = decay(0.2 * np.arange(10), 12)
    result = fit(dd.Observations(clean, dt=0.2), **{"refine": False, "lr": 0.08, "degree": 1} | RECIPES[name])
    assert np.isfinite(result.history.loss).all() and not result.refined
    # A field that learned nothing would stay at ±2.
    np.testing.assert_allclose(result.simulate([[2.0], [-2.0]], 5)[:, -1, 0], [0.99, -0.99], atol=0.45)
    assert np.abs(result.reconstruct(clean, num_samples=20).values.mean(0) - clean).mean() < 0.3


@pytest.mark.parametrize("method", ["map", "determ", "enks"])
def test_every_method_can_be_refined(method):
    data = dd.Observations(decay(0.2 * np.arange(10), 12), dt=0.2)
    result = fit(data, method=method, refine=True, steps=3, degree=1)
    assert result.refined and coefficient(result, "x1")["mean"] == pytest.approx(-0.7, abs=0.04)


def test_a_rate_and_its_prior_get_the_least_squares_answer():
    times = 0.2 * np.arange(10)
    values, rates = decay(times, 12), np.linspace(0.6, 0.8, 2001)
    curves = np.exp(-rates[:, None] * times)
    squares = (values**2).sum() - ((values[..., 0] @ curves.T) ** 2).sum(0) / (curves**2).sum(1)
    weights = np.exp(-(squares - squares.min()) / 2 / 0.05**2)
    mean = np.average(rates, weights=weights)
    sd = np.sqrt(np.average((rates - mean) ** 2, weights=weights))
    for field in (Decay(), UncertainDecay()):
        result = fit(values, dt=0.2, field=field, obs_std=0.05, process_noise="none", refine=True)
        rate = coefficient(result, "rate")
        assert rate["mean"] == pytest.approx(mean, abs=0.5 * sd) and rate.sd == pytest.approx(sd, rel=0.15)
        assert result.simulate([1.0], 5).values[0, -1, 0] == pytest.approx(np.exp(-mean), abs=0.005)


def test_known_physics_gets_a_residual():
    known = Decay().requires_grad_(False)
    result = fit(decay(0.2 * np.arange(10), 12), dt=0.2, physics=known, degree=1, posterior="laplace")
    assert coefficient(result, "x1")["mean"] == pytest.approx(-0.4, abs=0.04)


def test_controls_drive_the_field():
    push = np.random.default_rng(1).normal(size=(12, 1, 1))
    data = dd.Observations(decay(0.2 * np.arange(10), 12, push=push), dt=0.2, controls=push.repeat(10, 1))
    assert coefficient(fit(data, degree=1), "u1")["mean"] == pytest.approx(1, abs=0.06)


def test_irregular_and_ragged_series():
    times = np.random.default_rng(1).uniform(0.05, 0.4, (12, 12)).cumsum(1)
    values, lengths = decay(times, 12), range(1, 13)
    data = dd.Observations(
        [v[:n] for v, n in zip(values, lengths)], times=[t[:n] for t, n in zip(times, lengths)]
    )
    assert coefficient(fit(data, degree=1), "x1")["mean"] == pytest.approx(-0.7, abs=0.06)


def test_a_hidden_state_lets_one_channel_oscillate():
    values = waves(6, 45, 1, missing=0)
    result = fit(values[:, :35], state_dim=2, degree=1, obs_std=0.05)
    future = result.forecast(values[:, :35], 10, num_samples=20).median("draw")
    assert list(result.reconstruct(values, num_samples=1).state) == ["x1", "h1"]
    assert np.abs(future.values - values[:, 35:]).mean() < 0.15


def test_hundreds_of_tiny_series_without_a_complete_row():
    rng = np.random.default_rng(0)
    values = np.concatenate([decay([0, 0.5, 1], 300, seed=seed) for seed in (1, 2)], -1)
    np.put_along_axis(values, rng.integers(2, size=(300, 3, 1)), np.nan, -1)
    result = fit([series[: rng.integers(2, 4)] for series in values], dt=0.5, degree=1, steps=60)
    for name in ("x1", "x2"):
        assert coefficient(result, name, name)["mean"] == pytest.approx(-0.7, abs=0.06)


def test_one_long_series_in_a_dated_table():
    frame = pd.DataFrame(waves(1, 400)[0], index=pd.date_range("2000-01-01", periods=400), columns=["a", "b"])
    result = fit(frame, degree=1)
    slopes = result.equations().table.query("term != '1'")["mean"].to_numpy().reshape(2, 2)
    np.testing.assert_allclose(np.sort_complex(np.linalg.eigvals(slopes)).imag, [-0.3, 0.3], atol=0.005)
    assert result.history.held_out.notna().any()


def test_a_constant_channel_is_named_and_does_no_harm():
    values = np.concatenate([decay(0.2 * np.arange(10), 12), np.full((12, 10, 1), 5.0)], -1)
    with pytest.warns(UserWarning, match="'x2' is constant"):
        result = fit(values, dt=0.2)
    np.testing.assert_allclose(result.simulate([2.0, 5.0], 5)[0, -1], [0.99, 5], atol=0.08)


@pytest.mark.parametrize(
    "options",
    [{"refine": False}, {"degree": 1}, {"method": "determ"}, {"method": "enks", "steps": 3}],
    ids=str,
)
def test_units_do_not_change_the_fit(options):
    values, paths = waves(4, 12, 3), []
    for scale, dt in ((np.ones(3), 1.0), (np.array([0.01, 1, 100]), 3600.0)):
        result = fit(values * scale, dt=dt, dtype=torch.float64, **{"steps": 8} | options)
        paths.append(result.simulate(values[:, 0] * scale, 5).values / scale)
    assert paths[0].dtype == np.float64
    np.testing.assert_allclose(*paths, atol=2e-3)


def test_the_seed_alone_decides():
    losses = []
    for outer, seed in ((1, 0), (2, 0), (1, 1)):
        torch.manual_seed(outer)
        losses.append(fit(waves(), steps=3, seed=seed, refine=False).history.loss.tolist())
    assert losses[0] == losses[1] != losses[2]


@pytest.mark.parametrize(
    "options", [{}, {"method": "enks"}, {"field": UncertainDecay()}], ids=["full", "enks", "priors"]
)
def test_global_state_is_untouched(options, capsys):
    def state():
        store = {name: value.tolist() for name, value in pyro.get_param_store().items()}
        streams = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        modes = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
        return store, streams, modes, pyro.settings.get()

    with pyro.get_param_store().scope():
        pyro.param("mine", torch.tensor(3.0))
        before = state()
        result = fit(decay(0.2 * np.arange(6), 10), dt=0.2, steps=2, **options)
        assert state() == before and len(result.history) == 2
    assert capsys.readouterr().out == ""


def test_fit_works_where_gradients_are_switched_off():
    expected = fit(waves(), steps=3, refine=False).history
    with torch.no_grad():
        assert fit(waves(), steps=3, refine=False).history.equals(expected)


@pytest.mark.parametrize("shape", [(600, 10), (1, 6000)], ids=["many", "long"])
@pytest.mark.parametrize("method", ["full", "enks"])
def test_a_memory_mapped_file_is_never_read_whole(tmp_path, monkeypatch, shape, method):
    np.save(tmp_path / "x.npy", waves(*shape))
    data, sizes = dd.Observations(np.load(tmp_path / "x.npy", mmap_mode="r")), []
    # The limits shrink with the file, which stands for one that is larger than memory.
    monkeypatch.setattr(statistics.sample, "__defaults__", (1000,))
    monkeypatch.setattr(plan, "_MOST_HELD_OUT_ENTRIES", 500)
    monkeypatch.setattr("pyro_daoden.data.arrays.SCAN_ENTRIES", 1000)
    monkeypatch.setattr("pyro_daoden.inference.em._STEPS_PER_PASS", 500)
    monkeypatch.setattr("pyro_daoden.inference.refinement.procedure.SEARCH_WORK", 1)
    monkeypatch.setattr("pyro_daoden.inference.refinement.procedure.FINAL_WORK", 1)
    read = vars(dd.Observations)["values"].func

    def counted(self):
        sizes.append(np.prod(self.shape))
        return read(self)

    monkeypatch.setattr(vars(dd.Observations)["values"], "func", counted)
    fit(data, steps=2, degree=1, method=method).save(tmp_path / "fit.pt")
    assert isinstance(data._raw, np.memmap) and 0 < max(sizes) <= data._raw.size / 4


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "vae"}, "method must be"),
        ({"objective": "kl"}, "objective must be"),
        ({"method": "map", "objective": "iwae"}, "needs method"),
        ({"steps": 0}, "steps must be"),
        ({"batch_size": 2.5}, "batch_size must be"),
        ({"lr": float("nan")}, "lr > 0"),
        ({"dt": 0.1}, "Pass dt to Observations"),
        ({"method": "enks", "field": UncertainDecay()}, "without priors"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(dd.Observations(waves()), **options)


def test_single_steps_are_refused():
    with pytest.raises(ValueError, match="single step"):
        fit(waves(5, 1))


@pytest.mark.parametrize(("method", "default", "other"), [("determ", 2, 0), ("map", 0, 2)])
def test_only_determ_anneals_unless_told(method, default, other):
    data = dd.Observations(decay(0.2 * np.arange(10), 12), dt=0.2)
    untold, same, different = (
        fit(data, method=method, steps=12, **told).history.loss.tolist()
        for told in ({}, {"anneal": default}, {"anneal": other})
    )
    assert untold == same != different
