"""Read the encoder's outputs as a Gaussian for z_0 and an analysis for the later states."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels


class Encoding(NamedTuple):
    """What the encoder made of a batch, with one row per sequence and group of states.

    Per time, `outputs` holds a group's target, gain and log width, then the decoder's drive. `first` holds
    the mean of z_0, then its log widths or a square with them on its diagonal. Target and mean are
    relative to `guess`.
    """

    outputs: Tensor
    first: Tensor
    guess: Tensor
    neighbours: Tensor

    def sizes(self) -> tuple[int, int, int]:
        """The states of a group, the columns of z_0's root, and the decoder's units."""
        group = self.guess.shape[-1] * len(self.guess) // len(self.outputs)
        units = self.outputs.shape[-1] - group * (2 + self.neighbours.shape[1])
        return group, self.first.shape[-1] // group - 1, units

    def reference(self, level: Tensor, stretch: Tensor) -> tuple[Tensor, ...]:
        """`heads` in plain torch."""
        (group, columns, units), (states, reach), count = self.sizes(), self.neighbours.shape, len(self.guess)
        mean, spread = (x.reshape(count, states, -1) for x in self.first.split([group, group * columns], -1))
        if columns == 1:
            root = (spread + kernels.FIRST_WIDTH).exp()
        else:
            widths = (spread.diagonal(dim1=1, dim2=2) + kernels.FIRST_WIDTH).exp().unsqueeze(-2)
            root = (spread.tril(-1) + torch.eye(states).to(spread)) * widths
        later = self.outputs[:, 1:].unflatten(0, (count, -1)).transpose(1, 2)
        target, gain, width, drive = (
            x.flatten(2) for x in later.split([group, group * reach, group, units], -1)
        )
        own = self.neighbours == torch.arange(states, device=level.device)[:, None]
        noise = level * stretch
        # As in a Kalman filter, the less noise the model has, the less a forecast gets corrected.
        gain = (gain.unflatten(-1, own.shape) + own) * (noise / (noise + kernels.HALF_GAIN)).unsqueeze(-1)
        return (
            self.guess[:, 0] + mean[..., 0],
            root,
            self.guess[:, 1:] + target,
            gain,
            noise * width.exp(),
            drive,
        )

    def heads(self, level: Tensor, stretch: Tensor) -> tuple[Tensor, ...]:
        """The mean and root of z_0, then target, gain, width and drive, for the noise `level · stretch`."""
        if not kernels.serves_single(level):
            return self.reference(level, stretch)
        return kernels.heads(
            self.outputs, self.first, level, stretch, self.guess, self.neighbours, self.sizes()
        )
