"""A whole silencer as a product of scattering matrices: the inlet duct, each section in turn, and the outlet duct."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from branchpoint.liner.sections.ends import Ends
from branchpoint.liner.sections.interface import DiscreteSilencer, LoudResponse, Section, SolvedSection, Source
from branchpoint.liner.sections.rigid_duct import RigidModes, values_of
from branchpoint.liner.sections.scattering import JointWaves, Scattering, waves_at_joints
from branchpoint.problem.expression import Expression
from branchpoint.results.loss_views import AxialField

_PLACES = 160  # of a picture
_PLACES_IN_A_SLICE = 4
# So many entries of the sections' matrices are held at once, over all rows of a stack.
_ENTRIES_AT_ONCE = 4e5


@dataclass(frozen=True)
class Placement:
    """Where a segment finds its inputs in a row of values.

    Its section's parameters stand in these `columns`. Its length in m, or its number of cells, is `extent`, unless a
    column holds that. It is cut into so many equal `slices`. Each perforate of each slice has an added resistance,
    and those stand in the columns from `first_resistance` on, one perforate after another.
    """

    columns: tuple[int, ...]
    extent: float
    extent_column: int | None = None
    slices: int = 1
    perforates: int = 0
    first_resistance: int = 0

    @property
    def resistances(self) -> int:
        return self.slices * self.perforates

    def extents(self, rows: np.ndarray) -> np.ndarray:
        return np.full(len(rows), self.extent) if self.extent_column is None else rows[:, self.extent_column].real

    def resistance_columns(self, index: int) -> np.ndarray:
        return self.first_resistance + self.slices * np.arange(self.perforates) + index

    def own(self, rows: np.ndarray, index: int = 0) -> np.ndarray:
        """Return the rows of values of one slice's section."""
        return rows[:, [*self.columns, *self.resistance_columns(index)]]


@dataclass(frozen=True)
class Gauge:
    """A perforate's added resistance is √(|factor| pᴴ G p), where G is this `matrix` and p the section's pressure."""

    matrix: np.ndarray
    factor: Expression


@dataclass(frozen=True)
class Part:
    """One segment. pᴴ `airway` p is its mean square pressure over the airway, and it has a gauge for each perforate.

    One unit of its extent is `period` metres long.
    """

    section: Section
    placement: Placement
    airway: np.ndarray
    gauges: tuple[Gauge, ...] = ()
    period: float = 1.0


class Traces(NamedTuple):
    """How a segment is seen by the joints at its inlet, between its slices, and at its outlet."""

    inlet: np.ndarray
    inner: np.ndarray
    outlet: np.ndarray


class Joints:
    """The joints of a silencer, and the ducts at its ends."""

    # The most rows that can be solved at once.
    most_rows = 10**9

    def geometries(self, rows: np.ndarray) -> np.ndarray:
        """Label the rows of values, so that those with one label have the same joints."""
        return np.zeros(len(rows), int)

    def traces(self, row: np.ndarray) -> Sequence[Traces]:
        raise NotImplementedError

    def ends(self, rows: np.ndarray) -> Ends:
        """For rows of one geometry."""
        raise NotImplementedError


class Slice(NamedTuple):
    """The slice with this `number` in the segment `part`, both counted from 0."""

    part: int
    number: int
    solution: SolvedSection


