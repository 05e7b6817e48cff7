"""The user's network in the place of the guide's LSTMs."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..modes import evaluating_without_gradients
from .encoder import HEAD_WEIGHT, by_group

#: `make(inputs, outputs)` gives a module `(features, lengths) -> (sequence, time, outputs)`.
MakeEncoder = Callable[[int, int], nn.Module]


class OwnEncoder(nn.Module):
    """Called like `Encoder`. The network gives a code of `width` numbers per time, which two linear heads read."""

    def __init__(self, make: MakeEncoder, inputs: int, width: int, outputs: int, first_outputs: int) -> None:
        super().__init__()
        self.network = None if isinstance(make, nn.Module) or not callable(make) else make(inputs, width)
        if not isinstance(self.network, nn.Module):
            raise TypeError(
                "encoder must be a class or function that makes a torch module from (inputs, outputs), "
                f"not {make!r}. The guide knows those two sizes."
            )
        self.head = nn.Linear(width, outputs)
        self.first_head = nn.Linear(width, first_outputs)
        for head in (self.head, self.first_head):
            nn.init.uniform_(head.weight, -HEAD_WEIGHT, HEAD_WEIGHT)
            nn.init.zeros_(head.bias)

    def forward(self, features: Tensor, columns: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        inputs, lengths = by_group(features, columns, lengths)
        inside = (torch.arange(inputs.shape[1], device=inputs.device) < lengths[:, None]).unsqueeze(-1)
        with evaluating_without_gradients(self.network):
            codes = self.network(inputs * inside, lengths)  # type: ignore[misc]
        shape = *inputs.shape[:2], self.head.in_features
        if not isinstance(codes, Tensor) or codes.shape != shape:
            found = tuple(codes.shape) if isinstance(codes, Tensor) else f"a {type(codes).__name__}"
            raise ValueError(
                f"The encoder must return one tensor of the shape (sequence, time, outputs) = {shape}, not {found}."
            )
        codes = codes.where(inside, 0.0)
        return self.head(codes) * inside, self.first_head(codes[:, 0])
