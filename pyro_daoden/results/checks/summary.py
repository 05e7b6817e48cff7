"""Run every check, and say in words what does not fit."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro import poutine
from torch import Tensor

from ...data.observations import Observations, view, with_values
from ...guides.bilstm import MAPGuide
from ...model.initial import InitialState
from ...seeding import seeded
from ..posterior import Posterior
from ..predictive import observe, ranks
from . import calibration, replicates
from .filtering import innovations
from .findings import WORDS, Finding

FALSE_ALARM = 0.01  # for all checks together
WITHHELD = 0.15
DRAWS = 50
MOST_STEPS, MOST_ENTRIES, LONGEST = 10_000, 60_000, 600
_FEW = 200
_NAMED = 4


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """The outcome of `Fit.summary`. It prints as plain words.

    Attributes:
        table: one row per `check` and `channel`: the `value`, the range `low`..`high` within which it
            does not matter, the chance `p` of a miss as large under a right model, and `ok`.
        ranks: the `rank` of each value among its predictions, by `check` and `channel`.
    """

    table: pd.DataFrame
    ranks: pd.DataFrame
    _remarks: list[str]

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return bool(self.table["ok"].all())

    def __repr__(self) -> str:
        failed = self.table[~self.table["ok"]]
        head = f"{len(failed)} of {len(self.table)} checks failed:"
        lines = [f"All {len(self.table)} checks passed." if self.ok else head]
        for (check, above), rows in failed.groupby(["check", failed["value"] > failed["high"]], sort=False):
            style, *sentences = WORDS[str(check)]
            shown = [
                style.format(v) + f" for {name}" * bool(name) for v, name in zip(rows.value, rows.channel)
            ]
            values = ", ".join(shown[:_NAMED]) + f" and {len(shown) - _NAMED} more" * (len(shown) > _NAMED)
            sentence = sentences[bool(above)].format(values)
            lines.append(textwrap.fill(sentence, 100, initial_indent="- ", subsequent_indent="  "))
        return "\n".join(lines + self._remarks)


def _subsample(posterior: Posterior, data: Observations) -> Observations:
    """Evenly spread pieces, few and short enough to check in seconds."""
    model = posterior.model
    steps = max(100, min(MOST_STEPS, MOST_ENTRIES // max(model.state_dim, data.shape[2])))
    length = min(LONGEST, steps, data.shape[1])
    if isinstance(model.initial, InitialState):
        pieces = data.windows(length)
    else:  # the user's prior describes the true first state, not that of a window
        pieces = view(data, np.arange(len(data)), lengths=data.lengths.numpy().clip(max=length))
    rows = np.linspace(0, len(pieces) - 1, min(len(pieces), steps // length))
    return pieces[rows.round().astype(int)]


def _withheld_ranks(posterior: Posterior, data: Observations) -> Tensor:
    hidden = torch.rand(data.shape) < WITHHELD
    rest = with_values(data, data.values.masked_fill(hidden, torch.nan).numpy())
    x = posterior.sample(rest, DRAWS).each(observe).cpu()
    return ranks(x, data.values.masked_fill(~hidden, torch.nan).to(x))


def _tabulate(findings: list[Finding], names: list[str]) -> pd.DataFrame:
    order = list(WORDS)
    table = pd.DataFrame(sorted(findings, key=lambda finding: order.index(finding.check)))
    table["channel"] = [[*names, ""][number] for number in table["channel"]]
    # Written so that a NaN fails.
    table["ok"] = table["value"].between(table["low"], table["high"]) | (
        table["p"] >= FALSE_ALARM / len(table)
    )
    return table


def _rank_table(found: dict[str, np.ndarray], names: list[str]) -> pd.DataFrame:
    frames = []
    for check, values in found.items():
        seen = ~np.isnan(values)
        channels = np.array(names)[seen.nonzero()[2]]
        frames.append(pd.DataFrame({"check": check, "channel": channels, "rank": values[seen]}))
    return pd.concat(frames, ignore_index=True)


def _remarks(part: Observations, data: Observations, point_estimate: bool) -> list[str]:
    count, used, steps = int(part.mask.sum()), int(part.lengths.sum()), int(data.lengths.sum())
    remarks = [
        f"Checked {count:,} values" + f", from {used:,} of {steps:,} time steps" * (used < steps) + "."
    ]
    if count < _FEW:
        remarks.append("So few values reveal only gross faults.")
    if point_estimate:
        remarks.append("MAPGuide has no intervals, so withheld values were not checked.")
    return remarks


def summary(posterior: Posterior, data: Any) -> Summary:
    """See `Fit.summary`."""
    model, units = posterior.model, posterior.model.units
    if data is None and posterior.data is None:
        raise ValueError("This Fit holds no data. Call summary(data), or make it with Fit(..., data=data).")
    data = model.observations(posterior.data if data is None else data)
    part, point_estimate = _subsample(posterior, data), isinstance(posterior.guide, MAPGuide)
    if part.mask.sum((0, 1)).max() < calibration.FEWEST:
        raise ValueError(f"The checks need {calibration.FEWEST} values of some channel. Pass more data.")
    with seeded(0), poutine.block(), torch.no_grad():
        draws, bound = posterior.sample(part, DRAWS), posterior.bound
        filtered = innovations(bound, draws.batch, draws.z[:, :, 0].mean(0))
        one_step, states = (tensor.cpu().double().numpy() for tensor in filtered)
        found = {"one-step": one_step}
        findings = [
            *replicates.smoothed(draws, point_estimate),
            *calibration.one_step(one_step, states[..., : units.shown]),
            *replicates.free_running(bound, draws, units.time_scale / part.dt),
        ]
        if not point_estimate:
            found["withheld"] = _withheld_ranks(posterior, part).double().numpy()
            for channel in range(part.shape[2]):
                findings += calibration.coverage(
                    "withheld coverage", channel, found["withheld"][..., channel]
                )
    names = units.channel_names
    table, remarks = _tabulate(findings, names), _remarks(part, data, point_estimate)
    if not table["ok"].all() and posterior.verdict is None:
        remarks.insert(0, "discover tries other terms, other kinds of noise, and hidden states.")
    return Summary(table, _rank_table(found, names), remarks)
