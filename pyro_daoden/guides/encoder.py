"""The recurrent part of the amortised guides."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .lstm import lstm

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

    An auxiliary LSTM reads a segment at each end toward that end, and sets the initial states. All layers
    are stretches of one tensor, each `(input + 1, output)` with the bias last, because Pyro's optimisers
    spend more time per tensor than these layers take to run.
    """

    def __init__(self, inputs: int, outputs: int, first_outputs: int, sizes: Sizes) -> None:
        super().__init__()
        self.sizes, hidden, widths = sizes, sizes.hidden, (inputs * sizes.stride, *sizes.encoder)
        upper = [hidden] * (sizes.layers - 1)
        layers = [torch.empty(a + 1, b).uniform_(-1, 1) / a**0.5 for a, b in itertools.pairwise(widths)]
        for read in (widths[-1], widths[-1], *upper, widths[-1] + hidden, *upper):
            layers.append(torch.empty(read + hidden + 1, 4 * hidden).uniform_(-1, 1) / hidden**0.5)
        for size in (
            outputs * sizes.stride,
            first_outputs,
        ):  # small, so that training starts from the first guess
            layers.append(pad(torch.empty(2 * hidden, size).uniform_(-0.01, 0.01), (0, 0, 0, 1)))
        self.shapes = [layer.shape for layer in layers]
        self.weights = nn.Parameter(torch.cat([layer.flatten() for layer in layers]))

    def _stack(self, x: Tensor, first: Tensor, layers: Iterator[Tensor]) -> Tensor:
        for _ in range(self.sizes.layers):
            x = lstm(x, first, next(layers))[0]
        return x

    def forward(self, inputs: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """From `(sequence, time, input)` to the outputs per time, and those for the first state."""
        (count, steps, _), stride = inputs.shape, self.sizes.stride
        layers = map(Tensor.view, self.weights.split([shape.numel() for shape in self.shapes]), self.shapes)
        if lengths is not None:
            inputs = inputs * (torch.arange(steps, device=inputs.device) < lengths[:, None]).unsqueeze(-1)
        codes = (
            pad(inputs, (0, 0, 0, -steps % stride)).reshape(count, -(-steps // stride), -1).transpose(0, 1)
        )
        codes = _dense(codes, next(layers))
        for _ in self.sizes.encoder[1:]:
            codes = _dense(codes.sigmoid() if self.sizes.sigmoid else codes.relu(), next(layers))
        order = None
        if lengths is not None:  # reverse each sequence within its own length
            time, ends = torch.arange(len(codes), device=inputs.device)[:, None], -(-lengths // stride)
            codes = codes * (time < ends).unsqueeze(-1)
            order = torch.where(time < ends, ends - 1 - time, time).unsqueeze(-1)

        def reverse(x: Tensor) -> Tensor:
            return x.flip(0) if order is None else x.gather(0, order.expand_as(x))

        reversed_codes = reverse(codes)
        segments = torch.cat([codes[:SEGMENT], reversed_codes[:SEGMENT]], 1)
        segments = pad(segments, (0, 0, 0, 0, 0, SEGMENT - len(segments))).flip(0)
        head, tail = lstm(segments, codes.new_zeros(2, 2 * count, self.sizes.hidden), next(layers))[1].chunk(
            2, 1
        )
        # As in the paper, the forward state at k has read the observations before k.
        past = torch.cat([head[:1], self._stack(codes, head, layers)[:-1]])
        future = self._stack(torch.cat([reverse(past), reversed_codes], -1), tail, layers)
        both = torch.cat([past, reverse(future)], -1)
        outputs = _dense(both.transpose(0, 1), next(layers)).reshape(count, len(codes) * stride, -1)
        return outputs[:, :steps], _dense(both[0], next(layers))


def _dense(x: Tensor, layer: Tensor) -> Tensor:
    weight, bias = layer.split([x.shape[-1], 1])
    return torch.addmm(bias, x.reshape(-1, x.shape[-1]), weight).view(*x.shape[:-1], -1)
