"""Points at real values of two parameters, within bounds: the two stand in for one complex parameter."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from branchpoint.errors import InputError
from branchpoint.problem.operator import Operator
from branchpoint.reduced.subspace import Subspace, subspace_near
from branchpoint.results.point import ON_A_CURVE
from branchpoint.results.result import Result
from branchpoint.runtime.parallel import shared_map
from branchpoint.search.counted_scan import CountedScan
from branchpoint.search.guesses import Guess, verify
from branchpoint.search.numbering import numbers_at, resolve_modes
from branchpoint.search.reporting import (
    findings,
    in_order_of_rank,
    keep_for_interruption,
    nearest_first,
    numbered,
    on_the_axis,
    record,
    surrogate,
)
from branchpoint.search.scan import Cell, Plane, ScanLimits, cells_over
from branchpoint.search.settings import Settings
from branchpoint.verify.points import Classification, Point, Unverified
from branchpoint.verify.verifier import Verifier

_FIRST_CELLS = 6
_EFFORT = ScanLimits(least_depth=0, most_depth=7, cells=3000)
# Positive bounds that span more than this factor, as resistivities do, are scanned in the logarithm.
_WIDE = 4
# The reduced model's points are a little off, so those this share of the bounds outside them are verified too.
_EDGE = 0.01
# So many points of curves are verified and listed.
_POINTS_OF_CURVES = 8
# Without a scan, the modes are resolved on a grid with so many values to a side.
_NODES_OF_A_MODEL = 4


@dataclass(frozen=True)
class Bounds:
    """The rectangle of two real parameters. Wide positive intervals are mapped logarithmically to the unit square."""

    low: np.ndarray
    high: np.ndarray

    @property
    def is_logarithmic(self) -> np.ndarray:
        return (self.low > 0) & (self.high > _WIDE * self.low)

    @cached_property
    def _ratios(self) -> np.ndarray:
        """1 on the axes that are scanned evenly."""
        is_wide = self.is_logarithmic
        return np.where(is_wide, self.high, 1) / np.where(is_wide, self.low, 1)

    def values(self, shares: np.ndarray) -> np.ndarray:
        """Map points of the unit square, shape (..., 2), to values of the parameters."""
        ratios = self._ratios
        return np.where(ratios > 1, self.low * ratios**shares, self.low + (self.high - self.low) * shares) + 0j

    def shares(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`."""
        ratios = self._ratios
        inside = np.where(ratios > 1, np.maximum(values.real, 1e-3 * self.low), values.real)
        with np.errstate(all="ignore"):
            even = (inside - self.low) / (self.high - self.low)
            return np.nan_to_num(np.where(ratios > 1, np.log(inside / self.low) / np.log(ratios), even))

    def nodes(self, count: int) -> np.ndarray:
        """Return a grid of count² values, a little askew so that none falls on a pole at a round number."""
        return self.values(np.array(list(itertools.product(np.linspace(0.013, 0.991, count), repeat=2))))

    @property
    def middle(self) -> np.ndarray:
        """The middle one of 3 × 3 `nodes`."""
        return self.nodes(3)[4]

    def hold(self, values: np.ndarray, slack: float = 0) -> bool:
        """Whether the values lie within the bounds, widened by this share."""
        low, high = self.values(np.array([[-slack], [1 + slack]])).real
        return bool(((low <= values.real) & (values.real <= high)).all())


@dataclass(frozen=True, kw_only=True)
class ScanSummary:
    """What the notes say of one scan. `among` names its modes, and the other fields are as in a `CountedScan`."""

    among: str
    cells: int
    unsettled: int
    is_exhausted: bool
    is_accurate: bool
    has_crossings: bool
    has_curves: bool

    @classmethod
    def of(cls, scan: CountedScan, among: str, *, has_curves: bool) -> "ScanSummary":
        return cls(
            among=among,
            cells=scan.cells,
            unsettled=scan.unsettled,
            is_exhausted=scan.is_exhausted,
            is_accurate=scan.is_accurate,
            has_crossings=scan.has_crossings,
            has_curves=has_curves,
        )


