"""The paper's amortised guides: the LSTM variational auto-encoder, and its Dirac limit."""

from __future__ import annotations

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..compat import own_parameters
from ..model.batch import Batch, parents_of
from ..model.bound import BoundModel
from ..model.fields import ring_radius
from ..model.initial import DENSE_STATES
from ..model.state_space import StateSpaceModel
from ..model.transition import ProcessNoise
from . import inputs
from .analysis import Analysis
from .base import Guide, linearise
from .encoder import CODE, PRESETS, Encoder, Sizes
from .heads import Encoding
from .proposal import Gaussian, Proposal


class BiLSTMGuide(Guide):
    """DAODEN's inference model: a bidirectional LSTM, and a decoder that corrects the model's forecast.

        h_k = BiLSTM(x, mask)_k                    what the past and the future say about time k
        z_0 ~ N(μ(h_0), Σ(h_0))
        z_k ~ N(f + G (m - f) + s a, (s b)²)       f = Fⁿ(z_{k-n})

    The target m, the gain G and the width s are read from h_k; a and b come from a layer that also reads f.

    It is amortised: it serves sequences and lengths that it was not trained on. For a convolutional
    field, all sites share one small network that reads its neighbours.

    Args:
        model: the model whose forecasts it corrects.
        hidden_size: of the LSTMs.
        stride: time steps per LSTM step; by default up to 4, where the signal is slow enough.
        preset: `"lorenz63"`, `"lorenz96"` or `"legendre"` for the sizes of the paper's appendix.
        parameter_guide: an autoguide of `model.priors`, if the model has `PyroSample` attributes.
    """

    neighbours: Tensor
    columns: Tensor
    correction: Tensor

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        hidden_size: int = 32,
        stride: int | None = None,
        preset: str | None = None,
        parameter_guide: Any = None,
    ) -> None:
        super().__init__(model, parameter_guide)
        units, states = model.units, model.state_dim
        if preset is not None and preset not in PRESETS:
            raise ValueError(f"preset must be one of {list(PRESETS)}, not {preset!r}.")
        if stride is None:
            stride = min(4, max(1, round(units.time_scale / units.dt / 2.5)))
        for name, value in (("hidden_size", hidden_size), ("stride", stride)):
            if not isinstance(value, int) or value < 1:
                raise ValueError(f"{name} must be a positive integer, not {value!r}.")
        self.hidden_size, self.stride, self.preset = hidden_size, stride, preset

        radius: Any = ring_radius(model.transition)
        self.ring = preset is None and radius is not None and len(units.channel_names) == states
        own = torch.arange(states)[:, None]
        if self.ring:
            neighbours = (own + torch.arange(-radius, radius + 1)) % states
        else:
            neighbours = own.T.repeat(states, 1) if states <= DENSE_STATES else own
        self.register_buffer("neighbours", neighbours, persistent=False)

        sizes = Sizes(hidden_size, 1, (hidden_size, CODE), 0 if self.ring else 8, stride)
        sizes = sizes if preset is None else PRESETS[preset]
        group, reach = 1 if self.ring else states, neighbours.shape[1]
        channels, context = len(units.channel_names), torch.arange(1 + len(units.control_names))
        seen = neighbours if self.ring else torch.arange(channels)[None]
        columns = [*(seen + k * channels for k in range(3)), (3 * channels + context).expand(len(seen), -1)]
        #: The features that each group of states reads.
        self.register_buffer("columns", torch.cat(columns, 1), persistent=False)
        outputs = group * (2 + reach) + sizes.decoder, group * (1 + (reach if reach == group else 1))
        self.encoder = Encoder(self.columns.shape[1], *outputs, sizes)
        #: The decoder's weights on the forecast, then its output layer.
        self.decoder = nn.Parameter(torch.zeros(3 * states, sizes.decoder))
        with torch.no_grad():
            self.decoder[:states].normal_(0, 1 / math.sqrt(states))
        #: The process noise that the guide was trained with, relative to the model's. Refinement sets it.
        self.register_buffer("correction", torch.ones(states))
        self.to(units.loc)

    def _encode(self, batch: Batch) -> Encoding:
        units = self.model.part("units")
        features = inputs.features(units, batch)
        guess = inputs.blur(units, inputs.first_guess(units, features, batch.lengths))
        return Encoding(*self.part("encoder")(features, self.columns, batch.lengths), guess, self.neighbours)  # type: ignore[call-arg]

    def posteriors(self, each: list[BoundModel], batch: Batch, n_step: int) -> list[Proposal]:
        encoding, states, span = self._encode(batch), len(self.neighbours), batch.span(n_step)
        w_in, w_out = own_parameters(self)["decoder"].split([states, 2 * states])
        proposals = []
        for bound in each:
            level, stretch = bound.noise_factors(span)
            mean, root, target, *rest = encoding.heads(level * self.correction, stretch)
            start, none = Gaussian(mean, root), target.new_empty((*target.shape[:-1], 0))
            analysis = Analysis(target, *rest, none, none, w_in.T, 0.1 * w_out, self.neighbours)  # type: ignore[call-arg]
            if bound.tape is None:
                path = torch.cat([start.mean.unsqueeze(1), target], 1)
                analysis = linearise(analysis, bound, parents_of(path, n_step), span)
            proposals.append(Proposal(bound, batch, n_step, start, analysis))
        return proposals


class MAPGuide(BiLSTMGuide):
    """The LSTM auto-encoder: a Dirac posterior at the decoder's mean. It takes `BiLSTMGuide`'s arguments.

    Under `Trace_ELBO` the loss is the negative log-joint at that trajectory, which falls without bound
    as Q or R shrink to zero around it. So this guide changes `model`: it raises the floor of a learned Q to
    `noise_floor` standard deviations of the state per √(time scale). Give the model `obs_std`, too.
    """

    has_density = False

    def __init__(self, model: StateSpaceModel, *, noise_floor: float = 0.1, **options: Any) -> None:
        super().__init__(model, **options)
        self.noise_floor = noise_floor
        noise, units = getattr(model.transition, "noise", None), model.units
        if isinstance(noise, ProcessNoise) and noise.log_level.requires_grad:
            noise.floor.clamp_(min=noise_floor * math.sqrt(units.dt / units.time_scale))

    def _site(self, each: list[BoundModel], particles: torch.Size, batch: Batch, n_step: int) -> Any:
        modes = torch.stack([proposal.mean_path() for proposal in self.posteriors(each, batch, n_step)])
        return dist.Delta(modes.reshape(particles + modes.shape[1:]), event_dim=2, validate_args=False)
