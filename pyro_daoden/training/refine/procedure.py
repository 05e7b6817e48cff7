"""Refine a variational fit, and keep the result where held-out data support it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoMultivariateNormal
from torch import Tensor

from ...data.observations import Observations
from ...guides.base import Guide
from ...guides.bilstm import BiLSTMGuide
from ...guides.laplace import LaplaceGuide, starting_paths
from ...guides.linear import Linearised
from ...guides.smoother import MAX_STATES, chunks, serial_blas, smooth
from ...model.coefficients import CoefficientPosterior, Coefficients
from ...model.parts import Parts, priors_in
from ...model.precise import precise
from ...objectives import evidence
from ..loop import snapshot
from . import noise
from .coordinates import straighten
from .newton import Refiner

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


class Workbench:
    """A float64 copy of a guide's model, with the guide's answers as starting trajectories."""

    def __init__(self, guide: Guide, tick: Callable[[], None] = lambda: None) -> None:
        self.guide, self.tick, self.parts = guide, tick, guide.central_parts()
        self.start = guide._modules.get("start") if isinstance(guide, LaplaceGuide) else guide
        self.twin, self.exact = precise(guide.model, self.parts)

    def paths(self, data: Observations, draw: bool = False) -> Tensor:
        """Where the smoother starts."""
        return starting_paths(self.guide.model, self.start, self.parts, self.guide.model.prepare(data), draw)

    def refiner(self, data: Observations, after: Refiner | None = None) -> Refiner:
        """A refiner on `data`, which may take over from another."""
        parts = self.exact if after is None else self.exact.with_pins(after.parts.pins)
        refiner = Refiner(parts, self.twin.prepare(data), self.paths(data), self.tick)
        if after is not None:
            refiner.log_widths = after.log_widths.clone()
        level = 0.03 if isinstance(self.start, BiLSTMGuide) else 0.3
        for rows in chunks(refiner.batch, len(parts.loc)):
            self.tick()
            refiner.z[rows] = smooth(refiner.parts, refiner.batch.select(rows), refiner.z[rows], level, 12)
        return refiner

    def escape(self, refiner: Refiner, data: Observations, tries: int = 3) -> None:
        """Smooth the worst-fitting sequences again from other starts, and keep each one's best mode."""
        sums = refiner.sums
        misfit = sums.reading_misfit.sum(-1) + sums.shock_misfit.sum((1, 2))
        freedom = (sums.reading_freedom.sum(-1) + sums.shock_freedom.sum((1, 2))).clamp(min=1)
        rows = ((misfit - freedom) / (2 * freedom).sqrt()).argsort(descending=True)[
            : max(1, len(misfit) // 8)
        ]
        batch, best = refiner.batch.select(rows), sums.evidence[rows]
        for attempt in range(tries):
            self.tick()
            start = self.paths(data[rows.numpy()], draw=True)
            start = torch.cat([start, start[:, -1:].expand(-1, batch.steps - start.shape[1], -1)], 1)
            z = smooth(refiner.parts, batch, start, 0.03 * 3**attempt)
            found = Linearised(refiner.parts, batch, z).evidence
            refiner.z[rows[found > best + 0.5]] = z[found > best + 0.5]
            best = torch.maximum(best, found)

    def adopt(self, refiner: Refiner) -> None:
        """Copy the refined parameters into the model, and into the autoguide of its priors."""
        level = (lambda: 1.0) if self.parts.noise is None else self.parts.noise.level
        before = level()
        self.guide.model.load_state_dict(self.twin.state_dict())
        if isinstance(self.start, BiLSTMGuide):  # its gains follow the noise, and would drop with it
            self.start.correction *= before / level()
        auto = self.guide._parameter_guide()
        if auto is not None:
            _update_autoguide(auto, self.twin, refiner)


def _update_autoguide(auto: Any, twin: Any, refiner: Refiner) -> None:
    assert isinstance(auto, AutoMultivariateNormal)
    entries, sizes = refiner.coefficients.entries, refiner.coefficients.sizes
    source = {(e.module, e.name): rows for e, rows in zip(entries, torch.arange(sum(sizes)).split(sizes))}
    shapes, keys = auto._unconstrained_shapes, priors_in(twin)
    places = torch.arange(auto.latent_dim).split([shape.numel() for shape in shapes.values()])
    pairs = [(place, source[keys[path]]) for path, place in zip(shapes, places) if keys[path] in source]
    if not pairs:
        return
    place, rows = (torch.cat(column) for column in zip(*pairs))
    mean, factor = refiner.posterior()[:2]
    old = auto.get_posterior()
    loc, covariance = old.mean.double().clone(), old.covariance_matrix.double().clone()
    covariance[place], covariance[:, place] = 0, 0
    loc[place], covariance[place[:, None], place] = mean[rows], factor[rows] @ factor[rows].T
    root = torch.linalg.cholesky(covariance).to(old.mean)
    auto.loc.copy_(loc)
    auto.scale, auto.scale_tril = root.diagonal(), root / root.diagonal()[:, None]


def _search(bench: Workbench, train: Observations, held_out: Observations | None) -> tuple[Refiner, str]:
    process = bench.exact.noise
    network = process is not None and process.hidden_size > 0
    if process is not None:
        process.flatten()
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


def _refine(
    guide: Any,
    train: Observations,
    held_out: Observations | None,
    everything: Observations,
    force: bool,
    tick: Any,
) -> Outcome:
    bench = Workbench(guide, tick)
    laplace = LaplaceGuide(guide.model, guide if isinstance(guide, BiLSTMGuide) else None)
    trial = baseline = None
    if held_out is not None:
        trial = affordable(held_out, bench.parts, SEARCH_WORK)
        if len(trial) < 4:  # pieces of one record give the comparison a standard error
            trial = trial.windows(max(10, trial.shape[1] * len(trial) // 4))
        baseline = evidence.estimate(guide if guide.has_density else laplace, bench.parts, trial, 64)
    refiner, kind = _search(bench, train, held_out)
    verdict = "There were too few data to hold any out."
    if baseline is not None:
        kept = refiner.remember()
        noise.cover_coefficient_error(refiner)
        bench.adopt(refiner)
        refiner.restore(kept)
        gain = evidence.estimate(laplace, guide.central_parts(), trial, 64) - baseline
        verdict = f"Held-out evidence changed by {gain.mean:+.2f} ± {gain.se:.2f} nats per sequence."
        # A small loss within the estimate's error is no reason to go back.
        if not (force or gain.mean + min(2 * gain.se, 1.0) >= 0):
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
) -> Outcome:
    """Refine `guide.model` in place. Unless the outcome has coefficients, it is left as it was."""
    reason, outcome = obstacle(guide.central_parts()), None
    before = snapshot(guide.model), snapshot(guide)
    try:
        if reason is None:
            with poutine.block(), serial_blas(), torch.no_grad():
                outcome = _refine(guide, train, held_out, everything, force, tick)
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
