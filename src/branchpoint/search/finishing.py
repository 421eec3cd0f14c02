"""Adds to a search's points what needs their final mesh: the least attenuation, sensitivities and tolerances."""

from branchpoint.problem.definition import Definition
from branchpoint.problem.hierarchy import Refinement
from branchpoint.results.result import Result
from branchpoint.runtime.parallel import one_blas_thread
from branchpoint.search.rates import with_rates
from branchpoint.search.slowest import with_slowest
from branchpoint.search.task import Task
from branchpoint.search.tolerances import with_tolerances
from branchpoint.solvers.options import petsc_options


def finished(
    definition: Definition,
    refinement: Refinement | None,
    result: Result,
    task: Task,
    *,
    is_whole: bool = False,
    is_model_coarser: bool = False,
) -> Result:
    """Complete the points that were found on this problem. Collective.

    `is_whole` says that the model's mirror symmetry was given up, and `is_model_coarser` that the result's reduced
    model comes from another mesh than its points.
    """
    settings = task.settings
    free = task.names[: task.free]
    with petsc_options(task.request.options), one_blas_thread():
        result = with_slowest(definition, result, settings, is_model_coarser)
        result = with_rates(definition, result, free, settings.sensitivity, settings.budget)
        is_designed = task.free == len(task.names) and definition.dimensions.keys() & set(free)
        if refinement and (is_designed or definition.dimensions.keys() & set(settings.sensitivity)):
            result = with_tolerances(definition, refinement, result, free, settings.budget, is_whole=is_whole)
        return result
