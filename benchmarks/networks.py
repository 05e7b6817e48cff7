"""Networks with latent states: `python -m benchmarks.networks DATA_FOLDER [CASE ...] [--objective fivo]`.

Each case is `fit(data, state_dim=d, field="mlp")`. With `--validate` the test sets stay unread: four training walks
and the last quarter of the training heartbeat are scored instead, and simulations take other seeds.
"""

import time

import numpy as np
import torch
from scipy.io import loadmat

import pyro_daoden as dd

from .cases import run


def _fit(data, states, **options):
    start = time.process_time()
    result = dd.fit(data, state_dim=states, field="mlp", **options)
    return result, f"{time.process_time() - start:.0f} s"


def _coverage(draws, truth):
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return f"{((low <= truth) & (truth <= high)).mean():.0%}"


def walking(folder, validate=False, **options):
    """From three frames of each walk, forecast the other 297."""
    walks = loadmat(folder / "walking" / "mocap35.mat")
    train, test = walks["Xtr"], walks["Xtest"]
    if validate:
        train, test = np.delete(train, np.s_[1::4], 0), train[1::4]
    result, seconds = _fit(dd.Observations(train, dt=1), 8, **options)
    yield "fit", seconds
    draws = result.forecast(dd.Observations(test[:, :3], dt=1), 297, num_samples=200).values
    yield "MSE of the mean forecast", f"{np.mean((draws.mean(0) - test[:, 3:]) ** 2):.2f}"
    moving = train.std((0, 1)) > 1e-6
    yield "inside 90 % intervals", _coverage(draws[..., moving], test[:, 3:, moving])
    yield "diverged", f"{np.isnan(draws).any((2, 3)).mean():.0%}"


def ecg(folder, validate=False, **options):
    """Run freely, with the process noise, and drop the first fifth."""
    train = np.load(folder / "ecg" / "ECG_train.npy")
    train, test = np.split(train, [75_000]) if validate else (train, np.load(folder / "ecg" / "ECG_test.npy"))
    result, seconds = _fit(dd.Observations(train, dt=1), 8, **options)
    yield "fit", seconds
    first = result.reconstruct(dd.Observations(train[-200:], dt=1), num_samples=1).values[0, :, -1]
    states = result.simulate(first, len(test) * 5 // 4, stochastic=True).values[0, -len(test) :]
    with torch.no_grad():
        free = result.model.emission(torch.tensor(states)).mean.numpy()
    yield "spectral distance", f"{dd.spectral_distance(free, test, smoothing=20 * len(test) / 100_000):.3f}"
    yield "occupancy distance", f"{dd.occupancy_distance(free, test):.3f}"


def film(folder, validate=False, **options):
    """From ten frames of a pendulum, forecast the next thirty, which are about one swing."""
    seed = options["seed"] + 1000 * validate
    train = dd.systems.pendulum_film(60, 50, seed=seed).data
    test = dd.systems.pendulum_film(20, 40, seed=100 + seed).data
    clean = dd.systems.pendulum_film(20, 40, noise=0, seed=100 + seed).data.values.numpy()[:, 10:]
    result, seconds = _fit(train, 4, **options)
    yield "fit", seconds
    draws = result.forecast(test[:, :10], 30).values
    error, plain = (
        np.sqrt(np.mean((x - clean) ** 2)) for x in (draws.mean(0), train.values.mean((0, 1)).numpy())
    )
    yield "RMSE over the mean image's", f"{error / plain:.2f}"
    yield "inside 90 % intervals", _coverage(draws, test.values.numpy()[:, 10:])


def shaken(folder, validate=False, **options):
    """Van der Pol's oscillator with a diffusion of 0.5, behind ten channels with a noise of 0.2."""
    rng = np.random.default_rng(options["seed"] + 1000 * validate)
    z, path, h = rng.normal(size=(50, 2)), [], 0.005
    for _ in range(200 * 20):
        slope = np.stack([z[:, 1], (1 - z[:, 0] ** 2) * z[:, 1] - z[:, 0]], -1)
        z = z + h * slope + 0.5 * np.sqrt(h) * rng.standard_normal(z.shape)
        path.append(z)
    loadings = rng.normal(size=(2, 10))
    x = rng.normal(np.stack(path[100 * 20 :: 20], 1) @ loadings, 0.2)
    result, seconds = _fit(dd.Observations(x[:40], dt=0.1), 2, **options)
    yield "fit", seconds
    # The states have coordinates of their own, so the noise is read off the channels.
    now = result.reconstruct(dd.Observations(x[40:], dt=0.1), num_samples=1).values[0].reshape(-1, 2)
    steps = [result.simulate(now, 1, stochastic=noisy).values[:, 0] for noisy in (True, False)]
    with torch.no_grad():
        noisy, smooth = (result.model.emission(torch.tensor(each)) for each in steps)
    shocks = (noisy.mean - smooth.mean).numpy() @ np.linalg.pinv(loadings)
    yield "diffusion, for 0.5", np.round(shocks.std(0) / np.sqrt(0.1), 2)
    yield "noise of the readings, for 0.2", f"{float(smooth.stddev.mean()):.3f}"
    draws = result.forecast(dd.Observations(x[40:, :50], dt=0.1), 50).values
    yield "inside 90 % intervals", _coverage(draws, x[40:, 50:])


if __name__ == "__main__":
    flags = {"--objective": {"choices": ("elbo", "iwae", "fivo")}, "--validate": {"action": "store_true"}}
    run(__doc__, walking, ecg, film, shaken, flags=flags)