@dataclass(frozen=True)
class SolvedChain:
    """A silencer for a stack of rows of one geometry."""

    ends: Ends
    slices: Sequence[Slice]

    @property
    def _two_ports(self) -> list[Scattering]:
        return [self.ends.inlet, *(each.solution.scattering for each in self.slices), self.ends.outlet]

    def whole(self) -> Scattering:
        return reduce(Scattering.then, self._two_ports)

    def joints(self, entering: JointWaves) -> list[JointWaves]:
        """Return the waves at every joint, for these amplitudes of the modes that enter at the two ends."""
        return waves_at_joints(self._two_ports, entering)

    def driven(self, entering: JointWaves) -> Iterator[tuple[Slice, JointWaves]]:
        """Yield each slice with the waves that enter it."""
        joints = self.joints(entering)
        for each, before, after in zip(self.slices, joints, joints[1:], strict=False):
            yield each, JointWaves(before.forward, after.backward)

    def from_inlet(self, source: Source) -> JointWaves:
        amplitudes = source.amplitudes(self.ends.propagating, self.ends.mean_squares.shape[1])
        return JointWaves(amplitudes, np.zeros_like(amplitudes))

    def from_both_ends(self) -> JointWaves:
        """Every mode that propagates, from the inlet and then from the outlet."""
        every = self.from_inlet(Source(None))
        return JointWaves(np.concatenate(every, axis=-1), np.concatenate(every[::-1], axis=-1))

    def powers(self, whole: Scattering, source: Source) -> np.ndarray:
        incident = self.from_inlet(source).forward
        is_propagating = np.arange(incident.shape[1])[:, None] < self.ends.propagating[:, None, None]
        waves = incident, whole.transmission @ incident, whole.reflection @ incident
        return np.stack([(np.abs(each * is_propagating) ** 2).sum(axis=(1, 2)) for each in waves], axis=1)


def _mean_squares(matrix: np.ndarray, pressures: np.ndarray) -> np.ndarray:
    """Return pᴴ G p for pressures of shape (rows, places, unknowns, sources), summed over the sources."""
    return np.abs((pressures.conj() * (matrix @ pressures)).sum(axis=(2, 3)))


type Drawing = Callable[[np.ndarray, AxialField, Sequence[tuple[int, np.ndarray]]], AxialField]


