"""A goal-oriented error indicator (Becker and Rannacher 2001), for scalar Lagrange fields of degree 3 or more on
simplices.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np

from branchpoint.problem.definition import Definition
from branchpoint.problem.hierarchy import EigenvectorPair
from branchpoint.runtime.parallel import joined

from dolfinx import fem

# One degree of a field can be small by chance, so no faster fall than this is believed.
_FASTEST_FALL = 0.05


@dataclass(frozen=True)
class ErrorIndicators:
    """For each cell: the mean of its corners, its part in each point's error, and whether a tie interpolates on it."""

    centres: np.ndarray
    shares: list[np.ndarray]
    is_interpolated: np.ndarray


def error_indicators(definition: Definition, points: Sequence[EigenvectorPair]) -> ErrorIndicators:
    """Estimate each cell's part in the discretisation error of each point. Collective.

    The mesh moves a point by about the energy product of the errors of its left and right vectors. So a cell of size h
    in d dimensions has the indicator h^(d−2) η(left) η(right), where η estimates the gradient's error on the reference
    cell.
    """
    assert definition.to_functions
    comm = definition.comm
    to_functions = definition.to_functions
    ties = to_functions(_interpolated(definition))
    corners = joined(comm, np.concatenate([_corners(field) for field in ties]))
    scales = np.linalg.norm(np.ptp(corners, axis=1), axis=1) ** (corners.shape[2] - 2)
    shares = []
    for point in points:
        right, left = (
            joined(comm, np.concatenate([_roughness(field) for field in to_functions(vector)]))
            for vector in (point.right, point.left)
        )
        shares.append(scales * right * left)
    is_interpolated = joined(comm, np.concatenate([_by_cell(field).any(axis=1) for field in ties]))
    return ErrorIndicators(corners.mean(axis=1), shares, is_interpolated)


def _interpolated(definition: Definition) -> np.ndarray:
    if not definition.constraints:
        return np.zeros(definition.unknowns)
    return np.diff(definition.constraints.prolongation.indptr) > 1


def _own_cells(field: fem.Function) -> slice:
    topology = field.function_space.mesh.topology
    return slice(topology.index_map(topology.dim).size_local)


def _by_cell(field: fem.Function) -> np.ndarray:
    return field.x.array[field.function_space.dofmap.list[_own_cells(field)]]


def _corners(field: fem.Function) -> np.ndarray:
    geometry = field.function_space.mesh.geometry
    return geometry.x[geometry.dofmaps[0][_own_cells(field), : geometry.dim + 1], : geometry.dim]


def _roughness(field: fem.Function) -> np.ndarray:
    """Estimate η on each cell: the size of the gradient's next Legendre degree, if it falls off as the last two do."""
    element = field.function_space.element.basix_element
    values = _by_cell(field)
    places, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    slopes = element.tabulate(1, places)[1:, :, :, 0]

    def beyond(degree: int) -> np.ndarray:
        lower = basix.tabulate_polynomials(basix.PolynomialType.legendre, element.cell_type, degree, places)
        rest = np.sqrt(weights)[:, None] * (slopes - lower.T @ (weights * lower) @ slopes)
        return np.linalg.norm(values @ np.linalg.qr(np.concatenate(rest), mode="r").T, axis=1)

    last, last_two = beyond(element.degree - 2), beyond(element.degree - 3)
    return last * np.maximum(last / np.where(last_two > 0, last_two, 1), _FASTEST_FALL)
