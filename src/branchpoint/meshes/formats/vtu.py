"""VTK's unstructured grids, which meshio reads."""

import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from branchpoint.meshes.formats.foreign import foreign_blocks, in_space, marks_among
from branchpoint.meshes.raw import RawMesh, unusable

_SHAPES = {"line|curve": "interval", "triangle": "triangle", "quad": "quadrilateral"}
_SHAPES |= {"tetra": "tetrahedron", "hexahedron": "hexahedron"}


def read(path: Path) -> RawMesh:
    content = path.read_bytes()
    with tempfile.NamedTemporaryFile() as copy:
        # meshio refuses later versions, which only order some nodes differently.
        copy.write(re.sub(rb"""(<VTKFile[^>]*\sversion=["'])[^"']*""", rb"\g<1>1.0", content, count=1))
        copy.flush()
        try:
            mesh = meshio.vtu.read(copy.name)
        except meshio.ReadError as error:
            raise ValueError(str(error) or "It is not well-formed XML in UTF-8") from None
    pieces = [int(count) for count in re.findall(rb"""NumberOfCells=["'] *(\d+)""", content)]
    if sum(map(len, mesh.cells)) < sum(pieces):
        raise unusable("unknown to meshio")
    points, numbers = in_space(mesh.points), np.arange(len(mesh.points))
    if len(pieces) > 1:  # each has the nodes on its borders again
        points, numbers = np.unique(points, axis=0, return_inverse=True)
    marks = marks_among({name: np.concatenate(parts) for name, parts in mesh.cell_data.items()})
    blocks, first = [], 0
    for cells in mesh.cells:
        own, first = None if marks is None else marks[first : first + len(cells)], first + len(cells)
        if shape := next((shape for word, shape in _SHAPES.items() if re.search(word, cells.type.lower())), None):
            blocks += foreign_blocks(shape, numbers[cells.data], points, own)
        elif cells.type != "vertex":
            raise unusable(cells.type)
    return RawMesh(points, blocks, {})
