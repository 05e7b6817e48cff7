"""A model's parameters as one unconstrained vector θ, for second-order methods."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import biject_to, transform_to
from torch.distributions.transforms import identity_transform

from .. import kernels
from ..compat import own_constraints, own_parameters, own_priors
from ..data.span import Span
from . import noise_priors
from .bound import BoundModel
from .covariance import Covariance
from .differences import NUDGE
from .families import describe
from .fields import PolynomialField
from .joint import Joint
from .network import network_modules
from .operators import MLPOperator
from .priors import Values, prior_of, priors_in, substituted
from .registry import modules_in
from .vectorised import over_rows
from .whitening import Whitening

#: What an entry of θ does: it shapes the field, sets the process or the observation noise, lets the process
#: noise depend on the state, or changes the coordinates in which a learned observation operator reads it.
#: Newton's method leaves any other alone.
FIELD, PROCESS_NOISE, OBS_NOISE = "field", "process noise", "observation noise"
NOISE_NETWORK, COORDINATES, OTHER = "variance network", "coordinates", "other"
MAX_COEFFICIENTS = 2_500  # Newton's matrix is dense
_SMALLEST_SIZE = 1e-2  # differences are relative to a parameter, but not to one that happens to be zero
_PROBES = 4  # states at which a parameter's role is found out


class Entry(NamedTuple):
    """The attribute `name` of `module`, at `path` in the model, is `transform` of a stretch of θ.

    `tied` are the other attributes that hold the same parameter.
    """

    path: str
    module: Any
    name: str
    transform: Any
    role: str
    has_prior: bool = False
    tied: tuple[tuple[nn.Module, str], ...] = ()


class Group(NamedTuple):
    """Coefficients that share the width of a Gaussian prior. A network's weights have no degrees."""

    path: str
    degree: int = 0
    own_degree: int = 0


class CoefficientPosterior(NamedTuple):
    """A Gaussian over the field's part of θ: `mean + factor · ε`.

    `in_noise` says that the process noise stands for this uncertainty, and for nothing else. `joint` is the
    posterior of all parameters, where that is known. With `as_shocks`, reconstructions draw that noise in place of the
    coefficients, so that files up to format 6 keep their numbers.
    """

    mean: Tensor
    factor: Tensor
    in_noise: bool = False
    joint: Joint | None = None
    as_shocks: bool = False

    @property
    def replaces_noise(self) -> bool:
        """Whether draws of the coefficients take the place of the process noise."""
        return self.in_noise and not self.as_shocks


def entries_below(bound: BoundModel, root: nn.Module | None, role: str) -> list[Entry]:
    """The trainable parameters of one of the model's modules, and then its `PyroSample` attributes."""
    if root is None:
        return []
    paths = {module: path for path, module in modules_in(bound.model)}
    found: dict[Tensor, Entry] = {}
    for _, module in modules_in(root):
        constraints = own_constraints(module)
        for stored, parameter in own_parameters(module).items():
            if parameter is None or not parameter.requires_grad or isinstance(module, Whitening):
                continue
            bare = stored.removesuffix("_unconstrained")
            name, transform = (
                (bare, transform_to(constraints[bare]))
                if bare in constraints
                else (stored, identity_transform)
            )
            first = found.setdefault(
                parameter, Entry(f"{paths[module]}.{name}", module, name, transform, role)
            )
            if (first.module, first.name) != (module, name):
                found[parameter] = first._replace(tied=(*first.tied, (module, name)))
    entries = list(found.values())
    for module, name in priors_in(root).values():
        if (module, name) in bound.values:
            with substituted(bound.values):
                transform = biject_to(prior_of(module, name).support)
            path = f"{paths[module]}.{name}".lstrip(".")
            entries.append(Entry(path, module, name, transform, role, has_prior=True))
    return entries