def scan_of(
    subspace: Subspace, bounds: Bounds, start: np.ndarray | None, settings: Settings, effort: ScanLimits = _EFFORT
) -> tuple[CountedScan, list[Cell]]:
    """Return the scan of the bounds, and its first cells. One round any `start` comes first."""
    names = subspace.operator.weights.names
    plane = Plane(
        bounds.values, lambda spans: settings.directions(names, np.abs(spans).max(axis=1)), True, bounds.shares
    )
    cells = cells_over(np.zeros(2), np.ones(2), _FIRST_CELLS)
    if start is not None:
        cells.insert(0, Cell(bounds.shares(start), cells[0].half))
    return CountedScan(subspace, plane, settings.modes, effort, pair=settings.pair), cells


def search(
    operator: Operator,
    bounds: Bounds,
    start: np.ndarray | None,
    settings: Settings,
    summaries: list[ScanSummary] | None = None,
) -> Result:
    """Scan the bounds cell by cell, verify what the scan proposes, and sample any curves of points. Collective.

    A scan that is one of several adds to their `summaries`, and leaves the notes on them to its caller.
    """
    if settings.direction and any(value.imag for value in settings.direction.values()):
        raise InputError("With `bounds` the parameters are real, and so must `direction` be.")
    middle = bounds.middle if start is None else start
    named = operator.weights.named(middle)
    names = operator.weights.names
    target = operator.spectrum.target(named)
    needed = operator.spectrum.needed(settings.modes)
    order = in_order_of_rank(operator.spectrum) if start is None else nearest_first(operator.spectrum, named)

    def is_inside(point: Point) -> bool:
        return point.place.is_within(bounds.low + 0j, bounds.high + 0j)

    with subspace_near(operator, middle, target, needed, settings.budget) as subspace:
        resolve_modes(subspace, middle, settings.modes, None, 1)
        verifier = Verifier(subspace, settings.goal)
        scan, cells = scan_of(subspace, bounds, start, settings)
        keep_for_interruption(verifier, settings, order, is_inside)
        classifications: list[Classification] = []
        for done in scan.run(cells):
            # The search's own scale, not that of whichever cell found the point.
            directions = settings.directions(names, (bounds.high - bounds.low) / _FIRST_CELLS)
            inside = [replace(each, directions=directions) for each in done if bounds.hold(each.values, _EDGE)]
            classifications += itertools.chain(*verifier.examine(inside))
        on_curves, unverified = _points_of_curves(subspace, scan.on_curves, bounds, settings)
        if scan.on_curves and not (on_curves or unverified):
            # Two parameters that act almost alike make a long valley, which the scan can take for a curve.
            directions = settings.directions(names, bounds.high - bounds.low)
            guesses = _spread_out(scan.on_curves, bounds, subspace.spread)
            verify(verifier, [replace(each, directions=directions, is_real=True) for each in guesses])
        model = subspace.model

    def wanted(points: Sequence[Point]) -> list[Point]:
        points = list(filter(is_inside, points))
        numbers = shared_map(operator.comm, partial(numbers_at, operator, model), [each.candidate for each in points])
        return [
            each for each in map(numbered, points, numbers) if set(settings.pair or ()) <= set(each.candidate.modes)
        ]

    refused = [each for each in classifications if isinstance(each, Unverified) and bounds.hold(each.candidate.values)]
    result = findings(operator, model, [*wanted(verifier.points), *refused, *unverified], settings, order)
    samples = [replace(record(operator, on_the_axis(each)), on_curve=True) for each in wanted(on_curves)]
    points = result.exceptional_points + sorted(samples, key=order)
    among = operator.spectrum.name_of_first(settings.modes, named)
    summary = ScanSummary.of(scan, among, has_curves=bool(samples or unverified))
    notes = result.notes
    if summaries is None:
        notes = notes + scan_notes([summary], bool(points), settings.budget.ran_out)
    else:
        summaries.append(summary)
    small = surrogate(operator, model, middle, target, settings.modes)
    return replace(result, exceptional_points=points, notes=notes, model=small)


