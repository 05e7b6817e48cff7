"""Networks with latent states, and those too large to refine."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from exact import waves

import pyro_daoden as dd
from pyro_daoden.data.observations import minibatch, thinned
from pyro_daoden.inference import loop, svi

BRIEF = {"field": "mlp", "steps": 12, "hidden_size": 4, "progress": False}


def blob(sequences, seed):
    """On 24 pixels, moved by a harmonic oscillator."""
    rng, time = np.random.default_rng(seed), 0.2 * np.arange(30)
    place = rng.uniform(0.5, 1.5, (sequences, 1)) * np.cos(1.5 * time + rng.uniform(0, 6.28, (sequences, 1)))
    clean = np.exp(-((place[..., None] - np.linspace(-2, 2, 24)) ** 2) / 0.18)
    return clean, dd.Observations(rng.normal(clean, 0.05), dt=0.2)


def test_a_moving_blob_is_forecast_from_four_frames_with_honest_intervals():
    result = dd.fit(blob(48, 0)[1], state_dim=4, field="mlp", steps=800, progress=False)
    clean, new = blob(20, 1)
    draws = result.forecast(new[:, :4], 10).values
    error, plain = (np.sqrt(np.mean((x - clean[:, 4:14]) ** 2)) for x in (draws.mean(0), clean.mean((0, 1))))
    assert error < 0.35 * plain
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    readings = new.values.numpy()[:, 4:14]
    assert 0.8 < np.mean((low < readings) & (readings < high)) < 0.97


def test_a_stochastic_system_ends_at_its_true_noise():
    rng, z = np.random.default_rng(0), np.zeros((60, 40))
    z[:, 0] = rng.normal(0, 0.3 / np.sqrt(1 - 0.9**2), 60)
    for time in range(1, 40):
        z[:, time] = 0.9 * z[:, time - 1] + rng.normal(0, 0.3, 60)
    loadings = np.array([1.0, -0.5, 0.8, 1.2, -1.0, 0.6])
    x = rng.normal(z[..., None] * loadings, 0.1)
    result = dd.fit(x, state_dim=1, field="mlp", operator="linear", progress=False)
    ahead = result.forecast(x[:, :20], 1, num_samples=200).values @ loadings / (loadings @ loadings)
    assert ahead.std(0).mean() == pytest.approx(0.3, rel=0.15)
    assert result.parameters()["obs_std"].mean() == pytest.approx(0.1, rel=0.1)


def test_a_thinned_minibatch_has_the_loss_of_the_same_rows_as_data():
    rng, lengths = np.random.default_rng(0), (17, 9, 12, 1)
    values = [row[:length] for row, length in zip(waves(4, 17), lengths)]
    times = [rng.uniform(0.5, 1.5, length).cumsum() for length in lengths]
    data = dd.Observations(values, times=times)
    same = dd.Observations([row[::3] for row in values], times=[row[::3] for row in times])
    model = dd.StateSpaceModel.for_data(data, field="mlp", state_dim=3)
    guide, losses = dd.BiLSTMGuide(model), []
    for batch in (thinned(minibatch(data, [0, 1, 3]), 3), minibatch(same, [0, 1, 3])):
        torch.manual_seed(0)
        losses.append(dd.IWAE(2).loss(model, guide, batch))
    assert losses[0] == pytest.approx(losses[1])


@pytest.mark.parametrize("stop", [3, 9], ids=["held", "free"])
def test_a_resumed_fit_equals_an_unbroken_one(stop, tmp_path, monkeypatch):
    data, options = dd.Observations(waves(12, 10, 3)), BRIEF | {"state_dim": 2}
    unbroken, update, calls = dd.fit(data, **options), svi.Variational._update, iter(range(100))

    def update_or_die(self, *arguments):
        if next(calls) == stop:
            raise SystemExit
        update(self, *arguments)

    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", -1)
    monkeypatch.setattr(svi.Variational, "_update", update_or_die)
    with pytest.raises(SystemExit):
        dd.fit(data, checkpoint=tmp_path / "run.pt", **options)
    resumed = dd.fit(data, checkpoint=tmp_path / "run.pt", **options)
    assert next(calls) == 13
    assert resumed.history.loss.tolist() == unbroken.history.loss.tolist()


KINDS = {
    "few states": {"state_dim": 2},
    "hidden states": {"state_dim": 5},
    "linear": {"state_dim": 2, "operator": "linear", "shared_scale": True},
    "fivo": {"state_dim": 2, "objective": "fivo"},
    "a prior on the noise": {"state_dim": 2, "obs_std": dist.HalfNormal(1.0)},
    "no process noise": {"state_dim": 2, "process_noise": "none"},
    "student": {"state_dim": 2, "emission": "student"},
    "large": {"field": dd.MLP((64, 64))},
    "large beside physics": {
        "field": dd.MLP((64, 64)),
        "physics": dd.ODE("x1' = k * x2 \n x2' = -k * x1 \n x3' = 0", params={"k": dist.Normal(0.0, 0.1)}),
    },
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:The one-step errors", "error:.*(Not refined|count as known|out of date)")
def test_the_last_layer_has_error_bars_and_is_saved_whole(kind, tmp_path):
    data = dd.Observations(waves(12, 10, 3))
    result = dd.fit(data, **BRIEF | KINDS[kind])
    assert "Its last layer" in " ".join(result.notes)
    result.save(tmp_path / "fit.pt")
    draws = []
    for each in (result, dd.load(tmp_path / "fit.pt")):
        torch.manual_seed(0)
        draws.append(each.forecast(data[:2, :2], 3, num_samples=8).values)
    assert np.isfinite(draws).all()
    np.testing.assert_array_equal(*draws)
    levels = result.parameters(num_samples=50)["obs_std"]
    assert (levels.std("draw") > 1e-3 * levels.mean("draw")).all()
