"""Enriches the basis until each candidate is a verified point, or is refused with a reason."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from branchpoint.budget import OUT_OF_TIME
from branchpoint.judge.attempt import ROUNDING_LEVEL, Attempt, Goal, read
from branchpoint.judge.diagnosis import MARGIN, Diagnosis, UndecidedError, diagnose
from branchpoint.judge.splitting import splitting_of
from branchpoint.judge.testimony import testify, verified_chain
from branchpoint.judge.verdict import Point, Refusal, Splitting, Verdict, relative_error
from branchpoint.parallel import on_root, progress, shared_map
from branchpoint.reduced.coalescence import Candidate, parts_of, polish
from branchpoint.reduced.conditions import Conditions
from branchpoint.reduced.model import Pair
from branchpoint.reduced.pairs import LostPairError
from branchpoint.reduced.subspace import Subspace
from branchpoint.series.roots import companion_roots

_BATCH = 8
_MOST_ROUNDS = 80
_MOST_REFACTORINGS = 2
# What a batch added is dropped again once the basis is larger than this, so that it cannot starve the next batch.
KEPT_BASIS = 220
# A point that rounding keeps from the tolerance is still reported with its true error, up to this share of its scale.
_WORST_ROUNDING = 1e-3
_LARGEST_TO_SPLIT = 8
# Another zero of the same pair within this share of the series' radius is one that searches cannot tell from the first.
_TWIN = 0.1


class Judge:
    """Holds the points verified so far, each once. All methods are collective."""

    def __init__(self, subspace: Subspace, goal: Goal) -> None:
        self.subspace, self.goal = subspace, goal
        self.points: list[Point] = []

    def examine(
        self, candidates: Sequence[Candidate], goal: Goal | None = None, *, kept_basis: int = KEPT_BASIS
    ) -> list[list[Verdict]]:
        """The verdicts that each candidate leads to: its own first, then any on points hidden beside it."""
        subspace, size = self.subspace, self.subspace.size
        verdicts: list[list[Verdict]] = [[] for _ in candidates]
        attempts = [Attempt({index}, candidate, goal or self.goal) for index, candidate in enumerate(candidates)]
        with progress(subspace.comm, "verifying the points, round") as bar:
            for first in range(0, len(attempts), _BATCH):
                active = attempts[first : first + _BATCH]
                for number in itertools.count():
                    if not active:
                        break
                    active = _Round(self, verdicts, is_last=number >= _MOST_ROUNDS).run(active)
                    bar.update()
                if subspace.size > max(size, kept_basis):
                    self.forget(size)
                    verdicts = [[_cut(verdict, size) for verdict in own] for own in verdicts]
        return verdicts

    def forget(self, size: int) -> None:
        """Drop the basis beyond this size. The points stay verified, but their coordinates become rough."""
        self.subspace.truncate(size)
        self.points = [_cut(point, size) for point in self.points]

    def admit(self, point: Point) -> Point:
        """Record a point. Of several descriptions of one, that stands which holds the most eigenvalues, and then the
        zero of the highest order."""
        same = [other for other in self.points if other.place.is_same(point.place)]
        best = max([*same, point], key=lambda each: (each.place.size, each.splitting.order))
        self.points = [other for other in self.points if not any(other is each for each in same)] + [best]
        return best


def _cut[Kind: Verdict](verdict: Kind, size: int) -> Kind:
    pair = verdict.candidate.pair
    return replace(verdict, candidate=replace(verdict.candidate, pair=Pair(pair.vectors[:size], pair.matrix)))


class _Round:
    """Reads each attempt on the present model, decides those that are ready, and enriches for the others."""

    def __init__(self, judge: Judge, verdicts: list[list[Verdict]], *, is_last: bool) -> None:
        self._judge, self._verdicts, self._is_last = judge, verdicts, is_last
        self._subspace, self._comm, self._model = judge.subspace, judge.subspace.comm, judge.subspace.model
        self._spawned: list[Attempt] = []

    def run(self, attempts: list[Attempt]) -> list[Attempt]:
        """The attempts that go on."""
        subspace = self._subspace
        if subspace.budget.is_spent(self._comm):
            for attempt in attempts:
                self._refuse(attempt, OUT_OF_TIME)
            return []
        attempts = self._read(attempts)
        is_stuck = self._is_last or not subspace.can_grow
        self._measure(attempts)
        due = [attempt for attempt in attempts if is_stuck or attempt.is_due]
        for attempt, testimony in zip(due, testify(subspace, [a.reading.meeting.expansion for a in due]), strict=True):
            attempt.testimony = testimony
        self._measure(due)
        waiting = [attempt for attempt in attempts if attempt not in due or not self._settle(attempt, is_stuck)]
        if waiting:
            self._feed(waiting, due)
        return waiting + self._spawned

    def _read(self, attempts: list[Attempt]) -> list[Attempt]:
        """Those that are not lost, not known, and not the same as another."""
        readings = shared_map(self._comm, lambda each: read(self._model, each.candidate, each.goal.terms), attempts)
        kept: list[Attempt] = []
        for attempt, reading in zip(attempts, readings, strict=True):
            if isinstance(reading, str):
                self._refuse(attempt, reading)
                continue
            attempt.record(reading)
            rough, exact = reading.rough, reading.exact
            known = next((point for point in self._judge.points if rough and point.place.accounts_for(rough)), None)
            twin = next((a for a in kept if exact and a.reading.exact and a.reading.exact.accounts_for(exact)), None)
            if known:
                self._conclude(attempt, known)
            elif twin:
                twin.origins, twin.is_guess = twin.origins | attempt.origins, twin.is_guess and attempt.is_guess
            else:
                kept.append(attempt)
        return kept

    def _measure(self, attempts: list[Attempt]) -> None:
        for attempt, excess in zip(attempts, shared_map(self._comm, Attempt.measure, attempts), strict=True):
            attempt.excess = excess

    def _feed(self, attempts: list[Attempt], heard: list[Attempt]) -> None:
        worst = [attempt.excess.max() for attempt in attempts]
        remedies = []
        for attempt, excess in zip(attempts, worst, strict=True):
            wants_left = attempt in heard and attempt.testimony and (attempt.needs_left_vectors or attempt.has_stalled)
            if wants_left and attempt.testimony:
                remedies.append(attempt.testimony.remedy)
            attempt.serve(1 if wants_left else (excess >= 0.3 * max(worst)) / max(1, len(attempts) / 2))
        if not self._subspace.enrich([attempt.loads() for attempt in attempts if attempt.excess.max() > 1], remedies):
            for attempt in attempts:
                attempt.serve(np.inf)

    def _settle(self, attempt: Attempt, is_stuck: bool) -> bool:
        """False if it should go on."""
        if on_root(self._comm, attempt.falls_apart):
            self._split(attempt)
            return True
        if not (attempt.is_converged or attempt.has_stalled or is_stuck):
            return False
        candidate = attempt.candidate
        if not (attempt.is_converged or is_stuck) and attempt.refactorings < _MOST_REFACTORINGS:
            attempt.refactorings += 1
            if not self._is_at_rounding(attempt) and self._subspace.refactor(candidate.pair.mean, candidate.values):
                attempt.reset_patience()
                attempt.testimony = None
                return False
        try:
            diagnosis, splitting = on_root(self._comm, partial(_decide, attempt))
        except UndecidedError as error:
            self._refuse(attempt, str(error))
            return True
        if splitting is None:
            self._split(attempt)
            return True
        chain = verified_chain(self._subspace, diagnosis)
        backward, allowed = chain.backward_errors.max(), max(attempt.goal.tolerance, ROUNDING_LEVEL)
        error = attempt.reading.meeting.expansion.errors[0]
        if backward > allowed and error > 0.01 * ROUNDING_LEVEL and not (attempt.has_stalled or is_stuck):
            attempt.vector_goal = 0.3 * error * allowed / backward
            self._measure([attempt])
            return False
        if not backward <= allowed:
            self._refuse(attempt, f"its backward error on the full operator is {backward:.1e}")
            return True
        placed = replace(diagnosis.candidate, directions=candidate.directions)
        is_crossing, step = diagnosis.length == 1, attempt.reading.step
        point = Point(placed, diagnosis.place, is_crossing, splitting, step, chain.vectors, chain.backward_errors)
        self._conclude(attempt, self._judge.admit(point))
        if twin := on_root(self._comm, partial(_twin, diagnosis, candidate.directions)):
            self._spawned.append(Attempt(attempt.origins, twin, attempt.goal, is_guess=True))
        return True

    @staticmethod
    def _is_at_rounding(attempt: Attempt) -> bool:
        """Then another factorisation would change nothing."""
        assert attempt.testimony
        backward = attempt.testimony.backward_gain * attempt.reading.meeting.expansion.errors[0]
        return bool(backward <= ROUNDING_LEVEL and not attempt.needs_left_vectors)

    def _split(self, attempt: Attempt) -> None:
        def polished(part: Candidate) -> Candidate | None:
            try:
                return polish(self._model, part, reach=0.5).candidate
            except LostPairError:
                return None

        group, found = attempt.candidate, []
        if group.pair.size <= _LARGEST_TO_SPLIT:
            guesses = on_root(self._comm, lambda: list(parts_of(self._model, group)))
            found = [part for part in shared_map(self._comm, polished, guesses) if part]
        self._spawned += [Attempt(attempt.origins, part, attempt.goal) for part in found]
        if not found:
            self._refuse(attempt, f"{group.pair.size} eigenvalues crowd there, and which of them meet is unresolved")

    def _refuse(self, attempt: Attempt, reason: str) -> None:
        if not attempt.is_guess:
            self._conclude(attempt, Refusal(attempt.candidate, reason))

    def _conclude(self, attempt: Attempt, verdict: Verdict) -> None:
        for origin in attempt.origins:
            if not any(verdict is other for other in self._verdicts[origin]):
                self._verdicts[origin].append(verdict)


def _decide(attempt: Attempt) -> tuple[Diagnosis, Splitting | None]:
    """With no splitting if the group's eigenvalues do not all meet."""
    meeting, (rounding, truncated) = attempt.reading.meeting, attempt.doubts()
    if attempt.needs_left_vectors:
        raise UndecidedError("its left vectors did not converge, so its error is unknown")
    diagnosis = diagnose(meeting.candidate, meeting.expansion, rounding + truncated)
    if not diagnosis.length:
        return diagnosis, None
    error, scales = relative_error(diagnosis.place, attempt.candidate.scales), attempt.candidate.scales
    is_simple = diagnosis.zero.order == 1 and meeting.candidate.pair.size == meeting.candidate.multiplicity
    if truncated[0] > MARGIN * rounding[0] and not (is_simple and error <= 2 * attempt.goal.tolerance):
        raise UndecidedError(f"it did not converge: its error is about {error:.1e}")
    if meeting.clearances.min(initial=np.inf) <= MARGIN * (rounding[0] + truncated[0]):
        raise UndecidedError("its eigenvalues cannot be told from others beside them")
    if (diagnosis.place.errors > _WORST_ROUNDING * np.maximum(np.abs(diagnosis.place.values), scales)).any():
        raise UndecidedError(f"it is too sensitive to rounding: its error is about {error:.1e}")
    return diagnosis, splitting_of(diagnosis, rounding + truncated, attempt.goal.terms)


def _twin(diagnosis: Diagnosis, directions: np.ndarray) -> Candidate | None:
    """The other point of a narrowly avoided crossing."""
    candidate, expansion, zero = diagnosis.candidate, diagnosis.expansion, diagnosis.zero
    if len(zero.errors) > 1:
        return None
    roots = companion_roots(Conditions.of(expansion, zero.power).traces[zero.power, zero.order :])
    if not len(roots) or np.abs(roots).min() > _TWIN * min(expansion.radius, 1):
        return None
    return replace(candidate.at(expansion, roots[[np.abs(roots).argmin()]]), directions=directions)
