"""The refinement loop: search on a coarse level, then transfer the points to finer ones until they have converged."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from branchpoint.errors import InputError, NumericalError
from branchpoint.problem.definition import Definition
from branchpoint.problem.hierarchy import EigenvectorPair, MeshHierarchy, Size, size_of
from branchpoint.problem.spectrum import Values
from branchpoint.results.point import ExceptionalPoint, Rejection
from branchpoint.results.result import Result
from branchpoint.runtime.budget import OUT_OF_TIME
from branchpoint.runtime.parallel import on_root, one_blas_thread, progress
from branchpoint.search.refinement.checks import modes_agree
from branchpoint.search.refinement.history import ConvergenceHistory, Increment, LevelPoint, distance, is_same
from branchpoint.search.refinement.levels import LevelSolver
from branchpoint.search.refinement.near_misses import NearMiss, near_misses
from branchpoint.search.refinement.outcome import AT_THE_EDGE, Outcome
from branchpoint.search.refinement.staircase import Staircase
from branchpoint.search.refinement.transfer import Transferred
from branchpoint.search.reporting import nearest_first
from branchpoint.search.start.search import CHEAP_UP_TO
from branchpoint.search.task import Task

# A level on which points are this far off may have hidden others from the search.
_ROUGH = 0.05
# Near a pole, every mesh has such points. So they prompt a search only until there have been this many.
_MOST_SEARCHES = 3
# The levels that are refined in a row for the list's sake alone, while no point that is settling needs them.
_MOST_IDLE = 4
# A level of no more unknowns than this may be too coarse to show anything, and does not count as idle.
_TINY = 1000
# A point's error needs three levels. So a costly search may start so many levels up, and look back on the others.
_LEVELS_AHEAD = 2
# Levels that grow by this factor leave that size behind within a few steps.
_FAST_GROWTH = 1.5
# A level is taken to leave at least this share of the error of a point that was not followed, times a safety factor.
_LEAST_RATIO, _NEAR_MISS_SAFETY = 0.5, 2
# The smooth walls are themselves a guess, from the facets.
_WALL_SAFETY = 1.25
# A point this much farther from the start than the one that was meant is still wanted.
_AS_NEAR = 1.25
# A point that was transferred here stays, if its error is this many times smaller than that of the search.
_SHARPER = 3
_VANISHES = "it was not found again on a finer mesh"


def near_start(listing: Result, start: Values, histories: Sequence[ConvergenceHistory]) -> Result:
    """Drop the far points that a scan met on its way to the lowest pair's. Each would cost solves on every level."""

    def apart(point: ExceptionalPoint) -> float:
        return max(abs(point.parameters[key] - value) for key, value in start.items())

    points = [*listing.exceptional_points, *(history.point for history in histories)]
    meant = min((apart(point) for point in points if {1, 2} <= set(point.modes)), default=math.inf)
    reach = max(listing.reach or 0, _AS_NEAR * meant)
    points, crossings = (
        [p for p in kind if apart(p) <= reach] for kind in (listing.exceptional_points, listing.crossings)
    )
    return replace(listing, exceptional_points=points, crossings=crossings)


