"""A particle filter that only chooses ancestors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.span import Span
from .compiled import smc as compiled
from .compiled.density import make_buffers
from .compiled.instructions import NEURON
from .compiled.lanes import scratch
from .compiled.recurrence import make_block
from .density import NoiseTape
from .door import array, expect
from .flow import Tape
from .recurrence import blank_path, check_and_plan, flatten


class ReadingsTape(NamedTuple):
    """The whitened residuals at times 1.. are `value - weight · (operator · (z, units))`.

    The units are the last of the tanh layers `hidden`, each of which has its bias last. `dof` is 0 if the residuals
    are Gaussian.
    """

    value: Tensor
    weight: Tensor
    operator: Tensor
    hidden: list[Tensor]
    dof: float

    def arrays(self, sequences: int, steps: int, states: int) -> compiled.Readings:
        """The checked arguments of the kernel."""
        channels = len(self.operator)
        code: list[tuple[int, int, int]] = []
        reads = 0, states
        for layer in self.hidden:
            expect("a layer of the observation operator", layer, [len(layer), reads[1] - reads[0] + 1])
            code += [(NEURON, *reads)] * len(layer)
            reads = reads[1], reads[1] + len(layer)
        last_units = range(max(states, reads[0]), reads[1])
        expect("the observation operator", self.operator, [channels, states + len(last_units)])
        for part in (self.value, self.weight):
            expect("the readings", part, [sequences, steps, channels])
        operator = np.zeros((channels, reads[1]), array(self.operator).dtype)
        operator[:, [*range(states), *last_units]] = array(self.operator)
        weights = torch.cat([self.operator.new_zeros(0), *(layer.flatten() for layer in self.hidden)])
        return compiled.Readings(
            array(self.value, -1, channels),
            array(self.weight, -1, channels),
            operator,
            self.dof,
            np.array(code, np.uint32).reshape(-1, 3),
            array(weights),
            *scratch([reads[1], channels, channels], operator.dtype),
        )


def ancestors(
    tape: Tape,
    process_noise: NoiseTape,
    readings: ReadingsTape,
    span: Span,
    n_step: int,
    analysis: Sequence[Tensor],
    first: Tensor,
    noise: Tensor,
    quadratic: Tensor,
    log_weight: Tensor,
    lookahead: tuple[Tensor, Tensor],
    lengths: Tensor,
    uniform: Tensor,
    threshold: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The fields of `objectives.smc.Ancestry`, for a standardised model.

    `log_weight` is that of the `first` states, and `quadratic` is ½‖ε‖² behind each step's `noise`.
    `lookahead` has the tables of `guides.lookahead` for times 1.., or two without columns.
    """
    count, sequences, steps, states = noise.shape
    plan = check_and_plan(
        tape, span, n_step, analysis, first, noise, torch.zeros(count, sequences, steps).long()
    )
    expect("the noise's squares", quadratic, [count, sequences, steps])
    expect("the first weights", log_weight, [count, sequences])
    expect("the lengths", lengths, [sequences])
    expect("the resampling's random numbers", uniform, [sequences, steps])
    columns = states * (2 + states) if lookahead[0].shape[-1] else 0
    for table in lookahead:
        expect("the guide's lookahead", table, [sequences, steps, columns])
    tables = (array(table, sequences * steps, columns) for table in lookahead)
    flat, process = flatten(analysis), process_noise.arrays(states, span)
    chosen = np.tile(np.arange(count), (steps, sequences, 1))
    resampled = np.zeros((sequences, steps), bool)
    compiled.ancestors(
        *tape.over(span),
        flat,
        plan,
        make_block(flat),
        array(noise, -1, states),
        blank_path(first, steps),
        process,
        make_buffers(process),
        readings.arrays(sequences, steps, states),
        compiled.Lookahead(*tables, *scratch([columns, 1], flat.target.dtype)),
        array(quadratic, -1, steps),
        array(log_weight.double(), -1),
        array(lengths),
        array(uniform.double()),
        float(threshold),
        np.tile(np.arange(plan.rows), (2, n_step, 1)),
        np.zeros(count),
        chosen,
        resampled,
    )
    parents = torch.from_numpy(plan.parents // sequences).reshape(count, sequences, -1)
    return parents, torch.from_numpy(chosen).permute(2, 1, 0), torch.from_numpy(resampled)
