"""The Pyro model."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.nn import pyro_method
from torch import Tensor, nn

from .arguments import check_options
from .callers import user_level
from .compat import children, plates_in_progress
from .data import statistics
from .data.limits import Limit, censored_at
from .data.observations import Observations, with_interpolation, with_step
from .data.plates import SequencePlate
from .data.set_aside import Reading, glitches_in, without
from .isolation import isolated
from .marginal import log_marginal
from .model import defaults, doses, latent, noise_priors, totals
from .model.batch import Batch
from .model.bound import BoundModel
from .model.contract import GuideCheck
from .model.distributions import Measurements, Trajectory, broadcast, split_particles, stack
from .model.emission import GAUSSIANS
from .model.initial import FixedInitial
from .model.network import MLP, MLPField
from .model.ode.field import ode_in
from .model.ode.observed import Reader
from .model.positive import of_values, to_states
from .model.priors import Values, first_particle, prior_of, priors_in, starting_at
from .model.reading_noise import require_support
from .model.registry import Registered, check_name
from .model.scaling import Path
from .model.units import Units
from .modes import outside_inference_mode
from .search import UNCONFIRMED, Found, amounts, search
from .seeding import seeded


class Sample(NamedTuple):
    """The values of the sites: `z` `(..., sequence, time, state)` and `x` `(..., sequence, time, channel)`."""

    z: Tensor
    x: Tensor


def annealed(kl_weight: float) -> AbstractContextManager[Any]:
    """Scale the site `z`, which weights the KL term of the ELBO."""
    if not kl_weight > 0:
        raise ValueError(f"kl_weight must be positive, not {kl_weight!r}.")
    return nullcontext() if kl_weight == 1 else poutine.scale(scale=kl_weight)


class StateSpaceModel(Registered):
    """DAODEN's generative model, for hidden states z and observed channels x:

        z_0 ~ initial
        z_k ~ N(Fⁿ(z_{k-n}), diag Q)     Fⁿ is the field's RK4 flow over n steps; n = 1 before k = n
        x_k ~ N(H(z_k), diag R)          only the observed entries count

    The sites are `z`, a whole trajectory, and `x`, both in the plate `sequences`. `sample` hands
    their values to a larger model. The tutorial `7_plain_pyro.py` writes the same model with one site per time step.

    Args:
        transition: a `Transition`, or a module `(z, dt[, controls]) -> distribution` of the next state.
        emission: an `Emission`, or a module `z -> distribution` with independent channels.
        initial: an `InitialState`, a distribution, or a module that returns one.
        name: a fixed prefix in the parameter store, so that a new model takes over a saved store's values.

    `for_data` builds all three. Call the model with `Observations` or a tensor with NaNs; `n_step`
    selects the n-step prior and `kl_weight` anneals. `observations` is ignored: `ReweightedWakeSleep` passes
    it to model and guide alike.
    """

    stem = "model"

    def __init__(
        self,
        transition: nn.Module,
        emission: nn.Module,
        initial: Any,
        *,
        units: Units | None = None,
        name: str | None = None,
    ):
        check_name(name)
        super().__init__(name)
        #: How many guides of each kind have taken their names from this model's.
        self.guide_counts: Counter[str] = Counter()
        self.transition, self.emission = transition, emission
        self.initial = initial if isinstance(initial, nn.Module) else FixedInitial(initial)
        self.name_children()
        with poutine.block(), torch.random.fork_rng(devices=[]), torch.no_grad():
            self.units = units or Units.from_parts(transition, emission, self.initial)
        ode, units = ode_in(children(transition).get("field")), self.part("units")
        if ode is not None:
            ode.connect(units.control_names)
        for part in self.modules():
            if isinstance(part, Reader):
                part.connect(ode, units.state_names, units.control_names)
        #: Values of the field's parameters, by path, at which `for_data` found it to fit. The best come first.
        self.starts: list[dict[str, Tensor]] = []
        #: What its search has to say.
        self.search_notes: list[str] = []
        #: Those that `for_data` was given, by option.
        self.noise_priors: dict[str, Any] = {}
        #: The outliers in the data that it was fitted to.
        self.set_aside: list[Reading] = []
        #: Those of their sensors.
        self.limits: tuple[Limit, ...] = ()

    @classmethod
    @isolated
    def for_data(cls, data: Any, *, name: str | None = None, **options: Any) -> StateSpaceModel:
        """A model with units and starting values that suit `data`.

        Args:
            data: `Observations`, or anything they are made from.
            name: a fixed prefix in the parameter store.
            state_dim: the number of states; by default, of channels. More adds hidden states. Fewer
                learns the observation operator as a network.
            field: `"bilinear"`, `"conv"`, `"mlp"` or an `MLP` of your own size, an `ODE`, or a module `z -> dz/dt`
                (`(z, controls)` with controls).
            obs_std: the observation noise, one number or one per channel, or a prior on it. Learned if omitted.
                `{channel: level}` takes a number, a prior, or an expression like those of `observe`.
            degree: the degree of a polynomial field.
            physics: an `ODE` or a module like `field` to which the field is added as a residual.
            operator: a known H, as a `(channel, state)` matrix or a function; or `"linear"` for a learned matrix.
            observe: what channels measure, as `{channel: expression}`; by default the state of their name.
                `total(...)` is an expression's integral since the row before.
            emission: `"gaussian"`, `"student"`, `"lognormal"`, `"poisson"`, `"negbin"`, `{channel: family}` or a
                module. `"correlated"` is Gaussian, with learned correlations between the channels, and
                `"proportional"` has a part that grows with the signal. Without it, the noise is Gaussian, and `fit`
                chooses whether it is either, and has outliers.
            process_noise: `"network"`, `"constant"`, `"full"` for a constant one with correlations, or `"none"` for a
                known deterministic system. By default the network is used where there are enough data for it, and
                `fit` chooses among all four. A distribution is a prior on a constant noise per √(unit of time).
                `{state: level or prior}` is in those units too; 0 is none, and a state that is left out learns its
                level.
            initial: the prior on the first state, as a distribution or a module. Or `{state: value}`, each a number,
                a distribution, or an expression in parameters and controls.
            positive: True, False, or the states that stay above zero. By default, those that a log-normal or a
                count emission measures.
            shared_scale: whether the channels are of one kind, so that a faint one is not scaled up to the others.
            substeps: the fewest RK4 steps per typical time step; by default chosen from the data's time scale.
            dtype: `torch.float32` or `torch.float64`.
        """
        check_options(options, cls.for_data, defaults.build)
        data = as_observations(data)
        options = checked_options(data, options)
        if options.get("emission") in (None, "gaussian", "student", *GAUSSIANS):
            data = without(
                data, glitches_in(statistics.sample(data))
            )  # they would mislead the starting values
        for likeliest in statistics.interpolations(data)[:1]:
            data = with_interpolation(data, likeliest)
        return model_for(cls, data, name, options)

    @property
    def state_dim(self) -> int:
        """The number of states."""
        return len(self.part("units").loc)

    @property
    def has_priors(self) -> bool:
        """Whether any part has a `PyroSample` attribute."""
        return bool(priors_in(self))

    def hold_noise(self) -> None:
        """Keep the process noise low, so that a network with latent states must learn the long range.

        In your own loop, call it before each step of the first half, as `fit` does. It also keeps the
        noise of the readings from falling. Levels that you gave, or that have a prior, are left alone.
        """
        latent.hold_noise(BoundModel.of(self, {}))

    def name_for_guide(self, kind: str) -> str | None:
        """The name of the next guide of a `kind`, such as `lorenz_BiLSTMGuide0`; None if the model has none."""
        self.guide_counts[kind] += 1
        return f"{self.name}_{kind}{self.guide_counts[kind] - 1}" if self.prefix == self.name else None

    def observations(self, data: Any) -> Observations:
        """`data` as `Observations` that are checked against this model. Data without times get its time step.

        The readings that it has `set_aside` are missing, and those at its `limits` are censored.
        """
        units = self.part("units")
        if not isinstance(data, Observations):
            data = Observations(data, allow_unobserved=True)
        units.check(data)
        if units.interpolation != "hold" and not data.interpolation_given:
            data = with_interpolation(data, units.interpolation)
        data = data if data.timed or units.dt == 1 else with_step(data, units.dt)
        return without(censored_at(data, self.limits), self.set_aside)

    def prepare(self, data: Any) -> Batch:
        """`data` as tensors."""
        if torch.jit.is_tracing():  # a trace would keep the first batch's values and gaps for ever
            raise ValueError(
                "The model is compiled already and cannot be traced: use Trace_ELBO, not JitTrace_ELBO."
            )
        batch = Batch.of(self.observations(data), self.part("units").loc)
        family = getattr(self.part("emission"), "family", None)
        require_support(family, batch, self.part("units").channel_names)
        return batch

    def site_of(self, states: Any, batch: Batch) -> Any:
        """The distribution at the site `z`, which holds values, from one of the model's states."""
        positive = self.part("units").positive
        return of_values(states, positive, batch.inside.unsqueeze(-1)) if positive else states

    def priors(self, *_: Any, **__: Any) -> dict[str, Tensor]:
        """Sample the `PyroSample` attributes alone: the model to give to an autoguide."""
        draws: dict[str, Tensor] = {}
        values: Values = {}
        single: Values = {}  # one particle, so that a hierarchical prior shows its own shape
        for path, key in priors_in(self).items():
            prior = prior_of(*key, given=single)
            if isinstance(prior, Tensor):
                continue
            prior = prior_of(*key, prior.event_dim, given=values)
            draws[path] = values[key] = pyro.sample(path, prior)
            single[key] = first_particle(values[key], prior)
        return draws

    def marginal(self, data: Any) -> dict[str, Tensor]:
        """A Pyro model of `data` with the states integrated out, for `NUTS`, `HMC`, autoguides and `SVI`.

        It has the sites of `priors`, whose values it returns, and the factor `x`. What has no prior is a
        `pyro.param`. The factor is exact for linear-Gaussian models and, unless many first states are unknown, for
        `process_noise="none"`. Otherwise it is Laplace's approximation. It is -inf where the field overflows.
        """
        data = self.observations(data)
        self.declare()
        with starting_at(self.found_values):
            draws = self.priors()
        each, shape = self.particles(draws)
        plates = [plate for plate in plates_in_progress() if not isinstance(plate, SequencePlate)]
        if shape.numel() > math.prod(plate.subsample_size for plate in plates):
            raise _per_sequence_error(shape)
        with outside_inference_mode():
            pyro.factor("x", log_marginal(each, data).reshape(shape))
        return draws

    def found_values(self) -> dict[str, Tensor]:
        """Where to start, by site: the field at the search's best mode, and noise levels that suit the data."""
        found = (self.starts or [{}])[0] | noise_priors.starting_values(self)
        return {path: value.to(self.part("units").loc) for path, value in found.items()}

    def bind(self, draws: dict[str, Tensor] | None = None) -> tuple[list[BoundModel], torch.Size]:
        """The model under these draws of the priors: one per particle, and the particles' shape."""
        each, shape = self.particles(draws)
        if shape[-1:].numel() > 1:  # the last dimension is that of the plate `sequences`
            raise _per_sequence_error(shape)
        return each, shape[:-1]

    def particles(self, draws: dict[str, Tensor] | None) -> tuple[list[BoundModel], torch.Size]:
        """The model under each of these draws, and their batch shape."""
        self.name_children()
        like, values, shapes = self.part("units").loc, {}, {}
        single: Values = {}
        for path, key in priors_in(self).items():
            prior = prior_of(*key, given=single)
            if isinstance(prior, Tensor):
                continue  # a function of other parameters, which the module evaluates itself
            if draws is None or path not in draws:
                raise ValueError(
                    f"{path} has a prior, but the guide has no value for it. Let it run AutoNormal(model.priors) "
                    "first, as BiLSTMGuide(model, parameter_guide=AutoNormal(model.priors)) does."
                )
            value = draws[path].to(like)
            shapes[key] = value.shape[: value.dim() - prior.event_dim], prior.event_shape
            values[key], single[key] = value, first_particle(value, prior)
        if not any(leading for leading, _ in shapes.values()):
            return [BoundModel.of(self, values)], torch.Size()
        shape = broadcast((), *(leading for leading, _ in shapes.values()))
        columns = {
            key: values[key].expand(shape + event).reshape(-1, *event) for key, (_, event) in shapes.items()
        }
        each = [{key: column[k] for key, column in columns.items()} for k in range(shape.numel())]
        return [BoundModel.of(self, own) for own in each], shape

    @pyro_method
    def sample(
        self, data: Any, *, n_step: int = 1, kl_weight: float = 1.0, observations: Any = None
    ) -> Sample:
        """Issue the sites of `model(data)`, and return `(z, x)` for the rest of a larger model to read.

        Under an objective with particles, `z` has them as a leading dimension. So index it from the right, as in
        `z[..., -1, 0]`.
        """
        batch, units = self.prepare(data), self.part("units")
        self.declare()
        # Vectorised particles that differ in the priors' values have a model each. Otherwise there is one.
        models, particles = self.bind(self.priors())
        with batch.source.plate():
            trajectory = stack([Trajectory(bound, batch, n_step) for bound in models], particles)
            with annealed(kl_weight), GuideCheck(batch, units):
                z = pyro.sample("z", self.site_of(trajectory, batch))  # p(z_0) ∏ p(z_k | z_{k-n})
            trajectory.check(z)
            states = to_states(z, units.positive)
            paths = split_particles(states, particles) if particles else [states]
            readings = [
                Measurements(bound.emit(path.to(bound.loc), batch.conditions), batch.mask)
                for bound, path in zip(models, paths)
            ]
            x = pyro.sample("x", stack(readings, particles), obs=batch.values)  # ∏ p(x_k | z_k)
        return Sample(z, x)

    def forward(
        self, data: Any, *, n_step: int = 1, kl_weight: float = 1.0, observations: Any = None
    ) -> Tensor:
        return self.sample(data, n_step=n_step, kl_weight=kl_weight).x


