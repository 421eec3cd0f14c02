"""A reduced basis across a flat or round silencer, by proper orthogonal decomposition of its fields (Sirovich 1987).

A graded mesh spends most of its unknowns on a few singular functions, and a dense solve costs the cube of their number.
So the silencer is solved in full for a few rows of values, and its fields are sampled along each segment. The basis is
real, so that its Galerkin projection conserves power and keeps reciprocity. It is checked at further rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from branchpoint.liner.sections.chain import Chain, Part, SolvedChain
from branchpoint.liner.sections.interface import DiscreteSilencer, difference, matrix_differences
from branchpoint.liner.sections.line_joints import EndDucts, LineJoints
from branchpoint.liner.sections.line_mesh import LineMesh
from branchpoint.liner.sections.line_space import LineSpace
from branchpoint.liner.sections.matching import MatchedSection
from branchpoint.liner.sections.rigid_duct import RigidModes
from branchpoint.liner.sections.uniform import UniformSection
from branchpoint.results.loss_views import AxialField

# A basis repays its cost from so many rows of values and from this order on, if it leaves at most this share of that.
_FEWEST_ROWS = 40
_LOWEST_ORDER = 15
_LARGEST_SHARE = 0.85
# So many rows give the first snapshots. Each later batch checks the basis, and joins the snapshots if that fails.
_BATCHES = (5, 4, 6, 10, 16)
# The rows that check a basis must meet this share of the tolerance, since others may be worse.
_MARGIN = 0.25
# The energy that the basis leaves out is at first this share of the tolerance. Once more snapshots alone have failed,
# it falls by the second share with each batch.
_LEFT_OUT = 0.2
_TIGHTER = 0.2
# Towards each end of a segment, the snapshots lie closer by this ratio. So many more are spread over its middle.
_GRADING = 3.0
_IN_THE_MIDDLE = 6
# The square of a field that is below this is rounding, or that of a mode that does not propagate.
_NOTHING = 1e-28
_GOLDEN = (np.sqrt(5) - 1) / 2


class ReducedLine(DiscreteSilencer):
    """The `chain` of segments on these `meshes`, which `prepare` replaces by a smaller one if that is accurate."""

    def __init__(self, chain: Chain, meshes: Sequence[LineMesh], ends: EndDucts) -> None:
        self._full = self._chain = chain
        self._meshes = meshes
        self._ends = ends
        self.unknowns = chain.unknowns
        self.order = chain.order
        self.sections = chain.sections

    def needs_basis(self, rows: int) -> bool:
        return rows >= _FEWEST_ROWS and self.order >= _LOWEST_ORDER

    def prepare(self, rows: np.ndarray, tolerance: float) -> None:
        self._chain = self._full
        self.basis_error = 0.0
        snapshots: list[list[np.ndarray]] = [[] for _ in self._meshes]
        left_out = _LEFT_OUT * tolerance
        reduced = None
        for number, batch in enumerate(_batches(rows, self._ends.level)):
            stacks = list(self._full.solved_stacks(batch))
            if reduced:
                if _misfit(self._full.outcome_of(batch, stacks), reduced.matrices(batch)) <= _MARGIN * tolerance:
                    self._chain = reduced
                    self.basis_error = tolerance
                    return
                left_out *= _TIGHTER if number > 1 else 1
            for stack, solved in stacks:
                for own, more in zip(snapshots, self._snapshots(batch[stack], solved), strict=True):
                    own.append(more)
            if stacks:
                reduced = self._projected([np.hstack(each) for each in snapshots], left_out)
                if reduced.order > _LARGEST_SHARE * self.order:
                    return

    def _snapshots(self, rows: np.ndarray, solved: SolvedChain) -> Iterator[np.ndarray]:
        """Yield each segment's fields u(x) for every mode that enters at either end, in columns.

        Each has the length √(Δx/k), so that the squares of their errors in the energy norm add up to about the error
        of a scattering matrix. A field that has decayed counts as much as one that has not. A flow's walls
        also act on (M/k) ∂u/∂x.
        """
        segment = self._ends.mesh.segment
        wavenumbers, machs = segment.flow.at(segment.names, segment.placement.own(rows))
        for mesh, (each, waves) in zip(self._meshes, solved.driven(solved.from_both_ends()), strict=True):
            section = each.solution
            assert isinstance(section, MatchedSection)
            space = mesh.at(self._ends.row)
            shares, widths = _graded_places(np.diff(space.ends).min() / len(space.nodes) / section.lengths.max())
            fields = section.fields(waves, shares)
            squares = (fields.conj() * (space.mass() @ fields)).real.sum(axis=2, keepdims=True)
            weights = np.outer(section.lengths / wavenumbers, widths)[..., None, None] / fields.shape[-1]
            scales = np.sqrt(weights / np.maximum(squares, _NOTHING))
            parts = [fields * scales]
            if machs.any():
                slopes = np.gradient(fields, shares, axis=1) / section.lengths[:, None, None, None]
                parts.append((machs / wavenumbers)[:, None, None, None] * slopes * scales)
            columns = np.hstack([np.moveaxis(part, 2, 0).reshape(space.size, -1) for part in parts])
            yield np.hstack([columns.real, columns.imag])

    def _projected(self, snapshots: Sequence[np.ndarray], left_out: float) -> Chain:
        """Return the chain in a basis for these snapshots. All segments share the airway's part of it."""
        size = self._ends.mesh.airway_size
        airway = _Decomposition(self._ends.mesh.at(self._ends.row), np.arange(size), self._ends.wavenumber)
        airway.extend(np.hstack([each[:size] for each in snapshots]), left_out)
        shared = airway.vectors()
        blocks = [[np.pad(shared, ((0, len(each) - size), (0, 0)))] for each in snapshots]
        for side in (0, 1):
            for index, vectors in self._linings(side, snapshots, left_out).items():
                blocks[index].append(vectors)
        meshes = [replace(mesh, reduced=np.hstack(own)) for mesh, own in zip(self._meshes, blocks, strict=True)]
        parts = list(map(_projected_part, self._full.parts, meshes))
        return Chain(parts, LineJoints(meshes, self._ends), self._full.source, self.unknowns)

    def _linings(self, side: int, snapshots: Sequence[np.ndarray], left_out: float) -> dict[int, np.ndarray]:
        """Return a basis for each lining on one side of the airway, by its segment's index.

        Each holds the constant, so that it can follow the airway's pressure at their common node. It also holds the
        traces of a deeper neighbour's basis, so that their joint can impose all that it does on the whole mesh.
        """
        every = [mesh.lining(self._ends.row, side) for mesh in self._meshes]
        spaces = {index: space for index, space in enumerate(every) if space}
        found: dict[int, np.ndarray] = {}
        for index in sorted(spaces, key=lambda index: (spaces[index].width, index), reverse=True):
            space = spaces[index]
            lining = _Decomposition(space, np.unique(space.unknowns), self._ends.wavenumber)
            lining.extend(np.ones((space.size, 1)), 0)
            for deeper in found.keys() & {index - 1, index + 1}:
                lining.extend(lining.projected(spaces[deeper], found[deeper]), left_out)
            lining.extend(snapshots[index], left_out)
            found[index] = lining.vectors()
        return found

    def powers(self, rows: np.ndarray) -> np.ndarray:
        return self._chain.powers(rows)

    def matrices(self, rows: np.ndarray) -> tuple[np.ndarray, Sequence[np.ndarray | None]]:
        return self._chain.matrices(rows)

    def rigid_modes(self, row: np.ndarray) -> RigidModes | None:
        return self._full.rigid_modes(row)

    def propagating(self, row: np.ndarray) -> int:
        return self._full.propagating(row)

    def along(self, row: np.ndarray) -> AxialField | None:
        return self._full.along(row)


