"""The joints and the rigid ducts of a silencer whose segments share one mesh, in reduced bases.

Two lined segments meet on the whole cross-section. Every other joint is open in the airway alone, so a foam ends on a
rigid plate there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from branchpoint.liner.sections.chain import Joints, Part, Traces
from branchpoint.liner.sections.discrete_segment import DiscreteSegment
from branchpoint.liner.sections.ends import Ends, EndsKind
from branchpoint.liner.sections.matching import side_by_side
from branchpoint.liner.sections.pencils import Pencil
from branchpoint.liner.sections.rigid_duct import RigidDuct, airways_of
from branchpoint.liner.sections.scattering import reference_admittances
from branchpoint.liner.sections.uniform import UniformSection
from branchpoint.problem.rows import Sparse


@dataclass(frozen=True)
class RigidDucts:
    """The matrices of the gas alone, in the `segment`'s names.

    `rigid` has the unknowns of the `airway`. The `filled` cross-section, with gas in place of each foam, has those and
    then the ones `beside` them. It is the duct at the ends if the silencer `has_casing`. `masses` and `stiffnesses` are
    its matrices on all unknowns, in their own order. `wavenumber` is the largest free one, and `cut_on` is about the
    square of that at which a second mode propagates.
    """

    segment: DiscreteSegment
    rigid: Pencil
    filled: Pencil
    airway: np.ndarray
    beside: np.ndarray
    airways: np.ndarray
    has_casing: bool
    masses: Sparse
    stiffnesses: Sparse
    wavenumber: float
    cut_on: float

    @classmethod
    def of(cls, base: DiscreteSegment, ends: EndsKind, unknowns: Sparse, row: np.ndarray) -> "RigidDucts":
        """`unknowns` maps those of one cross-section to the definition's."""
        rigid = replace(base.pencil_of(base.duct.rigid), is_squared=True).within(unknowns)
        filled = rigid
        if base.duct.filled and len(rigid.support) < rigid.size:
            filled = replace(base.pencil_of(base.duct.filled), is_squared=True).within(unknowns)
        own = base.placement.own(row[None])
        wavenumber = float(base.flow.at(base.names, own)[0][0])
        constant, square = filled.weights.at(own[0]).real
        masses = -filled.sparse(square)
        stiffnesses = wavenumber**2 * masses - filled.sparse(constant)
        airway = rigid.support
        beside = np.setdiff1d(np.arange(rigid.size), airway)
        order = np.append(airway, beside)
        width = np.ptp(base.definition.patches[0].points, axis=0).max()
        return cls(
            segment=base,
            rigid=rigid.on_support(),
            filled=filled.mapped(lambda matrix: matrix[order][:, order]),
            airway=airway,
            beside=beside if ends != "airway" else beside[:0],
            airways=airways_of(rigid.on_support()),
            has_casing=ends != "airway",
            masses=masses,
            stiffnesses=stiffnesses,
            wavenumber=wavenumber,
            cut_on=(np.pi / width) ** 2,
        )

    @property
    def pencils(self) -> list[tuple[Pencil, np.ndarray]]:
        """Each rigid duct that takes part, with its unknowns."""
        casing = [(self.filled, np.append(self.airway, self.beside))] if self.has_casing else []
        return [(self.rigid, self.airway), *casing]

    def whole(self) -> RigidDuct:
        """Return the duct at the ends, in all of its unknowns."""
        return (
            RigidDuct(self.filled, airways_of(self.filled)) if self.has_casing else RigidDuct(self.rigid, self.airways)
        )

    def projected(self, outer: np.ndarray, beside: np.ndarray) -> "EndDuct":
        """Return the duct at the ends, on orthonormal bases of the airway and of the rest."""
        basis = side_by_side(outer, beside)
        pencil = self.filled if self.has_casing else self.rigid
        airways = airways_of(self.filled) if self.has_casing else self.airways
        return EndDuct(RigidDuct(pencil.within(basis), basis.T @ airways, basis))


@dataclass(frozen=True)
class EndDuct:
    """A `duct` at the ends. If its unknowns are not the airway's basis and then others, `trace` maps those to them."""

    duct: RigidDuct
    trace: np.ndarray | None = None


class ProjectedJoints(Joints):
    """The lined segments' faces have the orthonormal `basis`, and the airway has `outer`, which holds all their traces.

    `is_whole` marks the joints between two lined segments, from the inlet on. `roots` holds the square roots of the
    reference admittances, for the airway and for such a joint. `mean_square` is the matrix of the mean square pressure
    over the airway, in the faces' basis.
    """

    def __init__(
        self, segments: Sequence[DiscreteSegment], ducts: RigidDucts, basis: np.ndarray, outer: np.ndarray, end: EndDuct
    ) -> None:
        self._ducts = ducts
        self._end = end
        self._outer = outer
        self._flow = ducts.segment.flow
        spread = np.zeros((len(basis), outer.shape[1]))
        spread[ducts.airway] = outer
        self.roots = [self._roots(spread), self._roots(basis)]
        trace = outer.T @ basis[ducts.airway]

        mass = ducts.rigid.sparse(ducts.rigid.weights.at(np.array([*ducts.segment.near[0].values()]))[1].real)
        self._rigid_mean_square = outer.T @ (mass @ outer) / mass.sum()
        self.mean_square = trace.T @ self._rigid_mean_square @ trace

        is_lined = [False, *(not segment.is_rigid for segment in segments), False]
        self.is_whole = [before and after for before, after in zip(is_lined, is_lined[1:], strict=False)]
        self._airway = np.diag(self.roots[0])
        lined = [self._airway @ trace, np.diag(self.roots[1])]
        self._traces = [
            Traces(self._airway, self._airway, self._airway)
            if segment.is_rigid
            else Traces(lined[self.is_whole[index]], lined[True], lined[self.is_whole[index + 1]])
            for index, segment in enumerate(segments)
        ]

    def _roots(self, basis: np.ndarray) -> np.ndarray:
        masses, stiffnesses = (
            np.abs((basis * (matrix @ basis)).sum(axis=0)) for matrix in (self._ducts.masses, self._ducts.stiffnesses)
        )
        return np.sqrt(reference_admittances(masses, stiffnesses, self._ducts.wavenumber))

    def rigid_part(self, segment: DiscreteSegment) -> Part:
        section = UniformSection(self._ducts.rigid.within(self._outer), self._flow, self._ducts.cut_on)
        return Part(section, segment.placement, self._rigid_mean_square)

    def traces(self, row: np.ndarray) -> Sequence[Traces]:
        return self._traces

    def ends(self, rows: np.ndarray) -> Ends:
        segment = self._ducts.segment
        own = segment.placement.own(rows)
        modes = self._end.duct.modes(own, self._end.trace)
        beyond = modes.modal_projection.shape[2] - len(self._airway)
        return Ends.of(modes, np.pad(self._airway, ((0, 0), (0, beyond))), *self._flow.at(segment.names, own))
