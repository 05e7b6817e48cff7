"""The iterated Kalman smoother as a Pyro guide."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from .. import sharing
from ..model.batch import Batch, chunks
from ..model.bound import BoundModel
from ..model.runs import bridged, first_guess, with_inner_states
from ..smoothing.linear import Linearised, times
from ..smoothing.modes import CLOSE_START, MAX_STATES, ROUGH_START, better_modes, smooth
from ..state_space import StateSpaceModel
from .analysis import Analysis
from .base import STRAY, Guide, Unserved
from .own import as_guide
from .proposal import Gaussian, Proposal

_GUIDE_WIDTH = 200  # about the numbers that the LSTMs hold per state and time
_ANOTHER_WAY = 1.0  # standard deviations between two paths, beyond which they may lead to different modes
LOST = 4.0  # standard deviations of a sequence's misfit, which chance all but never gives


@torch.no_grad()
def starting_paths(start: Guide | None, bound: BoundModel, batch: Batch, driven: bool = True) -> Tensor:
    """Standardised float64 trajectories: the answer of the guide `start`, or else interpolated data.

    If `driven`, hidden states of known equations follow from those data by the flow.
    """

    def paths(rows: Tensor) -> Tensor:
        whole = batch.select(rows)
        part = whole.coarse or whole
        z = first_guess(bound, part, driven)
        if start is not None:
            with suppress(Unserved):
                proposal = start.posteriors([bound], part, 1)[0]
                answer = bound.standard(proposal.mean_path())
                z = torch.where((answer - z).abs().amax(-1, keepdim=True) < STRAY, answer, z)
        return with_inner_states(bound, whole, z).cpu()

    return torch.cat(sharing.each(paths, chunks(batch, len(bound.loc), _GUIDE_WIDTH))).double()


@torch.no_grad()
def recover_lost(
    bound: BoundModel, batch: Batch, z: Tensor, evidence: Tensor, misfit: Tensor, guided: bool = True
) -> Tensor:
    """The modes `z`, after those that fit badly were sought again from the other starts. All is float64.

    A guide can be sure of a wrong path, such as the other lobe of an attractor. Then all its draws lead there.
    And a hidden state that only its noise moves, such as a drifting rate, drives the others far astray.
    Across a long gap, interpolated data lead to the shortest way, where a cycle may have gone round.
    """
    lost = (~(misfit <= LOST)).nonzero()[:, 0]
    others = [True] * guided + [False] * (bound.units.sources is not None)
    for driven in others if len(lost) else ():
        starts = starting_paths(None, bound, batch.select(lost), driven=driven)
        z, evidence = better_modes(bound, batch, z, evidence, lost, starts, ROUGH_START)
    starts = bridged(bound, batch, z)
    if len(apart := ((starts - z).abs().amax((1, 2)) > _ANOTHER_WAY).nonzero()[:, 0]):
        z = better_modes(bound, batch, z, evidence, apart, starts[apart], CLOSE_START)[0]
    return z


def is_lost(system: Linearised) -> Tensor:
    """Whether each sequence fits badly, and is still on its way."""
    return (system.misfit > LOST) & (system.delta.abs().amax((1, 2)) > CLOSE_START)


def at_modes(bound: BoundModel, batch: Batch, z: Tensor, guided: bool) -> Iterator[tuple[Tensor, Linearised]]:
    """Chunks of rows, each linearised at the mode that the smoother reaches from `z`. All is float64.

    `guided` says that `z` is a trained guide's answer, and not interpolated data.
    """
    for rows in chunks(batch, len(bound.loc)):
        with poutine.block():
            part = batch.select(rows)
            system = smooth(bound, part, z[rows], CLOSE_START if guided else ROUGH_START)
            found = recover_lost(bound, part, system.z, system.evidence, system.misfit, guided)
            system = system if found is system.z else Linearised(bound, part, found)
        if not system.evidence.isfinite().all():
            raise FloatingPointError(
                f"The smoother found no finite trajectory for sequence {int(rows[system.evidence.argmin()])}. "
                "The field overflows on these data: check their units, or use BiLSTMGuide."
            )
        yield rows, system


class LaplaceGuide(Guide):
    """The Laplace approximation of p(z | x), at a cost linear in the sequence length.

    It has no parameters: every call finds the mode anew. Draws follow the model's own flow with the
    smoother's feedback, so they keep a high density under a nearly deterministic model. For a field that
    is not compiled, that takes one call of the field per time step.

    Args:
        model: the model to smooth.
        start: a trained guide, such as a `BiLSTMGuide`, whose answer is the first iterate. Without one, it starts
            from interpolated data, and may end in a wrong mode where data are sparse and noisy.
        parameter_guide: as for `BiLSTMGuide`; by default that of `start`.
        diffusion: whether a `Fit` takes the process noise for a diffusion, as refinement and `marginal` do. By default
            it does unless there is a `start`, whose training put all of an interval's noise at its end.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        start: Any = None,
        *,
        parameter_guide: Any = None,
        diffusion: bool | None = None,
    ):
        super().__init__(model, parameter_guide)
        self.diffusion = start is None if diffusion is None else diffusion
        if model.state_dim > MAX_STATES:
            raise ValueError(
                f"LaplaceGuide costs the cube of the {model.state_dim} states; its limit is {MAX_STATES}. "
                "Use BiLSTMGuide or EnKSGuide."
            )
        if start is not None and not isinstance(start, Guide):
            start = as_guide(start, model, None)
        if start is not None and not (start.is_trained and start.model.state_dim == model.state_dim):
            raise ValueError(
                "start must be a trained guide, such as a BiLSTMGuide, of a model with the same states."
            )
        self.start = start

    @property
    def autoguide(self) -> Any:
        own, start = self.part("parameter_guide"), self.part("start")
        return start.autoguide if own is None and start is not None else own

    def parameter_values(self, data: Any) -> dict[str, Tensor]:
        if self.autoguide is None and self.part("start") is not None:
            return self.part("start").parameter_values(data)
        return super().parameter_values(data)

    def central_values(self) -> dict[str, Tensor] | None:
        if self.autoguide is None and self.part("start") is not None:
            return self.part("start").central_values()
        return super().central_values()

    def declare(self) -> None:
        """Only a guide of the priors has anything to learn here."""
        if self.model.has_priors:
            super().declare()

    def systems(self, bound: BoundModel, batch: Batch) -> Iterator[tuple[Tensor, Linearised]]:
        """Chunks of rows, each linearised at its mode."""
        start = self.part("start")
        with poutine.block():
            double = bound.double()
            z = starting_paths(start, bound, batch)
        return at_modes(double, batch.double(), z, guided=start is not None)

    def posteriors(self, each: list[BoundModel], batch: Batch, n_step: int) -> list[Proposal]:
        if n_step != 1:
            raise ValueError("LaplaceGuide smooths the one-step prior only. Use n_step=1, or BiLSTMGuide.")
        return [
            proposal_around(bound, batch, (system for _, system in self.systems(bound, batch)))
            for bound in each
        ]


