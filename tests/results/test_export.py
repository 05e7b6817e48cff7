import pickle
import sys

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import relaxation as known
import torch
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroModule, PyroSample
from scipy import stats

import pyro_daoden as dd
from pyro_daoden.model.parameters import CoefficientPosterior
from pyro_daoden.results.posterior import Posterior

az = pytest.importorskip("arviz")
FLAT = {
    "posterior_predictive": "predictions",
    "prior_predictive": "prior_predictions",
    "observed_data": "constant_data",
}


@pytest.fixture(scope="module")
def data():
    torch.manual_seed(0)
    values = known.simulate(known.model(states=2), 2, 25, missing=0.3)
    return dd.Observations([values[0], values[1, :20]], times=pd.date_range("2020-01-01", periods=25))


@pytest.fixture(scope="module")
def export(data):
    return known.fit(states=2).to_arviz(data, num_samples=300)


def test_groups_have_names_and_dates(export, data):
    mask = data.mask.numpy()
    for group, grid in (("posterior", "predictions"), ("prior", "prior_predictions")):
        assert export[group]["z"].dims == ("chain", "draw", "sequence", "time", "state")
        assert export[grid]["x"].dims == ("chain", "draw", "sequence", "time", "channel")
        assert export[grid]["x"][:, :, 0].notnull().all()
        assert export[f"{group}_predictive"]["x"].dims == ("chain", "draw", "observation")
        np.testing.assert_array_equal(
            export[f"{group}_predictive"]["x"], export[grid]["x"].values[:, :, mask]
        )
        assert export[group]["z"][:, :, 1, 20:].isnull().all()
    np.testing.assert_array_equal(export["constant_data"]["x"], data.values)
    np.testing.assert_array_equal(export["observed_data"]["x"], data.values[data.mask])
    np.testing.assert_array_equal(export["posterior"]["time"], pd.date_range("2020-01-01", periods=25))
    assert export["prior"]["z"].std() == pytest.approx(known.SPREAD, rel=0.05)


def test_the_log_likelihood_has_one_term_per_observed_value(export, data):
    terms = export["log_likelihood"]["x"]
    assert terms.sizes["observation"] == data.mask.sum()
    where = {name: terms[f"observation_{name}"] for name in ("sequence", "time")}
    x = export["constant_data"]["x"].sel(where | {"channel": terms["observation_channel"]})
    z = export["posterior"]["z"].rename(state="channel").assign_coords(channel=["x1", "x2"])
    z = z.sel(where | {"channel": terms["observation_channel"]})
    np.testing.assert_allclose(terms, stats.norm.logpdf(x, z, known.R), atol=1e-4)


def test_replicates_carry_the_emission_noise(export):
    noise = export["predictions"]["x"].values - export["posterior"]["z"].values
    assert np.nanstd(noise) == pytest.approx(known.R, rel=0.03)


def test_it_is_summarised_and_saved(export, tmp_path):
    assert len(az.summary(export, kind="stats", coords={"sequence": [0]})) == 25 * 2
    export.to_netcdf(tmp_path / "fit.nc")
    back = az.from_netcdf(tmp_path / "fit.nc")
    for group in (*FLAT, *FLAT.values(), "posterior", "prior", "log_likelihood"):
        assert back[group].equals(export[group])


@pytest.mark.parametrize(
    "labels",
    [
        {"sequence": 1, "channel": "x2"},
        {"sequence": 0, "time": "2020-01-04"},
        {"sequence": 0, "channel": "x1", "time": slice("2020-01-05", "2020-01-12")},
        {"channel": "x2"},
        {"channel": ["x1"], "sequence": [1]},
    ],
    ids=str,
)
def test_labels_select_what_they_do_in_the_grid_less_its_gaps(export, labels):
    part, grid = export.sel(**labels), export["constant_data"]["x"].sel(**labels)
    assert part["observed_data"]["x"].size == part["log_likelihood"]["x"].sizes["observation"] > 0
    np.testing.assert_array_equal(part["observed_data"]["x"], grid.values[grid.notnull()])


