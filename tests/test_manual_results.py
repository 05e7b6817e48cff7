"""Each page of the manual and each tutorial, at its full size, gives the result that it promises.

A test has the name of its page, or `tutorial_` and its number. It gets the names that the page or the tutorial set.
"""

import manual
import numpy as np
import pytest
from manual import PAGES, TUTORIALS, blocks

import pyro_daoden as dd
from benchmarks.systems import LORENZ

SOURCES = {page.stem.lower().replace("-", "_"): page for page in PAGES if blocks(page.read_text("utf-8"))}
SOURCES |= {f"tutorial_{path.stem.partition('_')[0]}": path for path in TUTORIALS}
CHECKS = {}


def check(function):
    CHECKS[function.__name__] = function


def has_terms(equations, truth):
    table = equations.table.set_index(["state", "term"])
    assert set(table.index) == set(truth), equations
    for key, value in truth.items():
        assert abs(table.loc[key, "mean"] - value) < 4 * table.loc[key, "sd"], key


def has_values(result, **truth):
    """Each within four standard deviations, of which it is more than two."""
    draws = result.parameters()
    for name, value in truth.items():
        own = draws[name if name in draws else f"transition.field.{name}"]
        assert abs(own.mean() - value) < 4 * own.std() < 2 * value, name


def coverage(draws, truth):
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return ((low < np.asarray(truth)) & (np.asarray(truth) < high)).mean()


@check
def readme(own):
    has_terms(own.result.equations(sparse=True), LORENZ)


@check
def getting_started(own):
    truth = {("prey", "prey"): 1, ("prey", "prey*predator"): -0.5}
    truth |= {("predator", "predator"): -0.75, ("predator", "prey*predator"): 0.25}
    has_terms(own.result.equations(sparse=True), truth)
    assert coverage(own.past, own.states) > 0.8


@check
def choosing(own):
    has_terms(own.result.equations(sparse=True), LORENZ)


@check
def data(own):
    assert own.rain.mask.sum() == 21 and own.ponds.values[1, 0].tolist() == [2.25, 7]


@check
def equations(own):
    has_values(own.result, k=np.exp(-1))


@check
def experiments(own):
    assert 0.1 < own.result.parameters()["k"].median() < 0.3  # it falls from 4.4 to 1.3 in six hours


@check
def discovery(own):
    assert own.mended.equations().table.term[0] == "1"
    assert set(zip(own.result.equations().table.state, own.result.equations().table.term)) == set(LORENZ)


@check
def checking(own):
    assert own.summary.ok


@check
def forecasts(own):
    assert (
        0.8 < coverage(own.future, own.test.values[:, 40:]) < 0.98
        and own.calmer.std("draw").mean() < own.future.std("draw").mean()
    )


@check
def arviz(own):
    assert own.filled.shape[-1] == 50 and coverage(own.filled[0], own.test.values[0, :, 1]) > 0.8


@check
def plots(own):
    assert own.ax.figure.axes and own.result.summary(own.test).ok


@check
def filtering(own):
    truth = dd.systems.lorenz63(1, 120, noise=0.1, seed=1).states[:, 100:]
    assert (abs(own.now["mean"] - truth) < 4 * own.now["sd"]).all() and own.surprising.mean() < 0.05


@check
def noise(own):
    has_values(own.result, c=0.3)
    np.testing.assert_allclose(own.result.parameters()["process_std"].mean("draw"), [0, 0.5], atol=0.1)


@check
def posteriors(own):
    has_values(own.result, k=0.3)


@check
def networks(own):
    later = own.film.values[:2, 5:25].numpy()
    assert np.std(own.future.values.mean(0) - later) < 0.7 * np.std(
        own.film.values.mean((0, 1)).numpy() - later
    )


@check
def extending(own):
    has_values(own.result, rate=0.7)


@check
def pyro(own):
    has_terms(own.result.equations(sparse=True), LORENZ)


@check
def running(own):
    has_terms(own.later.equations(sparse=True), LORENZ)


@check
def objectives(own):
    gap = own.one.log_evidence(own.data[20:]) - own.other.log_evidence(own.data[20:])
    assert abs(gap.mean) < 0.1 * abs(own.one.log_evidence(own.data[20:]).mean)


@check
def tutorial_1(own):
    assert own.error < own.test.obs_std.mean() / 3
    has_terms(own.result.equations(sparse=True), LORENZ)


@check
def tutorial_2(own):
    assert all(row["state error"] < own.test.obs_std.mean() / 2 for row in own.rows.values())
    assert own.rows["ELBO"]["90% coverage"] > 0.8


@check
def tutorial_3(own):
    assert own.fits["cubic"].summary().ok and not own.fits["quadratic"].summary().ok


@check
def tutorial_4(own):
    np.testing.assert_allclose(own.learned.mean(0)[1:], own.true.mean(0)[1:], rtol=0.25)


@check
def tutorial_5(own):
    has_values(own.result, stiffness=2, damping=0.3)


@check
def tutorial_6(own):
    has_values(own.theory, alpha=0.547, beta=0.0278, gamma=0.8, delta=0.0241)  # posteriordb's means


@check
def tutorial_7(own):
    assert own.losses[-1] < own.losses[0] and own.fast_density.item() == pytest.approx(
        own.plain_density.item(), rel=1e-4
    )


@check
def tutorial_8(own):
    has_values(own.result, beta=0.6, gamma=0.25)
    assert coverage(own.future.values[:, 0, :, 0], own.counts[own.known :]) > 0.7


@check
def tutorial_9(own):
    has_values(own.result, stiffness=2, damping=0.5)
    assert np.abs(own.future.mean("draw").values.ravel() - own.exact).max() < 0.02


@check
def tutorial_10(own):
    has_values(own.result, k=0.2, V=10)
    assert coverage(own.own, own.rates[:12]) > 0.7


@check
def tutorial_11(own):
    default, mcmc, nuts = (
        np.quantile(own.draws[name]["K"], [0.05, 0.5, 0.95])
        for name in ("fit: default", "fit: mcmc", "Pyro's NUTS")
    )
    np.testing.assert_allclose([default, nuts], [mcmc, mcmc], rtol=0.25)


@check
def tutorial_12(own):
    truth = {("angle", "speed"): 1, ("speed", "speed"): -0.1, ("speed", "sin(angle)"): -2}
    has_terms(own.result.equations(), truth)


@check
def tutorial_13(own):
    has_values(own.refined, process_std=0.5, obs_std=0.1)


@check
def tutorial_14(own):
    assert abs(own.risk["slope"].mean() - 1) < 0.5
    has_values(own.result, clearance=0.2)


@check
def tutorial_15(own):
    assert all(own.rows[name]["error"] < 0.6 * own.rows["mean picture"]["error"] for name in own.fits)


@check
def tutorial_16(own):
    has_values(own.result, ka=1, CL=3.5, V=30, share=0.1)


@check
def tutorial_17(own):
    assert own.mended.equations().table.term[0] == "hare^2" and own.mended_checks.ok


def test_every_page_and_tutorial_has_its_check():
    assert CHECKS.keys() == SOURCES.keys()


@pytest.mark.in_full
@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.filterwarnings("ignore::UserWarning")  # some show a wrong model on purpose
def test_result(name, own_store, request):
    CHECKS[name](manual.run(SOURCES[name], request))
