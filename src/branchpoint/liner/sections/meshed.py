"""A silencer whose cross-section has too many unknowns for dense matrices. All of its segments share one mesh."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse.linalg

from branchpoint.liner.sections.chain import Chain, Gauge, Part, SolvedChain
from branchpoint.liner.sections.discrete_segment import DiscreteSegment, added_resistance
from branchpoint.liner.sections.ends import EndsKind
from branchpoint.liner.sections.interface import Source
from branchpoint.liner.sections.pencils import Pencil, prolongation_of
from branchpoint.liner.sections.projected import ProjectedJoints, RigidDucts
from branchpoint.liner.sections.reduced_basis import ReducedSilencer, extended, inverse_of
from branchpoint.liner.sections.uniform import UniformSection
from branchpoint.problem.rows import Sparse

# The shifts run out along the evanescent modes by this factor in β², so that every scale of decay has one near it.
_BETWEEN_SHIFTS = 25
_SPARE_MODES = 4
# Vectors are kept to this share of the tolerance's root: the error is of second order in theirs.
_KEPT_TO = 0.03
# The modes only seed a basis, and need no more than the first of these; a trace is kept to the second.
_MODE_TOLERANCE = 1e-8
_TRACE_TOLERANCE = 1e-6
# A mesh of up to so many unknowns is solved without a projection.
_DENSE_UP_TO = 120


def _least_modes(pencil: Pencil, table: np.ndarray, shift: complex, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At least `count` eigenvalues nearest the shift, with vectors that span their modes.

    One Krylov space holds only one mode of a multiple eigenvalue, as equal airways and symmetric sections have. So
    Arnoldi's method runs again on the complement of what it found, until that holds no nearer eigenvalue.
    """
    mass = pencil.sparse(table[1])
    generator = np.random.default_rng(0)
    inverses = np.zeros(0, complex)
    vectors = basis = np.zeros((pencil.size, 0), complex)
    with inverse_of(pencil.sparse(table[0] + shift * table[1])) as solve:

        def deflated_step(vector: np.ndarray) -> np.ndarray:
            image = solve((mass @ vector).reshape(-1, 1))
            return image - basis @ (basis.conj().T @ image)

        step = scipy.sparse.linalg.LinearOperator(mass.shape, deflated_step, dtype=complex)
        while (wanted := min(_SPARE_MODES if len(inverses) else count, pencil.size - len(inverses) - 2)) > 0:
            start = generator.standard_normal(pencil.size)
            found, columns = scipy.sparse.linalg.eigs(step, wanted, v0=start, tol=_MODE_TOLERANCE)
            is_nearer = np.abs(found) > np.abs(inverses).min() if len(inverses) else np.full(wanted, True)
            if not is_nearer.any():
                break
            inverses = np.append(inverses, found[is_nearer])
            vectors = np.hstack([vectors, columns[:, is_nearer]])
            basis = np.linalg.qr(vectors)[0]
    return shift - 1 / inverses, vectors


def _wall_mass(pencil: Pencil, resistance: str, row: np.ndarray) -> Sparse:
    """Return the matrix of the mean square pressure on the wall whose admittance holds this parameter."""
    is_wall = [resistance in formulas[0].names for formulas in pencil.weights.table]
    matrix = pencil.sparse(np.abs(pencil.weights.at(row)[0]) * is_wall)
    area = matrix.sum()
    # The matrix of a jump takes a constant to zero. Its entries are Lobatto's weights, four times over.
    return matrix / (area if area > abs(matrix).sum() / 100 else abs(matrix).sum() / 4)


