"""log p(x | θ) of a compiled model for many θ at once. See `compiled.evidence`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.span import Span, substeps
from . import threads
from .compiled import evidence as compiled
from .compiled.evidence import Outputs, Settings
from .compiled.lanes import LANES, scratch
from .compiled.sweep import TALLIES, Sweep
from .compiled.system import Block, Records, System
from .door import array, expect, expect_indices
from .flow import Tape

_INSTRUCTION = 60  # multiplications of a matrix product that take as long as one instruction for all lanes


class Found(NamedTuple):
    """By row and sequence. `error` is the last step's length, and infinite if the flow exploded.

    `first` and `spread` are the mean and covariance of the free first states. `spread` and `paths` may be empty.
    """

    evidence: Tensor
    error: Tensor
    first: Tensor
    spread: Tensor
    paths: Tensor


def sweep_shapes(states: int, channels: int, steps: int, width: int, spread: bool) -> list[tuple[int, ...]]:
    """Those of a `Sweep`'s buffers, without the lanes. Q has rows of this `width`."""
    points = steps + 1
    kept = points * spread
    return [
        *[(points * states,)] * 2,
        (TALLIES,),
        (1, steps, states, states),
        (1, steps, states, width),
        (1, points, channels, states),
        (1, points, states, states),
        (1, points, channels, states),
        (1, points, channels),
        (1, points, states, 1),
        (1, points, channels, 1),
        (1, points, states, 1),
        (2, states, 1),
        (2, states, states),
        (1, kept, states, states),
        (1, kept, channels, states),
        (states, states),
    ]


def records(
    tape: Tape, span: Span, values: Tensor, lengths: Tensor, first_controls: Tensor, stretch: Tensor
) -> Records:
    """The data, with the RK4 steps that `tape` takes over the one-step forecasts `span`."""
    dt = array(span.dt[..., 0])
    count, curves = substeps(dt, tape.max_step, tape.least_steps), span.curves(tape.program.timed)[:, :, 0]
    parts = map(array, (stretch[..., 0], curves, first_controls))
    points = array(lengths.long()[:, None] + 1)
    return Records(array(values), array(lengths.long()), points, dt / np.maximum(count, 1), count, *parts)


