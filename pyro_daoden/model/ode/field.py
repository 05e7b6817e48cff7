"""A field from equations in text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from pyro.nn import PyroModule, PyroSample
from torch import Tensor, nn
from torch.nn.functional import pad

from ...arguments import suggesting
from ...compat import children
from ...kernels import Tape
from ...seeding import seeded
from ..fields import Field, inherits
from ..priors import prior_of
from . import parsing, program
from .formula import CONSTANTS, TIME, Formula
from .per_sequence import PerSequence, each_name, effect_name, own_value, spread_name
from .switches import with_ramps
from .values import as_number, as_prior

ONLY_AS_FIELD = (
    "Equations with PerSequence parameters need a model that is built around them. Pass them as field= to fit, "
    "or to StateSpaceModel.for_data."
)
_ZERO = parsing.formula("0", "the equations")
_NEAR_ZERO, _DRAWS = (1e-6, 1e-12), 101


class ODE(Field, PyroModule):
    """A field that is written as equations, and runs in the kernels like the built-in one.

        ODE("x'' = -k * x - c * x' + sin(t)", params={"k": dist.LogNormal(0.0, 1.0), "c": 0.1})

    Args:
        text: one line per state: `x' = ...`, `dx/dt = ...`, or `x'' = ...`, whose velocity is the state `x'`.
            Names are states, keys of `params`, the time `t`, `pi`, or else controls of the data. Put a name
            that is no word in backticks. A line `name = ...` names a quantity for later lines and for `observe`.
            `x += ...` is a jump at each row of the data, after its reading, such as a dose.
        params: a distribution is a parameter's prior, and a number is a constant. A `PerSequence` has a value of
            its own in each sequence.
        switch_time: how long a switch takes whose time is fitted, as in `where(t > lag, a, b)`. By default that is an
            eighth of a short interval of the data.
    """

    like: Tensor

    @suggesting
    def __init__(
        self, text: str, *, params: Mapping[str, Any] | None = None, switch_time: float | None = None
    ) -> None:
        super().__init__()
        if not isinstance(params, Mapping | None):
            raise ValueError(f"params must map names to numbers and distributions, not be {params!r}.")
        #: The rates of the user's states, as in the text.
        self.equations = parsing.equations(text)
        self.written = self.equations.rates
        self.text, self.params = text, dict(params or {})
        #: What each `PerSequence` parameter stands for in one sequence.
        self.own_values: dict[str, Formula] = {}
        #: The rates of all states, with `own_values` written out. The effects that those read come last.
        self.rates = dict(self.written)
        self.state_dim = len(self.rates) + sum(isinstance(own, PerSequence) for own in self.params.values())
        self.register_buffer("like", torch.zeros(0), persistent=False)
        self.constants: dict[str, float] = {}
        #: The `PyroSample` attribute of each parameter: its name, unless a module has that already.
        self.attributes: dict[str, str] = {}
        self.controls: list[str] = []
        self._tapes: dict[Any, tuple[Tape, Tensor]] = {}
        for name, value in self.params.items():
            self._declare(name, value)
        self.take_switch_time(switch_time)
        #: What some states gain at each row of the data, likewise written out.
        self.jumps = {state: own.expanded(self.own_values) for state, own in self.equations.jumps.items()}
        self.has_jumps = bool(self.jumps)
        own = {*self.written, *self.params, *CONSTANTS, TIME}
        names = (name for formula in self.read() for name in formula.names)
        self.controls = [name for name in dict.fromkeys(names) if name not in own]

    def take_switch_time(self, duration: float | None) -> None:
        """Write the `rates` with it. With None, all switches are sharp."""
        if duration is not None and not (as_number(duration) or 0) > 0:
            raise ValueError(f"switch_time must be a positive number, not {duration!r}.")
        self.switch_time, self._tapes = duration, {}
        rates = {state: rate.expanded(self.own_values) for state, rate in self.written.items()}
        self.rates = {
            state: with_ramps(rate, self.attributes, duration or 0.0) for state, rate in rates.items()
        }
        self.rates |= {effect_name(name): _ZERO for name in self.own_values}

    def read(self) -> list[Formula]:
        """The formulas of all lines, as in the text."""
        return [formula for formulas in self.equations for formula in formulas.values()]

    def expanded(self, formula: Formula) -> Formula:
        """`formula` with the named quantities and each sequence's own values written out."""
        return formula.expanded(self.equations.quantities).expanded(self.own_values)

    def _declare(self, name: Any, value: Any) -> None:
        if name in self.equations.quantities:
            raise ValueError(
                f"{name!r} is in params, and has a line in the equations too. Remove one of them."
            )
        if not (isinstance(name, str) and name.replace("_", "a").isalnum()) or name in (*self.rates, TIME):
            raise ValueError(
                f"{name!r} cannot name a parameter: it is a state, the time, or no word. Rename it."
            )
        if isinstance(value, PerSequence):
            for taken in {spread_name(name), each_name(name)} & {*self.written, *self.params}:
                raise ValueError(
                    f"{name!r} is a PerSequence, whose results need the name {taken!r}. Rename your {taken!r}."
                )
            self.own_values[name] = own_value(name, value.prior)
            self._declare(name, value.prior)
            self._declare(spread_name(name), value.spread)
        elif (number := as_number(value)) is not None:
            self.constants[name] = number
            if name in self.params:  # a spread is not
                self.params[name] = number
        elif (prior := as_prior(value, name)) is not None:
            attribute = name
            while attribute in (*dir(self), *self.attributes.values(), *(self.params.keys() - {name})):
                attribute += "_"
            self.attributes[name] = attribute
            setattr(self, attribute, PyroSample(prior))
        else:
            raise ValueError(f"params[{name!r}] must be a finite number or a distribution, not {value!r}.")

    def name_of(self, attribute: str) -> str:
        """The parameter that a `PyroSample` attribute holds."""
        return next((name for name, own in self.attributes.items() if own == attribute), attribute)

    def can_empty(self, state: str) -> bool:
        """Whether its own slope at zero is minus infinity, as under a root. Only then can it get there and stay.

        Priors stand at their medians, and all else at 1.
        """
        like = torch.zeros((), dtype=torch.float64)
        values: dict[str, Any] = dict.fromkeys(self.written[state].names.keys() - CONSTANTS.keys(), 1.0)
        with seeded(0):
            priors = {name: prior_of(self, own) for name, own in self.attributes.items()}
            values |= {name: prior.sample((_DRAWS,)).median().double() for name, prior in priors.items()}
        near = like.new_tensor([0.0, *_NEAR_ZERO])
        rates = self.written[state].evaluate(values | self.constants | {state: near}, like).expand(len(near))
        slopes = (rates[1:] - rates[0]) / near[1:]
        return bool(slopes[1] < 2 * slopes[0] < 0)

    def extra_repr(self) -> str:
        rates = [f"d{state}/dt = {rate.text}" for state, rate in self.written.items()]
        return "\n".join(rates + self.equations.lines())

    @property
    def control_dim(self) -> int:
        """The number of controls."""
        return len(self.controls)

    @property
    def timed(self) -> bool:  # type: ignore[override]
        """Whether the equations read the time."""
        return any(TIME in rate.names for rate in (*self.rates.values(), *self.jumps.values()))

    def connect(self, controls: Sequence[str]) -> None:
        """Read these `controls`, in their order. Every name must be known now."""
        used = {name for formula in self.read() for name in formula.names}
        reserved = [*map(spread_name, self.own_values), *self.equations.quantities]
        for name in controls:
            if name in reserved or (name in used and name in (*self.rates, *self.params, TIME)):
                raise ValueError(
                    f"{name!r} is a control of the data, and also a state, a parameter, a quantity or the time. "
                    "Rename the control."
                )
        for rate in self.read():
            known = [*self.written, *self.params, *controls, TIME]
            rate.check(known, "Give it an equation, add it to params, or pass it as a control of the data.")
        self.controls, self._tapes = list(controls), {}

    def values(self, z: Tensor | None = None, controls: Tensor | None = None) -> dict[str, Any]:
        """What each name stands for."""
        values: dict[str, Any] = {} if controls is None else dict(zip(self.controls, controls.unbind(-1)))
        values |= self.constants | {name: getattr(self, own) for name, own in self.attributes.items()}
        return values if z is None else values | dict(zip(self.rates, z.unbind(-1)))

    def forward(self, z: Tensor, controls: Tensor | None = None, t: Tensor | float = 0.0) -> Tensor:
        if (z.shape[-1], 0 if controls is None else controls.shape[-1]) != (self.state_dim, self.control_dim):
            raise ValueError(
                ONLY_AS_FIELD
                if self.own_values
                else f"These equations take the states {list(self.rates)} and the controls {self.controls}."
            )
        return stacked(list(self.rates.values()), self.values(z, controls) | {TIME: t}, z)

    def jump(self, z: Tensor, controls: Tensor, t: Tensor) -> Tensor:
        """What the states `z` gain at a row with these controls."""
        formulas = [self.jumps.get(state, _ZERO) for state in self.rates]
        return stacked(formulas, self.values(z, controls) | {TIME: t}, z)

    def tape(self) -> Tape | None:
        return self.tape_with(None)

    def tape_with(self, added: Tape | None) -> Tape | None:
        if not inherits(self, ODE, "forward"):
            return None
        like = self.like
        layout = added and added.program
        key = like.dtype, like.device, layout, torch.is_inference_mode_enabled(), *self.constants.values()
        if key not in self._tapes:
            self._tapes[key] = self._layout(added)
        tape, constants = self._tapes[key]
        parameters = [getattr(self, own).to(like) for own in self.attributes.values()]
        if added is None:
            return tape._replace(coefficients=torch.hstack([*parameters, constants]))
        room = 0, int(self.timed)
        shift, gain = pad(added.shift, room), pad(added.gain, room, value=1.0)
        pieces = added.coefficients.flatten(), *parameters, 1 / gain, shift, 1 / added.rate
        coefficients = torch.hstack([*pieces, constants])
        return tape._replace(coefficients=coefficients, shift=shift, gain=gain, rate=added.rate)

    def _layout(self, added: Tape | None) -> tuple[Tape, Tensor]:
        """A tape without its coefficients, and the constants among those."""
        controls = [name if name != TIME else "" for name in self.controls]
        variables = [*self.rates, *controls, *[TIME] * self.timed, *[""] * self.has_jumps]
        jumps = {list(self.rates).index(state): own for state, own in self.jumps.items()}
        polynomial = None if added is None else added.program
        written, constants = program.write(
            list(self.rates.values()), variables, list(self.attributes), self.constants, polynomial, jumps
        )
        ones = self.like.new_ones(len(variables))
        return Tape(self.like, written, 0 * ones, ones, ones[: self.state_dim]), self.like.new_tensor(
            constants
        )


def stacked(formulas: Sequence[Formula], values: Mapping[str, Any], like: Tensor) -> Tensor:
    """The formulas' values along a last dimension. The leading ones are those of `like`."""
    results = (formula.evaluate(values, like).to(like) for formula in formulas)
    return torch.stack(torch.broadcast_tensors(like[..., 0], *results)[1:], -1)


def ode_in(field: Any) -> ODE | None:
    """The equations that are `field`, or its known physics."""
    parts = (
        (field, *map(children(field).get, ("residual", "physics"))) if isinstance(field, nn.Module) else ()
    )
    return next((part for part in parts if isinstance(part, ODE)), None)
