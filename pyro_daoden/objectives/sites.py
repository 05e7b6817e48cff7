"""Sort the sites of a model and its guide by how an objective with particles must count them.

A bound is a sum over sequences of the log of a mean over particles. A site in a plate over the sequences belongs to
each particle's weight. Any other is shared by the particles, and is added once, outside.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..compat import SampleHandler, is_deterministic
from ..data.plates import by_time, is_over_sequences
from ..model.contract import is_delta
from ..model.distributions import broadcast
from ..model.positive import OfValues, to_states


class Particles(SampleHandler):
    """Draws `count` values per sequence of `z`, and of each latent site in a plate from `Observations.plate`."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def on_sample(self, site: Any) -> None:
        if is_per_particle(site):
            site["fn"] = site["fn"].expand(broadcast((self.count, 1), site["fn"].batch_shape))


def is_per_particle(site: Any) -> bool:
    """Whether each particle has its own value at this site of a guide."""
    return not site["is_observed"] and (site["name"] == "z" or is_over_sequences(site)) and _depth(site) < 2


class Sites(NamedTuple):
    """The sites `z` of the guide (`q`) and of the model, the site `x`, and log p - log q of all others.

    Of those, `weighed` is the part in each particle's weight, on the scale of `x`, and `shared` is the rest.
    `drawn` are the guide's sites that have a density and a value per particle.
    """

    q: Any
    z: Any
    x: Any
    weighed: Any
    shared: Any
    drawn: list[Any]

    @property
    def kl_weight(self) -> Any:
        """The annealing factor: what scales `z` but not `x`."""
        return self.z["scale"] / self.x["scale"]

    @property
    def scale(self) -> Any:
        """What each sequence counts for."""
        return self.x["scale"] if self.x["mask"] is None else self.x["scale"] * self.x["mask"]

    def total(self, per_sequence: Tensor) -> Tensor:
        """Sum over sequences, with the shared sites. Minibatch scaling comes last, outside every log-sum-exp."""
        return (self.scale * per_sequence).sum() + self.shared


def log_prob(site: Any) -> Tensor:
    """The unscaled log-density of a site."""
    return site["fn"].log_prob(site["value"])


def time_log_prob(site: Any) -> Tensor:
    """The same for each time of a site that holds whole sequences."""
    distribution, value = site["fn"], site["value"]
    if is_delta(site):
        return log_prob(site).unsqueeze(-1).expand(value.shape[:-1]) / value.shape[-2]
    if hasattr(distribution, "time_log_prob"):
        return distribution.time_log_prob(value)
    if (steps := by_time(distribution)) is None:
        raise ValueError(
            f"The guide's {type(distribution).__name__} has no term per time. Make its times independent, as in "
            "Normal(loc, scale).to_event(2), or give it a method time_log_prob(value)."
        )
    return steps.log_prob(value)


def samples(trace: Any) -> dict[str, Any]:
    """The sites of `trace` that have a density, by name."""
    drawn = (site for site in trace.nodes.values() if site["type"] == "sample")
    return {site["name"]: site for site in drawn if not (site_is_subsample(site) or is_deterministic(site))}


def _depth(site: Any) -> int:
    """How many batch dimensions its plates take."""
    return max((-frame.dim for frame in site["cond_indep_stack"] if frame.vectorized), default=0)


def _plate_scale(site: Any) -> float:
    """How far its plates scale a site up, as Pyro reckons it."""
    return math.prod(frame.full_size / frame.size for frame in site["cond_indep_stack"] if frame.vectorized)