class _Decomposition:
    """A growing basis for some `unknowns` of a space, orthonormal in the energy ∫ (u′² + k²u²) of this wavenumber."""

    def __init__(self, space: LineSpace, unknowns: np.ndarray, wavenumber: float) -> None:
        self._space = space
        self._unknowns = unknowns
        own = np.ix_(unknowns, unknowns)
        self._mass = space.mass()[own]
        self._factor = scipy.linalg.cholesky(space.stiffness()[own] + wavenumber**2 * self._mass)
        self._basis = np.zeros((len(unknowns), 0))

    def extend(self, columns: np.ndarray, left_out: float) -> None:
        """Add the directions in which these columns have more energy than may be `left_out`."""
        rest = self._factor @ columns[self._unknowns]
        for _ in range(2):  # the second pass removes what rounding left of the first
            rest = rest - self._basis @ (self._basis.T @ rest)
        directions, sizes, _ = np.linalg.svd(np.linalg.qr(rest.T, mode="r").T, full_matrices=False)
        count = max(np.count_nonzero(sizes**2 > left_out), not self._basis.size)
        self._basis = np.linalg.qr(np.hstack([self._basis, directions[:, :count]]))[0]

    def projected(self, other: LineSpace, vectors: np.ndarray) -> np.ndarray:
        """Return the L² projection on this space of another's vectors, scaled to unit energy at most."""
        found = np.zeros((self._space.size, vectors.shape[1]))
        loads = self._space.integrals(other)[self._unknowns] @ vectors
        found[self._unknowns] = np.linalg.solve(self._mass, loads)
        return found / max(np.linalg.norm(self._factor @ found[self._unknowns], 2), 1e-300)

    def vectors(self) -> np.ndarray:
        """Return the basis on all of the space's unknowns, as the modes of a rigid duct within it."""
        own = scipy.linalg.solve_triangular(self._factor, self._basis)
        found = np.zeros((self._space.size, own.shape[1]))
        found[self._unknowns] = own @ np.linalg.eigh(own.T @ self._mass @ own)[1]
        return found


