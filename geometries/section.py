"""A duct's cross-section, from a mesh file."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from branchpoint import limits
from branchpoint.errors import InputError
from branchpoint.meshes.distributing import distribute, mark_facets
from branchpoint.meshes.raw import CORNERS, RawMesh, first_of_each
from branchpoint.meshes.reading import warn_of_scale
from branchpoint.parallel import Comm, on_each

from dolfinx.mesh import Mesh, MeshTags

LINED = 1


def check_section(raw: RawMesh, path: str | Path, wavelength: float, degree: int) -> None:
    if raw.dimension != 2:
        raise InputError(f"'{path}' is a 3D mesh. A duct section needs a 2D one; for a 3D cell use bloch-cell.")
    limits.check_size(len(raw.cells()[1]) * degree**2 / 2, 2, 1, "Use a coarser mesh or a lower degree.")
    warn_of_scale(raw, wavelength, degree)


def section(comm: Comm, build: Callable[[], RawMesh], lined: Sequence[str | int]) -> tuple[Mesh, MeshTags]:
    """The mesh that `build` makes on rank 0, with its lined walls tagged LINED."""

    def prepare() -> tuple[RawMesh | None, np.ndarray]:
        if comm.rank:
            return None, np.zeros((0, 2), int)
        raw = build()
        return raw, _walls(raw, lined)

    raw, walls = on_each(comm, prepare)
    domain, used = distribute(comm, raw)
    return domain, mark_facets(domain, np.searchsorted(used, walls), np.full(len(walls), LINED))


def _walls(raw: RawMesh, lined: Sequence[str | int]) -> np.ndarray:
    if not lined:
        raise InputError('`lined` is empty. Name the groups of curves that carry the liner, as in lined = ["top"].')
    shape, cells = raw.cells()
    corners = cells[:, : CORNERS[shape]]

    def codes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.minimum(first, second) * len(raw.points) + np.maximum(first, second)

    edges, uses = np.unique(codes(corners, np.roll(corners, 1, axis=1)), return_counts=True)
    walls = []
    for key in lined:
        group = raw.group(1, key)
        walls.append(raw.facets(group))
        if not np.isin(codes(*walls[-1].T), edges[uses == 1]).all():
            raise InputError(
                f"The group {raw.label(1, group)} does not lie wholly on the section's boundary. A liner is a wall: "
                "name groups of boundary curves only."
            )
    every = np.concatenate(walls)
    return every[first_of_each(every)]
