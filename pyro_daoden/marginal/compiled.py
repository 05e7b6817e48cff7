"""log p(x | θ) for many θ at once, in the kernel. Gradients are differences between its lanes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..model.batch import Batch
from ..model.covariance import Covariance
from ..model.mixture import Mixture
from ..model.parameters import Parameters
from ..model.registry import modules_in
from ..model.vectorised import over_rows
from ..smoothing.modes import ROUGH_START
from . import first_states
from .first_states import FirstStates, gaussian_log_prob, log_volume
from .programs import compile_model, table_row

LOST = 0.05  # standard deviations: a smoother whose last step was longer has not found the mode
_ITERATIONS = 60
_TYPICAL_ITERATIONS = 5
_INSTRUCTION_SECONDS, _CALL_SECONDS = 2e-9, 1.5e-3  # on a typical core; they only size the work to be done
_PRIOR_SECONDS = 7e-9  # per node, state and component of the first state's prior
_TRUSTED = 0.5  # nats per sequence; quadrature that moves Laplace's value further has missed a narrow ridge
_WRONG_MODE = 30.0  # nats; draws of a posterior differ by far less
_GAUSSIAN = 1e-6  # nats, within which a prior is its own stand-in
_ENTRIES = 4_000_000


class Modes(NamedTuple):
    """Laplace's `values` by θ, which are -inf where the flow explodes, and the `paths` that the smoother ended at.

    Where it has not `converged`, the value is that of the model linearised along its last path.
    """

    values: Tensor
    paths: Tensor
    converged: Tensor


class CompiledLikelihood:
    """Of a float64 `batch`, as a function of `parameters`. The smoother starts from the standardised paths `z`.

    `given_first` is as in `MarginalLikelihood`. Quadrature over the first states has at most so many `nodes`.
    """

    def __init__(
        self,
        parameters: Parameters,
        batch: Batch,
        z: Tensor,
        given_first: bool,
        tolerance: float,
        nodes: int = 32,
    ) -> None:
        bound = parameters.bound
        assert bound.noise is not None
        self.parameters, self.batch, self.given_first = parameters, batch, given_first
        self.kernel, self.settings = (
            compile_model(bound, batch),
            kernels.Settings(tolerance, _ITERATIONS, 0.0),
        )
        self.deterministic, self.nodes = bound.noise.deterministic, nodes
        starting = {module for _, module in modules_in(bound.initial)}
        self._prior_moves = any(entry.module in starting for entry in parameters.entries)
        self._components = len(prior.table) if isinstance(prior := bound.start(batch), Mixture) else 1
        self.determined = first_states.is_determined(bound)
        # One lane that the smoother loses keeps its whole block going, and so multiplies the cost.
        self._blocks, self._slow_blocks = 0, 0.0
        self._settle(parameters.vector, bound.natural(z))

    @torch.no_grad()
    def _settle(self, vector: Tensor, start: Tensor) -> None:
        """Start from these paths, and find out at this θ what quadrature can add to Laplace's value."""
        self.start, self.first = start, FirstStates(self.parameters.at(vector), self.batch, start[:, 0])
        self._shoots = self._reweighs = self._gaussian = False
        if not self.first.free.any():
            return
        self._gaussian = not self._prior_moves and self._is_gaussian(vector)
        if self.deterministic and not self.given_first:
            table, self._shoots = self.table(vector[None]), True
            found = self._smooth(table, spread=True)
            self._shoots = bool(self._corrections(vector[None], table, found).abs().mean() < _TRUSTED)
        self._reweighs = not (self._shoots or self._gaussian)

    def _is_gaussian(self, vector: Tensor) -> bool:
        white = first_states.rule(len(self.first.places), 1)[0]
        nodes = self.first.spread_out(self.first.mean, self.first.root, white)[None]
        return bool(
            (self._log_prior(vector[None], nodes) - self.first.log_prob(nodes)).abs().max() < _GAUSSIAN
        )

    @torch.no_grad()
    def move_to(self, vector: Tensor) -> None:
        """From now on start from the modes under this θ."""
        if not self.determined:
            found = self._smooth(self.table(vector[None]), paths=True)
            self._settle(
                vector, torch.where(found.error[0, :, None, None] < LOST, found.paths[0], self.start)
            )

    def _kernel_seconds(self, rows: int, shoots: bool) -> float:
        slow_share = self._slow_blocks / max(self._blocks, 1)
        passes = 1 if self.determined else _TYPICAL_ITERATIONS + slow_share * _ITERATIONS
        work = passes * self.kernel.instructions(tangents=not self.determined)
        if shoots:
            work += len(self._rule()[1]) * self.kernel.instructions(tangents=False)
        return _CALL_SECONDS + math.ceil(rows / kernels.LANES) * work * _INSTRUCTION_SECONDS

    def _prior_seconds(self, rows: int) -> float:
        if not (self._shoots or self._reweighs):
            return 0.0
        nodes = rows * len(self.batch) * len(self._rule()[1])
        return nodes * self.kernel.states * self._components * _PRIOR_SECONDS

    def seconds(self, rows: int) -> float:
        """About how long so many take, if they are like those so far."""
        return self._kernel_seconds(rows, self._shoots) + self._prior_seconds(rows)

    def gradient_seconds(self, rows: int) -> float:
        """The same for `with_slopes`."""
        seconds = self._kernel_seconds(len(_layout(rows, len(self.parameters))[0]), shoots=False)
        if self._shoots:
            seconds += rows / kernels.LANES * self._kernel_seconds(kernels.LANES, shoots=True)
        return seconds + self._prior_seconds(rows)

    def table(self, vectors: Tensor) -> Tensor:
        """What the kernel reads of each θ."""
        return over_rows(lambda vector: table_row(self.parameters.at(vector)) + 0 * vector[:1].sum(), vectors)

    def _smooth(self, table: Tensor, lag: float = math.inf, **options: Any) -> kernels.Found:
        """Rows that are lost, or that `lag` the typical one's evidence, get a second try through much process noise."""
        given = self.first.moments, self.start
        found = self.kernel.smooth(table, *given, self.settings, **options)
        lost = ~((found.error < LOST) & found.evidence.isfinite())
        blocks = lost.split(kernels.LANES)
        self._blocks += len(blocks)
        self._slow_blocks += sum(float(block.any(0).double().mean()) for block in blocks)
        doubtful = lost | (found.evidence < found.evidence.nanmedian(0).values - lag)
        if doubtful.any():
            rows = doubtful.any(1).nonzero()[:, 0]
            own: dict[str, Any] = {
                name: value[rows] if isinstance(value, Tensor) else value for name, value in options.items()
            }
            loose = self.settings._replace(looseness=ROUGH_START)
            again = self.kernel.smooth(table[rows], *given, loose, **own)
            lost[rows] |= doubtful[rows] & (again.error < LOST) & (again.evidence > found.evidence[rows])
            for old, new in zip(found, again):
                if len(old):
                    old[lost] = new[lost[rows]]
        return found

    def _runs(self, table: Tensor, **outputs: bool) -> kernels.Shots:
        """Those of a `determined` model."""
        return self.kernel.shoot(table, self.start[:, :1].expand(len(table), -1, -1, -1), **outputs)

    def _rule(self) -> tuple[Tensor, Tensor]:
        return first_states.rule(len(self.first.places), self.nodes)

    def _log_prior(self, vectors: Tensor, nodes: Tensor) -> Tensor:
        if self._gaussian:
            return self.first.log_prob(nodes)
        nodes = nodes.movedim(-2, 1).nan_to_num(0, 0, 0)
        if self._prior_moves:
            each = over_rows(
                lambda v, z: first_states.log_prior(self.parameters.at(v), self.batch, z), vectors, nodes
            )
        else:
            each = first_states.log_prior(self.parameters.bound, self.batch, nodes)
        return each.movedim(1, -1)

    def _corrections(self, vectors: Tensor, table: Tensor, found: kernels.Found) -> Tensor:
        """What quadrature adds to each sequence's evidence."""
        (white, log_weights), root = self._rule(), self.first.root_of(found.spread)
        nodes = self.first.spread_out(found.first, root, white)
        terms = log_weights + self._log_prior(vectors, nodes)
        if not self._shoots:
            return (terms - self.first.log_prob(nodes)).logsumexp(-1)
        densities = self.kernel.shoot(table, nodes).densities.nan_to_num(-math.inf, -math.inf, -math.inf)
        return (terms + densities - gaussian_log_prob(white, root)).logsumexp(-1) - found.evidence

    def _laplace(self, found: kernels.Found) -> Tensor:
        """The value of each row and sequence."""
        if not self.given_first:
            return found.evidence
        return found.evidence - log_volume(self.first.root_of(found.spread))

    def _evaluate(self, vectors: Tensor, chosen: Tensor | slice) -> tuple[Tensor, Tensor]:
        """Laplace's value of every row, and the full value of the `chosen` ones."""
        table = self.table(vectors)
        if self.determined:
            values = _total(self._runs(table).densities)
            return values, values[chosen]
        corrected = self._shoots or self._reweighs
        found = self._smooth(table, spread=corrected or self.given_first)
        each = self._laplace(found).where(found.error < LOST, -math.inf)
        full = each[chosen]
        if corrected:
            part = kernels.Found(*(own[chosen] if len(own) else own for own in found))
            full = full + self._corrections(vectors[chosen], table[chosen], part)
        return _total(each), _total(full)

    def _pieces(self, vectors: Tensor, per_sequence: int) -> tuple[Tensor, ...]:
        blocks = max(1, _ENTRIES // (kernels.LANES * len(self.batch) * per_sequence))
        return vectors.split(kernels.LANES * blocks)

    @torch.no_grad()
    def __call__(self, vectors: Tensor) -> Tensor:
        """Of each row; -inf where the flow overflows, or the smoother finds no mode."""
        pieces = self._pieces(vectors, 4 * self.nodes * self.kernel.states)
        return torch.cat([self._evaluate(piece, slice(None))[1] for piece in pieces])

    @torch.no_grad()
    def with_slopes(
        self, vectors: Tensor, nudges: Tensor, prior: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The values plus the log `prior`, and about how much each of the small `nudges` changes that.

        Those changes are forward differences, and leave the quadrature out. That is enough to steer a sampler.
        """
        owner, nudge, nudged, base = _layout(len(vectors), len(nudges))
        rows = vectors[owner] + torch.cat([torch.zeros_like(nudges[:1]), nudges])[nudge]
        (rough, full), priors = self._evaluate(rows, base[:, 0]), prior(rows)
        rough = rough + priors
        return full + priors[base[:, 0]], rough[nudged] - rough[base]

    @torch.no_grad()
    def with_gradient(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The values and their gradients, by central differences."""
        sizes = torch.cat([torch.zeros_like(vectors[:, :1]), self.parameters.nudges(vectors)], 1)
        directions = torch.eye(sizes.shape[1])[:, 1:].to(sizes) * sizes.unsqueeze(-1)
        pairs = vectors[:, None, None] + torch.stack([directions, -directions], 2)
        up, down = self(pairs.flatten(0, 2)).view(*sizes.shape, 2).unbind(-1)
        return up[:, 0], ((up - down) / (2 * sizes))[:, 1:]

    @torch.no_grad()
    def modes(self, vectors: Tensor, paths: Tensor, iterations: int) -> Modes:
        """Under each row, from that row's own `paths`."""
        table = self.table(vectors)
        if self.determined:
            runs = self._runs(table, paths=True)
            return Modes(_total(runs.densities), runs.paths, torch.ones(len(table), dtype=torch.bool))
        settings = self.settings._replace(iterations=iterations)
        found = self.kernel.smooth(
            table, self.first.moments, paths, settings, spread=self.given_first, paths=True
        )
        values = _total(self._laplace(found).where(found.error.isfinite(), -math.inf))
        return Modes(values, found.paths, (found.error < LOST).all(1))

    @torch.no_grad()
    def runs(self, vectors: Tensor, firsts: Tensor) -> Tensor:
        """The paths without process noise under each row, from that row's own free states `firsts`."""
        return self.kernel.shoot(self.table(vectors), firsts.unsqueeze(-2), paths=True).paths

    @torch.no_grad()
    def expand(self, vectors: Tensor, modes: Tensor, nudges: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of `modes`' value at each row, and the Gauss–Newton information, by these small `nudges`.

        A reading costs e²/2 - log(p)/2, for the whitened error e of its one-step forecast and that forecast's
        precision p. The information is the sum of ∂e ∂eᵀ + ∂log p ∂log pᵀ/4, whose expectation is Fisher's.
        """
        rows = vectors.unsqueeze(1) + pad(nudges.diag_embed(), (0, 0, 1, 0))
        table = self.table(rows.flatten(0, 1))
        if self.determined:
            each, _, errors = self._runs(table, errors=True)
        else:
            # The first iteration moves the path with θ, and the second takes the volume there.
            settings = self.settings._replace(tolerance=0.0, iterations=2)
            starts = modes.repeat_interleave(rows.shape[1], 0)
            found = self.kernel.smooth(
                table, self.first.moments, starts, settings, spread=self.given_first, errors=True
            )
            each, errors = self._laplace(found), found.errors
        white, precision = errors[..., : self.kernel.channels, :][:, self.batch.mask].unbind(-1)
        terms = torch.cat([_total(each)[:, None], white, precision.log() / 2], 1).unflatten(0, rows.shape[:2])
        slopes = ((terms[:, 1:] - terms[:, :1]) / nudges.unsqueeze(-1)).nan_to_num(0, 0, 0)
        information = slopes[..., 1:] @ slopes[..., 1:].mT
        # A forward difference is the slope half a nudge further on, which shows where the data are precise.
        return slopes[..., 0] + information.diagonal(dim1=1, dim2=2) * nudges / 2, information

    @torch.no_grad()
    def paths(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """One posterior draw `(row, sequence, time, state)` under each θ, and whether each sequence's was found."""
        drawn, (sequences, steps, states) = [], self.start.shape
        width = states + self.kernel.signals
        for piece in self._pieces(vectors, (steps + 1) * width):
            table = self.table(piece)
            if self.determined:
                runs = self._runs(table, paths=True)
                drawn.append((runs.paths, runs.densities[..., 0].isfinite()))
                continue
            white = torch.randn(len(table), sequences, steps + 1, width).double()
            first = white[:, :, :1, : len(self.first.places)]
            white[:, :, :1, :states] = self.first.spread_out(0 * self.first.mean, self.first.root, first)
            noise = Covariance(self.kernel.noise_in(table).unsqueeze(1))
            shocks = noise.colour(white[:, :, 2:, :states].mT).mT
            white[:, :, 2:, :states] = shocks * torch.from_numpy(self.kernel.records.stretch).unsqueeze(-1)
            white[:, :, 1, :states] = 0.0  # z_0 follows from the free first states
            found = self._smooth(table, _WRONG_MODE, paths=True, white=white)
            drawn.append((found.paths, (found.error < LOST) & found.evidence.isfinite()))
        return tuple(map(torch.cat, zip(*drawn)))  # type: ignore[return-value]


def _total(each: Tensor) -> Tensor:
    """The sum of each row's log-densities; -inf unless it is finite."""
    return each.flatten(1).sum(1).nan_to_num(-math.inf, -math.inf, -math.inf)


@functools.cache
def _layout(count: int, directions: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Rows for forward differences at `count` points, such that each difference lies within one block of lanes.

    Per row, the point and the direction, from 1. Per point and direction, the row that is nudged and its base.
    """
    rows: list[tuple[int, int]] = []
    nudged, base = torch.zeros(2, count, directions, dtype=torch.long)
    for point in range(count):
        for group in torch.arange(directions).split(kernels.LANES - 1):
            if len(rows) % kernels.LANES + len(group) >= kernels.LANES:
                rows += [rows[-1]] * (-len(rows) % kernels.LANES)
            base[point, group], nudged[point, group] = len(rows), len(rows) + 1 + torch.arange(len(group))
            rows += [(point, 0), *((point, 1 + own) for own in group.tolist())]
    owner, nudge = torch.tensor(rows).T
    return owner, nudge, nudged, base
