"""Runs a search on a problem's operator, and adds what every result records."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from branchpoint.budget import Budget
from branchpoint.errors import InputError, NumericalError
from branchpoint.problem.definition import Definition
from branchpoint.problem.operator import Operator
from branchpoint.problem.spectrum import Values
from branchpoint.results.documents import plain
from branchpoint.results.result import Context, Result, in_context
from branchpoint.solvers.options import Options, solver_settings
from branchpoint.versions import versions

SEPARATION_TOLERANCE = 1e-12
_MOST_SEPARATIONS = 4


@dataclass(frozen=True)
class Request:
    """What a call was given: its arguments for the record, its PETSc options, and what it may spend."""

    inputs: Mapping[str, object]
    options: Options | None
    budget: Budget


def _doubts(problem: Definition, found: Sequence[Values]) -> list[str]:
    try:
        return problem.doubts(found) if found else []
    except InputError as error:
        return [f"A point lies where the model makes no sense: {error}"]


def run_search(
    problem: Definition,
    near: Sequence[Values],
    order: int,
    search: Callable[[Operator], Result],
    centre: complex | None,
    request: Request,
) -> Result:
    """Terms that do not separate are exact only `near` given values, up to derivatives of this order. If a point lies
    elsewhere, the search runs again with them exact there too."""
    began, near, factorizations = time.perf_counter(), list(near), 0
    with solver_settings(request.options):
        for _ in range(_MOST_SEPARATIONS):
            with problem.bind(near, order, centre) as operator:
                result = search(operator)
            factorizations += operator.factorizations
            found = [point.parameters for point in result.exceptional_points + result.crossings if point.verified]
            inexact = [values for values in found if problem.misfit(near, order, values) > SEPARATION_TOLERANCE]
            if not inexact:
                break
            near += inexact
        else:
            raise NumericalError(
                "The part of the form that does not separate varies too fast with the parameter near the points "
                "found. Start closer to one, or search a smaller region."
            )
    timings = {"mesh": 0.0, **problem.timings, "solve": time.perf_counter() - began}
    given = {key: value for key, value in request.inputs.items() if value is not None}
    late = ["The time limit cut the search short, so points may be missing."] if request.budget.ran_out else []
    result = replace(
        result,
        notes=result.notes + late + _doubts(problem, found),
        unknowns=problem.unknowns,
        factorizations=factorizations,
        timings=problem.comm.bcast(timings),
        inputs=plain({"model": problem.inputs, "search": given}),
        versions=versions(),
    )
    return in_context(result, Context(operator.weights.names, operator.spectrum, problem.patches, problem.comm))
