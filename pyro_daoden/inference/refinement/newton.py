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
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ...model.batch import Batch
from ...model.bound import Parts, is_stock
from ...model.initial import InitialState
from ...model.parameters import CoefficientPosterior, Coefficients
from ..loop import snapshot
from .survey import FLAT_WIDTH, Sums, is_flat, survey

LEAST_LOG_NOISE = math.log(2e-4)
_LONGEST_MOVE = 0.25  # root mean square, in standard deviations
_HIDDEN_MOVE = 0.005


def _trainable(module: nn.Module | None, name: str) -> Tensor | None:
    parameter = None if module is None else module._parameters.get(name)
    return parameter if parameter is not None and parameter.requires_grad else None


class _Pace:
    """Over-relaxes a slow fixed point: steps grow while they keep their sign."""

    def __init__(self, start: float) -> None:
        self.rate: Tensor | float = start
        self.last: Tensor | None = None

    def step(self, misfit: Tensor, freedom: Tensor, pooled: bool = False) -> tuple[Tensor, Tensor]:
        """The change of a log standard deviation, and the gain in evidence that it promises."""
        if pooled:
            misfit, freedom = misfit.sum(0, keepdim=True), freedom.sum(0, keepdim=True)
        move = ((misfit + 1e-12) / (freedom.clamp(min=0) + 1e-12)).log() / 2
        if self.last is not None:
            self.rate = (self.rate * torch.where(move * self.last > 0, 1.5, 0.4).to(move)).clamp(0.5, 30)
        self.last = move
        step = (self.rate * move).clamp(-0.8, 0.8)
        return step, ((misfit - freedom) * step).abs()


