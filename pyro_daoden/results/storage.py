"""A fit as plain values and tensors.

A module is stored as its class's name and its constructor's arguments, each of which it keeps as an
attribute of the same name. Only the classes listed here are ever built from a file.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pyro import poutine
from pyro.infer import autoguide
from torch import Tensor, nn
from torch.distributions import Distribution

from ..compat import own_priors
from ..data.observations import Observations, pack, unpack
from ..discovery.description import Line
from ..discovery.verdict import Verdict
from ..guides.base import Guide
from ..guides.bilstm import BiLSTMGuide, MAPGuide
from ..guides.encoder import Encoder
from ..guides.enks import EnKSGuide
from ..guides.laplace import LaplaceGuide
from ..guides.own import OwnGuide, made_by
from ..guides.own_encoder import OwnEncoder
from ..io import saving as files
from ..model import noise_priors
from ..model.effects import WithoutEffects
from ..model.emission import Emission, MLPOperator, ProportionalEmission
from ..model.fields import MLPField, PolynomialField, ResidualField
from ..model.given_start import ByState, by_state
from ..model.initial import FixedInitial, InitialState
from ..model.joint import Joint
from ..model.ode import named_priors
from ..model.ode.field import ODE
from ..model.ode.observed import Observed
from ..model.ode.per_sequence import PerSequence
from ..model.parameters import CoefficientPosterior
from ..model.registry import Registered, modules_in
from ..model.state_space import StateSpaceModel
from ..model.transition import NoiseLaw, ProcessNoise, Transition
from ..model.units import Units
from ..model.whitening import Whitening
from .posterior import Posterior

_PARTS = (
    PolynomialField,
    MLPField,
    ResidualField,
    ProcessNoise,
    Transition,
    MLPOperator,
    Emission,
    InitialState,
    Units,
    ODE,
    Observed,
    ByState,
    PerSequence,
    WithoutEffects,
    ProportionalEmission,
    NoiseLaw,
)
_GUIDES = BiLSTMGuide, MAPGuide, LaplaceGuide, EnKSGuide
_AUTOGUIDES = "AutoNormal", "AutoDelta", "AutoDiagonalNormal", "AutoMultivariateNormal"
_CLASSES: dict[str, Any] = {kind.__name__: kind for kind in (*_PARTS, *_GUIDES, StateSpaceModel)}


def _arguments(kind: type) -> list[str]:
    listed = inspect.signature(kind).parameters.values()
    names = [p.name for p in listed if p.kind is not p.VAR_KEYWORD and p.name != "model"]
    return names + (_arguments(kind.__bases__[0]) if any(p.kind is p.VAR_KEYWORD for p in listed) else [])


def _is_plain(part: nn.Module) -> bool:
    """Whether all priors of a built-in part can be written down."""
    if not isinstance(part, ODE | ByState):
        return isinstance(part, StateSpaceModel) or not own_priors(part)
    given = part.params.values() if isinstance(part, ODE) else part.entries
    given = [p for own in given for p in ((own.prior, own.spread) if isinstance(own, PerSequence) else [own])]
    return all(named_priors.describe(own) for own in given if isinstance(own, Distribution))


def _describe(value: Any, slot: str) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, list):
        return [_describe(item, slot) for item in value]
    if isinstance(value, dict):
        return {"entries": {name: _describe(item, slot) for name, item in value.items()}}
    if (prior := named_priors.describe(value)) is not None:
        return {"prior": prior}
    if isinstance(value, Encoder | OwnEncoder):
        return None if isinstance(value, Encoder) else {"own": slot, "was": type(value.network).__name__}
    if isinstance(value, OwnGuide):
        was = getattr(value.function, "__name__", type(value.function).__name__)
        auto = _describe(value.part("parameter_guide"), "parameter_guide")
        return {"own": "guide", "was": was, "arguments": {"parameter_guide": auto}}
    kind = type(value).__name__
    if kind in _AUTOGUIDES and type(value) is getattr(autoguide, kind):
        return {"autoguide": kind}
    if _CLASSES.get(kind) is not type(value) or not _is_plain(value):
        kind = type(value.distribution).__name__ if isinstance(value, FixedInitial) else kind
        return {
            "own": {"residual": "field", "start": "guide"}.get(slot, slot),
            "was": getattr(value, "__name__", kind),
        }
    # A starting noise level is superseded by the stored parameters.
    names = [name for name in _arguments(type(value)) if name != "std"]
    slots = {name: slot if name == "inner" else name for name in names}  # the user never named a wrapper
    return {
        "class": kind,
        "arguments": {name: _describe(getattr(value, name), slots[name]) for name in names},
    }


def _build(description: Any, own: dict[str, Any], model: StateSpaceModel | None = None) -> Any:
    if isinstance(description, list):
        return [_build(item, own, model) for item in description]
    if not isinstance(description, dict):
        return description
    if "entries" in description:
        return {name: _build(item, own, model) for name, item in description["entries"].items()}
    if "prior" in description:
        return named_priors.build(*description["prior"])
    if "own" in description:
        slot = description["own"]
        # These need the model, which does not exist before the file is read.
        takes = {"guide": "the model", "parameter_guide": "model.priors"}.get(slot)
        if takes and (not callable(own.get(slot)) or isinstance(own[slot], nn.Module)):
            raise ValueError(
                f"This fit uses your own {slot} ({description['was']}), and files hold no code. "
                f"Pass its class, or a function that builds it from {takes}: load(path, {slot}=...)."
            )
        if slot not in own:
            raise ValueError(
                f"This fit uses your own {slot} ({description['was']}), and files hold no code. "
                f"Pass it again: load(path, {slot}=...)."
            )
        value = own.pop(slot)
        return value(model.priors) if takes and model is not None else value
    if "autoguide" in description:
        assert model is not None
        return getattr(autoguide, _AUTOGUIDES[_AUTOGUIDES.index(description["autoguide"])])(model.priors)
    kind, given = _CLASSES[description["class"]], description["arguments"]
    arguments = {name: _build(value, own, model) for name, value in given.items()}
    if kind is StateSpaceModel and isinstance(arguments["initial"], Mapping):
        arguments["initial"] = by_state(arguments["initial"], arguments["units"])
    if kind is StateSpaceModel and not isinstance(arguments["initial"], nn.Module):
        arguments["initial"] = FixedInitial(arguments["initial"], len(arguments["units"].loc))
    return kind(model, **arguments) if kind in _GUIDES else kind(**arguments)


def _build_guide(description: Any, own: dict[str, Any], model: StateSpaceModel, data: Any) -> Guide:
    """The trained guide is the user's to make, if it is their own or they pass what `fit` was given."""
    arguments = description.get("arguments", {})
    make = own.get("guide")
    if not callable(make) or isinstance(make, nn.Module):
        return _build(description, own, model)
    if arguments.get("start") is not None:
        start = _build_guide(arguments["start"], own, model, data)
        return _build(description | {"arguments": arguments | {"start": start}}, own, model)
    guide = made_by(own.pop("guide"), model, data)
    auto = arguments.get("parameter_guide")
    if auto is not None and (guide.autoguide is None or "autoguide" in auto):  # `fit` may have added it
        guide.parameter_guide = _build(auto, own, model)
    return guide


