"""How a saved fit describes its model and guide: as nested parts, each with the fields that are listed here.

    {"part": "transition", "field": {"part": "polynomial field", "degree": 2, ...}, "max_step": 0.01, ...}

The names belong to the format, and stay when classes move or change. Any change to them needs a new version, and a
step in `io.migrations`. Learned values lie beside this description, by their paths. Nothing else is ever built from a
file: a module of the user's is noted as `own`, and must be passed again.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyro.infer import autoguide
from torch import Tensor, nn
from torch.distributions import Distribution

from ..compat import own_priors
from ..data.observations import Observations
from ..guides.base import Guide
from ..guides.bilstm import BiLSTMGuide, MAPGuide
from ..guides.encoder import Encoder
from ..guides.enks import EnKSGuide
from ..guides.laplace import LaplaceGuide
from ..guides.own import OwnGuide, made_by
from ..guides.own_encoder import OwnEncoder
from ..model.effects import WithoutEffects
from ..model.emission import Emission, EmissionByChannel
from ..model.fields import PolynomialField, ResidualField
from ..model.given_start import ByState, by_state
from ..model.initial import FixedInitial, InitialState
from ..model.network import MLPField
from ..model.ode import named_priors
from ..model.ode.field import ODE
from ..model.ode.observed import Observed
from ..model.ode.per_sequence import PerSequence
from ..model.operators import MLPOperator
from ..model.process_noise import NoiseByState, NoiseLaw, ProcessNoise
from ..model.transition import Transition
from ..model.units import Units
from ..state_space import StateSpaceModel


class Part(NamedTuple):
    """Its `fields`, parted by spaces, are both attributes of the `kind` and arguments of its constructor."""

    kind: type
    fields: str


_FIELD = "state_dim control_dim loc scale time_scale"
_NOISE = "state_dim hidden_size shared floor loc scale dt deterministic still correlated"
_EMISSION = "channels operator family learn scale edge least_log_std correlated proportional levels errors"
_NETWORK = "hidden_size stride preset parameter_guide encoder"
_SCALES = "loc scale input_loc input_scale lift floor dt time_scale"
_LAYOUT = "state_names channel_names control_names positive delayed still sources interpolation emptying"
PARTS = {
    "model": Part(StateSpaceModel, "transition emission initial units name"),
    "units": Part(Units, f"{_SCALES} {_LAYOUT} velocities latent"),
    "transition": Part(Transition, "field noise max_step least_steps implicit noise_step positive"),
    "polynomial field": Part(PolynomialField, f"{_FIELD} degree radius"),
    "network field": Part(MLPField, f"{_FIELD} sizes reach"),
    "residual field": Part(ResidualField, "physics residual"),
    "equations": Part(ODE, "text params switch_time"),
    "value per sequence": Part(PerSequence, "prior spread"),
    "process noise": Part(ProcessNoise, _NOISE),
    "process noise with a law": Part(NoiseLaw, f"{_NOISE} laws states"),
    "process noise by state": Part(NoiseByState, f"{_NOISE} free"),
    "emission": Part(Emission, _EMISSION),
    "emission by channel": Part(EmissionByChannel, f"{_EMISSION} free"),
    "network operator": Part(MLPOperator, "loc scale loadings sizes"),
    "operator of formulas": Part(Observed, "texts"),
    "reader of the shown states": Part(WithoutEffects, "inner shown"),
    "learned first state": Part(InitialState, "state_dim components floor loc scale tail positive"),
    "given first state": Part(ByState, "entries loc scale positive width"),
    "recurrent guide": Part(BiLSTMGuide, _NETWORK),
    "point guide": Part(MAPGuide, f"{_NETWORK} noise_floor"),
    "smoother": Part(LaplaceGuide, "start parameter_guide diffusion"),
    "ensemble smoother": Part(EnKSGuide, "members inflation localization lag"),
}
AUTOGUIDES = {
    "normal": autoguide.AutoNormal,
    "point": autoguide.AutoDelta,
    "diagonal normal": autoguide.AutoDiagonalNormal,
    "multivariate normal": autoguide.AutoMultivariateNormal,
}
PRIORS = {name.lower(): name for name in named_priors.ARGUMENTS}

_PART_OF = {part.kind: name for name, part in PARTS.items()}
_FAMILY_OF: dict[type, str] = {kind: family for family, kind in AUTOGUIDES.items()}
#: The option of `fit` by which the user knows a field of a part.
_OPTIONS = {"residual": "field", "start": "guide"}
#: Options that need the model, which does not exist before the file is read, and what they are made from.
_MADE_FROM = {"guide": "the model", "parameter_guide": "model.priors"}


def _is_plain(part: nn.Module) -> bool:
    """Whether all priors of a built-in part can be written down."""
    if not isinstance(part, ODE | ByState):
        return isinstance(part, StateSpaceModel) or not own_priors(part)
    given = part.params.values() if isinstance(part, ODE) else part.entries
    given = [p for own in given for p in ((own.prior, own.spread) if isinstance(own, PerSequence) else [own])]
    return all(named_priors.describe(own) for own in given if isinstance(own, Distribution))


def _own(value: Any, slot: str) -> dict[str, Any]:
    """What a message needs to ask for the user's `value`, which may lie in a wrapper of ours."""
    wrappers = {OwnGuide: "function", OwnEncoder: "network", FixedInitial: "distribution"}
    given = getattr(value, wrappers[type(value)]) if type(value) in wrappers else value
    found = {
        "part": "own",
        "slot": _OPTIONS.get(slot, slot),
        "was": getattr(given, "__name__", type(given).__name__),
    }
    if isinstance(value, OwnGuide):  # `fit` may have added one
        found["parameter_guide"] = describe(value.part("parameter_guide"), "parameter_guide")
    return found


