"""The terms that couple a duct's pieces where its unknown jumps. They join single nodes, which no integral can."""

import numpy as np
import scipy.sparse

from branchpoint.acoustics.parameters import DENSITY, SPEED
from branchpoint.forms.cross_section import Joint
from branchpoint.problem.definition import Definition
from branchpoint.problem.expression import ONE, ZERO, Expression, powers_of_eigenvalue
from branchpoint.problem.rows import RowMatrix
from branchpoint.problem.terms import Term

type Functional = scipy.sparse.coo_array

# Nitsche's method is stable above 1, in units of the degree's square over the cell's width.
_PENALTY = 2


def joint_terms(
    definition: Definition, joint: Joint, degree: int, doppler: Expression, weight: Expression, scale: Expression
) -> list[Term]:
    """Return the terms that couple the pressures p₁ in front of a joint and p₂ behind it.

    Sheets of impedance Z add i ρ₀c r (p₁ − p₂)(q̄₁ − q̄₂)/Z, times `scale`, where r is the `weight`. With no sheet, p₁
    = p₂ is imposed by Nitsche's method. In a uniform flow, p₁ is the unknown times `doppler`.
    """
    own_rows = definition.terms[0].matrix.own_rows()
    patch = definition.patches[0]
    depths = (patch.points[:, 0] - (joint.front + joint.back) / 2) * np.sign(joint.back - joint.front)
    order = np.argsort(depths)
    first = np.searchsorted(depths[order], 0)

    def functional(nodes: np.ndarray, values: np.ndarray) -> Functional:
        return scipy.sparse.coo_array(
            (values, (patch.rows[nodes, 0], np.zeros(len(nodes), int))), (definition.unknowns, 1)
        )

    def term(factor: Expression, matrix: scipy.sparse.sparray) -> Term:
        return Term(RowMatrix(definition.comm, scipy.sparse.csr_array(matrix)[own_rows]), powers_of_eigenvalue(factor))

    def both_ways(one: Functional, other: Functional) -> scipy.sparse.sparray:
        return one @ other.T + other @ one.T

    front, back = (functional(order[[node]], np.ones(1)) for node in (first - 1, first))
    terms = []
    if joint.impedance == ZERO:
        # Nitsche's method holds the pressures equal. A stiff sheet in its place would defeat the reduced model.
        assert joint.behind.layer
        cell = order[first : first + degree + 1]
        width = np.ptp(depths[cell])
        shares = (depths[cell] - depths[cell[0]]) / np.ptp(depths[cell])
        slope = functional(
            cell,
            np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * shares - 1, degree)).T @ _slopes(degree) * 2 / width,
        )
        flux = weight * DENSITY / joint.behind.layer["porous_density"] / joint.behind.stretch
        terms += [term(flux * doppler, both_ways(front, slope)), term(-flux, both_ways(back, slope))]
        factor = -flux * (_PENALTY * degree**2 / width)
    else:
        factor = 1j * scale * weight * DENSITY * SPEED / joint.impedance
    if doppler == ONE:
        return [*terms, term(factor, (front - back) @ (front - back).T)]
    squares = term(factor * doppler**2, front @ front.T), term(factor, back @ back.T)
    return [*terms, *squares, term(-factor * doppler, both_ways(front, back))]


def _slopes(degree: int) -> np.ndarray:
    """Return the slopes of the Chebyshev polynomials at −1."""
    orders = np.arange(degree + 1)
    return -((-1.0) ** orders) * orders**2