def _content(posterior: Posterior) -> dict[str, Any]:
    """All but the data."""
    model, guide, coefficients = posterior.model, posterior.guide, posterior.coefficients()
    state, verdict = model.state_dict(), posterior.verdict
    return {
        "model": _describe(model, "model"),
        "guide": _describe(guide, "guide"),
        "model_state": {name: value.cpu() for name, value in state.items()},
        "guide_state": {name: value.cpu() for name, value in guide.state_dict().items()},
        "frozen": [name for name, own in model.named_parameters() if name in state and not own.requires_grad],
        "whitening": {
            path: own.matrix.cpu() for path, own in modules_in(model) if isinstance(own, Whitening)
        },
        "weighting": posterior.weighting,
        "noise_priors": {option: _describe(prior, option) for option, prior in model.noise_priors.items()},
        "coefficients": coefficients and list(coefficients[:-1]),
        "joint": coefficients and coefficients.joint and list(coefficients.joint),
        "verdict": verdict and [verdict.lines and list(map(list, verdict.lines)), *verdict[1:]],
        "runners_up": [_content(own) for own in posterior.runners_up],
    }


def save(path: str | os.PathLike[str], posterior: Posterior, history: pd.DataFrame, notes: list[str]) -> None:
    """Write a fit."""
    content = _content(posterior) | {
        "data": posterior.data and pack(posterior.data),
        "history": history.reset_index().to_dict("list") if len(history) else {},
        "notes": notes,
    }
    files.write(path, "fit", content)


def load(path: str | os.PathLike[str], own: dict[str, Any]) -> tuple[Posterior, pd.DataFrame, list[str]]:
    """Read a fit."""
    content = files.read(path, "fit")
    try:
        posterior = _restore(content, dict(own), content["data"] and unpack(content["data"]))
        history = pd.DataFrame(content["history"])
        return posterior, history.set_index("step") if "step" in history else history, content["notes"]
    except KeyError as error:
        raise ValueError(
            f"{path} lacks an entry, or names a part that this release does not have: {error}. "
            "Upgrade pyro-daoden, or copy the file again."
        ) from None


def _restore(content: dict[str, Any], own: dict[str, Any], data: Observations | None) -> Posterior:
    name = content["model"].get("arguments", {}).pop("name", None)  # it must not take over the store's values
    model = _build(content["model"], own).to(content["model_state"]["units.loc"].dtype)
    priors = content.get("noise_priors", {})  # from format 5 on, like the joint posterior
    noise_priors.attach(model, {option: _build(prior, own) for option, prior in priors.items()})
    guide = _build_guide(content["guide"], own, model, data)
    if own:
        raise ValueError(f"This fit has no part of your own called {', '.join(own)}. Leave it out.")
    if model.has_priors:
        with poutine.block():
            guide.parameter_values(None)  # an autoguide makes its parameters on the first call
        for module in guide.modules():
            if isinstance(module, Registered):
                module.withdraw()
    try:
        model.load_state_dict(content["model_state"])
        guide.load_state_dict(content["guide_state"])
    except RuntimeError as error:
        raise ValueError(
            f"The modules passed to load differ from the saved ones: {' '.join(str(error).split())}"
        ) from None
    guide.take_names(name)
    for path in content["frozen"]:
        model.get_parameter(path).requires_grad_(False)
    coefficients = content["coefficients"] and CoefficientPosterior(*content["coefficients"])
    if content.get("joint"):
        coefficients = coefficients._replace(joint=Joint(*content["joint"]))
    for path, matrix in content.get("whitening", {}).items():  # from format 3 on
        field = model.get_submodule(path.removesuffix(".whitening"))
        field.whitening = Whitening(field.coefficients, matrix, alone=bool(model.units.positive))
    verdict = content.get("verdict")  # from format 6 on
    verdict = verdict and Verdict(verdict[0] and [Line(*line) for line in verdict[0]], *verdict[1:])
    others = tuple(_restore(other, {}, data) for other in content.get("runners_up", ()))
    return Posterior(model, guide, content["weighting"], coefficients, data, verdict, others)
