"""A fitted choice of terms as a Pyro model with an `ODE`, its guide, and the posterior of its parameters."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..guides.laplace import LaplaceGuide
from ..inference.refinement.adoption import autoguide
from ..model import defaults, stepping
from ..model.joint import Joint
from ..model.ode import parsing
from ..model.ode.field import ODE
from ..model.parameters import CoefficientPosterior, parameters_at
from ..model.process_noise import LEAST_NOISE, NoiseLaw
from ..model.scaling import Path
from ..state_space import StateSpaceModel
from .description import constant_names, law_texts
from .noise import HEAVY, PROPORTIONAL
from .refit import Fitted

_FINER = 2  # times the steps that the data needed, since a forecast may go where the field is faster
_TYPICAL_STATES = 0.95  # the share of the states that sets a noise level; a few extreme ones must not


def equations(fitted: Fitted) -> tuple[ODE, np.ndarray, np.ndarray]:
    """With the mean of its unconstrained parameters, and their slopes by θ."""
    library, names, states = fitted.library, constant_names(fitted), fitted.library.states
    stem = parsing.unused("c", [*library.variables, *names.values(), *library.offer.numbers])
    sums = {state: [f"+ {parsing.written(states.names[own])}"] for state, own in states.fed.items()}
    params: dict[str, Any] = {}
    means, slopes = list[float](), list[float]()
    for number, standard in zip(fitted.choice, fitted.theta):
        column, name, width = library.columns[number], f"{stem}{len(params) + 1}", library.widths[number][0]
        params[name] = column.prior(width)
        means.append(math.log(abs(standard) * width) if column.sign else standard * width)
        spread = math.sqrt(fitted.covariance.diagonal()[len(slopes)])
        slopes.append(column.sign / max(abs(standard), spread) if column.sign else width)
        text = parsing.renamed(library.terms[column.term].formula.text, names)
        for state, addend in column.addends(name, text).items():
            sums.setdefault(state, []).append(addend)
    for (name, shown), standard in zip(names.items(), fitted.theta[len(fitted.choice) :]):
        constant = library.offer.constants[name]
        params[shown] = constant.prior
        means.append(constant.mean + constant.sd * standard)
        slopes.append(constant.sd)
    lines = [
        f"{parsing.written(name)}' = {' '.join(sums.get(state, ['0'])).removeprefix('+ ')}"
        for state, name in enumerate(states.names)
    ]
    return ODE("\n".join(lines), params=params | library.offer.numbers), np.array(means), np.array(slopes)


def _process_levels(fitted: Fitted) -> np.ndarray:
    """Per typical step, in the data's units, and no less than what the error of θ adds to one.

    Less cannot be told from none, and would make the smoother force an inexact field on long records.
    """
    record = fitted.library.record
    steps = record.dt > 0
    shifts = np.nan_to_num(fitted.flow().shifts[steps, :, :-1], posinf=0, neginf=0) @ fitted.root
    errors = np.square(shifts).sum(-1) / record.dt[steps, None]
    errors = errors.clip(max=np.quantile(errors, _TYPICAL_STATES, 0)).mean(0)
    return np.sqrt(np.maximum(fitted.noise.parts[2], errors) * record.data.dt)


def _law(fitted: Fitted) -> list[str]:
    """The factors on the typical levels."""
    offsets = np.log((fitted.noise.law()[0] + 1e-300) / (fitted.noise.parts[2] + 1e-300)) / 2
    return [
        f"exp({law} + {offset})" if law else "1" for law, offset in zip(law_texts(fitted), offsets.tolist())
    ]


def _model(fitted: Fitted, ode: ODE) -> StateSpaceModel:
    record, kind, z = fitted.library.record, fitted.noise.kind, torch.from_numpy(fitted.z)
    channels = len(record.data.names)
    transition, emission, initial, units = defaults.build(
        record.data_with(kind.interpolation),
        Path(z, z[:, :channels]),
        field=ode,
        emission={HEAVY: "student", PROPORTIONAL: "proportional"}.get(kind.readings),
        obs_std=record.obs_std,
        process_noise="constant",
        dtype=torch.float64,
    )
    if solver := stepping.covering(torch.from_numpy(record.dt), _FINER * fitted.counts):
        transition.solver = solver
    transition.noise_step = None
    if kind.law:
        shared = {name: getattr(transition.noise, name) for name in ("floor", "loc", "scale", "dt")}
        transition.noise = NoiseLaw(_law(fitted), units.state_names, state_dim=z.shape[1], **shared).double()
    levels = torch.from_numpy(_process_levels(fitted)) / units.scale
    transition.get_parameter("noise.log_level").copy_((levels - LEAST_NOISE).clamp(min=2 * LEAST_NOISE).log())
    absolute, relative, _ = (torch.from_numpy(own).sqrt() for own in fitted.noise.parts)
    scale = emission.get_buffer("scale")
    if kind.readings == PROPORTIONAL:
        emission.get_parameter("log_share").copy_(relative.clamp(min=1e-9).log())
    emission.get_parameter("log_std").copy_((absolute / scale).log())
    return StateSpaceModel(transition, emission, initial, units=units)


def _level_spreads(fitted: Fitted) -> dict[str, Tensor]:
    """The standard deviations of the logarithms of the readings' noise levels, by path."""
    assert fitted.noise.freedom is not None
    record = fitted.library.record
    absolute, relative = (
        torch.from_numpy(1 + 2 * fitted.noise.freedom).rsqrt().split(len(record.data.names))[:2]
    )
    spreads = {"emission.log_std": absolute} if record.obs_std is None else {}
    return spreads | ({"emission.log_share": relative} if fitted.noise.kind.readings == PROPORTIONAL else {})


def assemble(fitted: Fitted) -> tuple[LaplaceGuide, CoefficientPosterior]:
    """The guide has the model."""
    ode, means, slopes = equations(fitted)
    model, spreads = _model(fitted, ode), _level_spreads(fitted)
    paths = [f"transition.field.{attribute}" for attribute in ode.attributes.values()]
    parameters = parameters_at(model.bind(model.priors())[0][0], [*paths, *spreads])
    mean = torch.from_numpy(means)
    parameters = parameters.moved_to(torch.cat([mean, parameters.vector[len(mean) :]]))
    factor = torch.from_numpy(slopes[:, None] * fitted.root)
    whole = torch.block_diag(factor, torch.cat([mean[:0], *spreads.values()]).diag())
    joint = Joint([*paths, *spreads], parameters.vector, parameters.vector, whole)
    guide = LaplaceGuide(model, parameter_guide=autoguide(model, parameters, joint))
    return guide, CoefficientPosterior(mean, factor, not fitted.noise.kind.stochastic, joint)
