"""log p(x | θ) of a compiled model for many θ at once. See `compiled.evidence`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import threads
from .compiled import evidence as compiled
from .compiled.evidence import Outputs, Settings
from .compiled.instructions import COEFFICIENT
from .compiled.lanes import LANES, scratch
from .compiled.logarithms import GAIN, LEAST
from .compiled.runge_kutta import COUNT, Intervals
from .compiled.sensors import Sensors
from .compiled.sweep import TALLIES, Records, Sweep
from .compiled.system import Dynamics, Routine
from .compiled.tangents import make_tangents
from .door import array, expect, expect_indices
from .field import CompiledField, step_cost

_INSTRUCTION = 60  # multiplications of a matrix product that take as long as one instruction for all lanes


class Found(NamedTuple):
    """By row and sequence. `error` is the last step's length, and infinite if the flow exploded.

    `first` and `spread` are the mean and covariance of the free first states. `errors`
    `(row, sequence, time, signal, 2)` has each reading's whitened one-step error, and that forecast's precision. Where
    there is no reading, they mean nothing. The last three may be empty.
    """

    evidence: Tensor
    error: Tensor
    first: Tensor
    spread: Tensor
    paths: Tensor
    errors: Tensor


class Shots(NamedTuple):
    """Without process noise: log p(x | z_0) `(row, sequence, node)`, and any `paths` and `errors` as in `Found`."""

    densities: Tensor
    paths: Tensor
    errors: Tensor


def sweep_shapes(states: int, channels: int, steps: int, width: int, spread: bool) -> list[tuple[int, ...]]:
    """Those of a `Sweep`'s buffers, without the lanes. Q has rows of this `width`."""
    points = steps + 1
    kept = points * spread
    return [
        *[(points * states,)] * 2,
        (TALLIES,),
        (states * width,),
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
        (2 * points * channels,),
    ]


class System(NamedTuple):
    """A model for the kernel. `start` and `signals` read the field's coefficients, and after those their `constants`.

    `least_first` is where a positive state starts that `start` puts at zero. The rest is as in `compiled.system`
    and `compiled.sensors`.
    """

    field: CompiledField
    intervals: Intervals
    start: Routine
    first_controls: np.ndarray
    least_first: np.ndarray
    signals: Routine
    constants: np.ndarray
    families: np.ndarray
    edge: np.ndarray
    inputs: np.ndarray
    sides: np.ndarray


