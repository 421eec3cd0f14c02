"""Deals a raw mesh out to the ranks as a DOLFINx mesh."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from scipy.spatial import KDTree

from branchpoint.meshes.raw import DIMENSIONS, GMSH_TYPES, RawMesh
from branchpoint.runtime.parallel import Comm, on_each

from dolfinx import graph, io, mesh

_FEW_CELLS_PER_RANK = 50
# Computed places of one node differ by rounding, and by less than this share of the mesh.
_COINCIDENT = 1e-13


def _partitioner(comm: Comm, cells: int) -> Any:
    """Graph partitioners can fail on tiny graphs, so a few cells are dealt out in order."""
    if cells >= _FEW_CELLS_PER_RANK * comm.size:
        return mesh.create_cell_partitioner(mesh.GhostMode.none, 2)

    def in_order(_: Any, ranks: int, *__: Any) -> Any:
        destinations = np.arange(0 if comm.rank else cells) * min(ranks, cells) // cells
        return graph.adjacencylist(destinations.astype(np.int32).reshape(-1, 1))._cpp_object

    return in_order


def distribute(comm: Comm, raw: RawMesh | None, group: int | None = None) -> tuple[mesh.Mesh, np.ndarray]:
    """The mesh of one group's cells, or of all, and on rank 0 the raw number of each of its input nodes."""

    def select() -> Any:
        if raw is None:
            return None
        shape, cells = raw.cells(group)
        used, renumbered = np.unique(cells, return_inverse=True)
        return shape, renumbered.reshape(cells.shape), used

    selected = on_each(comm, select)
    shape, count, nodes = comm.bcast(selected and (selected[0], *selected[1].shape))
    dimension = DIMENSIONS[shape]
    if raw is None:
        cells = np.zeros((0, nodes), np.int64)
        used = np.zeros(0, int)
        points = np.zeros((0, dimension))
    else:
        _, cells, used = selected
        points = raw.points[used, :dimension]
    domain = io.gmsh.ufl_mesh(GMSH_TYPES[shape, nodes], dimension, np.float64)
    cells = cells[:, io.gmsh.cell_perm_array(mesh.to_type(shape), nodes)]
    arrays = np.ascontiguousarray(cells, np.int64), domain, np.ascontiguousarray(points)
    return mesh.create_mesh(comm, *arrays, _partitioner(comm, count)), used


def _hexahedron(order: int) -> basix.ufl._ElementBase:
    return basix.ufl.element("Lagrange", "hexahedron", order, basix.LagrangeVariant.gll_warped, shape=(3,))


def hexahedron_nodes(order: int) -> np.ndarray:
    """In the unit cube."""
    return _hexahedron(order).basix_element.points


def _right_handed(places: np.ndarray, order: int) -> np.ndarray:
    """VTK gives the others a negative volume."""
    nodes = hexahedron_nodes(order)
    mirrored = KDTree(nodes).query(nodes[:, [1, 0, 2]])[1]
    slopes = _hexahedron(order).basix_element.tabulate(1, np.full((1, 3), 0.5))[1:, 0, :, 0]
    return np.where(np.linalg.det(slopes @ places)[:, None, None] < 0, places[:, mirrored], places)


def distribute_hexahedra(comm: Comm, places: np.ndarray | None, order: int) -> mesh.Mesh:
    """From where rank 0 has each cell's `hexahedron_nodes`. Nodes at one place become one."""
    cells = np.zeros((0, (order + 1) ** 3), np.int64)
    points = np.zeros((0, 3))
    if places is not None:
        every = _right_handed(places, order).reshape(-1, 3)
        tree = KDTree(every, balanced_tree=False, compact_nodes=False)
        pairs = tree.query_pairs(_COINCIDENT * np.abs(every).max(), output_type="ndarray")
        earliest = np.arange(len(every))
        np.minimum.at(earliest, pairs[:, 1], pairs[:, 0])
        used, numbers = np.unique(earliest, return_inverse=True)
        cells = numbers.reshape(len(places), -1).astype(np.int64)
        points = every[used]
    return mesh.create_mesh(
        comm, cells, ufl.Mesh(_hexahedron(order)), points, _partitioner(comm, comm.bcast(len(cells)))
    )


def mark_facets(domain: mesh.Mesh, corners: np.ndarray, values: np.ndarray) -> mesh.MeshTags:
    """Tags from facets that rank 0 gives by their input nodes."""
    dimension = domain.topology.dim - 1
    domain.topology.create_connectivity(dimension, dimension + 1)
    local, marks = io.distribute_entity_data(domain, dimension, corners.astype(np.int64), values.astype(np.int32))
    return mesh.meshtags_from_entities(domain, dimension, graph.adjacencylist(local), marks)
