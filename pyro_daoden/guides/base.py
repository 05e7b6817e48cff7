"""What all guides share: the plate, the site `z` and the values of random parameters."""

from __future__ import annotations

import warnings
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor

from ..data.span import Span
from ..model.batch import Batch
from ..model.bound import Parts, priors_in
from ..model.distributions import stack
from ..model.registry import Registered
from ..model.state_space import StateSpaceModel, annealed
from .analysis import Law

MAX_LINEARISED_STATES = 32
_SECANT = 0.05


class SlowPathWarning(UserWarning):
    """A computation runs as a Python loop over time, because the kernels cannot serve it."""


class Guide(Registered):
    """A guide for `model`. The model is not a submodule, so `parameters()` are the guide's own."""

    stem = "guide"
    has_density = True
    model: StateSpaceModel

    def __init__(self, model: StateSpaceModel, parameter_guide: Any = None) -> None:
        super().__init__()
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"A guide takes the StateSpaceModel itself, not a {type(model).__name__}.")
        vars(self)["model"] = model
        self.parameter_guide = parameter_guide

    def _parameter_guide(self) -> Any:
        return self._modules.get("parameter_guide", vars(self).get("parameter_guide"))

    def parameter_values(self, data: Any) -> dict[str, Tensor]:
        """Values for the model's priors, from `parameter_guide` or from a guide that ran before this one."""
        paths = priors_in(self.model)
        if not paths:
            return {}
        if self._parameter_guide() is not None:
            self.name_children()
            return dict(self._parameter_guide()(data))
        traces: Any = [handler.trace.nodes for handler in _PYRO_STACK if isinstance(handler, TraceMessenger)]
        if any("sequences" in nodes for nodes in traces):
            raise ValueError(
                "Another guide has made the plate 'sequences' already. Build autoguides and "
                "AutoGuideList on model.priors, not on the model."
            )
        return {path: nodes[path]["value"] for nodes in traces for path in paths if path in nodes}

    def central_parts(self) -> Parts:
        """The model with its random parameters, if any, at their posterior medians."""
        auto = self._parameter_guide()
        with poutine.block(), torch.no_grad():
            return self.model.bind(auto.median() if auto is not None and self.model.has_priors else None)[0][
                0
            ]

    def posteriors(self, each: list[Parts], batch: Batch, n_step: int) -> list[Any]:
        """The distribution of `z` under each of the parts."""
        raise NotImplementedError

    def _site(self, each: list[Parts], particles: torch.Size, batch: Batch, n_step: int) -> Any:
        return stack(self.posteriors(each, batch, n_step), particles)

    def forward(self, data: Any, *, n_step: int = 1, kl_weight: float = 1.0) -> Tensor:
        batch = self.model.prepare(data)
        each, particles = self.model.bind(self.parameter_values(data))
        self.model.adopt()  # the guide uses the field before the model has run
        self.declare()
        posterior = self._site(each, particles, batch, n_step)
        with batch.plate(), annealed(kl_weight):
            return pyro.sample("z", posterior)


def linearise(law: Law, parts: Parts, around: Tensor, span: Span) -> Law:
    """Put a field that the kernels cannot integrate on their path.

    The guide's forecast becomes the secant of F at `around`, which takes one call of the field for all
    times. The model keeps the exact F, and the guide's density stays exact, so every bound holds.
    """
    states = around.shape[-1]
    if around.device.type != "cpu" or around.numel() == 0:
        return law
    if states > MAX_LINEARISED_STATES:
        warnings.warn(
            f"This field is not compiled and has over {MAX_LINEARISED_STATES} states, so the guide loops over "
            "time in Python, which is slow. A polynomial field avoids that.",
            SlowPathWarning,
            stacklevel=2,
        )
        return law
    nudges = torch.cat([around.new_zeros(1, states), _SECANT * torch.eye(states).to(around)])
    centre, nudged = parts.standard_forecast(around + nudges[:, None, None], span).split([1, states])
    tangent = ((nudged - centre) / _SECANT).permute(1, 2, 3, 0)
    return law._replace(anchor=centre[0] - (tangent * around.unsqueeze(-2)).sum(-1), tangent=tangent)