class Evidence:
    """Of `records` under `system`.

    A row of a `table` has the coefficients, so many `noise_entries` of Q (all, or its diagonal), and the noise of each
    channel.
    """

    def __init__(self, system: System, records: Records, coefficients: int, noise_entries: int) -> None:
        self.system, self.records = system, records
        self.sequences, self.steps, self.channels = records.values.shape
        self.states = len(system.loc)
        self.noise_entries = noise_entries
        self.width = coefficients + noise_entries + self.channels
        self.nodes = system.readings.first + len(system.readings.code)
        self._check(controls=system.start.first - 1 - self.states - coefficients)
        self._idle: dict[bool, list[tuple[Block, Sweep]]] = {False: [], True: []}

    def _check(self, controls: int) -> None:
        system, records = self.system, self.records
        moving = min(self.states, len(system.field.output))
        for routine, results in zip(system[:3], (self.states, moving, self.channels)):
            expect("a routine's results", routine.output, [results])
            expect_indices("A routine's nodes", np.hstack([routine.output, routine.links[:, 2]]), self.nodes)
            expect_indices("A routine's results", routine.links[:, 0], results)
            expect_indices("A routine's states", routine.links[:, 1], self.states)
        for part in (system.positive, system.floor, system.first_floor, system.scale):
            expect("the states' units", part, [self.states])
        expect("the emission's edges", system.edge, [self.channels])
        intervals = [self.sequences, self.steps - 1]
        for part in (records.step, records.substeps, records.stretch):
            expect("the intervals", part, intervals)
        expect("the controls", records.curves, [*intervals, records.curves.shape[2], controls])
        expect("the first controls", records.first_controls[:, :controls], records.first_controls.shape)
        expect("the lengths", records.lengths, [self.sequences])
        expect_indices("The lengths", records.lengths, self.steps + 1)
        expect("the points", records.points, [self.sequences, 1])
        expect_indices("The points", records.points, self.steps + 2)
        if self.noise_entries not in (self.states, self.states**2):
            raise ValueError(f"Q of {self.states} states cannot have {self.noise_entries} entries.")

    def instructions(self, tangents: bool) -> float:
        """About how many one pass over the data takes, each for all lanes."""
        field, states, records = self.system.field, self.states, self.records
        moving = len(field.output)
        stage: float = 8 + field.plain - field.steady + 2 * moving
        readings = int(np.isfinite(records.values).sum()) * (5 if self.system.family == 0 else 80)
        step = 10 + field.steady + self.system.readings.plain + 40 * int(self.system.positive.sum())
        if tangents:
            stage += len(field.code) - field.plain + states * (len(field.links) + 3 * moving) / 2
            step += 30 + 2 * states**3
            readings += int(np.isfinite(records.values).sum()) * (10 + 3 * states**2)
        return 4 * stage * int(records.substeps.sum()) + step * int(records.lengths.sum()) + readings

    def _block(self) -> Block:
        tangents = [self.states * (1 + self.states)] * 4
        return Block(
            *scratch([self.nodes, self.noise_entries, self.channels, self.channels, *tangents, 3], np.float64)
        )

    def _buffers(self, spread: bool) -> tuple[Block, Sweep]:
        width = self.noise_entries // self.states
        shapes = sweep_shapes(self.states, self.channels, self.steps, width, spread)
        rows = scratch([math.prod(shape) for shape in shapes], np.float64)
        return self._block(), Sweep(*(own.reshape(*shape, LANES) for own, shape in zip(rows, shapes)))

    def _shares(self, rows: int, passes: int, tangents: bool) -> list[tuple[int, int]]:
        if torch.get_num_threads() == 1 or self.sequences == 1:
            return [(0, self.sequences)]
        work = _INSTRUCTION * -(-rows // LANES) * passes * self.instructions(tangents)
        return threads.shares(self.sequences, work)

    def noise_in(self, table: Tensor) -> Tensor:
        """Q of each row, as `(row, state, state or 1)`."""
        return table[:, -self.channels - self.noise_entries : -self.channels].unflatten(1, (self.states, -1))

    def _table(self, table: Tensor) -> np.ndarray:
        expect("the parameters", table, [len(table), self.width])
        return array(table.double())

    def smooth(
        self,
        table: Tensor,
        priors: Tensor,
        start: Tensor,
        settings: Settings,
        *,
        spread: bool = False,
        paths: bool = False,
        white: Tensor | None = None,
    ) -> Found:
        """As tensors. `priors` `(sequence, 1 + state, state)` are the free first states' means and covariances.

        With `white` `(row, sequence, 1 + time, state or channel)`, the `paths` are posterior draws. It has draws of
        the prior less its mean and of the shocks, and standard normal ones for the channels.
        """
        rows, states, each = len(table), self.states, (len(table), self.sequences)
        expect("the first states' priors", priors, [self.sequences, 1 + states, states])
        expect("the starting paths", start, [self.sequences, self.steps, states])
        noise = np.zeros((0,) * 5)
        if white is not None:
            expect("the perturbations", white, [*each, self.steps + 1, states + self.channels])
            whole = torch.cat([white, white.new_zeros(-rows % LANES, *white.shape[1:])])
            noise = array(whole.double().unflatten(0, (-1, LANES)).movedim(1, -1))
        found = Outputs(
            np.zeros(each),
            np.zeros(each),
            np.zeros((*each, states)),
            np.zeros((rows * spread, self.sequences, states, states)),
            np.tile(array(start.double()), (rows, 1, 1, 1)) if paths else np.zeros((0,) * 4),
        )
        given = settings, self._table(table), array(priors.double()), array(start.double()), noise, found

        def share(*sequences: int) -> tuple[Block, Sweep]:
            buffers = self._idle[spread].pop() if self._idle[spread] else self._buffers(spread)
            compiled.smooth(self.system, self.records, *buffers, *given, sequences)
            return buffers

        used = threads.run(share, self._shares(rows, 3, tangents=True))
        self._idle[spread] += used
        return Found(*map(torch.from_numpy, found))

    def shoot(self, table: Tensor, firsts: Tensor, paths: bool = False) -> tuple[Tensor, Tensor]:
        """log p(x | z_0) without process noise for `firsts` `(row, sequence, node, state)`, and the runs if asked."""
        rows, nodes = len(table), firsts.shape[-2]
        expect("the first states", firsts, [rows, self.sequences, nodes, self.states])
        densities = np.zeros((rows, self.sequences, nodes))
        runs = np.tile(self.system.loc, (rows * paths, self.sequences, self.steps, 1))
        given = self._table(table), array(firsts.double()), densities, runs

        def share(*sequences: int) -> None:
            compiled.shoot(self.system, self.records, self._block(), *given, sequences)

        threads.run(share, self._shares(rows * nodes, 1, tangents=False))
        return torch.from_numpy(densities), torch.from_numpy(runs)
