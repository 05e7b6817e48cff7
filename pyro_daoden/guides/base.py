"""What all guides share: the plate, the site `z` and the values of random parameters."""

from __future__ import annotations

import copy
import warnings
from typing import Any, Self
from weakref import WeakKeyDictionary

import pyro
import torch
from pyro import poutine
from torch import Tensor

from .. import kernels
from ..callers import user_level
from ..compat import attach_autoguides, children, traces_in_progress
from ..data.span import Span
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.distributions import split_particles, stack
from ..model.priors import priors_in
from ..model.registry import Registered, modules_in
from ..model.state_space import StateSpaceModel, annealed
from ..seeding import seeded
from .analysis import Analysis
from .autoguides import start_at_the_mode

MAX_LINEARISED_STATES = 32  # the secant takes one call of the field per state
_SECANT = 0.05  # standard deviations: about a draw's distance from its target
_warned: WeakKeyDictionary[StateSpaceModel, set[str]] = WeakKeyDictionary()


class SlowPathWarning(UserWarning):
    """A computation runs as a Python loop over time, because the kernels cannot serve it."""


def warn_of_slow_path(model: StateSpaceModel, message: str) -> None:
    """Say it once per model, and not to one who turned the kernels off."""
    if kernels.enabled() and message not in _warned.setdefault(model, set()):
        warnings.warn(message, SlowPathWarning, stacklevel=user_level())
        _warned[model].add(message)


class Guide(Registered):
    """A guide for `model`. The model is not a submodule, so `parameters()` are the guide's own."""

    stem = "guide"
    has_density = True
    model: StateSpaceModel

    def __init__(self, model: StateSpaceModel, parameter_guide: Any = None) -> None:
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"A guide takes the StateSpaceModel itself, not a {type(model).__name__}.")
        super().__init__(model.name_for_guide(type(self).__name__))
        vars(self)["model"] = model
        start_at_the_mode(parameter_guide, model)
        self.parameter_guide = parameter_guide

    def __getstate__(self) -> dict[str, Any]:
        if children(self).get("parameter_guide") is not None:
            self.build_autoguide()  # a pickled autoguide forgets its model, and could not do this later
        return super().__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        attach_autoguides(self.part("parameter_guide"), self.model.priors)

    def copy(self) -> Self:
        """An independent copy, with a copy of the model."""
        other = copy.deepcopy(self)
        for guide in self.guides():
            attach_autoguides(guide.part("parameter_guide"), self.model.priors)
        return other

    def guides(self) -> list[Guide]:
        """This guide, and those inside it."""
        return [module for _, module in modules_in(self) if isinstance(module, Guide)]

    def take_names(self, name: str | None, *, replacing: bool = False) -> None:
        """Move the model to `name`, and its guides along, as `take_name` does."""
        self.model.take_name(name, replacing=replacing)
        self.model.guide_counts.clear()
        for guide in self.guides():
            guide.take_name(self.model.name_for_guide(type(guide).__name__), replacing=replacing)

    @property
    def autoguide(self) -> Any:
        """The guide of the model's priors that this one runs, if any."""
        return self.part("parameter_guide")

    def build_autoguide(self) -> None:
        """An autoguide makes its parameters on its first call."""
        if self.autoguide is not None and getattr(self.autoguide, "prototype_trace", True) is None:
            with poutine.block(), torch.no_grad(), seeded(0):
                self.parameter_values(None)

    def parameter_values(self, data: Any) -> dict[str, Tensor]:
        """Values for the model's priors, from `parameter_guide` or from a guide that ran before this one."""
        paths = priors_in(self.model)
        if not paths:
            return {}
        if self.autoguide is not None:
            self.name_children()
            return dict(self.autoguide(data))
        traces = traces_in_progress()
        if any("sequences" in nodes for nodes in traces):
            raise ValueError(
                "Another guide has made the plate 'sequences' already. Build autoguides and "
                "AutoGuideList on model.priors, not on the model."
            )
        return {path: nodes[path]["value"] for nodes in traces for path in paths if path in nodes}

    def central(self) -> BoundModel:
        """The model with its random parameters, if any, at their posterior medians."""
        auto = self.autoguide
        self.build_autoguide()
        for module in (self.model, *self.guides()):
            module.adopt()  # the store may have been restored since they last ran
        with poutine.block(), torch.no_grad():
            medians = auto.median() if auto is not None and self.model.has_priors else None
            return self.model.bind(medians)[0][0]

    def posteriors(self, each: list[BoundModel], batch: Batch, n_step: int) -> list[Any]:
        """The distribution of `z` under each of the models."""
        raise NotImplementedError

    def _site(self, each: list[BoundModel], particles: torch.Size, batch: Batch, n_step: int) -> Any:
        return stack(self.posteriors(each, batch, n_step), particles)

    def forward(
        self, data: Any, *, n_step: int = 1, kl_weight: float = 1.0, observations: Any = None
    ) -> Tensor:
        """Sample `z`. `ReweightedWakeSleep` passes the `observations` that it dreamt, to stand in for the data."""
        batch = self.model.prepare(data)
        each, particles = self.model.bind(self.parameter_values(data))
        self.model.adopt()  # the guide uses the field before the model has run
        self.declare()
        if observations is None or "x" not in observations:
            posterior = self._site(each, particles, batch, n_step)
        else:
            dreams = observations["x"]
            leading, each = dreams.shape[:-3], each * dreams.shape[:-3].numel()
            batches = map(batch.with_values, split_particles(dreams, leading) if leading else [dreams])
            posterior = stack(
                [self._site([bound], torch.Size(), own, n_step) for bound, own in zip(each, batches)], leading
            )
        with batch.plate(), annealed(kl_weight):
            return pyro.sample("z", self.model.site_of(posterior, batch))


def secant(bound: BoundModel, around: Tensor, span: Span) -> tuple[Tensor, Tensor]:
    """The standardised F at `around`, and its slope over a draw's typical distance from there."""
    states = around.shape[-1]
    nudges = torch.cat([around.new_zeros(1, states), _SECANT * torch.eye(states).to(around)])
    centre, nudged = bound.standard_forecast(around + nudges[:, None, None], span).split([1, states])
    return centre[0], ((nudged - centre) / _SECANT).permute(1, 2, 3, 0)


def linearise(analysis: Analysis, bound: BoundModel, around: Tensor, span: Span) -> Analysis:
    """Put a field that the kernels cannot integrate on their path.

    The guide's forecast becomes the secant of F at `around`, which takes one call of the field for all
    times. The model keeps the exact F, and the guide's density stays exact, so every bound holds.
    """
    if around.numel() == 0:
        return analysis
    if around.shape[-1] > MAX_LINEARISED_STATES:
        warn_of_slow_path(
            bound.model,
            f"This field is not compiled and has over {MAX_LINEARISED_STATES} states, so the guide loops over "
            "time in Python, which is slow. A polynomial field avoids that.",
        )
        return analysis
    return analysis.along(around, *secant(bound, around, span))
