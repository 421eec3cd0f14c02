"""Runs a search on a problem's operator, and adds what every result records."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from branchpoint.digits import show_values
from branchpoint.errors import InputError
from branchpoint.problem.definition import Definition
from branchpoint.problem.fields import Span
from branchpoint.problem.operator import Operator
from branchpoint.problem.spectrum import Values
from branchpoint.results.documents import plain
from branchpoint.results.point import ExceptionalPoint
from branchpoint.results.result import Context, Result, in_context
from branchpoint.runtime.budget import Budget
from branchpoint.runtime.parallel import on_root
from branchpoint.runtime.versions import versions
from branchpoint.search.separation import at_eigenvalues, run_exactly
from branchpoint.search.singular import with_singularities
from branchpoint.solvers.options import Options, solver_settings

CUT_SHORT = "The time limit cut the search short, so points may be missing."


@dataclass(frozen=True)
class Request:
    """What a call was given: its arguments for the record, its PETSc options, and what it may spend."""

    inputs: Mapping[str, object]
    options: Options | None
    budget: Budget


def _caveats(problem: Definition, found: Sequence[Values]) -> list[str]:
    if folded := problem.folds_at(found):
        return [
            f"At {show_values(folded[0])} the displacement turns the mesh inside out. That point has no physical "
            "meaning."
        ]
    try:
        return problem.check_ranges(found) if found else []
    except InputError as error:
        return [f"A point lies where the model makes no sense: {error}"]


def _verified(result: Result) -> list[ExceptionalPoint]:
    return [point for point in result.exceptional_points + result.crossings if point.verified]


def stretched_span(problem: Definition, free: Sequence[str]) -> Span | None:
    """Return the ends of a duct's pieces, if they are not where its mesh has them."""
    span = problem.span_in(free)
    return span if any(place.names or not math.isclose(place.value.real, end) for end, place in span) else None


def run_search(
    problem: Definition,
    near: Sequence[Values],
    order: int,
    search: Callable[[Operator], Result],
    centre: complex | None,
    request: Request,
) -> Result:
    """Bind the problem to its free parameters, run the search, and add the inputs, timings and notes. Collective.

    The search looks `near` these values, and needs derivatives up to this `order` there. `centre` replaces the
    spectrum's own target.
    """
    began = time.perf_counter()

    def compute(operator: Operator) -> tuple[Result, list[Values]]:
        result = request.budget.enforced(lambda: search(operator), Result)
        result = request.budget.enforced(lambda: with_singularities(result, operator), lambda: result)
        points = result.exceptional_points + result.crossings
        used = [row for point in points for row in at_eigenvalues(point.parameters, [point.eigenvalue])]
        if (model := result.model) and problem.varies_with_eigenvalue:
            used += at_eigenvalues(model.values, on_root(problem.comm, lambda: model(model.values)))
        return result, used

    with solver_settings(request.options):
        result, operator = run_exactly(problem, near, order, centre, compute)
    timings = {"mesh": 0.0, **problem.timings, "solve": time.perf_counter() - began}
    given = {key: value for key, value in request.inputs.items() if value is not None}
    late = [CUT_SHORT] if request.budget.ran_out else []
    result = replace(
        result,
        notes=result.notes + late + _caveats(problem, [point.parameters for point in _verified(result)]),
        unknowns=problem.unknowns,
        factorizations=operator.factorizations,
        timings=problem.comm.bcast(timings),
        inputs=plain({"model": problem.inputs, "search": given}),
        versions=versions(),
    )
    free = operator.weights.names
    context = Context(free, operator.spectrum, problem.patches, problem.comm, span=stretched_span(problem, free))
    return in_context(result, context)
