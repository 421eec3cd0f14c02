"""The scan of two real parameters, in which each cell is split until its points match the count of `winding`."""

import contextlib
import itertools
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from branchpoint.reduced.coalescence import Candidate, group_at, polish
from branchpoint.reduced.model import ReducedModel
from branchpoint.reduced.pairs import LostPairError
from branchpoint.reduced.spectra import Spectra, sample
from branchpoint.runtime.parallel import shared_map
from branchpoint.search.guesses import Guess
from branchpoint.search.scan import Cell, Look, Scan
from branchpoint.search.winding import Count, Node, counts_in
from branchpoint.verify.classify import rough_enclosure

_CORNERS = np.array(list(itertools.product((-1.0, 1.0), repeat=2)))
# The nodes keep this share of the bounds away from their edges, where a pole is likely, and lie a little askew.
_INSET, _ASKEW = 1e-4, np.array([1.3e-5, 0.7e-5])
# Each node holds so many more eigenvalues than the modes, since others come and go.
_SPARE = 4
_TOLERANCE = 1e-6
_AT_ONCE = 16
# The plane's map is differenced over this share of a cell.
_STEP = 1e-4
# A known point accounts for a doubtful place within this many half-widths of it.
_ACCOUNTS_FOR = 0.4
# Cells shrink this often at most for a gap that no cubic fits, and for a real gap that comes down to zero.
_DEEPEST_FOR_FITS = 4
_DEEPEST_FOR_MINIMA = 2
# Newton's method may take a point this many half-widths from where the fit has it.
_REACH = 3


type _Corner = tuple[float, ...]


@dataclass(frozen=True)
class _Sample:
    """The eigenvalues at a `place` in the plane's coordinates, with their slopes in the parameters and their errors.

    `count` of them were asked for.
    """

    place: np.ndarray
    eigenvalues: np.ndarray
    slopes: np.ndarray
    errors: np.ndarray
    count: int = 0

    @classmethod
    def of(cls, place: np.ndarray, spectra: Spectra, row: int, kept: np.ndarray) -> "_Sample":
        return cls(
            place, spectra.eigenvalues[row, kept], spectra.slopes[row][:, kept], spectra.cluster_radius()[row, kept]
        )


@dataclass
class _CellCount:
    """A cell's new candidates, isolated and `on_curves`. `is_open` says that its count is not settled."""

    found: list[Candidate] = field(default_factory=list)
    on_curves: list[Guess] = field(default_factory=list)
    is_open: bool = False
    has_crossings: bool = False


