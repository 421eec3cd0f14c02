"""Reads users' mesh files, on one rank."""

import codecs
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from branchpoint.errors import InputError, match_name, warn
from branchpoint.meshes.raw import RawMesh

UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "in": 0.0254, "ft": 0.3048}


def read_mesh(path: str | Path, unit: str = "m", per_circle: int = 0) -> RawMesh:
    """A .msh, .geo or .xdmf file, in metres. With `per_circle`, a script gets curved cells, and that many at least."""
    path, scale = Path(path), UNITS[match_name(unit, UNITS, "mesh_unit")]
    if not path.is_file():
        raise InputError(f"There is no mesh file '{path}'. In a case file, paths are relative to that file.")
    if path.suffix.lower() not in (".msh", ".geo", ".xdmf"):
        raise InputError(f"'{path.name}' is not a .msh, .geo or .xdmf file. Convert it with Gmsh or meshio.")
    with tempfile.TemporaryDirectory() as folder:
        source, answer = path, Path(folder, "answer")
        if path.suffix.lower() == ".msh":
            # A copy, also because Gmsh would run a script named like the file with .opt added.
            source = Path(folder, "mesh.msh")
            source.write_bytes(_whole_msh(path))
        command = [sys.executable, "-P", "-m", "branchpoint.meshes.worker", str(source.resolve()), str(answer)]
        command.append(str(per_circle))
        run = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, check=False)
        if not answer.exists():
            raise InputError(
                f"Gmsh stopped (status {run.returncode}) while reading '{path}'. A mesh file may be damaged: export "
                "it again. A .geo script must not call Exit."
            )
        mesh = pickle.loads(answer.read_bytes())  # written just now by our own worker
    if isinstance(mesh, str):
        raise InputError(f"Cannot read '{path}': {mesh.replace(str(source), path.name)}")
    _check(mesh, path)
    return mesh.scaled(scale)


def _whole_msh(path: Path) -> bytes:
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    header = re.match(rb"\$MeshFormat\s+\S+\s+([01])\s", content)
    if not header:
        raise InputError(f"'{path}' does not start with $MeshFormat. Save it from Gmsh as MSH 2.2 or 4.1.")
    if header[1] == b"0":
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") + b"\n"
    opened = re.findall(rb"(?m)^\$(?!End)([A-Z][A-Za-z]{4,})\s*$", content)
    for section in {b"Elements", *opened}:
        if b"$End" + section not in content:
            raise InputError(
                f"'{path}' is truncated, or was saved before meshing: it has no $End{section.decode()}. "
                "Export or copy it again."
            )
    return content


def _check(mesh: RawMesh, path: Path) -> None:
    if not mesh.blocks or mesh.dimension < 2:
        raise InputError(
            f"'{path}' has no surface or volume elements. Once a model has physical groups Gmsh saves only those: "
            "put the domain in a Physical Surface or Volume too. If it is in one, the file is damaged."
        )
    if not np.isfinite(mesh.points).all() or any(
        block.nodes.min() < 0 or block.nodes.max() >= len(mesh.points) for block in mesh.blocks
    ):
        raise InputError(f"'{path}' has missing or non-finite nodes. Export it again.")
    if mesh.dimension == 2 and mesh.extent()[2] > 1e-6 * mesh.extent().max():
        raise InputError(
            f"'{path}' has surfaces only, and they are not parallel to the xy plane. Draw a 2D model in that plane; "
            "for a 3D one, mesh the volumes and put them in physical groups."
        )


def warn_of_scale(mesh: RawMesh, wavelength: float, degree: int) -> None:
    """A wrong unit shows as cells far too large for the wave, or a mesh far too small."""
    corners = mesh.points[mesh.cells()[1][:, :2]]
    edge, size = np.median(np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1)), mesh.extent().max()
    if edge / degree > wavelength / 3 or size < wavelength / 500:
        warn(
            f"The mesh is {size:.3g} m across, with edges of {edge:.3g} m, and the wavelength is {wavelength:.3g} m. "
            "Check mesh_unit and the frequency."
        )
