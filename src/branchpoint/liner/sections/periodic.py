"""Rows of periodic cells.

The Schur complement of a cell's interior gives its dynamic stiffness on its two faces, and from that its scattering
matrix. Rows are joined by doubling, so the cost grows as the logarithm of their number.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse

from branchpoint.liner.sections.chain import Chain, Part
from branchpoint.liner.sections.discrete_segment import DiscreteSegment
from branchpoint.liner.sections.ends import EndsKind
from branchpoint.liner.sections.interface import Section, Source
from branchpoint.liner.sections.matching import side_by_side
from branchpoint.liner.sections.pencils import Pencil, prolongation_of
from branchpoint.liner.sections.projected import EndDuct, ProjectedJoints, RigidDucts
from branchpoint.liner.sections.reduced_basis import ReducedSilencer, extended, inverse_of
from branchpoint.liner.sections.scattering import JointWaves, Scattering, junction, waves_at_joints
from branchpoint.problem.definition import Definition
from branchpoint.problem.rows import Sparse

_ON_FACE = 1e-9
_COLUMNS_AT_ONCE = 128
# Of a longer row, about this many cells are looked at; and so many places in a rigid segment.
_MOST_CELLS = 64
_RIGID_PLACES = 16
# Faces and interiors are reduced apart, and a mismatch between them costs energy. So vectors are kept this closely.
_KEPT_TO = 1e-3
_TRACE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class _Row:
    """A row of `count` cells, which is made of two `halves` unless it is one cell."""

    scattering: Scattering
    count: int = 1
    halves: "tuple[_Row, _Row] | None" = None

    def then(self, other: "_Row") -> "_Row":
        return _Row(self.scattering.then(other.scattering), self.count + other.count, (self, other))

    def times(self, count: int) -> "_Row":
        if count == 1:
            return self
        half = self.times(count // 2)
        return half.then(half).then(self) if count % 2 else half.then(half)

    def cells(self, entering: JointWaves, stride: int, first: int, total: int) -> Iterator[tuple[int, JointWaves]]:
        """Yield each cell's index and the waves that enter it.

        Of a run of up to `stride` cells only the first is given, unless it ends the whole row of `total` cells.
        """
        if not self.halves:
            yield first, entering
            return
        front, back = self.halves
        middle = front.scattering.between(back.scattering, entering)
        yield from front.cells(JointWaves(entering.forward, middle.backward), stride, first, total)
        if self.count > stride or not first or first + self.count == total:
            yield from back.cells(JointWaves(middle.forward, entering.backward), stride, first + front.count, total)


@dataclass(frozen=True)
class _SolvedRow:
    """A `row` between two junctions, from the joints' waves to those of the faces, whose trace is diag(`roots`)."""

    before: Scattering
    row: _Row
    after: Scattering
    cell: Scattering
    roots: np.ndarray
    scattering: Scattering = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "scattering", self.before.then(self.row.scattering).then(self.after))

    def cell_faces(self, entering: JointWaves, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the indices of about `count` cells, and the fields at their inlets and outlets."""
        first, last = waves_at_joints([self.before, self.row.scattering, self.after], entering)
        total = self.row.count
        cells = dict(self.row.cells(JointWaves(first.forward, last.backward), -(-total // count), 0, total))
        forward, backward = (np.stack(each, axis=1) for each in zip(*cells.values(), strict=True))
        cell = self.cell
        inlets = forward + cell.reflection[:, None] @ forward + cell.back_transmission[:, None] @ backward
        outlets = backward + cell.transmission[:, None] @ forward + cell.back_reflection[:, None] @ backward
        return np.array([*cells]), inlets / self.roots[:, None], outlets / self.roots[:, None]

    def pressures(self, entering: JointWaves, count: int) -> tuple[np.ndarray, np.ndarray]:
        indices, inlets, outlets = self.cell_faces(entering, min(count, _MOST_CELLS))
        return np.append(indices / self.row.count, 1), np.concatenate([inlets, outlets[:, -1:]], axis=1)

    def on_faces(self, entering: JointWaves) -> np.ndarray:
        _, inlets, outlets = self.cell_faces(entering, 1)
        return np.concatenate([inlets[:, 0], outlets[:, -1]], axis=-1)


class _PeriodicSection(Section):
    """`stiffness` gives a cell's dynamic stiffness D, for which D u = i (F at the inlet, −F at the outlet)."""

    def __init__(self, cell: Pencil, stiffness: Callable[[np.ndarray], np.ndarray], roots: np.ndarray) -> None:
        self._stiffness = stiffness
        self._roots = roots
        self.weights = cell.weights
        self.order = cell.size

    def solve(self, rows: np.ndarray, extents: np.ndarray, inlet: np.ndarray, outlet: np.ndarray) -> _SolvedRow:
        """With the trace T on both faces, the cell's matrix is S = 2T (TᵀT − iD)⁻¹Tᵀ − I."""
        both = np.tile(self._roots, 2)
        stiffness = self._stiffness(self.weights.at(rows)[:, 0]) / np.outer(both, both)
        stiffness = (stiffness + stiffness.swapaxes(1, 2)) / 2  # a long row would magnify any breach of reciprocity
        identity = np.eye(len(both))
        cell = Scattering.of(2 * np.linalg.inv(identity - 1j * stiffness) - identity, *[len(self._roots)] * 2)
        faces = np.diag(self._roots)[None]
        row = _Row(cell).times(round(extents[0]))
        return _SolvedRow(junction(inlet[None], faces), row, junction(faces, outlet[None]), cell, self._roots)


def _condensed(cell: Pencil, ends: int, weights: np.ndarray) -> np.ndarray:
    """Eliminate the interior of a cell with dense matrices, whose first unknowns are those of its two faces."""
    matrix = cell.dense(weights)
    inside = np.linalg.solve(matrix[:, ends:, ends:], matrix[:, ends:, :ends])
    return matrix[:, :ends, :ends] - matrix[:, :ends, ends:] @ inside


@dataclass(frozen=True)
class OpenCell:
    """A cell whose two faces along the row are not tied.

    `prolongation` maps the inlet's, the outlet's and the interior's unknowns to the cell's, and `lower_face` those of
    one face alone.
    """

    prolongation: Sparse
    lower_face: Sparse
    period: float


def opened(definition: Definition, axis: int, is_reversed: bool) -> OpenCell:
    periodic = prolongation_of(definition)
    places = np.full(definition.unknowns, np.nan)
    for patch in definition.patches:
        places[patch.rows[:, 0]] = patch.points[:, axis]
    period = float(np.nanmax(places) - np.nanmin(places))
    shares = (places - np.nanmin(places)) / period - 0.5
    face = np.unique(periodic[np.flatnonzero(np.abs(shares) > 0.5 - _ON_FACE)].indices)
    sides = [scipy.sparse.diags_array(1.0 * is_on) @ periodic[:, face] for is_on in (shares < 0, shares >= 0)]
    interior = periodic[:, np.setdiff1d(np.arange(periodic.shape[1]), face)]
    return OpenCell(
        scipy.sparse.hstack([*sides[:: -1 if is_reversed else 1], interior], format="csr"), sides[0], period
    )


class _WholeCell:
    """A cell at full size, for one row of values. Its interior is factorised once."""

    def __init__(self, matrix: Sparse, ends: int, solve: Callable[[np.ndarray], np.ndarray]) -> None:
        self._coupling = matrix[ends:, :ends].tocsc()
        self._solve = solve
        columns = [
            self._coupling.T @ solve(self._coupling[:, first : first + _COLUMNS_AT_ONCE].toarray())
            for first in range(0, ends, _COLUMNS_AT_ONCE)
        ]
        self._stiffness = matrix[:ends, :ends].toarray() - np.hstack(columns)

    def stiffness(self, _: np.ndarray) -> np.ndarray:
        return self._stiffness[None]

    def interiors(self, faces: np.ndarray) -> np.ndarray:
        return self._solve(self._coupling @ faces)


class PeriodicSilencer(ReducedSilencer):
    """Rows of cells on one mesh, with rigid segments between them. The bases hold the fields of a few full solves."""

    is_exact_where_enriched = True

    def __init__(
        self,
        segments: Sequence[DiscreteSegment],
        base: DiscreteSegment,
        ends: EndsKind,
        source: Source,
        row: np.ndarray,
    ) -> None:
        """`base` gives the rigid ducts, and `row` holds the values at the highest frequency."""
        assert base.duct.axis is not None
        cell = opened(base.definition, base.duct.axis, base.duct.is_reversed)
        self._segments = segments
        self._source = source
        self._period = cell.period
        self._cells = {
            index: segment.pencil(powers=1).within(cell.prolongation)
            for index, segment in enumerate(segments)
            if not segment.is_rigid
        }
        self._ducts = RigidDucts.of(base, ends, cell.lower_face, row)
        self._duct = self._ducts.whole()
        self.unknowns = cell.prolongation.shape[1]
        self._ends = 2 * cell.lower_face.shape[1]
        self._faces = np.zeros((self._ends // 2, 0))
        self._interiors = np.zeros((self.unknowns - self._ends, 0))
        self._in_airway = np.zeros((len(self._ducts.airway), 0))
        self.order = 0

    def _chain(self, faces: np.ndarray, outer: np.ndarray, section: Callable[[int, np.ndarray], Section]) -> Chain:
        """Join the segments on these bases. `section` makes a row's, from its index and its reference admittances."""
        end = EndDuct(self._duct, side_by_side(outer, np.eye(len(self._ducts.beside))))
        joints = ProjectedJoints(self._segments, self._ducts, faces, outer, end)
        parts = [
            joints.rigid_part(segment)
            if segment.is_rigid
            else Part(section(index, joints.roots[True]), segment.placement, joints.mean_square, period=self._period)
            for index, segment in enumerate(self._segments)
        ]
        return Chain(parts, joints, self._source, self.unknowns)

    def enrich(self, row: np.ndarray, tolerance: float) -> None:
        """Solve the silencer at full size for this row of values, and add its fields to the bases."""
        kept = _KEPT_TO * tolerance
        ends = self._ends
        with contextlib.ExitStack() as factors:
            wholes = {}
            for index, cell in self._cells.items():
                matrix = cell.sparse(cell.weights.at(self._segments[index].placement.own(row[None])[0])[0])
                wholes[index] = _WholeCell(matrix, ends, factors.enter_context(inverse_of(matrix[ends:, ends:])))

            def whole(index: int, roots: np.ndarray) -> Section:
                return _PeriodicSection(self._cells[index], wholes[index].stiffness, roots)

            solved = self._chain(np.eye(ends // 2), np.eye(len(self._ducts.airway)), whole).solve(row[None])
            for each, waves in solved.driven(self.sources(solved, self._source)):
                if not isinstance(each.solution, _SolvedRow):
                    along = np.hstack([*each.solution.pressures(waves, _RIGID_PLACES)[1][0]])
                    fields = np.hstack([along, each.solution.on_faces(waves)[0]])
                    self._in_airway = extended(self._in_airway, fields, kept)
                    continue
                _, inlets, outlets = each.solution.cell_faces(waves, _MOST_CELLS)
                pairs = _principal_parts(np.hstack([*np.concatenate([inlets[0], outlets[0]], axis=1)]), kept)
                self._faces = extended(self._faces, np.hstack(np.split(pairs, 2)), kept, is_scaled=True)
                self._interiors = extended(self._interiors, wholes[each.part].interiors(pairs), kept, is_scaled=True)

        basis = scipy.linalg.block_diag(self._faces, self._faces, self._interiors)
        cells = {index: cell.within(basis) for index, cell in self._cells.items()}

        def reduced(index: int, roots: np.ndarray) -> Section:
            return _PeriodicSection(cells[index], partial(_condensed, cells[index], 2 * len(roots)), roots)

        outer = extended(self._in_airway, self._faces[self._ducts.airway], _TRACE_TOLERANCE, is_scaled=True)
        self.chain = self._chain(self._faces, outer, reduced)
        self.order = self.chain.order


def _principal_parts(vectors: np.ndarray, tolerance: float) -> np.ndarray:
    """Return fewer columns that span the vectors to this share of each one's length, scaled by their importance."""
    units = vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-300)
    mixtures, sizes, _ = np.linalg.svd(units, full_matrices=False)
    return mixtures[:, sizes > tolerance] * sizes[sizes > tolerance]
