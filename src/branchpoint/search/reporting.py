"""From the outcomes of refinement to a result."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from branchpoint.errors import NumericalError
from branchpoint.problem.operator import Operator
from branchpoint.problem.problem import Problem, Values
from branchpoint.reduced.model import SmallModel
from branchpoint.reduced.refinement import SERIES_ALLOWANCE, Outcome
from branchpoint.results.documents import plain
from branchpoint.results.point import ExceptionalPoint, Rejection
from branchpoint.results.result import Result
from branchpoint.results.surrogate import Surrogate
from branchpoint.search.settings import Settings
from branchpoint.series.approximants import Puiseux
from branchpoint.series.puiseux import principal
from branchpoint.solvers.options import solver_settings
from branchpoint.versions import versions

SEPARATION_TOLERANCE = 1e-12


def coincide(first: Outcome, second: Outcome, spread: float) -> bool:
    """Whether two verified outcomes are one point, within their errors."""
    slack = 3 * (first.error + second.error) + 1e-14
    means = first.candidate.pair.mean, second.candidate.pair.mean
    return first.candidate.distance(second.candidate.values) <= slack and abs(means[0] - means[1]) <= max(
        1e-7, 1e3 * slack
    ) * max(spread, abs(means[0]))


def distinct(outcomes: Sequence[Outcome], spread: float) -> list[Outcome]:
    """The verified outcomes, each point once."""
    kept: list[Outcome] = []
    for outcome in sorted((each for each in outcomes if each.evidence), key=lambda each: -each.candidate.pair.size):
        if not any(coincide(outcome, other, spread) for other in kept):
            kept.append(outcome)
    return kept


def _point(operator: Operator, outcome: Outcome) -> ExceptionalPoint:
    candidate, structure, evidence = outcome.candidate, outcome.structure, outcome.evidence
    assert structure and evidence
    values = operator.weights.named(candidate.values)
    direction = candidate.directions[:, 0]
    moving = np.flatnonzero(direction)
    # Along one parameter the series is in that parameter; along several, in the multiple of the direction.
    step, centre = (
        (abs(direction[moving[0]]), candidate.values[moving[0]]) if len(moving) == 1 else (np.abs(direction).max(), 0j)
    )
    scales = step ** (-np.arange(len(structure.puiseux)) / structure.branches)
    coefficients = principal(structure.puiseux * scales, structure.branches)
    error = outcome.error
    size = np.abs(candidate.values[moving]).min()
    if 10 * error * 1e-3 * step < size < 1e-3 * step:  # the search measured it against its own scale
        error *= 1e-3 * step / size
    return ExceptionalPoint(
        parameters=values,
        eigenvalue=candidate.pair.mean,
        multiplicity=structure.chain.shape[1],
        error=float(error),
        verified=True,
        puiseux=Puiseux(complex(centre), float(step), coefficients, outcome.series_errors * scales, structure.branches),
        direction=operator.weights.named(direction / step),
        modes=candidate.modes,
        backward_errors=tuple(evidence.backward_errors.tolist()),
        vectors=evidence.vectors,
        acoustics=operator.spectrum.describe(candidate.pair.mean, values),
    )


def findings(
    operator: Operator,
    model: SmallModel,
    outcomes: Sequence[Outcome],
    settings: Settings,
    key: Callable[[ExceptionalPoint], Any] | None,
) -> Result:
    """Points and crossings in the order of `key`, with the candidates that failed. With no key, as they come."""
    verified = distinct(outcomes, model.spread) if key else [outcome for outcome in outcomes if outcome.evidence]
    kinds: dict[bool, list[ExceptionalPoint]] = {False: [], True: []}
    notes = []
    for outcome in verified:
        assert outcome.structure
        kinds[outcome.structure.is_crossing].append(_point(operator, outcome))
    if any(outcome.error > 2 * settings.tolerance for outcome in verified):
        notes.append(f"Rounding keeps some errors above the tolerance of {settings.tolerance:g}; each is as stated.")
    allowed = 100 * SERIES_ALLOWANCE * max(settings.tolerance, 1e-9)
    if any((p.puiseux.uncertainty > allowed * np.abs(p.puiseux.coefficients).max()).any() for p in kinds[False]):
        notes.append("Some Puiseux coefficients did not converge; puiseux_errors gives the error of each.")
    rejected = [
        Rejection(
            parameters=operator.weights.named(each.candidate.values),
            eigenvalue=each.candidate.pair.mean,
            reason=each.reason,
        )
        for each in outcomes
        if not each.evidence
    ]
    points, crossings = (sorted(kind, key=key) if key else kind for kind in kinds.values())
    return Result(exceptional_points=points, crossings=crossings, rejected=rejected, notes=notes)


def nearest_first(start: Values) -> Callable[[ExceptionalPoint], Any]:
    """Cut-off points last, as they are rarely the ones wanted."""

    def key(point: ExceptionalPoint) -> Any:
        offsets = np.array([(point.parameters[name] - value) / (abs(value) or 1) for name, value in start.items()])
        distance = float(f"{np.linalg.norm(offsets):.6e}")
        return (
            point.acoustics.get("cut_off", False),
            distance,
            -round(offsets[0].imag / (distance or 1), 5),
            point.eigenvalue.real,
        )

    return key


def least_attenuated_first(point: ExceptionalPoint) -> Any:
    """For a problem that is no waveguide, by the parameter's real part and then its imaginary part."""
    value = next(iter(point.parameters.values()))
    decay = (
        float(f"{abs(point.acoustics.get('attenuation_db_per_m', 0)):.6e}")
        if not point.acoustics.get("cut_off")
        else np.inf
    )
    real = float(f"{value.real:.6e}") if abs(value.real) > 1e-7 * abs(value) else 0
    return decay, real, value.imag, point.eigenvalue.real


def surrogate(operator: Operator, model: SmallModel, values: np.ndarray, target: complex, count: int) -> Surrogate:
    return Surrogate(
        model, operator.weights.named(values), complex(target), max(1, min(count, model.size * model.degree))
    )


def run_search(
    problem: Problem,
    near: Sequence[Values],
    order: int,
    search: Callable[[Operator], Result],
    centre: complex | None,
    inputs: Mapping[str, Any],
    options: Mapping[str, Any] | None,
) -> Result:
    """Run a search on the problem's operator, and add what every result records.

    Terms that do not separate are exact only near given values; if a point lies elsewhere, the search runs again
    with them exact there too.
    """
    began, near, factorizations = time.perf_counter(), list(near), 0
    with solver_settings(options):
        for _ in range(4):
            with problem._bind(near, order, centre) as operator:
                result = search(operator)
            factorizations += operator.factorizations
            found = [point.parameters for point in result.exceptional_points + result.crossings if point.verified]
            inexact = [values for values in found if problem._misfit(near, order, values) > SEPARATION_TOLERANCE]
            if not inexact:
                break
            near += inexact
        else:
            raise NumericalError(
                "The part of the form that does not separate varies too fast with the parameter near the points "
                "found. Start closer to one, or search a smaller region."
            )
    timings = {"mesh": 0.0, **problem._timings, "solve": time.perf_counter() - began}
    return replace(
        result,
        unknowns=problem.unknowns,
        factorizations=factorizations,
        timings=problem.comm.bcast(timings),
        inputs=plain(
            {"model": problem._inputs, "search": {key: value for key, value in inputs.items() if value is not None}}
        ),
        versions=versions(),
        _free=operator.weights.names,
        _spectrum=operator.spectrum,
        _patches=problem._patches,
        _comm=problem.comm,
    )
