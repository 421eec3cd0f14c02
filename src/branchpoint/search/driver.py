"""Runs a search on a problem as it is, or on ever finer meshes until it meets an accuracy."""

from dataclasses import replace

from branchpoint.errors import InputError
from branchpoint.problem.hierarchy import Refinement, RefinementGoal
from branchpoint.problem.problem import Problem, definition_of, refinement_of
from branchpoint.results.documents import plain
from branchpoint.results.result import Result
from branchpoint.search.finishing import finished
from branchpoint.search.refinement.levels import LevelSolver
from branchpoint.search.refinement.loop import RefinementLoop
from branchpoint.search.task import Task


def required_refinement(problem: Problem) -> Refinement:
    """Return how the problem gets its finer meshes, which an `accuracy` needs."""
    if refinement := refinement_of(problem):
        return refinement
    if definition_of(problem).to_functions is None:
        raise InputError("Matrices have no mesh to refine. Leave `accuracy` out; `tolerance` sets the solver's.")
    raise InputError(
        "`accuracy` needs this form on finer meshes too. Give branchpoint.refinable a function that builds the "
        "problem at a level; in a forms file, give problem(comm) the argument `level`."
    )


def perform(problem: Problem, task: Task) -> Result:
    """Run the task, and add the least attenuation and any sensitivities to its points. Collective."""
    definition = definition_of(problem)
    refinement = refinement_of(problem)
    accuracy = task.settings.accuracy
    if accuracy is None:
        return finished(definition, refinement, task.run(definition), task, is_whole=True)
    refinement = required_refinement(problem)
    levels = LevelSolver(problem.comm, task, refinement.values)
    rows = [{**refinement.values, **near} for near in task.near]
    hierarchy = refinement.hierarchy(RefinementGoal(accuracy, rows, dimensions=definition.dimensions))
    with RefinementLoop(hierarchy, levels, task, accuracy).refined() as (outcome, finest):
        result = outcome.result(accuracy)
        result = replace(
            result,
            factorizations=levels.costs.factorizations,
            timings=problem.comm.bcast(levels.costs.with_those_of(definition)),
            inputs={**result.inputs, "model": plain(definition.inputs)},
        )
        is_coarser = not outcome.is_listed_on_finest
        return finished(finest, refinement, result, task, is_whole=not outcome.unfolded, is_model_coarser=is_coarser)
