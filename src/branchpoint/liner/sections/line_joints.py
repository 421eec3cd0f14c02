"""The joints of a flat or round silencer. Its segments have one mesh in the airway, and each has its own linings.

Where two linings touch, a mortar joins them (Bernardi, Maday and Patera 1994): the pressure of the deeper one is
projected on the functions of the shallower one. The rest of the deeper one's face is a rigid plate.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from branchpoint.liner.sections.casing import Casing
from branchpoint.liner.sections.chain import Joints, Traces
from branchpoint.liner.sections.ends import Ends, EndsKind
from branchpoint.liner.sections.interface import distinct_rows
from branchpoint.liner.sections.line_mesh import LineMesh
from branchpoint.liner.sections.line_space import LineSpace
from branchpoint.liner.sections.rigid_duct import RigidDuct
from branchpoint.liner.sections.scattering import reference_admittances
from branchpoint.liner.sections.sheared import ShearedDuct

_GEOMETRIES_KEPT = 8


@dataclass(frozen=True)
class EndDucts:
    """The rigid ducts of this `kind` on one `level`. `mesh` is the airway alone, and `duct` gives its modes.

    `row` holds the values at the highest frequency, where the free wave has this `wavenumber`, in 1/m.
    """

    mesh: LineMesh
    duct: RigidDuct | ShearedDuct
    kind: EndsKind
    level: int
    row: np.ndarray
    wavenumber: float


class LineJoints(Joints):
    """The joints between the segments on these `meshes`, and those with the ducts at their `ends`."""

    def __init__(self, meshes: Sequence[LineMesh], ends: EndDucts) -> None:
        self._meshes = meshes
        self._ends = ends
        rigid = ends.mesh
        self._is_sheared = isinstance(ends.duct, ShearedDuct)
        self.most_rows = 1 if self._is_sheared else self.most_rows
        self._airway = np.zeros((0, rigid.airway_size))
        if not self._is_sheared:
            space = rigid.at(ends.row)
            vectors = meshes[0].vectors_on(np.arange(rigid.airway_size))[: rigid.airway_size]
            self._airway = self._waves(space, vectors, [None if meshes[0].reduced is None else space])[0]
        has_lining = [not mesh.in_airway.all() for mesh in meshes]
        self._has_mortar = any(map(all, zip(has_lining, has_lining[1:], strict=False)))
        self._row = ends.row
        self._traces = functools.lru_cache(_GEOMETRIES_KEPT)(self._traces_now)
        self._casing = functools.lru_cache(_GEOMETRIES_KEPT)(self._casing_now)
        self._last_ends: tuple[bytes, Ends] | None = None

    def _waves(self, space: LineSpace, vectors: np.ndarray, seen: Sequence[LineSpace | None]) -> list[np.ndarray]:
        """Return the traces by which one wave for each of the space's `vectors` sees each of the spaces in `seen`.

        A trace is the projection on those vectors, times the square root of their reference admittances. None stands
        for the vectors themselves. Euler's equations have the flux over k.
        """
        wavenumber = self._ends.wavenumber
        mass = vectors.T @ space.mass() @ vectors
        stiffnesses = (vectors * (space.stiffness() @ vectors)).sum(axis=0)
        admittances = reference_admittances(np.diag(mass), np.abs(stiffnesses), wavenumber)
        roots = np.sqrt(admittances / wavenumber if self._is_sheared else admittances)[:, None]
        return [
            roots * (vectors.T if other is None else np.linalg.solve(mass, vectors.T @ space.integrals(other)))
            for other in seen
        ]

    def _aperture(self, before: LineMesh, after: LineMesh, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the traces by which a joint sees the segments on its two sides."""
        meshes = before, after
        blocks = [[np.pad(self._airway, ((0, 0), (0, mesh.space.size - mesh.airway_size)))] for mesh in meshes]
        for side in (0, 1):
            first = before.lining(row, side)
            second = after.lining(row, side)
            if first and second:
                mesh, shallower = (before, first) if first.width <= second.width else (after, second)
                traces = self._waves(shallower, mesh.vectors_on(np.unique(shallower.unknowns)), (first, second))
                for block, trace in zip(blocks, traces, strict=True):
                    block.append(trace)
        return before.in_basis(np.vstack(blocks[0])), after.in_basis(np.vstack(blocks[1]))

    @functools.cached_property
    def _inner(self) -> list[np.ndarray]:
        """Only a segment in slices has joints within it."""
        return [
            self._aperture(mesh, mesh, self._ends.row)[0] if mesh.segment.placement.slices > 1 else np.zeros((0, 0))
            for mesh in self._meshes
        ]

    def _dimensions(self, rows: np.ndarray) -> np.ndarray:
        if not self._has_mortar and self._ends.kind == "airway":
            return np.zeros((len(rows), 1))
        return np.hstack([mesh.segment.lengths([*mesh.places, *mesh.depths], rows) for mesh in self._meshes])

    def _key(self, row: np.ndarray) -> bytes:
        """Return what the joints depend on, and keep the row for a cache that misses."""
        self._row = row
        return self._dimensions(row[None]).tobytes()

    def geometries(self, rows: np.ndarray) -> np.ndarray:
        return distinct_rows(self._dimensions(rows))[1]

    def traces(self, row: np.ndarray) -> Sequence[Traces]:
        return self._traces(self._key(row))

    def _traces_now(self, _: bytes) -> list[Traces]:
        meshes = [self._ends.mesh, *self._meshes, self._ends.mesh]
        joints = [self._aperture(before, after, self._row) for before, after in zip(meshes, meshes[1:], strict=False)]
        return [Traces(joints[index][1], inner, joints[index + 1][0]) for index, inner in enumerate(self._inner)]

    def _casing_now(self, _: bytes) -> Casing:
        ends = self._ends
        airway = ends.mesh.at(self._row)
        lined = [mesh.segment.lengths(mesh.depths, self._row[None])[0] for mesh in self._meshes if mesh.depths]
        depths = np.max([np.zeros(2), *lined], axis=0)
        if airway.is_round:
            hub = airway.ends[0, 0]
            depths[0] = hub if ends.kind == "pod" else min(depths[0], hub)
        return Casing.of(airway, depths, ends.mesh.segment.duct.azimuthal_order, ends.level, ends.wavenumber)

    def ends(self, rows: np.ndarray) -> Ends:
        """The designs of a search mostly share their rigid ducts, within a stack and from one stack to the next."""
        segment = self._ends.mesh.segment
        duct = self._ends.duct
        if isinstance(duct, ShearedDuct):
            return duct.ends(segment.placement.own(rows))
        own, places = distinct_rows(segment.placement.own(rows))
        geometry = b"" if self._ends.kind == "airway" else self._key(rows[0])
        key = geometry + own.tobytes()
        if not self._last_ends or self._last_ends[0] != key:
            flow = segment.flow.at(segment.names, own)
            if self._ends.kind == "airway":
                self._last_ends = key, Ends.of(duct.modes(own), self._airway, *flow)
            else:
                self._last_ends = key, self._casing(geometry).ends(self._airway, *flow)
        return self._last_ends[1].of_rows(places)
