"""Bring the content of an older file to the current format. The rest of the package knows that format alone.

Each function makes one step. It names only what that format held, and no class or default of today's code.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Content = dict[str, Any]


def _each_part(value: Any, change: Callable[[Content], Content]) -> Any:
    """Apply `change` to every description of a part in formats 1 to 6, from the innermost out."""
    if isinstance(value, list):
        return [_each_part(item, change) for item in value]
    if not isinstance(value, dict):
        return value
    inner = {
        key: {name: _each_part(item, change) for name, item in value[key].items()}
        for key in ("arguments", "entries")
        if key in value
    }
    return change(value | inner)


def _with_arguments(fit: Content, **added: Content) -> Content:
    """Give the model's parts of each class the arguments that a format `added`."""

    def complete(part: Content) -> Content:
        return (
            part | {"arguments": added.get(part["class"], {}) | part["arguments"]}
            if "class" in part
            else part
        )

    return fit | {"model": _each_part(fit["model"], complete)}


def _fit_to_2(fit: Content) -> Content:
    return _with_arguments(fit, StateSpaceModel={"name": None}, InitialState={"tail": 0.0})


def _fit_to_3(fit: Content) -> Content:
    return {"whitening": {}} | fit


def _fit_to_4(fit: Content) -> Content:
    data = fit["data"] and {"interpolation": None, "bends": None} | fit["data"]
    return _with_arguments(
        fit | {"data": data},
        Transition={"least_steps": 1, "positive": []},
        Emission={"edge": 1e-3},
        InitialState={"positive": []},
        Units={"positive": [], "floor": None, "interpolation": "hold", "sources": None},
    )


def _fit_to_5(fit: Content) -> Content:
    fit = {"noise_priors": {}, "joint": None} | fit
    return _with_arguments(fit, ProcessNoise={"deterministic": False, "still": 0}, Units={"still": 0})


def _fit_to_6(fit: Content) -> Content:
    return {"verdict": None, "runners_up": []} | fit


_PARTS = {
    "StateSpaceModel": "model",
    "Units": "units",
    "Transition": "transition",
    "PolynomialField": "polynomial field",
    "MLPField": "network field",
    "ResidualField": "residual field",
    "ODE": "equations",
    "PerSequence": "value per sequence",
    "ProcessNoise": "process noise",
    "NoiseLaw": "process noise with a law",
    "Emission": "emission",
    "ProportionalEmission": "emission",
    "MLPOperator": "network operator",
    "Observed": "operator of formulas",
    "WithoutEffects": "reader of the shown states",
    "InitialState": "learned first state",
    "ByState": "given first state",
    "BiLSTMGuide": "recurrent guide",
    "MAPGuide": "point guide",
    "LaplaceGuide": "smoother",
    "EnKSGuide": "ensemble smoother",
}
_AUTOGUIDES = {
    "AutoNormal": "normal",
    "AutoDelta": "point",
    "AutoDiagonalNormal": "diagonal normal",
    "AutoMultivariateNormal": "multivariate normal",
}

#: Until then, all of an interval's noise came at its end, and a learned level had a fixed floor.
_PLAIN_READINGS = {"least_log_std": -9.0, "correlated": False, "levels": None, "errors": None}
_ADDED_IN_7: dict[str, Content] = {
    "BiLSTMGuide": {"encoder": None},
    "MAPGuide": {"encoder": None},
    "Transition": {"noise_step": None, "implicit": False},
    "LaplaceGuide": {"diffusion": False},
    "Units": {"emptying": [], "velocities": 0, "latent": False},
    "MLPField": {"reach": None},
    "ODE": {"switch_time": None},
    "ByState": {"width": 3.0},
    "ProcessNoise": {"correlated": False},
    "NoiseLaw": {"correlated": False},
    "Emission": _PLAIN_READINGS | {"proportional": False},
    "ProportionalEmission": _PLAIN_READINGS | {"proportional": True},
}


