"""Time one `svi.step` beside its yardsticks: `python -m benchmarks.step`.

Lorenz-63, batch 16, 150 steps, hidden size 32, one thread. The cases take turns, so that a change in
the machine's load hits all alike and the ratios of their medians hold.
"""

from __future__ import annotations

import argparse
import importlib.util
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.optim import ClippedAdam
from torch import Tensor, nn

import pyro_daoden as dd

from .baselines import deep_steps

ROUNDS = 15
HIDDEN = 32
LORENZ = "x' = sigma * (y - x) \n y' = x * (rho - z) - y \n z' = x * y - beta * z"
START_UP = """
import time
start = time.perf_counter()
import pyro, torch
base = time.perf_counter()
import pyro_daoden as dd
imported = time.perf_counter()
torch.set_num_threads(1)
data, seconds = dd.systems.lorenz63(10, 20).data, []
for _ in range(2):
    before = time.perf_counter()
    dd.fit(data, steps=2, progress=False)
    seconds.append(time.perf_counter() - before)
print(base - start, imported - base, seconds[0] - seconds[1])
"""
# Another checkout has benchmarks of its own, so this stands alone. It times a few steps for each line that it reads.
IN_TURN = """
import sys, time
import pyro_daoden as dd
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
data = dd.systems.lorenz63(200, 150, missing=0.875).data
model = dd.StateSpaceModel.for_data(data, field=sys.argv[1])
svi = SVI(model, dd.BiLSTMGuide(model), ClippedAdam({"lr": 1e-3}), Trace_ELBO())
for _ in sys.stdin:
    seconds = []
    for batch in [data[:16] for _ in range(6)]:
        start = time.perf_counter()
        svi.step(batch)
        seconds.append(time.perf_counter() - start)
    print(*seconds[1:], flush=True)
"""


class OwnField(nn.Module):
    """A bilinear network as a user would write it, which the kernels cannot compile."""

    def __init__(self) -> None:
        super().__init__()
        self.linear, self.left, self.right = nn.Linear(3, 3), nn.Linear(3, 3), nn.Linear(3, 3)

    def forward(self, z: Tensor) -> Tensor:
        return self.linear(z) + 0.1 * self.left(z) * self.right(z)


class TwoPasses(nn.Module):
    """An LSTM each way over values, their interpolation and the mask. As in the paper, the second reads the first."""

    def __init__(self) -> None:
        super().__init__()
        self.ahead, self.back = (nn.LSTM(size, HIDDEN, batch_first=True) for size in (9, 9 + HIDDEN))

    def forward(self, inputs: Tensor) -> Tensor:
        past = self.ahead(inputs)[0]
        return torch.cat([past, self.back(torch.cat([inputs, past], -1).flip(1))[0].flip(1)], -1)


class SitePerStep(nn.Module):
    """The default model's own three parts, with sample sites as in Pyro's deep Markov model example."""

    def __init__(self, data: dd.Observations) -> None:
        super().__init__()
        whole = dd.StateSpaceModel.for_data(data)
        self.transition, self.emission, self.initial = whole.transition, whole.emission, whole.initial
        self.loc, self.scale, self.dt = whole.units.loc, whole.units.scale, data.dt
        self.lstms, self.combiner = TwoPasses(), nn.Linear(2 * HIDDEN + 3, 6)

    def model(self, values: Tensor, mask: Tensor) -> None:
        pyro.module("per_step", self)
        with pyro.plate("sequences", len(values)):
            z = None
            for k in pyro.markov(range(values.shape[1])):
                z = pyro.sample(f"z_{k}", self.transition(z, self.dt).to_event(1) if k else self.initial())
                pyro.sample(f"x_{k}", self.emission(z).mask(mask[:, k]).to_event(1), obs=values[:, k])

    def guide(self, values: Tensor, mask: Tensor) -> None:
        pyro.module("per_step", self)
        standard = (values - self.loc) / self.scale
        hidden = self.lstms(torch.cat([standard, standard * mask, mask.float()], -1))
        with pyro.plate("sequences", len(values)):
            z = None
            for k in pyro.markov(range(values.shape[1])):
                forecast = self.transition(z, self.dt).mean if k else self.loc.expand(len(values), 3)
                read = torch.cat([hidden[:, k], (forecast - self.loc) / self.scale], -1)
                shift, width = self.combiner(read).chunk(2, -1)
                step = dist.Normal(forecast + 0.1 * self.scale * shift, 0.1 * self.scale * width.exp())
                z = pyro.sample(f"z_{k}", step.to_event(1))