def _projected_part(part: Part, mesh: LineMesh) -> Part:
    assert isinstance(part.section, UniformSection) and mesh.reduced is not None
    airway = mesh.reduced.T @ part.airway @ mesh.reduced
    return replace(part, section=part.section.within(mesh.reduced), airway=airway)


def _misfit(full: tuple[np.ndarray, list[np.ndarray]], reduced: tuple[np.ndarray, list[np.ndarray]]) -> float:
    return float(max(difference(reduced[0], full[0]).max(), matrix_differences(reduced[1], full[1]).max()))


def _batches(rows: np.ndarray, level: int) -> Iterator[np.ndarray]:
    """Yield batches of rows that are spread over the frequencies. The first has the highest and the lowest.

    Each level takes other rows. So what one basis misses shows in the change to the next level.
    """
    rising = rows[np.argsort(rows[:, 0].real, kind="stable")]
    shares = (_GOLDEN * np.arange(1, 4 * sum(_BATCHES)) + level / np.pi) % 1
    indices = list(dict.fromkeys([len(rows) - 1, 0, *(shares * len(rows)).astype(int).tolist()]))
    for batch in np.split(np.array(indices), np.cumsum(_BATCHES))[:-1]:
        if len(batch):
            yield rising[batch]


def _graded_places(nearest: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the middles and the widths of parts of the unit interval, which shrink to `nearest` at both its ends."""
    even = np.linspace(0, 0.5, _IN_THE_MIDDLE // 2 + 1)
    count = max(int(np.ceil(np.log(even[1] / nearest) / np.log(_GRADING))), 0)
    half = np.r_[0, even[1] / _GRADING ** np.arange(count, 0, -1), even[1:]]
    ends = np.r_[half, 1 - half[-2::-1]]
    return (ends[1:] + ends[:-1]) / 2, np.diff(ends)