class CountedScan(Scan):
    """A scan over the unit square of the plane's coordinates. `unsettled` counts the smallest cells whose count stayed
    open.
    """

    on_curves: tuple[Guess, ...] = ()
    has_crossings = False
    unsettled = 0
    _size_of_samples = 0

    def _looks(self, cells: list[Cell]) -> list[Look]:
        looks = super()._looks(cells)
        comm = self._subspace.comm
        model = self._subspace.model
        counted = [index for index, look in enumerate(looks) if look.numbering and not look.is_open]
        if not counted or self._subspace.budget.is_spent(comm):
            return looks
        corners = {
            index: [tuple(each.round(12)) for each in cells[index].centre + cells[index].half * _CORNERS]
            for index in counted
        }
        numberings = [look.numbering for look in looks if look.numbering]
        count = max(int(each.modes.max(initial=0)) for each in numberings) + 1 + _SPARE
        if model.size != self._size_of_samples:  # neighbours and quarters share corners, for as long as the model lasts
            self._samples: dict[_Corner, _Sample] = {}
            self._size_of_samples = model.size
        sampled = self._samples
        distinct = [
            corner
            for corner in dict.fromkeys(itertools.chain(*corners.values()))
            if corner not in sampled or sampled[corner].count < count
        ]
        batches = [distinct[first : first + _AT_ONCE] for first in range(0, len(distinct), _AT_ONCE)]
        for each in shared_map(comm, partial(self._sampled, model, count), batches):
            sampled |= each
        known = [*self.candidates, *(each for look in looks for each in look.found)]

        def account_of(index: int) -> _CellCount:
            return self._account(
                model, cells[index], looks[index], [sampled.get(each) for each in corners[index]], known
            )

        for index, account in zip(counted, shared_map(comm, account_of, counted), strict=True):
            self.on_curves += tuple(account.on_curves)
            self.has_crossings |= account.has_crossings
            self.unsettled += account.is_open and cells[index].depth >= self._effort.most_depth
            found = looks[index].found + account.found
            looks[index] = replace(looks[index], found=found, is_unexplained=account.is_open)
        return looks

    def _sampled(self, model: ReducedModel, count: int, corners: list[_Corner]) -> dict[_Corner, _Sample]:
        """Return the eigenvalues near each corner that is no pole. Corners with the same target are solved together."""
        operator = self._subspace.operator
        sampled = {}
        places = np.clip(corners, _INSET, 1 - _INSET) + _ASKEW
        rows = self._plane.values(places)
        by_target: dict[complex, list[int]] = {}
        for index in np.flatnonzero(model.weights.is_finite(rows)).tolist():
            by_target.setdefault(operator.spectrum.target(operator.weights.named(rows[index])), []).append(index)
        for target, indices in by_target.items():
            if self._subspace.budget.is_late():
                break
            with contextlib.suppress(np.linalg.LinAlgError):
                spectra = sample(model, rows[indices], target, min(count, model.eigenvalue_count), tolerance=_TOLERANCE)
                for row, index in enumerate(indices):
                    found = _Sample.of(places[index], spectra, row, np.flatnonzero(spectra.is_mode[row]))
                    sampled[corners[index]] = replace(found, count=count)
        return sampled

    def _as_node(self, cell: Cell, found: _Sample) -> Node:
        spans = self._spans(Cell(found.place, _STEP * cell.half)) / _STEP
        return Node((found.place - cell.centre) / cell.half, found.eigenvalues, spans.T @ found.slopes, found.errors)

    def _account(
        self,
        model: ReducedModel,
        cell: Cell,
        look: Look,
        corners: list[_Sample | None],
        known: list[Candidate],
    ) -> _CellCount:
        """Count the zeros of each pair in the cell, and refine those that no known point explains."""
        numbering = look.numbering
        assert numbering
        account = _CellCount()
        known = list(known)
        nodes = [self._as_node(cell, each) for each in corners if each]
        if len(nodes) < len(corners):
            return _CellCount(is_open=cell.depth < _DEEPEST_FOR_FITS)
        centre = self._as_node(cell, _Sample.of(cell.node, numbering.spectra, 0, numbering.modes))
        pairs = [each for each in itertools.combinations(range(len(numbering.modes)), 2) if each not in look.outranked]
        for count in counts_in(centre, nodes, pairs):
            if not count.is_fitted:
                account.is_open |= cell.depth < _DEEPEST_FOR_FITS
            for place in count.sign_changes:
                account.on_curves.append(self._on_a_curve(cell, count, place))
            for place in [*count.zeros, *(count.minima if cell.depth >= _DEEPEST_FOR_MINIMA else [])]:
                if not self._near(cell, count, place, known) and (found := self._isolated(model, cell, count, place)):
                    is_new = not self._near(cell, count, self._place_of(cell, found), known, 1e-3)
                    known += [found] if is_new else []
                    account.found += [found] if is_new else []
            if len(count.minima):
                account.is_open |= cell.depth < _DEEPEST_FOR_MINIMA
                account.has_crossings |= cell.depth >= _DEEPEST_FOR_MINIMA and not self._near(
                    cell, count, count.minima[0], known, 2
                )
            account.is_open |= not self._is_accounted_for(cell, count, known)
        return account

    def _is_accounted_for(self, cell: Cell, count: Count, known: list[Candidate]) -> bool:
        """Tell whether each zero of the fit has a known point of its own, and each doubtful place has one nearby."""
        points = [self._near(cell, count, place, known) for place in count.zeros]
        if (
            not all(points)
            or len({id(each) for own in points for each in own}) < len(points)
            and cell.depth < _DEEPEST_FOR_FITS
        ):
            return False
        return all(self._near(cell, count, place, known) for place in count.doubtful)

    def _place_of(self, cell: Cell, candidate: Candidate) -> np.ndarray:
        assert self._plane.coordinates
        return (self._plane.coordinates(candidate.values) - cell.centre) / cell.half

    def _near(
        self, cell: Cell, count: Count, place: np.ndarray, known: list[Candidate], reach: float = _ACCOUNTS_FOR
    ) -> list[Candidate]:
        """Return the known points of this pair within `reach` half-widths of the place."""
        places = ((each, self._place_of(cell, each)) for each in known)
        return [
            each
            for each, own in places
            if np.abs(own - place).max() <= reach
            and abs(each.pair.mean - count.eigenvalue_at(own)) <= 0.3 * count.largest_gap
        ]

    def _isolated(self, model: ReducedModel, cell: Cell, count: Count, place: np.ndarray) -> Candidate | None:
        """Refine a zero of the fit by Newton's method. The result is None unless that gives an isolated point."""
        values = self._plane.values(cell.centre + cell.half * place)
        try:
            pair = group_at(model, values, np.full(2, count.eigenvalue_at(place)))
            guess = Candidate(values, pair, self._plane.directions(self._spans(cell)), is_real=True)
            coalescence = polish(model, guess, reach=_REACH)
        except LostPairError:
            return None
        return (
            coalescence.candidate
            if rough_enclosure(coalescence.candidate, coalescence.expansion, coalescence.expansion.rounding())
            else None
        )

    def _on_a_curve(self, cell: Cell, count: Count, place: np.ndarray) -> Guess:
        """Return a guess at a point of a curve, to be sought in the one parameter that crosses the curve more
        steeply.
        """
        direction = _REACH * self._spans(cell)[:, [np.abs(count.slope).argmax()]]
        return Guess(self._plane.values(cell.centre + cell.half * place), count.eigenvalue_at(place), direction)