def probe_states(bound: BoundModel) -> Tensor:
    """A few fixed, typical states `(probe, 1, state)`."""
    white = torch.rand(_PROBES, 1, len(bound.loc), generator=torch.Generator().manual_seed(0)) - 0.5
    return bound.natural(white.to(bound.loc))


def probe_span(bound: BoundModel) -> Span:
    """One typical step from each of the `probe_states`."""
    controls = bound.units.typical_controls
    return Span(bound.loc.new_full((_PROBES, 1, 1), bound.units.dt), controls.repeat(_PROBES, 1, 1, 1))


@torch.no_grad()
def noise_entries(bound: BoundModel) -> Iterator[Entry]:
    """The parameters that change how far a step or a reading scatters, but not around what."""
    z, span = probe_states(bound), probe_span(bound)

    def moments(model: BoundModel, role: str) -> tuple[Tensor, Tensor]:
        if role == OBS_NOISE:
            family = describe(model.emit(z, None))
            correlation = [] if family.correlation is None else [family.correlation.flatten()]
            return family.centre, torch.cat([family.std.flatten(), *correlation])
        step = model.step(z, span)
        return step.mean, Covariance.of(step).entries

    def role_of(entry: Entry) -> str:
        return NOISE_NETWORK if entry.module is bound.noise and entry.name == "network" else entry.role

    for site, (option, _) in noise_priors.sites(bound.model).items():
        if (bound.model, site) in bound.values:
            role = OBS_NOISE if option == "obs_std" else PROCESS_NOISE
            yield Entry(site, bound.model, site, biject_to(prior_of(bound.model, site).support), role, True)
    known = {entry.path for entry in entries_below(bound, bound.field, FIELD)}
    for role, part in ((PROCESS_NOISE, bound.transition), (OBS_NOISE, bound.emission)):
        centre, std = moments(bound, role)
        for entry in entries_below(bound, part, role):
            if entry.path not in known:
                alone = Parameters(bound, [entry])
                other_centre, other_std = moments(alone.at(alone.vector + 0.1), role)
                if torch.allclose(
                    centre, other_centre, rtol=1e-9, atol=0, equal_nan=True
                ) and not torch.equal(std, other_std):
                    yield entry._replace(role=role_of(entry))


def coordinate_entries(bound: BoundModel) -> list[Entry]:
    """The change of coordinates of a learned observation operator, if there is one."""
    operator = getattr(bound.observation, "operator", None)
    if not isinstance(operator, MLPOperator) or operator.warp.numel() == 0:
        return []
    return [Entry("emission.operator.warp", operator, "warp", identity_transform, COORDINATES)]


