from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import relaxation as known
import torch
from matplotlib import pyplot
from matplotlib.text import Text

import pyro_daoden as dd

NAMES = [r"$\nonsense_$", "_cost in $ or $"]  # the first is not valid TeX


@pytest.fixture(autouse=True)
def closed():
    pyplot.close("all")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def case():
    torch.manual_seed(0)
    fit = known.fit(states=2)
    fit.model.units.state_names = fit.model.units.channel_names = NAMES
    values, dates = known.simulate(fit.model, 2, 30, missing=0.2), pd.date_range("2020-01-01", periods=30)
    return fit, dd.Observations([values[0], values[1, :20]], times=[dates, dates[5:25]], names=NAMES)


def line(ax, label):
    return next(item for item in ax.lines if item.get_label() == label)


def test_every_plot_uses_the_given_axes_and_keeps_names_plain(case):
    fit, data = case
    table = pd.DataFrame({"state": NAMES, "term": NAMES, "mean": [1.0, 2.0], "sd": [0.1, np.nan]})
    figure, grid = pyplot.subplots(6)
    drawn = [
        dd.plots.reconstruction(fit.reconstruct(data), data, ax=grid[0]),
        dd.plots.forecast(fit.forecast(data, 1), data, ax=grid[1]),
        dd.plots.hovmoller(data, sequence=1, ax=grid[2]),
        dd.plots.attractor(fit, data, steps=10, ax=grid[3]),
        dd.plots.calibration(fit.summary(data), channel=NAMES[0], ax=grid[4]),
        dd.plots.coefficients(SimpleNamespace(table=table), ax=grid[5]),
    ]
    assert drawn == list(grid)
    figure.canvas.draw()
    assert len(pyplot.get_fignums()) == 1
    for ax in grid:
        assert any(NAMES[0] in text.get_text() for text in ax.findobj(Text))


def test_bands_show_the_chosen_sequence_at_its_own_times(case):
    fit, data = case
    draws = fit.reconstruct(data)
    ax = dd.plots.reconstruction(draws, data, state=NAMES[1], sequence=1)
    np.testing.assert_array_equal(line(ax, "median").get_xdata(), data.time_coordinates()[1, :20])
    np.testing.assert_allclose(line(ax, "median").get_ydata(), np.median(draws[:, 1, :20, 1], 0), atol=1e-6)
    np.testing.assert_array_equal(line(ax, "observed").get_ydata(), data.values[1, :20, 1])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(np.quantile(draws[:, 1, :20, 1], 0.95, axis=0).max())


def test_the_fan_shows_later_data_and_owns_up_to_divergence(case):
    fit, data = case
    draws = fit.forecast(data[0, :20], 5)
    draws[:10, :, 3:] = np.nan
    ax = dd.plots.forecast(draws, data)
    assert len(line(ax, "observed").get_xdata()) == 25
    assert line(ax, "10.0% of draws diverged")


def test_hovmoller_averages_draws_and_standardises_unlike_rows(case):
    fit, data = case
    draws = fit.reconstruct(data)
    mesh = dd.plots.hovmoller(draws, sequence=1).collections[0]
    np.testing.assert_allclose(mesh.get_array(), draws[:, 1, :20].mean("draw").T, atol=1e-6)
    mesh = dd.plots.hovmoller(draws * [1, 100]).collections[0]
    np.testing.assert_allclose(mesh.get_array().std(1, ddof=1), 1)


@pytest.mark.parametrize(("states", "projection"), [(1, "rectilinear"), (2, "rectilinear"), (4, "3d")])
def test_the_attractor_suits_the_number_of_states(states, projection):
    fit = known.fit(states=states, field=known.Relax(control_dim=1))
    ax = dd.plots.attractor(fit, dd.Observations(np.zeros((40, states)), controls=np.ones(40)))
    assert ax.name == projection
    assert ("later" in ax.get_ylabel()) == (states == 1)
    run = line(ax, "free run")
    end = (run.get_data_3d() if states > 2 else run.get_data())[1][-2]
    assert end == pytest.approx(1 / known.RATE, rel=0.01)


def test_training_curves_add_up_to_the_loss():
    fit = known.fit()
    with pytest.raises(ValueError, match="no training history"):
        dd.plots.training(fit)
    fit.history = pd.DataFrame(
        {"loss": [6.0, 3], "emission": [-4.0, -2], "transition": -3.0, "entropy": [1.0, 2]}
    )
    loss, *terms = (item.get_ydata() for item in dd.plots.training(fit).lines)
    np.testing.assert_allclose(sum(terms), loss)


def test_an_overconfident_model_has_a_u_shaped_histogram():
    summary = known.fit(q=0.2, r=0.2).summary(known.simulate(known.model(), 20, 20))
    heights = [bar.get_height() for bar in dd.plots.calibration(summary).containers[0]]
    assert min(heights[0], heights[-1]) > 2 * max(heights[1:-1])


def test_a_long_table_keeps_its_clearest_coefficients():
    table = pd.DataFrame({"state": "x", "term": np.arange(70), "mean": np.arange(70.0), "sd": 1.0})
    ax = dd.plots.coefficients(table)
    np.testing.assert_array_equal(ax.containers[0].lines[0].get_xdata(), np.arange(10, 70))
    assert "60 clearest of 70" in ax.get_xlabel()


def test_bad_input_is_named(case):
    fit, data = case
    with pytest.raises(ValueError, match="no state 'w'"):
        dd.plots.reconstruction(fit.reconstruct(data), state="w")
    with pytest.raises(ValueError, match=r"Fit\.forecast"):
        dd.plots.forecast(data)
    with pytest.raises(ValueError, match=r"Fit\.summary"):
        dd.plots.calibration(fit)
    with pytest.raises(ValueError, match=r"Fit\.equations"):
        dd.plots.coefficients(fit)
