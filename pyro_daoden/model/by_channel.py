"""An emission whose channels differ in their family, or in how their noise level is known."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from ..arguments import suggestion


def by_place(given: Mapping[Any, Any], channels: Sequence[str], option: str) -> dict[int, Any]:
    """The user's `{channel: ...}` in an `option`, by the channels' places."""
    for channel in given.keys() - set(channels):
        raise ValueError(
            f"{option} names the channel {channel!r}, but the data have {list(channels)}. "
            f"{suggestion(str(channel), channels)}Use one of them."
        )
    return {place: given[name] for place, name in enumerate(channels) if name in given}


def families_of(emission: Any, channels: Sequence[str]) -> Any:
    """The option `emission`, with one name if the channels agree and otherwise a list. One left out is Gaussian."""
    if not isinstance(emission, Mapping):
        return emission
    given = by_place(emission, channels, "emission")
    families = [given.get(place, "gaussian") for place in range(len(channels))]
    return families[0] if families == families[:1] * len(families) else families


def channels_of(emission: Any, channels: int, *families: str) -> list[bool]:
    """Whether each channel has one of these `families`, under a result of `families_of`."""
    return [own in families for own in (emission if isinstance(emission, list) else [emission] * channels)]


class Mixed(dist.TorchDistribution):
    """Independent entries, of which the channel c follows `parts[which[c]]`. Each part has all channels."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, parts: Sequence[Any], which: Tensor) -> None:
        self.parts, self.which = parts, which
        super().__init__(torch.broadcast_shapes(*(part.batch_shape for part in parts)), validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.cat([self.parts[own].support for own in self.which.tolist()], -1)

    def chosen(self, each: Sequence[Any]) -> Tensor:
        """Of a value for each part, the channels' own."""
        found = torch.as_tensor(each[0])
        for number, own in enumerate(each[1:], 1):
            found = torch.where(self.which == number, own, found)
        return found

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        return Mixed([part.expand(batch_shape) for part in self.parts], self.which)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.chosen([part.expand(self.batch_shape).sample(sample_shape) for part in self.parts])

    def log_prob(self, value: Tensor) -> Tensor:
        return self.chosen(
            [part.log_prob(value.where(self.which == number, 1.0)) for number, part in enumerate(self.parts)]
        )
