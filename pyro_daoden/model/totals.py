"""`total(...)` in `observe`: the integral since the row before, as of the new cases in a week.

Each becomes one more state, which grows at that rate and is emptied at each row:

    total_cases' = b*S*I/N          total_cases += -total_cases
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch.distributions import Distribution

from ..data import statistics
from ..data.observations import Observations
from .ode import parsing
from .ode.field import ODE


def _check_rows(data: Observations, channel: str) -> None:
    """A total over no time is zero, whatever was read."""
    part = statistics.sample(data)
    timeless = np.diff(part.times.numpy(), prepend=part.times[:, :1].numpy()) == 0
    for sequence, step in np.argwhere(timeless & part.mask[..., data.names.index(channel)].numpy())[:1]:
        cause = "has the same time" if step else "does not exist"
        remedy = "Keep one row for that time" if step else "Add a row for the start, with the value NaN"
        raise ValueError(
            f"{channel!r} is a total since the row before, which {cause} at step {step} of sequence {sequence}. "
            f"{remedy}."
        )


def _noise(given: Any, states: list[str], totals: list[str]) -> Any:
    """The option `process_noise`, with none for the totals: they only add up what the other states do."""
    if given == "none":
        return given
    if given in ("full", "network"):
        raise ValueError(f'process_noise="{given}" cannot be combined with total(). Leave it out.')
    if isinstance(given, Distribution):
        given = dict.fromkeys(states, given)
    return dict.fromkeys(totals, 0.0) | dict(given if isinstance(given, Mapping) else {})


def written_out(data: Observations, options: dict[str, Any]) -> dict[str, Any]:
    """The `options` of `for_data`, with a state in place of each total."""
    observe, ode, initial = options.get("observe"), options.get("field"), options.get("initial") or {}
    texts = dict(observe) if isinstance(observe, Mapping) else {}
    rates: dict[str, str] = {}
    for channel in [name for name in data.names if isinstance(texts.get(name), str)]:
        for number, (call, rate) in enumerate(parsing.calls(texts[channel], "total")):
            if type(ode) is not ODE or not isinstance(initial, Mapping):
                raise ValueError(
                    "total() needs an ODE as field=, and any first states as initial={state: value}."
                )
            parsing.formula(rate, f"the total in observe[{channel!r}]")
            _check_rows(data, channel)
            name = f"total_{channel}" + f"_{number + 1}" * bool(number)
            rates[name], texts[channel] = rate, texts[channel].replace(call, parsing.written(name))
    if not rates:
        return options
    assert isinstance(ode, ODE)
    lines = [
        f"{own}' = {rate}\n{own} += -{own}" for own, rate in zip(map(parsing.written, rates), rates.values())
    ]
    return options | {
        "field": ODE("\n".join([ode.text, *lines]), params=ode.params, switch_time=ode.switch_time),
        "observe": texts,
        "initial": dict.fromkeys(rates, 0.0) | dict(initial),
        "process_noise": _noise(options.get("process_noise"), list(ode.written), list(rates)),
    }
