"""What makes two calls of `fit` the same run, so that one may resume the other's checkpoint."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch import Tensor, nn

from ..data import statistics
from ..data.observations import Observations
from ..model.parameters import FIELD, Parameters, entries_below, probe_span, probe_states
from ..objectives.determ import DetermLoss
from ..objectives.fivo import FIVO
from ..objectives.iwae import IWAE
from ..seeding import seeded
from ..state_space import StateSpaceModel

_PRINTABLE = str | int | float | list | tuple | np.ndarray | np.generic | torch.dtype
_ROUNDING = 1e-4  # relative; another machine's float32 differs by less
_BEHAVIOUR = "model parts"
#: Any other goes by the name of its class.
_OBJECTIVES: dict[type, str] = {IWAE: "iwae", FIVO: "fivo", DetermLoss: "determ"}


def digest(tensors: Iterable[Tensor], prefix: str = "") -> str:
    """A hash of these values."""
    arrays = (tensor.detach().cpu().nan_to_num(-1e30).numpy().tobytes() for tensor in tensors)
    return hashlib.sha256(b"".join([prefix.encode(), *arrays])).hexdigest()


def of_data(data: Observations) -> dict[str, Any]:
    """The values, times and controls, and any errors or censoring."""
    part = statistics.sample(data)
    marks = [part.marks] if part.is_marked else []
    return {"data": digest((part.values, part.times, part.controls, *marks), repr(data.shape))}


def of_objective(method: str, objective: Any) -> dict[str, Any]:
    """Its kind, and its plain attributes but the one that Pyro fills in on the first call."""
    plain = {
        k: v
        for k, v in vars(objective).items()
        if isinstance(v, str | int | float) and k != "max_plate_nesting"
    }
    return {
        "objective": [
            method,
            _OBJECTIVES.get(type(objective), type(objective).__name__),
            objective.num_particles,
        ],
        "objective options": plain,
    }


@torch.no_grad()
def _behaviour(model: StateSpaceModel) -> list[float]:
    """Draws and densities of every part, with fixed values in place of all that training changes.

    That catches a distribution, a function or a constant of the user's, however it was passed.
    """
    with poutine.block(), seeded(0):
        bound = model.bind(model.priors())[0][0]
        trained = Parameters(
            bound, [entry for entry in entries_below(bound, model, FIELD) if not entry.has_prior]
        )
        bound = trained.at(0.1 * torch.arange(len(trained)).sin())
        z = probe_states(bound)
        parts = bound.start().expand(z.shape[:-1]), bound.step(z, probe_span(bound)), bound.emit(z, None)
        found = [*bound.values.values()] if model.has_priors else []
        try:
            for part in parts:
                found += [draws := part.sample(), part.log_prob(draws)]
        except (ValueError, RuntimeError):  # the fixed values need not suit the user's module
            pass
    return [float(value.double().nan_to_num(0, 0, 0).abs().sum()) for value in found]


def of_model(modules: nn.Module, model: StateSpaceModel, options: dict[str, Any]) -> dict[str, Any]:
    """The shapes of all that is trained, the options that print, and what the parts do."""
    return {
        "model": [[name, *value.shape] for name, value in modules.state_dict().items()],
        "options": sorted(
            f"{k}={np.asarray(v).tolist()}" for k, v in options.items() if isinstance(v, _PRINTABLE)
        ),
        _BEHAVIOUR: _behaviour(model),
    }


def _close(ours: Any, theirs: Any) -> bool:
    return np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs, rtol=_ROUNDING, atol=0)


def _loads(modules: nn.Module, state: dict[str, Tensor]) -> bool:
    """Whether `modules` can take on other shapes than theirs, as a guide can those of an earlier format."""
    own = copy.deepcopy(modules.state_dict())
    try:
        modules.load_state_dict(state)
    except RuntimeError:
        return False
    finally:
        modules.load_state_dict(own)
    return True


def _same_emission(modules: nn.Module, checkpoint: dict[str, Any]) -> bool:
    """Whether those of the emission's values that are not trained are as stored."""
    fixed = dict(modules.named_buffers())
    fixed |= {name: value for name, value in modules.named_parameters() if not value.requires_grad}
    names = [name for name in fixed if name.startswith("model.emission.") and name in checkpoint["modules"]]
    return all(_close(fixed[name].cpu(), checkpoint["modules"][name]) for name in names)


def differences(identity: dict[str, Any], modules: nn.Module, checkpoint: dict[str, Any]) -> list[str]:
    """In what the run behind `checkpoint` differs from this one."""
    stored = identity | checkpoint["identity"]  # what it did not record cannot differ
    same = {_BEHAVIOUR: _close(identity[_BEHAVIOUR], stored[_BEHAVIOUR])}
    if _BEHAVIOUR not in checkpoint["identity"]:
        same = {_BEHAVIOUR: _same_emission(modules, checkpoint)}
    changed = [key for key, value in identity.items() if not same.get(key, stored[key] == value)]
    return [] if changed == ["model"] and _loads(modules, checkpoint["modules"]) else changed