@torch.no_grad()
def _pieces(system: Linearised) -> tuple[Tensor, ...]:
    """The posterior as a chain: the first state, and each later one given the one before."""
    identity, jacobian = torch.eye(system.z.shape[-1]).to(system.z), system.jacobian
    # N is about a state's forecast from the readings so far. Given the state before, it becomes `ahead`.
    _, information, by_jacobian = system.moments(given_first=True)
    ahead = torch.linalg.solve(identity - by_jacobian @ jacobian.mT, information)
    known = system.readings.information()  # about each state, from its own time on
    known[:, :-1] += jacobian.mT @ ahead @ jacobian
    first = (known[:, 0] + system.first_information).inverse()
    root = system.noise.root()
    later = root @ torch.linalg.solve(identity + root.mT @ known[:, 1:] @ root, root.mT)
    roots = (torch.linalg.cholesky((own + own.mT) / 2) for own in (first, later))
    expected = system.forecast + times(jacobian, system.delta[:, :-1])
    shocks = system.noise.times(system.multiplier)
    return system.z[:, 0] + system.delta[:, 0], *roots, expected, later @ known[:, 1:], shocks


def proposal_around(bound: BoundModel, batch: Batch, systems: Iterable[Linearised]) -> Proposal:
    """The Laplace posterior of `batch`, from the `systems` of its chunks."""
    columns = zip(*map(_pieces, systems))
    first, first_root, roots, expected, gain, shift = (torch.cat(c).to(bound.loc) for c in columns)
    states = torch.arange(len(bound.loc), device=bound.loc.device)
    analysis = Analysis.affine(expected, gain, torch.ones_like(expected), states.repeat(len(states), 1))
    return Proposal(bound, batch, 1, Gaussian(first, first_root), analysis, Gaussian(shift, roots))


def trained_part(guide: Guide) -> Guide | None:
    """The trained guide in `guide`, if it has one."""
    start = guide.part("start") if isinstance(guide, LaplaceGuide) else guide
    return start if start is not None and start.is_trained else None


def smoother_for(guide: Guide) -> LaplaceGuide:
    """The `LaplaceGuide` that starts where `guide` ends."""
    if isinstance(guide, LaplaceGuide):
        return guide
    start = trained_part(guide)
    auto = guide.autoguide if start is None else None
    return LaplaceGuide(guide.model, start, parameter_guide=auto, diffusion=False)
