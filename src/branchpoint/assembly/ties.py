"""Ties between the values of fields at two places: periodicity, and continuity across an interface."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from branchpoint.assembly.layout import Layout, is_lagrange, nodal_parts
from branchpoint.errors import InputError
from branchpoint.parallel import joined
from branchpoint.stack import MPI

from dolfinx import fem, geometry, mesh

# Nodes closer than this share of the smallest cell are one node, written with rounding.
_COINCIDENT = 1e-3
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Tie:
    """At each boundary node x of one of the spaces, the field equals that at x − shift, wherever there is one."""

    spaces: tuple[fem.FunctionSpace, ...]
    shift: np.ndarray
    is_matching: bool = False

    def links(self) -> list[tuple[int, int]]:
        """Sources and targets. Without a shift each pair is linked one way only, so that no chain is a circle."""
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
    spaces: fem.FunctionSpace | Sequence[fem.FunctionSpace], shift: Sequence[float], *, matching: bool = False
) -> Tie:
    """u(x + shift) = u(x) by Lagrange multipliers, for a Lagrange space or several that together fill the cell.

    Faces whose meshes differ are tied by interpolation. `matching` promises that they do not, which spares the search.
    """
    vector = np.atleast_1d(np.asarray(shift, float))
    if vector.ndim > 1 or len(vector) > 3 or not vector.any() or not np.isfinite(vector).all():
        raise InputError(f"shift = {shift!r} is no period. Give a nonzero vector, such as (0.024, 0, 0).")
    return Tie(
        tuple(spaces) if isinstance(spaces, list | tuple) else (spaces,), np.pad(vector, (0, 3 - len(vector))), matching
    )


def continuity(*spaces: fem.FunctionSpace, matching: bool = False) -> Tie:
    """The fields are equal wherever their meshes touch. The multipliers carry the flux that crosses there.

    `matching` is as for `periodic`.
    """
    return Tie(spaces, np.zeros(3), matching)


@dataclass(frozen=True)
class Equations:
    """x[row] = Σ weight × x[column], in global rows. `equal` holds pairs; `blended` holds those interpolated."""

    equal: np.ndarray
    blended: list[tuple[int, np.ndarray, np.ndarray]]


class Boundary:
    """The boundary nodes of one Lagrange field, known to every rank."""

    def __init__(self, space: fem.FunctionSpace, rows: np.ndarray) -> None:
        if not is_lagrange(space):
            raise InputError("Ties need Lagrange elements, whose unknowns are values at nodes. Tie such a subspace.")
        self.space, self.local_rows, domain = space, rows, space.mesh
        dimension = domain.topology.dim
        domain.topology.create_connectivity(dimension - 1, dimension)
        facets = mesh.exterior_facet_indices(domain.topology)
        nodes = fem.locate_dofs_topological(space, dimension - 1, facets)
        nodes = nodes[nodes < space.dofmap.index_map.size_local]
        points = joined(domain.comm, space.tabulate_dof_coordinates()[nodes])
        order = np.lexsort(np.round(points / np.ptp(points, axis=0).max(), 9).T)  # the same on any number of ranks
        self.points, self.rows = points[order], joined(domain.comm, rows[nodes])[order]
        self.tree = KDTree(self.points)
        self.cells = mesh.compute_incident_entities(domain.topology, facets, dimension - 1, dimension)
        smallest = domain.comm.allreduce(domain.h(dimension, self.cells).min(initial=np.inf), MPI.MIN)
        gaps = self.tree.query(self.points, [2])[0]
        # In thin layers, distinct nodes lie far closer than any cell is long. The two sides of a slit coincide.
        closest = gaps[gaps > _ROUNDING * np.abs(points).max()].min(initial=np.inf)
        self.tolerance = min(_COINCIDENT * smallest, closest / 10)

    def interpolate(self, points: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each point that lies in a boundary cell: the rows and weights that give the field there."""
        domain, element = self.space.mesh, self.space.element.basix_element
        search = geometry.bb_tree(domain, domain.topology.dim, entities=self.cells, padding=self.tolerance)
        candidates = geometry.compute_collisions_points(search, points)
        corners = domain.geometry.x[:, : domain.geometry.dim]
        is_simplex = element.cell_type in (basix.CellType.triangle, basix.CellType.tetrahedron)
        found = {}
        for index in np.flatnonzero(np.diff(candidates.offsets)):
            point = points[index : index + 1, : domain.geometry.dim]
            for cell in candidates.links(index):
                try:
                    inside = domain.geometry.cmaps[0].pull_back(point, corners[domain.geometry.dofmaps[0][cell]])
                except RuntimeError:  # Newton's method fails only far outside a curved cell
                    continue
                if inside.min() > -_COINCIDENT and (inside.sum() if is_simplex else inside.max()) < 1 + _COINCIDENT:
                    weights = element.tabulate(0, inside)[0, 0, :, 0]
                    nodes = self.space.dofmap.cell_dofs(cell)
                    # Rounding leaves small weights on nodes off the face; they would tie in the interior.
                    kept = (self.tree.query(self._coordinates[nodes])[0] < self.tolerance) & (np.abs(weights) > 1e-9)
                    if abs(weights[kept].sum() - 1) < 100 * _COINCIDENT:
                        found[int(index)] = self.local_rows[nodes[kept]], weights[kept] / weights[kept].sum()
                        break
        return {index: value for share in domain.comm.allgather(found) for index, value in share.items()}

    @cached_property
    def _coordinates(self) -> np.ndarray:
        return self.space.tabulate_dof_coordinates()


def tie_equations(ties: Sequence[Tie], layout: Layout) -> Equations:
    """What the ties say of the unknowns, redundant equations included. Collective."""
    known: dict[int, list[Boundary]] = {}

    def boundaries(space: fem.FunctionSpace) -> list[Boundary]:
        if id(space) not in known:
            known[id(space)] = [Boundary(part, layout.rows(space)[unknowns]) for part, unknowns in nodal_parts(space)]
        return known[id(space)]

    equal, blended = [np.zeros((0, 2), int)], []
    for tie in ties:
        met = []
        for link in tie.links():
            sources, targets = (boundaries(tie.spaces[index]) for index in link)
            if [part.rows.shape[1] for part in sources] != [part.rows.shape[1] for part in targets]:
                raise InputError("A tie joins fields with different numbers of components. Tie matching subspaces.")
            for source, target in zip(sources, targets, strict=True):
                places = source.points - tie.shift
                distance, nearest = target.tree.query(places, distance_upper_bound=target.tolerance)
                matched = np.isfinite(distance)
                equal.append(np.stack([source.rows[matched].ravel(), target.rows[nearest[matched]].ravel()], axis=1))
                found = {} if tie.is_matching else target.interpolate(places[~matched])
                tied_rows = source.rows[~matched]
                for index, (columns, weights) in sorted(found.items()):
                    blended += [(row, column, weights) for row, column in zip(tied_rows[index], columns.T, strict=True)]
                # A face has at least as many nodes as the mesh has dimensions; fewer touch at a point only.
                if matched.sum() + len(found) >= source.space.mesh.topology.dim:
                    met.append(link)
        tie.require_met(met)
    return Equations(np.concatenate(equal), blended)