class Chain(DiscreteSilencer):
    """The segments in series. A `drawing` adds a flat or round duct's pressures across it to its axial field."""

    def __init__(
        self, parts: Sequence[Part], joints: Joints, source: Source, unknowns: int, drawing: Drawing | None = None
    ) -> None:
        self.parts = parts
        self._joints = joints
        self.source = source
        self._drawing = drawing
        self.unknowns = unknowns
        self.order = max(part.section.order for part in parts)
        self.sections = sum(part.placement.slices for part in parts)
        self.resistances = sum(part.placement.resistances for part in parts)
        entries = sum(part.placement.slices * part.section.order**2 for part in parts)
        self._at_once = int(np.clip(_ENTRIES_AT_ONCE / entries, 1, joints.most_rows))

    def solve(self, rows: np.ndarray) -> SolvedChain:
        """Solve every slice, for rows of one geometry whose weights are finite."""
        slices = []
        for index, (part, traces) in enumerate(zip(self.parts, self._joints.traces(rows[0]), strict=True)):
            placement = part.placement
            extents = placement.extents(rows) / placement.slices
            for number in range(placement.slices):
                inlet = traces.inner if number else traces.inlet
                outlet = traces.inner if number + 1 < placement.slices else traces.outlet
                solution = part.section.solve(placement.own(rows, number), extents, inlet, outlet)
                slices.append(Slice(index, number, solution))
        return SolvedChain(self._joints.ends(rows), slices)

    def is_finite(self, rows: np.ndarray) -> np.ndarray:
        """Mark the rows at which every liner has an admittance. A wall of no impedance has none."""
        return np.all([part.section.weights.is_finite(part.placement.own(rows)) for part in self.parts], axis=0)

    def _stacks(self, rows: np.ndarray, is_chosen: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the indices of the chosen rows, in stacks of one geometry."""
        labels = self._joints.geometries(rows)
        for label in np.unique(labels[is_chosen]):
            indices = np.flatnonzero(is_chosen & (labels == label))
            yield from np.array_split(indices, -(-len(indices) // self._at_once))

    def solved_stacks(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, SolvedChain]]:
        """Yield the indices of a stack of rows with its solution, for all rows whose weights are finite."""
        for stack in self._stacks(rows, self.is_finite(rows)):
            yield stack, self.solve(rows[stack])

    def _unsolved(self, rows: np.ndarray, powers: np.ndarray) -> Iterator[tuple[int, int]]:
        """Mend the powers of the rows that were not solved. Yield each one's index, and the modes that propagate."""
        for index in np.flatnonzero(np.isnan(powers[:, 0])).tolist():
            count = self.propagating(rows[index])
            incident = self.source.amplitudes(np.array([count]), count).sum()
            powers[index] = (incident, np.nan, np.nan) if incident else 0
            yield index, count

    def powers(self, rows: np.ndarray) -> np.ndarray:
        powers = np.full((len(rows), 3), np.nan)
        for stack, solved in self.solved_stacks(rows):
            powers[stack] = solved.powers(solved.whole(), self.source)
        list(self._unsolved(rows, powers))
        return powers

    def matrices(self, rows: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        return self.outcome_of(rows, self.solved_stacks(rows))

    def outcome_of(
        self, rows: np.ndarray, stacks: Iterable[tuple[np.ndarray, SolvedChain]]
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return what `matrices` does, from the `solved_stacks` of these rows."""
        powers = np.full((len(rows), 3), np.nan)
        matrices = [np.zeros((0, 0), complex)] * len(rows)
        for stack, solved in stacks:
            whole = solved.whole()
            powers[stack] = solved.powers(whole, self.source)
            blocks = np.array(
                [[whole.reflection, whole.back_transmission], [whole.transmission, whole.back_reflection]]
            )
            for place, (index, count) in enumerate(zip(stack, solved.ends.propagating, strict=True)):
                matrices[index] = blocks[:, :, place, :count, :count].swapaxes(1, 2).reshape(2 * count, 2 * count)
        for index, count in self._unsolved(rows, powers):
            matrices[index] = np.full((2 * count, 2 * count), np.nan + 0j)
        return powers, matrices

    def loud_response(self, rows: np.ndarray) -> LoudResponse:
        powers = np.full((len(rows), 3), np.nan)
        incident = np.zeros(len(rows))
        squares = np.zeros(rows.shape)
        for stack, solved in self.solved_stacks(rows):
            entering = solved.from_inlet(self.source)
            powers[stack] = solved.powers(solved.whole(), self.source)
            incident[stack] = (solved.ends.mean_squares * entering.forward.sum(axis=2)).sum(axis=1)
            for each, waves in solved.driven(entering):
                part = self.parts[each.part]
                if not part.gauges:
                    continue
                own = part.placement.own(rows[stack], each.number)
                pressures = each.solution.pressures(waves, _PLACES_IN_A_SLICE)[1]
                for gauge, column in zip(part.gauges, part.placement.resistance_columns(each.number), strict=True):
                    factors = np.abs(values_of(gauge.factor, part.section.weights.names, own))
                    squares[stack, column] = factors * _mean_squares(gauge.matrix, pressures).mean(axis=1)
        return LoudResponse(powers, incident, squares[:, rows.shape[1] - self.resistances :])

    def rigid_modes(self, row: np.ndarray) -> RigidModes | None:
        return self._joints.ends(row[None]).modes

    def propagating(self, row: np.ndarray) -> int:
        return int(self._joints.ends(row[None]).propagating[0])

    def along(self, row: np.ndarray) -> AxialField | None:
        rows = row[None]
        mode = self.source.mode or 1
        if mode > self.propagating(row) or not self.is_finite(rows)[0]:
            return None
        solved = self.solve(rows)
        unit = np.sqrt(solved.ends.mean_squares[0, mode - 1])
        lengths = [part.period * part.placement.extents(rows)[0] / part.placement.slices for part in self.parts]
        total = sum(lengths[each.part] for each in solved.slices)
        start = 0.0
        places = []
        levels = []
        fields = []
        for each, waves in solved.driven(solved.from_inlet(Source(mode))):
            length = lengths[each.part]
            shares, pressures = each.solution.pressures(waves, max(round(_PLACES * length / total), 2))
            places.append(start + length * shares)
            levels.append(np.sqrt(_mean_squares(self.parts[each.part].airway, pressures)[0]) / unit)
            fields.append((each.part, pressures[0, :, :, 0].T / unit))
            start += length
        found = AxialField(np.concatenate(places), np.concatenate(levels))
        return self._drawing(row, found, fields) if self._drawing else found
