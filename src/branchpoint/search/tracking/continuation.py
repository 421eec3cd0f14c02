"""Predictor–corrector continuation of an exceptional point along an analytic parameter.

The point ν(t) is the curve on which the squared gap h(ν, t) vanishes. The predictor is its Taylor series to order 4,
and the corrector is Newton's method. Both work on one reduced model, which is enriched along the way.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from branchpoint.problem.operator import Operator
from branchpoint.reduced.coalescence import Candidate, Coalescence, neighbours_of, polish
from branchpoint.reduced.conditions import Conditions
from branchpoint.reduced.expansion import expand
from branchpoint.reduced.greedy import ResidualBlock, enrich_greedily, residual_blocks
from branchpoint.reduced.model import InvariantPair, ReducedModel
from branchpoint.reduced.pairs import LostPairError, correct
from branchpoint.reduced.subspace import LARGEST_BASIS, Subspace, subspace_near
from branchpoint.results.point import TRACK_ENDED
from branchpoint.results.result import Result
from branchpoint.runtime.budget import OUT_OF_TIME
from branchpoint.runtime.parallel import on_root, progress
from branchpoint.search.reporting import findings, numbered, surrogate
from branchpoint.search.settings import Settings
from branchpoint.search.start.scope import note_on_scope
from branchpoint.search.start.search import explore
from branchpoint.series.jet import Jet, monomials
from branchpoint.verify.points import Classification, Point, Unverified
from branchpoint.verify.verifier import Verifier

_ORDER = 4
_VECTOR_ERROR = 1e-4
# The corrector may move the point by this share of the predictor's step; more suggests another branch.
_CORRECTION = 0.05
# A step changes the point, and ∂h/∂ν, by this share at most; and the predictor's last terms are this share of it.
_LARGEST_CHANGE, _REMAINDER = 0.3, 0.01
_SMALLEST_STEP = 1e-9
# Verifying may move a point by this share of its scale; more suggests another branch.
_DRIFT = 0.01
# A point is about to meet another within this share of its scale, and its speed is unbounded beyond the second figure.
_ABOUT_TO_MEET, _UNBOUNDED = 1e-2, 100
BASIS_TO_RESTART = 160
_STOPS_AT_ONCE = 8
# The eigenvalue may always stray this share of the spread from its prediction.
_EIGENVALUE_SLACK = 1e-3


def follow(operator: Operator, start: complex, path: list[float], settings: Settings) -> Result:
    """Follow the point nearest `start` through the values in `path`, and verify it at each. Collective.

    The operator has two parameters: the unknown, and then the input that varies.
    """
    values = np.array([start, path[0]], complex)
    target = operator.spectrum.target(operator.weights.named(values))
    needed = operator.spectrum.needed(settings.modes)
    with subspace_near(operator, values, target, needed, settings.budget) as subspace:
        found = explore(subspace, values, settings)
        points = [each for each in found.classifications if isinstance(each, Point) and not each.is_crossing]
        if not points:
            name = operator.weights.names[1]
            scope = note_on_scope(operator, settings, values, found.eigenvalues, False)
            return Result(notes=[f"No point to follow was found near the start, at {name} = {path[0]:g}.", *scope])
        first = min(points, key=lambda point: abs(point.place.values[0] - start))
        here = first.candidate
        reason = ""
        stops: list[Candidate] = []
        classifications: list[Classification] = [first]
        settings.budget.result_so_far = lambda: findings(operator, subspace.model, classifications, settings, None)
        with progress(operator.comm, "tracking", len(path)) as bar:
            for value in path[1:]:
                here, reason = _walk(subspace, here, value)
                if reason:
                    break
                stops.append(here)
                if len(stops) == _STOPS_AT_ONCE or subspace.size > BASIS_TO_RESTART:
                    classifications = classifications + _verified(subspace, stops, settings)
                    stops = []
                if subspace.size > BASIS_TO_RESTART:
                    here = _restarted(
                        subspace, classifications[-1].candidate if isinstance(classifications[-1], Point) else here
                    )
                bar.update()
        classifications += _verified(subspace, stops, settings)
        model = subspace.model
    if reason:
        classifications.append(Unverified(here, f"{TRACK_ENDED}, as {reason}"))
    classifications = [
        numbered(each, first.candidate.modes) if isinstance(each, Point) else each for each in classifications
    ]
    result = findings(operator, model, classifications, settings, None)
    return replace(result, model=surrogate(operator, model, here.values, here.pair.mean, 2))


def _verified(subspace: Subspace, stops: list[Candidate], settings: Settings) -> list[Classification]:
    """Verify the points at these stops. One that verification moves off the branch is rejected."""

    def on_branch(stop: Candidate, classifications: list[Classification]) -> Classification:
        nearest = min(classifications, key=lambda each: abs(each.candidate.values[0] - stop.values[0]))
        if isinstance(nearest, Point) and abs(nearest.place.values[0] - stop.values[0]) > _DRIFT * stop.scales[0]:
            return Unverified(nearest.candidate, "its verification converged to a point of another branch")
        return nearest

    return list(map(on_branch, stops, Verifier(subspace, settings.goal).examine(stops, kept_basis=LARGEST_BASIS)))


def _restarted(subspace: Subspace, here: Candidate) -> Candidate:
    """Drop the part of the basis that served the path so far, and return the point in the new basis."""
    model = subspace.model
    directions = np.diag([here.scales[0], abs(here.values[1]) or 1]) / 10
    vectors = on_root(
        subspace.comm, lambda: expand(model, correct(model, here.pair, here.values), directions, 2).vectors
    )
    whole = subspace.lift(here.pair.vectors)
    subspace.restart(np.hstack(list(vectors)))
    return replace(here, pair=InvariantPair(subspace.project(whole), here.pair.matrix))


@dataclass(frozen=True)
class _Stride:
    """The end of one step, with the scale of the eigenvalues there. If no step could be made, `reason` says why."""

    there: Candidate
    spread: float = 0.0
    reason: str = ""


def _walk(subspace: Subspace, here: Candidate, goal: float) -> tuple[Candidate, str]:
    """Continue the point towards `goal`. Return where it ended, and the reason if that is short of the goal."""
    while here.values[1] != goal:
        if subspace.budget.is_spent(subspace.comm):
            return here, OUT_OF_TIME
        stride, is_accurate = enrich_greedily(subspace, partial(_inspect_step, here, goal))
        if stride.reason or not is_accurate:
            return here, stride.reason or (
                OUT_OF_TIME if subspace.budget.ran_out else "the reduced model stopped converging"
            )
        # The eigenvalues' scale changes along the path, as k² does with frequency.
        here = stride.there
        subspace.spread = stride.spread
    return here, ""


def _inspect_step(here: Candidate, goal: float, model: ReducedModel) -> tuple[_Stride, list[ResidualBlock]]:
    try:
        coalescence = _step(model, polish(model, here, reach=0.5).candidate, goal)
    except LostPairError as error:
        return _Stride(here, reason=str(error)), []
    there = coalescence.candidate
    distances = np.abs(neighbours_of(model, coalescence.candidate) - coalescence.candidate.pair.mean)[:2]
    residual_coefficients = coalescence.expansion.residual_coefficients[:1] / _VECTOR_ERROR
    stride = _Stride(there, float(distances.max(initial=0)) or model.spread)
    return stride, residual_blocks(model, residual_coefficients, np.array(there.pair.mean), there.values)


def _step(model: ReducedModel, here: Candidate, goal: float) -> Coalescence:
    """Make one step towards `goal`, halving it until the corrector stays close to the prediction."""
    span = goal - here.values[1]
    scale = float(here.scales[0])
    expansion = expand(model, correct(model, here.pair, here.values), np.diag([scale, span]), _ORDER)
    gap = Conditions.of(expansion, 2, model.spread).traces[2]
    branch = _implicit(gap)
    slope, in_value, in_input = (gap[expansion.basis.index(exponent)] for exponent in ([1, 0], [2, 0], [1, 1]))
    # The series' last terms limit the step. So does ∂h/∂ν: it falls to zero where another branch comes close, which
    # this branch's own series does not betray.
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.abs(branch[1:3]).sum() + _SMALLEST_STEP
        limits = [
            *(_REMAINDER * size / np.abs(branch[3:])) ** (1 / np.arange(2, _ORDER)),
            _LARGEST_CHANGE / np.abs(branch[1]),
            _LARGEST_CHANGE * np.abs(slope) / np.abs(2 * in_value * branch[1] + in_input),
        ]
    share = float(np.nanmin([1.0, *limits]))
    # A goal that is itself nearer than the smallest step is still tried.
    while share == 1 or share * abs(span) > _SMALLEST_STEP * max(abs(goal), abs(span)):
        # A remainder of the size of rounding would leave a last step that has no direction.
        share = 1.0 if share > 0.99 else share
        offset = np.array([np.polynomial.polynomial.polyval(share, branch), share])
        values = np.array([here.values[0] + scale * offset[0], goal if share == 1 else here.values[1] + span * share])
        predicted = expansion.at(offset)
        allowed = _CORRECTION * np.polynomial.polynomial.polyval(share, np.abs(branch)) + 100 * _SMALLEST_STEP
        try:
            coalescence = polish(model, replace(here, values=values, pair=predicted), reach=allowed)
        except LostPairError:
            share /= 2
            continue
        drift = abs(coalescence.candidate.pair.mean - predicted.mean)
        is_steady = abs(Conditions.of(coalescence.expansion, 2, model.spread).traces[2, 1] - slope) < 0.5 * abs(slope)
        if is_steady and drift <= _CORRECTION * abs(predicted.mean - here.pair.mean) + _EIGENVALUE_SLACK * model.spread:
            return _rescaled(coalescence)
        share /= 2
    raise LostPairError(_obstacle(slope, in_value, branch[1], model.weights.names[1]))


def _obstacle(slope: complex, curvature: complex, speed: complex, name: str) -> str:
    """Say why the steps have died down, from h′ and h″/2 in the point's parameter, and from how fast the point moves.

    The next zero of h lies at −slope/curvature. If the point is about to meet it with an unbounded speed, the two are
    the arms of one curve that turns back.
    """
    if not abs(slope) < _ABOUT_TO_MEET * abs(curvature):
        return "it runs off to infinity, or meets a third eigenvalue"
    if abs(speed) < _UNBOUNDED:
        return "it meets another point"
    return (
        f"its curve folds back in {name} there, where it meets another point. `trace` follows a real curve round a fold"
    )


def _rescaled(coalescence: Coalescence) -> Coalescence:
    """Update the parameter's scale from the series at the new point. It changes along the path, as an
    impedance does.
    """
    candidate = coalescence.candidate
    return replace(
        coalescence,
        candidate=replace(candidate, directions=candidate.directions * np.clip(coalescence.expansion.radius, 0.7, 1.5)),
    )


def _implicit(series: np.ndarray) -> np.ndarray:
    """Return the Taylor series of x(t), with x(0) = 0, along which a series in (x, t) keeps its value."""
    two, one = monomials(2, _ORDER), monomials(1, _ORDER)
    slope = series[two.index([1, 0])]
    if not abs(slope) > 0:
        raise LostPairError("it meets another point")
    x = Jet(one, np.zeros(_ORDER + 1, complex))
    t = Jet.variable(one, 0, 1)
    for order in range(1, _ORDER + 1):
        powers = [[base**k for k in range(order + 1)] for base in (x, t)]
        value = sum(
            coefficient * np.convolve(powers[0][i].coefficients, powers[1][j].coefficients)[order]
            for coefficient, (i, j) in zip(series, two.exponents, strict=True)
            if i + j <= order
        )
        x.coefficients[order] = -value / slope
    return x.coefficients
