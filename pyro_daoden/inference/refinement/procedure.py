"""Refine a variational fit, and keep the result where held-out data support it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine

from ...data.observations import Observations
from ...guides.base import Guide
from ...guides.bilstm import MAPGuide
from ...model.bound import Parts
from ...model.parameters import CoefficientPosterior, Coefficients
from ...objectives import evidence
from ...smoothing.modes import MAX_STATES, serial_blas
from .. import plan
from ..loop import snapshot
from . import noise
from .coordinates import straighten
from .newton import Refiner
from .rivals import Candidate, choose, from_scratch
from .workbench import Workbench

MAX_COEFFICIENTS = 2_500
SEARCH_WORK, FINAL_WORK = 1e10, 1e11  # in floating-point operations per pass


class Outcome(NamedTuple):
    """The guide to use from now on, the coefficients' posterior if refined, and what happened."""

    guide: Guide
    coefficients: CoefficientPosterior | None
    notes: list[str]


def affordable(data: Observations, parts: Parts, work: float) -> Observations:
    """All of `data`, or as much as one pass gets through with this much `work`."""
    states, count = len(parts.loc), len(Coefficients(parts).vector)
    per_step = 20 * states**3 + 10 * states**2 * count + 2 * states * count**2 + 50_000
    per_step += 1_500 * states * data.shape[2] * callable(getattr(parts.emission, "operator", None))
    per_step += 0 if parts.compilable else 1_000 * states * count
    steps = max(300, int(work / per_step))
    if len(data) * data.shape[1] <= steps:
        return data
    rows = np.linspace(0, len(data) - 1, max(1, steps // data.shape[1])).round().astype(int)
    return data[rows, :steps]


def obstacle(parts: Parts) -> str | None:
    """Why second-order steps are out of reach for this model, if they are."""
    count = len(Coefficients(parts).vector)
    if len(parts.loc) > MAX_STATES:
        return f"{len(parts.loc)} states exceed the limit of {MAX_STATES}"
    return (
        f"{count} coefficients exceed the limit of {MAX_COEFFICIENTS}" if count > MAX_COEFFICIENTS else None
    )


def _free_noise(parts: Parts) -> None:
    """Lift the guards that a point estimate needs against collapsing noise, and the evidence does not."""
    if parts.noise is not None and parts.noise.log_level.requires_grad:
        level = parts.noise.level() / parts.noise.scale
        parts.noise.log_level.copy_(level.log()[: len(parts.noise.log_level)])
        parts.noise.floor.clamp_(max=1e-4)
    if parts.stock_emission is not None:
        parts.emission.log_std.requires_grad_(parts.emission.learn)


def _search(bench: Workbench, train: Observations, held_out: Observations | None) -> tuple[Refiner, str]:
    process = bench.exact.noise
    network = process is not None and process.hidden_size > 0
    if process is not None:
        process.flatten()
    if isinstance(bench.guide, MAPGuide):
        _free_noise(bench.exact)
    data = affordable(train, bench.exact, SEARCH_WORK)
    refiner = bench.refiner(data)
    straighten(refiner)
    refiner.run(60)
    bench.escape(refiner, data)
    refiner.run(30)
    if refiner.log_level is None:
        return refiner, "given"
    if noise.try_without(refiner):
        return refiner, "none"
    judge = (
        bench.refiner(affordable(held_out, bench.exact, SEARCH_WORK), refiner)
        if network and held_out
        else None
    )
    return refiner, "state-dependent" if noise.try_network(refiner, judge) else "constant"


def _candidates(
    bench: Workbench, untrained: Workbench | None, train: Observations, held_out: Observations | None
) -> list[Candidate]:
    """What each start leads to. One that fails is passed over, unless all do."""

    def from_trained() -> Iterator[Candidate]:
        yield Candidate(bench, *_search(bench, train, held_out))

    starts = [from_trained()]
    if untrained is not None:
        untrained.tick = bench.tick
        untrained.twin.initial.load_state_dict(bench.twin.initial.state_dict())
        if isinstance(bench.guide, MAPGuide):
            _free_noise(untrained.exact)
        starts.append(from_scratch(untrained, affordable(train, untrained.exact, SEARCH_WORK)))
    found: list[Candidate] = []
    for start in starts:
        try:
            found.extend(start)
        except (FloatingPointError, torch.linalg.LinAlgError):
            if start is starts[-1] and not found:
                raise
    return found


def _refine(
    guide: Any,
    train: Observations,
    held_out: Observations | None,
    everything: Observations,
    force: bool,
    tick: Any,
    untrained: Workbench | None,
) -> Outcome:
    bench = Workbench(guide, tick)
    trial = baseline = None
    if held_out is not None:
        trial = affordable(held_out, bench.parts, SEARCH_WORK)
        if len(trial) < 4:  # pieces of one record give the comparison a standard error
            trial = trial.windows(max(10, trial.shape[1] * len(trial) // 4))
        baseline = evidence.estimate(guide if guide.has_density else bench.smoother(), bench.parts, trial, 64)
    bench, refiner, kind = choose(_candidates(bench, untrained, train, held_out), everything)
    laplace = bench.smoother()
    verdict = "There were too few data to hold any out."
    if baseline is not None:
        kept = refiner.remember()
        noise.cover_coefficient_error(refiner)
        bench.adopt(refiner)
        refiner.restore(kept)
        gain = evidence.estimate(laplace, guide.central_parts(), trial, 64) - baseline
        verdict = f"Held-out evidence changed by {gain.mean:+.2f} ± {gain.se:.2f} nats per sequence."
        # A small loss within the estimate's error is no reason to go back. With much data, a large error
        # comes from sequences that the smoother lost, which is a reason.
        slack = 2 * gain.se if plan.is_short(everything) else min(2 * gain.se, 1.0)
        if not (force or gain.mean + slack >= 0):
            return Outcome(
                guide, None, [f"Refinement did not help, so the variational fit stands. {verdict}"]
            )
    data = affordable(everything, bench.exact, FINAL_WORK)
    if data.lengths.sum() > refiner.batch.lengths.sum():
        refiner = bench.refiner(data, refiner)
    settled = refiner.run(20, process_noise=kind == "constant")
    noise.cover_coefficient_error(refiner)
    bench.adopt(refiner)
    found = {"none": "no process noise", "given": "the process noise as given"}.get(
        kind, f"{kind} process noise"
    )
    notes = [f"Refined {len(refiner.vector)} coefficients, with {found}. {verdict}"]
    if refiner.held:
        notes.append("The data do not support nonlinear terms, so a narrow prior holds them at zero.")
    if data is not everything:
        notes.append(f"To bound its cost, refinement used {int(data.lengths.sum()):,} of the time steps.")
    if not settled:
        notes.append("Refinement stopped before it had converged; the error bars are approximate.")
    return Outcome(laplace, refiner.posterior()._replace(in_noise=kind == "none"), notes)


def refine(
    guide: Guide,
    train: Observations,
    held_out: Observations | None,
    everything: Observations,
    *,
    force: bool,
    tick: Callable[[], None],
    untrained: Workbench | None = None,
) -> Outcome:
    """Refine `guide.model` in place. Unless the outcome has coefficients, it is left as it was.

    `untrained` holds the model as it was before training, as a further start.
    """
    reason, outcome = obstacle(guide.central_parts()), None
    before = snapshot(guide.model), snapshot(guide)
    try:
        if reason is None:
            with poutine.block(), serial_blas(), torch.no_grad():
                outcome = _refine(guide, train, held_out, everything, force, tick, untrained)
            return outcome
    except KeyboardInterrupt:
        reason = "it was interrupted"
    except (FloatingPointError, torch.linalg.LinAlgError) as error:
        reason = str(error).rstrip(".")
    except RuntimeError as error:
        if "dtype" not in str(error) and "scalar type" not in str(error):
            raise
        reason = f"the model cannot run in float64; make its constants module attributes ({error})"
    finally:
        if outcome is None or outcome.coefficients is None:
            guide.model.load_state_dict(before[0])
            guide.load_state_dict(before[1])
    note = f"Not refined, because {reason}. The variational fit stands."
    warnings.warn(note, stacklevel=3)
    return Outcome(guide, None, [note])