def test_a_selection_of_the_whole_export_reaches_every_group(export):
    copy = pickle.loads(pickle.dumps(export))
    chained = copy.sel(sequence=1).sel(channel="x2")
    for part in (copy.sel(sequence=1, channel="x2"), copy.isel(sequence=-1, channel=1), chained):
        seen = part["constant_data"]["x"].dropna("time")["time"]
        for flat, grid in FLAT.items():
            np.testing.assert_array_equal(part[flat]["x"]["time"], seen)
            np.testing.assert_array_equal(part[flat]["x"], part[grid]["x"].sel(time=seen))
    assert copy["observed_data"].equals(export["observed_data"])


def test_each_sequence_keeps_its_own_times():
    times = [[0.0, 1.0, 2.5], [4.0, 6.0]]
    data = dd.Observations([np.array([[1.0], [np.nan], [2.0]]), np.array([[3.0], [4.0]])], times=times)
    observed = known.fit().to_arviz(data, num_samples=2)["observed_data"]["x"]
    assert observed["times"].values.tolist() == [0.0, 2.5, 4.0, 6.0]
    assert observed[observed["sequence"] == 1].values.tolist() == [3.0, 4.0]


def test_chains_are_whole_and_in_order(monkeypatch, data):
    sample = Posterior.sample

    def numbered(self, data, count, distinct):
        draws = sample(self, data, count, distinct)
        draws.z[:] = 100.0 * torch.arange(count)[:, None, None, None]
        return draws

    monkeypatch.setattr(Posterior, "chains", 3)
    monkeypatch.setattr(Posterior, "sample", numbered)
    export = known.fit(states=2).to_arviz(data, num_samples=10)
    z, x = 100.0 * np.arange(12).reshape(3, 4), export["observed_data"]["x"].values[0]
    np.testing.assert_array_equal(export["posterior"]["z"][:, :, 0, 0, 0], z)
    np.testing.assert_allclose(export["predictions"]["x"][:, :, 0, 0, 0], z, atol=5 * known.R)
    np.testing.assert_allclose(export["posterior_predictive"]["x"][..., 0], z, atol=5 * known.R)
    np.testing.assert_allclose(export["log_likelihood"]["x"][..., 0], stats.norm.logpdf(x, z, known.R), 1e-4)
    assert export["prior"].sizes["chain"] == 1


class UnknownRate(PyroModule):
    def __init__(self):
        super().__init__()
        self.rate = PyroSample(dist.LogNormal(-1.5, 0.5))

    def forward(self, z):
        return -self.rate * z


def test_priors_come_from_the_prior_and_from_the_autoguide():
    model = known.model(field=UnknownRate())
    guide = dd.BiLSTMGuide(model, parameter_guide=AutoNormal(model.priors, init_scale=0.01))
    export = dd.Fit(model, guide).to_arviz(np.zeros((3, 1)), num_samples=100)
    prior, posterior = (np.log(export[group]["transition.field.rate"]) for group in ("prior", "posterior"))
    assert prior.std() == pytest.approx(0.5, rel=0.3)
    assert posterior.std() == pytest.approx(0.01, rel=0.3)
    assert len(np.unique(posterior)) > 50


def test_polynomial_coefficients_are_in_the_units_of_the_data():
    field = dd.PolynomialField(2, loc=[1.0, -2.0], scale=[2.0, 0.5], time_scale=30.0)
    field.coefficients.data.normal_(0, 0.1)
    fit, mean = known.fit(states=2, field=field), field.coefficients.detach().flatten().double()
    fit._posterior.refinement = CoefficientPosterior(mean, torch.zeros(12, 1).double())
    found = fit.to_arviz(np.zeros((2, 2)), num_samples=2)["posterior"]["coefficients"][0, 0]
    terms = {"1": 1, "z1": 3, "z2": 5, "z1^2": 9, "z1*z2": 15, "z2^2": 25}
    slope = found.sel(term=list(terms)).values @ list(terms.values())
    np.testing.assert_allclose(slope, field(torch.tensor([3.0, 5.0])).detach(), rtol=1e-4)


def test_a_missing_arviz_is_explained(monkeypatch, data):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install"):
        known.fit(states=2).to_arviz(data)