class Evidence:
    """Of `records` under `system`.

    A row of a `table` has this `width`. It has the first of the numbers that the routines read, so many
    `noise_entries` of Q (all, or its diagonal), and the noise of each channel.
    """

    def __init__(self, system: System, records: Records, width: int, noise_entries: int) -> None:
        self.system, self.records = system, records
        self.sequences, self.steps, self.signals = records.values.shape
        self.channels = len(system.families)
        self.states = system.field.program.states
        self.noise_entries = noise_entries
        self.width = width
        self._check()
        self._idle: dict[bool, list[tuple[Dynamics, Sensors, Sweep]]] = {False: [], True: []}

    def _check(self) -> None:
        system, records = self.system, self.records
        coefficients = len(system.field.coefficients) + len(system.constants)
        for routine, results in ((system.start, self.states), (system.signals, self.signals)):
            nodes = routine.first + len(routine.code)
            numbers = routine.code[:, 0] == COEFFICIENT
            expect("a routine's results", routine.output, [results])
            expect_indices("A routine's coefficients", routine.code[numbers, 1], coefficients)
            expect_indices("A routine's nodes", routine.code[~numbers, 1:], nodes)
            expect_indices("A routine's nodes", np.hstack([routine.output, routine.links[:, 2]]), nodes)
            expect_indices("A routine's results", routine.links[:, 0], results)
            expect_indices("A routine's states", routine.links[:, 1], self.states)
            inputs = max(system.first_controls.shape[1], system.inputs.shape[-1])
            expect_indices("The variables", np.array(self.states + inputs), routine.first)
        expect_indices(
            "A row's numbers", np.array(self.width - self.noise_entries - self.channels), coefficients + 1
        )
        for part in (system.least_first, records.loc, records.scale):
            expect("the states' units", part, [self.states])
        expect("the emission's edges", system.edge, [self.channels])
        expect("the signals' inputs", system.inputs, [self.sequences, self.steps, system.inputs.shape[-1]])
        if len(system.sides):
            expect("the censored readings", system.sides, [self.sequences, self.steps, self.channels])
        if self.signals not in (self.channels, 2 * self.channels):
            raise ValueError(f"{self.channels} channels cannot have {self.signals} signals.")
        width = system.intervals.width * (1 + system.field.program.jumps)
        expect("the intervals", system.intervals.table, [self.sequences * (self.steps - 1), width])
        expect("the intervals' noise", records.stretch, [self.sequences, self.steps - 1])
        expect("the first controls", system.first_controls, [self.sequences, system.first_controls.shape[1]])
        expect("the points", records.points, [self.sequences, 1])
        expect_indices("The points", records.points - 1, self.steps + 1)
        if self.noise_entries not in (self.states, self.states**2):
            raise ValueError(f"Q of {self.states} states cannot have {self.noise_entries} entries.")

    def instructions(self, tangents: bool) -> float:
        """About how many one pass over the data takes, each for all lanes."""
        system, states = self.system, self.states
        program, logs = system.field.program, system.field.logs
        seen = int(np.isfinite(self.records.values).sum())
        stage = 8 + program.ends[1] + len(program.terms.rates) + 2 * states
        reading = 80 if system.families.any() or self.signals > self.channels else 5
        step = 10 + len(system.signals.code) + (40 * int(logs[GAIN].sum()) if len(logs) else 0)
        if tangents:
            links = program.links
            rows = int(np.count_nonzero(np.diff(links.starts)))
            stage += len(program.terms.links) + rows * (len(links.reads) + 3 * states) // 2
            step += 30 + 2 * states**3
            reading += 10 + 3 * states**2
        counts = system.intervals.table[:, COUNT :: system.intervals.width]
        rk4_steps = int(counts.sum()) * step_cost(system.intervals)
        return 4 * stage * rk4_steps + step * int((self.records.points - 1).sum()) + reading * seen

    def _model(self) -> tuple[Dynamics, Sensors]:
        """With buffers for one thread."""
        system = self.system
        field, intervals, work = system.field.over(system.intervals, links=True)
        numbers = np.concatenate([field.coefficient, system.constants])
        tapes = [routine.first + len(routine.code) for routine in (system.start, system.signals)]
        coefficient, start_tape, *buffers = scratch(
            [len(numbers), tapes[0], self.channels, self.channels, tapes[1], 3], np.float64
        )
        coefficient[:] = numbers[:, None]
        first_logs = field.logs.copy()
        first_logs[LEAST:] = system.least_first
        dynamics = Dynamics(
            field._replace(coefficient=coefficient),
            intervals,
            work,
            make_tangents(field, intervals.method, work),
            system.start,
            first_logs,
            system.first_controls,
            start_tape,
            np.zeros(LANES, np.int64),
        )
        return dynamics, Sensors(
            system.signals,
            coefficient,
            field.logs,
            system.families,
            system.edge,
            system.inputs,
            system.sides,
            *buffers,
        )

    def _buffers(self, spread: bool) -> tuple[Dynamics, Sensors, Sweep]:
        width = self.noise_entries // self.states
        shapes = sweep_shapes(self.states, self.signals, self.steps, width, spread)
        rows = scratch([math.prod(shape) for shape in shapes], np.float64)
        return *self._model(), Sweep(*(own.reshape(*shape, LANES) for own, shape in zip(rows, shapes)))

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

    def _no_errors(self, rows: int) -> np.ndarray:
        return np.zeros((rows, self.sequences, 2 * self.steps * self.signals))

    def _by_reading(self, errors: np.ndarray) -> Tensor:
        return torch.from_numpy(errors).unflatten(2, (self.steps, self.signals, 2))

    def smooth(
        self,
        table: Tensor,
        priors: Tensor,
        start: Tensor,
        settings: Settings,
        *,
        spread: bool = False,
        paths: bool = False,
        errors: bool = False,
        white: Tensor | None = None,
    ) -> Found:
        """As tensors. `priors` `(sequence, 1 + state, state)` are the free first states' means and covariances.

        `start` has the paths `(sequence, time, state)` for all rows, or for each along a first dimension. With
        `white` `(row, sequence, 1 + time, state or channel)`, the `paths` are posterior draws. It has draws of
        the prior less its mean and of the shocks, and standard normal ones for the channels.
        """
        rows, states, each = len(table), self.states, (len(table), self.sequences)
        expect("the first states' priors", priors, [self.sequences, 1 + states, states])
        expect("the starting paths", start, [*each[start.dim() == 3 :], self.steps, states])
        starts = array(start.double()).reshape(-1, self.sequences, self.steps, states)
        noise = np.zeros((0,) * 5)
        if white is not None:
            expect("the perturbations", white, [*each, self.steps + 1, states + self.signals])
            whole = torch.cat([white, white.new_zeros(-rows % LANES, *white.shape[1:])])
            noise = array(whole.double().unflatten(0, (-1, LANES)).movedim(1, -1))
        found = Outputs(
            np.zeros(each),
            np.zeros(each),
            np.zeros((*each, states)),
            np.zeros((rows * spread, self.sequences, states, states)),
            np.broadcast_to(starts, (rows, *starts.shape[1:]))[: rows * paths].copy(),
            self._no_errors(rows * errors),
        )
        given = settings, self._table(table), array(priors.double()), starts, noise, found

        def share(*sequences: int) -> tuple[Dynamics, Sensors, Sweep]:
            buffers = self._idle[spread].pop() if self._idle[spread] else self._buffers(spread)
            dynamics, sensors, sweep = buffers
            compiled.smooth(dynamics, sensors, self.records, sweep, *given, sequences)
            return buffers

        used = threads.run(share, self._shares(rows, 3, tangents=True))
        self._idle[spread] += used
        return Found(*map(torch.from_numpy, found))._replace(errors=self._by_reading(found.errors))

    def shoot(self, table: Tensor, firsts: Tensor, *, paths: bool = False, errors: bool = False) -> Shots:
        """From the free first states `firsts` `(row, sequence, node, state)`."""
        rows, nodes = len(table), firsts.shape[-2]
        expect("the first states", firsts, [rows, self.sequences, nodes, self.states])
        densities = np.zeros((rows, self.sequences, nodes))
        runs = np.tile(self.records.loc, (rows * paths, self.sequences, self.steps, 1))
        misses = self._no_errors(rows * errors)
        given = self._table(table), array(firsts.double()), densities, runs, misses

        def share(*sequences: int) -> None:
            (unused_noise,) = scratch([self.noise_entries], np.float64)
            compiled.shoot(*self._model(), self.records, unused_noise, *given, sequences)

        threads.run(share, self._shares(rows * nodes, 1, tangents=False))
        return Shots(torch.from_numpy(densities), torch.from_numpy(runs), self._by_reading(misses))
