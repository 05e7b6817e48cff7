"""What each channel measures, as a formula in the states, parameters, controls and time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from ...arguments import suggestion
from ..conditions import Conditions
from . import parsing
from .field import ODE, stacked
from .formula import TIME, Formula
from .per_sequence import effect_name

READABLE = "A channel can read states, params, named quantities, controls and t."


class Reader(nn.Module):
    """A part whose formulas read the parameters of the model's equations."""

    ode: ODE | None = None
    states: list[str]
    controls: list[str]

    def connect(self, ode: ODE | None, states: Sequence[str], controls: Sequence[str]) -> None:
        """Learn the model's names. The equations stay a part of the transition alone."""
        effects = [] if ode is None else [effect_name(name) for name in ode.own_values]
        vars(self).update(ode=ode, states=list(dict.fromkeys([*states, *effects])), controls=list(controls))

    def expanded(self, formula: Formula) -> Formula:
        """`formula` with the equations' named quantities and each sequence's own values written out."""
        return formula if self.ode is None else self.ode.expanded(formula)

    @property
    def reads_parameters(self) -> bool:
        """Whether a formula reads a parameter that is fitted."""
        names = {name for formula in self.read() for name in formula.names}
        return self.ode is not None and bool(names & self.ode.attributes.keys())

    def read(self) -> list[Formula]:
        """The formulas."""
        raise NotImplementedError

    def parameter_values(self) -> dict[str, Any]:
        """The constants and parameters, by name."""
        return {} if self.ode is None else self.ode.values()


def reads_parameters(model: nn.Module) -> bool:
    """Whether a first state or a channel of `model` is a formula in fitted parameters."""
    return any(isinstance(part, Reader) and part.reads_parameters for part in model.modules())


class Observed(Reader):
    """An observation operator with one of the `texts` per channel."""

    def __init__(self, texts: list[str]) -> None:
        super().__init__()
        self.texts, self.formulas = texts, [parsing.formula(text, "observe") for text in texts]

    def connect(self, ode: ODE | None, states: Sequence[str], controls: Sequence[str]) -> None:
        super().connect(ode, states, controls)
        self.formulas = [self.expanded(parsing.formula(text, "observe")) for text in self.texts]

    def read(self) -> list[Formula]:
        return self.formulas

    def forward(self, z: Tensor, conditions: Conditions | None = None) -> Tensor:
        values = self.parameter_values() | dict(zip(self.states, z.unbind(-1)))
        if conditions is not None:
            inputs = zip([*self.controls, TIME], [*conditions.controls.unbind(-1), conditions.time[..., 0]])
            return stacked(self.formulas, dict(inputs) | values, z)
        for formula in self.formulas:
            formula.check(
                values, "Outside a Fit or the model's own call, an emission has no controls or times."
            )
        return stacked(self.formulas, values, z)


def readable(ode: ODE | None, states: Sequence[str], controls: Sequence[str]) -> list[str]:
    """The names that a channel's formulas may use."""
    return [*states, *([*ode.params, *ode.equations.quantities] if ode else []), *controls, TIME]


def channel_formulas(
    observe: Any, channels: Sequence[str], states: Sequence[str], ode: ODE | None, controls: Sequence[str]
) -> list[Formula]:
    """Those of `observe`, and for every other channel the state or quantity of its name. Unnamed ones go in order."""
    if not isinstance(observe, Mapping | None):
        raise ValueError(
            f'observe must map channels to expressions, as in {{"cases": "I"}}, not be {observe!r}.'
        )
    texts = dict(observe or {})
    for channel in texts.keys() - set(channels):
        raise ValueError(
            f"observe names the channel {channel!r}, but the data have {list(channels)}. "
            f"{suggestion(str(channel), channels)}Its keys are channels, and its values are what they measure."
        )
    unnamed = list(channels) == [f"x{number + 1}" for number in range(len(channels))]
    if unnamed and not texts and len(channels) <= len(states) and not set(channels) & set(states):
        texts = dict(zip(channels, map(parsing.written, states)))
    formulas = []
    for channel in channels:
        if channel not in (*texts, *states, *(ode.equations.quantities if ode else ())):
            raise ValueError(
                f"The channel {channel!r} is none of the states {list(states)}. {suggestion(channel, states)}"
                f"Say what it measures, as in observe={{{channel!r}: {states[0]!r}}}, or leave it out."
            )
        formulas.append(
            parsing.formula(texts.get(channel, parsing.written(channel)), f"observe[{channel!r}]")
        )
        formulas[-1].check(readable(ode, states, controls), READABLE)
    return formulas