class Refiner:
    """Improves the float64 model behind `parts` in place, on `batch`, from the trajectories `z`."""

    def __init__(
        self, parts: Parts, batch: Batch, z: Tensor, tick: Callable[[], None] = lambda: None
    ) -> None:
        self.parts, self.batch, self.z, self.tick = parts, batch, z, tick
        self.coefficients = Coefficients(parts)
        self.vector, self.groups = self.coefficients.vector, self.coefficients.groups()
        self.log_widths = z.new_zeros(max(self.groups.tolist(), default=-1) + 1)
        #: Groups whose width is not fitted.
        self.held: set[int] = set()
        self.basis: Tensor | None = None
        self.sums: Sums
        self.log_level = _trainable(parts.noise, "log_level")
        self.log_std = _trainable(parts.stock_emission, "log_std")
        # Few records, or very short ones, need the learned prior to hold their first states.
        informative = len(batch) >= 8 and batch.mask.sum() >= 6 * len(batch) * len(parts.loc)
        if informative and is_stock(parts.initial, InitialState):
            flat = InitialState(len(parts.loc), floor=FLAT_WIDTH, loc=parts.loc, scale=parts.scale)
            self.parts = replace(parts, initial=flat)

    def move_to(self, vector: Tensor) -> None:
        """Set the coefficients."""
        self.vector = vector
        self.coefficients.store(vector)
        random = {
            (entry.module, entry.name) for entry in self.coefficients.entries if entry.parameter is None
        }
        self.parts = self.parts.with_pins(
            {k: v for k, v in self.coefficients.pins(vector).items() if k in random}
        )

    def remember(self) -> tuple[Any, ...]:
        """All that refinement changes."""
        modules = snapshot(self.parts.transition), snapshot(self.parts.emission)
        return *modules, self.vector, self.z, self.sums, self.log_widths.clone()

    def restore(self, kept: tuple[Any, ...]) -> None:
        """Go back to what `remember` returned."""
        transition, emission, vector, self.z, self.sums, self.log_widths = kept
        self.parts.transition.load_state_dict(transition)
        self.parts.emission.load_state_dict(emission)
        self.move_to(vector)

    def survey(self, iterations: int = 8) -> Sums:
        """One pass at the present parameters."""
        self.tick()
        return survey(self.parts, self.batch, self.z, iterations)

    def settle(self) -> None:
        """Bring the trajectories and sums up to date with the parameters."""
        self.sums = self.survey(20)
        if not all(value.isfinite().all() for value in vars(self.sums).values()):
            raise FloatingPointError("the smoother found no finite trajectory")
        self.z = self.sums.z

    def _shrinkage(self) -> Tensor:
        return torch.cat([(-2 * self.log_widths).exp(), self.vector.new_zeros(1)])[self.groups]

    def _log_prior(self, vector: Tensor) -> Tensor:
        return self.coefficients.log_prior(vector) - (self._shrinkage() * vector.square()).sum() / 2

    def _derivatives(self) -> tuple[Tensor, Tensor]:
        gradient = self.sums.gradient.sum(0) - self._shrinkage() * self.vector
        precision = self.sums.precision.sum(0) + torch.diag(self._shrinkage())
        if any(entry.parameter is None for entry in self.coefficients.entries):
            gradient = gradient + torch.autograd.functional.jacobian(self.coefficients.log_prior, self.vector)
            values, axes = torch.linalg.eigh(
                -torch.autograd.functional.hessian(self.coefficients.log_prior, self.vector)
            )
            precision = precision + axes * values.clamp(min=0) @ axes.T
        return gradient, precision

    def quadratic(self) -> tuple[Tensor, Tensor]:
        """The precision and pull of the log-posterior, pullᵀθ - ½ θᵀ precision θ, whatever the basis."""
        gradient, precision = self._derivatives()
        return precision, gradient + precision @ self.vector

    def confine(self, basis: Tensor) -> None:
        """Keep the coefficients in the span of `basis` from now on, starting at the best point there."""
        self.basis = basis
        factor = self._newton()[1]
        self.move_to(factor @ (self.quadratic()[1] @ factor))

    def _newton(self, damping: float = 0.0, drag: Tensor | float = 0.0) -> tuple[Tensor, Tensor, float]:
        """The step, a square root of the covariance, and the promised gain."""
        gradient, precision = self._derivatives()
        precision = precision + drag
        if self.basis is not None:
            gradient, precision = gradient @ self.basis, self.basis.T @ precision @ self.basis
        unit = precision.diagonal().clamp(min=1e-12).rsqrt()
        precision, identity = (
            (precision + precision.T) / 2 * unit * unit[:, None],
            torch.eye(len(unit)).to(unit),
        )
        for ridge in (1e-12, 1e-9, 1e-6, 1e-3):  # the least that rounding allows
            root, failed = torch.linalg.cholesky_ex(precision + (ridge + damping) * identity)
            if not failed:
                break
        else:
            raise FloatingPointError("the coefficients' precision is not positive definite")
        factor = unit[:, None] * torch.linalg.solve_triangular(root.T, identity, upper=True)
        white = gradient @ factor
        step = factor @ white / (1 + 30 * damping)
        if self.basis is not None:
            step, factor = self.basis @ step, self.basis @ factor
        return step, factor, float(white.square().sum() / 2)

    def _trusted_step(self, damping: float) -> tuple[Tensor, float]:
        """A step that moves the states little. Hidden ones would otherwise slide along changes of coordinates."""
        motion, steps = self.sums.motion[:, 0].sum(0), self.batch.lengths.sum()
        for drag in (0.0, *(0.1 * 3.0**power for power in range(12))):
            step, _, gain = self._newton(damping, drag * motion)
            if step @ motion @ step / steps < _LONGEST_MOVE**2 / (1 + 100 * damping):
                break
        return step, gain

    def posterior(self) -> CoefficientPosterior:
        """The Laplace posterior of the coefficients.

        A built-in field leaves the coordinates of hidden states open. That freedom changes no prediction,
        but a Gaussian along it would, so those states are held nearly still.
        """
        hidden = self.sums.motion[:, 1].sum(0) / self.batch.lengths.sum() * (self.groups >= 0).all()
        # A width fitted as zero would claim certainty. The data cannot tell it from one below their own noise.
        shrinkage, own = self._shrinkage(), self.sums.precision.sum(0).diagonal()
        excess = shrinkage.new_zeros(len(shrinkage))
        for group in set(range(len(self.log_widths))) - self.held:
            members = self.groups == group
            most = own[members].mean().clamp(min=1e-2) * math.sqrt(int(members.sum()))
            excess[members] = (shrinkage[members] - most).clamp(min=0)
        drag = hidden / _HIDDEN_MOVE**2 - torch.diag(excess)
        return CoefficientPosterior(self.vector, self._newton(drag=drag)[1])

    def spent(self) -> float:
        """The effective number of coefficients: those that the data, not the priors, decide."""
        return float((1 - self._shrinkage() * self._newton()[1].square().sum(1)).clamp(0, 1).sum())

    def adapt_widths(self) -> None:
        """Fit the width of each group's prior to the evidence."""
        if self.basis is not None or len(self.log_widths) == 0:
            return
        for _ in range(3):
            step, factor, _ = self._newton()
            freedom = (1 - self._shrinkage() * factor.square().sum(1)).clamp(min=1e-9)
            squares = (self.vector + step).square()
            for group in set(range(len(self.log_widths))) - self.held:
                members = self.groups == group
                self.log_widths[group] = (squares[members].sum() / freedom[members].sum()).clamp(
                    1e-8, 25
                ).log() / 2

    def _is_worse(self, sums: Sums, before: Tensor) -> bool:
        # The coefficients and the noise climb slightly different objectives; a bad step lowers both.
        gain = sums.evidence - self.sums.evidence
        prior = self._log_prior(self.vector) - self._log_prior(before)
        profiled = gain + is_flat(self.parts) * (sums.first_log_det - self.sums.first_log_det) / 2
        finite = sums.gradient.isfinite().all() and sums.precision.isfinite().all()
        return not (finite and torch.maximum(gain.sum(), profiled.sum()) + prior > -3)

    @torch.no_grad()
    def run(
        self, passes: int, *, process_noise: bool = True, obs_noise: bool = True, tolerance: float = 0.3
    ) -> bool:
        """Iterate until less than `tolerance` nats are to be gained. Returns whether that was reached."""
        self.settle()
        damping, paces, slow = 0.0, (_Pace(3.0), _Pace(1.0)), 0
        last, reach, moved = torch.zeros_like(self.vector), 1.0, False
        for _ in range(passes):
            self.adapt_widths()
            step, gain = self._trusted_step(damping)
            # Gauss–Newton lacks the curvature of large residuals, and then overshoots back and forth.
            metric = self._derivatives()[1]
            turn = float(step @ metric @ last) / max(float(last @ metric @ last), 1e-12)
            reach = reach / (1 - turn) if turn < -0.3 and moved else min(1.0, reach * 1.2)
            last, step, reach = step, step * max(reach, 0.1), max(reach, 0.1)
            sums, levels = self.sums, []
            shocks = sums.shock_misfit.sum((0, 1)), sums.shock_freedom.sum((0, 1))
            readings = sums.reading_misfit.sum(0), sums.reading_freedom.sum(0)
            free = self.log_level if process_noise else None, self.log_std if obs_noise else None
            for level, pace, pair in zip(free, paces, (shocks, readings)):
                if level is not None:
                    change, promised = pace.step(*pair, pooled=len(level) == 1)
                    levels.append((level, level.clone(), change / (1 + 30 * damping)))
                    gain += float((promised * ((level > LEAST_LOG_NOISE + 0.01) | (change > 0))).sum())
            # Near the optimum, the smoother's own tolerance can keep the promise from falling further.
            slow += gain < 5 * tolerance
            if gain < tolerance or slow > 3:
                return True
            before = self.vector
            self.move_to(before + step)
            for level, old, change in levels:
                level.copy_((old + change).clamp(min=LEAST_LOG_NOISE))
            sums = self.survey()
            moved = not self._is_worse(sums, before)
            if not moved:
                self.move_to(before)
                for level, old, _ in levels:
                    level.copy_(old)
                damping = max(3e-3, 5 * damping)
                if damping > 3:
                    return False
            else:
                self.sums, self.z, damping = sums, sums.z, damping / 3 if damping > 1e-4 else 0.0
        return False
