"""`sensitivity`: adds to the points of a finished search how they move with other parameters."""

from collections.abc import Sequence

from branchpoint.errors import InputError, brief
from branchpoint.problem.definition import Definition
from branchpoint.problem.problem import Problem, definition_of, refinement_of
from branchpoint.results.result import Result, context_of
from branchpoint.runtime.budget import Budget
from branchpoint.search.rates import with_rates
from branchpoint.search.tolerances import with_tolerances
from branchpoint.solvers.options import Options, solver_settings


def sensitivity(
    problem: Problem, result: Result, parameters: bool | Sequence[str] = True, *, petsc_options: Options | None = None
) -> Result:
    """Compute how the points of a result move with other parameters. Collective.

    It takes one factorisation for each point, and no new search.

    Parameters
    ----------
    problem
        The problem that was searched.
    result
        The result of `locate` or `track` on it, without `accuracy`.
    parameters
        The names of the held parameters p, or True for all of them.
    petsc_options
        PETSc's options for this call alone.

    Returns
    -------
    Result
        A copy in which each point has `sensitivities`: dν*/dp and dλ*/dp for each p, in the problem's units.
        If a dimension is among them, each point has its `tolerances` too.

    Examples
    --------
    A duct's best impedance is proportional to the frequency, so its logarithmic derivative is 1.

    >>> duct = bp.forms.lined_duct(frequency=200, height=1.0)
    >>> point = bp.sensitivity(duct, duct_result, ["frequency"]).exceptional_points[0]
    >>> rate = point.sensitivities["frequency"].parameters["impedance"]
    >>> round(abs(200 * rate / point.parameters["impedance"]), 5)
    1.0
    """
    definition = definition_of(problem)
    if not isinstance(result, Result):
        raise InputError(f"Expected the result of locate or track, but got {brief(result)}.")
    if any(point.settled is not None or point.discretisation_error is not None for point in result.exceptional_points):
        raise InputError(
            "These points belong to the mesh that `accuracy` chose. Pass `sensitivity` to the search itself."
        )
    if definition.dimensions.keys() & set(context_of(result).free):
        raise InputError("Each of these points has a mesh of its own. Pass `sensitivity` to the search itself.")
    free = [key for key in context_of(result).free if key != result.tracked]
    wanted = read_others(definition, parameters)
    refinement = refinement_of(problem)
    with solver_settings(petsc_options):
        result = with_rates(definition, result, free, wanted, Budget())
        if refinement and definition.dimensions.keys() & set(wanted):
            result = with_tolerances(definition, refinement, result, free, Budget(), is_whole=True)
        return result


def read_others(problem: Definition, given: bool | str | Sequence[str] | None) -> tuple[str, ...]:
    if given is None or isinstance(given, bool):
        return problem.parameters if given else ()
    if not isinstance(given, str | list | tuple):
        raise InputError(
            f'sensitivity = {brief(given)} names no parameters. Give a list such as ["frequency"], or true.'
        )
    return tuple(dict.fromkeys(map(problem.parameter, [given] if isinstance(given, str) else given)))
