"""Where the unknowns of several function spaces, and their multipliers, stand in one distributed vector."""

import weakref
from collections.abc import Iterator, Sequence

import basix.ufl
import numpy as np
import scipy.sparse

from branchpoint.errors import InputError
from branchpoint.problem.fields import NodalField
from branchpoint.problem.rows import RowMatrix
from branchpoint.runtime.parallel import joined, lasting

from dolfinx import fem, la, plot
from dolfinx.common import IndexMap

# A matrix with fewer nonzero entries than this share drops its zeros. Others keep one pattern, and add up faster.
_WORTH_THINNING = 0.8
_DRAWN_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def owned_count(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def global_unknowns(index_map: IndexMap, block_size: int) -> np.ndarray:
    """Return the space's own global number of each local unknown, ghosts included."""
    nodes = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return (nodes[:, None] * block_size + np.arange(block_size)).ravel()


def leaves(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """Yield the unmixed subspaces that make up a space."""
    if space.ufl_element().is_mixed:
        for index in range(space.num_sub_spaces):
            yield from leaves(space.sub(index))
    else:
        yield space


def collapsed(leaf: fem.FunctionSpace) -> tuple[fem.FunctionSpace, np.ndarray]:
    """Return a subspace as a space of its own, and its local unknowns in the whole, shape (nodes, components)."""
    if len(leaf.component()):
        part, unknowns = leaf.collapse()
        return part, np.asarray(unknowns).reshape(-1, part.dofmap.index_map_bs)
    nodes = leaf.dofmap.index_map
    block_size = leaf.dofmap.index_map_bs
    return leaf, np.arange((nodes.size_local + nodes.num_ghosts) * block_size).reshape(-1, block_size)


def is_lagrange(element: basix.ufl._ElementBase) -> bool:
    """Tell whether an element's unknowns are values at nodes."""
    if element.is_mixed or element.is_quadrature or element.element_family != basix.ElementFamily.P:
        return False
    return not element.is_real and element.degree > 0 and element.basix_element.interpolation_is_identity


class Layout:
    """Each rank holds its unknowns of the first space, then of the second, and so on, then its multipliers."""

    def __init__(self, spaces: Sequence[fem.FunctionSpace], multipliers: int = 0) -> None:
        self.spaces = list(spaces)
        self.comm = lasting(spaces[0].mesh.comm)
        counts = np.array(self.comm.allgather([*map(owned_count, spaces), multipliers]))
        self.starts = np.concatenate([[0], np.cumsum(counts.sum(axis=1))])
        self._first_rows = self.starts[:-1, None] + np.cumsum(counts, axis=1) - counts
        self._first_unknowns = np.cumsum(counts, axis=0) - counts
        self._last_placed: dict[tuple[int, int], weakref.ref[RowMatrix]] = {}

    def position(self, space: fem.FunctionSpace) -> int:
        own = getattr(space, "_cpp_object", space)  # a condition holds the C++ space
        found = [index for index, whole in enumerate(self.spaces) if whole._cpp_object.contains(own)]
        if len(found) > 1:
            raise InputError("A tie or a Dirichlet condition is on a space that two fields use. Give one a clone().")
        if not found:
            raise InputError(
                "A tie or a Dirichlet condition is on a space that no form uses. Give it the form's space."
            )
        return found[0]

    def _rows(self, position: int, unknowns: np.ndarray) -> np.ndarray:
        owners = np.searchsorted(self._first_unknowns[:, position], unknowns, side="right") - 1
        return unknowns - self._first_unknowns[owners, position] + self._first_rows[owners, position]

    def rows(self, space: fem.FunctionSpace) -> np.ndarray:
        """Return the global row of each local unknown of the form's space that is, or contains, `space`."""
        return self._rows_at(self.position(space))

    def _rows_at(self, position: int) -> np.ndarray:
        dofmap = self.spaces[position].dofmap
        return self._rows(position, global_unknowns(dofmap.index_map, dofmap.index_map_bs))

    def placed(self, place: tuple[int, int], block: la.MatrixCSR) -> RowMatrix:
        """Embed the assembled block of one test and one trial space in a matrix of the whole layout. Collective."""
        block.scatter_reverse()
        rank = self.comm.rank
        if list(block.block_size) == [1, 1]:
            pointers = block.indptr[: block.index_map(0).size_local + 1]
            entries = block.data[: pointers[-1]].copy()
            indices = block.indices[: pointers[-1]]
        else:
            own = scipy.sparse.csr_array(block.to_scipy(ghosted=False))
            entries, indices, pointers = own.data, own.indices, own.indptr
        kind = np.int32 if max(self.starts[-1], len(entries)) <= np.iinfo(np.int32).max else np.int64
        columns = self._rows(place[1], global_unknowns(block.index_map(1), block.block_size[1])).astype(kind)
        before = self._first_rows[rank, place[0]] - self.starts[rank]
        height = self.starts[rank + 1] - self.starts[rank]
        pointers = np.pad(pointers.astype(kind), (before, height - before - len(pointers) + 1), mode="edge")
        columns = indices + columns[0] if self.comm.size == 1 else columns.take(indices)
        rows = scipy.sparse.csr_array((entries, columns, pointers), (height, self.starts[-1]))
        if np.count_nonzero(rows.data) < _WORTH_THINNING * rows.nnz:
            rows.eliminate_zeros()
        found = RowMatrix(self.comm, rows, self._last_placed[place]() if place in self._last_placed else None)
        self._last_placed[place] = weakref.ref(found)
        return found

    def functions(self, vector: np.ndarray) -> list[fem.Function]:
        result = [fem.Function(space) for space in self.spaces]
        for position, function in enumerate(result):
            function.x.array[:] = vector[self._rows_at(position)]
        return result

    def _label(self, position: int, index: int) -> str:
        """Name a field. Fields on meshes of their own count as regions of one field."""
        own = self.spaces[position]
        before = sum(len(list(leaves(space))) for space in self.spaces[:position] if space.mesh is own.mesh)
        is_alone = not own.ufl_element().is_mixed and sum(space.mesh is own.mesh for space in self.spaces) == 1
        return "field" if is_alone else f"field_{before + index + 1}"

    def patches(self) -> tuple[NodalField, ...]:
        """Gather every Lagrange field's nodes and cells on every rank."""
        found = []
        for position, space in enumerate(self.spaces):
            rows = self._rows_at(position)
            for index, leaf in enumerate(leaves(space)):
                if not is_lagrange(leaf.ufl_element()) or space.mesh.topology.cell_name() not in _DRAWN_CELLS:
                    continue
                part, unknowns = collapsed(leaf)
                try:
                    cells, types, points = plot.vtk_mesh(part)
                except RuntimeError:  # a degree that VTK's cells do not have
                    continue
                nodes = part.dofmap.index_map
                cells = cells.reshape(-1, part.dofmap.dof_layout.num_dofs + 1)[:, 1:]
                found.append(
                    NodalField(
                        self._label(position, index),
                        int(joined(self.comm, types[:1])[0]),
                        joined(self.comm, points[: nodes.size_local]),
                        joined(self.comm, global_unknowns(nodes, 1)[cells].astype(np.int32)),
                        joined(self.comm, rows[unknowns[: nodes.size_local]].astype(np.int32)),
                    )
                )
        return tuple(found)
