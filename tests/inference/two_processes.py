"""What test_processes.py runs, alone and under torchrun."""

import os
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyro.distributions as dist
import torch
from exact import build, waves
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroModule, PyroSample
from torch import nn

import pyro_daoden as dd
from pyro_daoden import sharing
from pyro_daoden.inference.processes import Processes
from pyro_daoden.inference.svi import Schedule, Variational
from pyro_daoden.marginal import likelihood
from pyro_daoden.seeding import seeded

DATA = dd.Observations([series[: 5 + row % 4] for row, series in enumerate(waves(12, 8))])


class UncertainPull(PyroModule):
    def __init__(self):
        super().__init__()
        self.rate = PyroSample(dist.LogNormal(torch.tensor(-3.0).double(), 0.5))

    def forward(self, z):
        return self.rate * (3 - z)


def gradients():
    """Of ragged batches that split unevenly, or leave one process without a sequence."""
    found = {}
    for name, objective in {
        "elbo": dd.IWAE(1),
        "iwae": dd.IWAE(3),
        "fivo": dd.FIVO(3),
        "priors": dd.IWAE(1),
    }.items():
        model, guide = build(DATA, field=UncertainPull() if name == "priors" else "bilinear")
        if name == "priors":
            guide.parameter_guide = AutoNormal(model.priors)
        loop = Variational(model, guide, objective, DATA, None, Schedule(1, 5, 0.01), 0, Processes.find())
        for rows in ([3, 0, 6, 9, 4], [2]):
            with seeded(1):
                found[f"{name} {rows}"] = loop.gradient(np.array(rows))
    return found


def fitted(folder, rank):
    torch.manual_seed(rank)  # as in a script that seeds nothing, each process starts its field elsewhere
    options = {"steps": 6, "batch_size": 5, "hidden_size": 4, "dtype": torch.float64, "progress": False}
    result = dd.fit(DATA, field=nn.Linear(2, 2), refine=False, checkpoint=folder / "run.pt", **options)
    resumed = dd.fit(DATA, field=nn.Linear(2, 2), refine=False, checkpoint=folder / "run.pt", **options)
    refined = dd.fit(DATA, degree=1, refine=True, **options)
    own = dd.fit(DATA, field=nn.Linear(2, 2), refine=True, posterior="laplace", **options)
    refined.save(folder / "fit.pt")
    return [each.model.state_dict() for each in (result, resumed, refined, own)]


def shared():
    """Fits whose smoothers get two sequences at a time, and how many sequences this process has smoothed."""
    options = {"degree": 1, "hidden_size": 4, "dtype": torch.float64, "progress": False}
    with (
        patch("pyro_daoden.model.batch._CHUNK_ENTRIES", 400),
        patch.object(likelihood, "mode", wraps=likelihood.mode) as kalman,
        patch.object(dd.EnKSGuide, "run", autospec=True, side_effect=dd.EnKSGuide.run) as ensemble,
    ):
        fits = dd.fit(DATA, steps=6, refine=True, **options), dd.fit(DATA, steps=3, method="enks", **options)
    counts = [
        sum(len(call.args[place]) for call in spy.call_args_list)
        for spy, place in ((kalman, 1), (ensemble, 2))
    ]
    return [each.model.state_dict() for each in fits], counts


def failing(rank):
    def work(piece):
        if piece == 1:
            raise FloatingPointError(f"in process {rank}")

    try:
        with Processes.find().sharing():
            sharing.each(work, range(4))
    except FloatingPointError as error:
        return str(error)


def declining():
    return dd.fit(DATA, steps=3, refine=False, distributed=False, progress=False).model.state_dict()


def gloo_threads():
    return sum("gloo" in name.read_text() for name in Path("/proc/self/task").glob("*/comm"))


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(os.environ["RANK"])
    found = {"fits": fitted(folder, rank), "gradients": gradients(), "size": Processes.find().size}
    found |= {"shared": shared(), "error": failing(rank)}
    if rank == 0:  # it would wait for the other process for ever, if it joined the group
        found["alone"] = declining()
    try:
        dd.fit(DATA, steps=1, checkpoint=folder / "run.pt")
    except ValueError as error:
        found["refusal"] = str(error)
    try:
        dd.fit(DATA[rank::2], steps=1)
    except ValueError as error:
        found["shards"] = str(error)
    if sys.platform == "linux":
        policies = {os.sched_getscheduler(int(thread)) for thread in os.listdir("/proc/self/task")}
        found["policies"] = os.sched_getscheduler(0), policies
        before = gloo_threads()
        torch.distributed.destroy_process_group()
        found["threads"] = before, gloo_threads()
    torch.save(found, folder / f"rank{rank}.pt")
