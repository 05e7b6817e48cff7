"""Real measurements: `python -m benchmarks.measurements DATA_FOLDER [CASE ...]`."""

import numpy as np
import pyro.distributions as dist
import torch
from pyro.nn import PyroModule, PyroSample

import pyro_daoden as dd
from pyro_daoden.results.forecasts.baselines import NAMES, Baselines

from .cases import run

#: posteriordb's reference posterior: mean and standard deviation.
LYNX_HARE = {
    "alpha": (0.547, 0.063),
    "beta": (0.0278, 0.0042),
    "gamma": (0.800, 0.089),
    "delta": (0.0241, 0.0035),
}


class PositiveNormal(dist.Normal):
    """A normal prior cut at zero; its constant does not matter."""

    support = dist.constraints.positive

    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape).abs()

    def sample(self, sample_shape=()):
        return super().sample(sample_shape).abs()


class LotkaVolterra(PyroModule):
    """The state is (hare, lynx)."""

    def __init__(self):
        super().__init__()
        self.alpha, self.gamma = PyroSample(PositiveNormal(1.0, 0.5)), PyroSample(PositiveNormal(1.0, 0.5))
        self.beta, self.delta = PyroSample(PositiveNormal(0.05, 0.05)), PyroSample(PositiveNormal(0.05, 0.05))

    def forward(self, z):
        hare, lynx = z.unbind(-1)
        return torch.stack(
            [(self.alpha - self.beta * lynx) * hare, (self.delta * hare - self.gamma) * lynx], -1
        )


def lynx_hare(folder, **options):
    data = dd.read(folder / "lynx_hare" / "hudson-bay-lynx-hare.csv", columns=["Hare", "Lynx"])
    start = dist.LogNormal(np.log(10), 1.0)
    result = dd.fit(
        data, field=LotkaVolterra(), emission="lognormal", process_noise="none", initial=start, **options
    )
    for row in result.equations().table.itertuples():
        mean, sd = LYNX_HARE[row.term]
        yield (
            f"{row.term}: {row.mean:.4f} ± {row.sd:.4f}",
            f"{(row.mean - mean) / sd:+.2f} sd; sd × {row.sd / sd:.2f}",
        )
    yield "notes", result.notes


def chemostat_scores(folder, name, **options):
    """On withheld values: each channel's RMSE beside linear interpolation's, the 80 % coverage, and the notes."""
    full = dd.read(folder / "chemostat" / f"{name}.csv", columns=["algae", "rotifers"])
    values, times = full.values[0].numpy(), full.times[0].numpy()
    withheld = np.isfinite(values) & (np.random.default_rng(options["seed"]).random(values.shape) < 0.2)
    kept = np.where(withheld, np.nan, values)
    data = dd.Observations(kept, times=times, names=full.names)
    result = dd.fit(data, **options)
    z = torch.tensor(result.reconstruct(data, num_samples=1000).values[:, 0])
    with torch.no_grad():
        replicates = result.model.emission(z).sample().numpy()
    low, high = np.quantile(replicates, [0.1, 0.9], axis=0)
    errors = []
    for c in range(2):
        seen, truth = np.isfinite(kept[:, c]), values[withheld[:, c], c]
        guesses = z[..., c].mean(0).numpy(), np.interp(times, times[seen], kept[seen, c])
        errors.append([np.sqrt(np.mean((guess[withheld[:, c]] - truth) ** 2)) for guess in guesses])
    return errors, ((low <= values) & (values <= high))[withheld].mean(), result.notes


def chemostat(folder, **options):
    for name in ("C1", "C3"):
        errors, coverage, notes = chemostat_scores(folder, name, **options)
        for channel, (ours, line) in zip(("algae", "rotifers"), errors):
            yield f"{name} {channel} RMSE", f"{ours:.3f} (linear interpolation {line:.3f})"
        yield f"{name} 80 % coverage", f"{coverage:.0%}"
        yield "notes", notes


def enso(folder, **options):
    full = dd.read(folder / "enso" / "XRO_indices_oras5.nc")
    truth, channel = full.values[0].numpy(), full.names.index("Nino34")
    for missing in (0.0, 0.5):
        values = np.where(np.random.default_rng(options["seed"]).random(truth.shape) < missing, np.nan, truth)
        data = dd.Observations(values, dt=1, names=full.names)
        result = dd.fit(data[:, :384], **options)
        origins = np.arange(384, len(truth) - 6)
        pasts = dd.Observations(
            [values[origin - 35 : origin + 1] for origin in origins], dt=1, names=full.names
        )
        forecast = result.forecast(pasts, 6, num_samples=400).mean("draw").values[:, -1]
        plain = Baselines(data[:, :384]).forecasts(data, np.c_[0 * origins, origins + 1], np.array([6]))
        forecasts = np.concatenate([forecast[None], plain[:, :, 0]])
        errors = np.sqrt(np.mean((forecasts - truth[origins + 6]) ** 2, 1))
        others = np.delete(errors / truth[:384].std(0), channel, 1).mean(1)
        for what, (own, *rest) in ("Nino34", errors[:, channel]), ("the other nine, in sd", others):
            against = ", ".join(f"{name} {error:.3f}" for name, error in zip(NAMES, rest))
            yield f"RMSE at 6 months, {missing:.0%} missing: {what}", f"{own:.3f} ({against})"
        yield "notes", result.notes


if __name__ == "__main__":
    run(__doc__, lynx_hare, chemostat, enso)