def _per_sequence_error(shape: torch.Size) -> ValueError:
    return ValueError(
        f"All sequences share the model's parameters, but these were given values of the batch shape {tuple(shape)}. "
        "For a value per sequence, make the parameter a PerSequence of an ODE, or pass known values as a control."
    )


def checked_options(data: Observations, options: dict[str, Any], choosing: bool = True) -> dict[str, Any]:
    """Those of `for_data` as they are built, once it is clear that they do not misread the data.

    If `choosing`, amounts that multiply become positive.
    """
    doses.refuse_as_rates(data, options.get("field"), options.get("physics"))
    options = totals.written_out(data, options)
    if choosing and amounts.is_open(options):
        by_state = options | {"initial": options.get("initial") or {}}
        return options | amounts.as_positive(rough_model(data, None, by_state), data)
    return options


def _at_a_draw(transition: nn.Module, emission: nn.Module, initial: nn.Module, units: Units) -> BoundModel:
    model = StateSpaceModel(transition, emission, initial, units=units)
    with poutine.block(), seeded(0):
        bound = model.bind(model.priors())[0][0]
    model.withdraw()
    return bound


def rough_model(data: Observations, path: Path | None, options: dict[str, Any]) -> BoundModel:
    """One to search on, at a draw of its priors and without those of the noise. A `path` gives it its units."""
    return _at_a_draw(*defaults.build(data, path, **options))


