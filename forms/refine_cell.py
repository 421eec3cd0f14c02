"""The mesh hierarchy of the built-in cell: hp-refinement, with geometric layers at the cup's re-entrant rims.

Half of the cell is meshed where the mirror symmetry allows.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from branchpoint.assembly.layout import Layout
from branchpoint.geometries.cell import Dimensions
from branchpoint.geometries.hexahedra import Blocks
from branchpoint.geometries.lattice import Lattice
from branchpoint.meshes.distributing import distribute_hexahedra, hexahedron_nodes
from branchpoint.problem.definition import Definition
from branchpoint.problem.hierarchy import MeshHierarchy, Size, Unfolded
from branchpoint.runtime import memory
from branchpoint.runtime.parallel import Comm, machine_count

from dolfinx import fem

# Eight cells of this order follow a circle so well that a point moves by less than 1e-7.
_HIGHEST_ORDER = 4
# At degree 2, this many cells show a wave to about a per cent.
_PER_WAVELENGTH = 3
# A node and its mirror image differ by rounding, and surely by less than this share of the period.
_SAME_PLACE = 1e-7


class Define(Protocol):
    def __call__(self, cell: Lattice, degree: int, *, is_odd: bool = False) -> Definition: ...


def cell_hierarchy(
    comm: Comm,
    cell: Dimensions,
    wavelengths: tuple[float, float],
    axes: Sequence[int],
    direction: Sequence[float],
    define: Define,
) -> "CellHierarchy":
    """Plan the levels of a cell that repeats along `axes`, for these wavelengths in the air and in the foam, in m.

    A wave along x or y is even or odd across, unless a lying cup points across.
    """
    along = np.flatnonzero(direction).tolist()
    is_upright = not cell.cup or cell.cup.opening != "sideways"
    is_half = list(axes) == [0, 1] and (along == [0] or along == [1] and is_upright)
    in_air, in_foam = (length / _PER_WAVELENGTH for length in wavelengths)
    cells = cell.period**2 * (cell.air_height / in_air**3 + cell.porous_height / in_foam**3)
    remedy = f"The wavelength is {wavelengths[0]:.2g} m: lower the frequency, and check the units."
    memory.check_size(8 * cells / (1 + is_half), 3, machine_count(comm), remedy)
    blocks = Blocks(cell.period, cell.air_height, cell.porous_height, cell.cup, (in_air, in_foam), is_half)
    return CellHierarchy(comm, blocks, define, axes, is_turned=is_half and along == [1])


class CellHierarchy(MeshHierarchy):
    """Level n has degree n + 1, and n − 1 layers. `is_turned` swaps x and y, for a mirror plane of constant x."""

    first = 1
    least_ratio = 0.2
    last = 7

    def __init__(self, comm: Comm, blocks: Blocks, define: Define, axes: Sequence[int], *, is_turned: bool) -> None:
        self._comm = comm
        self._blocks = blocks
        self._define = define
        self._is_turned = is_turned
        self._axes = list(axes)
        self._across = 0 if is_turned else 1
        self.mirror = self if blocks.is_half else None

    def _regions(self, level: int) -> Callable[[np.ndarray], list[np.ndarray]]:
        axes = [1, 0, 2] if self._is_turned else [0, 1, 2]
        return lambda nodes: [cells[..., axes] for cells in self._blocks.regions(max(0, level - 1), nodes)]

    def _lattice(self, level: int) -> Lattice:
        order = min(level + 2, _HIGHEST_ORDER) if self._blocks.cup else 1
        regions = self._regions(level)(hexahedron_nodes(order)) if self._comm.rank == 0 else [None, None]
        blocks = self._blocks
        sides = np.diag([blocks.period, blocks.period, blocks.air_height + blocks.porous_height])
        periods = sides[[1 - self._across] if blocks.is_half else self._axes]
        meshes = [distribute_hexahedra(self._comm, cells, order) for cells in regions]
        return Lattice(meshes, ["air", "porous"], periods, is_matching=True)

    def build(self, level: int) -> Definition:
        return self._define(self._lattice(level), level + 1)

    def size(self, level: int) -> Size:
        cells = sum(map(len, self._regions(level)(np.zeros((0, 3)))))
        degree = level + 1
        return Size(cells * (degree + 0.2) ** 3, cells * (degree * (degree + 2)) ** 3, 3)

    def odd(self) -> Definition:
        # With no cup there may be one cell across, whose corners all lie on the mirror planes.
        return self._define(self._lattice(0), 1 if self._blocks.cup else 2, is_odd=True)

    def _on(self, blocks: Blocks) -> "CellHierarchy":
        return CellHierarchy(self._comm, blocks, self._define, self._axes, is_turned=self._is_turned)

    def whole(self) -> "CellHierarchy":
        return self._on(replace(self._blocks, is_half=False))

    def unfold(self, level: int, half: Definition) -> Unfolded:
        meshes = self._on(replace(self._blocks, is_unfolded=True))._lattice(level).meshes
        layout = Layout([fem.functionspace(mesh, ("Lagrange", level + 1)) for mesh in meshes])
        patches = layout.patches()
        rows = np.zeros(layout.starts[-1], int)
        for whole, solved in zip(patches, half.patches, strict=True):
            folded = whole.points.copy()
            folded[:, self._across] = np.minimum(folded, self._blocks.period - folded)[:, self._across]
            distances, nearest = KDTree(solved.points, balanced_tree=False).query(folded)
            assert distances.max() < _SAME_PLACE * self._blocks.period, "the mesh is not symmetric"
            rows[whole.rows] = solved.rows[nearest]
        return Unfolded(rows, patches, layout.functions)
