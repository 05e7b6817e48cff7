"""Write the current format's sample: `python tests/api/formats/make.py`.

Run it once for each new format version. The samples of released versions must never change.
"""

import json
from pathlib import Path

import numpy as np
import pyro.distributions as dist
import torch

import pyro_daoden as dd
from pyro_daoden.inference.posterior import chains
from pyro_daoden.io.saving import FORMAT_VERSION


def with_draws(path):
    """A fit with chains, a prior on its noise and a value per sequence."""
    rng, hours = np.random.default_rng(0), np.arange(5.0)
    levels = rng.normal(10 * np.exp(-rng.lognormal(-1.0, 0.3, (6, 1)) * hours), 0.2)
    data = dd.Observations(levels[..., None], times=hours, names=["C"])
    field = dd.ODE("C' = -k * C", params={"k": dd.PerSequence(dist.LogNormal(-1.0, 1.0))})
    options = {"initial": {"C": 10}, "obs_std": dist.HalfNormal(1.0), "process_noise": "none"}
    chains._AMPLE_SIZE = 0  # for a small file
    result = dd.fit(data, field=field, posterior="mcmc", hidden_size=4, progress=False, **options)
    result.save(path)
    means = result.parameters(num_samples=800).mean("draw")
    numbers = {name: values.values.tolist() for name, values in means.items()}
    path.with_suffix(".json").write_text(json.dumps(numbers) + "\n")


def discovered(path):
    """A result with runners-up, and noise in proportion to the signal."""
    times = np.linspace(0, 5, 40)
    levels = 10 * np.exp(-times) * (1 + 0.05 * np.random.default_rng(0).normal(size=40))
    result = dd.discover(dd.Observations(levels[:, None], times=times, names=["C"]), terms=["C", "C^2"])
    result.save(path)
    numbers = {"candidates": str(result.candidates), "rollout": result.simulate([1.0], 3).values.tolist()}
    path.with_suffix(".json").write_text(json.dumps(numbers) + "\n")


if __name__ == "__main__":
    path = Path(__file__).with_name(f"v{FORMAT_VERSION}.pt")
    discovered(path.with_stem(f"{path.stem}_discovered"))
    with_draws(path.with_stem(f"{path.stem}_draws"))
    data, states, _ = dd.systems.lorenz63(10, 40, noise=0.05, missing=0.1)
    result = dd.fit(data, steps=100, hidden_size=4, refine=True, progress=False)
    result.save(path)
    assert result.refined and path.stat().st_size < 100_000

    values, table = torch.tensor(states[:1, :8]), result.equations().table
    numbers = {
        "start": states[0, 0],
        "rollout": result.simulate(states[0, 0], 5).values,
        "coefficients": table["mean"].to_numpy(),
        "sd": table.sd.to_numpy(),
        "values": values,
        "guide": result.guide.start.posteriors([result.guide.central()], result.model.prepare(values), 1)[
            0
        ].mean_path(),
    }
    lines = (f' "{name}": {json.dumps(value.tolist())}' for name, value in numbers.items())
    path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
