"""An adaptive scan of a plane of parameter values for points where two low modes merge.

At each cell's centre the reduced model gives the eigenvalues and their slopes. If the linearised squared gap of a pair
vanishes near the cell, Newton's method refines that guess, and the cell is split. The scan counts nothing, so finding
no point is no proof. `counted_scan` adds a count for two real parameters.
"""

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from branchpoint.reduced.coalescence import Candidate, polish
from branchpoint.reduced.greedy import ResidualBlock, enrich_greedily, mode_residuals
from branchpoint.reduced.model import ReducedModel
from branchpoint.reduced.pairs import LostPairError
from branchpoint.reduced.spectra import TRUNCATION_MARGIN
from branchpoint.reduced.subspace import Subspace
from branchpoint.runtime.parallel import progress, shared_map
from branchpoint.search.numbering import Numbering
from branchpoint.search.outranked import outranked_pairs
from branchpoint.solvers.factorization import ASKEW

_BATCH = 16
_ENRICHED_AT_ONCE = 6
_MODE_ERROR = 5e-3
_TOLERANCE = _MODE_ERROR / 50
# The weights are looked at this share of the spread from the target, which may be a pole.
_BESIDE_THE_TARGET = 0.07 * ASKEW
# A gap may vanish in a cell if its linear model does within this many half-widths, give or take this share.
_MARGIN, _CURVATURE = 1.5, 0.3
# A weight is resolved by a cell if it is linear across it to this share of its size.
_LINEAR = 0.2
_DEEPEST_FOR_WEIGHTS = 4
# A scan of bounds leaves a cell that does not resolve them to its quarters, at depths that it is sure to get beyond.
_DEEPEST_PASSED_OVER = 2
# The places in a cell at which they are tried, and the matrix that gives the linear fit to values there.
_OFFSETS = np.array(list(itertools.product(np.linspace(-0.99, 0.98, 5), repeat=2)))
_DESIGN = np.column_stack([np.ones(len(_OFFSETS)), _OFFSETS])
_LINEAR_FIT = _DESIGN @ np.linalg.pinv(_DESIGN)
_ALONG_THE_AXES = np.array([np.eye(2), -np.eye(2)])
# A known point explains a cell's estimate if it lies within this many half-widths of it.
_EXPLAINED = 0.5
# Two slopes at a smaller angle than this move the gap along a line only, so that its zeros form curves.
_PARALLEL = 1e-6
# A gap that moves by less than this share of the spread across a cell may be that of two copies.
_STILL = 1e-3
# Two candidates within this share of a cell, and of their eigenvalues' range over it, look like one.
_BESIDE = 0.05


@dataclass(frozen=True)
class Plane:
    """A plane of parameter values with two real coordinates: two real parameters, or one complex one.

    `values` maps coordinates, shape (..., 2), to parameter values, and `coordinates` is its inverse. `directions` takes
    the change of the parameters across half a cell, shape (parameters, 2), and returns the directions of Newton's
    method.
    """

    values: Callable[[np.ndarray], np.ndarray]
    directions: Callable[[np.ndarray], np.ndarray]
    is_real: bool
    coordinates: Callable[[np.ndarray], np.ndarray] | None = None


@dataclass(frozen=True)
class ScanLimits:
    """The least and the greatest number of times that a cell near a point is split, and the limit on cells in all.

    In each cell, so many guesses from the slopes alone are `polished`.
    """

    least_depth: int
    most_depth: int
    cells: int
    polished: int = 4


@dataclass(frozen=True)
class Cell:
    """A rectangle in the plane's coordinates, with its half-widths and the number of splits that made it."""

    centre: np.ndarray
    half: np.ndarray
    depth: int = 0

    @property
    def node(self) -> np.ndarray:
        """The sample point. It lies a little off the centre, where a pole or a symmetry is unlikely."""
        return self.centre + self.half * [0.0313, 0.0177]

    def quarters(self) -> list["Cell"]:
        corners = np.array(list(itertools.product((-0.5, 0.5), repeat=2)))
        return [Cell(self.centre + corner * self.half, self.half / 2, self.depth + 1) for corner in corners]


def cells_over(low: np.ndarray, high: np.ndarray, count: int) -> list[Cell]:
    half = (high - low) / count / 2
    return [Cell(low + (2 * np.array(index) + 1) * half, half) for index in np.ndindex(count, count)]


@dataclass(frozen=True)
class Look:
    """What one cell showed.

    `is_near` says that a pair may merge near the cell, and `is_unexplained` that no known point lies there. `is_open`
    says that the weights vary too much across the cell. A nonzero `excess` means that the reduced model must first be
    enriched. The `outranked` pairs, by their positions among the modes, were not looked at.
    """

    found: list[Candidate] = field(default_factory=list)
    is_near: bool = False
    is_unexplained: bool = False
    is_open: bool = False
    numbering: Numbering | None = None
    excess: float = 0.0
    outranked: Collection[tuple[int, int]] = ()


