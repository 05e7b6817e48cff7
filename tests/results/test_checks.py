import numpy as np
import pyro.distributions as dist
import pytest
import relaxation as known
import torch
from scipy import special
from scipy.integrate import solve_ivp
from torch import nn

import pyro_daoden as dd
from pyro_daoden.results.checks.filtering import innovations
from pyro_daoden.results.checks.replicates import smoothed


def failed(summary):
    return set(summary.table["check"][~summary.table["ok"]])


def test_a_good_lorenz_fit_passes_and_a_small_obs_std_does_not():
    lorenz = dd.systems.lorenz63(20, 50)
    good = dd.fit(lorenz.data, steps=100, progress=False, obs_std=lorenz.obs_std).summary()
    assert good.ok
    assert str(good).startswith(f"All {len(good.table)} checks passed.")
    bad = dd.fit(
        lorenz.data, steps=60, progress=False, obs_std=lorenz.obs_std / 3, posterior="laplace"
    ).summary()
    assert not bad.ok
    assert "obs_std" in str(bad)


def test_a_quadratic_field_fails_on_van_der_pol():
    def field(_, z):
        return [z[1], 2 * (1 - z[0] ** 2) * z[1] - z[0]]

    rng, times = np.random.default_rng(0), 0.1 * np.arange(60)
    states = [solve_ivp(field, (0, 6), z, t_eval=times, rtol=1e-6).y.T for z in rng.uniform(-2, 2, (9, 2))]
    summary = dd.fit(rng.normal(states, 0.15), dt=0.1, steps=60, progress=False).summary()
    assert {"one-step pattern", "one-step whiteness"} <= failed(summary)
    assert "higher degree" in " ".join(str(summary).split())


def test_innovations_equal_the_kalman_filter_and_ignore_the_future():
    fit = known.fit(states=2)
    values, found = known.simulate(fit.model, 1, 80, missing=0.3), []
    for data in (values, values + 9.0 * (np.arange(80) >= 40)[:, None]):
        torch.manual_seed(0)
        found.append(innovations(fit._posterior.bound, fit.model.prepare(data)).ranks[0].numpy())
    np.testing.assert_array_equal(found[0][:40], found[1][:40])
    for channel, x in enumerate(values[0].T):
        mean, variance = (moment[:-1] for moment in known.kalman(x))
        exact = special.ndtr((x - mean) / np.sqrt(variance + known.R**2))
        np.testing.assert_allclose(found[0][:, channel], exact, atol=0.13)


def test_replicates_differ_by_the_emission_noise_and_free_runs_by_more():
    fit = known.fit()
    values = known.simulate(fit.model, 40, 50, missing=0.2)
    x = fit.replicate(values)
    assert (x.isnull() == np.isnan(values)).all()
    # Data and replicate are two independent readings of one state.
    assert (x - values).std() == pytest.approx(2**0.5 * known.R, rel=0.05)
    free = fit.replicate(values, free_running=True)
    assert (free - values)[:, :, 20:].std() == pytest.approx(
        2**0.5 * np.hypot(known.SPREAD, known.R), rel=0.1
    )


@pytest.mark.parametrize(
    ("wrong", "check"),
    [
        ({"q": 0.2, "r": 0.2}, "one-step coverage"),
        ({"q": 0.2, "r": 0.2}, "withheld coverage"),
        ({"q": 0.05}, "residual size"),
        ({"r": 2.0}, "one-step ranks"),
        ({"field": known.Relax(1.5)}, "one-step whiteness"),
        ({"field": known.Relax(0.0)}, "free-run spread"),
        ({"q": 2.0}, "free-run change"),
        ({"field": known.Relax(0.0)}, "free-run spectrum"),
        ({"field": known.Relax(-0.5)}, "free-run divergence"),
    ],
)
def test_each_check_can_fail(wrong, check):
    assert check in failed(known.fit(**wrong).summary(known.simulate(known.model(), 30, 40)))


def test_an_offset_is_named_with_its_direction_and_channel():
    fit = known.fit(states=2)
    summary = fit.summary(known.simulate(fit.model, 30, 40) + np.array([0.0, 2.0]))
    assert {"one-step bias", "free-run mean", "free-run occupancy"} <= failed(summary)
    table = summary.table[summary.table["check"] != "free-run occupancy"]  # which is of all states at once
    assert set(table["channel"][~table["ok"]]) == {"x2"}
    assert "predictions are too low" in str(summary)
    assert "runs below the data" in str(summary)


