"""The stages of `fit`: a model and its guide, a training loop, training, and refinement."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from pyro.infer import ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_median, init_to_value
from torch import Tensor
from tqdm.auto import tqdm

from ..arguments import check_count
from ..callers import user_level
from ..data.observations import Observations
from ..guides.base import Guide
from ..guides.bilstm import BiLSTMGuide, MAPGuide
from ..guides.enks import EnKSGuide
from ..guides.laplace import trained_part
from ..guides.own import OwnGuide, made_by
from ..model import defaults
from ..model.bound import BoundModel
from ..model.emission import is_uniform
from ..model.fields import ring_radius
from ..model.given_start import ByState
from ..model.ode.field import ODE
from ..model.parameters import FIELD, entries_below, store_values, stored_tensor
from ..model.registry import modules_in
from ..objectives.determ import DetermLoss
from ..objectives.fivo import FIVO
from ..objectives.iwae import IWAE
from ..seeding import seeded
from ..state_space import StateSpaceModel, model_for
from . import identity, long_range, plan
from .checkpoint import Checkpoint, Origin
from .choices import Choices
from .em import ExpectationMaximisation
from .long_range import LongRange
from .loop import Loop
from .posterior.procedure import check_choice
from .processes import Processes
from .refinement import last_layer, procedure
from .refinement.problem import is_plain
from .refinement.run import Run
from .svi import Schedule, Variational

METHODS = ("full", "map", "determ", "enks")
_EM_ITERATIONS = 40  # with momentum, EM has settled by then
_MAP_NOISE_FLOOR = 0.07  # with more, the path follows the noise of clean data; with less, λ₁ comes out low
_DETERM_WEIGHT = 0.003  # under the paper's 0.01 the path follows noise; validation forecasts prefer this
_RING_INFLATION = 1.02  # fifty members underestimate the spread of a ring's many states


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that steer training."""

    method: str
    objective: str | ELBO | None
    refine: bool | None
    steps: int | None
    seed: int
    batch_size: int | None
    lr: float
    max_n_step: int
    anneal: int | None
    hidden_size: int
    posterior: str | None = None
    guide: Any = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {self.method!r}.")
        for name in ("steps", "batch_size", "max_n_step"):
            check_count(name, 1 if getattr(self, name) is None else getattr(self, name))
        if not (0 < self.lr < float("inf") and (self.anneal is None or self.anneal >= 0) and self.seed >= 0):
            raise ValueError(
                f"fit needs lr > 0, anneal >= 0 and seed >= 0, not {self.lr!r}, {self.anneal!r} and {self.seed!r}."
            )
        if self.guide is not None and self.method == "enks":
            raise ValueError('method="enks" trains no guide. Leave out guide, or choose another method.')
        check_choice(self.posterior)
        if self.posterior is not None and self.refine is False:
            raise ValueError(
                f'posterior="{self.posterior}" starts from the refined fit. Leave out refine=False.'
            )
        self.loss()

    @property
    def refining(self) -> bool:
        """Whether refinement follows."""
        return (self.method == "full" or self.posterior is not None) if self.refine is None else self.refine

    def loss(self) -> Any:
        """The objective as an instance."""
        method, objective = self.method, self.objective
        if isinstance(objective, ELBO) and method != "enks":
            return objective
        if method != "full":
            if objective is not None:
                raise ValueError(
                    f'objective={objective!r} needs method="full"; method="{method}" has its own.'
                )
            return DetermLoss(_DETERM_WEIGHT, standardize=True) if method == "determ" else IWAE(1)
        named = {"elbo": IWAE(1), "iwae": IWAE(8), "fivo": FIVO(8)}
        if objective not in (None, *named):
            raise ValueError(
                f'objective must be "elbo", "iwae", "fivo" or an instance of ELBO, not {objective!r}.'
            )
        return named[objective or "elbo"]  # type: ignore[index]


def _is_ring(model: StateSpaceModel) -> bool:
    return ring_radius(model.transition) is not None


def _window_length(data: Observations, model: StateSpaceModel) -> int | None:
    """The user's prior describes the true first state, not that of a window."""
    windowed = BoundModel.of(model, {}).starts_anywhere
    return plan.window_length(data, model.units, _is_ring(model)) if windowed else None


