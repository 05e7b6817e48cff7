"""The recurrent part of the amortised guides."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

SEGMENT = 6  # the auxiliary networks read this many LSTM steps at each end


class Sizes(NamedTuple):
    """`encoder` lists the layers after the input; one LSTM step covers `stride` time steps."""

    hidden: int
    layers: int
    encoder: tuple[int, ...]
    decoder: int
    stride: int
    sigmoid: bool = False


#: The appendix's architectures. Their inputs are wider here, because they include the mask.
PRESETS = {
    "lorenz63": Sizes(hidden=9, layers=2, encoder=(7, 3), decoder=7, stride=1),
    "lorenz96": Sizes(hidden=80, layers=2, encoder=(80, 40), decoder=80, stride=1),
    "legendre": Sizes(hidden=9, layers=2, encoder=(64, 32, 3), decoder=32, stride=1, sigmoid=True),
}


class Encoder(nn.Module):
    """An MLP, a forward LSTM, and a backward LSTM that reads the forward one.

    An auxiliary LSTM reads a segment at each end toward that end, and sets the initial states.
    """

    def __init__(self, inputs: int, outputs: int, first_outputs: int, sizes: Sizes) -> None:
        super().__init__()
        self.sizes, widths = sizes, (inputs * sizes.stride, *sizes.encoder)
        layers: list[nn.Module] = []
        for before, after in zip(widths, widths[1:]):
            layers += [nn.Linear(before, after), nn.Sigmoid() if sizes.sigmoid else nn.ReLU()]
        self.embed = nn.Sequential(*layers[:-1])
        self.auxiliary = nn.LSTM(widths[-1], sizes.hidden)
        self.forward_lstm = nn.LSTM(widths[-1], sizes.hidden, sizes.layers)
        self.backward_lstm = nn.LSTM(widths[-1] + sizes.hidden, sizes.hidden, sizes.layers)
        self.head = nn.Linear(2 * sizes.hidden, outputs * sizes.stride)
        self.first_head = nn.Linear(2 * sizes.hidden, first_outputs)

    def _start(self, hidden: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
        return hidden.repeat(self.sizes.layers, 1, 1), cell.repeat(self.sizes.layers, 1, 1)

    def forward(self, inputs: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """From `(sequence, time, input)` to the outputs per time, and those for the first state."""
        (count, steps, _), stride = inputs.shape, self.sizes.stride
        if lengths is not None:
            inputs = inputs * (torch.arange(steps, device=inputs.device) < lengths[:, None]).unsqueeze(-1)
        patches = pad(inputs, (0, 0, 0, -steps % stride)).reshape(count, -(-steps // stride), -1)
        codes = self.embed(patches.transpose(0, 1))
        order = None
        if lengths is not None:  # reverse each sequence within its own length
            time, ends = torch.arange(len(codes), device=inputs.device)[:, None], -(-lengths // stride)
            codes = codes * (time < ends).unsqueeze(-1)
            order = torch.where(time < ends, ends - 1 - time, time).unsqueeze(-1)

        def reverse(x: Tensor) -> Tensor:
            return x.flip(0) if order is None else x.gather(0, order.expand_as(x))

        reversed_codes = reverse(codes)
        segments = torch.cat([codes[:SEGMENT], reversed_codes[:SEGMENT]], 1)
        _, (hidden, cell) = self.auxiliary(pad(segments, (0, 0, 0, 0, 0, SEGMENT - len(segments))).flip(0))
        (head, tail), (head_cell, tail_cell) = hidden.chunk(2, 1), cell.chunk(2, 1)
        # As in the paper, the forward state at k has read the observations before k.
        past = torch.cat([head, self.forward_lstm(codes, self._start(head, head_cell))[0][:-1]])
        future = self.backward_lstm(torch.cat([reverse(past), reversed_codes], -1), self._start(tail, tail_cell))[0]
        both = torch.cat([past, reverse(future)], -1)
        outputs = self.head(both.transpose(0, 1)).reshape(count, len(codes) * stride, -1)
        return outputs[:, :steps], self.first_head(both[0])
