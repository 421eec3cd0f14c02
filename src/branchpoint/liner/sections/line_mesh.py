"""One segment of a flat or round silencer: its unknowns, and the spaces that they span across the duct."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from branchpoint.liner.sections.discrete_segment import DiscreteSegment
from branchpoint.liner.sections.line_space import NO_UNKNOWN, LineSpace
from branchpoint.liner.sections.pencils import prolongation_of
from branchpoint.problem.expression import Expression
from branchpoint.problem.rows import Sparse


@dataclass(frozen=True)
class LineMesh:
    """A segment's unknowns, in an order that every segment shares: the airway's pressures from below, its velocities,
    and then the linings'. `basis` maps those to the definition's.

    `space` holds the pressure, in the mesh's coordinates. The `places` of its pieces' ends are formulas, and so are
    the `depths` of its two liners. If it is solved in a reduced basis, that is `reduced`, shape (unknowns, vectors).
    Each of those vectors lies in the airway or in one lining alone, and the airway's come first.
    """

    segment: DiscreteSegment
    basis: Sparse
    space: LineSpace
    in_airway: np.ndarray
    airway_size: int
    places: Sequence[Expression]
    depths: Sequence[Expression]
    reduced: np.ndarray | None = None

    @classmethod
    def of(cls, segment: DiscreteSegment) -> "LineMesh":
        duct = segment.duct
        assert duct.cell_unknowns
        prolongation = prolongation_of(segment.definition)
        free = np.full(prolongation.shape[0], NO_UNKNOWN)
        entries = prolongation.tocoo()
        free[entries.row] = entries.col

        patch = segment.definition.patches[0]
        nodes = np.take_along_axis(patch.cells, np.argsort(patch.points[patch.cells, 0]), axis=1)
        nodes = nodes[np.argsort(patch.points[nodes[:, 0], 0])]
        coordinates = patch.points[nodes, 0]
        pressures = free[patch.rows[nodes, 0]]
        middles = coordinates.mean(axis=1)
        in_airway = (middles > duct.airway[0]) & (middles < duct.airway[1])

        airway = in_order(pressures[in_airway], free[duct.cell_unknowns()[in_airway]])
        order = in_order(airway, np.arange(prolongation.shape[1]))
        numbers = np.append(np.argsort(order), NO_UNKNOWN)
        widest = coordinates[np.ptp(coordinates, axis=1).argmax()]
        reference = 2 * (widest - widest[0]) / np.ptp(widest) - 1
        space = LineSpace(coordinates[:, [0, -1]], numbers[pressures], reference, len(order), duct.is_round)
        places = [segment.resolve(place) for _, place in duct.span]
        depths = [segment.resolve(depth) for depth in duct.depths]
        return cls(segment, prolongation[:, order], space, in_airway, len(airway), places, depths)

    def without_liners(self) -> "LineMesh":
        airway = replace(self.space.of_cells(self.in_airway), size=self.airway_size)
        basis = self.basis[:, : self.airway_size]
        return replace(self, basis=basis, space=airway, in_airway=np.full(len(airway.ends), True), depths=())

    def at(self, row: np.ndarray) -> LineSpace:
        """Return the pressure's space in its true coordinates."""
        places = self.segment.lengths(self.places, row[None])[0]
        on_mesh = [end for end, _ in self.segment.duct.span]
        return replace(self.space, ends=np.interp(self.space.ends, on_mesh, places))

    def lining(self, row: np.ndarray, side: int) -> LineSpace | None:
        """Return the space of the lining below (0) or above (1) the airway, in the unknowns that it has alone.

        A node that it shares with the airway takes the value of the next one, in a cell that grading makes tiny.
        """
        edge = np.flatnonzero(self.in_airway)[-side]
        cells = np.arange(len(self.in_airway))
        space = self.at(row).of_cells(cells > edge if side else cells < edge)
        if not len(space.ends):
            return None
        unknowns = space.unknowns.copy()
        shared, beside = ((0, 0), (0, 1)) if side else ((-1, -1), (-1, -2))
        if unknowns[shared] < self.airway_size:
            unknowns[shared] = unknowns[beside]
        return replace(space, unknowns=unknowns)

    def vectors_on(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the basis vectors of the airway or of one lining, which has these unknowns."""
        vectors = np.eye(self.space.size) if self.reduced is None else self.reduced
        return vectors[:, vectors[unknowns].any(axis=0)]

    def in_basis(self, trace: np.ndarray) -> np.ndarray:
        return trace if self.reduced is None else trace @ self.reduced

    def selection(self, coordinate: float | None) -> np.ndarray:
        """Return the vector that picks the node at this coordinate on the mesh; zero for None."""
        picked = np.zeros(self.space.size + 1)
        if coordinate is not None:
            picked[self.space.unknowns.flat[np.abs(self.space.places - coordinate).argmin()]] = 1
        return picked[:-1]


def in_order(*lists: np.ndarray) -> np.ndarray:
    """Return each unknown once, in the order in which it first appears."""
    every = np.concatenate([each.ravel() for each in lists])
    every = every[every != NO_UNKNOWN]
    return every[np.sort(np.unique(every, return_index=True)[1])]