def new_model(data: Observations, options: dict[str, Any], origin: Origin | None = None) -> StateSpaceModel:
    """Stage 1: the model, whose first states are those of the windows that it will be trained on."""
    origin = origin or Origin()
    model = model_for(StateSpaceModel, data, None, options, origin.plain_states, origin.plain_networks)
    if model.starts:
        modules = dict(modules_in(model))
        places = {path: path.rpartition(".") for path in model.starts[0]}
        values = {(modules[owner], name): model.starts[0][path] for path, (owner, _, name) in places.items()}
        store_values(BoundModel.of(model, values))
    length = _window_length(data, model)
    if length is not None:
        model.initial = defaults.initial_state(model.units, int(data.lengths.sum()) // length)
    return model


def continued(earlier: Guide, data: Observations) -> Guide:
    """Stage 1 of `fit(start=)`: a copy of a fit's guide and model, with the process noise that the guide knows."""
    guide = earlier.copy()
    defaults.whiten(guide.model.transition, guide.model.units, data)
    start, noise = trained_part(guide), guide.central().noise
    if isinstance(start, BiLSTMGuide) and noise is not None and noise.log_level.requires_grad:
        with torch.no_grad():  # under a refined noise near zero, a gradient step would wreck the fit
            level = noise.level() * start.correction / noise.scale - noise.floor
            level = level[noise.free].maximum(noise.log_level.exp())
            before = noise.level()
            noise.log_level.copy_(level.log())
            start.follow_noise(noise.level() / before)
    return guide if start is None else start


def autoguide_for(model: StateSpaceModel, earlier: Guide | None) -> Any:
    """The guide of the priors: the `earlier` guide's, or a Gaussian at the search's best mode."""
    auto = None if earlier is None else earlier.autoguide
    if auto is None and model.has_priors:
        start = init_to_value(values=model.found_values(), fallback=init_to_median(num_samples=500))
        auto = AutoMultivariateNormal(model.priors, init_loc_fn=start, init_scale=0.02)
    return auto


def _own_guide(model: StateSpaceModel, data: Observations, make: Any, earlier: Guide | None) -> Guide:
    """`make(model)`, with a guide of the priors if it lacks one, and with the weights of an `earlier` one like it."""
    guide = made_by(make, model, data)
    if not guide.guides_priors:
        guide.parameter_guide = autoguide_for(model, earlier)
    guide.build_autoguide()
    if earlier is not None:
        old, new = ({name: own.shape for name, own in each.state_dict().items()} for each in (earlier, guide))
        if old == new:
            guide.load_state_dict(earlier.state_dict())
    return guide


def guide_for(model: StateSpaceModel, data: Observations, settings: Settings, earlier: Guide | None) -> Guide:
    """Stage 2: the user's guide, or else the method's. That is the `earlier` one, if it is of the right kind."""
    parts = BoundModel.of(model, {})
    if settings.method != "full" and parts.correlated:
        raise ValueError(
            f'method="{settings.method}" cannot learn the correlations of a noise. Use method="full".'
        )
    if settings.method in ("enks", "determ") and (data.is_marked or not is_uniform(parts.emission)):
        raise ValueError(
            f'method="{settings.method}" knows no errors, censoring or noise by channel. Use method="full".'
        )
    point_estimate = settings.method in ("map", "determ")  # it would collapse the observation noise
    if parts.reading_noise is not None and (point_estimate or earlier is not None):
        parts.reading_noise.let_learn(not point_estimate)
    if settings.guide is not None:
        return _own_guide(model, data, settings.guide, earlier)
    if isinstance(earlier, OwnGuide) and settings.method == "full":
        raise ValueError(
            "The fit to start from has your own guide, which cannot be copied. Pass guide=make to make it anew with "
            "its trained weights, or guide=BiLSTMGuide."
        )
    kind = {"full": BiLSTMGuide, "enks": EnKSGuide}.get(settings.method, MAPGuide)
    if earlier is not None and type(earlier) is kind:
        return earlier
    if kind is EnKSGuide:
        return EnKSGuide(model, inflation=_RING_INFLATION if _is_ring(model) else 1.0)
    floor: dict[str, Any] = {"noise_floor": _MAP_NOISE_FLOOR} if kind is MAPGuide else {}
    return kind(
        model, hidden_size=settings.hidden_size, parameter_guide=autoguide_for(model, earlier), **floor
    )


def is_long_range(model: StateSpaceModel, settings: Settings) -> bool:
    """Whether training holds the noise low at first, and is judged by its forecasts."""
    return model.part("units").latent and settings.method == "full"


def _most_steps(data: Observations, model: StateSpaceModel, settings: Settings) -> int:
    if is_long_range(model, settings):
        return settings.steps or long_range.steps(data)
    # Determ weighs the data so lightly that it is slow to leave the flat path it starts from.
    brief, ring = settings.refining or settings.method != "full", _is_ring(model)
    return settings.steps or plan.steps(data, brief, ring and settings.method != "determ")


def only_finds_the_basin(guide: Guide, settings: Settings) -> bool:
    """Whether refinement is to follow, and to refit at little cost all that training learns."""
    if settings.method != "full" or settings.steps or not settings.refining:
        return False
    if isinstance(guide, OwnGuide):  # untrained, it knows nothing of the model
        return False
    bound = guide.central()
    return is_plain(bound) or (bool(guide.model.starts) and isinstance(bound.field, ODE))


def loop_for(guide: Guide, data: Observations, settings: Settings, processes: Processes) -> Loop:
    """Stage 3: EM or SVI, on windows of the data."""
    model, length = guide.model, _window_length(data, guide.model)
    if isinstance(guide, EnKSGuide):
        pieces = data.windows(length or data.shape[1])
        return ExpectationMaximisation(
            guide, pieces, settings.steps or _EM_ITERATIONS, settings.seed, processes
        )
    pieces, checks, batch_size = data, None, len(data)
    if guide.amortised:  # any other is tied to the sequences as they are
        train, held_out = plan.split(data, settings.seed, in_time=not isinstance(model.initial, ByState))
        pieces = plan.windows(train, length)
        checks = held_out and held_out.windows(length or held_out.shape[1])
        batch_size = plan.batch_size(pieces, model.state_dim)
        if is_long_range(model, settings):  # forecasts from nearby origins differ, where their bounds do not
            checks = held_out and plan.windows(held_out, length)
            batch_size = long_range.batch_size(pieces, model.units)
    steps = _most_steps(data, model, settings)
    anneal = (
        (steps // 6 if settings.method == "determ" else 0) if settings.anneal is None else settings.anneal
    )
    if is_long_range(model, settings):
        steps = long_range.held_steps(steps)
    elif only_finds_the_basin(guide, settings):
        # Where the search has found the basin already, one step builds the guide.
        most = 1 if model.starts else plan.MOST_START_STEPS
        steps = max(min(round(steps * plan.START_SHARE), most), anneal)
    elif settings.method == "full" and not (settings.steps or settings.refining) and guide.sweeps:
        costly = isinstance(settings.loss(), FIVO) or settings.max_n_step > 1
        steps = max(round(steps * (plan.COSTLY_SWEEP_SHARE if costly else plan.SWEEP_SHARE)), anneal)
    schedule = Schedule(steps, settings.batch_size or batch_size, settings.lr, settings.max_n_step, anneal)
    schedule = replace(schedule, prepare=bool(model.starts) and only_finds_the_basin(guide, settings))
    arguments = model, guide, settings.loss(), pieces, checks, schedule, settings.seed, processes
    return LongRange(*arguments, holding=True) if is_long_range(model, settings) else Variational(*arguments)


def checkpoint_for(
    path: Path | None,
    loop: Loop,
    guide: Guide,
    data: Observations,
    settings: Settings,
    options: dict[str, Any],
    origin: Origin,
) -> Checkpoint:
    """One that only this run can resume."""
    if path is None:
        return Checkpoint(processes=loop.processes)
    steps, anneal = (
        (_most_steps(data, guide.model, settings), loop.schedule.anneal)
        if isinstance(loop, Variational)
        else (settings.steps, settings.anneal)
    )
    schedule = [steps, settings.seed, settings.batch_size, settings.lr, settings.max_n_step, anneal or 0]
    described = identity.of_data(data) | identity.of_objective(settings.method, settings.loss())
    described |= {"schedule": schedule, "steps": settings.steps}
    return Checkpoint(
        path, described | identity.of_model(loop.modules, guide.model, options), loop.processes, origin
    )


def _run(loop: Loop, checkpoint: Checkpoint, progress: bool, further: bool = False) -> None:
    loop.run(progress=progress, checkpoint=checkpoint, further=further)
    if loop.interrupted:
        loop.state["notes"].append(f"Interrupted at step {loop.state['step']}; this is the best fit so far.")
        warnings.warn(loop.state["notes"][-1], stacklevel=user_level())


def _go_on(loop: Loop, more: Loop, words: str, checkpoint: Checkpoint, progress: bool) -> None:
    """Run `more`, and give `loop` its history."""
    _run(more, checkpoint, progress, further=True)
    rows, done = more.state["history"], loop.state["step"]
    loop.state["history"] += [row | {"step": done + row["step"]} for row in rows]
    loop.state["notes"] += [f"{words} for {len(rows)} more steps.", *more.state["notes"]]
    loop.interrupted = more.interrupted


def train(loop: Loop, guide: Guide, checkpoint: Checkpoint, progress: bool) -> dict[str, Tensor]:
    """Stage 4: run the loop. Returns the model's parameters as they were before, by path."""
    # Processes may start a user's module from different weights, and must not end with different fits.
    loop.modules.load_state_dict(loop.processes.from_first(loop.modules.state_dict))
    entries = entries_below(guide.central(), guide.model, FIELD)
    first_values = {
        e.path: stored_tensor(e.module, e.name).detach().clone() for e in entries if not e.has_prior
    }
    _run(loop, checkpoint, progress)
    if isinstance(loop, LongRange) and not loop.interrupted:
        _go_on(loop, loop.with_free_noise(), "The noise was then learned freely", checkpoint, progress)
    return first_values


def refine(
    guide: Guide,
    data: Observations,
    *,
    force: bool,
    seed: int,
    progress: bool,
    posterior: str | None = None,
    first_values: dict[str, Tensor] | None = None,
    checkpoint: Checkpoint | None = None,
    choices: Choices | None = None,
) -> procedure.Outcome:
    """Stage 5: Newton's method on the marginal likelihood, and then the `posterior`.

    It changes `guide.model` if its result is kept. The `checkpoint`'s processes share the work. The
    `choices` are reviewed, and are not yet applied to `data`.
    """
    checkpoint = checkpoint or Checkpoint()
    bar = tqdm(desc="refine", unit=" passes", disable=not progress)
    with bar, checkpoint.processes.sharing(), seeded(seed, 3):
        run = Run(bar.update, first_values or {}, checkpoint, posterior, progress, choices or Choices())
        outcome = procedure.refine(guide, data, run, force=force)
    if progress:
        tqdm.write("\n".join(outcome.notes), file=bar.fp)
    return outcome


def ends_with_last_layer(guide: Guide, settings: Settings) -> bool:
    """Whether a network keeps its weights, because the user has left refinement open and it would not pay."""
    is_open = settings.method == "full" and settings.refine is None and settings.posterior is None
    return is_open and last_layer.suits(guide.central())


def finish_network(loop: Loop, guide: Guide, data: Observations) -> procedure.Outcome:
    """Stage 5 for such a network."""
    with loop.processes.sharing(), seeded(loop.seed, 3):
        return last_layer.finish(guide, data, loop.discount() if isinstance(loop, LongRange) else 1.0)


def train_on(
    loop: Loop, guide: Guide, data: Observations, settings: Settings, checkpoint: Checkpoint, progress: bool
) -> None:
    """Where refinement is not kept, a brief start for it is no fit yet. The `loop` gets the further history."""
    with seeded(settings.seed, 4):
        more = loop_for(guide, data, replace(settings, refine=False), loop.processes)
    _go_on(loop, more, "Training went on", checkpoint, progress)