def cases() -> dict[str, Callable[[], Any]]:
    data = dd.systems.lorenz63(200, 150, missing=0.875).data
    rows, optimiser = slice(0, 16), {"lr": 1e-3}

    def ours(objective: Any, **options: Any) -> Callable[[], Any]:
        model = dd.StateSpaceModel.for_data(data, **options)
        auto = AutoNormal(model.priors) if model.has_priors else None
        guide = dd.BiLSTMGuide(model, hidden_size=HIDDEN, parameter_guide=auto)
        svi = SVI(model, guide, ClippedAdam(dict(optimiser)), objective)
        batches = [data[rows] for _ in range(4 * ROUNDS)]  # a new one each time, as in training
        return lambda: svi.step(batches.pop())

    stepwise, lstms, inputs = SitePerStep(data), TwoPasses(), torch.randn(16, 150, 9)
    slow = SVI(stepwise.model, stepwise.guide, ClippedAdam(dict(optimiser)), Trace_ELBO())
    values, mask = data[rows].values.nan_to_num().float(), data[rows].mask
    known = dd.ODE(LORENZ, params={"sigma": 10, "rho": 28, "beta": 8 / 3})
    uncertain = dd.ODE(LORENZ, params=dict.fromkeys(known.params, dist.LogNormal(2.0, 1.0)))
    stride = dd.BiLSTMGuide(dd.StateSpaceModel.for_data(data)).stride
    standard = (values - stepwise.loc) / stepwise.scale * mask
    others = {"a deep Markov model": deep_steps.deep_markov(standard, mask)}
    if importlib.util.find_spec("torchsde"):
        others["a latent SDE"] = deep_steps.latent_sde(standard, mask)
    return others | {
        "ELBO": ours(Trace_ELBO()),
        "a site per time step": lambda: slow.step(values, mask),
        "two bare LSTM passes": lambda: lstms(inputs).sum().backward(),
        "the same, as long as the guide's": lambda: lstms(inputs[:, ::stride]).sum().backward(),
        "IWAE(8)": ours(dd.IWAE(8)),
        "FIVO(8)": ours(dd.FIVO(8)),
        "ELBO, MLP": ours(Trace_ELBO(), field="mlp"),
        "IWAE(8), MLP": ours(dd.IWAE(8), field="mlp"),
        "FIVO(8), MLP": ours(dd.FIVO(8), field="mlp"),
        "ELBO, own field": ours(Trace_ELBO(), field=OwnField()),
        "ELBO, ODE": ours(Trace_ELBO(), field=known),
        "FIVO(8), ODE": ours(dd.FIVO(8), field=known),
        "ELBO, ODE with priors": ours(Trace_ELBO(), field=uncertain),
        "FIVO(8), ODE with priors": ours(dd.FIVO(8), field=uncertain),
    }


def medians(steps: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    seconds: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(rounds):
        for name, step in steps.items():
            step()  # compiles at first; later it refills the caches that the other cases emptied
            for _ in range(3):
                start = time.perf_counter()
                step()
                seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(each) for name, each in seconds.items()}


def beside(other: Path, field: str) -> list[float]:
    """The median seconds of an ELBO step here and in the `other` checkout, whose processes take turns."""
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", IN_TURN, field],
            cwd=checkout,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for checkout in (Path(__file__).parents[1], other)
    ]
    seconds: list[list[float]] = [[], []]
    for _ in range(ROUNDS):
        for worker, own in zip(workers, seconds):
            print(file=worker.stdin, flush=True)
            own.extend(map(float, worker.stdout.readline().split()))
    for worker in workers:
        worker.communicate()
    return [statistics.median(own) for own in seconds]


def start_up(**settings: str) -> list[float]:
    """Seconds to import torch and Pyro, then this package, and what the first fit takes beyond the second."""
    command, environment = [sys.executable, "-c", START_UP], os.environ | {"OMP_NUM_THREADS": "1"} | settings
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [float(word) for word in output.split()]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.step", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a smoke test: one round, and no cold start")
    parser.add_argument("--beside", type=Path, metavar="OTHER", help="only compare with another checkout")
    arguments = parser.parse_args()
    if arguments.beside:
        print("| field | ms here | ms there |\n|---|--:|--:|")
        for field in ("bilinear", "mlp"):
            here, there = beside(arguments.beside, field)
            print(f"| {field} | {1000 * here:.1f} | {1000 * there:.1f} |")
        return
    quick = arguments.quick
    torch.set_num_threads(1)
    torch.manual_seed(0)

    times = medians(cases(), 1 if quick else ROUNDS)
    print("| step | ms |\n|---|--:|")
    for name, seconds in times.items():
        print(f"| {name} | {1000 * seconds:.1f} |")
    print("\n| ratio | measured |\n|---|--:|")
    for above, below in [
        ("a site per time step", "ELBO"),
        ("ELBO", "two bare LSTM passes"),
        ("ELBO", "the same, as long as the guide's"),
        ("IWAE(8)", "ELBO"),
        ("FIVO(8)", "ELBO"),
        ("ELBO, MLP", "ELBO"),
        ("FIVO(8), MLP", "ELBO, MLP"),
        *((other, "ELBO, MLP") for other in ("a deep Markov model", "a latent SDE") if other in times),
        ("ELBO, own field", "ELBO"),
        ("ELBO, ODE", "ELBO"),
        ("FIVO(8), ODE", "FIVO(8)"),
        ("ELBO, ODE with priors", "ELBO"),
        ("FIVO(8), ODE with priors", "FIVO(8)"),
    ]:
        print(f"| {above} / {below} | {times[above] / times[below]:.2f} |")

    print("\n| start-up | s |\n|---|--:|", flush=True)
    with tempfile.TemporaryDirectory() as cache:
        settings = {} if quick else {"NUMBA_CACHE_DIR": cache}
        if not quick:
            print(f"| compile the kernels of a default fit | {start_up(**settings)[2]:.1f} |")
        labels = "import torch and pyro", "then import pyro_daoden", "first fit's extra time, warm cache"
        for label, seconds in zip(labels, start_up(**settings)):
            print(f"| {label} | {seconds:.1f} |")


if __name__ == "__main__":
    main()
