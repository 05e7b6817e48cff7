"""The iterated Kalman smoother as a Pyro guide."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from ..model.batch import Batch
from ..model.bound import Parts
from ..model.precise import precise
from ..model.state_space import StateSpaceModel
from ..smoothing.linear import Linearised
from ..smoothing.modes import MAX_STATES, chunks, serial_blas, smooth
from . import inputs
from .analysis import Law
from .base import Guide
from .bilstm import BiLSTMGuide
from .proposal import Gaussian, Proposal


@torch.no_grad()
def starting_paths(
    model: StateSpaceModel, start: Any, parts: Parts, batch: Batch, draw: bool = False
) -> Tensor:
    """Standardised float64 trajectories: the answer of the guide `start`, or else interpolated data."""
    paths = []
    for rows in chunks(batch, model.state_dim, 200):
        part = batch.select(rows)
        units = model.part("units")
        z = inputs.first_guess(units, inputs.features(units, part), part.lengths)
        if isinstance(start, BiLSTMGuide):
            proposal = start.posteriors([parts], part, 1)[0]
            answer = ((proposal.sample() if draw else proposal.mean_path()) - parts.loc) / parts.scale
            z = torch.where(
                (answer - z).abs().amax(-1, keepdim=True) < 6, answer, z
            )  # unless it has run away
        paths.append(z)
    return torch.cat(paths).cpu().double()


class LaplaceGuide(Guide):
    """The Laplace approximation of p(z | x), at a cost linear in the sequence length.

    It has no parameters: every call finds the mode anew. Draws follow the model's own flow with the
    smoother's feedback, so they keep a high density under a nearly deterministic model. For a field that
    is not compiled, that takes one call of the field per time step.

    Args:
        model: the model to smooth.
        start: a trained `BiLSTMGuide` whose answer is the first iterate. Without one, the search starts
            from interpolated data, and may end in a wrong mode where data are sparse and noisy.
        parameter_guide: as for `BiLSTMGuide`; by default that of `start`.
    """

    def __init__(
        self, model: StateSpaceModel, start: BiLSTMGuide | None = None, *, parameter_guide: Any = None
    ):
        super().__init__(model, parameter_guide)
        if model.state_dim > MAX_STATES:
            raise ValueError(
                f"LaplaceGuide costs the cube of the {model.state_dim} states; its limit is {MAX_STATES}. "
                "Use BiLSTMGuide or EnKSGuide."
            )
        if start is not None and not (
            isinstance(start, BiLSTMGuide) and start.model.state_dim == model.state_dim
        ):
            raise ValueError("start must be a BiLSTMGuide or MAPGuide of a model with the same states.")
        self.start = start

    def _parameter_guide(self) -> Any:
        own, start = super()._parameter_guide(), self._modules.get("start")
        return start._parameter_guide() if own is None and isinstance(start, Guide) else own

    def declare(self) -> None:
        """Only an autoguide has anything to learn here."""
        if self._parameter_guide() is not None:
            super().declare()

    def systems(self, parts: Parts, batch: Batch) -> Iterator[tuple[Tensor, Linearised]]:
        """Chunks of rows, each linearised at its mode."""
        start, wide = self._modules.get("start"), batch.double()
        with poutine.block():
            exact = precise(self.model, parts)[1]
            z = starting_paths(self.model, start, parts, batch)
        for rows in chunks(batch, self.model.state_dim):
            with poutine.block(), serial_blas():
                part = wide.select(rows)
                system = Linearised(exact, part, smooth(exact, part, z[rows], 0.3 if start is None else 0.03))
            if not system.evidence.isfinite().all():
                raise FloatingPointError(
                    f"The smoother found no finite trajectory for sequence {int(rows[system.evidence.argmin()])}. "
                    "The field overflows on these data: check their units, or use BiLSTMGuide."
                )
            yield rows, system

    def posteriors(self, each: list[Parts], batch: Batch, n_step: int) -> list[Proposal]:
        if n_step != 1:
            raise ValueError("LaplaceGuide smooths the one-step prior only. Use n_step=1, or BiLSTMGuide.")
        return [self._proposal(parts, batch) for parts in each]

    @torch.no_grad()
    def _pieces(self, system: Linearised) -> tuple[Tensor, ...]:
        q, identity = system.q.unsqueeze(-1), torch.eye(system.z.shape[-1]).to(system.z)
        shrunk = torch.where(system.batch.active[..., None, None], system.inverse[:, 1:], identity)
        mode, first = system.z + system.delta, system.inverse[:, 0]
        expected = system.forecast + (system.jacobian @ system.delta[:, :-1].unsqueeze(-1))[..., 0]
        roots = (
            torch.linalg.cholesky((first + first.mT) / 2),
            q * torch.linalg.cholesky((shrunk + shrunk.mT) / 2),
        )
        gain = identity - q * shrunk / q.mT
        return mode[:, 0], *roots, expected, gain, system.q.square() * system.strain

    def _proposal(self, parts: Parts, batch: Batch) -> Proposal:
        columns = zip(*(self._pieces(system) for _, system in self.systems(parts, batch)))
        first, first_root, roots, expected, gain, shift = (torch.cat(c).to(parts.loc) for c in columns)
        states = torch.arange(len(parts.loc), device=parts.loc.device)
        law = Law.affine(expected, gain, torch.ones_like(expected), states.repeat(len(states), 1))
        return Proposal(parts, batch, 1, Gaussian(first, first_root), law, Gaussian(shift, roots))
