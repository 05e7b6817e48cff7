"""`posterior=` from end to end, against an exact answer."""

import decay
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from decay import DATA
from exact import linear_system
from pyro.nn import PyroSample

import pyro_daoden as dd
from pyro_daoden.inference.posterior import chains, procedure
from pyro_daoden.inference.posterior.target import Target
from pyro_daoden.inference.refinement.widths import WidthPosterior


def fit(data=DATA, **options):
    return dd.fit(data, steps=5, hidden_size=4, progress=False, **options)


@pytest.fixture(scope="module")
def gaussian():
    return fit(posterior="laplace", **decay.options())


@pytest.fixture(scope="module")
def sampled(gaussian):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chains, "_AMPLE_SIZE", 0)
        return gaussian.refine(posterior="mcmc")


def test_the_default_corrects_a_skewed_posterior(gaussian):
    result = gaussian.refine()
    assert "corrected by importance sampling" in result.notes[-1]
    right, rough = (decay.misplacement(own.parameters(num_samples=2_000)) for own in (result, gaussian))
    assert right < 0.025 and 0.05 < rough < 0.2


def test_the_default_warns_where_it_cannot_afford_to_correct(monkeypatch):
    monkeypatch.setattr(procedure, "can_adapt", lambda _: False)
    monkeypatch.setattr(procedure, "_POPULATION_SECONDS", 0.0)
    data = dd.Observations(np.random.default_rng(0).normal(size=(10, 1)), dt=1.0, names=["x"])
    ridge = dd.ODE("x' = a * b - x", params=dict.fromkeys("ab", dist.LogNormal(-3.0, 3.0)))
    with pytest.warns(UserWarning, match='not Gaussian.*posterior="mcmc"') as caught:
        fit(data, field=ridge)
    assert {warning.filename for warning in caught} == {__file__}


def test_a_population_samples_the_ridge_that_importance_sampling_cannot(monkeypatch):
    """The data fix a + b alone, which is a right angle in the logarithms. Quadrature gives the exact answer."""
    monkeypatch.setattr(procedure, "can_adapt", lambda _: False)
    times = np.arange(8.0)
    values = np.random.default_rng(0).normal(2 * times, 0.5)
    ridge = dd.ODE("x' = a + b", params=dict.fromkeys("ab", dist.LogNormal(0.0, 2.0)))
    data = dd.Observations(values[:, None], times=times, names=["x"])
    result = fit(data, field=ridge, initial={"x": 0}, obs_std=0.5, process_noise="none")
    assert "corrected by differential-evolution MCMC" in result.notes[0]
    log_a, log_b = np.meshgrid(*[np.linspace(-10, 1, 3_000)] * 2, indexing="ij")
    slope, information = values @ times / (times @ times), times @ times / 0.25
    density = np.exp(
        -information * (np.exp(log_a) + np.exp(log_b) - slope) ** 2 / 2 - (log_a**2 + log_b**2) / 8
    )
    drawn = np.log(result.parameters(num_samples=4_000)["a"].quantile([0.05, 0.25, 0.5, 0.75, 0.95]).values)
    reached = np.interp(drawn, log_a[:, 0], density.sum(1).cumsum() / density.sum())
    np.testing.assert_allclose(reached, [0.05, 0.25, 0.5, 0.75, 0.95], atol=0.05)


def test_mcmc_is_exact_and_reports_its_diagnostics(sampled):
    assert decay.misplacement(sampled.parameters()) < 0.065  # 3.5 standard errors of a median
    assert all(
        word in sampled.notes[-1] for word in ("NUTS", "R-hat", "effective sample size", "divergences")
    )
    assert sampled.equations().table["mean"].item() == pytest.approx(
        sampled.parameters(num_samples=4000)["rate"].mean().item(), rel=0.02
    )


def test_chains_that_have_not_mixed_give_a_warning_after_their_progress_bar(gaussian, monkeypatch, capsys):
    monkeypatch.setattr(chains, "_FEWEST_DRAWS", 100)
    monkeypatch.setattr(chains, "_MOST_DRAWS", 100)
    with pytest.warns(UserWarning, match="have not mixed"):
        gaussian.refine(posterior="mcmc", progress=True)
    assert "r_hat=" in capsys.readouterr().err


