"""Run every check, and decide which have failed."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro import poutine
from scipy import special
from torch import Tensor

from ...data.observations import Observations, with_values
from ...data.set_aside import in_words
from ...model.ode.field import ODE
from ...scores import FEWEST
from ...seeding import seeded
from ..forecasts.misfit import misfit_of
from ..forecasts.trial import trial
from ..posterior import Posterior
from ..predictive import completed, ranks, readings_of
from ..screening import outliers_in, screened
from . import calibration, filtering, forecasts, replicates
from .causes import likely_causes
from .findings import COVERAGE, SKILL, WORDS, Finding
from .report import Summary

FALSE_ALARM = 0.01  # for all checks together
WITHHELD = 0.15
DRAWS = 50
MOST_STEPS, LONGEST = 10_000, 600
_FEW = 200


def _withheld_ranks(posterior: Posterior, data: Observations) -> Tensor:
    hidden = torch.rand(data.shape) < WITHHELD
    rest = with_values(data, data.values.masked_fill(hidden, torch.nan).numpy())
    x = readings_of(posterior.sample(rest, DRAWS)).cpu()
    return ranks(x, data.values.masked_fill(~hidden, torch.nan).to(x))


def _tabulate(findings: list[Finding], names: list[str]) -> pd.DataFrame:
    order = list(WORDS)
    table = pd.DataFrame(sorted(findings, key=lambda finding: order.index(finding.check)))
    table["channel"] = [[*names, ""][number] for number in table["channel"]]
    # Written so that a NaN fails.
    harmless = table["value"].between(table["low"], table["high"])
    ok = harmless | (table["p"] >= FALSE_ALARM / len(table))
    # Long forecasts are too few to be sure of. But a channel that has failed already gets no benefit of the doubt.
    refuted = table["channel"].isin(table["channel"][~ok])
    table.insert(len(table.columns) - 1, "ok", ok & (harmless | ~refuted | (table["check"] != COVERAGE)))
    return table


def _noise_free(one_step: np.ndarray, scores: pd.DataFrame, data: Observations) -> list[int]:
    """The channels whose errors are negligible, and smaller than even the least noise that a model can have."""
    if scores.empty:
        return []
    small = scores.loc[1, "rmse"].to_numpy() < forecasts.negligible(data)
    return [channel for channel in calibration.overstated(one_step) if small[channel]]


def _concerns_the_noise(finding: Finding) -> bool:
    """Whether it has no meaning without any noise."""
    if finding.check == COVERAGE:
        return finding.value > finding.high
    return finding.check != SKILL and not finding.check.startswith("free-run")


def _allowing_for_estimation(findings: Iterable[Finding], share: float) -> list[Finding]:
    """The filter takes the parameters as known, but on new data their error shows.

    It raises the variance of a statistic by a `share`: the new values over those that were fitted (West, 1996).
    """
    return [
        own._replace(p=calibration.two_sided(special.ndtri(own.p / 2) / math.sqrt(1 + share)))
        for own in findings
    ]


def _check_forecasts(
    posterior: Posterior, data: Observations, seen: bool
) -> tuple[list[Finding], pd.DataFrame, list[str]]:
    """The findings, the scores and remarks. A widening is not applied to data that it has `seen`."""
    found = trial(posterior, data)
    if found is None:
        return [], pd.DataFrame(), ["The sequences are too short to check forecasts."]
    remarks = ["The fit and the baselines learned from these data. New ones are a harder test."] * seen
    if widening := misfit_of(posterior).widening:
        judged = "are of the model's own intervals" if seen else "include that"
        remarks.append(
            "One-step errors are correlated, so the equations' error bars are too narrow, and forecast widens its "
            f"intervals by up to {widening.factors.max():.3g} times. The checks above {judged}."
        )
        if not seen:
            rolled = found.rolled
            found = found._replace(rolled=rolled._replace(draws=widening(rolled.draws, rolled.elapsed)))
    return *forecasts.check(posterior, found), remarks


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
        remarks.append(
            "A point estimate, such as MAPGuide's, has no intervals, so withheld values were not checked."
        )
    return remarks


def _outliers(posterior: Posterior, data: Observations) -> list[str]:
    """As the cause of a failure, if Gaussian readings have any."""
    emission = posterior.bound.reading_noise
    if emission is None or emission.family != "gaussian":
        return []
    with seeded(0):
        found = outliers_in(posterior, data)
    if not found:
        return []
    return [
        f"These readings are outliers: {in_words(found, data)}. Mark them as missing, or fit without emission=."
    ]


def _further_advice(posterior: Posterior) -> list[str]:
    if posterior.verdict is not None:
        return []
    if isinstance(posterior.bound.field, ODE):
        return ["discover(data, physics=...) seeks the terms that these equations lack."]
    return ["discover tries other terms, other kinds of noise, and hidden states."]


def summary(posterior: Posterior, data: Any) -> Summary:
    """See `Fit.summary`."""
    units = posterior.model.units
    if data is None and posterior.data is None:
        raise ValueError("This Fit holds no data. Call summary(data), or make it with Fit(..., data=data).")
    data = screened(posterior, posterior.data if data is None else data)
    seen = posterior.is_training(data)
    data = completed(posterior, data)
    part = filtering.pieces(posterior, data, MOST_STEPS, LONGEST)
    point_estimate = posterior.guide.is_point
    if part.mask.sum((0, 1)).max() < FEWEST:
        raise ValueError(f"The checks need {FEWEST} values of some channel. Pass more data.")
    share = 0.0 if seen or posterior.data is None else float(part.mask.sum() / posterior.data.mask.sum())
    with seeded(0), poutine.block(), torch.no_grad():
        draws, bound = posterior.sample(part, DRAWS), posterior.bound
        filtered = filtering.one_step(posterior, draws)
        one_step, states, own_ranks = (tensor.cpu().double().numpy() for tensor in filtered)
        found = {"one-step": one_step}
        of_steps = calibration.one_step(one_step, states[..., : units.shown], part.values.numpy())
        findings = [
            *_allowing_for_estimation(calibration.correlations(one_step, own_ranks), share),
            *replicates.smoothed(draws, point_estimate),
            *_allowing_for_estimation(of_steps, share),
            *replicates.free_running(bound, draws, units.time_scale / part.dt, posterior.has_shocks),
        ]
        if not point_estimate:
            found["withheld"] = _withheld_ranks(posterior, part).double().numpy()
            for channel in range(part.shape[2]):
                findings += calibration.coverage(
                    "withheld coverage", channel, found["withheld"][..., channel]
                )
        of_forecasts, scores, remarks = _check_forecasts(posterior, data, seen)
    names, exact = units.channel_names, _noise_free(one_step, scores, part)
    findings = [
        own for own in findings + of_forecasts if not (own.channel in exact and _concerns_the_noise(own))
    ]
    if exact:
        which = (
            "The data"
            if len(exact) == len(names)
            else f"The values of {', '.join(names[own] for own in exact)}"
        )
        remarks.insert(0, f"{which} are all but free of noise, so the noise was not checked.")
    table = _tabulate(findings, names)
    causes = [] if table["ok"].all() else [*_outliers(posterior, part), *likely_causes(data, posterior.data)]
    further = _further_advice(posterior)
    remarks += _remarks(part, data, point_estimate)
    return Summary(table, _rank_table(found, names), remarks, scores, causes, further)