def _without_class_names(part: Content) -> Content:
    if "entries" in part:
        return {"part": "table", **part}
    if "prior" in part:
        return {"part": "prior", "family": part["prior"][0].lower(), "arguments": part["prior"][1:]}
    if "autoguide" in part:
        return {"part": "autoguide", "family": _AUTOGUIDES[part["autoguide"]]}
    if "own" in part:
        return {"part": "own", "slot": part["own"], "was": part["was"]}
    if part["class"] in ("MLPField", "MLPOperator"):
        arguments = dict(part["arguments"])
        part = part | {"arguments": {"sizes": [arguments.pop("hidden_size")], **arguments}}
    return {"part": _PARTS[part["class"]], **part["arguments"], **_ADDED_IN_7.get(part["class"], {})}


def _named(values: list[Any] | None, names: str) -> Content | None:
    return None if values is None else dict(zip(names.split(), values, strict=True))


def _fit_to_7(fit: Content) -> Content:
    verdict = _named(fit["verdict"], "lines probability remarks")
    if verdict is not None and verdict["lines"] is not None:
        verdict["lines"] = [_named(line, "state text mean sd probability") for line in verdict["lines"]]
    coefficients = _named(fit["coefficients"], "mean factor in_noise")
    return fit | {
        "model": _each_part(fit["model"], _without_class_names),
        "guide": _each_part(fit["guide"], _without_class_names),
        "noise_priors": {name: _without_class_names(own) for name, own in fit["noise_priors"].items()},
        "coefficients": coefficients and coefficients | {"as_shocks": coefficients["in_noise"]},
        "joint": _named(fit["joint"], "paths point mean factor draws statistics"),
        "verdict": verdict and verdict | {"physics": None},
        "set_aside": [],
        "limits": [],
        **({"data": fit["data"] | {"marks": fit["data"]["values"][..., :0]}} if fit.get("data") else {}),
        "runners_up": list(map(_fit_to_7, fit["runners_up"])),
    }


def _checkpoint_to_4(checkpoint: Content) -> Content:
    """Its model was built before `for_data` made states positive, or took their scales from a search.

    It does not say whether the steps were given, and goes on to its own end.
    """
    identity = {name: part for name, part in checkpoint["identity"].items() if name != "steps"}
    return checkpoint | {"plain_states": True, "identity": identity}


def _stage_to_7(stage: Content) -> Content:
    if (old := stage["candidate"]) is None:
        return stage
    terms, slow, curvature = old["evaluation"]
    named = {
        "evaluation": _named(terms, "z evidence value misfit shocks gradient"),
        "slow": _named(slow, "resolved gradient restriction vector slack"),
        "curvature": _named(curvature, "information motion hidden_motion"),
        "status": _named(old["status"], "slack converged"),
        "verdict": _named(
            [*old["verdict"], 0.0][:4], "noise second_best guided elsewhere"
        ),  # format 4 had three
    }
    return stage | {"candidate": old | named}


def _checkpoint_to_7(checkpoint: Content) -> Content:
    method, objective, particles = checkpoint["identity"]["objective"]
    objective = {"IWAE": "iwae", "FIVO": "fivo", "DetermLoss": "determ"}.get(objective, objective)
    return (
        {"plain_states": False, "plain_networks": True, "trimmed": False, "choosing": False}
        | checkpoint
        | {
            "identity": checkpoint["identity"] | {"objective": [method, objective, particles]},
            "refinement": {
                name: _stage_to_7(stage) for name, stage in checkpoint.get("refinement", {}).items()
            },
        }
    )


#: By the kind of file, and the version that a step leads to. A version without an entry changed nothing there.
_STEPS: dict[str, dict[int, Callable[[Content], Content]]] = {
    "fit": {2: _fit_to_2, 3: _fit_to_3, 4: _fit_to_4, 5: _fit_to_5, 6: _fit_to_6, 7: _fit_to_7},
    "checkpoint": {4: _checkpoint_to_4, 7: _checkpoint_to_7},
}


def migrate(content: Content) -> Content:
    """`content` as the current format would hold it."""
    for version, step in _STEPS[content["kind"]].items():
        if content["format_version"] < version:
            content = step(content)
    return content
