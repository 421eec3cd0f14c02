"""Ties between the values of fields at two places: periodicity, and continuity across an interface."""

import itertools
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from branchpoint.assembly.boundary import Boundary
from branchpoint.assembly.layout import Layout, collapsed, is_lagrange, leaves
from branchpoint.assembly.traces import Row, Traces
from branchpoint.errors import InputError, brief

from dolfinx import fem


@dataclass(frozen=True)
class Tie:
    """At each boundary node x of one of the spaces, the field is `factor` times that at x − shift, if there is one."""

    spaces: tuple[fem.FunctionSpace, ...]
    shift: np.ndarray
    is_matching: bool = False
    factor: complex = 1

    def links(self) -> list[tuple[int, int]]:
        """Return the pairs of a source and a target space. Without a shift each pair is linked one way, so that no
        chain is a circle.
        """
        indices = range(len(self.spaces))
        if not self.shift.any():
            return [(later, earlier) for later in indices for earlier in range(later)]
        return [(index, index) for index in indices] + list(itertools.permutations(indices, 2))

    def require_met(self, met: list[tuple[int, int]]) -> None:
        if self.shift.any():
            if not met:
                raise InputError(
                    f"No two boundary faces lie {tuple(self.shift.tolist())} apart, so the mesh is not periodic that "
                    "way. Give it flat, opposite faces, and check the period and the mesh's unit."
                )
            return
        touching = np.zeros((len(self.spaces),) * 2)
        for link in met:
            touching[link] = 1
        if connected_components(touching, directed=False)[0] > 1:
            raise InputError(
                "The regions to be coupled, such as air and foam, do not touch, so no wave passes between them. "
                "Close the gap in the geometry; in Gmsh, join the regions with BooleanFragments."
            )


def periodic(
    spaces: fem.FunctionSpace | Sequence[fem.FunctionSpace],
    shift: Sequence[float],
    *,
    phase: float = 0.0,
    matching: bool = False,
) -> Tie:
    """Make a field periodic, u(x + shift) = exp(i × phase) u(x), by Lagrange multipliers.

    Parameters
    ----------
    spaces
        A function space, or several that together fill the cell.
    shift
        The period as a vector, in the mesh's units.
    phase
        A real Bloch phase, in radians.
    matching
        A promise that the two faces have the same nodes, which spares a search. Without it, Lagrange elements on faces
        whose meshes differ are tied by interpolation.

    Returns
    -------
    Tie
        An entry for the `ties` of `from_form`.

    Examples
    --------
    With a phase of 0.5 over a period of 1, the lowest eigenvalue of −u″ = λu is 0.5².

    >>> import ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> domain = mesh.create_unit_interval(MPI.COMM_WORLD, 20)
    >>> space = fem.functionspace(domain, ("Lagrange", 3))
    >>> u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    >>> form = (ufl.inner(u.dx(0), v.dx(0)) - bp.eigenvalue(domain) * ufl.inner(u, v)) * ufl.dx
    >>> problem = bp.from_form(form, ties=[bp.periodic(space, [1.0], phase=0.5)])
    >>> round(float(bp.modes(problem, count=1).eigenvalues[0].real), 6)
    0.25
    """
    vector = np.atleast_1d(np.asarray(shift, float))
    if vector.ndim > 1 or len(vector) > 3 or not vector.any() or not np.isfinite(vector).all():
        raise InputError(f"shift = {brief(shift)} is not a period. Give a nonzero vector, such as (0.024, 0, 0).")
    if not isinstance(phase, numbers.Complex) or complex(phase).imag or not np.isfinite(phase):
        raise InputError(
            f"phase = {brief(phase)} is not a real angle. Give k·shift in radians, and not the factor. For a "
            "wavenumber that is complex or free, write the field as exp(ik·x) times a periodic one."
        )
    every = tuple(spaces) if isinstance(spaces, list | tuple) else (spaces,)
    return Tie(every, np.pad(vector, (0, 3 - len(vector))), matching, np.exp(1j * phase) if phase else 1)


