"""The paper's own Lorenz-63 data, 87.5 % missing: `python -m benchmarks.objectives DATA_FOLDER [CASE ...]`."""

import resource
import time
import warnings

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from torch import nn

import pyro_daoden as dd

from .cases import load_split, run


class Quadratic(nn.Module):
    """A dense quadratic field as a user would write it, so that no kernel applies."""

    def __init__(self, data):
        super().__init__()
        values = data.values[data.mask.any(-1)].float()
        self.loc = values.nanmean(0)
        self.scale = (values - self.loc).square().nanmean(0).sqrt()
        self.linear = nn.Linear(9, 3)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, z):
        u = (z - self.loc) / self.scale
        return self.linear(torch.cat([u, u * u, u * u.roll(1, -1)], -1)) * (10 * self.scale)


class GRU(nn.Module):
    """An `encoder=`. The paper's sequences have one length."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.gru = nn.GRU(inputs, outputs // 2, batch_first=True, bidirectional=True)

    def forward(self, features, lengths):
        return self.gru(features)[0]


class MeanField(nn.Module):
    """A guide in plain Pyro, which knows nothing of the model."""

    def __init__(self, data):
        super().__init__()
        self.loc = data.values.nanmean((0, 1)).float()
        self.scale = (data.values - self.loc).square().nanmean((0, 1)).sqrt().float()
        self.lstm = nn.LSTM(6, 32, batch_first=True, bidirectional=True)
        self.head = nn.Linear(64, 6)

    def forward(self, batch):
        pyro.module("mean_field", self)
        x = ((batch.values.float() - self.loc) / self.scale).nan_to_num()
        mean, log_sd = self.head(self.lstm(torch.cat([x, batch.mask], -1))[0]).chunk(2, -1)
        with batch.plate():
            pyro.sample(
                "z", dist.Normal(self.loc + self.scale * mean, 0.1 * self.scale * log_sd.exp()).to_event(2)
            )


def stock_loop(train, seed, plain=False, **_):
    """The loop of docs/choosing.md, for 150 epochs."""
    torch.manual_seed(seed)
    model = dd.StateSpaceModel.for_data(train)
    guide = MeanField(train) if plain else dd.BiLSTMGuide(model)
    svi = SVI(model, guide, ClippedAdam({"lr": 1e-2, "lrd": 0.998}), Trace_ELBO())
    for _ in range(150):
        for batch in train.batches(16):
            svi.step(batch)
    return dd.Fit(model, guide, data=train)


def own_loop(train, **options):
    return stock_loop(train, **options).refine()


def _case(name, fit=dd.fit, **recipe):
    def case(folder, **options):
        train, valid = (load_split(folder / "lorenz63", split, True)[0] for split in ("train", "valid"))
        own = {"field": Quadratic(train)} if name == "own_field" else {}
        start = time.perf_counter()
        result = fit(train, **recipe, **own, **options)
        seconds, peak = (
            time.perf_counter() - start,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dd.WeightCollapseWarning)
            scores = dd.score(
                result, *load_split(folder / "lorenz63", "test", True), lambda1=0.91, spread=8.472
            )
        own_guide, smoothed = (result.log_evidence(valid, smooth=smooth) for smooth in (False, True))
        evidence = f"{own_guide.mean:.1f} ± {own_guide.se:.1f} | {smoothed.mean:.1f}"
        yield (
            evidence,
            " | ".join([*(f"{value:.3g}" for value in scores), f"{seconds:.0f} s", f"{peak:.2f} GB"]),
        )
        if result.refined:
            yield "sparse terms", len(result.equations(sparse=True).table)

    case.__name__ = name
    return case


if __name__ == "__main__":
    run(
        __doc__,
        _case("default"),
        _case("own_loop", own_loop),
        _case("stock_loop", stock_loop),
        _case("elbo", refine=False),
        _case("gru", refine=False, guide=lambda model: dd.BiLSTMGuide(model, encoder=GRU)),
        _case("plain_guide", own_loop, plain=True),
        _case("plain_guide_unrefined", stock_loop, plain=True),
        _case("brief", refine=False, steps=600),
        _case("random_n", refine=False, max_n_step=4),
        _case("iwae", refine=False, objective="iwae"),
        _case("fivo", refine=False, objective="fivo"),
        _case("map", method="map"),
        _case("determ", method="determ"),
        _case("enks", method="enks"),
        _case("own_field", refine=False, steps=1200),
    )
