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

az = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


@pytest.fixture(scope="module")
def data():
    torch.manual_seed(0)
    values = known.simulate(known.model(states=2), 2, 25, missing=0.3)
    return dd.Observations([values[0], values[1, :20]], times=pd.date_range("2020-01-01", periods=25))


@pytest.fixture(scope="module")
def export(data):
    return known.fit(states=2).to_arviz(data, num_samples=300)


def test_groups_have_names_and_dates(export, data):
    for group in ("posterior", "prior"):
        assert export[group]["z"].dims == ("chain", "draw", "sequence", "time", "state")
        assert export[f"{group}_predictive"]["x"].dims == ("chain", "draw", "sequence", "time", "channel")
        assert export[group]["z"][:, :, 1, 20:].isnull().all()
    np.testing.assert_array_equal(export["observed_data"]["x"], data.values)
    np.testing.assert_array_equal(export["posterior"]["time"], pd.date_range("2020-01-01", periods=25))
    assert export["prior"]["z"].std() == pytest.approx(known.SPREAD, rel=0.05)


def test_the_log_likelihood_has_one_term_per_observed_value(export, data):
    terms = export["log_likelihood"]["x"]
    assert terms.sizes["observation"] == data.mask.sum()
    where = {name: terms[f"observation_{name}"] for name in ("sequence", "time")}
    x = export["observed_data"]["x"].sel(where | {"channel": terms["observation_channel"]})
    z = export["posterior"]["z"].rename(state="channel").assign_coords(channel=["x1", "x2"])
    z = z.sel(where | {"channel": terms["observation_channel"]})
    np.testing.assert_allclose(terms, stats.norm.logpdf(x, z, known.R), atol=1e-4)


def test_replicates_carry_the_emission_noise(export):
    noise = export["posterior_predictive"]["x"].values - export["posterior"]["z"].values
    assert np.nanstd(noise) == pytest.approx(known.R, rel=0.03)


def test_arviz_works_on_it(export, data, tmp_path):
    assert len(az.summary(export, kind="stats", coords={"sequence": [0]})) == 25 * 2
    assert az.loo(export).n_data_points == data.mask.sum()
    wide = known.fit(states=2, r=3.0).to_arviz(data, num_samples=300)
    assert az.compare({"wide": wide, "right": export}).index[0] == "right"
    if hasattr(az, "plot_ppc"):
        lines = az.plot_ppc(export, num_pp_samples=5).lines
        assert sum(np.isfinite(line.get_ydata()).sum() > 10 for line in lines) >= 6
    else:
        az.plot_ppc_dist(export, num_samples=5)
    export.to_netcdf(tmp_path / "fit.nc")
    back = az.from_netcdf(tmp_path / "fit.nc")
    for group in ("posterior", "posterior_predictive", "prior", "log_likelihood", "observed_data"):
        assert back[group].equals(export[group])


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
