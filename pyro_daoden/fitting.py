"""One call from data to a `Fit`, built from the same objects as your own loop."""

from __future__ import annotations

import hashlib
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro.infer import ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_median
from tqdm.auto import tqdm

from .data import statistics
from .data.observations import Observations
from .guides.bilstm import BiLSTMGuide, MAPGuide
from .guides.enks import EnKSGuide
from .inference import plan
from .inference.em import ExpectationMaximisation
from .inference.loop import Loop, seeded
from .inference.processes import Team
from .inference.refinement import procedure
from .inference.refinement.workbench import Workbench
from .inference.svi import Schedule, Variational
from .model import defaults
from .model.emission import Emission
from .model.initial import InitialState
from .model.state_space import StateSpaceModel
from .objectives.determ import DetermLoss
from .objectives.fivo import FIVO
from .objectives.iwae import IWAE
from .results.fit import Fit
from .results.posterior import check_count

METHODS = ("full", "map", "determ", "enks")
_VALUES = str | int | float | list | tuple | np.ndarray | np.generic | torch.dtype  # options that print alike


def _objective(method: str, objective: Any, refining: bool) -> Any:
    if isinstance(objective, ELBO) and method != "enks":
        return objective
    if method != "full":
        if objective is not None:
            raise ValueError(f'objective={objective!r} needs method="full"; method="{method}" has its own.')
        return DetermLoss(standardize=True) if method == "determ" else IWAE(1)
    # The path-derivative gradient gives a better guide at a dearer step; a mere start does not need it.
    named = {"elbo": IWAE(1, dreg=not refining), "iwae": IWAE(8), "fivo": FIVO(8)}
    if objective not in (None, *named):
        raise ValueError(
            f'objective must be "elbo", "iwae", "fivo" or an instance of ELBO, not {objective!r}.'
        )
    return named[objective or "elbo"]


def _fingerprint(data: Observations) -> str:
    part = statistics.sample(data)
    arrays = (
        tensor.nan_to_num(-1e30).numpy().tobytes() for tensor in (part.values, part.times, part.controls)
    )
    return hashlib.sha256(b"".join([repr(data.shape).encode(), *arrays])).hexdigest()


