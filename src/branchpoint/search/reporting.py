"""Turns verified points into the records of a result, in the user's units and in a fixed order."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from branchpoint.problem.operator import Operator
from branchpoint.problem.spectrum import Spectrum, Values
from branchpoint.reduced.model import ReducedModel
from branchpoint.results.point import ExceptionalPoint, Rejection, with_margins
from branchpoint.results.result import Result
from branchpoint.results.surrogate import Surrogate
from branchpoint.search.settings import DEFAULT_TOLERANCE, Settings
from branchpoint.series.approximants import Puiseux
from branchpoint.series.puiseux import principal
from branchpoint.verify.permanent import note_on
from branchpoint.verify.points import Classification, Point, Unverified
from branchpoint.verify.state import SERIES_ALLOWANCE
from branchpoint.verify.verifier import Verifier

type Order = Callable[[ExceptionalPoint], tuple[float, ...]]

# Sort keys keep this many digits, so that equal ones tie on any number of ranks.
_DIGITS = 6


def numbered(point: Point, modes: tuple[int, ...]) -> Point:
    return replace(point, candidate=replace(point.candidate, modes=modes))


def on_the_axis(point: Point) -> Point:
    """Drop the imaginary parts of a point's parameters, which are within its error."""
    return replace(point, candidate=replace(point.candidate, values=point.candidate.values.real + 0j))


def record(operator: Operator, point: Point) -> ExceptionalPoint:
    """Convert a verified point to the record that users get. Its series is rescaled from z to the parameter."""
    candidate = point.candidate
    splitting = point.splitting
    values = operator.weights.named(candidate.values)
    direction = candidate.directions[:, 0]
    moving = np.flatnonzero(direction)
    length = np.abs(direction).max()
    # Along one parameter the series is in that parameter; along several, in the multiple of the direction.
    step = point.step * length
    centre = candidate.values[moving[0]] if len(moving) == 1 else 0j
    with np.errstate(all="ignore"):
        scales = step ** (-np.arange(len(splitting.coefficients)) / splitting.branches)
        coefficients = splitting.coefficients * scales
        errors = splitting.errors * scales
    usable = np.logical_and.accumulate(
        np.isfinite(coefficients)
    )  # later ones are beyond floating point, in these units
    found = ExceptionalPoint(
        parameters=values,
        eigenvalue=candidate.pair.mean,
        multiplicity=point.vectors.shape[1],
        error=point.error,
        verified=True,
        puiseux=Puiseux(
            complex(centre),
            float(step),
            principal(coefficients[usable], splitting.branches),
            errors[usable],
            splitting.branches,
        ),
        direction=operator.weights.named(direction / length),
        modes=candidate.modes,
        backward_errors=tuple(point.backward_errors.tolist()),
        vectors=point.vectors,
        acoustics=operator.spectrum.describe(candidate.pair.mean, values),
    )
    errors = zip(values, point.place.errors.tolist(), point.place.is_at_zero, strict=True)
    return with_margins(found, {name: error for name, error, is_at_zero in errors if is_at_zero and error})


def _has_rough_series(point: Point, tolerance: float) -> bool:
    splitting = point.splitting
    radius = min(1.0, float(point.place.unique.max() / point.candidate.scales.max() / point.step))
    powers = radius ** (np.arange(len(splitting.errors)) / splitting.branches)
    allowed = 100 * SERIES_ALLOWANCE * max(tolerance, DEFAULT_TOLERANCE)
    return bool((splitting.errors * powers > allowed * np.abs(splitting.coefficients * powers).max()).any())


def findings(
    operator: Operator,
    model: ReducedModel,
    classifications: Sequence[Classification],
    settings: Settings,
    order: Order | None,
) -> Result:
    """Return a result with the points, the crossings, the rejected candidates and the notes on them.

    The points are sorted by `order`, or else kept as they come.
    """
    points = [each for each in classifications if isinstance(each, Point)]
    notes = note_on(model)
    allowed = max(settings.tolerance, (settings.accuracy or 0) / 10)
    if any(point.error > 2 * allowed for point in points):
        notes.append(f"Rounding keeps some errors above the tolerance of {allowed:g}. Each point states its own error.")
    if any(point.may_be_several for point in points):
        notes.append(
            "At some points the gap between the eigenvalues vanishes to a higher order. Each may be several points "
            "that lie closer together than its error."
        )
    if any(_has_rough_series(point, settings.tolerance) for point in points if not point.is_crossing):
        notes.append("Some Puiseux coefficients did not converge; puiseux_errors gives the error of each.")
    rejected = [
        Rejection(
            parameters=operator.weights.named(each.candidate.values),
            eigenvalue=each.candidate.pair.mean,
            reason=each.reason,
        )
        for each in classifications
        if isinstance(each, Unverified)
    ]
    kinds = ([record(operator, point) for point in points if point.is_crossing == kind] for kind in (False, True))
    defective, crossings = (sorted(kind, key=order) if order else kind for kind in kinds)
    return Result(exceptional_points=defective, crossings=crossings, rejected=rejected, notes=notes)


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}e}")


def nearest_first(spectrum: Spectrum, start: Values) -> Order:
    """The order by relative distance from the start. Points that the spectrum lists last, such as cut-offs,
    come last.
    """

    def key(point: ExceptionalPoint) -> tuple[float, ...]:
        offsets = np.array([(point.parameters[name] - value) / (abs(value) or 1) for name, value in start.items()])
        distance = _rounded(float(np.linalg.norm(offsets)))
        height = round(offsets[0].imag / (distance or 1), _DIGITS - 1)
        return spectrum.rank_of_point(point.acoustics)[0], distance, -height, point.eigenvalue.real

    return key


def in_order_of_rank(spectrum: Spectrum) -> Order:
    """As the spectrum ranks the points; then by the parameter's real part, and then by its imaginary part."""

    def key(point: ExceptionalPoint) -> tuple[float, ...]:
        value = next(iter(point.parameters.values()))
        is_last, rank = spectrum.rank_of_point(point.acoustics)
        real = _rounded(value.real) if abs(value.real) > 10.0 ** -(_DIGITS + 1) * abs(value) else 0
        return np.inf if is_last else _rounded(rank), real, value.imag, point.eigenvalue.real

    return key


def surrogate(operator: Operator, model: ReducedModel, values: np.ndarray, target: complex, count: int) -> Surrogate:
    """Return the reduced model as a function that users can call and save."""
    small = ReducedModel(model.weights, model.matrices, model.sketches, model.spread)
    return Surrogate(small, operator.weights.named(values), complex(target), max(1, min(count, model.eigenvalue_count)))


def keep_for_interruption(
    verifier: Verifier,
    settings: Settings,
    order: Order,
    is_wanted: Callable[[Point], bool] = lambda _: True,
    **fields: Any,
) -> None:
    """Say what the search returns if the time limit interrupts it: the points verified by then, with these fields."""

    def so_far() -> Result:
        points = list(filter(is_wanted, verifier.points))
        return replace(findings(verifier.subspace.operator, verifier.subspace.model, points, settings, order), **fields)

    settings.budget.result_so_far = so_far
