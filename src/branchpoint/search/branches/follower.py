"""Follows branches along a path on the reduced model, for as far as that is accurate.

Each straight step is split until it is safe, so the places that are still to be reached form a stack. The follower
stops at the first place where the model's residuals are too large, and goes on once the model is enriched.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from branchpoint.problem.spectrum import Spectrum
from branchpoint.reduced.model import EPSILON
from branchpoint.reduced.two_sided import Residuals, TwoSidedModel
from branchpoint.runtime.budget import Budget
from branchpoint.search.branches.accuracy import residuals_at, residuals_of_probes
from branchpoint.search.branches.detour import relabelled
from branchpoint.search.branches.events import Events, Recorder
from branchpoint.search.branches.gaps import HALF
from branchpoint.search.branches.path import Path
from branchpoint.search.branches.step import Branches, Split, Step, nearest_step
from branchpoint.search.branches.stepper import Places, Stepper, centre_of, gaps_of
from branchpoint.search.branches.stops import Stop

# No step is longer than this share of the whole path.
_LONGEST_STEP = 1 / 8
# A branch is lost if it has no counterpart over this share of the path's extent; or if it is so many spreads away, and
# would double that distance over the last share of its way from the last value.
_VANISHED, _FAR, _RUNAWAY = 1e-8, 1e3, 1e-5
# Every so many splits halve the step, whatever the estimate says, so that a poor estimate cannot make a crawl.
_HALVED_EVERY = 4
_MOST_TRIES = 20_000
# A detour joins places that lie within this share of the path's extent.
_LONGEST_DETOUR = 1e-3
# Beyond this size, the basis is no longer enriched for the sake of the probes.
_PROBED_UP_TO = 300
_STOPS_AT_ONCE = 50


@dataclass(frozen=True)
class Progress:
    """The `stops` that were reached, and the `residuals` that bar the way. `ending` is None while the path goes on.

    It is empty if the path was followed to its end, and else says why not. `can_restart` says that the basis may be
    replaced by the vectors of the present place.
    """

    stops: list[Stop] = field(default_factory=list)
    residuals: Residuals = Residuals()
    has_moved: bool = False
    can_restart: bool = False
    ending: str | None = None


@dataclass(frozen=True)
class _Passage:
    """The branches `before` an exceptional point, its place, and which of them `met` there."""

    before: Branches | Places
    point: np.ndarray
    met: np.ndarray
    multiplicities: np.ndarray


class Follower:
    """Follows the branches that start from these `places`, with vectors of this relative error. Not collective."""

    def __init__(
        self, path: Path, places: Places, spectrum: Spectrum, spread: float, vector_error: float, budget: Budget
    ) -> None:
        self._path = path
        self._spectrum = spectrum
        self._vector_error = vector_error
        self._budget = budget
        self.spread = spread
        self._columns = np.arange(len(places.eigenvalues))
        self._recorder = Recorder(len(self._columns))
        # The branches are `_places` while they have to be found on a new model, and are `_here` otherwise.
        self._places: Places | None = places
        self._here: Branches
        self._first: Branches | None = None
        self._passage: _Passage | None = None
        self._factorization = 0
        self._reached = 0
        self._goals: list[np.ndarray] = []
        self._at_last_stop = centre_of(places.eigenvalues), spread
        self._last_moves = np.zeros(len(self._columns))
        self._tries = 0
        self._splits = 0

    @property
    def events(self) -> Events:
        return self._recorder.events

    @property
    def places(self) -> Places:
        return self._places or Places.of(self._here)

    def restart(self, vectors: np.ndarray) -> None:
        """Go on in a new basis, in which the branches have these coordinates."""
        self._places = replace(self.places, vectors=vectors)

    def advance(self, model: TwoSidedModel) -> Progress:
        """Go on until the model must be enriched, or until enough stops have been reached."""
        stepper = Stepper(model, self._spectrum, self._path.extents, self.spread)
        if model.factorization != self._factorization:
            self._factorization = model.factorization
            self._places = self.places
            self._first = None
            if self._passage and isinstance(self._passage.before, Branches):
                self._passage = replace(self._passage, before=Places.of(self._passage.before))
        stops: list[Stop] = []
        if self._places and (progress := self._find_again(stepper, self._places, stops)):
            return progress
        has_moved = False
        while self._reached < len(self._path.values) and len(self._columns):
            if len(stops) >= _STOPS_AT_ONCE or self._budget.is_late():
                return Progress(stops, has_moved=has_moved)
            if self._tries > _MOST_TRIES:
                return Progress(stops, ending="the steps became too short")
            self._goals = self._goals or [self._path.values[self._reached]]
            if (step := self._try(stepper)) is None:
                continue
            if residuals := self._residuals(stepper, step.end):
                return Progress(stops, residuals, has_moved, can_restart=self._passage is None)
            self._accept(stepper, step, stops)
            has_moved = True
        return Progress(stops, ending="")

    def _find_again(self, stepper: Stepper, places: Places, stops: list[Stop]) -> Progress | None:
        """Find the branches on a new model. Returns None if that is accurate there."""
        branches = stepper.found_again(places)
        if branches and stepper.avoid_singularities(branches):
            self.spread = stepper.spread
            self._at_last_stop = self._at_last_stop[0], min(self._at_last_stop[1], self.spread)
            branches = stepper.found_again(places)
        if (is_hidden := stepper.are_hidden(places)).any():  # or a neighbour would take such a branch's place
            self._drop(places.values, is_hidden)
            self._places = places.only(~is_hidden)
            return self._find_again(stepper, self._places, stops) if len(self._columns) else Progress(ending="")
        if branches is None:
            return Progress(ending="the reduced model does not have them")
        if residuals := self._residuals(stepper, branches):
            return Progress(residuals=residuals)
        self._here = branches
        self._places = None
        if not self._reached:
            self._first = branches
            self._recorder.record(self._columns, None, branches, self.spread)
            self._stop(stops)
        return None

    def _residuals(self, stepper: Stepper, branches: Branches) -> Residuals:
        model = stepper.model
        residuals = residuals_at(model, branches, self._vector_error)
        of_probes = residuals_of_probes(model, branches)
        if model.right.size < _PROBED_UP_TO:
            return Residuals([*residuals.right, *of_probes], residuals.left)
        self.events.may_lack_a_mode |= bool(of_probes) and not residuals
        return residuals

    def _expected_moves(self, goal: np.ndarray) -> np.ndarray:
        """The branches' slopes say where to look for them. Beside an exceptional point, they say far too much."""
        here = self._here
        moves = here.eigenspaces.mean_slopes[here.indices] @ (goal - here.values)
        limits = 4 * self._last_moves[self._columns] + self.spread / 3
        return moves * limits / np.maximum(np.abs(moves), limits)

    def _try(self, stepper: Stepper) -> Step | None:
        """Try the step to the nearest goal. If it is not safe, put a nearer goal on the stack, and return None."""
        here = self._here
        goal = self._goals[-1]
        length = stepper.length(here.values, goal)
        self._tries += 1
        if length > _LONGEST_STEP * self._path.length:
            outcome: Step | Split = Split(HALF)
        else:
            outcome = stepper.step(here, goal, self._expected_moves(goal))
        if isinstance(outcome, Step) and self._path.is_closed and length > _VANISHED:
            outcome = stepper.with_exact_transport(here, outcome)
        if isinstance(outcome, Step):
            return outcome
        if outcome.have_vanished and length < _VANISHED:
            self._lose(np.isin(np.arange(len(self._columns)), outcome.have_vanished))
            return None
        shortest = 4 * EPSILON * (1 + stepper.length(0 * goal, goal))
        if length <= 4 * shortest:
            return self._forced(stepper, goal)
        self._splits += 1
        share = outcome.share if self._splits % _HALVED_EVERY else HALF
        share = float(np.clip(share, shortest / length, 1 - shortest / length))
        self._goals.append(here.values + share * (goal - here.values))
        return None

    def _forced(self, stepper: Stepper, goal: np.ndarray) -> Step | None:
        """Take a step that floating point cannot split."""
        here = self._here
        try:
            end = stepper.eigenspaces(goal, here.eigenvalues)
        except np.linalg.LinAlgError:
            end = None
        if end is None or len(end.eigenvalues) < len(self._columns):
            self._lose(np.full(len(self._columns), True))
            return None
        gaps = gaps_of(here)
        self.events.unresolved.append((goal, self._columns[gaps <= 2 * gaps.min()].tolist()))
        return nearest_step(stepper.model.right, here, end)

    def _drop(self, values: np.ndarray, is_lost: np.ndarray) -> None:
        self.events.lost.append((values, self._columns[is_lost].tolist()))
        self._columns = self._columns[~is_lost]
        self._first = self._passage = None

    def _lose(self, is_lost: np.ndarray) -> None:
        self._drop(self._here.values, is_lost)
        self._here = self._here.only(~is_lost)

    def _accept(self, stepper: Stepper, step: Step, stops: list[Stop]) -> None:
        before = self._here
        self._here = after = step.end
        self._last_moves[self._columns] = np.abs(after.eigenvalues - before.eigenvalues)
        stepper.forget(self._goals.pop())
        met = self._recorder.record(self._columns, before, after, self.spread)
        if step.ambiguous.any():
            self.events.ambiguous.append((before.values, self._columns[step.ambiguous].tolist()))
        self._pass_points(stepper, before, met)
        self._decide_first_stop(stepper, before, stops)
        if not self._goals:
            self._stop(stops)
        if (runs_away := self._run_away()).any():
            self._lose(runs_away)
        if len(self._columns):
            stepper.spread = self.spread = self._new_spread()

    def _run_away(self) -> np.ndarray:
        """Tell which branches are close to a pole of their own. No power of the way that they came grows so fast."""
        here = self._here
        centre, spread = self._at_last_stop
        distances = np.abs(here.eigenvalues - centre)
        way = here.values - self._path.values[self._reached - 1]
        speeds = np.abs(here.eigenspaces.mean_slopes[here.indices] @ way)
        return (distances > _FAR * spread) & (distances < _RUNAWAY * speeds)

    def _new_spread(self) -> float:
        """The spread covers the branches and their nearest neighbour. It does not collapse where all of those meet."""
        here = self._here
        centre = centre_of(here.eigenvalues)
        distances = np.abs(here.eigenspaces.centres - centre)
        radius = distances[here.indices].max()
        outside = np.delete(distances, here.indices)
        neighbour = outside[outside > radius].min(initial=np.inf)
        former = self._at_last_stop[1]
        return float(max(radius, min(neighbour, max(former, abs(centre) / 10)), former / 3))

    def _pass_points(self, stepper: Stepper, before: Branches, met: np.ndarray) -> None:
        """Note where the branches come to an exceptional point, and label them once they have left it."""
        here = self._here
        passage = self._passage
        if met.any():
            passage = passage or _Passage(before, here.values, met, before.multiplicities)
            self._passage = replace(passage, met=passage.met | met)
        elif passage and stepper.length(passage.point, here.values) > _LONGEST_DETOUR:
            self._passage = None  # the path runs along a curve of such points
        elif passage and (here.multiplicities <= passage.multiplicities)[passage.met].all():
            self._passage = None
            start = stepper.found_again(passage.before) if isinstance(passage.before, Places) else passage.before
            if start:
                self._here = relabelled(stepper, start, passage.point, here, passage.met)

    def _decide_first_stop(self, stepper: Stepper, before: Branches, stops: list[Stop]) -> None:
        """Copies that part right after the start get there the vectors, and so the rates, with which they leave."""
        first = self._first
        here = self._here
        has_parted = before.is_undecided & (here.multiplicities < before.multiplicities)
        if not first or not has_parted.any():
            return
        places = replace(Places.of(here), values=first.values, eigenvalues=first.eigenvalues)
        kept = np.pad(first.vectors, ((0, len(places.vectors) - len(first.vectors)), (0, 0)))
        places = replace(places, vectors=np.where(has_parted, places.vectors, kept))
        if decided := stepper.found_again(places):
            self._first = decided
            stops.append(Stop.of(0, self._columns, decided))

    def _stop(self, stops: list[Stop]) -> None:
        """Report the branches at the next of the user's values, and at any repetitions of it."""
        values = self._path.values
        first = self._reached
        while self._reached == first or self._reached < len(values) and (values[self._reached] == values[first]).all():
            stops.append(Stop.of(self._reached, self._columns, self._here))
            self._reached += 1
        self._first = None if first else self._first
        self._tries = 0
        self._at_last_stop = centre_of(self._here.eigenvalues), self._new_spread()