def _check_match(objective: str, model: dict[str, Any], guide: dict[str, Any]) -> None:
    for name, site in model.items():
        if not site["is_observed"] and name not in guide:
            raise ValueError(
                f"{objective} cannot weigh the site {name!r}, which the guide lacks. Sample it there."
            )
    for name, site in guide.items():
        if site["is_observed"]:  # a factor
            continue
        if not site["fn"].has_rsample and (name != "z" or torch.is_grad_enabled()):
            raise ValueError(f"{objective} needs reparameterised sites, and {name!r} is not. Use Trace_ELBO.")
        if site["infer"].get("is_auxiliary"):
            continue
        if name not in model or model[name]["is_observed"]:
            raise ValueError(
                f"{objective} cannot weigh the guide's site {name!r}, which is no latent site of the model. Leave it "
                'out, or give it infer={"is_auxiliary": True}.'
            )
        if site["fn"].event_shape != model[name]["fn"].event_shape:
            raise ValueError(
                f"Model and guide give the site {name!r} different events. Check their .to_event()."
            )


def _reads(term: Tensor, values: list[Tensor]) -> bool:
    """Whether `term` was computed from any of these `values`."""
    values = [value for value in values if value.requires_grad]
    if not (term.requires_grad and values):
        return False
    slopes = torch.autograd.grad(term.sum(), values, retain_graph=True, allow_unused=True)
    return any(slope is not None for slope in slopes)


def _is_weighed(site: Any, term: Tensor, shape: tuple[int, int]) -> bool:
    """Whether `term` is one number per particle and sequence. A plain `pyro.plate` shows that by its shape alone."""
    if _depth(site) != 1:
        return False
    return term.shape == shape or (is_over_sequences(site) and term.shape == shape[1:])


def _check_plate(objective: str, site: Any, x: Any) -> None:
    if not is_over_sequences(site) and site["scale"] != x["scale"] and _plate_scale(site) != _plate_scale(x):
        raise ValueError(
            f"{objective} cannot weigh the site {site['name']!r}, whose plate is not scaled to the data set as the "
            'minibatch is. Put it in `with data.plate("outcomes"):`.'
        )


def _in_states(site: Any) -> Any:
    return site | {"fn": site["fn"].states, "value": to_states(site["value"], site["fn"].positive)}


def sort(objective: str, model_trace: Any, guide_trace: Any, count: int) -> Sites:
    """The sites of traces with `count` particles. What the `objective` cannot weigh is refused."""
    model, guide = samples(model_trace), samples(guide_trace)
    if not ("z" in guide and "z" in model and "x" in model):
        raise ValueError(f"{objective} needs a StateSpaceModel and a guide for its site z, in that order.")
    # Pyro's messenger guides run the model itself, and so leave its observed sites in their traces.
    guide = {name: site for name, site in guide.items() if not (site["is_observed"] and name in model)}
    _check_match(objective, model, guide)
    q, z, x = guide["z"], model["z"], model["x"]
    particles = [site["value"] for site in guide.values() if is_per_particle(site)]
    others = [(1, site) for name, site in model.items() if name not in ("z", "x")]
    others += [(-1, site) for name, site in guide.items() if name != "z"]
    weighed = shared = 0.0
    for sign, site in others:
        with torch.enable_grad():  # the graph shows what a site has read
            term = scale_and_mask(log_prob(site), mask=site["mask"])
            is_weighed = _is_weighed(site, term, (count, x["value"].shape[-3]))
            mixes = count > 1 and not is_weighed and (term.dim() > _depth(site) or _reads(term, particles))
        if mixes:
            raise ValueError(
                f"{objective} cannot weigh the site {site['name']!r}, which reads the particles but has no single "
                'term per sequence. Put it in `with data.plate("outcomes"):` alone, with .to_event() for the rest.'
            )
        if is_weighed:
            _check_plate(objective, site, x)
            weighed = weighed + sign * site["scale"] / x["scale"] * term
        else:
            shared = shared + sign * (site["scale"] * term).sum()
    if isinstance(q["fn"], OfValues):  # the change from logarithms to values cancels between model and guide
        q, z = _in_states(q), _in_states(z)
    drawn = [site for site in (guide | {"z": q}).values() if is_per_particle(site) and not is_delta(site)]
    return Sites(q, z, x, weighed, shared, drawn)