def model_for(
    kind: type[StateSpaceModel],
    data: Observations,
    name: str | None,
    options: dict[str, Any],
    plain_states: bool = False,
    plain_networks: bool = False,
    found: Found | None = None,
) -> StateSpaceModel:
    """`StateSpaceModel.for_data`. Known equations are built twice: the first model finds the scales of the second.

    That search is left out if its result is `found` already.
    """
    transition, emission, initial, units = defaults.build(data, None, plain_states, plain_networks, **options)
    built_in = all(isinstance(options.get(part) or "", str | MLP) for part in ("field", "physics"))
    if found is None and not (plain_states or built_in):
        found = search(_at_a_draw(transition, emission, initial, units), data)
    if found is not None:
        if found.steps.implicit and options.get("dtype") is None:  # fast and slow rates nearly cancel
            options = options | {"dtype": torch.float64}
        transition, emission, initial, units = defaults.build(data, found.path, **options)
        transition.solver = found.steps
    defaults.whiten(transition, units, data)
    if not transition.noise.deterministic:
        transition.noise_step = min(transition.max_step or math.inf, units.dt / transition.least_steps)
    model = kind(transition, emission, initial, units=units, name=name)
    model.starts = [] if found is None else found.starts
    if found is not None and not found.confirmed:
        model.search_notes = [UNCONFIRMED]
        warnings.warn(UNCONFIRMED, stacklevel=user_level())
    noise_priors.attach(model, noise_priors.given_in(options, units))
    if units.latent:
        assert isinstance(transition.field, MLPField)
        latent.start_linear(transition.field, units, data)
        model.hold_noise()
    return model


def as_observations(data: Any) -> Observations:
    """`data` itself, or `Observations` made from it."""
    return data if isinstance(data, Observations) else Observations(data)