class Scan:
    """Collects candidates among the first `modes` modes. Those in `known` are not found again.

    If only the points of one numbered `pair` are wanted, pairs that plainly rank behind it are passed over.
    """

    def __init__(
        self,
        subspace: Subspace,
        plane: Plane,
        modes: int,
        effort: ScanLimits,
        known: Sequence[Candidate] = (),
        pair: Sequence[int] | None = None,
    ) -> None:
        self._pair = pair
        self._subspace = subspace
        self._plane = plane
        self._modes = modes
        self._effort = effort
        self.candidates = list(known)
        self.cells = 0
        self.is_accurate = True
        self.is_exhausted = False

    def run(self, cells: Sequence[Cell]) -> Iterator[list[Candidate]]:
        """Yield the new candidates level by level, so that they are verified before the time can run out.
        Collective.
        """
        subspace = self._subspace
        level = list(cells)
        while level and not self.is_exhausted and not subspace.budget.is_spent(subspace.comm):
            known = len(self.candidates)
            level = self._level(level)
            yield self.candidates[known:]

    def _level(self, queue: list[Cell]) -> list[Cell]:
        """Examine the cells of one level, and return those of the next."""
        subspace = self._subspace
        following = []
        with progress(subspace.comm, "scanning the parameters, cell") as bar:
            while queue and not subspace.budget.is_spent(subspace.comm):
                if self.cells >= self._effort.cells:
                    self.is_exhausted = True
                    break
                batch, queue = queue[:_BATCH], queue[_BATCH:]
                for cell, look in zip(batch, self._looks(batch), strict=True):
                    self.candidates += look.found
                    is_shallow = look.is_near and cell.depth < self._effort.least_depth
                    needs_more = look.is_open or look.is_unexplained or look.found or is_shallow
                    if needs_more and cell.depth < self._effort.most_depth:
                        following += cell.quarters()
                self.cells += len(batch)
                bar.update(len(batch))
        return following

    def _looks(self, cells: list[Cell]) -> list[Look]:
        """Examine the cells, and enrich the reduced model wherever it is not accurate enough."""
        subspace = self._subspace
        looks = [Look()] * len(cells)
        pending = list(range(len(cells)))
        while pending:
            shares = [[cells[index] for index in each] for each in np.array_split(pending, subspace.comm.size)]
            seen = shared_map(subspace.comm, partial(self._looks_at, subspace.model), shares)
            for index, look in zip(pending, itertools.chain(*seen), strict=True):
                looks[index] = look
            pending = sorted((index for index in pending if looks[index].excess), key=lambda i: -looks[i].excess)
            worst = [cells[index] for index in pending[:_ENRICHED_AT_ONCE]]

            def inspect(model: ReducedModel, worst: list[Cell] = worst) -> tuple[None, list[ResidualBlock]]:
                numberings = [(self._numbering(model, self._plane.values(cell.node)), cell) for cell in worst]
                return None, [each for at, cell in numberings for each in self._residuals(at, cell, 0.5)]

            if pending and not enrich_greedily(subspace, inspect, modes=self._modes)[1]:
                self.is_accurate = False
        return looks

    def _numbering(self, model: ReducedModel, values: np.ndarray) -> Numbering:
        return Numbering.at(self._subspace.operator, model, values, self._modes, _TOLERANCE)

    def _spans(self, cell: Cell) -> np.ndarray:
        """Return the change of the parameters across half the cell, shape (parameters, 2)."""
        ahead, behind = self._plane.values(cell.centre + _ALONG_THE_AXES * cell.half)
        return (ahead - behind).T / 2

    def _residuals(self, numbering: Numbering, cell: Cell, share: float) -> list[ResidualBlock]:
        """Return the residuals that call for enrichment at this cell.

        All modes must be roughly right. Where a gap may close in the cell, the eigenvalues must also resolve its
        change.
        """
        spectra = numbering.spectra
        modes = numbering.modes
        slopes = self._spans(cell).T @ spectra.slopes[0][:, modes]
        reaches = 2 * np.abs(slopes[:, :, None] - slopes[:, None]).sum(axis=0)
        may_close = (spectra.gaps()[0][np.ix_(modes, modes)] <= (_MARGIN + _CURVATURE) * reaches) & (
            reaches > _STILL * numbering.model.spread
        )
        allowed = np.full(spectra.eigenvalues.shape, np.inf)
        allowed[0, modes] = share * reaches.min(axis=1, where=may_close, initial=np.inf) / (2 * TRUNCATION_MARGIN)
        return numbering.mode_residuals(share * _MODE_ERROR, np.inf) or mode_residuals(
            numbering.model, spectra, spectra.allowing(allowed)
        )

    def _looks_at(self, model: ReducedModel, cells: list[Cell]) -> list[Look]:
        """Examine some cells on one rank."""
        if not cells:
            return []
        operator = self._subspace.operator
        looks = [Look(is_open=cell.depth < _DEEPEST_FOR_WEIGHTS) for cell in cells]
        rows = self._plane.values(np.array([cell.node for cell in cells]))
        finite = np.flatnonzero(model.weights.is_finite(rows)).tolist()
        is_open = {index: self._is_open(model, cells[index], rows[index]) for index in finite}
        is_coarse = [self._plane.is_real and cell.depth < _DEEPEST_PASSED_OVER for cell in cells]
        chosen = [index for index in finite if not (is_open[index] and is_coarse[index])]
        numberings = Numbering.at_each(operator, model, rows[chosen], self._modes, _TOLERANCE)
        for index, numbering in zip(chosen, numberings, strict=True):
            looks[index] = self._look(numbering, cells[index], is_open[index])
        return looks

    def _is_open(self, model: ReducedModel, cell: Cell, values: np.ndarray) -> bool:
        if cell.depth >= _DEEPEST_FOR_WEIGHTS:
            return False
        target = self._subspace.operator.spectrum.target(model.weights.named(values))
        return not _weights_are_linear(model, target + _BESIDE_THE_TARGET * model.spread, self._plane, cell)

    def _look(self, numbering: Numbering, cell: Cell, is_open: bool) -> Look:
        """Examine one cell: linearise each pair's squared gap, and refine any zero that falls near the cell."""
        plane = self._plane
        model = numbering.model
        values = numbering.values
        if self.is_accurate and (residuals_due := self._residuals(numbering, cell, 1)):
            return Look(excess=residuals_due[0].excess)
        spans = self._spans(cell)
        slopes = spans.T @ numbering.spectra.slopes[0]
        scales = np.abs(spans).max(axis=1)
        cluster_radius = numbering.spectra.cluster_radius()[0]
        known = list(self.candidates)
        tries = 0
        look = Look(is_open=is_open)
        if self._pair:
            spectrum = self._subspace.operator.spectrum
            look = replace(look, outranked=outranked_pairs(spectrum, numbering, spans, max(self._pair)))
        for places in itertools.combinations(range(len(numbering.modes)), 2):
            if places in look.outranked:
                continue
            group = numbering.modes[list(places)].tolist()
            eigenvalues = numbering.eigenvalues[group]
            first, second = 2 * (slopes[:, group] @ [1, -1])
            gap = eigenvalues @ [1, -1]
            reach = abs(first) + abs(second)
            area = (first.conjugate() * second).imag
            if abs(gap) > (_MARGIN + _CURVATURE) * reach or reach <= cluster_radius[group].sum():
                continue
            if abs(area) <= _PARALLEL * reach**2:
                continue
            # One Newton step on the squared gap, which is smooth where the eigenvalues meet.
            step = np.array([(second.conjugate() * gap).imag, -(first.conjugate() * gap).imag]) / area
            if (np.abs(step) > _MARGIN + _CURVATURE * reach * np.abs([second, first]) / abs(area)).any():
                continue
            estimate = values + spans @ step
            mean = eigenvalues.mean() + slopes[:, group].mean(axis=1) @ step

            def explains(
                other: Candidate, estimate: np.ndarray = estimate, mean: complex = mean, slack: float = abs(gap) + reach
            ) -> bool:
                is_near = (np.abs(other.values - estimate) <= _EXPLAINED * scales).all()
                return bool(is_near and abs(other.pair.mean - mean) <= _EXPLAINED * slack)

            if not any(map(explains, known)) and np.abs(step).max() <= 2 * _MARGIN and tries < self._effort.polished:
                tries += 1
                try:
                    guess = Candidate(values, numbering.pair(group), plane.directions(spans), is_real=plane.is_real)
                    found = polish(model, guess, reach=3 * _MARGIN).candidate
                except LostPairError:
                    pass
                else:
                    if not any(_is_beside(found, other, scales, reach) for other in known):
                        known.append(found)
                        look.found.append(found)
            look = replace(look, is_near=True, is_unexplained=look.is_unexplained or not any(map(explains, known)))
        return replace(look, numbering=numbering if plane.is_real else None)


def _is_beside(found: Candidate, other: Candidate, scales: np.ndarray, reach: float) -> bool:
    """Tell whether two candidates are too close for this cell to separate. Smaller cells look again."""
    return bool(
        (np.abs(found.values - other.values) <= _BESIDE * scales).all()
        and abs(found.pair.mean - other.pair.mean) <= _BESIDE * reach
    )


def _weights_are_linear(model: ReducedModel, eigenvalue: complex, plane: Plane, cell: Cell) -> bool:
    """Tell whether a linear function of the coordinates fits the weights fⱼ across the cell."""
    values = plane.values(cell.centre + cell.half * _OFFSETS)
    table = model.weights.profile(eigenvalue, values).reshape(len(_OFFSETS), -1)
    if not np.isfinite(table).all():
        return False
    misfit = np.abs(table - _LINEAR_FIT @ table).max(axis=0)
    return bool((misfit <= _LINEAR * np.abs(table).max(axis=0)).all())
