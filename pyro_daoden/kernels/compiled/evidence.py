"""log p(x | θ) for many θ at once, one in each lane.

`smooth` repeats the Kalman smoother's `sweep` until the path is the mode. `shoot` runs a model without process noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .jit import helper, kernel
from .lanes import LANES, if_positive, load, store
from .sensors import Sensors, read, set_lane, weigh
from .sweep import (
    CUTS,
    EVIDENCE,
    LAST,
    REACH,
    SHARE,
    SIZE,
    TURN,
    Records,
    Sweep,
    add,
    first_spread,
    linearise,
    perturb,
    solve,
)
from .system import Dynamics, arrive

_FIRST_REACH = 1.0  # standard deviations, of the longest step until the linearisation has proved itself
_LEAST_SHARE = 0.05  # of a step; less would stall
_LOOSE_FALL, _TIGHT = 0.6, 1e-3  # per iteration of the added noise, and where it ends


class Settings(NamedTuple):
    """`looseness` is a process noise, in standard deviations, that is added at first and then fades."""

    tolerance: float
    iterations: int
    looseness: float


class Outputs(NamedTuple):
    """The arrays that become a `kernels.Found`."""

    evidence: np.ndarray
    error: np.ndarray
    first: np.ndarray
    spread: np.ndarray
    paths: np.ndarray
    errors: np.ndarray


@helper
def _choose_shares(tally: np.ndarray, fresh: bool) -> None:
    """How much of its step each lane takes.

    What is left of the last step tells how far that one overshot: the secant rule. Where it went as the
    linearisation said, the next may be longer.
    """
    for lane in range(LANES):
        overshoot = 1.0 if fresh else (1 - tally[TURN, lane] / tally[LAST, lane]) / tally[SHARE, lane]
        trusted = not fresh and abs(overshoot - 1) < 0.3
        reach = 3 * tally[REACH, lane] if trusted else _FIRST_REACH
        share = max(1 / overshoot, _LEAST_SHARE) if overshoot > 1 else 1.0
        tally[SHARE, lane], tally[REACH, lane] = min(share, reach / tally[SIZE, lane]), reach


@helper
def _report(sweep: Sweep, found: Outputs, row: int, lane: int, sequence: int) -> None:
    states, tally = len(sweep.spread), sweep.tally
    found.evidence[row, sequence] = tally[EVIDENCE, lane]
    found.error[row, sequence] = math.inf if tally[CUTS, lane] else tally[SIZE, lane]
    for i in range(states):
        found.first[row, sequence, i] = sweep.path[i, lane] + sweep.delta[i, lane]
        for j in range(states if len(found.spread) else 0):
            found.spread[row, sequence, i, j] = sweep.spread[i, j, lane]
    if len(found.errors):
        per_time = 2 * sweep.variance.shape[2]
        for k in range(found.errors.shape[2]):
            found.errors[row, sequence, k] = sweep.errors[per_time + k, lane]


@kernel
def smooth(
    dynamics: Dynamics,
    sensors: Sensors,
    records: Records,
    sweep: Sweep,
    settings: Settings,
    table: np.ndarray,
    priors: np.ndarray,
    start: np.ndarray,
    white: np.ndarray,
    found: Outputs,
    sequences: tuple[int, int],
) -> None:
    """Smooth a range of `sequences` under each row of `table`, from the paths `start`: its own, or those of all rows.

    The rows of one block take the same number of iterations, so that their differences are smooth. `found.paths` gets
    the modes or, given `white` `(block, sequence, point, state or channel, lane)`, posterior draws.
    """
    states = len(records.loc)
    for first in range(0, len(table), LANES):
        count = min(LANES, len(table) - first)
        for lane in range(LANES):
            set_lane(sensors, sweep.step_noise, lane, table[first + min(lane, count - 1)])
        for sequence in range(sequences[0], sequences[1]):
            steps, looseness, prior = records.points[sequence, 0] - 1, settings.looseness, priors[sequence]
            for lane in range(LANES):
                own = start[min(first + lane, len(start) - 1), sequence]
                for point in range(steps + 1):
                    for i in range(states):
                        sweep.path[point * states + i, lane] = own[max(0, point - 1), i]
            points = records.points[sequence]
            for iteration in range(settings.iterations):
                linearise(dynamics, sensors, records, sweep, sequence, prior, looseness)
                solve(records.scale, sweep, points)
                moving = if_positive(load(sweep.tally, SIZE) - settings.tolerance, 1.0, 0.0) != 0
                if not (moving or looseness) or iteration == settings.iterations - 1:
                    break
                _choose_shares(sweep.tally, iteration == 0 or looseness > 0)
                for k in range((steps + 1) * states):
                    add(sweep.path, k, load(sweep.delta, k) * load(sweep.tally, SHARE))
                looseness = looseness * _LOOSE_FALL if looseness > _TIGHT else 0.0
            if len(found.spread):
                first_spread(sweep, points)
            for lane in range(count):
                _report(sweep, found, first + lane, lane, sequence)
            if len(white):
                linearise(dynamics, sensors, records, sweep, sequence, prior, looseness)
                perturb(sweep, white[first // LANES, sequence], points[0])
                solve(records.scale, sweep, points)
            for lane in range(count if len(found.paths) else 0):
                for k in range(steps * states):
                    value = sweep.path[states + k, lane] + sweep.delta[states + k, lane]
                    found.paths[first + lane, sequence, k // states, k % states] = value


@kernel
def shoot(
    dynamics: Dynamics,
    sensors: Sensors,
    records: Records,
    step_noise: np.ndarray,
    table: np.ndarray,
    firsts: np.ndarray,
    densities: np.ndarray,
    paths: np.ndarray,
    errors: np.ndarray,
    sequences: tuple[int, int],
) -> None:
    """Without process noise: log p(x | z_0), for the free first states `firsts` `(row, sequence, node, state)`.

    `paths` and `errors`, unless empty, get each row's run from its last node, and its errors as `smooth` has them.
    """
    state = dynamics.work.state
    nodes = firsts.shape[2]
    for first in range(0, len(table) * nodes, LANES):
        count = min(LANES, len(table) * nodes - first)
        for lane in range(LANES):
            set_lane(sensors, step_noise, lane, table[(first + min(lane, count - 1)) // nodes])
        for sequence in range(sequences[0], sequences[1]):
            for lane in range(LANES):
                row, node = divmod(first + min(lane, count - 1), nodes)
                for i in range(len(state)):
                    state[i, lane] = firsts[row, sequence, node, i]
            total = 0.0
            for time in range(records.points[sequence, 0] - 1):
                arrive(dynamics, sequence, time, np.bool_(False))
                for lane in range(count if len(paths) else 0):
                    for i in range(len(state)):
                        paths[(first + lane) // nodes, sequence, time, i] = state[i, lane]
                read(sensors, state, sequence, time)
                for channel in range(len(sensors.std)):
                    if not math.isnan(records.values[sequence, time, channel]):
                        weigh(sensors, sequence, time, channel, records.values[sequence, time, channel])
                        total = total + load(sensors.terms, 0)
                        place = 2 * (time * records.values.shape[2] + channel)
                        for lane in range(count if len(errors) else 0):
                            own, precision = errors[(first + lane) // nodes, sequence], sensors.terms[2, lane]
                            own[place] = sensors.terms[1, lane] / math.sqrt(precision)
                            own[place + 1] = precision
            store(sensors.terms, 0, total)
            for lane in range(count):
                densities[(first + lane) // nodes, sequence, (first + lane) % nodes] = sensors.terms[0, lane]
