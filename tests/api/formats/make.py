"""Write the current format's sample: `python tests/api/formats/make.py`.

Run it once for each new format version. The samples of released versions must never change. Before the schema or
the engine changes, run it with `--every-kind` under the last release, with `tests` on the path.
"""

import json
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pyro.distributions as dist
import torch

import pyro_daoden as dd
from pyro_daoden.inference import loop
from pyro_daoden.inference.posterior import chains
from pyro_daoden.io.saving import FORMAT_VERSION, write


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


class Stopped(BaseException):
    pass


def stopped(path, data, options, is_time):
    """The checkpoint of a run that ends as soon as it has written what `is_time` accepts."""

    def write_and_stop(path, kind, content):
        write(path, kind, content)
        if is_time(content):
            raise Stopped

    path.unlink(missing_ok=True)
    with (
        mock.patch("pyro_daoden.io.saving.write", write_and_stop),
        mock.patch("pyro_daoden.inference.refinement.run._WORK_PER_WRITE", 0),
        mock.patch.object(loop, "CHECKPOINT_SECONDS", -1),
        suppress(Stopped),
    ):
        dd.fit(data, checkpoint=path, **options)


def every_kind(folder):
    import kinds

    folder.mkdir(exist_ok=True)
    numbers = {}
    for kind in kinds.KINDS | kinds.LATER_KINDS:
        result = kinds.fitted(kind)
        result.save(folder / f"{kind}.pt")
        numbers[kind] = kinds.numbers(kind, result)
    data = dd.load(folder / "enks.pt").data
    moments = {
        "svi": lambda content: content["state"]["step"] == 30,
        "em": lambda content: content["state"]["step"] == 3,
        "refinement": lambda content: any(own["ended"] for own in content.get("refinement", {}).values()),
    }
    for name, options in (kinds.CHECKPOINTS | kinds.LATER_CHECKPOINTS).items():
        stopped(folder / f"{name}.ckpt", data, kinds.SMALL | options, moments[name])
        history = torch.load(folder / f"{name}.ckpt")["state"]["history"]
        unbroken = dd.fit(data, **kinds.SMALL | options)
        numbers[name] = {"stopped": [row["loss"] for row in history], "loss": unbroken.history.loss.tolist()}
        numbers[name]["coefficients"] = unbroken.equations().table["mean"].tolist()
    lines = (f' "{name}": {json.dumps(own)}' for name, own in numbers.items())
    (folder / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def lorenz(path):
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


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # such short fits earn them
    sample = Path(__file__).with_name(f"v{FORMAT_VERSION}.pt")
    if "--every-kind" in sys.argv:
        every_kind(sample.with_suffix(""))
    else:
        discovered(sample.with_stem(f"{sample.stem}_discovered"))
        with_draws(sample.with_stem(f"{sample.stem}_draws"))
        lorenz(sample)
