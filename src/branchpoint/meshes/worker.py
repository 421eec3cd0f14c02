"""Reads one mesh file, in a process of its own: Gmsh can crash on a damaged file, and a .geo script can exit."""

import pickle
import sys
from dataclasses import replace
from pathlib import Path
from types import ModuleType

from branchpoint.errors import InputError
from branchpoint.meshes.raw import RawMesh, from_gmsh


def _read(path: Path, per_circle: int) -> RawMesh:
    if path.suffix.lower() == ".xdmf":
        from branchpoint.meshes.xdmf import read_xdmf

        return read_xdmf(path)
    from branchpoint.meshes.session import gmsh_session

    with gmsh_session({}) as gmsh:
        gmsh.merge(str(path))
        dimension = gmsh.model.getDimension()
        kinds = {gmsh.model.getType(*entity) for entity in gmsh.model.getEntities()}
        if per_circle and dimension > 0 and not any(kind.startswith("Discrete") for kind in kinds):
            _mesh_curved(gmsh, dimension, per_circle)
            return replace(from_gmsh(gmsh.model), is_exact=True)
        if path.suffix.lower() == ".geo" and dimension > 0 and not len(gmsh.model.mesh.getElementTypes(dimension)):
            gmsh.model.mesh.generate(dimension)
        return from_gmsh(gmsh.model)


def _mesh_curved(gmsh: ModuleType, dimension: int, per_circle: int) -> None:
    mesh, least = gmsh.model.mesh, max(per_circle, gmsh.option.getNumber("Mesh.MeshSizeFromCurvature"))
    options = {"MeshSizeFromCurvature": least, "ElementOrder": 2, "SecondOrderLinear": 0, "SecondOrderIncomplete": 0}
    for key, value in options.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    mesh.clear()
    mesh.generate(dimension)
    if min(mesh.getElementQualities(cells, "minSJ").min() for cells in mesh.getElements(dimension)[1]) <= 0:
        mesh.optimize("HighOrder")


def main(source: str, destination: str, per_circle: str) -> None:
    outcome: RawMesh | str
    try:
        outcome = _read(Path(source), int(per_circle))
    except InputError as error:
        outcome = str(error)
    except Exception as error:  # Gmsh raises nothing more specific
        outcome = f"{error}. The file may be damaged: check that Gmsh or ParaView opens it, and export it again."
    Path(destination).write_bytes(pickle.dumps(outcome))


if __name__ == "__main__":
    main(*sys.argv[1:])