class MeshedSilencer(ReducedSilencer):
    """Mode matching on a Galerkin projection of the cross-section.

    The lined segments share a basis, and the rigid ducts have another. Each holds the least attenuated modes. For the
    evanescent ones it holds rational Krylov vectors, started from the fluxes through the joints.
    """

    is_exact_where_enriched = False

    def __init__(
        self,
        segments: Sequence[DiscreteSegment],
        base: DiscreteSegment,
        ends: EndsKind,
        source: Source,
        row: np.ndarray,
    ) -> None:
        """`base` gives the rigid ducts, and `row` holds the values at the highest frequency."""
        prolongation = prolongation_of(base.definition)
        self._segments = segments
        self._source = source
        self._row = row
        self._lined = {
            index: segment.pencil().within(prolongation)
            for index, segment in enumerate(segments)
            if not segment.is_rigid
        }
        self._ducts = RigidDucts.of(base, ends, prolongation, row)
        self._count = _SPARE_MODES * self._ducts.airways.shape[1]
        self.unknowns = size = prolongation.shape[1]
        self.resistances = sum(each.placement.resistances for each in segments)
        # A random mixture of the fields on the joints, wherever it was enriched, which shows where they are rough.
        self.face = np.zeros(size, complex)
        self._phases = np.random.default_rng(0)
        self.is_dense = size <= _DENSE_UP_TO
        airway = len(self._ducts.airway)
        if self.is_dense:
            self._project(np.eye(size), np.eye(airway), np.eye(len(self._ducts.beside)))
        else:
            self._basis = np.zeros((size, 0))
            self._outer = self._ducts.airways / np.linalg.norm(self._ducts.airways, axis=0)
            self._beside = extended(np.zeros((len(self._ducts.beside), 0)), np.ones((len(self._ducts.beside), 1)), 0.1)

    def _holds_every_mode(self, propagating: int) -> bool:
        return self.is_dense or super()._holds_every_mode(propagating)

    def prepare(self, rows: np.ndarray, tolerance: float) -> None:
        if not self.is_dense:
            super().prepare(rows, tolerance)

    def _project(self, basis: np.ndarray, outer: np.ndarray, beside: np.ndarray) -> None:
        self._basis = basis
        self._outer = outer
        self._beside = beside
        ducts = self._ducts
        lined = {index: pencil.within(basis) for index, pencil in self._lined.items()}
        self._joints = joints = ProjectedJoints(self._segments, ducts, basis, outer, ducts.projected(outer, beside))
        parts = []
        for index, segment in enumerate(self._segments):
            if segment.is_rigid:
                parts.append(joints.rigid_part(segment))
                continue
            own = segment.placement.own(self._row[None])[0]
            walls = [_wall_mass(self._lined[index], added_resistance(each), own) for each in segment.perforates]
            factors = map(segment.gauge_factor, segment.perforates)
            gauges = tuple(Gauge(basis.T @ (wall @ basis), each) for wall, each in zip(walls, factors, strict=True))
            section = UniformSection(lined[index], segment.flow, ducts.cut_on)
            parts.append(Part(section, segment.placement, joints.mean_square, gauges))
        self.chain = Chain(parts, joints, self._source, self.unknowns)
        self.order = self.chain.order
        self.sections = self.chain.sections

    def _grow(self, inner: Sequence[np.ndarray], rigid: Sequence[np.ndarray], tolerance: float) -> None:
        """Add vectors of the lined segments, and of the rigid ducts. Both are given on the whole mesh."""
        ducts = self._ducts
        basis = extended(self._basis, np.hstack([*inner, np.ones((self.unknowns, 1))]), tolerance)
        outer = extended(self._outer, np.hstack(rigid)[ducts.airway], tolerance)
        # The rigid duct must hold every trace, or some would leave unopposed.
        outer = extended(outer, basis[ducts.airway], _TRACE_TOLERANCE)
        self._project(basis, outer, extended(self._beside, np.hstack(rigid)[ducts.beside], tolerance))

    def _tables(self, row: np.ndarray) -> list[tuple[int, Pencil, np.ndarray]]:
        """Return each lined segment's index, matrices and weights; for one in slices, those of both its ends."""
        return [
            (index, pencil, pencil.weights.at(self._segments[index].placement.own(row[None], number)[0]))
            for index, pencil in self._lined.items()
            for number in {0, self._segments[index].placement.slices - 1}
        ]

    def enrich(self, row: np.ndarray, tolerance: float) -> None:
        """Add the modes at this row of values, solve the silencer, and add the responses to its joints' fluxes."""
        kept = _KEPT_TO * np.sqrt(tolerance)
        ducts = self._ducts
        top = ducts.wavenumber**2
        shift = top * (1.2 - 0.3j)
        own = ducts.segment.placement.own(row[None])[0]
        lined = [each for each in self._tables(row) if np.isfinite(each[2]).all()]

        rigid = []
        decays = []
        for pencil, nodes in ducts.pencils:
            table = pencil.weights.at(own)
            squares, vectors = _least_modes(pencil, table, shift, self._count)
            while (squares.real <= 0).sum() < _SPARE_MODES and self._count < len(nodes):
                self._count *= 2
                squares, vectors = _least_modes(pencil, table, shift, self._count)
            rigid.append(self._spread(vectors, nodes))
            decays.append(-squares.real.max(where=squares.real < 0, initial=-np.inf))
        mass = ducts.rigid.sparse(ducts.rigid.weights.at(own)[1])
        loads = self._spread(mass @ rigid[0][ducts.airway], ducts.airway)
        inner = []
        for _, pencil, table in lined:
            with inverse_of(pencil.sparse(table[0] + shift * table[1])) as solve:
                inner += [_least_modes(pencil, table, shift, self._count)[1], solve(loads)]
        self._grow(inner, rigid, kept)
        if not self.chain.propagating(row) or not self.chain.is_finite(row[None])[0]:
            return

        of_lined, of_rigid = self._fluxes(self.chain.solve(row[None]), row)
        stiffest = np.abs(ducts.rigid.sparse(ducts.rigid.weights.at(own)[0]).diagonal() / mass.diagonal()).max()
        inner = []
        square = max(min(decays), 0.1 * top)
        while square < _BETWEEN_SHIFTS * stiffest:
            shift = square * (1 - 0.3j)
            for index, pencil, table in lined:
                with inverse_of(pencil.sparse(table[0] + shift * table[1])) as solve:
                    inner.append(solve(of_lined[index]))
            for pencil, nodes in ducts.pencils:
                table = pencil.weights.at(own)
                with inverse_of(pencil.sparse(table[0] + shift * table[1])) as solve:
                    rigid.append(self._spread(solve(of_rigid[nodes]), nodes))
            square *= _BETWEEN_SHIFTS
        self._grow(inner, rigid, kept)

    def _spread(self, vectors: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        whole = np.zeros((self.unknowns, vectors.shape[1]), complex)
        whole[nodes] = vectors
        return whole

    def _fluxes(self, solved: SolvedChain, row: np.ndarray) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Return the fluxes through each lined segment's two faces, and those into rigid ducts, on the whole mesh.

        A flux is known on its joint's basis B only, and is
        extended as M B (BᵀMB)⁻¹ F.
        """
        entering = self.sources(solved, self._source)
        waves = solved.joints(entering)
        for each, own in solved.driven(entering):
            if each.part in self._lined and each.number in (0, self._segments[each.part].placement.slices - 1):
                faces = each.solution.on_faces(own)[0]
                self.face += self._basis @ (faces @ np.exp(2j * np.pi * self._phases.random(faces.shape[1])))

        ducts = self._ducts
        airway_mass = ducts.rigid.sparse(ducts.rigid.weights.at(ducts.segment.placement.own(row[None])[0])[1])
        masses = {index: pencil.sparse(table[1]) for index, pencil, table in self._tables(row)}
        starts = np.cumsum([0, *(segment.placement.slices for segment in self._segments)])
        fluxes = []
        of_rigid = []
        for index, start in enumerate(starts):
            is_whole = self._joints.is_whole[index]
            basis, mass = (self._basis, masses[index]) if is_whole else (self._outer, airway_mass)
            flux = self._joints.roots[is_whole][:, None] * (waves[start].forward - waves[start].backward)[0]
            flux = mass @ (basis @ np.linalg.solve(basis.T @ (mass @ basis), flux))
            fluxes.append(flux if is_whole else self._spread(flux, ducts.airway))
            if not is_whole:
                of_rigid.append(fluxes[-1])
        return {index: np.hstack(fluxes[index : index + 2]) for index in self._lined}, np.hstack(of_rigid)
