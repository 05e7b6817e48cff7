"""Vector fields, dz/dt = f(z, controls), in data units.

The field protocol has three parts, and any module meets it with the first alone:

- its value, from `forward`;
- its Jacobians, which `BoundModel.jacobians` takes from the tape, or else from differences of values;
- if it can, a tape: the field as a list of products or instructions that the kernels run.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..compat import children, has_hooks, own_parameters
from ..kernels import Tape
from .polynomial import polynomial_program
from .whitening import Whitening, whitening_matrix

MAX_TERMS = 2_000_000
MAX_DEGREE = 9
_MOST_WHITENED = 1_000  # monomials of one equation; whitening costs their cube


def vector(value: Any, size: int) -> Tensor:
    """`value` as `size` numbers of the default dtype, or of its own if it is a floating tensor."""
    if not (isinstance(value, Tensor) and value.is_floating_point()):
        value = torch.as_tensor(np.array(value, dtype=float), dtype=torch.get_default_dtype())
    if value.shape not in ((), (1,), (size,)):
        raise ValueError(f"Expected one number or {size} of them, but got the shape {tuple(value.shape)}.")
    return value.detach().expand(size).clone()


def is_timed(field: Any) -> bool:
    """Whether a field reads the time."""
    return isinstance(field, Field) and field.timed


def has_jumps(field: Any) -> bool:
    """Whether a field has a method `jump(z, controls, t)`, which gives what the states gain at a row of the data."""
    return isinstance(field, Field) and field.has_jumps


def call_field(field: nn.Module, z: Tensor, controls: Tensor | None, t: Tensor | float = 0.0) -> Tensor:
    """Call a field, with controls only if there are any, and with the time only if it reads that."""
    inputs = [] if controls is None or controls.shape[-1] == 0 else [controls.expand(*z.shape[:-1], -1)]
    slope = field(z, *inputs, t=t) if is_timed(field) else field(z, *inputs)
    if not isinstance(slope, Tensor) or slope.shape != z.shape:
        raise ValueError(
            f"The field returned {tuple(getattr(slope, 'shape', ()))} for states of shape {tuple(z.shape)}. "
            "It must keep the shape: index with z[..., i] and stack along the last dimension."
        )
    return slope


def inherits(module: nn.Module, kind: type[nn.Module], *methods: str) -> bool:
    """Whether `module` has these methods as `kind` defines them. Only then may a shortcut stand for them."""
    unchanged = (
        getattr(type(module), name) is getattr(kind, name) and name not in vars(module) for name in methods
    )
    return isinstance(module, kind) and all(unchanged) and not has_hooks(module)


class Field(nn.Module):
    """A field that may offer a tape. If it is `timed`, `forward` takes the time as `t`."""

    timed = False
    has_jumps = False

    def tape(self) -> Tape | None:
        """What `forward` computes, for the kernels; None if they cannot."""
        return None

    def tape_with(self, added: Tape) -> Tape | None:
        """The tape of this field plus a dense polynomial, whose tape is `added`."""
        return None


def tape_of(field: nn.Module) -> Tape | None:
    """The tape of any module that serves as a field."""
    return field.tape() if isinstance(field, Field) else None


def ring_radius(transition: nn.Module) -> int | None:
    """How many sites to each side an equation reads, if the states lie on a ring."""
    field = children(transition).get("field")
    return field.radius if isinstance(field, PolynomialField) else None


class ScaledField(Field):
    """Works on `(variable - loc) / scale` and in units of `time_scale`, so that weights are near one."""

    loc: Tensor
    scale: Tensor

    def __init__(self, state_dim: int, control_dim: int, loc: Any, scale: Any, time_scale: float) -> None:
        super().__init__()
        self.state_dim, self.control_dim, self.time_scale = state_dim, control_dim, float(time_scale)
        self.register_buffer("loc", vector(loc, state_dim + control_dim))
        self.register_buffer("scale", vector(scale, state_dim + control_dim))

    def _variables(self, z: Tensor, controls: Tensor | None) -> Tensor:
        return ((z if controls is None else torch.cat([z, controls], -1)) - self.loc) / self.scale

    def _rate(self) -> Tensor:
        return self.scale[: self.state_dim] / self.time_scale


class PolynomialField(ScaledField):
    """A polynomial in states and controls; degree 2 is the paper's bilinear network (BiNN).

    Each monomial has one explicit coefficient, and all start at zero.

    Args:
        state_dim: the number of states.
        degree: the highest degree of a monomial.
        radius: the states lie on a ring, and share one polynomial of the sites up to so far away. This is the
            convolutional BiNN.
        control_dim: the number of controls.
        loc: the typical values of the states, and then of the controls.
        scale: their typical spreads. The polynomial reads `(variable - loc) / scale`.
        time_scale: the coefficients' unit of time.
    """

    factors: Tensor

    def __init__(
        self,
        state_dim: int,
        *,
        degree: int = 2,
        radius: int | None = None,
        control_dim: int = 0,
        loc: Any = 0.0,
        scale: Any = 1.0,
        time_scale: float = 1.0,
    ) -> None:
        super().__init__(state_dim, control_dim, loc, scale, time_scale)
        self.degree, self.radius = degree, radius
        if not isinstance(degree, int) or not 1 <= degree <= MAX_DEGREE:
            raise ValueError(f"degree must be an integer from 1 to {MAX_DEGREE}, not {degree!r}.")
        if radius is not None and not 0 <= 2 * radius < state_dim:
            raise ValueError(
                f"A stencil of radius {radius} needs at least {2 * radius + 1} states, not {state_dim}. "
                'Use field="bilinear".'
            )
        inputs = control_dim + (state_dim if radius is None else 2 * radius + 1)
        count = math.comb(inputs + degree, degree)
        if state_dim * count > MAX_TERMS:
            raise ValueError(
                f"A field of degree {degree} on {state_dim} states has {state_dim * count:,} terms; the limit "
                f'is {MAX_TERMS:,}. Use field="conv" for a spatial state, or a smaller state_dim or degree.'
            )
        #: One sorted tuple of input numbers per column of `coefficients`.
        self.monomials = [
            monomial
            for power in range(degree + 1)
            for monomial in itertools.combinations_with_replacement(range(inputs), power)
        ]
        self.coefficients = nn.Parameter(self.loc.new_zeros(state_dim if radius is None else 1, count))
        rows = [self.inputs(i) for i in range(1 if radius is None else state_dim)]
        padded = [[[row[j] + 1 for j in m] + [0] * (degree - len(m)) for m in self.monomials] for row in rows]
        self.register_buffer("factors", torch.tensor(padded), persistent=False)
        self.program = polynomial_program(
            self.monomials, rows, state_dim, control_dim, shared=radius is not None
        )
        self.register_state_dict_pre_hook(PolynomialField.settle)

    def __getattr__(self, name: str) -> Any:
        if name == "coefficients":
            self.settle()
        return super().__getattr__(name)

    def _whitening(self) -> Whitening | None:
        """None where a prior, or a value that stands in for them, has taken the coefficients' place."""
        own = "coefficients" in own_parameters(self) and "coefficients" not in vars(self)
        return children(self).get("whitening") if own else None

    def settle(self, *_: Any) -> None:
        """Bring `coefficients` up to date with an optimiser's last step."""
        if (whitening := self._whitening()) is not None:
            whitening.fold(own_parameters(self)["coefficients"])

    @torch.no_grad()
    def whiten(self, z: Tensor, controls: Tensor, weights: Tensor | None = None) -> None:
        """Let optimisers step in directions that are uncorrelated over these typical states and controls.

        With `weights` for those points, they step in no other way.
        """
        trained = "coefficients" in own_parameters(self) and inherits(self, PolynomialField, "forward")
        if trained and len(self.monomials) <= _MOST_WHITENED:
            monomials = self._monomials(z, controls) * (1.0 if weights is None else weights[:, None, None])
            matrix = whitening_matrix(monomials.flatten(0, -2))
            self.whitening = Whitening(self.coefficients, matrix, alone=weights is not None)

    def _coefficients(self) -> Tensor:
        whitening = self._whitening()
        return self.coefficients if whitening is None else whitening(own_parameters(self)["coefficients"])

    def inputs(self, state: int) -> list[int]:
        """The variables that the equation of `state` reads."""
        reach = self.radius
        states = range(self.state_dim) if reach is None else range(state - reach, state + reach + 1)
        return [j % self.state_dim for j in states] + [self.state_dim + j for j in range(self.control_dim)]

    def tape(self) -> Tape | None:
        if not inherits(self, PolynomialField, "forward"):
            return None
        return Tape(self._coefficients(), self.program, self.loc, 1 / self.scale, self._rate())

    def _monomials(self, z: Tensor, controls: Tensor | None) -> Tensor:
        variables = nn.functional.pad(self._variables(z, controls), (1, 0), value=1.0)
        monomials = variables[..., self.factors[..., 0]]
        for power in range(1, self.degree):
            monomials = monomials * variables[..., self.factors[..., power]]
        return monomials

    def forward(self, z: Tensor, controls: Tensor | None = None) -> Tensor:
        monomials, coefficients = self._monomials(z, controls), self._coefficients()
        if self.radius is None:
            return monomials.squeeze(-2) @ coefficients.T * self._rate()
        return monomials @ coefficients[0] * self._rate()


class ResidualField(Field):
    """Known `physics` plus a learned `residual`."""

    def __init__(self, physics: nn.Module, residual: nn.Module) -> None:
        super().__init__()
        if has_jumps(physics) or has_jumps(residual):
            raise ValueError(
                "Jumps and totals cannot be combined with physics=. Pass all the equations as field=."
            )
        self.physics, self.residual = physics, residual

    @property
    def timed(self) -> bool:  # type: ignore[override]
        """Whether either part reads the time."""
        return is_timed(self.physics) or is_timed(self.residual)

    def tape(self) -> Tape | None:
        dense = isinstance(self.residual, PolynomialField) and self.residual.radius is None
        if not (dense and isinstance(self.physics, Field) and inherits(self, ResidualField, "forward")):
            return None
        added = tape_of(self.residual)
        return added and self.physics.tape_with(added)

    def forward(self, z: Tensor, controls: Tensor | None = None, t: Tensor | float = 0.0) -> Tensor:
        return call_field(self.physics, z, controls, t) + call_field(self.residual, z, controls, t)
