"""Reads users' mesh files, on one rank."""

import importlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from branchpoint.errors import BranchpointError, InputError, brief, match_name, warn
from branchpoint.meshes.formats import GMSH, MESH_FORMATS, XDMF
from branchpoint.meshes.raw import RawMesh, with_complete_elements
from branchpoint.meshes.worker import CrashError, in_worker

UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "in": 0.0254, "ft": 0.3048}
# A 2D mesh may leave its plane by this share of its size.
_FLAT = 1e-6
_OUT_OF_MEMORY = (
    "the reader stopped with no message, as it does when the memory runs out. In a script, ask for larger cells; with "
    "Mesh.MeshSizeFromCurvature, also set Mesh.LcIntegrationPrecision = 1e-3."
)


@dataclass(frozen=True)
class MeshSource:
    """For XDMF, `name` picks one of several meshes, and `facets` is a second file with groups of facets.

    `dimensions` are new values for constants of a Gmsh script, in m.
    """

    path: Path
    unit: str = "m"
    name: str | None = None
    facets: Path | None = None
    dimensions: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        path: str | Path,
        unit: str,
        name: str | None,
        facets: str | Path | None = None,
        dimensions: Mapping[str, float] | None = None,
    ) -> "MeshSource":
        if not isinstance(path, str | Path):
            raise InputError(f"mesh = {brief(path)} is not a path. Save the mesh, and give the name of its file.")
        if dimensions and Path(path).suffix.lower() != ".geo":
            raise InputError(f"`dimensions` are constants of a Gmsh script, and '{path}' is none. Give the .geo file.")
        second = None if facets is None else Path(facets).expanduser()
        return cls(Path(path).expanduser(), unit, name, second, dimensions or {})

    @property
    def scale(self) -> float:
        """The file's unit of length, in m."""
        return UNITS[match_name(self.unit, UNITS, "mesh_unit")]


def read_mesh(source: MeshSource, per_circle: int = 0) -> RawMesh:
    """Read a mesh, in metres. With `per_circle`, a script gets curved cells, and that many at least."""
    path = source.path
    scale = source.scale
    files = [path, *filter(None, [source.facets])]
    if missing := [each for each in files if not each.is_file()]:
        raise InputError(f"There is no mesh file '{missing[0]}'. In a case file, paths are relative to that file.")
    if empty := [each for each in files if not each.stat().st_size]:
        raise InputError(f"The mesh file '{empty[0]}' is empty. Export it again.")
    if path.suffix.lower() not in MESH_FORMATS:
        raise InputError(f"'{path.name}' is none of {', '.join(MESH_FORMATS)}. Convert it with Gmsh or meshio.")
    if (source.name or source.facets) and any(_reader_of(each) != XDMF for each in files):
        raise InputError("`mesh_name` and `facets` go with XDMF files only. Leave them out.")
    try:
        mesh = in_worker(partial(_read, source, per_circle))
    except CrashError as error:
        remedy = "A .geo script must not call Exit." if path.suffix.lower() == ".geo" else _remedy(path)
        raise InputError(f"{error} while reading '{path}'. {remedy}") from None
    except InputError as error:
        raise InputError(f"Cannot read '{path}': {error}") from None
    _check(mesh, path)
    _check_unit(mesh, source, scale)
    for warning in mesh.notes.warnings:
        warn(f"'{path}' {warning}")
    return mesh.scaled(scale)


def _reader_of(path: Path) -> str | None:
    kind = MESH_FORMATS.get(path.suffix.lower())
    return kind.reader if kind else None


def _remedy(path: Path) -> str:
    if path.suffix.lower() == ".msh":
        return "The file may be damaged: check that Gmsh opens it, and export it again as MSH 4.1."
    if path.suffix.lower() == ".geo":
        return "Check that Gmsh runs the script."
    return "If Gmsh or ParaView opens it, it uses something that is not supported: convert it to MSH 4.1."


def _read(source: MeshSource, per_circle: int) -> RawMesh:
    path = source.path
    reader = _reader_of(path)
    try:
        module = importlib.import_module(f"branchpoint.meshes.formats.{reader}")
        if reader == GMSH:
            return module.read_by_gmsh(path, per_circle, source.dimensions, source.scale)
        if reader == XDMF:
            return with_complete_elements(module.read_xdmf(path, source.name, source.facets))
        return with_complete_elements(module.read(path))
    except BranchpointError:
        raise
    except Exception as error:  # Gmsh and meshio raise nothing more specific
        if not str(error):  # as when an allocation fails
            raise InputError(_OUT_OF_MEMORY) from None
        raise InputError(f"{str(error).rstrip('.')}. {_remedy(path)}") from None


def _check(mesh: RawMesh, path: Path) -> None:
    if not mesh.blocks or mesh.dimension < 2:
        remedy = (
            "Mesh the domain itself, and export its elements too."
            if mesh.notes.grouping
            else "Once a model has physical groups Gmsh saves only those: put the domain in a Physical Surface or "
            "Volume too."
        )
        raise InputError(f"'{path}' has no surface or volume elements. {remedy}")
    if not np.isfinite(mesh.points).all() or any(
        block.nodes.min() < 0 or block.nodes.max() >= len(mesh.points) for block in mesh.blocks
    ):
        raise InputError(f"'{path}' has missing or non-finite nodes. Export it again.")
    if mesh.dimension == 2 and mesh.extent()[2] > _FLAT * mesh.extent().max():
        raise InputError(
            f"'{path}' has surfaces only, and they are not parallel to the xy plane. Draw a 2D model in that plane; "
            "for a 3D one, mesh the volumes and put them in groups."
        )


def _check_unit(mesh: RawMesh, source: MeshSource, scale: float) -> None:
    """A file that states metres is not believed: Salome always does, whatever the drawing's unit."""
    stated = mesh.notes.length_unit
    if stated is None or math.isclose(stated, 1) or math.isclose(stated, scale, rel_tol=1e-4):
        return
    names = [name for name, size in UNITS.items() if math.isclose(size, stated, rel_tol=1e-4)]
    remedy = f'Give mesh_unit = "{names[0]}"' if names else "Export it in metres"
    raise InputError(
        f"'{source.path}' states that its unit of length is {stated:g} m, but mesh_unit is '{source.unit}'. {remedy}."
    )


def warn_of_scale(mesh: RawMesh, wavelength: float, degree: int) -> None:
    """A wrong unit shows as cells far too large for the wave, or a mesh far too small."""
    corners = mesh.points[mesh.cells()[1][:, :2]]
    edge = np.median(np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1))
    size = mesh.extent().max()
    if edge / degree > wavelength / 3 or size < wavelength / 500:
        warn(
            f"The mesh is {size:.3g} m across, with edges of {edge:.3g} m, and the wavelength is {wavelength:.3g} m. "
            "Check mesh_unit and the frequency."
        )