def test_an_interrupt_leaves_the_gaussian_and_says_so(gaussian, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(chains, "sample", interrupt)
    with pytest.warns(UserWarning, match="unchecked, since sampling was interrupted"):
        assert gaussian.refine(posterior="mcmc").refined


def test_the_draws_and_the_noise_priors_are_saved(sampled, tmp_path):
    sampled.save(tmp_path / "fit.pt")
    loaded = dd.load(tmp_path / "fit.pt")
    assert loaded.parameters(num_samples=200).equals(sampled.parameters(num_samples=200))
    assert loaded.model.priors().keys() == sampled.model.priors().keys()


def test_arviz_gets_real_chains_and_a_fresh_value_in_each_draw(sampled):
    az = pytest.importorskip("arviz")
    export = sampled.to_arviz(DATA, num_samples=795)
    rate = export["posterior"]["rate"]
    assert rate.shape == export["sample_stats"]["diverging"].shape == (10, 80) and len(np.unique(rate)) == 800
    assert 1 - 0.01 < float(az.rhat(export, var_names=["rate"])["rate"]) < 1.02
    logs = np.log([export["posterior"][name].values.ravel() for name in decay.PRIORS])
    (loc, scale), lp = (
        np.array([*decay.PRIORS.values()]).T[..., None],
        export["sample_stats"]["lp"].values.ravel(),
    )
    exact = decay.log_likelihood(*np.exp(logs)) - (((logs - loc) / scale) ** 2).sum(0) / 2
    assert np.median(abs(lp - exact - np.median(lp - exact))) < 1e-2


def test_forecasts_carry_the_uncertainty_of_the_noise(sampled):
    draws = sampled.parameters()
    rate, process, reading = (draws[name].values.ravel() for name in decay.PRIORS)
    # Far ahead, the variance of a reading is the mean of the diffusion's stationary variances.
    expected = np.mean(-(process**2) * np.expm1(-2 * rate * 60 * decay.DT) / (2 * rate) + reading**2)
    assert sampled.forecast(DATA, 60, num_samples=2_000)[:, :, -1].var() == pytest.approx(expected, rel=0.15)


def test_an_unrefined_fit_exports_its_coefficients_with_error_bars_to_arviz():
    pytest.importorskip("arviz")
    system = linear_system()
    data = system.simulate(4, 20)[0]
    result = dd.Fit(system.model, dd.LaplaceGuide(system.model), data=data)
    draws = result.to_arviz(data[:1], num_samples=400)["posterior"]["coefficients"].values.reshape(400, -1)
    assert len(np.unique(draws[:, 0])) == 400
    np.testing.assert_allclose(draws.std(0), result.equations().table.sd, rtol=0.2)


def test_a_horseshoe_on_the_coefficients_shrinks_those_that_are_absent():
    system = linear_system(operator=np.eye(2), obs_std=(0.1, 0.1), offset=(0, 0), process_std=(0.05, 0.05))
    data = system.simulate(6, 30)[0]
    field = dd.PolynomialField(2, degree=2, loc=torch.zeros(2), scale=torch.ones(2))
    pyro.nn.module.to_pyro_module_(field)
    field.tau = PyroSample(dist.HalfCauchy(0.1))
    field.lam = PyroSample(dist.HalfCauchy(1.0).expand((2, 6)).to_event(2))
    field.coefficients = PyroSample(lambda own: dist.Normal(0.0, own.tau * own.lam).to_event(2))
    result = dd.fit(data, field=field, steps=60, hidden_size=4, posterior="laplace", progress=False)
    terms = result.equations().table.query("state != ''")
    truth = [0, -0.5, 2.0, 0, 0, 0, 0, -1.5, -0.3, 0, 0, 0]
    assert result.refined and (abs(terms["mean"] - truth) < 3.5 * terms.sd).all() and terms.sd.max() < 0.1
    scales = np.median(result.parameters(num_samples=200)["transition.field.lam"], 0).ravel()
    assert scales[np.nonzero(truth)].min() > scales[np.equal(truth, 0)].max()


def test_a_width_that_is_fitted_at_zero_leaves_a_coefficient_uncertain():
    information, grid = 400.0, np.exp(np.linspace(-12, 3, 3_000))
    weights = (
        grid * (1 + grid**2 / 3) ** -2 / np.sqrt(1 + information * grid**2)
    )  # half-t prior, and evidence
    exact = weights @ (1 / (information + grid**-2)) / weights.sum()
    width = WidthPosterior.of(torch.tensor([[information]]).double(), torch.zeros(1).double()).equivalent()
    assert 1 / (information + width**-2) == pytest.approx(exact, rel=0.02) and exact > 0.5 / information


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"posterior": "nuts"}, '"mcmc"'), ({"posterior": "mcmc", "refine": False}, "Leave out")],
)
def test_a_wrong_choice_is_refused(options, remedy):
    with pytest.raises(ValueError, match=remedy):
        fit(**options)


def test_a_smoother_that_fails_near_the_estimate_does_not_narrow_the_error_bars(gaussian, monkeypatch):
    def only_close_by(target, vectors):
        far = (vectors - target.parameters.vector).abs().amax(1) > 0.02
        return everywhere(target, vectors).masked_fill(far, -torch.inf)

    everywhere = Target.__call__
    monkeypatch.setattr(Target, "__call__", only_close_by)
    with pytest.warns(UserWarning, match="smoother fails for most values"):
        draws = gaussian.refine().parameters()
    assert float(draws["rate"].std()) == pytest.approx(float(gaussian.parameters()["rate"].std()), rel=0.3)
