"""The float64 copy of a model that refinement works on, and the way back from it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from pyro.infer.autoguide import AutoMultivariateNormal
from torch import Tensor

from ...data.observations import Observations
from ...guides.base import Guide
from ...guides.bilstm import BiLSTMGuide
from ...guides.laplace import LaplaceGuide, starting_paths
from ...model.bound import priors_in
from ...model.precise import precise
from ...smoothing.linear import Linearised
from ...smoothing.modes import chunks, smooth
from .newton import Refiner


class Workbench:
    """A float64 copy of a guide's model, with the guide's answers as starting trajectories."""

    def __init__(self, guide: Guide, tick: Callable[[], None] = lambda: None) -> None:
        self.guide, self.tick, self.parts = guide, tick, guide.central_parts()
        self.start: Any = guide._modules.get("start") if isinstance(guide, LaplaceGuide) else guide
        self.twin, self.exact = precise(guide.model, self.parts)

    def smoother(self) -> LaplaceGuide:
        """The guide that finds trajectories as this workbench does."""
        if isinstance(self.start, BiLSTMGuide):
            return LaplaceGuide(self.guide.model, self.start)
        return LaplaceGuide(self.guide.model, parameter_guide=self.guide._parameter_guide())

    def paths(self, data: Observations, draw: bool = False) -> Tensor:
        """Where the smoother starts."""
        return starting_paths(self.guide.model, self.start, self.parts, self.guide.model.prepare(data), draw)

    def refiner(self, data: Observations, after: Refiner | None = None) -> Refiner:
        """A refiner on `data`, which may take over from another."""
        parts = self.exact if after is None else self.exact.with_pins(after.parts.pins)
        refiner = Refiner(parts, self.twin.prepare(data), self.paths(data), self.tick)
        if after is not None:
            refiner.log_widths, refiner.held = after.log_widths.clone(), after.held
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
