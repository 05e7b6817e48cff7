"""The paper's amortised guides: the LSTM variational auto-encoder, and its Dirac limit."""

from __future__ import annotations

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..arguments import check_options, suggesting
from ..compat import own_parameters
from ..model import inputs
from ..model.batch import Batch, parents_of
from ..model.bound import BoundModel
from ..model.emission import Emission
from ..model.fields import ring_radius
from ..model.given_start import ByState
from ..model.initial import DENSE_STATES
from ..model.process_noise import ProcessNoise
from ..state_space import StateSpaceModel
from . import messages
from .analysis import Analysis
from .base import Guide, linearise, secant
from .encoder import CODE, PRESETS, Encoder, Sizes
from .first_state import first_state
from .guess import with_hidden_states
from .heads import Encoding
from .lookahead import Lookahead
from .own_encoder import MakeEncoder, OwnEncoder
from .proposal import Gaussian, Proposal

_TETHER = 0.1  # information per step; at first, nothing else holds a draw near the path in a gap
_FIRST_SPREAD = 4.0  # the network's Gaussian for z_0 stands for the prior, and so starts as wide as the data


class BiLSTMGuide(Guide):
    """DAODEN's inference model: a bidirectional LSTM, and a decoder that corrects the model's forecast.

        h_k = BiLSTM(x, mask)_k                    what the past and the future say about time k
        z_0 ~ N(μ(h_0), Σ(h_0))
        z_k ~ N(f + G (m - f) + s a, (s b)²)       f = Fⁿ(z_{k-n})

    The LSTMs give a path m. The gain G and the width s are those of the model linearised along that path, so they
    suit any process noise; `guides.messages` derives them. a and b come from a layer that reads h_k and f.
    For a ring, over twelve states, a `preset`, or your own transition or emission,
    G and s are read from h_k too.

    It is amortised: it serves sequences and lengths that it was not trained on. For a convolutional
    field, all sites share one small network that reads its neighbours.

    Args:
        model: the model whose forecasts it corrects.
        hidden_size: of each of the two LSTMs. An `encoder` is asked for twice as many outputs.
        stride: time steps per LSTM step; by default up to 4, where the signal is slow enough.
        preset: `"lorenz63"`, `"lorenz96"` or `"legendre"` for the sizes of the paper's appendix.
        parameter_guide: an autoguide of `model.priors`, if the model has `PyroSample` attributes.
        encoder: your own network for h, in place of the LSTMs. `encoder(inputs, outputs)` makes a module that maps
            features `(sequence, time, inputs)` and lengths `(sequence,)` to `(sequence, time, outputs)`.
    """

    neighbours: Tensor
    columns: Tensor
    correction: Tensor
    is_trained = True

    @suggesting
    def __init__(
        self,
        model: StateSpaceModel,
        *,
        hidden_size: int = 32,
        stride: int | None = None,
        preset: str | None = None,
        parameter_guide: Any = None,
        encoder: MakeEncoder | None = None,
    ) -> None:
        super().__init__(model, parameter_guide)
        units, states = model.units, model.state_dim
        if preset is not None and preset not in PRESETS:
            raise ValueError(f"preset must be one of {list(PRESETS)}, not {preset!r}.")
        if encoder is not None and (preset is not None or stride not in (None, 1)):
            raise ValueError("preset and stride shape the LSTMs, which encoder replaces. Leave them out.")
        if stride is None:
            stride = min(4, max(1, round(units.time_scale / units.dt / 2.5))) if encoder is None else 1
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
        parts = BoundModel.of(model, {})
        known = parts.noise is not None and isinstance(parts.observation, Emission)
        #: Whether gain and width come from the model, and not from the network.
        self.sweeps = known and preset is None and not self.ring and states <= DENSE_STATES
        first_outputs = group * (1 + (reach if reach == group else 1))
        reads, outputs = self.columns.shape[1], self._outputs(self.sweeps, sizes)
        self.encoder = (
            Encoder(reads, outputs, first_outputs, sizes)
            if encoder is None
            else OwnEncoder(encoder, reads, 2 * hidden_size, outputs, first_outputs)
        )
        #: The decoder's weights on the forecast, then its output layer.
        self.decoder = nn.Parameter(torch.zeros(3 * states, sizes.decoder))
        with torch.no_grad():
            self.decoder[:states].normal_(0, 1 / math.sqrt(states))
        #: The process noise that the guide was trained with, relative to the model's. Refinement sets it.
        self.register_buffer("correction", torch.ones(states))
        self.to(units.loc)
        self.register_load_state_dict_pre_hook(_make_room_for_state)

    def _outputs(self, sweeps: bool, sizes: Sizes) -> int:
        states, reach = self.neighbours.shape
        return (1 if self.ring else states) * (2 if sweeps else 2 + reach) + sizes.decoder

    def make_room(self, parameter: nn.Parameter, stored: Tensor) -> None:
        """Weights that were trained to give the gain, as all were up to format 2, go on giving it."""
        encoder = self.part("encoder")
        resizable = isinstance(encoder, Encoder) and parameter is encoder.weights and not self.ring
        for sweeps in (False, True) if resizable else ():
            if encoder.resize(self._outputs(sweeps, encoder.sizes), stored.numel()):
                self.sweeps = sweeps

    def follow_noise(self, ratio: Tensor) -> None:
        self.correction /= ratio  # the network's gains follow the noise, and would drop with it

    def _encode(self, batch: Batch) -> Encoding:
        units = self.model.part("units")
        features = inputs.features(units, batch)
        outputs, first = self.part("encoder")(features, self.columns, batch.lengths)
        gains = self.neighbours[:, :0] if self.sweeps else self.neighbours
        return Encoding(outputs, first, inputs.smooth_guess(units, features, batch.lengths), gains)

    def _analysis(self, target: Tensor, gain: Tensor, width: Tensor, drive: Tensor) -> Analysis:
        states, none = len(self.neighbours), target.new_empty((*target.shape[:-1], 0))
        w_in, w_out = own_parameters(self)["decoder"].split([states, 2 * states])
        return Analysis(target, gain, width, drive, none, none, w_in.T, 0.1 * w_out, self.neighbours)

    def _with_learned_gain(
        self, encoding: Encoding, bound: BoundModel, batch: Batch, n_step: int
    ) -> Proposal:
        span = batch.span(n_step)
        level, stretch = bound.noise_factors(span)
        noise = level * self.correction * stretch
        mean, root = encoding.first_state()
        target, gain, width, drive = encoding.later_states()
        gain, width = encoding.gain(gain, noise), noise * width
        analysis = self._analysis(target, gain, width, drive)
        if bound.tape is None:
            path = torch.cat([mean.unsqueeze(1), target], 1)
            analysis = linearise(analysis, bound, parents_of(path, n_step), span)
        start = Gaussian(mean, root)
        if isinstance(bound.initial, ByState):
            dense = root if root.shape[-1] > 1 else torch.diag_embed(root[..., 0])
            start = first_state(bound, batch, Gaussian(mean, dense))
        return Proposal(bound, batch, n_step, start, analysis)

    def _with_sweep(self, encoding: Encoding, bound: BoundModel, batch: Batch, n_step: int) -> Proposal:
        span, ones = batch.span(n_step), torch.ones_like(self.correction)
        encoding = encoding._replace(guess=with_hidden_states(encoding.guess, bound, batch))
        mean, root = encoding.first_state()
        target, _, tether, drive = encoding.later_states()
        tether = tether * batch.active.unsqueeze(-1)
        path = torch.cat([mean.unsqueeze(1), target], 1)
        before = parents_of(path, n_step).contiguous()
        forecast, jacobian = secant(bound, before, span)
        variance = (bound.standard_noise(before, forecast, span) * self.correction).square().expand_as(target)

        information, score = messages.of_readings(bound, batch, path)
        information = information + torch.diag_embed(pad(_TETHER * tether.square(), (0, 0, 1, 0)))
        offset = forecast - target
        found = messages.sweep(jacobian, offset, variance, information, score, n_step)
        width = (1 / variance + found.information[:, 1:].diagonal(dim1=2, dim2=3).to(variance)).rsqrt()
        analysis = self._analysis(target, variance.unsqueeze(-1) * found.ahead, width, drive)
        if bound.tape is None:
            analysis = analysis.along(before, forecast, jacobian)
        shocks = Gaussian(variance * found.pull / width, ones.unsqueeze(-1))
        start = first_state(bound, batch, Gaussian(mean, _FIRST_SPREAD * root), found)
        lookahead = Lookahead(path, jacobian, offset, found.ahead, found.pull, n_step)
        return Proposal(bound, batch, n_step, start, analysis, shocks, lookahead)

    def posteriors(self, each: list[BoundModel], batch: Batch, n_step: int) -> list[Proposal]:
        encoding = self._encode(batch)
        propose = self._with_sweep if self.sweeps else self._with_learned_gain
        return [propose(encoding, bound, batch, n_step) for bound in each]