class Parameters:
    """θ, made of `entries` of the model `bound`. By default those are the field's, which must come first."""

    def __init__(self, bound: BoundModel, entries: list[Entry] | None = None) -> None:
        self.bound = bound
        self.entries = entries_below(bound, bound.field, FIELD) if entries is None else entries
        free = [self._unconstrained(entry).detach() for entry in self.entries]
        self.shapes, self.sizes = [piece.shape for piece in free], [piece.numel() for piece in free]
        #: The present value of θ.
        self.vector = torch.cat([bound.loc[:0], *(piece.flatten().to(bound.loc) for piece in free)])

    def _unconstrained(self, entry: Entry) -> Tensor:
        if (entry.module, entry.name) in self.bound.values:
            return entry.transform.inv(self.bound.values[entry.module, entry.name])
        return stored_tensor(entry.module, entry.name)

    def moved_to(self, vector: Tensor) -> Parameters:
        """The same entries of the model at `vector`."""
        moved = copy.copy(self)
        moved.bound, moved.vector = self.at(vector), vector
        return moved

    def __len__(self) -> int:
        return len(self.vector)

    def where(self, *roles: str) -> Tensor:
        """The places in θ that have one of these roles."""
        flags = torch.tensor([entry.role in roles for entry in self.entries], dtype=torch.bool)
        return flags.repeat_interleave(torch.tensor(self.sizes, dtype=torch.long)).nonzero()[:, 0]

    @property
    def with_prior(self) -> Tensor:
        """Whether the user gave a prior for each place in θ."""
        flags = torch.tensor([entry.has_prior for entry in self.entries], dtype=torch.bool)
        return flags.repeat_interleave(torch.tensor(self.sizes, dtype=torch.long))

    def pieces(self, vector: Tensor) -> list[tuple[Entry, Tensor]]:
        """Each entry with its stretch of `vector`, in its own shape."""
        pieces = vector.to(self.bound.loc).split(self.sizes)
        return [
            (entry, piece.reshape(shape)) for entry, piece, shape in zip(self.entries, pieces, self.shapes)
        ]

    def values(self, vector: Tensor) -> Values:
        """The attributes' values at `vector`."""
        pieces = [(entry, entry.transform(free)) for entry, free in self.pieces(vector)]
        return {key: value for entry, value in pieces for key in ((entry.module, entry.name), *entry.tied)}

    def at(self, vector: Tensor) -> BoundModel:
        """The model at `vector`, differentiable in it."""
        return self.bound.at(self.values(vector))

    def of(self, bound: BoundModel) -> Parameters:
        """The same entries, as `bound` has them."""
        return Parameters(bound, self.entries)

    @property
    def roles(self) -> set[str]:
        """Those of the entries."""
        return {entry.role for entry in self.entries}

    def without(self, role: str) -> Parameters:
        """The entries that have another role."""
        return self.part(*self.roles - {role})

    def part(self, *roles: str) -> Parameters:
        """The entries that have one of these roles."""
        part = Parameters(self.bound, [entry for entry in self.entries if entry.role in roles])
        part.vector = self.vector[self.where(*roles)]  # a transform need not be invertible
        return part

    @staticmethod
    def nudges(vector: Tensor) -> Tensor:
        """The step of a central difference for each place."""
        return NUDGE * vector.abs().clamp(min=_SMALLEST_SIZE)

    @torch.no_grad()
    def slopes(self, function: Callable[[BoundModel], Tensor]) -> Tensor:
        """The derivatives of a function of the model by central differences, along a new last dimension."""
        columns = []
        for place, size in enumerate(self.nudges(self.vector).tolist()):
            nudge = torch.zeros_like(self.vector)
            nudge[place] = size
            columns.append(
                (function(self.at(self.vector + nudge)) - function(self.at(self.vector - nudge))) / (2 * size)
            )
        return torch.stack(columns, -1)

    def flow_slopes(self, z: Tensor, span: Span) -> Tensor:
        """∂F/∂θ at standardised states."""
        if not len(self):
            return z.new_zeros((*z.shape, 0))
        tape = self.bound.kernel_tape(standard=True)
        if tape is None or not tape.program.differentiated:
            return self.slopes(lambda bound: bound.standard_forecast(z, span))
        slopes = kernels.flow_slopes(tape, z, span)
        plain = [(entry.name, entry.transform) for entry in self.entries] == [
            ("coefficients", identity_transform)
        ]
        if plain and tape.program.columns == tape.program.size == len(self):
            return slopes
        return slopes @ self.slopes(lambda bound: bound.tape.coefficients.flatten()[: slopes.shape[-1]])  # type: ignore[union-attr]

    def prior_draws(self, count: int) -> Tensor:
        """Of θ. A place without a prior keeps its value, and a prior that reads others takes those as they are."""
        vectors = self.vector.repeat(count, 1)
        for entry, columns in zip(self.entries, vectors.split(self.sizes, 1)):
            if entry.has_prior:
                prior = prior_of(entry.module, entry.name, given=self.bound.values)
                columns.copy_(entry.transform.inv(prior.sample((count,)).to(vectors)).reshape(count, -1))
        return vectors

    def log_prior(self, vector: Tensor) -> Tensor:
        """The density of the user's priors, on the unconstrained scale."""
        total, values = vector.sum() * 0, self.at(vector).values
        for entry, free in self.pieces(vector):
            if entry.has_prior:
                with substituted(values):
                    prior, value = prior_of(entry.module, entry.name), values[entry.module, entry.name]
                total = (
                    total + prior.log_prob(value) + entry.transform.log_abs_det_jacobian(free, value).sum()
                )
        return total

    def log_priors(self, vectors: Tensor) -> Tensor:
        """`log_prior` of each row. A sampler calls this often, and priors that stand alone need no model for it."""
        total, pieces = vectors.new_zeros(len(vectors)), vectors.split(self.sizes, 1)
        for entry, shape, piece in zip(self.entries, self.shapes, pieces):
            if entry.has_prior:
                if not hasattr(prior := own_priors(entry.module)[entry.name], "sample"):
                    return over_rows(self.log_prior, vectors)
                free = piece.reshape(-1, *shape)
                value = entry.transform(free)
                for term in (prior.log_prob(value), entry.transform.log_abs_det_jacobian(free, value)):
                    total = total + (term if term.dim() == 1 else term.flatten(1).sum(1))
        return total

    def groups(self) -> list[Group | None]:
        """Per place in θ, the `Group` whose Gaussian prior it shares, or None.

        A polynomial's terms are grouped by their degree, and by their degree in the equation's own state.
        """
        groups: list[Group | None] = []
        networks = network_modules(self.bound.model)
        for entry, shape in zip(self.entries, self.shapes):
            field = entry.module
            if isinstance(field, PolynomialField) and entry.name == "coefficients" and not entry.has_prior:
                for state in range(shape[0]):
                    inputs = field.inputs(state)
                    groups += [
                        Group(entry.path, len(m), sum(inputs[j] == state for j in m)) for m in field.monomials
                    ]
            else:
                weights = field in networks or entry.role in (COORDINATES, NOISE_NETWORK)
                groups += [Group(entry.path) if weights and not entry.has_prior else None] * shape.numel()
        return groups