def _conclude(loop: Loop, result: Fit) -> None:
    result.history = pd.DataFrame(
        loop.state["history"], columns=None if loop.state["history"] else ["step"]
    ).set_index("step")
    result.notes = list(loop.state["notes"])
    if loop.interrupted:
        result.notes.append(f"Interrupted at step {loop.state['step']}; this is the best fit so far.")
        warnings.warn(result.notes[-1], stacklevel=3)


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
    **options: Any,
) -> Fit:
    """Learn a model of `data`. Other options go to `StateSpaceModel.for_data`.

    Args:
        data: `Observations`, or what they are made from, together with `dt`.
        method: the paper's `"full"`, `"map"`, `"determ"` or `"enks"`.
        objective: for `"full"`: `"elbo"` (the default), `"iwae"`, `"fivo"` or an instance.
        refine: False gives the variational fit alone, and True refines it. By default `"full"` is refined,
            unless held-out evidence speaks against the result.
        steps: the most training steps; for `"enks"`, EM iterations.
        seed: fixes every random choice. The global random state is left alone.
        progress: show a progress bar, and what refinement decided.
        batch_size: sequences per step.
        lr: Adam's peak learning rate.
        max_n_step: each step draws the n of the n-step prior from 1 to this. The paper has 4.
        anneal: the steps over which the KL weight rises to 1. By default a sixth for `"determ"`, else none.
        hidden_size: of the guide's LSTMs.
        checkpoint: a file that is written every few seconds. If it exists, training resumes from it.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}.")
    if isinstance(data, Observations) and dt is not None:
        raise ValueError("These Observations have their times already. Pass dt to Observations, not to fit.")
    for name, value in (("steps", steps), ("batch_size", batch_size), ("max_n_step", max_n_step)):
        check_count(name, 1 if value is None else value)
    if not (0 < lr < float("inf") and (anneal is None or anneal >= 0) and seed >= 0):
        raise ValueError(f"fit needs lr > 0, anneal >= 0 and seed >= 0, not {lr!r}, {anneal!r} and {seed!r}.")
    data = data if isinstance(data, Observations) else Observations(data, dt=dt)
    if data.shape[1] < 2:
        raise ValueError(
            "Every sequence has a single step, so there is no change to learn from. Check the shape."
        )
    refining = method == "full" if refine is None else refine
    objective, team = _objective(method, objective, refining), Team.find()
    if method != "full":
        options.setdefault("process_noise", "constant")

    train, held_out = plan.split(data, seed)
    with seeded(seed, 0):
        *parts, units = defaults.build(data, **options)
        ring = options.get("field") == "conv"
        # The user's prior describes the true first state, not that of a window.
        length = plan.window_length(data, units, ring) if isinstance(parts[2], InitialState) else None
        if length is not None:
            parts[2] = defaults.initial_state(units, int(data.lengths.sum()) // length)
        model = StateSpaceModel(*parts, units=units)
        if method in ("map", "determ") and isinstance(model.emission, Emission):
            model.emission.log_std.requires_grad_(False)  # a point estimate would collapse it
        pieces = plan.windows(train, length)
        loop: Loop
        guide: Any
        if method == "enks":
            guide = EnKSGuide(model, inflation=1.02 if ring else 1.0)
            loop = ExpectationMaximisation(
                model, guide, data.windows(length or data.shape[1]), steps or 40, seed
            )
        else:
            auto = (
                AutoMultivariateNormal(
                    model.priors, init_loc_fn=init_to_median(num_samples=500), init_scale=0.02
                )
                if model.has_priors
                else None
            )
            guide = (BiLSTMGuide if method == "full" else MAPGuide)(
                model, hidden_size=hidden_size, parameter_guide=auto
            )
            # Determ weighs the data so lightly that it is slow to leave the flat path it starts from.
            determ = method == "determ"
            steps = steps or plan.steps(data, refining or method != "full", ring and not determ)
            anneal = (steps // 6 if determ else 0) if anneal is None else anneal
            schedule = Schedule(
                steps, batch_size or plan.batch_size(pieces, model.state_dim), lr, max_n_step, anneal
            )
            checks = held_out and held_out.windows(length or held_out.shape[1])
            loop = Variational(model, guide, objective, pieces, checks, schedule, seed, team)

    identity = {
        "data": checkpoint and _fingerprint(data),
        "objective": [method, type(objective).__name__, objective.num_particles],
        "schedule": [steps, seed, batch_size, lr, max_n_step, anneal or 0],
        "model": [[name, *value.shape] for name, value in loop.modules.state_dict().items()],
        "options": sorted(
            f"{k}={np.asarray(v).tolist()}" for k, v in options.items() if isinstance(v, _VALUES)
        ),
    }
    # Processes may start a user's module from different weights, and must not end with different fits.
    loop.modules.load_state_dict(team.from_first(loop.modules.state_dict))
    untrained = Workbench(guide) if refining and plan.is_short(data) else None
    loop.run(progress=progress, checkpoint=Path(checkpoint) if checkpoint else None, identity=identity)
    result = Fit(model, guide, objective=objective)
    result._posterior.data = statistics.sample(data)
    _conclude(loop, result)
    if refining and not loop.interrupted:
        quiet = not progress or team.rank > 0
        with seeded(seed, 3), tqdm(desc="refine", unit=" passes", disable=quiet) as bar:
            outcome = procedure.refine(
                guide, train, held_out, data, force=refine is True, tick=bar.update, untrained=untrained
            )
        result._posterior.guide, result._posterior.coefficients = outcome.guide, outcome.coefficients
        result.notes += outcome.notes
        if not quiet:
            tqdm.write("\n".join(outcome.notes), file=bar.fp)
    for module in (model, guide, result.guide):
        module.withdraw()
    return result
