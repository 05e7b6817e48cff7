"""What a user's guide says of a batch, as a distribution of the model's states."""

from __future__ import annotations

import math
from itertools import takewhile
from typing import Any

import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...data.observations import Observations
from ...data.plates import is_over_sequences
from ...model import contract
from ...model.batch import Batch
from ...model.bound import BoundModel
from ...model.distributions import OverSequences
from ...model.positive import flags
from ...model.priors import priors_in
from ..base import Unserved
from .program import Program
from .runs import FAILURES, Centring, first_line, sites_of


class Answer(OverSequences):
    """The model's states for `batch`, which is these `rows` of `data`, as a user's `program` draws them."""

    def __init__(
        self, program: Program, bound: BoundModel, batch: Batch, data: Observations, rows: Any
    ) -> None:
        self.program, self.bound, self.batch = program, bound, batch
        self.data, self.rows = data, rows
        self.given = {
            path: bound.values[key] for path, key in priors_in(bound.model).items() if key in bound.values
        }
        self._drawn: tuple[Tensor, Tensor] | None = None
        super().__init__((len(batch), batch.steps, len(bound.loc)))

    def _sites(self, handler: Any = None) -> Any:
        try:
            return sites_of(self.program, self.data, self.given, handler)
        except FAILURES as error:
            raise Unserved(f"it failed ({first_line(error)})") from error

    def _states(self, values: Tensor) -> Tensor:
        """From the guide's values for `data`. The last state of each sequence is held over its padding."""
        times = torch.minimum(torch.arange(self.batch.steps), self.batch.lengths.cpu()[:, None] - 1)
        values = values[..., self.rows, :, :][..., torch.arange(len(times))[:, None], times, :]
        if not values.isfinite().all():
            raise Unserved("its draws are not finite, as where missing values reach its network")
        return self.bound.to_states(values.to(self.bound.loc))

    def mean_path(self) -> Tensor:
        """The trajectory for which each site takes its mean."""
        return self._states(self._sites(Centring())["z"]["value"])

    def _draws(self, count: int) -> tuple[Tensor, Tensor]:
        """Values and their log-densities: all at once if nothing else that is random comes before `z`."""
        sites = self._sites()
        if not contract.is_delta(sites["z"]) and not _drawn_before(sites, self.given):
            values = sites["z"]["fn"].sample((count,))
            return values, sites["z"]["fn"].log_prob(values)
        runs = [sites, *(self._sites() for _ in range(count - 1))]
        return torch.stack([run["z"]["value"] for run in runs]), torch.stack(list(map(_log_density, runs)))

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        values, log_q = self._draws(math.prod(sample_shape))
        z = self._states(values).reshape(self.shape(sample_shape))
        logarithms = flags(self.bound.units.positive, z) & self.batch.inside.unsqueeze(-1)
        log_q = log_q[:, self.rows].reshape(z.shape[:-2]).to(z) + z.where(logarithms, 0.0).sum((-2, -1))
        self._drawn = z, log_q
        return z

    def log_prob(self, value: Tensor) -> Tensor:
        assert self._drawn is not None and self._drawn[0] is value, "only a draw's own density is known"
        return self._drawn[1]


def _drawn_before(sites: Any, given: dict[str, Tensor]) -> bool:
    """Whether a site before `z` is random. An autoguide's are not, once the priors' values are `given`."""
    earlier = takewhile(lambda site: site["name"] != "z", sites.values())
    latent = [
        site
        for site in earlier
        if site["type"] == "sample" and not (site["is_observed"] or site_is_subsample(site))
    ]
    return any(
        is_over_sequences(site) or not (given and site["infer"].get("is_auxiliary")) for site in latent
    )


def _log_density(sites: Any) -> Tensor:
    """log q(z) of each sequence, given the guide's other sites."""
    z = sites["z"]
    behind = filter(is_over_sequences, contract.auxiliaries(sites)) if contract.is_delta(z) else ()
    return sum((site["fn"].log_prob(site["value"]) for site in behind), z["fn"].log_prob(z["value"]))
