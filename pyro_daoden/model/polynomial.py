"""A polynomial as a program for the kernels.

Each monomial is the product of a lower one and a variable. Its derivatives are lower monomials too, so the Jacobian
takes no further instruction.
"""

from __future__ import annotations

import numpy as np

from ..kernels import OPERATIONS, Program
from ..kernels.program import UNIT, Terms

Monomial = tuple[int, ...]


def _table(*columns: np.ndarray | int) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*columns), -1).reshape(-1, 4).astype(np.int64)


def polynomial_program(
    monomials: list[Monomial], inputs: list[list[int]], states: int, controls: int, shared: bool
) -> Program:
    """Each equation has these `monomials` in its list of `inputs`, or in the only list. Controls come last in those.

    The equations may have `shared` coefficients.
    """
    nodes: dict[Monomial, int] = {(): 0} | {(j,): 1 + j for j in range(states + controls)}

    def node_of(monomial: Monomial) -> int:
        if monomial not in nodes:
            node_of(monomial[:-1])
            nodes[monomial] = len(nodes)
        return nodes[monomial]

    node = np.array([[node_of(tuple(sorted(own[j] for j in m))) for m in monomials] for own in inputs])
    products = [(OPERATIONS.index("*"), nodes[m[:-1]], nodes[m[-1:]]) for m in nodes if len(m) > 1]
    equation = np.arange(states)[:, None]
    slot = np.arange(len(monomials)) + (0 if shared else len(monomials)) * equation

    # By the product rule, each factor that is a state leaves one term of the others.
    place = {monomial: number for number, monomial in enumerate(monomials)}
    factors = [
        (number, j, place[m[:k] + m[k + 1 :]])
        for number, m in enumerate(monomials)
        for k, j in enumerate(m)
        if j < len(inputs[0]) - controls
    ]
    whole, by, others = np.array(factors).T
    terms = Terms(
        rates=_table(equation, 0, node, slot),
        links=_table(equation, np.array(inputs)[:, by], node[:, others], slot[:, whole]),
        slopes=_table(equation, slot, node, UNIT),
    )
    size = int(slot.max()) + 1
    return Program(
        states,
        states + controls,
        size=size,
        columns=size,
        code=np.array(products, np.uint32).reshape(-1, 3),
        ends=(len(products),) * 3,
        terms=terms,
        products=len(products),
    )
