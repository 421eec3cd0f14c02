"""Mode shapes on the mesh, and their export for ParaView."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from branchpoint.acoustics.waveguide import Waveguide
from branchpoint.errors import InputError
from branchpoint.problem.fields import NodalField
from branchpoint.problem.spectrum import Spectrum
from branchpoint.results.point import ExceptionalPoint, mesh_of

_LAGRANGE_HEXAHEDRON = 72
# meshio's names for VTK's cell types.
_CELL_NAMES = {3: "line", 5: "triangle", 9: "quad", 10: "tetra", 12: "hexahedron", 68: "VTK_LAGRANGE_CURVE"}
_CELL_NAMES |= {69: "VTK_LAGRANGE_TRIANGLE", 70: "VTK_LAGRANGE_QUADRILATERAL", 71: "VTK_LAGRANGE_TETRAHEDRON"}
_CELL_NAMES |= {_LAGRANGE_HEXAHEDRON: "VTK_LAGRANGE_HEXAHEDRON"}


def require_shapes(patches: Sequence[NodalField], points: Sequence[ExceptionalPoint]) -> None:
    if not patches:
        raise InputError("This result has no Lagrange field on a mesh to draw. Use `point.vectors` instead.")
    if not points or any(point.vectors is None for point in points):
        raise InputError("This result has no verified point, so no mode shapes. Find one with the default method.")


def physical(patch: NodalField, vector: np.ndarray, eigenvalue: complex, spectrum: Spectrum) -> np.ndarray:
    """The mode at the patch's nodes, by component; for a Bloch wave, with its phase factor."""
    values = vector[patch.rows]
    if isinstance(spectrum, Waveguide) and spectrum.direction:
        along = patch.points[:, : len(spectrum.direction)] @ spectrum.direction
        return values * np.exp(1j * eigenvalue * along)[:, None]
    return values


def _as_written(patch: NodalField) -> np.ndarray:
    """meshio writes and reads only an early version of the format, in which a hexahedron's last two edges swap."""
    cells = patch.cells.copy()
    if patch.cell_type == _LAGRANGE_HEXAHEDRON:
        per_edge = round(cells.shape[1] ** (1 / 3)) - 2
        edges = slice(8 + 10 * per_edge, 8 + 12 * per_edge)
        cells[:, edges] = np.roll(cells[:, edges], per_edge, axis=1)
    return cells


def write_vtu(
    path: Path, patches: Sequence[NodalField], named: dict[str, ExceptionalPoint], spectrum: Spectrum
) -> None:
    """All patches side by side in one grid, told apart by the cell value `region`.

    Where points have meshes of their own, those are all in the grid, and a point's fields are zero on the others.
    """
    import meshio

    own = {label: mesh_of(point, tuple(patches)) for label, point in named.items()}
    patches = list({id(patch): patch for each in own.values() for patch in each}.values())
    offsets = np.cumsum([0, *(len(patch.points) for patch in patches)])
    is_bloch = isinstance(spectrum, Waveguide) and bool(spectrum.direction)
    data: dict[str, np.ndarray] = {}
    for label, point in named.items():
        assert point.vectors is not None
        later = "eigenvector" if label.startswith("crossing") else "jordan"
        for patch, first in zip(patches, offsets, strict=False):
            if not any(patch is each for each in own[label]):
                continue
            fields = {
                f"{later}_{k}" if k else "mode": point.vectors[patch.rows, k] for k in range(point.vectors.shape[1])
            }
            fields |= {"pressure": physical(patch, point.vectors[:, 0], point.eigenvalue, spectrum)} if is_bloch else {}
            for name, values in fields.items():
                stem = f"{label}_{name}" if patch.field == "field" else f"{label}_{name}_{patch.field}"
                width = 3 if values.shape[1] == 2 else values.shape[1]  # ParaView's vectors have three components
                for part, take in (("real", np.real), ("imag", np.imag), ("abs", np.abs)):
                    whole = data.setdefault(f"{stem}_{part}", np.zeros((offsets[-1], width)))
                    whole[first : first + len(values), : values.shape[1]] = take(values)
    grid = meshio.Mesh(
        np.concatenate([patch.points for patch in patches]),
        [
            (_CELL_NAMES[patch.cell_type], _as_written(patch) + first)
            for patch, first in zip(patches, offsets, strict=False)
        ],
        {name: values[:, 0] if values.shape[1] == 1 else values for name, values in data.items()},
        {"region": [np.full(len(patch.cells), index) for index, patch in enumerate(patches)]},
    )
    meshio.vtu.write(path, grid)
