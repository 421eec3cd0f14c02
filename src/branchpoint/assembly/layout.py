"""Where the unknowns of several function spaces, and their multipliers, stand in one distributed vector."""

from collections.abc import Iterator, Sequence
from typing import Any

import basix
import numpy as np
import scipy.sparse

from branchpoint.errors import InputError
from branchpoint.parallel import joined
from branchpoint.problem.canvas import Patch
from branchpoint.problem.sparse import Mat, from_rows

from dolfinx import fem, la, plot

# A matrix with fewer nonzero entries than this share drops its zeros. Others keep one pattern, and add up faster.
_WORTH_THINNING = 0.8


def owned_count(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def global_unknowns(index_map: Any, block_size: int) -> np.ndarray:
    """The space's own global number of each local unknown, ghosts included."""
    nodes = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return (nodes[:, None] * block_size + np.arange(block_size)).ravel()


def nodal_parts(space: fem.FunctionSpace) -> Iterator[tuple[fem.FunctionSpace, np.ndarray]]:
    """The unmixed spaces that make up a space, each with the local unknowns it takes in the whole, by node."""
    if space.ufl_element().is_mixed:
        for index in range(space.num_sub_spaces):
            yield from nodal_parts(space.sub(index))
    elif len(space.component()):
        part, unknowns = space.collapse()
        yield part, np.asarray(unknowns).reshape(-1, part.dofmap.index_map_bs)
    else:
        nodes, block_size = space.dofmap.index_map, space.dofmap.index_map_bs
        yield space, np.arange((nodes.size_local + nodes.num_ghosts) * block_size).reshape(-1, block_size)


def is_lagrange(space: fem.FunctionSpace) -> bool:
    element = space.element.basix_element
    return element.family == basix.ElementFamily.P and element.degree > 0 and element.interpolation_is_identity


class Layout:
    """Each rank holds its unknowns of the first space, then of the second, and so on, then its multipliers."""

    def __init__(self, spaces: Sequence[fem.FunctionSpace], multipliers: int = 0) -> None:
        self.spaces, self.comm = list(spaces), spaces[0].mesh.comm
        counts = np.array(self.comm.allgather([*map(owned_count, spaces), multipliers]))
        self.starts = np.concatenate([[0], np.cumsum(counts.sum(axis=1))])
        self._first_rows = self.starts[:-1, None] + np.cumsum(counts, axis=1) - counts
        self._first_unknowns = np.cumsum(counts, axis=0) - counts

    def position(self, space: fem.FunctionSpace) -> int:
        for index, whole in enumerate(self.spaces):
            if whole._cpp_object.contains(getattr(space, "_cpp_object", space)):  # a condition holds the C++ space
                return index
        raise InputError("A tie or a Dirichlet condition is on a space that no form uses. Give it the form's space.")

    def _rows(self, position: int, unknowns: np.ndarray) -> np.ndarray:
        owners = np.searchsorted(self._first_unknowns[:, position], unknowns, side="right") - 1
        return unknowns - self._first_unknowns[owners, position] + self._first_rows[owners, position]

    def rows(self, space: fem.FunctionSpace) -> np.ndarray:
        """The global row of each local unknown of the form's space that is, or contains, `space`."""
        position = self.position(space)
        dofmap = self.spaces[position].dofmap
        return self._rows(position, global_unknowns(dofmap.index_map, dofmap.index_map_bs))

    def assemble(self, space: fem.FunctionSpace, compiled: fem.Form) -> Mat:
        """A compiled bilinear form on one space, as a matrix of the whole layout."""
        return self.placed(space, fem.assemble_matrix(compiled))

    def placed(self, space: fem.FunctionSpace, block: la.MatrixCSR) -> Mat:
        """The same, from each rank's own cells' sums."""
        block.scatter_reverse()
        position, rank = self.position(space), self.comm.rank
        own = scipy.sparse.csr_array(block.to_scipy(ghosted=False))
        columns = self._rows(position, global_unknowns(block.index_map(1), block.block_size[1]))
        before = self._first_rows[rank, position] - self.starts[rank]
        height = self.starts[rank + 1] - self.starts[rank]
        pointers = np.pad(own.indptr, (before, height - before - own.shape[0]), mode="edge")
        rows = scipy.sparse.csr_array((own.data, columns[own.indices], pointers), (height, self.starts[-1]))
        if np.count_nonzero(rows.data) < _WORTH_THINNING * rows.nnz:
            rows.eliminate_zeros()
        return from_rows(self.comm, rows)

    def functions(self, vector: np.ndarray) -> list[fem.Function]:
        result = [fem.Function(space) for space in self.spaces]
        for function in result:
            function.x.array[:] = vector[self.rows(function.function_space)]
        return result

    def patches(self) -> tuple[Patch, ...]:
        """Every Lagrange field's nodes and cells, on every rank."""
        found = []
        for space in self.spaces:
            rows = self.rows(space)
            for index, (part, unknowns) in enumerate(nodal_parts(space)):
                if not is_lagrange(part):
                    continue
                try:
                    cells, types, points = plot.vtk_mesh(part)
                except RuntimeError:
                    continue
                nodes = part.dofmap.index_map
                cells = cells.reshape(-1, part.dofmap.dof_layout.num_dofs + 1)[:, 1:]
                found.append(
                    Patch(
                        f"field_{index + 1}" if space.ufl_element().is_mixed else "field",
                        int(joined(self.comm, types[:1])[0]),
                        joined(self.comm, points[: nodes.size_local]),
                        joined(self.comm, global_unknowns(nodes, 1)[cells].astype(np.int32)),
                        joined(self.comm, rows[unknowns[: nodes.size_local]].astype(np.int32)),
                    )
                )
        return tuple(found)
