"""Turns the convergence histories into a result, and says where the accuracy was not reached."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from branchpoint.digits import show_values
from branchpoint.problem.fields import ToFunctions
from branchpoint.problem.hierarchy import Unfolded
from branchpoint.results.point import ExceptionalPoint, Rejection, with_margins
from branchpoint.results.result import Result, context_of, in_context
from branchpoint.search.refinement.history import ConvergenceHistory, distance
from branchpoint.search.start.search import LACKS_LOWEST

AT_THE_EDGE = "it lies outside the range that was searched, but by less than the mesh's error"


def note_on_the_edge(rejection: Rejection) -> str:
    return (
        f"A point at {show_values(rejection.parameters)} lies so near the edge of the search that the mesh decides "
        "whether it is inside. Widen the range to list it."
    )


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """`listing` is the last search's result, and `latest` the last of any kind on the finest level."""

    histories: Sequence[ConvergenceHistory]
    vanished: Sequence[Rejection]
    at_the_edge: Sequence[Rejection]
    listing: Result
    latest: Result
    obstacle: str
    is_list_sure: bool
    is_listed_on_finest: bool
    walls_remedy: str
    unfolded: Unfolded | None
    to_functions: ToFunctions | None

    def result(self, accuracy: float) -> Result:
        listing = self.listing
        context = replace(context_of(self.latest), to_functions=self.to_functions)
        if self.unfolded:
            context = replace(context, patches=self.unfolded.patches, to_functions=self.unfolded.to_functions)
        points, crossings = (
            [self._point(history) for history in self.histories if history.level_point.is_crossing == kind]
            for kind in (False, True)
        )
        has_lowest = any({1, 2} <= set(point.modes) for point in points)
        searched = [note for note in listing.notes + self.latest.notes if not (has_lowest and note == LACKS_LOWEST)]
        result = replace(
            listing,
            exceptional_points=points,
            crossings=crossings,
            rejected=[*listing.rejected, *self.vanished, *self.at_the_edge],
            complete=listing.complete and self.is_list_sure and not self.at_the_edge,
            notes=list(dict.fromkeys(searched + self._notes(accuracy))),
            unknowns=self.latest.unknowns,
        )
        return in_context(result, context)

    def _point(self, history: ConvergenceHistory) -> ExceptionalPoint:
        point = replace(history.point, discretisation_error=history.error, settled=history.has_settled)
        point = with_margins(point, history.margins)
        if self.unfolded and point.vectors is not None:
            return replace(point, vectors=point.vectors[self.unfolded.rows])
        return point

    def _notes(self, accuracy: float) -> list[str]:
        notes = []
        steady = [history for history in self.histories if history.has_settled is not False]
        if any(history.error is None or (history.of_mesh or 0) > accuracy for history in steady):
            cause = self.obstacle or "rounding hides what finer meshes change"
            notes.append(
                f"The accuracy of {accuracy:g} was not reached, as {cause}. These are the best points found, each with "
                "its own mesh error, where that could be estimated."
            )
        elif any(history.has_settled is None for history in steady):
            notes.append(f"Some mesh errors rest on two meshes only, as {self.obstacle}.")
        if not self.is_list_sure:
            notes.append(f"Finer meshes may hold other points. That could not be checked, as {self.obstacle}.")
        notes += map(note_on_the_edge, self.at_the_edge)
        if any(history.stairs is not None for history in steady):
            notes.append(
                "A material's boundary moves with the mesh, so the points converge slowly, and the mesh error allows "
                "for that. A mesh that follows the boundary would do far better."
            )
        if (worst := max((history.of_walls or 0 for history in steady), default=0)) > accuracy / 2:
            notes.append(
                f"The mesh's walls limit the accuracy to about {worst:.0e}, which the mesh error includes. "
                f"{self.walls_remedy}."
            )
        notes += [
            f"The point at {show_values(history.point.parameters)} does not settle: the last refinement moved it by "
            f"{history.increments[-1].length:.0e}. It may belong to the mesh, or to a PML, and not to the problem."
            for history in self.histories
            if history.has_settled is False
        ]
        if any(_may_be_one(first, second) for first, second in itertools.combinations(steady, 2)):
            notes.append(
                "Some points lie closer together than their mesh errors. In the continuous problem they may be one "
                "point, or a crossing."
            )
        return notes


def _may_be_one(first: ConvergenceHistory, second: ConvergenceHistory) -> bool:
    """Points of different modes may share their parameters, as symmetry makes them do."""
    slack = (first.error or 0) + (second.error or 0)
    one = first.point
    other = second.point
    return distance(one, other) <= slack and abs(one.eigenvalue - other.eigenvalue) <= 10 * slack * abs(one.eigenvalue)
