"""A fit as plain values and tensors. `schema` describes its model and guide."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd
from pyro import poutine

from ..data.limits import Limit
from ..data.observations import Observations, pack, unpack
from ..data.set_aside import Reading
from ..discovery.description import Line
from ..discovery.verdict import Verdict
from ..guides.base import Guide
from ..io import saving as files
from ..model import noise_priors
from ..model.joint import Joint
from ..model.parameters import CoefficientPosterior
from ..model.registry import Registered, modules_in
from ..model.whitening import Whitening
from .posterior import Posterior
from .schema import Builder, describe

#: The fields of the records in a file. Like those of `schema`, they belong to the format.
_COEFFICIENTS = "mean", "factor", "in_noise", "as_shocks"
_JOINT = "paths", "point", "mean", "factor", "draws", "statistics"
_VERDICT = "lines", "probability", "remarks", "physics"
_READING = "sequence", "time", "channel", "value"
_LIMIT = "channel", "value", "side"
_LINE = "state", "text", "mean", "sd", "probability"


def _content(posterior: Posterior) -> dict[str, Any]:
    """All but the data."""
    model, guide, coefficients = posterior.model, posterior.guide, posterior.coefficients()
    state, verdict = model.state_dict(), files.record(posterior.verdict, _VERDICT)
    if verdict is not None and verdict["lines"] is not None:
        verdict["lines"] = [files.record(line, _LINE) for line in verdict["lines"]]
    return {
        "model": describe(model, "model"),
        "guide": describe(guide, "guide"),
        "model_state": {name: value.cpu() for name, value in state.items()},
        "guide_state": {name: value.cpu() for name, value in guide.state_dict().items()},
        "frozen": [name for name, own in model.named_parameters() if name in state and not own.requires_grad],
        "whitening": {
            path: own.matrix.cpu() for path, own in modules_in(model) if isinstance(own, Whitening)
        },
        "weighting": posterior.weighting,
        "noise_priors": {option: describe(prior, option) for option, prior in model.noise_priors.items()},
        "coefficients": files.record(coefficients, _COEFFICIENTS),
        "joint": coefficients and files.record(coefficients.joint, _JOINT),
        "verdict": verdict,
        "set_aside": [files.record(own, _READING) for own in model.set_aside],
        "limits": [files.record(own, _LIMIT) for own in model.limits],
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
    try:
        content = files.read(path, "fit")
        posterior = _restore(content, dict(own), content["data"] and unpack(content["data"]))
        history = pd.DataFrame(content["history"])
        return posterior, history.set_index("step") if "step" in history else history, content["notes"]
    except KeyError as error:
        raise ValueError(
            f"{path} lacks an entry, or names a part that this release does not have: {error}. "
            "Upgrade pyro-daoden, or copy the file again."
        ) from None


def _built(content: dict[str, Any], build: Builder) -> Guide:
    """The guide, which has the model, before they get their learned values."""
    # The name comes last, since the model must not take over what the store holds under it.
    build.model = build(content["model"] | {"name": None}).to(content["model_state"]["units.loc"].dtype)
    noise_priors.attach(
        build.model, {option: build(prior) for option, prior in content["noise_priors"].items()}
    )
    guide = build(content["guide"])
    if build.own:
        raise ValueError(f"This fit has no part of your own called {', '.join(build.own)}. Leave it out.")
    if build.model.has_priors:
        with poutine.block():
            guide.parameter_values(None)  # an autoguide makes its parameters on the first call
        for module in guide.modules():
            if isinstance(module, Registered):
                module.withdraw()
    return guide


def _restore(content: dict[str, Any], own: dict[str, Any], data: Observations | None) -> Posterior:
    guide = _built(content, Builder(own, data))
    model = guide.model
    try:
        model.load_state_dict(content["model_state"])
        guide.load_state_dict(content["guide_state"])
    except RuntimeError as error:
        raise ValueError(
            f"The modules passed to load differ from the saved ones: {' '.join(str(error).split())}"
        ) from None
    guide.take_names(content["model"].get("name"))
    model.set_aside = [Reading(**own) for own in content["set_aside"]]
    model.limits = tuple(Limit(**own) for own in content["limits"])
    for path in content["frozen"]:
        model.get_parameter(path).requires_grad_(False)
    for path, matrix in content["whitening"].items():
        field: Any = model.get_submodule(path.removesuffix(".whitening"))
        field.whitening = Whitening(field.coefficients, matrix, alone=bool(model.units.positive))
    joint = content["joint"] and Joint(**content["joint"])
    coefficients = content["coefficients"] and CoefficientPosterior(**content["coefficients"], joint=joint)
    verdict = content["verdict"] and Verdict(**content["verdict"])
    if verdict is not None and verdict.lines is not None:
        verdict = verdict._replace(lines=[Line(**line) for line in content["verdict"]["lines"]])
    others = tuple(_restore(other, {}, data) for other in content["runners_up"])
    return Posterior(model, guide, content["weighting"], coefficients, data, verdict, others)
