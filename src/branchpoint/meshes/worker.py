"""Reads one mesh file, in a process of its own: Gmsh can crash on a damaged file, and a .geo script can exit."""

import pickle
import sys
from pathlib import Path

from branchpoint.errors import InputError
from branchpoint.meshes.raw import RawMesh, from_gmsh


def _read(path: Path) -> RawMesh:
    if path.suffix.lower() == ".xdmf":
        from branchpoint.meshes.xdmf import read_xdmf

        return read_xdmf(path)
    from branchpoint.meshes.session import gmsh_session

    with gmsh_session({}) as gmsh:
        gmsh.merge(str(path))
        dimension = gmsh.model.getDimension()
        if path.suffix.lower() == ".geo" and dimension > 0 and not len(gmsh.model.mesh.getElementTypes(dimension)):
            gmsh.model.mesh.generate(dimension)
        return from_gmsh(gmsh.model)


def main(source: str, destination: str) -> None:
    outcome: RawMesh | str
    try:
        outcome = _read(Path(source))
    except InputError as error:
        outcome = str(error)
    except Exception as error:  # Gmsh raises nothing more specific
        outcome = f"{error}. The file may be damaged: check that Gmsh or ParaView opens it, and export it again."
    Path(destination).write_bytes(pickle.dumps(outcome))


if __name__ == "__main__":
    main(*sys.argv[1:])