def test_a_certain_but_small_miss_passes_and_large_data_are_subsampled():
    summary = known.fit(q=0.52, r=0.43).summary(known.simulate(known.model(), 1800, 50))
    assert summary.ok
    assert summary.table["p"].min() < 1e-9
    assert "from 10,000 of 90,000 time steps" in str(summary)


def test_the_filter_finds_a_noise_free_state_from_a_prior_that_reaches_below_zero():
    fit = known.fit(family="lognormal", r=0.05, level=2.0, field=known.Relax(0.0), q=1e-4)
    values = 0.2 * np.exp(np.random.default_rng(0).normal(0, 0.05, (20, 20, 1)))
    found = innovations(fit._posterior.bound, fit.model.prepare(values)).ranks[:, 1:].numpy()
    assert (abs(found - 0.5) < 0.45).mean() == pytest.approx(0.9, abs=0.05)


def test_residuals_stay_finite_where_a_lognormal_state_is_negative():
    fit = known.fit(family="lognormal", r=0.05, level=2.0, field=known.Relax(0.0), q=0.1)
    draws = fit._posterior.sample(fit.model.observations(np.full((4, 20, 1), 2.0)), 10)
    draws.z[0, 0, 0] = -5.0
    (finding,) = smoothed(draws, False)
    assert finding.value > 1
    assert 0 <= finding.p <= 1


class Counts(nn.Module):
    def forward(self, z):
        return dist.Poisson(20 + 2 * z.clamp(min=-9))


@pytest.mark.parametrize(
    "options",
    [
        {"family": "student"},
        {"family": "lognormal", "r": 0.1, "level": 10.0, "field": known.Relax(0.0), "q": 0.2},
        {"states": 2, "channels": 1},
        {"states": 2, "channels": 1, "operator": torch.tensor([[1.0, 1.0]])},
        {"emission": Counts()},
        {"field": known.Relax(control_dim=1)},
    ],
    ids=["student", "lognormal", "hidden", "operator", "counts", "controls"],
)
def test_right_models_pass_with_irregular_times_gaps_and_padding(options):
    fit, rng = known.fit(**options), np.random.default_rng(0)
    extra = {"times": rng.uniform(0.5, 1.5, (20, 30)).cumsum(1)}
    if fit.model.units.control_names:
        extra["controls"] = rng.normal(size=(20, 30, 1))
    extra["values"] = known.simulate(fit.model, 20, 30, missing=0.3, **extra)
    ragged = {name: [row[: 30 - k] for k, row in enumerate(rows)] for name, rows in extra.items()}
    summary = fit.summary(dd.Observations(**ragged))
    assert summary.ok, summary
    assert summary.table["value"].notna().all()


@pytest.mark.parametrize("guide", [dd.LaplaceGuide, dd.BiLSTMGuide, dd.MAPGuide, dd.EnKSGuide])
def test_every_guide_serves_one_short_series_and_leaves_the_random_state(guide):
    model = known.model(states=2)
    fit = dd.Fit(model, guide(model), data=known.simulate(model, 1, 21))
    before = torch.get_rng_state()
    summary = fit.summary()
    assert torch.equal(before, torch.get_rng_state())
    assert summary.table.equals(fit.summary().table)
    assert summary.table["ok"][summary.table["check"].str.startswith("one-step")].all()
    assert ("withheld coverage" in set(summary.table["check"])) == (guide is not dd.MAPGuide)
    assert "gross faults" in str(summary)
    assert fit.forecast(np.zeros((1, 2)), 2, num_samples=3).notnull().all()


def test_missing_data_are_named():
    with pytest.raises(ValueError, match="holds no data"):
        known.fit().summary()
    with pytest.raises(ValueError, match="Pass more data"):
        known.fit().summary(np.zeros((3, 1)))


def test_the_error_of_parameters_from_few_data_is_no_fault_on_many_new_ones():
    """An offset of one standard error of a mean of 12 values is certain in 600 others, but is to be expected."""
    model = known.model(field=known.Relax(3.0), q=0.1)
    train, test = known.simulate(model, 1, 12), known.simulate(model, 3, 200) + 0.7 / 12**0.5
    estimated, given = (
        dd.Fit(model, dd.LaplaceGuide(model), data=data).summary(test) for data in (train, None)
    )
    assert "one-step bias" in failed(given) - failed(estimated)
