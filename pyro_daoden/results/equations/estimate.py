"""The coefficients' posterior in data units, for all terms or for those that the evidence supports."""

from __future__ import annotations

import math
import warnings

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from ...discovery.subsets import best_subset
from ...inference.loop import seeded
from ...inference.refinement.newton import Refiner
from ...inference.refinement.procedure import FINAL_WORK, affordable, obstacle
from ...inference.refinement.workbench import Workbench
from ...model.fields import MLPField, PolynomialField
from ...model.parameters import CoefficientPosterior, Coefficients
from ...smoothing.modes import serial_blas
from ..posterior import Posterior
from .text import Equations, Powers
from .units import powers, to_data_units

_ROUNDS = 5


def _refiner(posterior: Posterior) -> Refiner | str:
    """A refiner on a copy of the model, or why there can be none."""
    reason = obstacle(posterior.parts)
    if posterior.data is None or reason:
        return reason or "this Fit has no training data; make it with Fit(model, guide, data=data)"
    bench = Workbench(posterior.guide)
    refiner = bench.refiner(affordable(posterior.data, bench.exact, FINAL_WORK))
    refiner.settle()
    refiner.adapt_widths()
    return refiner


def _prune(refiner: Refiner, convert: Tensor, droppable: np.ndarray) -> np.ndarray:
    """Alternate the choice of terms with a refit, since each changes the other's Gaussian."""
    back, active = torch.linalg.inv(convert), np.ones(len(convert), bool)
    price = math.log(int(refiner.batch.mask.sum()))
    refiner.run(10, process_noise=False)
    for round_number in range(_ROUNDS):
        precision, pull = refiner.quadratic()
        precision, pull = (back.T @ precision @ back).numpy(), (pull @ back).numpy()
        # Parameters that are no terms of the polynomial are integrated out.
        fixed, free = np.ix_(~droppable, ~droppable), np.ix_(droppable, droppable)
        links = np.linalg.lstsq(precision[fixed], precision[np.ix_(~droppable, droppable)], rcond=None)[0].T
        reduced = precision[free] - links @ precision[np.ix_(~droppable, droppable)]
        chosen = active.copy()
        chosen[droppable] = best_subset(
            reduced, pull[droppable] - links @ pull[~droppable], active[droppable], price
        )
        if round_number and (chosen == active).all():
            break
        active = chosen
        refiner.confine(back[:, active])
        refiner.run(10, process_noise=False)
    return active


def _terms(field: PolynomialField, states: list[str], controls: list[str]) -> list[tuple[str, Powers]]:
    if field.radius is not None:
        states, names = (
            ["z[i]"],
            [f"z[i{k:+d}]" if k else "z[i]" for k in range(-field.radius, field.radius + 1)],
        )
    else:
        names = states
    return [(state, powers(monomial, names + controls)) for state in states for monomial in field.monomials]


def _constrained(coefficients: Coefficients, estimate: CoefficientPosterior) -> tuple[Tensor, Tensor]:
    """The moments of the parameters as the field sees them, by Gauss–Hermite quadrature of each marginal."""
    nodes, weights = (torch.from_numpy(x) for x in np.polynomial.hermite_e.hermegauss(21))
    sd = estimate.factor.norm(dim=1)
    points = (coefficients.pins(estimate.mean + node * sd.nan_to_num()).values() for node in nodes)
    values = torch.stack([torch.cat([value.flatten() for value in point]) for point in points]).double()
    if values.shape[1] != len(sd):
        raise ValueError(
            "equations cannot list parameters on a simplex or a similar set. Read them from fit.model."
        )
    mean = weights / weights.sum() @ values
    return mean, torch.where(sd.isnan(), sd, (weights / weights.sum() @ (values - mean).square()).sqrt())


@torch.no_grad()
def equations(posterior: Posterior, sparse: bool) -> Equations:
    """See `Fit.equations`."""
    coefficients, units = Coefficients(posterior.parts), posterior.model.units
    entries = coefficients.entries
    networks = [
        m for field in posterior.model.modules() if isinstance(field, MLPField) for m in field.modules()
    ]
    if all(entry.module in networks for entry in entries):
        raise ValueError(
            "This field has no coefficients to print. Fit a polynomial field, or your own with parameters."
        )
    labels: list[tuple[str, Powers | str] | None] = []
    blocks = []
    for entry, size in zip(entries, coefficients.sizes):
        if isinstance(entry.module, PolynomialField):
            labels += _terms(entry.module, units.state_names, units.control_names)
            blocks.append(to_data_units(entry.module))
        else:
            places = (str(list(index)) * bool(index) for index in np.ndindex(*entry.start.shape))
            labels += [None if entry.module in networks else ("", entry.path + place) for place in places]
            blocks.append(torch.eye(size, dtype=torch.float64))
    convert = torch.block_diag(*blocks)
    is_term = np.array([label is not None and not isinstance(label[1], str) for label in labels])
    if sparse and not is_term.any():
        raise ValueError("sparse=True prunes the terms of a polynomial field, and this field has none.")

    estimate, active = posterior.coefficients, np.ones(len(labels), bool)
    if sparse or estimate is None:
        with poutine.block(), serial_blas(), seeded(0):
            refiner = _refiner(posterior)
            if not isinstance(refiner, str):
                active = _prune(refiner, convert, is_term) if sparse else active
                estimate = refiner.posterior()
            elif sparse:
                raise ValueError(f"sparse=True must refit, but {refiner}.")
            else:
                warnings.warn(f"The coefficients have no error bars, because {refiner}.", stacklevel=3)
                vector = coefficients.vector.double().cpu()
                estimate = CoefficientPosterior(vector, torch.full_like(vector, torch.nan)[:, None])
    mean, sd = _constrained(coefficients, estimate)
    terms = torch.from_numpy(is_term)
    mean, sd = (
        torch.where(terms, convert @ estimate.mean, mean),
        torch.where(terms, (convert @ estimate.factor).norm(dim=1), sd),
    )
    rows = [
        (*label, m, s)
        for label, m, s, keep in zip(labels, mean.tolist(), sd.tolist(), active)
        if label and keep
    ]
    states = list(dict.fromkeys(label[0] for label, term in zip(labels, is_term) if label and term))
    residual = states and not isinstance(posterior.model.transition.field, PolynomialField)
    return Equations(rows, states, "These terms add to the rest of the field." if residual else "")
