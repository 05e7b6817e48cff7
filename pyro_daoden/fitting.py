"""One call from data to a `Fit`, built from the same objects as your own loop."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from pyro.infer import ELBO

from .arguments import check_options
from .data import statistics
from .data.observations import Observations
from .data.set_aside import glitches_in
from .data.trimming import trimmed
from .guides.laplace import LaplaceGuide
from .inference import identity, stages
from .inference.checkpoint import Origin
from .inference.choices import Choices
from .inference.processes import Processes
from .inference.refinement.step_control import check_steps
from .inference.stages import METHODS
from .isolation import isolated
from .model import defaults
from .model.registry import check_name
from .results.fit import Fit, assemble, posterior_of
from .results.ownership import release
from .results.posterior import Posterior, weighting
from .results.what_if import refuse_interventions
from .seeding import seeded
from .state_space import StateSpaceModel, checked_options

__all__ = ["METHODS", "fit"]


def observations(data: Any, dt: float | None, start: Fit | None = None) -> Observations:
    """The arguments of `fit` with these names, as data to learn from."""
    if isinstance(data, Observations) and dt is not None:
        raise ValueError("These Observations have their times already. Pass dt to Observations, not to fit.")
    data = data if isinstance(data, Observations) else Observations(data, dt=dt)
    if data.shape[1] < 2:
        raise ValueError(
            "Every sequence has a single step, so there is no change to learn from. Check the shape."
        )
    return data if start is None else start.model.observations(data)


def _first_choices(data: Observations, options: dict[str, Any], start: Fit | None, method: str) -> Choices:
    """A fit to `start` from has made its choices. If it had outliers, these data may have further ones."""
    if start is None:
        return Choices.first(data, options, may_censor=method == "full")
    return Choices(glitches_in(data) if start.model.set_aside else None)


def _check_same_data(data: Observations, processes: Processes) -> None:
    """Each process takes its share of the same rows, so other data would be mixed up without a sign."""
    digests = processes.gather(identity.of_data(data)) if processes.size > 1 else []
    if others := [rank for rank, digest in enumerate(digests) if digest != digests[0]]:
        raise ValueError(
            f"The processes {others} hold other data than process 0. Give every process all of the data, since fit "
            "shares the work out itself. For a separate fit in each process, pass distributed=False."
        )


def _check_start(start: Any, options: dict[str, Any]) -> None:
    if start is not None and not isinstance(start, Fit):
        raise TypeError(
            f"start must be a Fit, not a {type(start).__name__}. For a file, pass start=load(path)."
        )
    if start is not None and options:
        raise ValueError(
            f"With start=, the model is that fit's, so {', '.join(options)} cannot be set. Leave out one or the other."
        )


@isolated
def fit(
    data: Any,
    *,
    method: str = "full",
    objective: str | ELBO | None = None,
    refine: bool | None = None,
    steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
    batch_size: int | None = None,
    lr: float = 1e-2,
    max_n_step: int = 1,
    anneal: int | None = None,
    hidden_size: int = 32,
    checkpoint: str | os.PathLike[str] | None = None,
    dt: float | None = None,
    start: Fit | None = None,
    name: str | None = None,
    distributed: bool = True,
    posterior: str | None = None,
    guide: Callable[[StateSpaceModel], Any] | None = None,
    **options: Any,
) -> Fit:
    """Learn a model of `data`. Other options go to `StateSpaceModel.for_data`.

    Args:
        data: `Observations`, or what they are made from, together with `dt`.
        method: the paper's `"full"`, `"map"`, `"determ"` or `"enks"`.
        objective: for `"full"`: `"elbo"` (the default), `"iwae"`, `"fivo"` or an instance.
        refine: False gives the variational fit alone, and True refines it. By default `"full"` is refined,
            unless that clearly lowers the evidence, or the field is a network that is large or has latent states.
        steps: the most training steps; for `"enks"`, EM iterations.
        seed: fixes every random choice. The global random state is left alone.
        progress: show a progress bar, and what refinement decided.
        batch_size: sequences per step.
        lr: Adam's peak learning rate.
        max_n_step: each step draws the n of the n-step prior from 1 to this. The paper has 4.
        anneal: the steps over which the KL weight rises to 1. By default a sixth for `"determ"`, else none.
        hidden_size: of the guide's LSTMs, unless the guide comes from `start` or `guide`.
        checkpoint: a file that is written every few seconds. If it exists, training or refinement resumes from it.
        start: a fit to go on from, on `data` alone. It stays as it is; a copy of its model and guide is trained.
        name: a fixed prefix for the result in Pyro's parameter store.
        distributed: False trains in this process alone, even inside a process group or under `torchrun`.
        posterior: `"laplace"` for Gaussian error bars, or `"mcmc"` for MCMC on the parameters. By default the Gaussian
            is checked by importance sampling, and corrected where that is cheap; otherwise a warning says so.
        guide: a class or function that makes your own guide from the model. That is any callable of the data
            that samples `z` inside `data.plate()`.
    """
    check_options(options, fit, defaults.build)
    settings = stages.Settings(
        method,
        objective,
        refine,
        steps,
        seed,
        batch_size,
        lr,
        max_n_step,
        anneal,
        hidden_size,
        posterior,
        guide,
    )
    check_name(name)
    _check_start(start, options)
    data, processes = observations(data, dt, start), Processes.find() if distributed else Processes()
    path = Path(checkpoint) if checkpoint else None
    _check_same_data(data, processes)
    release(options.values())

    # A guide that is to stay must learn to fill empty ends, and the user's own may be tied to the rows as they are.
    origin = Origin(trimmed=settings.refining and guide is None).unless_resuming(path)
    options = checked_options(data, options, origin.choosing) if start is None else options
    choices = _first_choices(data, options, start, method) if origin.choosing else Choices()
    chosen = choices.applied(data)
    used = trimmed(chosen) if origin.trimmed else chosen
    with seeded(seed, 0):
        if start is None:
            options = options if method == "full" else {"process_noise": "constant"} | options
            model, earlier = stages.new_model(used, options, origin), None
        else:
            earlier = stages.continued(posterior_of(start).guide, used)
            model, options = earlier.model, {"start": identity.digest(earlier.model.state_dict().values())}
        refuse_interventions(model)
        trained = stages.guide_for(model, used, settings, earlier)
        is_network = not origin.plain_networks and stages.ends_with_last_layer(trained, settings)
        if is_network:
            settings = replace(settings, refine=False)
        loop = stages.loop_for(trained, used, settings, processes)
    kept = stages.checkpoint_for(path, loop, trained, data, settings, options, origin)
    first_values = stages.train(loop, trained, kept, progress)

    rows, notes, coefficients = loop.state["history"], loop.state["notes"], None
    if is_network and not loop.interrupted:
        trained, coefficients, remarks, *_ = stages.finish_network(loop, trained, chosen)
        notes += remarks
    elif settings.refining and not loop.interrupted:
        shown = progress and processes.rank == 0
        outcome = stages.refine(
            trained,
            data,
            force=refine is True or posterior == "mcmc",
            seed=seed,
            progress=shown,
            posterior=posterior,
            first_values=first_values,
            checkpoint=kept,
            choices=choices,
        )
        trained, coefficients = outcome.guide, outcome.coefficients
        notes += outcome.notes
        choices = outcome.choices or choices
        if (
            coefficients is None
            and not outcome.interrupted
            and stages.only_finds_the_basin(trained, settings)
        ):
            stages.train_on(loop, trained, chosen, settings, kept, progress)
    if not (isinstance(trained, LaplaceGuide) or loop.interrupted):
        notes += check_steps(trained, chosen)
    notes += model.search_notes + choices.notes(data)
    choices.impose_on(model)
    for module in (model, *trained.guides()):
        module.withdraw()
    trained.take_names(name, replacing=True)
    found = Posterior(
        model, trained, weighting(settings.loss()), coefficients, statistics.sample(choices.applied(data))
    )
    return assemble(found, pd.DataFrame(rows, columns=None if rows else ["step"]).set_index("step"), notes)