def refinable(bound: BoundModel, *roles: str) -> Parameters:
    """The model's entries that have one of these roles. A role with too many for a dense matrix is left out."""
    every = Parameters(
        bound, [*entries_below(bound, bound.field, FIELD), *noise_entries(bound), *coordinate_entries(bound)]
    )
    return every.part(*(role for role in roles if len(every.where(role)) <= MAX_COEFFICIENTS))


def parameters_at(bound: BoundModel, paths: list[str]) -> Parameters:
    """The entries at these paths, frozen or not. The field's have their role."""
    entries = [*entries_below(bound, bound.model, OTHER), *entries_below(bound, bound.field, FIELD)]
    known, modules = {entry.path: entry for entry in entries}, dict(modules_in(bound.model))
    for path in set(paths) - known.keys():
        owner, _, name = path.rpartition(".")
        constraint = own_constraints(modules[owner]).get(name)
        transform = identity_transform if constraint is None else transform_to(constraint)
        known[path] = Entry(path, modules[owner], name, transform, OTHER)
    return Parameters(bound, [known[path] for path in paths])


@torch.no_grad()
def store_values(bound: BoundModel) -> None:
    """Write the values of `bound` into its modules. Attributes with priors have no place for one."""
    for (module, name), value in bound.values.items():
        if name in own_constraints(module):
            stored_tensor(module, name).copy_(transform_to(own_constraints(module)[name]).inv(value))
        elif isinstance(vars(module).get(name), float):
            setattr(module, name, float(value))
        elif name not in own_priors(module):
            stored_tensor(module, name).copy_(value)


def stored_tensor(module: nn.Module, name: str) -> Tensor:
    """The tensor behind a parameter or buffer; for a `PyroParam`, the unconstrained one."""
    return getattr(module, f"{name}_unconstrained" if name in own_constraints(module) else name)
