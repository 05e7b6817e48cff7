"""Which states a model has, which of them are positive, and how the channels read them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from ..arguments import suggestion
from ..data.observations import Observations
from .by_channel import channels_of
from .emission import RELATIVE
from .ode.field import ODE
from .ode.observed import Observed, channel_formulas


class Wiring(NamedTuple):
    """`sources` has, per channel, the state that it measures directly, or None.

    States that are `named` by equations or by `observe` have a meaning of their own, also where they are hidden.
    The `emptying` ones were said to be positive, but can reach zero, and so are no logarithms. An operator that
    is to be learned may have to be `linear`.
    """

    names: list[str]
    operator: Any
    sources: list[int | None]
    positive: list[int]
    named: bool
    emptying: list[int]
    linear: bool

    @property
    def is_one_to_one(self) -> bool:
        """Whether each state is a channel, and each channel a state."""
        return self.sources == list(range(len(self.names)))


def place_of(state: Any, names: Sequence[str], option: str) -> int:
    """Where among the `names` a state is that the user named in an `option`."""
    if state not in names:
        raise ValueError(
            f"{option} names {state!r}, but the states are {list(names)}. "
            f"{suggestion(str(state), names)}Use one of them."
        )
    return names.index(state)


def _default_names(channels: list[str], states: int, operator: Any) -> list[str]:
    if operator is not None or states < len(channels):
        return [f"z{i + 1}" for i in range(states)]
    return channels + [f"h{i + 1}" + "_" * (f"h{i + 1}" in channels) for i in range(states - len(channels))]


def _state_count(channels: int, state_dim: Any, operator: Any, ode: ODE | None) -> int:
    if operator is not None and not callable(operator):
        if operator.dim() != 2 or operator.shape != (channels, state_dim or operator.shape[-1]):
            raise ValueError(f"operator has shape {tuple(operator.shape)}; expected ({channels}, state_dim).")
        state_dim = operator.shape[1]
    if ode is not None and state_dim not in (None, len(ode.written)):
        raise ValueError(
            f"The equations have {len(ode.written)} states, not {state_dim!r}. Leave state_dim out."
        )
    states = len(ode.written) if ode is not None else channels if state_dim is None else state_dim
    if not isinstance(states, int) or states < 1:
        raise ValueError(f"state_dim must be a positive integer, not {states!r}.")
    return states


def _observed(
    observe: Any, data: Observations, names: list[str], ode: ODE | None
) -> tuple[Any, list[int | None]]:
    """The cheapest operator that does what `observe` says, and the sources."""
    formulas = channel_formulas(observe, data.names, names, ode, data.control_names)
    sources = [names.index(own.bare_name) if own.bare_name in names else None for own in formulas]
    if sources == list(range(len(sources))):
        return None, sources
    if None not in sources:
        return torch.eye(len(names), dtype=torch.float64)[np.array(sources)], sources
    operator = Observed([own.text for own in formulas])
    operator.connect(ode, names, data.control_names)
    return operator, sources


def _positive(positive: Any, names: list[str], implied: list[int]) -> list[int]:
    if positive is None or isinstance(positive, bool | np.bool_):
        return sorted(set(implied)) if positive is None else list(range(len(names))) * int(positive)
    if not isinstance(positive, str | list | tuple | set):
        raise ValueError(f"positive must be True, False or a list of states, not {positive!r}.")
    listed = [positive] if isinstance(positive, str) else positive
    return sorted({place_of(state, names, "positive") for state in listed})


def _check_learned(operator: str, state_dim: Any, channels: int, ode: ODE | None) -> None:
    if operator != "linear":
        raise ValueError(f'operator must be a matrix, a function or "linear", not {operator!r}.')
    if ode is not None:
        raise ValueError(
            "A learned operator chooses the states, but an ODE names them. Use observe, with parameters."
        )
    if _state_count(channels, state_dim, None, None) >= channels:
        raise ValueError(
            f'operator="linear" learns a few states behind many channels. Pass a state_dim below {channels}, or '
            "leave operator out: the channels then serve as the first states, which loses nothing."
        )


def wire(
    data: Observations,
    ode: ODE | None,
    *,
    state_dim: Any,
    operator: Any,
    observe: Any,
    emission: Any,
    positive: Any,
) -> Wiring:
    """From the options of `StateSpaceModel.for_data`."""
    channels = len(data.names)
    if observe is not None and (operator is not None or isinstance(emission, nn.Module)):
        raise ValueError(
            "observe says what the channels measure, and so does your operator or emission. Give one."
        )
    linear = isinstance(operator, str)
    if linear:
        _check_learned(operator, state_dim, channels, ode)
        operator = None
    if operator is not None and not callable(operator):
        operator = torch.as_tensor(np.asarray(operator, dtype=float).copy())
    states = _state_count(channels, state_dim, operator, ode)
    names = _default_names(list(data.names), states, operator) if ode is None else list(ode.written)
    named, direct = ode is not None or observe is not None, operator is None and states >= channels
    sources: list[int | None] = [place if direct else None for place in range(channels)]
    if named and operator is None and not isinstance(emission, nn.Module):
        operator, sources = _observed(observe, data, names, ode)
    elif ode is not None:
        sources = [None] * channels
    relative = channels_of(emission, channels, *RELATIVE)
    implied = [place for place, own in zip(sources, relative) if place is not None and own]
    places = _positive(positive, names, implied)
    if places and operator is None and not (direct or named):
        raise ValueError(
            "A learned observation operator chooses the states, so none is positive. Leave positive out."
        )
    may_be_zero = ode is not None and not any(relative)
    emptying = [place for place in places if may_be_zero and ode and ode.can_empty(names[place])]
    return Wiring(names, operator, sources, sorted(set(places) - set(emptying)), named, emptying, linear)
