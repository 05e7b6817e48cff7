"""Second-order refinement: maximise the Laplace evidence over the field's coefficients and the noise.

Each pass smooths every sequence, then eliminates the states from the Gauss–Newton system. What remains
is the coefficients' precision, whose inverse is their covariance. Noise levels and the widths of the
coefficients' priors follow MacKay's fixed point: squared residuals over the degrees of freedom spent.

For the coefficients, the process noise is integrated out but z_0 is maximised over, under a flat
prior. Integrating z_0 under any prior that is wider than the attractor rewards contracting fields.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..guides.linear import Linearised, by_coefficients
from ..guides.smoother import TOLERANCE, chunks, converge
from ..model.batch import Batch
from ..model.coefficients import CoefficientPosterior, Coefficients
from ..model.initial import InitialState
from ..model.parts import Parts, is_stock
import os
def K(n, d): return type(d)(os.environ.get(n, d))

LEAST_LOG_NOISE = math.log(1e-5)
_NUDGE = 1e-5


@dataclass
class Sums:
    """One pass over the data. A `misfit` is a squared whitened residual; its `freedom` is its expectation."""

    z: Tensor
    evidence: Tensor
    first_log_det: Tensor
    gradient: Tensor
    precision: Tensor
    shock_misfit: Tensor
    shock_freedom: Tensor
    reading_misfit: Tensor
    reading_freedom: Tensor

    @classmethod
    def join(cls, pieces: list[Sums]) -> Sums:
        """Chunks as one. Every field has the sequence or the chunk first."""
        return cls(*(torch.cat(column) for column in zip(*(vars(piece).values() for piece in pieces))))


def _volume_gradients(system: Linearised, coefficients: Coefficients) -> tuple[Tensor, Tensor]:
    """Gradients of the evidence's ½ log det by state and coefficient, which act through the Jacobians.

    Leaving them out is joint MAP estimation, which is biased wherever the process noise is real.
    """
    weights = system.ahead @ system.jacobian @ system.spread(given_first=True)[0][:, :-1]
    with torch.enable_grad():
        z, vector = system.z[:, :-1].clone().requires_grad_(), coefficients.vector.clone().requires_grad_()
        parts, span = coefficients.at(vector), system.batch.span(1)
        nudges = _NUDGE * torch.eye(z.shape[-1]).to(z)
        seeds = torch.cat([weights.permute(3, 0, 1, 2), -weights.sum(-1)[None]]) / _NUDGE
        moved = z + torch.cat([nudges, 0 * nudges[:1]])[:, None, None]
        total = (seeds * parts.standard_forecast(moved, span)).sum()
        by_state, by_vector = torch.autograd.grad(total, (z, vector), materialize_grads=True)
    return by_state, by_vector


@torch.no_grad()
def _pass_chunk(parts: Parts, batch: Batch, z: Tensor, iterations: int) -> Sums:
    system = Linearised(parts, batch, z)
    if not system.delta.abs().max() <= 5 * TOLERANCE:
        system = Linearised(parts, batch, converge(parts, batch, z, iterations, tolerance=5 * TOLERANCE))
    coefficients, z = Coefficients(parts), system.z
    covariance, freedom = system.spread()
    gradient, precision = z.new_zeros(0), z.new_zeros(0, 0)
    if len(coefficients.vector):
        slopes = by_coefficients(parts, z[:, :-1].contiguous(), batch.span(1))
        response, strain = system.solve(slopes)
        flat = slopes.flatten(0, 2)
        gradient, precision = flat.T @ system.strain.flatten(), -flat.T @ strain.flatten(0, 2)
        if freedom.sum() > K("VOL",1e-3) * freedom[..., 0].numel():
            by_state, by_vector = _volume_gradients(system, coefficients)
            gradient = gradient - by_vector - by_state.flatten() @ response[:, :-1].flatten(0, 2)
    readings = system.readings
    residual = readings.residual - (
        (readings.slope * system.delta.unsqueeze(-2)).sum(-1)
        if readings.slope.dim() == 4
        else readings.slope * system.delta[..., : readings.slope.shape[-1]]
    )
    return Sums(
        z + system.delta * (system.delta.abs().amax((1, 2), keepdim=True) < 0.05),
        system.evidence,
        system.log_det[:, 0],
        gradient[None],
        precision[None],
        (system.q * system.strain).square(),
        freedom,
        (readings.weight * residual.square()).sum(1),
        (batch.mask.to(z) - readings.leverage(covariance)).sum(1),
    )


class _Pace:
    """Over-relaxes a slow fixed point: steps grow while they keep their sign."""

    def __init__(self, start: float) -> None:
        self.rate: Tensor | float = start
        self.last: Tensor | None = None

    def step(self, misfit: Tensor, freedom: Tensor, pooled: bool = False) -> tuple[Tensor, float]:
        """The change of a log standard deviation, and the gain in evidence that it promises."""
        if pooled:
            misfit, freedom = misfit.sum(0, keepdim=True), freedom.sum(0, keepdim=True)
        move = ((misfit + 1e-12) / (freedom.clamp(min=0) + 1e-12)).log() / 2
        if self.last is not None:
            self.rate = (self.rate * torch.where(move * self.last > 0, 1.5, 0.4).to(move)).clamp(0.5, 30)
        self.last = move
        step = (self.rate * move).clamp(-0.8, 0.8)
        return step, float(((misfit - freedom) * step).abs().sum())


class Refiner:
    """Improves the float64 model behind `parts` in place, on `batch`, from the trajectories `z`.

    With a `basis` `(coefficient, free)`, the coefficients stay in its span.
    """

    def __init__(self, parts: Parts, batch: Batch, z: Tensor, tick: Callable[[], None] = lambda: None) -> None:
        self.parts, self.batch, self.z, self.tick = parts, batch, z, tick
        self.coefficients = Coefficients(parts)
        self.vector, self.groups = self.coefficients.vector, self.coefficients.groups()
        self.log_widths = z.new_zeros(max(self.groups.tolist(), default=-1) + 1)
        self.basis: Tensor | None = None
        self.sums: Sums
        noise, emission = getattr(parts.stock_transition, "noise", None), parts.stock_emission
        self.log_level, self.log_std = (
            value if value is not None and value.requires_grad else None
            for value in (getattr(noise, "_parameters", {}).get("log_level"), emission and emission._parameters.get("log_std"))
        )
        # One record has a single first state, whose prior is the only thing that holds a hidden state's scale.
        if is_stock(parts.initial, InitialState) and len(batch) >= 8 and K("FLAT",1):
            flat = InitialState(len(parts.loc), floor=K("FL",10.0), loc=parts.loc, scale=parts.scale)
            self.parts = replace(parts, initial=flat)

    def move_to(self, vector: Tensor) -> None:
        """Set the coefficients."""
        self.vector = vector
        self.coefficients.store(vector)
        random = {(entry.module, entry.name) for entry in self.coefficients.entries if entry.parameter is None}
        self.parts = self.parts.with_pins({k: v for k, v in self.coefficients.pins(vector).items() if k in random})

    def survey(self, iterations: int = 8) -> Sums:
        """One pass at the present parameters."""
        self.tick()
        groups = chunks(self.batch, self.z.shape[-1], len(self.vector))
        return Sums.join([_pass_chunk(self.parts, self.batch.select(rows), self.z[rows], iterations) for rows in groups])

    def _shrinkage(self) -> Tensor:
        return torch.cat([(-2 * self.log_widths).exp(), self.vector.new_zeros(1)])[self.groups]

    def _log_prior(self, vector: Tensor) -> Tensor:
        return self.coefficients.log_prior(vector) - (self._shrinkage() * vector.square()).sum() / 2

    def _newton(self, damping: float = 0.0) -> tuple[Tensor, Tensor, float]:
        """The step, a square root of the covariance, and the promised gain."""
        gradient = self.sums.gradient.sum(0) - self._shrinkage() * self.vector
        precision = self.sums.precision.sum(0) + torch.diag(self._shrinkage())
        if any(entry.parameter is None for entry in self.coefficients.entries):
            gradient = gradient + torch.autograd.functional.jacobian(self.coefficients.log_prior, self.vector)
            values, axes = torch.linalg.eigh(-torch.autograd.functional.hessian(self.coefficients.log_prior, self.vector))
            precision = precision + axes * values.clamp(min=0) @ axes.T
        if self.basis is not None:
            gradient, precision = gradient @ self.basis, self.basis.T @ precision @ self.basis
        unit = precision.diagonal().clamp(min=1e-12).rsqrt()
        values, axes = torch.linalg.eigh((precision + precision.T) / 2 * unit * unit[:, None])
        factor = unit[:, None] * axes * values.clamp(min=1e-10).rsqrt()
        white = gradient @ factor
        step = factor @ (white * values / (values.clamp(min=1e-10) + damping)) / (1 + 30 * damping)
        if self.basis is not None:
            step, factor = self.basis @ step, self.basis @ factor
        return step, factor, float(white.square().sum() / 2)

    def posterior(self) -> CoefficientPosterior:
        """The Laplace posterior of the coefficients."""
        return CoefficientPosterior(self.vector, self._newton()[1])

    def log_evidence(self) -> float:
        """log p(x) with the coefficients integrated out, up to a constant for those with flat priors."""
        factor = self._newton()[1]
        volume = torch.logdet(factor.T @ factor) / 2 - self.log_widths[self.groups[self.groups >= 0]].sum()
        return float(self.sums.evidence.sum() + self._log_prior(self.vector) + volume)

    def _adapt_widths(self) -> None:
        if self.basis is not None or len(self.log_widths) == 0:
            return
        for _ in range(5):
            step, factor, _ = self._newton()
            freedom = (1 - self._shrinkage() * factor.square().sum(1)).clamp(min=1e-9)
            squares = (self.vector + step).square()
            for group in range(len(self.log_widths)):
                members = self.groups == group
                self.log_widths[group] = (squares[members].sum() / freedom[members].sum()).clamp(1e-8, 25).log() / 2

    def _is_worse(self, sums: Sums, before: Tensor) -> bool:
        # The coefficients and the noise climb slightly different objectives; a bad step lowers both.
        gain = sums.evidence - self.sums.evidence
        prior = self._log_prior(self.vector) - self._log_prior(before)
        profiled = gain + (sums.first_log_det - self.sums.first_log_det) / 2
        finite = sums.gradient.isfinite().all() and sums.precision.isfinite().all()
        return not (finite and torch.maximum(gain.sum(), profiled.sum()) + prior > -3)

    @torch.no_grad()
    def run(self, passes: int, *, process_noise: bool = True, tolerance: float = 0.3) -> bool:
        """Iterate until less than `tolerance` nats are to be gained. Returns whether that was reached."""
        self.sums = self.survey(20)
        if not all(value.isfinite().all() for value in vars(self.sums).values()):
            raise FloatingPointError("the smoother found no finite trajectory for the variational field")
        self.z, damping, paces = self.sums.z, 0.0, (_Pace(3.0), _Pace(1.0))
        for _ in range(passes):
            self._adapt_widths()
            step, _, gain = self._newton(damping)
            sums, levels = self.sums, []
            shocks = sums.shock_misfit.sum((0, 1)), sums.shock_freedom.sum((0, 1))
            readings = sums.reading_misfit.sum(0), sums.reading_freedom.sum(0)
            for level, pace, pair in zip((self.log_level if process_noise else None, self.log_std), paces, (shocks, readings)):
                if level is not None:
                    change, promised = pace.step(*pair, pooled=len(level) == 1)
                    levels.append((level, level.clone(), change / (1 + 30 * damping)))
                    gain += promised
            if K("V",0): print(f"{float(sums.evidence.sum()):.1f} gain {gain:.2f} damp {damping:.1g}", *[l[1].exp().numpy().round(4)[:4] for l in levels], self.log_widths.exp().numpy().round(3), flush=True)
            if gain < tolerance:
                return True
            before = self.vector
            self.move_to(before + step)
            for level, old, change in levels:
                level.copy_((old + change).clamp(min=LEAST_LOG_NOISE))
            sums = self.survey()
            if self._is_worse(sums, before):
                self.move_to(before)
                for level, old, _ in levels:
                    level.copy_(old)
                damping = max(3e-3, 5 * damping)
                if damping > 3:
                    return False
            else:
                self.sums, self.z, damping = sums, sums.z, damping / 3 if damping > 1e-4 else 0.0
        return False