def model_over(operator: Operator, bounds: Bounds, settings: Settings) -> Result:
    """Return a result with no points, whose reduced model has the first modes throughout the bounds. Collective."""
    middle = bounds.middle
    target = operator.spectrum.target(operator.weights.named(middle))
    nodes = bounds.nodes(_NODES_OF_A_MODEL)
    with subspace_near(operator, middle, target, operator.spectrum.needed(settings.modes), settings.budget) as subspace:
        for values in [*nodes[operator.weights.is_finite(nodes)], middle]:
            resolve_modes(subspace, values, settings.modes, None, 0)
        return Result(model=surrogate(operator, subspace.model, middle, target, settings.modes))


def _points_of_curves(
    subspace: Subspace, guesses: Sequence[Guess], bounds: Bounds, settings: Settings
) -> tuple[list[Point], list[Unverified]]:
    """Verify a few points that are spread over the curves. If none can be, each is returned as unverified."""
    verifier = Verifier(subspace, settings.goal)
    classifications = verify(verifier, _spread_out(guesses, bounds, subspace.spread)) if guesses else []
    points = [
        each
        for each in verifier.points
        if not each.is_crossing and each.place.is_within(bounds.low + 0j, bounds.high + 0j)
    ]
    refused = [each.candidate for each in itertools.chain(*classifications) if isinstance(each, Unverified)]
    real = [each for each in refused if (np.abs(each.values.imag) <= _EDGE * each.scales).all()]
    return points, [] if points else [Unverified(each, ON_A_CURVE) for each in real]


def _spread_out(guesses: Sequence[Guess], bounds: Bounds, spread: float) -> list[Guess]:
    """Choose guesses by farthest-point sampling, in the parameters and in the eigenvalue."""
    places = np.array([[*bounds.shares(each.values), each.eigenvalue / spread] for each in guesses])
    distances = np.full(len(guesses), np.inf)
    chosen: list[Guess] = []
    # The first lies well inside, since one at the edge may prove to lie beyond it.
    index = int(np.abs(places[:, :2] - 0.5).max(axis=1).argmin())
    while len(chosen) < _POINTS_OF_CURVES and distances[index] > _EDGE / 10:
        chosen.append(guesses[index])
        distances = np.minimum(distances, np.abs(places - places[index]).max(axis=1))
        index = int(distances.argmax())
    return chosen


def scan_notes(scans: Sequence[ScanSummary], has_points: bool, ran_out: bool) -> list[str]:
    """Say how far the scans of some bounds went, and what they may have left."""
    has_curves = any(each.has_curves for each in scans)
    unsettled = sum(each.unsettled for each in scans)
    outcome = "These were found" if has_points or has_curves else "None was found"
    how = "refining each until its points matched a count"
    if ran_out or any(each.is_exhausted for each in scans):
        how = "as many as it may"
    elif unsettled:
        how = f"in {unsettled} of which the points do not match a count"
    notes = [
        f"{outcome} within the bounds among {scans[0].among}. The search scanned {sum(each.cells for each in scans)} "
        f"cells, {how}. That is no proof that there is no other."
    ]
    if not all(each.is_accurate for each in scans):
        notes.append("The reduced model did not converge over all the bounds, so points may be missing.")
    if has_curves:
        notes.append(
            "Some modes meet along curves, of which only a few points are given. To find all on one line, fix one "
            "parameter and search the other."
        )
    if any(each.has_crossings for each in scans):
        notes.append("Some modes cross, or nearly cross, along curves. Crossings on those are not listed.")
    return notes