def continuity(*spaces: fem.FunctionSpace, matching: bool = False) -> Tie:
    """Make fields equal wherever their meshes touch, by Lagrange multipliers. These are the flux that crosses there.

    Parameters
    ----------
    spaces
        Function spaces on separate meshes.
    matching
        As for `periodic`.

    Returns
    -------
    Tie
        An entry for the `ties` of `from_form`.

    Examples
    --------
    Two joined intervals have the eigenvalues of −u″ = λu on [0, π] with free ends: 0, 1, 4, ….

    >>> import ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> spaces, forms = [], []
    >>> for ends in ([0, 1], [1, np.pi]):
    ...     domain = mesh.create_interval(MPI.COMM_WORLD, 20, ends)
    ...     spaces.append(fem.functionspace(domain, ("Lagrange", 3)))
    ...     u, v = ufl.TrialFunction(spaces[-1]), ufl.TestFunction(spaces[-1])
    ...     forms.append((ufl.inner(u.dx(0), v.dx(0)) - bp.eigenvalue(domain) * ufl.inner(u, v)) * ufl.dx)
    >>> problem = bp.from_form(forms, ties=[bp.continuity(*spaces)])
    >>> round(float(bp.modes(problem, count=2).eigenvalues[1].real), 6)
    1.0
    """
    return Tie(spaces, np.zeros(3), matching)


@dataclass(frozen=True)
class Equations:
    """In global rows: x[a] = factor × x[b] for each pair that is `equal`; and x[row] = Σ weight × x[column]."""

    equal: np.ndarray
    factors: np.ndarray
    blended: list[Row]


def _boundary(leaf: fem.FunctionSpace, layout: Layout) -> Boundary | Traces:
    element = leaf.ufl_element()
    if element.is_real or element.is_quadrature or element.discontinuous:
        raise InputError(
            "A discontinuous or a real element has no unknowns on the boundary, so it cannot be tied. Tie only the "
            "continuous subspaces, as in space.sub(0), or couple the faces by terms in the form."
        )
    part, unknowns = collapsed(leaf)
    return (Boundary if is_lagrange(element) else Traces)(part, layout.rows(leaf)[unknowns])


def _of_nodes(source: Boundary, target: Boundary, tie: Tie) -> tuple[np.ndarray, list[Row]]:
    """Return the pairs of rows whose nodes match, and the equations of the nodes that are interpolated."""
    places = source.points - tie.shift
    distance, nearest = target.tree.query(places, distance_upper_bound=target.tolerance)
    matched = np.isfinite(distance)
    found = {} if tie.is_matching else target.interpolate(places[~matched])
    others = source.rows[~matched]
    return np.stack([source.rows[matched].ravel(), target.rows[nearest[matched]].ravel()], axis=1), [
        (row, column, weights)
        for index, (columns, weights) in sorted(found.items())
        for row, column in zip(others[index], columns.T, strict=True)
    ]


def _kinds(parts: Sequence[Boundary | Traces]) -> list[object]:
    return [part.rows.shape[1] if isinstance(part, Boundary) else part.values.shape[1:] for part in parts]


def tie_equations(ties: Sequence[Tie], layout: Layout) -> Equations:
    """Return the equations that the ties impose on the unknowns, redundant ones included. Collective."""
    spaces = {id(space): space for tie in ties for space in tie.spaces}
    known = {key: [_boundary(leaf, layout) for leaf in leaves(space)] for key, space in spaces.items()}
    equal = [np.zeros((0, 2), int)]
    factors = [np.zeros(0)]
    blended: list[Row] = []
    for tie in ties:
        met = []
        for link in tie.links():
            sources, targets = (known[id(tie.spaces[index])] for index in link)
            if _kinds(sources) != _kinds(targets):
                raise InputError("A tie joins fields of different kinds or sizes. Tie matching subspaces.")
            for source, target in zip(sources, targets, strict=True):
                if isinstance(source, Boundary) and isinstance(target, Boundary):
                    pairs, rows = _of_nodes(source, target, tie)
                    # A face has at least as many nodes as the mesh has dimensions; fewer touch at a point only.
                    if len(pairs) + len(rows) >= source.space.mesh.topology.dim * source.rows.shape[1]:
                        met.append(link)
                    equal.append(pairs)
                    factors.append(np.full(len(pairs), tie.factor))
                elif isinstance(source, Traces) and isinstance(target, Traces):
                    rows = source.in_terms_of(target, tie.shift)
                    if rows:
                        met.append(link)
                blended += [(row, columns, tie.factor * weights) for row, columns, weights in rows]
        tie.require_met(met)
    return Equations(np.concatenate(equal), np.concatenate(factors), blended)
