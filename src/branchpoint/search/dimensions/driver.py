"""Runs `locate` where a dimension is free: proposes points on moving meshes, confirms each, and joins the results."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from branchpoint.digits import counted
from branchpoint.errors import InputError
from branchpoint.problem.definition import Definition
from branchpoint.problem.fields import ToFunctions
from branchpoint.problem.hierarchy import Refinement
from branchpoint.results.documents import plain
from branchpoint.results.point import ExceptionalPoint, Rejection, absolute_errors
from branchpoint.results.result import Result, context_of, in_context
from branchpoint.search.bounds import scan_notes
from branchpoint.search.box import Box
from branchpoint.search.dimensions.confirming import Confirmed, Confirmer
from branchpoint.search.dimensions.exploring import Explorer, Proposals
from branchpoint.search.dimensions.meshes import on_a_mesh_for
from branchpoint.search.dimensions.pieces import MARGIN, Partition
from branchpoint.search.refinement.history import distance
from branchpoint.search.refinement.levels import Costs
from branchpoint.search.refinement.loop import near_start
from branchpoint.search.refinement.outcome import AT_THE_EDGE, note_on_the_edge
from branchpoint.search.reporting import Order, in_order_of_rank, nearest_first
from branchpoint.search.running import CUT_SHORT
from branchpoint.search.task import Task

# Without `accuracy`, two meshes for one point may put it this far apart.
_BETWEEN_MESHES = 0.01


def from_a_start(problem: Definition, refinement: Refinement, task: Task) -> Result:
    """Search near a start. Collective."""
    costs = Costs()
    explorer = Explorer(problem, refinement, task, costs)
    start = task.near[0]
    if task.settings.accuracy is None:
        with on_a_mesh_for(problem, start) as definition:
            proposals = explorer.on_own_mesh(definition)
        if not task.is_verified:
            return proposals.result
    else:
        dimensions = problem.with_values(start).dimensions
        problem.require_fit(dimensions)
        with explorer.coarse_mesh(dimensions) as definition:
            proposals = explorer.run(definition, task)
    listing = near_start(proposals.result, start, []) if task.free == 1 else proposals.result
    confirmer = Confirmer(problem, refinement, task, costs)
    confirmed = _without_twins([confirmer.confirm(point, proposals) for point in _points_of(listing)])
    order = nearest_first(context_of(listing).spectrum, start)
    return joined(problem, task, [proposals], confirmed, costs, order)


def in_a_box(problem: Definition, refinement: Refinement, task: Task, box: Box) -> Result:
    """Search a region or bounds, piece by piece. Collective."""
    costs = Costs()
    budget = task.settings.budget
    explorer = Explorer(problem, refinement, task, costs)
    confirmer = Confirmer(problem, refinement, task, costs)
    partition = Partition(problem, box)
    pieces: list[Proposals] = []
    confirmed: list[Confirmed] = []
    with contextlib.closing(partition.pieces(explorer.coarse_mesh)) as remaining:
        for piece, definition in remaining:
            pieces.append(explorer.in_box(definition, piece))
            fresh = _not_yet_proposed(_points_of(pieces[-1].result), [each.proposed for each in confirmed])
            confirmed += [confirmer.confirm(point, pieces[-1]) for point in fresh]
            if budget.is_spent(problem.comm):
                break
    if not pieces:
        raise InputError(f"{' '.join(partition.notes)} That leaves nothing. Change the bounds, which are in metres.")

    inside, at_the_edge = _sorted_out(_without_twins(confirmed), box)
    spectrum = context_of(pieces[0].result).spectrum
    order = in_order_of_rank(spectrum) if box.start is None else nearest_first(spectrum, box.named(box.start))
    result = joined(problem, task, pieces, inside, costs, order)
    rejected = [each for each in result.rejected if not box.excess(each.parameters).any()]
    notes = [*partition.notes, *map(note_on_the_edge, at_the_edge)]
    if explorer.summaries:
        notes += scan_notes(explorer.summaries, bool(result.exceptional_points), budget.ran_out)
    meshes = "a coarse mesh" if len(pieces) == 1 else f"{counted(len(pieces), 'piece')}, each on a coarse mesh"
    notes.append(
        f"The range was searched {'on' if len(pieces) == 1 else 'in'} {meshes} that moves with the dimensions. Each "
        "point was then verified on a mesh made for its own."
    )
    worst = max((distance(each.proposed, each.point) for each in confirmed if each.point), default=0)
    if worst > MARGIN:
        notes.append(
            f"The coarse mesh put a point {100 * worst:.0f} % off, so a point near an edge of the bounds may be "
            "missing."
        )
    is_sure = not (rejected or at_the_edge or partition.notes or budget.ran_out or worst > MARGIN)
    return replace(
        result,
        rejected=rejected + at_the_edge,
        complete=None if box.is_scanned else is_sure and all(each.result.complete for each in pieces),
        tiles=[tile for each in pieces for tile in each.result.tiles],
        notes=result.notes + notes,
    )


def _points_of(result: Result) -> list[ExceptionalPoint]:
    return result.exceptional_points + result.crossings


def _are_alike(first: ExceptionalPoint, second: ExceptionalPoint, share: float) -> bool:
    is_near = distance(first, second) <= share
    return is_near and abs(first.eigenvalue - second.eigenvalue) <= max(share, _BETWEEN_MESHES) * abs(first.eigenvalue)


def _not_yet_proposed(
    points: Sequence[ExceptionalPoint], earlier: Sequence[ExceptionalPoint]
) -> list[ExceptionalPoint]:
    """Pieces overlap, so two may propose one point. Each earlier proposal stands for one of these at most."""
    fresh = list(points)
    for known in earlier:
        twins = [point for point in fresh if _are_alike(known, point, MARGIN / 2)]
        if twins:
            fresh.remove(min(twins, key=partial(distance, known)))
    return fresh


def _without_twins(confirmed: Sequence[Confirmed]) -> list[Confirmed]:
    """Drop a point that two proposals led to, unless those were as near together themselves."""
    kept: list[Confirmed] = []

    def are_twins(first: Confirmed, second: Confirmed) -> bool:
        if not (first.point and second.point):
            return False
        errors = [each.discretisation_error or _BETWEEN_MESHES / 2 for each in (first.point, second.point)]
        has_closed_in = distance(first.point, second.point) < distance(first.proposed, second.proposed) / 3
        return has_closed_in and _are_alike(first.point, second.point, sum(errors))

    for each in confirmed:
        if not any(are_twins(other, each) for other in kept):
            kept.append(each)
    return kept


def _sorted_out(confirmed: Sequence[Confirmed], box: Box) -> tuple[list[Confirmed], list[Rejection]]:
    """Drop the points outside the box. Those that are outside by less than their error are returned as rejections."""
    kept = []
    at_the_edge = []
    for each in confirmed:
        point = each.point
        excess = box.excess(point.parameters) if point else np.zeros(1)
        if point is None or (excess <= 10 * point.error * np.abs(list(point.parameters.values()))).all():
            kept.append(each)
        elif (excess <= [absolute_errors(point)[key] for key in box.names]).all():
            at_the_edge.append(Rejection(parameters=point.parameters, eigenvalue=point.eigenvalue, reason=AT_THE_EDGE))
    return kept, at_the_edge


def joined(
    problem: Definition,
    task: Task,
    searches: Sequence[Proposals],
    confirmed: Sequence[Confirmed],
    costs: Costs,
    order: Order | None,
) -> Result:
    """Return one result for all the confirmed points. Its series and its reduced model come from the search that
    proposed the first.
    """
    results = [each.result for each in confirmed if each.point]
    if order:
        results.sort(
            key=lambda each: (bool(each.crossings), bool(_points_of(each)[0].on_curve), order(_points_of(each)[0]))
        )
    first = next((each for each in searches if results and each.result.model is results[0].model), searches[0])
    every = [each.result for each in searches] + [each.result for each in confirmed]
    notes = [note for each in every for note in each.notes if note != CUT_SHORT]
    if task.settings.budget.ran_out:
        notes.append(CUT_SHORT)
    result = replace(
        first.result,
        exceptional_points=[point for each in results for point in each.exceptional_points],
        crossings=[point for each in results for point in each.crossings],
        rejected=[rejection for each in every for rejection in each.rejected],
        notes=list(dict.fromkeys(notes)),
        unknowns=max(each.unknowns for each in results or [first.result]),
        factorizations=costs.factorizations,
        timings=problem.comm.bcast(costs.with_those_of(problem)),
        inputs={**first.result.inputs, "model": plain(problem.inputs)},
    )
    patches = context_of(results[0] if results else result).patches
    return in_context(result, replace(context_of(result), patches=patches, to_functions=_on_own_meshes(results)))


def _on_own_meshes(results: Sequence[Result]) -> ToFunctions:
    """Return the function that finds which point a vector belongs to, and converts it on that point's mesh."""

    def to_functions(vector: np.ndarray) -> list:
        for result in results:
            vectors = _points_of(result)[0].vectors
            if vectors is not None and any(np.array_equal(vector, column) for column in vectors.T):
                return result.functions(vector)
        raise InputError("Each point of this result has a mesh of its own. Give one of a point's vectors, unchanged.")

    return to_functions
