"""What a model knows about its data: names, scales and the time step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..data.interpolation import check
from ..data.observations import Observations
from .emission import Emission, as_emission
from .fields import Field, vector
from .ode.field import ODE, ONLY_AS_FIELD, ode_in
from .positive import flags, to_states, to_values
from .process_noise import ProcessNoise
from .transition import Transition


class Units(nn.Module):
    """`loc` and `scale` standardise states; `input_loc` and `input_scale` channels, then controls.

    `lift` `(state, channel)` maps standardised channels to a first guess of the standardised state.
    The last `delayed` states are hidden, and start as delayed copies of the channels.

    The states at the places in `positive` are logarithms, and so are their `loc` and `scale`. Likewise for a channel
    with a `floor` above zero, to which lower values are raised. `interpolation` is that of the data's controls.
    `sources` has the state that each channel measures directly, or None. Where it is given, smoothers start the
    other states from a run of the model. The last `still` states are the effects of `PerSequence` parameters.
    The `emptying` ones can reach zero but not pass it, and are no logarithms.

    The last `velocities` states start as the rate of change of what `lift` gives. The states are `latent` if their
    field is a network, and no channels show them one by one; see `model.latent`.
    """

    loc: Tensor
    scale: Tensor
    input_loc: Tensor
    input_scale: Tensor
    lift: Tensor | None
    floor: Tensor | None

    def __init__(
        self,
        *,
        loc: Tensor,
        scale: Tensor,
        input_loc: Tensor,
        input_scale: Tensor,
        lift: Tensor | None,
        delayed: int,
        dt: float,
        time_scale: float,
        state_names: list[str],
        channel_names: list[str],
        control_names: list[str],
        positive: Sequence[int] = (),
        floor: Tensor | None = None,
        interpolation: Any = "hold",
        sources: list[int | None] | None = None,
        still: int = 0,
        emptying: Sequence[int] = (),
        velocities: int = 0,
        latent: bool = False,
    ) -> None:
        super().__init__()
        tensors = {
            "loc": loc,
            "scale": scale,
            "input_loc": input_loc,
            "input_scale": input_scale,
            "lift": lift,
            "floor": floor,
        }
        for name, value in tensors.items():
            self.register_buffer(name, None if value is None else value.detach().clone())
        self.delayed, self.dt, self.time_scale = delayed, dt, time_scale
        self.state_names, self.channel_names, self.control_names = state_names, channel_names, control_names
        self.positive, self.interpolation, self.sources = (
            list(positive),
            check(interpolation) or "hold",
            sources,
        )
        self.still, self.emptying = still, list(emptying)
        self.velocities = velocities
        self.latent = latent

    @property
    def shown(self) -> int:
        """How many of the states, from the first on, are the user's."""
        return len(self.loc) - self.still

    @property
    def typical_controls(self) -> Tensor:
        """Their means."""
        return self.input_loc[len(self.channel_names) :]

    def reported(self, z: Tensor) -> Tensor:
        """The user's states, from the model's."""
        values = to_values(z[..., : self.shown], self.positive)
        return values.where(~flags(self.emptying, values), values.clamp(min=0)) if self.emptying else values

    def readings(self, values: Tensor) -> Tensor:
        """The channels as `input_loc` and `input_scale` describe them."""
        return values if self.floor is None else with_logarithms(values, self.floor)

    @classmethod
    def from_parts(cls, transition: Any, emission: nn.Module, initial: nn.Module) -> Units:
        """Units for a model built by hand, read off draws from its initial state."""
        field, noise = getattr(transition, "field", None), getattr(transition, "noise", None)
        if any(isinstance(part, ODE) and part.own_values for part in transition.modules()):
            raise ValueError(ONLY_AS_FIELD)
        z = initial().sample((512,))
        if z.dim() != 2:
            raise ValueError(f"initial must give states of the shape (state,), not {tuple(z.shape[1:])}.")
        positive = transition.positive if isinstance(transition, Transition) else []
        stock = hasattr(initial, "loc") and hasattr(initial, "scale")
        z, stock = to_states(z, positive), stock and getattr(initial, "positive", []) == positive
        loc, scale = (
            vector(v, z.shape[1]) for v in ((initial.loc, initial.scale) if stock else (z.mean(0), z.std(0)))
        )
        z = loc + scale * ((z - z.mean(0)) / z.std(0)) if stock else z
        _check_widths(transition, emission, z.shape[1])
        x = as_emission(emission).observe(to_values(z, positive))
        controls, dt = (
            getattr(field, "control_dim", getattr(transition, "control_dim", 0)),
            getattr(noise, "dt", 1.0),
        )
        ode = ode_in(field)
        controls = controls if ode is None else ode.control_dim
        x_loc, x_scale = x.mean(0), x.std(0).clamp(min=1e-12)
        return cls(
            loc=loc,
            scale=scale,
            input_loc=torch.cat([x_loc, x.new_zeros(controls)]),
            input_scale=torch.cat([x_scale, x.new_ones(controls)]),
            lift=regress((x - x_loc) / x_scale, (z - loc) / scale),
            delayed=0,
            dt=dt,
            time_scale=10 * dt,
            state_names=[f"z{i + 1}" for i in range(len(loc))] if ode is None else list(ode.rates),
            channel_names=[f"x{i + 1}" for i in range(len(x_loc))],
            control_names=[f"u{i + 1}" for i in range(controls)] if ode is None else ode.controls,
            positive=positive,
        )

    def check(self, data: Observations) -> None:
        """Refuse data with other channels or controls than the model's."""
        pairs = (
            ("channels", self.channel_names, data.names),
            ("controls", self.control_names, data.control_names),
        )
        for what, own, given in pairs:
            if len(own) != len(given):
                raise ValueError(
                    f"The model has {len(own)} {what}, but the data have {len(given)}. Values have the shape "
                    "(sequence, time, channel), and controls go to Observations(..., controls=)."
                )
            if own != given and sorted(own) == sorted(given):
                raise ValueError(f"The data's {what} are in the order {given}. Reorder them to {own}.")


def with_logarithms(values: Tensor, floor: Tensor) -> Tensor:
    """`values`, with the logarithms of the channels whose `floor` is above zero."""
    return torch.where(floor > 0, values.maximum(floor).log(), values)


def _check_widths(transition: nn.Module, emission: nn.Module, states: int) -> None:
    """Refuse parts that were made for another number of states than `initial` gives."""
    for module in transition.children() if isinstance(transition, Transition) else ():
        if isinstance(module, Field | ProcessNoise) and getattr(module, "state_dim", states) != states:
            raise ValueError(
                f"The transition's {type(module).__name__} has {module.state_dim} states, but initial gives "
                f"{states}. Build all parts for the same states."
            )
    if isinstance(emission, Emission) and not callable(emission.operator):
        reads = max(states, emission.channels) if emission.operator is None else emission.operator.shape[-1]
        if reads != states:
            raise ValueError(
                f"The emission reads {reads} states, but initial gives {states}. Give it an operator that fits."
            )


def regress(x: Tensor, z: Tensor) -> Tensor:
    """The `(state, channel)` ridge regression of standardised states on standardised channels."""
    gram = x.T @ x / len(x) + 1e-3 * torch.eye(x.shape[1]).to(x)
    return torch.linalg.solve(gram, x.T @ z / len(x)).T.contiguous()
