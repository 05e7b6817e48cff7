"""The recurrent part of the amortised guides."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .. import kernels
from ..kernels import SEGMENT

CODE = 16  # the size of what the default LSTMs read
HEAD_WEIGHT = 0.01  # the last layers begin so small that training starts from the first guess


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
        for size in (outputs * sizes.stride, first_outputs):
            layers.append(
                pad(torch.empty(2 * hidden, size).uniform_(-HEAD_WEIGHT, HEAD_WEIGHT), (0, 0, 0, 1))
            )
        self.shapes = tuple((len(layer), layer.shape[1]) for layer in layers)
        self.weights = nn.Parameter(torch.cat([layer.flatten() for layer in layers]))

    def resize(self, outputs: int, count: int) -> bool:
        """Make room for `count` weights, if that is how many there are with so many `outputs`."""
        *early, (reads, _), last = self.shapes
        shapes = *early, (reads, outputs * self.sizes.stride), last
        fits = count == sum(a * b for a, b in shapes)
        if fits and shapes != self.shapes:
            self.shapes, self.weights.data = shapes, self.weights.new_zeros(count)
        return fits

    def _stack(self, x: Tensor, first: Tensor, layers: Iterator[Tensor]) -> Tensor:
        for _ in range(self.sizes.layers):
            x = _lstm(x, first, next(layers))[0]
        return x

    def forward(self, features: Tensor, columns: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs per time, zero over padding, and those for the first state.

        Each sequence of `features` `(sequence, time, feature)` gives one row per row of `columns`, which
        names the features that it reads. The kernel serves the default architecture in float32.
        """
        default = (
            self.sizes[:3] == (self.sizes.hidden, 1, (self.sizes.hidden, CODE)) and not self.sizes.sigmoid
        )
        if default and kernels.serves_single(features):
            return kernels.encode(self.weights, self.shapes, self.sizes.stride, features, columns, lengths)
        return self.reference(features, columns, lengths)

    def reference(self, features: Tensor, columns: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """`forward` in plain torch."""
        inputs, lengths = by_group(features, columns, lengths)
        (count, steps, _), stride = inputs.shape, self.sizes.stride
        layers = map(Tensor.view, self.weights.split([a * b for a, b in self.shapes]), self.shapes)
        inside = (torch.arange(steps, device=inputs.device) < lengths[:, None]).unsqueeze(-1)
        codes = pad(inputs * inside, (0, 0, 0, -steps % stride)).reshape(count, -(-steps // stride), -1)
        codes = _dense(codes.transpose(0, 1), next(layers))
        for _ in self.sizes.encoder[1:]:
            codes = _dense(codes.sigmoid() if self.sizes.sigmoid else codes.relu(), next(layers))
        time, ends = torch.arange(len(codes), device=inputs.device)[:, None], -(-lengths // stride)
        codes = codes * (time < ends).unsqueeze(-1)
        order = torch.where(time < ends, ends - 1 - time, time).unsqueeze(-1)

        def reverse(x: Tensor) -> Tensor:
            """Each sequence within its own length."""
            return x.gather(0, order.expand_as(x))

        reversed_codes = reverse(codes)
        segments = torch.cat([codes[:SEGMENT], reversed_codes[:SEGMENT]], 1)
        segments = pad(segments, (0, 0, 0, 0, 0, SEGMENT - len(segments))).flip(0)
        blank = codes.new_zeros(2, 2 * count, self.sizes.hidden)
        head, tail = _lstm(segments, blank, next(layers))[1].chunk(2, 1)
        # As in the paper, the forward state at k has read the observations before k.
        past = torch.cat([head[:1], self._stack(codes, head, layers)[:-1]])
        future = self._stack(torch.cat([reverse(past), reversed_codes], -1), tail, layers)
        both = torch.cat([past, reverse(future)], -1)
        outputs = _dense(both.transpose(0, 1), next(layers)).reshape(count, len(codes) * stride, -1)
        return outputs[:, :steps] * inside, _dense(both[0], next(layers))


def by_group(features: Tensor, columns: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """`features` and `lengths` with one sequence for each row of `columns`, which has the features that it reads."""
    return features[..., columns].transpose(1, 2).flatten(0, 1), lengths.repeat_interleave(len(columns))


def _lstm(x: Tensor, first: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The hidden states for `x` `(time, sequence, input)`, and the last hidden and cell state, as in `first`."""
    by_input, by_hidden, bias = weights.split([x.shape[-1], first.shape[-1], 1])
    parameters = by_input.T.contiguous(), by_hidden.T.contiguous(), bias[0], torch.zeros_like(bias[0])
    start = first[:1].contiguous(), first[1:].contiguous()
    outputs, hidden, cell = torch.lstm(
        x, start, parameters, True, 1, 0.0, torch.is_grad_enabled(), False, False
    )
    return outputs, torch.cat([hidden, cell])


def _dense(x: Tensor, layer: Tensor) -> Tensor:
    weight, bias = layer.split([x.shape[-1], 1])
    return torch.addmm(bias, x.reshape(-1, x.shape[-1]), weight).view(*x.shape[:-1], -1)
