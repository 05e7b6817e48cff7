"""The coefficients' posterior in data units, for all terms or for those that the evidence supports."""

from __future__ import annotations

import textwrap
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from ...callers import user_level
from ...discovery import polynomial
from ...discovery.description import Line
from ...discovery.pruning import prune
from ...inference.refinement.problem import estimate_here, informative_part, obstacle
from ...inference.refinement.procedure import best, problem_for
from ...inference.refinement.run import Run
from ...model.fields import PolynomialField
from ...model.monomials import powers, to_data_units
from ...model.network import network_modules
from ...model.ode import parsing
from ...model.ode.field import ODE, ode_in
from ...model.ode.formula import Powers, powers_of
from ...model.parameters import (
    FIELD,
    OBS_NOISE,
    PROCESS_NOISE,
    CoefficientPosterior,
    Parameters,
)
from ...model.vectorised import over_rows
from ...seeding import seeded
from ..forecasts.misfit import misfit_of
from ..posterior import Posterior
from .text import NETWORK, RESIDUAL, Entry, Equations, Quantiles

_Z90 = 1.645
_SKEWED = 1.5  # one side of the 90 % interval over the other
#: A polynomial's term as its state and powers, another parameter by name, or None for a network's weight.
Label = tuple[str, Powers | str] | None


def _estimate(
    posterior: Posterior, sparse: bool, convert: Tensor, equations: np.ndarray
) -> tuple[CoefficientPosterior, np.ndarray]:
    """The posterior of the field's parameters, and which of them are kept."""
    stored, everything, data = posterior.coefficients(), np.ones(len(equations), bool), posterior.data
    if stored is not None and not sparse:
        return stored, everything
    reason = obstacle(posterior.bound)
    if data is None or reason:
        reason = reason or "this Fit has no training data; make it with Fit(model, guide, data=data)"
        if sparse:
            raise ValueError(f"sparse=True must refit, but {reason}.")
        warnings.warn(f"The coefficients have no error bars, because {reason}.", stacklevel=user_level())
        vector = Parameters(posterior.bound).vector.double().cpu()
        return CoefficientPosterior(vector, torch.full_like(vector, torch.nan)[:, None]), everything
    with poutine.block(), seeded(0):
        if not sparse:
            return estimate_here(
                posterior.guide, data, FIELD, PROCESS_NOISE, OBS_NOISE
            ).coefficients(), everything
        data = informative_part(posterior.guide, data)
        refined = (
            best(problem_for(posterior.guide, Run()), data, Run(), force=True) if stored is None else None
        )
        start = (
            estimate_here(posterior.guide, data, FIELD, OBS_NOISE) if refined is None else refined.estimate
        )
        pruned, kept = prune(replace(start, held=frozenset()), convert, equations)
        return pruned.coefficients(), kept


def _terms(field: PolynomialField, states: list[str], controls: list[str]) -> list[tuple[str, Powers]]:
    if field.radius is not None:
        states, names = (
            ["z[i]"],
            [f"z[i{k:+d}]" if k else "z[i]" for k in range(-field.radius, field.radius + 1)],
        )
    else:
        names = states
    return [(state, powers(monomial, names + controls)) for state in states for monomial in field.monomials]


def _constrained(coefficients: Parameters, vectors: Tensor) -> Tensor:
    """Each row as the field sees it."""

    def values(vector: Tensor) -> Tensor:
        return torch.cat([entry.transform(free).flatten() for entry, free in coefficients.pieces(vector)])

    found = over_rows(values, vectors).double().cpu()
    if found.shape != vectors.shape:
        raise ValueError(
            "equations cannot list parameters on a simplex or a similar set. Read them from fit.model."
        )
    return found


def _summary(
    coefficients: Parameters, estimate: CoefficientPosterior, convert: Tensor, terms: Tensor
) -> Tensor:
    """The rows are the means, the standard deviations, and the 5 %, 50 % and 95 % points."""
    if estimate.joint is not None and estimate.joint.draws is not None:
        values = (
            _constrained(coefficients, estimate.joint.draws.flatten(0, 1)[:, : len(coefficients)]) @ convert.T
        )
        return torch.vstack(
            [values.mean(0), values.std(0), values.quantile(values.new_tensor([0.05, 0.5, 0.95]), 0)]
        )
    # Gauss–Hermite quadrature of each marginal. Terms mix several places, but linearly.
    nodes, weights = (torch.from_numpy(x) for x in np.polynomial.hermite_e.hermegauss(21))
    sd, weights = estimate.factor.norm(dim=1), weights / weights.sum()
    sides = torch.cat([nodes, nodes.new_tensor([-_Z90, 0, _Z90])])
    values, points = _constrained(coefficients, estimate.mean + sides[:, None] * sd.nan_to_num()).split(
        [len(nodes), 3]
    )
    mean = weights @ values
    spread = (weights @ (values - mean).square()).sqrt()
    stretched = estimate.factor * (spread / sd).nan_to_num(1.0)[:, None]
    spread = torch.where(terms, (convert @ stretched).norm(dim=1), spread).masked_fill(sd.isnan(), torch.nan)
    return torch.vstack([torch.where(terms, convert @ estimate.mean, mean), spread, points.sort(0).values])


