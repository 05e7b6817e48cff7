"""A neural network as the field."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..kernels import OPERATIONS, Program, Tape
from ..kernels.program import UNIT, Terms, table
from .fields import ScaledField, inherits

REACH = 10.0  # standard deviations; not even the peaks of a spiking signal lie so far out
_DEEP_ROWS = 20_000  # a second layer learns fewer by heart


@dataclass(frozen=True)
class MLP:
    """As `field=`: a linear map plus a network of tanh units, which `fit` builds to suit the data.

    Args:
        hidden: the number of units in each layer. By default a layer has four per state, from 32 to 128, and there
            is a second layer for latent states behind 20,000 rows or more.
    """

    hidden: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if self.hidden is None:
            return
        sizes: Any = [self.hidden] if isinstance(self.hidden, Integral) else self.hidden
        is_listed = isinstance(sizes, list | tuple) and len(sizes) > 0
        if not (is_listed and all(isinstance(size, Integral) and int(size) > 0 for size in sizes)):
            raise ValueError(
                f"hidden must list the units of each layer, as in (64, 64), not {self.hidden!r}."
            )
        object.__setattr__(self, "hidden", tuple(map(int, sizes)))

    def sizes(self, states: int, latent: bool, rows: int) -> Sequence[int]:
        """`hidden`, or its default for so many states and rows of data."""
        return self.hidden or [min(max(4 * states, 32), 128)] * (2 if latent and rows >= _DEEP_ROWS else 1)


class MLPField(ScaledField):
    """A linear map plus layers of tanh units, of these `sizes`. It starts at zero.

    Both read their variables clipped to ±`reach` standard deviations, and a state beyond that is pulled back. So no run
    can diverge, wherever the data have left the network untrained.
    """

    def __init__(
        self,
        state_dim: int,
        *,
        sizes: Sequence[int],
        reach: float | None = REACH,
        control_dim: int = 0,
        loc: Any = 0.0,
        scale: Any = 1.0,
        time_scale: float = 1.0,
    ) -> None:
        super().__init__(state_dim, control_dim, loc, scale, time_scale)
        self.sizes = list(sizes)
        self.reach = reach
        variables = len(self.loc)
        dtype = self.loc.dtype
        self.hidden = nn.Linear(variables, sizes[0], dtype=dtype)
        self.deeper = nn.ModuleList(nn.Linear(a, b, dtype=dtype) for a, b in itertools.pairwise(sizes))
        self.output = nn.Linear(variables + sizes[-1], state_dim, dtype=dtype)
        for parameter in self.output.parameters():
            nn.init.zeros_(parameter)
        self.program = _program(state_dim, variables, self.sizes)

    def _limit(self) -> float:
        return self.reach or torch.finfo(self.loc.dtype).max

    def tape(self) -> Tape | None:
        layers: list[Any] = [self.hidden, *self.deeper]
        is_plain = all(inherits(layer, nn.Linear, "forward") for layer in [*layers, self.output])
        if not (is_plain and inherits(self, MLPField, "forward")):
            return None
        linear, last = self.output.weight.split([len(self.loc), self.sizes[-1]], 1)
        matrices = [torch.column_stack([layer.weight, layer.bias]) for layer in layers]
        matrices += [torch.column_stack([last, self.output.bias]), linear]
        constants = self.loc.new_tensor([self._limit(), -1.0])
        coefficients = torch.cat([*(matrix.flatten() for matrix in matrices), constants])
        return Tape(coefficients, self.program, self.loc, 1 / self.scale, self._rate())

    def forward(self, z: Tensor, controls: Tensor | None = None) -> Tensor:
        variables = self._variables(z, controls)
        clipped = variables.clamp(-self._limit(), self._limit())
        units = clipped
        for layer in (self.hidden, *self.deeper):
            units = layer(units).tanh()
        pull = (clipped - variables)[..., : self.state_dim]
        return (self.output(torch.cat([clipped, units], -1)) + pull) * self._rate()


def _program(states: int, variables: int, sizes: list[int]) -> Program:
    """For the coefficients of `MLPField.tape`."""
    code: list[tuple[int, int, int]] = []

    def write(operation: str, left: int, right: int) -> int:
        code.append((OPERATIONS.index(operation), left, right))
        return variables + len(code)

    widths = [variables, *sizes, states]
    first_linear = sum((reads + 1) * writes for reads, writes in itertools.pairwise(widths))
    limit_slot = first_linear + states * variables
    minus_one = limit_slot + 1
    limit = write("coefficient", limit_slot, 0)
    clipped = [write("clip", 1 + j, limit) for j in range(variables)]
    layer = clipped
    for size in sizes:
        layer = [write("neuron", layer[0], layer[-1] + 1) for _ in range(size)]
    rates = []
    for i in range(states):
        rates.append((i, 0, write("affine", layer[0], layer[-1] + 1), UNIT))
        rates += [(i, 0, node, first_linear + i * variables + j) for j, node in enumerate(clipped)]
        rates.append((i, 0, write("-", 1 + i, clipped[i]), minus_one))
    size = minus_one + 1
    ends = (len(code),) * 3
    terms = Terms(table(rates))
    return Program(
        states, variables, size, size, np.array(code, np.uint32), ends, terms, differentiated=False
    )


def network_modules(model: nn.Module) -> set[nn.Module]:
    """The modules of every `MLPField`. Their weights mean nothing one by one."""
    return {part for module in model.modules() if isinstance(module, MLPField) for part in module.modules()}