class RefinementLoop:
    """Refines until every point meets the accuracy, and a search on the last level finds no other.

    A *listing* is the result of a whole search, as opposed to a transfer of known points. It is *stale* if points were
    since lost or moved far. All methods are collective.
    """

    def __init__(self, hierarchy: MeshHierarchy, levels: LevelSolver, task: Task, accuracy: float) -> None:
        self._hierarchy = hierarchy
        self._levels = levels
        self._task = task
        self._accuracy = accuracy
        self._comm = levels.comm
        self._budget = task.settings.budget
        self._level = self._listed_at = hierarchy.first
        self._histories: list[ConvergenceHistory] = []
        self._vanished: list[Rejection] = []
        self._near_misses: list[NearMiss] = []
        self._staircase = Staircase(hierarchy)
        self._is_stale = self._modes_agree = False
        self._idle = 0
        self._searches = 0
        self._seconds = 0.0
        # The problem of the present level; its size, and how that grew; its last result, and the last search's.
        self._definition: Definition
        self._size: Size
        self._growth: float
        self._latest: Result
        self._listing: Result

    @contextlib.contextmanager
    def refined(self) -> Iterator[tuple[Outcome, Definition]]:
        """Run the loop. Yields its outcome, and the last level's problem, which is destroyed after the block."""
        self._definition = self._levels.built(partial(self._hierarchy.build, self._level))
        try:
            self._search(is_first=True, has_coarser=self._skip_ahead())
            self._staircase.record(self._level, self._definition)
            self._staircase.look_ahead(self._levels, self._definition.unknowns, self._accuracy, self._budget)
            with progress(self._comm, "refining the mesh, step") as bar:
                while (obstacle := self._step()) is None:
                    bar.update()
            yield self._outcome(obstacle), self._definition
        finally:
            self._definition.destroy()

    def _skip_ahead(self) -> bool:
        """Move up to the first level that could be the last, if that is still tiny. Returns whether it did.

        A scan costs the same on each tiny level. The one that is left serves only to check the modes against.
        """
        hierarchy = self._hierarchy
        level = self._level + _LEVELS_AHEAD
        size = size_of(self._definition)
        is_tiny = size.dimension == 1 and size.unknowns * 2**_LEVELS_AHEAD <= _TINY
        is_regular = level <= min(hierarchy.last, hierarchy.last_uniform) and not hierarchy.may_move_boundaries
        if not (self._task.model_alone and is_tiny and is_regular):
            return False
        self._listing = self._levels.model_of(self._definition)
        self._definition.destroy()
        self._level = level
        self._definition = self._levels.built(partial(hierarchy.build, level))
        return True

    def _outcome(self, obstacle: str) -> Outcome:
        mirror = self._hierarchy.mirror
        walls = self._hierarchy.other_walls()
        at_the_edge = [
            Rejection(
                parameters=dict(zip(self._task.names, map(complex, each.values), strict=True)),
                eigenvalue=each.eigenvalue,
                reason=AT_THE_EDGE,
            )
            for each in self._near_misses
        ]
        return Outcome(
            histories=self._histories,
            at_the_edge=at_the_edge,
            vanished=self._vanished,
            listing=self._listing,
            latest=self._latest,
            obstacle=obstacle,
            is_list_sure=self._is_list_sure,
            walls_remedy=walls.remedy if walls else "",
            unfolded=mirror.unfold(self._level, self._definition) if mirror else None,
            to_functions=self._definition.to_functions,
            is_listed_on_finest=self._listed_at == self._level,
        )

    def _step(self) -> str | None:
        """Search again or refine once. Returns None to go on; else what stood in the way, or "" if the work is done."""
        is_tiny = self._size.unknowns <= _TINY
        stairs = self._staircase.shares_left(self._level)
        for history in self._histories:
            history.stairs = stairs
        unmet = [each for each in self._histories if each.needs_more(self._accuracy) or self._may_yet_settle(each)]
        if not unmet and self._is_list_sure:
            return ""
        if self._budget.is_spent(self._comm):
            return OUT_OF_TIME
        if self._listed_at < self._level and (self._is_stale or not unmet):
            self._search()
            return None
        is_useful = is_tiny or bool(unmet and stairs is not None) or any(history.has_settled for history in unmet)
        self._idle = 0 if is_useful else self._idle + 1
        if self._idle > _MOST_IDLE or self._level >= self._hierarchy.last:
            return "finer meshes did not help" if self._idle > _MOST_IDLE else "there is no finer mesh"
        return self._refine()

    def _may_yet_settle(self, history: ConvergenceHistory) -> bool:
        """Whether a point that has not settled may do so once the levels are no longer tiny.

        One that drifts in small steps on levels that hardly grow will not, and must not hold the others up.
        """
        if self._size.unknowns > _TINY or history.has_settled:
            return False
        return history.has_settled is None or history.increments[-1].length > _ROUGH or self._growth >= _FAST_GROWTH

    @property
    def _is_list_sure(self) -> bool:
        """Whether a search on the present level could tell nothing new, or would cost more than that is worth."""
        if self._levels.expects_a_point:
            return False
        if self._task.covers or not self._histories:
            # A scan claims no complete list. So it only names a point at the edge, where deciding that is costly.
            must_decide = self._listing.complete is not None or self._latest.unknowns <= CHEAP_UP_TO
            may_come_in = must_decide and any(each.error > self._accuracy for each in self._near_misses)
            return self._listed_at == self._level and self._modes_agree and not may_come_in
        is_cheap = self._latest.unknowns <= CHEAP_UP_TO and self._searches < _MOST_SEARCHES
        return self._listed_at == self._level or not (self._is_stale or is_cheap)

    def _search(self, *, is_first: bool = False, has_coarser: bool = False, result: Result | None = None) -> None:
        """Run the whole search on the present level, unless its `result` is at hand.

        If odd modes matter to it, the mirror symmetry is given up first. Its modes are checked against the last
        listing's, which the first search can do only if it `has_coarser`.
        """
        result = result or self._levels.search(self._definition)
        self._searches = self._searches + 1
        if self._budget.ran_out and not is_first:
            return
        mirror = self._hierarchy.mirror
        if mirror and not self._budget.ran_out and self._levels.needs_whole(mirror, result):
            self._definition.destroy()
            self._hierarchy = mirror.whole()
            self._histories = []
            self._definition = self._levels.built(partial(self._hierarchy.build, self._level))
            self._search(is_first=True)
            return
        if is_first:
            self._size = size_of(self._definition)
            self._growth = 2**self._size.dimension
            self._seconds = result.timings["solve"] / 2
        self._modes_agree = (has_coarser or not is_first) and modes_agree(self._comm, self._listing, result)
        self._near_misses = self._near_misses_of(result) if self._modes_agree and self._task.covers else []
        self._listing = result
        self._latest = result
        self._listed_at = self._level
        self._is_stale = False
        is_costly = (
            self._size.dimension > 1
            and self._task.is_from_start
            and self._task.free == 1
            and bool(self._definition.patches)
        )
        self._adopt(near_start(result, self._task.near[0], self._histories) if is_costly else result)

    def _near_misses_of(self, result: Result) -> list[NearMiss]:
        left = max(self._hierarchy.least_ratio, _LEAST_RATIO) ** (self._level - self._listed_at)
        share = _NEAR_MISS_SAFETY * left / (1 - left)
        with one_blas_thread():
            return on_root(self._comm, lambda: near_misses(self._listing, result, self._task, share))

    def _adopt(self, listing: Result) -> None:
        """Let a listing's points replace the transferred ones, and inherit their histories."""
        known = self._histories
        fresh = []
        self._histories = []
        kinds = (listing.exceptional_points, False), (listing.crossings, True)
        for level_point in (LevelPoint(point, is_crossing) for points, is_crossing in kinds for point in points):
            if history := next((each for each in known if is_same(each.point, level_point.point)), None):
                if (
                    _SHARPER * history.point.error < level_point.point.error
                ):  # the increments were measured with that one
                    level_point = replace(level_point, point=replace(history.point, modes=level_point.point.modes))
                self._histories.append(
                    replace(history, level_point=replace(level_point, left=history.level_point.left))
                )
            else:
                self._histories.append(ConvergenceHistory(level_point, self._hierarchy.least_ratio))
                fresh.append(self._histories[-1])
        if self._task.is_from_start:
            self._histories += [
                old for old in known if not any(is_same(old.point, new.point) for new in self._histories)
            ]
            order = nearest_first(self._definition.spectrum, self._task.near[0])
            self._histories.sort(key=lambda history: order(history.point))
        self._vanished = [lost for lost in self._vanished if all(distance(lost, each.point) > _ROUGH for each in fresh)]
        self._look_back(fresh)
        self._estimate_wall_errors(fresh)

    def _look_back(self, histories: Sequence[ConvergenceHistory]) -> None:
        """Give new points their first increments from coarser levels, which cost little."""
        top = min(self._level, self._hierarchy.last_uniform)
        points = [history.point for history in histories]
        for level in range(min(top, self._level - 1), max(top - 3, -1), -1):
            found = self._levels.transfer_aside(partial(self._hierarchy.build, level), points)
            for history, point, coarser in zip(histories, points, found, strict=True):
                history.increments[:0] = (
                    [Increment.between(coarser.point, point, level + 1)] if coarser and level < top else []
                )
            histories = list(itertools.compress(histories, found))
            points = [each.point for each in found if each]

    def _estimate_wall_errors(self, histories: Sequence[ConvergenceHistory]) -> None:
        """Compare each point on the given walls and on the smooth ones that they seem to stand for."""
        if walls := self._hierarchy.other_walls():
            points = [history.point for history in histories]
            given, smooth = (self._levels.transfer_aside(build, points) for build in (walls.given, walls.smooth))
            for history, first, second in zip(histories, given, smooth, strict=True):
                history.of_walls = _WALL_SAFETY * distance(first.point, second.point) if first and second else None

    def _refine(self) -> str | None:
        """Build the next level and transfer the points to it. Returns what prevented that, or None."""
        began = time.perf_counter()
        here = self._size
        growth = self._growth
        served = self._adapt() if self._level >= self._hierarchy.last_uniform else [True] * len(self._histories)
        size = self._hierarchy.size(self._level + 1) or Size(
            growth * here.unknowns, growth * here.entries, here.dimension
        )
        if obstacle := self._levels.obstacle(size, self._seconds * size.entries / here.entries):
            return obstacle
        self._definition.destroy()
        finer = self._levels.built(partial(self._hierarchy.build, self._level + 1))
        try:
            size = size_of(finer)
            if size.unknowns <= here.unknowns:
                raise InputError(
                    f"Level {self._level + 1} has {size.unknowns} unknowns, and the one before had {here.unknowns}. "
                    "Build a finer mesh, or a higher degree, at each level."
                )
            points = [history.point for history in self._histories]
            listing = self._levels.search(finer) if self._is_last_likely(finer) else None
            transferred = self._levels.transfer(finer, points, listing)
        except BaseException as error:
            finer.destroy()
            if isinstance(error, NumericalError):
                return f"the next mesh failed ({str(error).rstrip('.')})"
            raise
        if self._budget.ran_out:
            finer.destroy()
            return OUT_OF_TIME
        self._definition = finer
        self._size = size
        self._growth = size.entries / here.entries
        self._level = self._level + 1
        self._seconds = time.perf_counter() - began
        self._staircase.record(self._level, finer)
        self._extend(transferred, served)
        if listing:
            self._search(result=listing)
        return None

    def _is_last_likely(self, finer: Definition) -> bool:
        """Whether a costly level will probably meet the accuracy, and so have to be searched.

        The search then finds the known points too, which spares a factorisation and a basis for them alone.
        """
        errors = [history.of_mesh for history in self._histories]
        if not self._task.covers or not errors or finer.unknowns <= CHEAP_UP_TO:
            return False
        return all(each is not None and self._hierarchy.least_ratio * each <= self._accuracy for each in errors)

    def _adapt(self) -> list[bool]:
        """Have the next level made for the points that need it. Returns, for each point, whether it is one of those."""
        needy = [history for history in self._histories if history.needs_more(self._accuracy)]
        if lacking := [history for history in needy if history.level_point.left is None]:
            again = self._levels.transfer(self._definition, [history.point for history in lacking]).found
            for history, level_point in zip(lacking, again, strict=True):
                history.level_point = level_point or history.level_point
        vectors = [(history.point.eigenvector, history.level_point.left) for history in needy]
        known = [EigenvectorPair(right, left) for right, left in vectors if right is not None and left is not None]
        is_everywhere = not needy or len(known) < len(needy)
        self._hierarchy.adapt(self._level, self._definition, [] if is_everywhere else known)
        return [is_everywhere or history.needs_more(self._accuracy) for history in self._histories]

    def _extend(self, transferred: Transferred, served: Sequence[bool]) -> None:
        """Add the new increments to the histories. The listing goes stale if a point is lost, moves far, or joins
        another.
        """
        before = self._histories
        self._histories = []
        self._latest = transferred.result
        is_stale = False
        for history, found, is_served in zip(before, transferred.found, served, strict=True):
            if not found or any(is_same(other.point, found.point) for other in self._histories):
                point = history.point
                is_stale = True
                self._vanished += [
                    Rejection(parameters=point.parameters, eigenvalue=point.eigenvalue, reason=_VANISHES)
                ]
                continue
            increment = Increment.between(history.point, found.point, self._level)
            # An increment beyond the estimate refutes it, whatever the step was made for.
            counts = is_served or increment.length > (history.of_mesh or 0)
            self._histories.append(
                replace(history, level_point=found, increments=history.increments + [increment] * counts)
            )
            is_stale |= increment.length > _ROUGH
        self._is_stale = (self._is_stale or is_stale) and self._searches < _MOST_SEARCHES