def _skewed(labels: list[Label], points: Tensor, ode: ODE | None) -> dict[str, Quantiles]:
    """Those of the equations' parameters whose mean is no typical value, so that it would not fit with the others."""
    found = {}
    for name in ode.attributes if ode else ():
        own = Quantiles(*points[:, labels.index(("", name))].tolist())
        shorter, longer = sorted((own.median - own.low, own.high - own.median))
        if longer > _SKEWED * shorter:
            found[name] = own
    return found


def _chosen(lines: list[Line], remarks: list[str], states: list[str], params: dict[str, Any]) -> Equations:
    """Those of a search. `params` has at least the priors and numbers inside its terms."""
    rows: list[tuple[str, Entry, float, float]] = []
    read: set[str] = set()
    for state, text, mean, sd, _ in lines:
        formula = parsing.formula(text, "a term")
        read |= formula.names.keys()
        powers = None if formula.names.keys() & params else powers_of(formula)
        rows.append((state, (formula if powers is None else powers) if state else text, mean, sd))
    note = "\n".join(textwrap.fill(remark, 100, subsequent_indent="    ") for remark in remarks)
    return Equations(rows, states, note, params={name: own for name, own in params.items() if name in read})


def _mended(posterior: Posterior, lines: list[Line], remarks: list[str], physics: str, ode: ODE) -> Equations:
    """The `physics` and the terms that `discover` added. In `ode`, each of those has a parameter as its coefficient."""
    terms = [parsing.formula(line.text, "a term") for line in lines]
    known = parsing.equations(physics).rates.values()
    coefficients = {name for rate in ode.written.values() for name in rate.names}
    coefficients -= {name for formula in (*known, *terms) for name in formula.names}
    params = {name: own for name, own in ode.params.items() if name not in coefficients}
    added = _chosen(lines, remarks, [], params)
    found = _as_fitted(posterior, sparse=False).with_terms(added, ODE(physics, params=params))
    found.table["probability"] = [line.probability for line in lines] + [1.0] * (
        len(found.table) - len(lines)
    )
    return found


@torch.no_grad()
def equations(posterior: Posterior, sparse: bool) -> Equations:
    """See `Fit.equations`."""
    states, ode = posterior.model.units.state_names, ode_in(posterior.bound.field)
    verdict = posterior.verdict
    if verdict and verdict.lines is not None and ode is not None and posterior.is_refined:
        if verdict.physics is not None:
            return _mended(posterior, verdict.lines, verdict.remarks, verdict.physics, ode)
        found = _chosen(verdict.lines, verdict.remarks, states, ode.params)
        found.table["probability"] = [line.probability for line in verdict.lines]
        return found
    if sparse and posterior.data is not None and polynomial.is_searchable(posterior.bound):
        with poutine.block(), seeded(0):
            verdict = polynomial.search(posterior.guide, posterior.data)
        return _chosen(verdict.lines or [], verdict.remarks, states, {})
    return _as_fitted(posterior, sparse)


def _as_fitted(posterior: Posterior, sparse: bool) -> Equations:
    coefficients, units = Parameters(posterior.bound), posterior.model.units
    networks = network_modules(posterior.model)
    ode = ode_in(posterior.bound.field)
    if ode is not None and all(entry.module in networks for entry in coefficients.entries):
        return Equations([], [], NETWORK * bool(networks), ode)
    if all(entry.module in networks for entry in coefficients.entries):
        raise ValueError(
            "This field has no coefficients to print. Fit a polynomial field, or your own with parameters."
        )
    labels: list[Label] = []
    blocks = []
    for entry, shape in zip(coefficients.entries, coefficients.shapes):
        if isinstance(entry.module, PolynomialField) and entry.name == "coefficients":
            labels += _terms(entry.module, units.state_names, units.control_names)
            blocks.append(to_data_units(entry.module))
        else:
            name = entry.path.removeprefix("transition.field.")
            name = ode.name_of(entry.name) if ode and entry.module is ode else name
            places = (str(list(index)) * bool(index) for index in np.ndindex(*shape))
            labels += [None if entry.module in networks else ("", name + place) for place in places]
            blocks.append(torch.eye(shape.numel(), dtype=torch.float64))
    convert = torch.block_diag(*blocks)
    is_term = np.array([label is not None and not isinstance(label[1], str) for label in labels])
    if sparse and not is_term.any():
        raise ValueError("sparse=True prunes the terms of a polynomial field, and this field has none.")

    states = list(dict.fromkeys(label[0] for label, term in zip(labels, is_term) if label and term))
    numbers = [states.index(label[0]) if label and term else -1 for label, term in zip(labels, is_term)]
    estimate, active = _estimate(posterior, sparse, convert, np.array(numbers))
    summary = _summary(coefficients, estimate, convert, torch.from_numpy(is_term))
    rows: list[tuple[str, Entry, float, float]] = [
        (*label, m, s)
        for label, (m, s), keep in zip(labels, summary[:2].T.tolist(), active)
        if label and keep
    ]
    field, skewed = posterior.bound.field, _skewed(labels, summary[2:], ode)
    warning = misfit_of(posterior).warn() if summary[1].isfinite().any() else ""
    if ode is not None and (field is ode or states == list(ode.rates)):
        return Equations(rows, states, warning, ode, skewed)
    residual = (states or ode) and not isinstance(field, PolynomialField)
    note = "\n".join(filter(None, [RESIDUAL if residual else "", warning]))
    return Equations(rows, states, note, None if states else ode, skewed)
