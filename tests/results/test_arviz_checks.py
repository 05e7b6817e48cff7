"""ArviZ's own checks, on ragged sequences with half of the values missing, against exact answers."""

import numpy as np
import pytest
import relaxation as known
import torch
from matplotlib import pyplot
from scipy import stats

import pyro_daoden as dd
from pyro_daoden.results.posterior import Posterior

az = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")
OLD = az.__version__.startswith("0.")
R = 1.5  # no value decides its own state, so importance sampling can leave one out
LENGTHS, DRAWS = (70, 50, 30), 1000


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    torch.manual_seed(0)
    values = known.simulate(known.model(states=2, r=R), len(LENGTHS), max(LENGTHS), missing=0.5)
    return dd.Observations([sequence[:length] for sequence, length in zip(values, LENGTHS)])


def exported(data, chains=1, r=R):
    torch.manual_seed(0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Posterior, "chains", chains)  # independent draws are as good as any chains
        return known.fit(states=2, r=r).to_arviz(data, num_samples=DRAWS)


@pytest.fixture(scope="module", params=[1, 4], ids=["one chain", "four chains"])
def export(request, data):
    return exported(data, request.param)


@pytest.fixture(scope="module")
def too_noisy(data):
    return exported(data, r=3 * R)


@pytest.fixture(scope="module")
def exact(data):
    """The observed values, and the Normal of each given all the others."""
    sequence, time, channel = np.nonzero(data.mask.numpy())
    x = data.values[data.mask].double().numpy()
    together = (sequence == sequence[:, None]) & (channel == channel[:, None])
    states = together * known.SPREAD**2 * known.DECAY ** abs(time - time[:, None])
    precision = np.linalg.inv(states + R**2 * np.eye(len(x)))
    return x, stats.norm(x - precision @ x / precision.diagonal(), precision.diagonal() ** -0.5)


def axes(plot):
    return np.ravel(plot) if OLD else plot.viz["figure"].item().axes


def curves(plot):
    return [tuple(np.asarray(line.get_data(), float)) for ax in axes(plot) for line in ax.lines]


def loo_pit(export):
    return az.loo_pit(export, y="x") if OLD else az.loo_pit(export)["x"].values


def test_loo_is_the_exact_leave_one_out(export, exact):
    x, left_out = exact
    loo = az.loo(export, pointwise=True)
    terms = (loo.loo_i if OLD else loo.elpd_i).values
    assert loo.n_data_points == len(x)
    assert terms.sum() == pytest.approx(left_out.logpdf(x).sum(), abs=1.5)
    assert abs(terms - left_out.logpdf(x)).mean() < 0.03


def test_loo_pit_is_exact_and_so_uniform(export, exact):
    x, left_out = exact
    pit = loo_pit(export)
    assert abs(pit - left_out.cdf(x)).mean() < 0.02
    assert stats.kstest(pit, "uniform").pvalue > 0.05


def test_a_wrong_noise_level_loses_and_fails_loo_pit(export, too_noisy):
    assert az.compare({"wrong": too_noisy, "right": export}).index[0] == "right"
    assert stats.kstest(loo_pit(too_noisy), "uniform").pvalue < 1e-3


def test_the_loo_pit_plot_tells_right_from_wrong(export, too_noisy):
    def distance_from_uniform(export):
        plot = az.plot_loo_pit(export, y="x", ecdf=True) if OLD else az.plot_loo_pit(export)
        return max(abs(y).max() for _, y in curves(plot))

    assert distance_from_uniform(export) < 0.12 < 0.18 < distance_from_uniform(too_noisy)


def test_the_bayesian_p_value_tells_right_from_wrong(export, too_noisy, data):
    def p_value(export):
        if OLD:
            legend = az.plot_bpv(export, kind="t_stat", t_stat="std").get_legend()
            return float(legend.texts[0].get_text().removeprefix("bpv="))
        plot = az.plot_ppc_tstat(export, t_stat="std", kind="kde")
        grid, density = max(curves(plot), key=lambda curve: len(curve[0]))
        observed = plot.viz["observed_tstat"]["x"].item().get_offsets()[0, 0]
        return density[grid <= observed].sum() / density.sum()

    spreads = export["predictions"]["x"].values[:, :, data.mask.numpy()].std(-1)
    expected = (spreads <= np.nanstd(data.values)).mean()
    assert 0.05 < expected < 0.95
    assert p_value(export) == pytest.approx(expected, abs=0.03)
    assert p_value(too_noisy) < 0.01


def test_the_predictive_plot_replicates_only_what_was_observed():
    # The second channel lies far from the first and is seldom read, so its gaps would show as a second mode.
    values = np.tile([0.0, 30.0], (1, 40, 1))
    values[:, 4:, 1] = np.nan
    values += np.random.default_rng(0).normal(0, known.R, values.shape)
    export = known.fit(states=2, field=known.Relax(0.0), q=0.1).to_arviz(values, num_samples=20)
    if OLD:
        plot = az.plot_ppc(export, kind="cumulative", num_pp_samples=5)
    else:
        plot = az.plot_ppc_dist(export, kind="ecdf", num_samples=5)
    shares = [np.interp(15, x, y) for x, y in curves(plot) if len(x)]
    assert len(shares) >= 6
    np.testing.assert_allclose(shares, 40 / 44, atol=0.03)


def test_trace_and_pair_plots_show_the_draws(export):
    at = {"sequence": [2], "time": [28.0, 29.0], "state": ["z1"]}  # the end of the shortest sequence
    z = export["posterior"]["z"].sel(at).values.reshape(export["posterior"].sizes["chain"], -1, 2)
    traces = [y for _, y in curves(az.plot_trace(export, var_names=["z"], coords=at))]
    for chain in (*z[..., 0], *z[..., 1]):
        assert any(np.array_equal(chain, trace) for trace in traces)
    pair = az.plot_pair(export, var_names=["z"], coords=at)
    points = np.concatenate([dots.get_offsets() for ax in axes(pair) for dots in ax.collections])
    np.testing.assert_array_equal(np.sort(points, None), np.sort(z, None))