def describe(value: Any, slot: str) -> Any:
    """`value` as tensors and plain values. `slot` is the field that holds it."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, list | tuple):
        return [describe(item, slot) for item in value]
    if isinstance(value, dict):
        return {"part": "table", "entries": {name: describe(item, slot) for name, item in value.items()}}
    if (prior := named_priors.describe(value)) is not None:
        return {"part": "prior", "family": prior[0].lower(), "arguments": prior[1:]}
    if type(value) in _FAMILY_OF:
        return {"part": "autoguide", "family": _FAMILY_OF[type(value)]}
    if isinstance(value, Encoder):  # the guide's other fields say all about it
        return None
    if type(value) not in _PART_OF or not _is_plain(value):
        return _own(value, slot)
    found = {"part": _PART_OF[type(value)]}
    for field in PARTS[found["part"]].fields.split():
        found[field] = describe(getattr(value, field), slot if field == "inner" else field)
    return found


@dataclass
class Builder:
    """The inverse of `describe`. It takes what it uses out of the user's `own` parts. Guides need the `model`."""

    own: dict[str, Any]
    data: Observations | None
    model: Any = None

    def __call__(self, description: Any) -> Any:
        if isinstance(description, list):
            return [self(item) for item in description]
        if not isinstance(description, dict):
            return description
        name = description["part"]
        if name == "table":
            return {key: self(item) for key, item in description["entries"].items()}
        if name == "prior":
            return named_priors.build(PRIORS[description["family"]], *description["arguments"])
        if name == "autoguide":
            return AUTOGUIDES[description["family"]](self.model.priors)
        if name == "own":
            return self._own(description)
        kind, fields = PARTS[name]
        if issubclass(kind, Guide) and "guide" in self.own and description.get("start") is None:
            return self._own_guide(description)
        arguments = {field: self(description[field]) for field in fields.split()}
        if kind is StateSpaceModel:
            arguments["initial"] = _as_module(arguments["initial"], arguments["units"])
        return kind(self.model, **arguments) if issubclass(kind, Guide) else kind(**arguments)

    def _own(self, description: dict[str, Any]) -> Any:
        slot, given = description["slot"], self.own.get(description["slot"])
        is_made = slot in _MADE_FROM
        if slot not in self.own or (is_made and (isinstance(given, nn.Module) or not callable(given))):
            remedy = (
                f"its class, or a function that builds it from {_MADE_FROM[slot]}" if is_made else "it again"
            )
            raise ValueError(
                f"This fit uses your own {slot} ({description['was']}), and files hold no code. "
                f"Pass {remedy}: load(path, {slot}=...)."
            )
        if slot == "guide":
            return self._own_guide(description)
        return self.own.pop(slot)(self.model.priors) if is_made else self.own.pop(slot)

    def _own_guide(self, description: dict[str, Any]) -> Guide:
        """The trained guide is the user's to make if it is their own, or if they pass what `fit` was given."""
        guide = made_by(self.own.pop("guide"), self.model, self.data)
        auto = description.get("parameter_guide")
        if auto is not None and (guide.autoguide is None or auto["part"] == "autoguide"):
            guide.parameter_guide = self(auto)
        return guide


def _as_module(initial: Any, units: Units) -> nn.Module:
    """The user passes their own first state as `fit` took it."""
    if isinstance(initial, Mapping):
        return by_state(initial, units)
    return initial if isinstance(initial, nn.Module) else FixedInitial(initial, len(units.loc))
