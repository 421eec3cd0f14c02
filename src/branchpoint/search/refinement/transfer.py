"""Finds the points of one level again on another, with no search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from branchpoint.problem.definition import Definition
from branchpoint.problem.operator import Operator
from branchpoint.reduced.expansion import expand
from branchpoint.reduced.pairs import LostPairError, correct
from branchpoint.reduced.subspace import Subspace, subspace_near
from branchpoint.results.point import ExceptionalPoint
from branchpoint.results.result import Result
from branchpoint.runtime.parallel import on_root
from branchpoint.search.guesses import Guess, guess_at, verify
from branchpoint.search.refinement.history import LevelPoint, distance
from branchpoint.search.reporting import findings, on_the_axis, record
from branchpoint.search.running import run_search
from branchpoint.search.task import Task
from branchpoint.verify.points import Point
from branchpoint.verify.verifier import Verifier

# This many points share a factorisation and a basis.
_AT_ONCE = 8
# Points of two levels that lie within this relative distance, with no other there, are one.
_PLAINLY_NEAR = 0.05


@dataclass(frozen=True)
class Transferred:
    """`found` has an entry for each point. The result holds the notes, the costs and the mesh."""

    found: list[LevelPoint | None]
    result: Result


def transfer(definition: Definition, points: Sequence[ExceptionalPoint], task: Task) -> Transferred:
    """Take each point as a guess on this level, and verify it there. Points share a factorisation in batches.
    Collective.
    """
    guesses = [_guess(point, task) for point in points]
    found: dict[int, tuple[Point, LevelPoint]] = {}

    def search(operator: Operator) -> Result:
        found.clear()
        batches = [list(range(len(guesses)))[first : first + _AT_ONCE] for first in range(0, len(guesses), _AT_ONCE)]
        result = Result()
        for batch in batches:
            if task.settings.budget.is_spent(operator.comm):
                break
            values, eigenvalues = (
                np.array([getattr(guesses[i], key) for i in batch]) for key in ("values", "eigenvalue")
            )
            centre = _middle(values)
            with subspace_near(
                operator, centre, eigenvalues.mean(), 2 * guesses[batch[0]].size, task.settings.budget
            ) as subspace:
                classifications = verify(Verifier(subspace, task.settings.goal), [guesses[index] for index in batch])
                for index, own in zip(batch, classifications, strict=True):
                    if point := _nearest(guesses[index], [each for each in own if isinstance(each, Point)]):
                        left = _left_vector(subspace, point)
                        on_curve = points[index].on_curve
                        recorded = replace(
                            record(operator, on_the_axis(point) if on_curve else point), on_curve=on_curve
                        )
                        found[index] = point, LevelPoint(recorded, point.is_crossing, left)
                    elif len(batch) > 1:  # the basis may have missed its modes, so far from the shift
                        batches.append([index])
                result = findings(operator, subspace.model, [point for point, _ in found.values()], task.settings, None)
        return result

    near = [point.parameters for point in points[:: 1 + len(points) // _AT_ONCE]] or task.near
    result = run_search(definition, near, task.order, search, task.settings.centre, task.request)
    return Transferred([found[index][1] if index in found else None for index in range(len(points))], result)


def counterparts(points: Sequence[ExceptionalPoint], listing: Result) -> list[LevelPoint | None]:
    """Return for each point the only one of a finer level's listing that lies near it, with the same modes."""
    listed = [LevelPoint(each, False) for each in listing.exceptional_points if each.verified and not each.on_curve]
    listed += [LevelPoint(each, True) for each in listing.crossings if each.verified]
    found: list[LevelPoint | None] = []
    for point in points:
        near = [each for each in listed if distance(point, each.point) <= _PLAINLY_NEAR]
        is_plain = len(near) == 1 and not point.on_curve and near[0].point.modes == point.modes
        found.append(near[0] if is_plain else None)
    return found


def _middle(values: np.ndarray) -> np.ndarray:
    """Their mean, unless it lies much nearer zero than they do: a pole may be there."""
    mean = values.mean(axis=0)
    return mean if (np.abs(mean) >= 0.5 * np.abs(values).min(axis=0)).all() else values[0]


def _guess(point: ExceptionalPoint, task: Task) -> Guess:
    values = np.array([point.parameters[name] for name in task.names])
    if point.on_curve:  # it is followed along its own line
        directions = point.puiseux.step * np.array([[point.direction[name]] for name in task.names])
        return Guess(values, point.eigenvalue, directions, modes=point.modes)
    guess = guess_at(point, values, task.free, task.settings.multiplicity, task.is_real)
    if task.free == 1:
        return guess
    return replace(guess, directions=task.settings.directions(task.names, np.abs(guess.directions).max(axis=1)))


def _nearest(guess: Guess, points: Sequence[Point]) -> Point | None:
    return min(points, key=lambda point: np.abs(point.place.values - guess.values).sum(), default=None)


def _left_vector(subspace: Subspace, point: Point) -> np.ndarray | None:
    """The whole left eigenvector, for the error indicator. Of the pair's left vectors, it is the one that N
    annihilates.
    """
    model = subspace.model
    candidate = point.candidate

    def coordinates() -> np.ndarray:
        expansion = expand(model, correct(model, candidate.pair, candidate.values), candidate.directions, 1)
        return expansion.left @ np.linalg.svd(expansion.deviation[0])[0][:, -1:].conj()

    try:
        return subspace.operator.whole_left_vectors(subspace.lift_left(on_root(subspace.comm, coordinates)))[:, 0]
    except LostPairError:
        return None
