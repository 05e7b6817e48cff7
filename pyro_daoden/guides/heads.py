"""Read the encoder's outputs as a Gaussian for z_0 and an analysis for the later states."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

_HALF_GAIN = 0.3  # the noise level at which a forecast's correction is halved
_FIRST_WIDTH = -1.5  # the log width of z_0 that training starts from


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

    def first_state(self) -> tuple[Tensor, Tensor]:
        """The mean and the root of z_0."""
        (group, columns, _), (count, _, states) = self.sizes(), self.guess.shape
        mean, spread = (x.reshape(count, states, -1) for x in self.first.split([group, group * columns], -1))
        if columns == 1:
            root = (spread + _FIRST_WIDTH).exp()
        else:
            widths = (spread.diagonal(dim1=1, dim2=2) + _FIRST_WIDTH).exp().unsqueeze(-2)
            root = (spread.tril(-1) + torch.eye(states).to(spread)) * widths
        return self.guess[:, 0] + mean[..., 0], root

    def later_states(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The target, the outputs for `gain`, the width relative to the process noise, and the drive."""
        (group, _, units), reach = self.sizes(), self.neighbours.shape[1]
        later = self.outputs[:, 1:].unflatten(0, (len(self.guess), -1)).transpose(1, 2)
        target, gain, width, drive = (
            x.flatten(2) for x in later.split([group, group * reach, group, units], -1)
        )
        return self.guess[:, 1:] + target, gain, width.exp(), drive

    def gain(self, outputs: Tensor, noise: Tensor) -> Tensor:
        """As in a Kalman filter, the less process `noise` the model has, the less a forecast gets corrected."""
        own = self.neighbours == torch.arange(len(self.neighbours), device=noise.device)[:, None]
        return (outputs.unflatten(-1, own.shape) + own) * (noise / (noise + _HALF_GAIN)).unsqueeze(-1)