def _make_room_for_state(guide: BiLSTMGuide, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if f"{prefix}encoder.weights" in state and isinstance(guide.part("encoder"), Encoder):
        guide.make_room(guide.part("encoder").weights, state[f"{prefix}encoder.weights"])


class MAPGuide(BiLSTMGuide):
    """The LSTM auto-encoder: a Dirac posterior at the decoder's mean. It takes `BiLSTMGuide`'s arguments.

    Under `Trace_ELBO` the loss is the negative log-joint at that trajectory, which falls without bound
    as Q or R shrink to zero around it. So this guide changes `model`: it raises the floor of a learned Q to
    `noise_floor` standard deviations of the state per √(time scale). Give the model `obs_std`, too.
    """

    has_density = False
    is_point = True

    def __init__(self, model: StateSpaceModel, *, noise_floor: float = 0.1, **options: Any) -> None:
        check_options(options, MAPGuide, BiLSTMGuide)
        super().__init__(model, **options)
        self.noise_floor = noise_floor
        noise, units = getattr(model.transition, "noise", None), model.units
        if isinstance(noise, ProcessNoise) and noise.log_level.requires_grad:
            noise.floor[: units.shown].clamp_(min=noise_floor * math.sqrt(units.dt / units.time_scale))

    def _site(self, each: list[BoundModel], particles: torch.Size, batch: Batch, n_step: int) -> Any:
        modes = torch.stack([proposal.mean_path() for proposal in self.posteriors(each, batch, n_step)])
        return dist.Delta(modes.reshape(particles + modes.shape[1:]), event_dim=2, validate_args=False)
