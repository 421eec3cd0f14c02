"""Points at real values of two parameters, within bounds: the two stand in for one complex parameter."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from branchpoint.errors import InputError
from branchpoint.judge.judge import Judge
from branchpoint.judge.verdict import Point, Refusal, Verdict
from branchpoint.parallel import shared_map
from branchpoint.problem.operator import Operator
from branchpoint.reduced.subspace import subspace_near
from branchpoint.results.result import Result
from branchpoint.search.numbering import numbers_at, train_modes
from branchpoint.search.plane import Cell, Effort, Plane, Scan, cells_over
from branchpoint.search.reporting import findings, least_attenuated_first, nearest_first, numbered, surrogate
from branchpoint.search.settings import Settings

_FIRST_CELLS = 6
_EFFORT = Effort(least_depth=2, most_depth=7, cells=1500)
# Positive bounds that span more than this factor, as resistivities do, are scanned in the logarithm.
_WIDE = 4
# The small model's points are a little off, so those this share of the bounds outside them are verified too.
_EDGE = 0.01


@dataclass(frozen=True)
class Bounds:
    low: np.ndarray
    high: np.ndarray

    @property
    def _ratios(self) -> np.ndarray:
        """1 on the axes that are scanned evenly."""
        is_wide = (self.low > 0) & (self.high > _WIDE * self.low)
        return np.where(is_wide, self.high, 1) / np.where(is_wide, self.low, 1)

    def values(self, shares: np.ndarray) -> np.ndarray:
        """From shares of the way across, on a last axis."""
        ratios = self._ratios
        return np.where(ratios > 1, self.low * ratios**shares, self.low + (self.high - self.low) * shares) + 0j

    def shares(self, values: np.ndarray) -> np.ndarray:
        """Of the nearest values within the bounds."""
        inside, ratios = np.clip(values.real, self.low, self.high), self._ratios
        with np.errstate(all="ignore"):
            even = (inside - self.low) / (self.high - self.low)
            return np.nan_to_num(np.where(ratios > 1, np.log(inside / self.low) / np.log(ratios), even))

    def nodes(self, count: int) -> np.ndarray:
        """A grid, a little askew so that none falls on a pole at a round number."""
        return self.values(np.array(list(itertools.product(np.linspace(0.013, 0.991, count), repeat=2))))

    def hold(self, values: np.ndarray, slack: float = 0) -> bool:
        low, high = self.values(np.array([[-slack], [1 + slack]])).real
        return bool(((low <= values.real) & (values.real <= high)).all())


def search(operator: Operator, bounds: Bounds, start: np.ndarray | None, settings: Settings) -> Result:
    if settings.direction and any(value.imag for value in settings.direction.values()):
        raise InputError("With `bounds` the parameters are real, and so must `direction` be.")
    middle = bounds.nodes(3)[4] if start is None else start
    named, names = operator.weights.named(middle), operator.weights.names
    target, needed = operator.spectrum.target(named), operator.spectrum.needed(settings.modes)
    plane = Plane(bounds.values, lambda spans: settings.directions(names, np.abs(spans).max(axis=1)), is_real=True)
    cells = cells_over(np.zeros(2), np.ones(2), _FIRST_CELLS)
    if start is not None:
        cells.insert(0, Cell(bounds.shares(start), cells[0].half))

    with subspace_near(operator, middle, target, needed, settings.budget) as subspace:
        train_modes(subspace, middle, settings.modes, None, 1)
        judge, scan = Judge(subspace, settings.goal), Scan(subspace, plane, settings.modes, _EFFORT)
        verdicts: list[Verdict] = []
        for done in scan.run(cells):
            # The search's own scale, not that of whichever cell found the point.
            directions = settings.directions(names, (bounds.high - bounds.low) / _FIRST_CELLS)
            inside = [replace(each, directions=directions) for each in done if bounds.hold(each.values, _EDGE)]
            verdicts += itertools.chain(*judge.examine(inside))
        model = subspace.model

    points = [point for point in judge.points if point.place.is_within(bounds.low + 0j, bounds.high + 0j)]
    numbers = shared_map(operator.comm, partial(numbers_at, operator, model), [point.candidate for point in points])
    kept: list[Point] = [
        numbered(point, modes)
        for point, modes in zip(points, numbers, strict=True)
        if set(settings.pair or ()) <= set(modes)
    ]
    refused = [each for each in verdicts if isinstance(each, Refusal) and bounds.hold(each.candidate.values)]
    order = least_attenuated_first if start is None else nearest_first(named)
    result = findings(operator, model, [*kept, *refused], settings, order)
    notes = result.notes + _notes(scan, settings, bool(result.exceptional_points))
    return replace(result, notes=notes, model=surrogate(operator, model, middle, target, settings.modes))


def _notes(scan: Scan, settings: Settings, has_points: bool) -> list[str]:
    outcome = "These were found" if has_points else "None was found"
    how = "as many as it may" if scan.is_exhausted else "refining them until no more points appeared"
    notes = [
        f"{outcome} within the bounds among the first {settings.modes} modes. The search scanned {scan.cells} cells, "
        f"{how}. That is no proof that there is no other."
    ]
    if not scan.is_accurate:
        notes.append("The small model did not converge over all the bounds, so points may be missing.")
    if scan.has_curves:
        notes.append("Some modes meet along curves, which are not listed. Fix one parameter, and search the other.")
    return notes
