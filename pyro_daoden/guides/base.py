"""What all guides share: the plate, the site `z` and the values of random parameters."""

from __future__ import annotations

import copy
from itertools import cycle
from typing import Any, Self

import pyro
import torch
from pyro import poutine
from torch import Tensor

from ..compat import attach_autoguides, children, replayed_sites, traces_in_progress
from ..data.span import Span
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.distributions import stack
from ..model.positive import to_states
from ..model.priors import priors_in
from ..model.registry import Registered, modules_in
from ..model.slow_paths import warn_of_slow_path
from ..modes import outside_inference_mode
from ..seeding import seeded
from ..state_space import StateSpaceModel, annealed
from .analysis import Analysis
from .autoguides import start_at_the_mode

STRAY = 6.0  # standard deviations from the data, beyond which a path has left them
MAX_LINEARISED_STATES = 32  # the secant takes one call of the field per state
_SECANT = 0.05  # standard deviations: about a draw's distance from its target


class Unserved(ValueError):
    """The user's guide has no answer for these data. The text says why."""


class Guide(Registered):
    """A guide for `model`. The model is not a submodule, so `parameters()` are the guide's own."""

    stem = "guide"
    has_density = True
    #: Whether its answer is one path, and no distribution.
    is_point = False
    #: Whether it has learned its answer, from which a smoother can then start.
    is_trained = False
    #: Whether it serves sequences and lengths that it was not trained on.
    amortised = True
    #: Whether its gain comes from a backward sweep of the model.
    sweeps = False
    #: Whether the results that rest on it take the process noise for a diffusion, and not as SVI does.
    diffusion = False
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

    @property
    def guides_priors(self) -> bool:
        """Whether it gives the model's priors their values."""
        return self.autoguide is not None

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
        if any("z" in nodes for nodes in traces):
            raise ValueError(
                "Another guide has sampled 'z' already. Build autoguides and "
                "AutoGuideList on model.priors, not on the model."
            )
        return {path: nodes[path]["value"] for nodes in traces for path in paths if path in nodes}

    def central_values(self) -> dict[str, Tensor] | None:
        """The posterior medians of the model's priors, if this guide has them."""
        return self.autoguide.median() if self.autoguide is not None and self.model.has_priors else None

    def central(self) -> BoundModel:
        """The model with its random parameters, if any, at their posterior medians."""
        self.build_autoguide()
        for module in (self.model, *self.guides()):
            module.adopt()  # the store may have been restored since they last ran
        with poutine.block(), torch.no_grad():
            return self.bind(self.central_values())

    def bind(self, values: dict[str, Tensor] | None) -> BoundModel:
        """The model with these values of its priors, and with its noise as this guide has it."""
        bound = self.model.bind(values)[0][0]
        return bound if self.diffusion else bound.stepwise()

    def follow_noise(self, ratio: Tensor) -> None:
        """Go on giving the same answer, now that the process noise is `ratio` times what it was in training."""

    def posteriors(self, each: list[BoundModel], batch: Batch, n_step: int) -> list[Any]:
        """The distribution of `z` under each of the models."""
        raise NotImplementedError

    def _site(self, each: list[BoundModel], particles: torch.Size, batch: Batch, n_step: int) -> Any:
        return stack(self.posteriors(each, batch, n_step), particles)

    def _dreaming(self, each: list[BoundModel], batch: Batch, n_step: int, dreams: Tensor) -> Any:
        """The posterior of each of the `dreams`, up to the time at which it leaves the data's range.

        An untrained field often runs away. There the guide has nothing to learn, and its gradient overflows.
        """
        leading, units = dreams.shape[:-3], self.model.part("units")
        dreamt = replayed_sites().get("z")
        z = units.loc if dreamt is None else to_states(dreamt["value"], units.positive)
        near = ((z - units.loc).abs() < STRAY * units.scale).all(-1).expand(dreams.shape[:-1])
        lengths = near.cumprod(-1).sum(-1).clamp(min=1).minimum(batch.lengths)
        posteriors = [
            self._site([bound], torch.Size(), batch.with_values(values).until(own), n_step)
            for bound, values, own in zip(
                cycle(each), dreams.reshape(-1, *batch.values.shape), lengths.reshape(-1, len(batch))
            )
        ]
        return stack(posteriors, leading)

    @outside_inference_mode()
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
            posterior = self._dreaming(each, batch, n_step, observations["x"])
        with batch.source.plate(), annealed(kl_weight):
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
