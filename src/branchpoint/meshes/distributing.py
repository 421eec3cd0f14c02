"""Deals a raw mesh out to the ranks as a DOLFINx mesh."""

from typing import Any

import numpy as np

from branchpoint.meshes.raw import DIMENSIONS, GMSH_TYPES, RawMesh
from branchpoint.parallel import Comm, on_each

from dolfinx import graph, io, mesh

_FEW_CELLS_PER_RANK = 50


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
        cells, used, points = np.zeros((0, nodes), np.int64), np.zeros(0, int), np.zeros((0, dimension))
    else:
        _, cells, used = selected
        points = raw.points[used, :dimension]
    domain = io.gmsh.ufl_mesh(GMSH_TYPES[shape, nodes], dimension, np.float64)
    cells = cells[:, io.gmsh.cell_perm_array(mesh.to_type(shape), nodes)]
    arrays = np.ascontiguousarray(cells, np.int64), domain, np.ascontiguousarray(points)
    return mesh.create_mesh(comm, *arrays, _partitioner(comm, count)), used


def mark_facets(domain: mesh.Mesh, corners: np.ndarray, values: np.ndarray) -> mesh.MeshTags:
    """Tags from facets that rank 0 gives by their input nodes."""
    dimension = domain.topology.dim - 1
    domain.topology.create_connectivity(dimension, dimension + 1)
    local, marks = io.distribute_entity_data(domain, dimension, corners.astype(np.int64), values.astype(np.int32))
    return mesh.meshtags_from_entities(domain, dimension, graph.adjacencylist(local), marks)
