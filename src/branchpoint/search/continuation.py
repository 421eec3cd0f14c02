"""Predictor and corrector along an analytic parameter, on one small model that grows along the way."""

from dataclasses import replace
from functools import partial

import numpy as np

from branchpoint.parallel import on_root, progress
from branchpoint.problem.operator import Operator
from branchpoint.reduced.coalescence import Candidate, conditions, polish
from branchpoint.reduced.expansion import LostPairError, correct, expand
from branchpoint.reduced.model import Pair, SmallModel
from branchpoint.reduced.refinement import Outcome, refine
from branchpoint.reduced.subspace import Subspace
from branchpoint.reduced.training import Demand, demand, train
from branchpoint.results.result import Result
from branchpoint.search import nearby
from branchpoint.search.reporting import findings, surrogate
from branchpoint.search.settings import Settings
from branchpoint.series.jet import Jet, monomials

_ORDER = 4
_PATH_TOLERANCE = 1e-4
# The corrector may move the point by this share of the predictor's step; more suggests another branch.
_CORRECTION = 0.05
_SMALLEST_STEP = 1e-9
_BASIS_TO_RESTART = 160


def follow(operator: Operator, start: complex, path: list[float], settings: Settings) -> Result:
    values = np.array([start, path[0]], complex)
    named = operator.weights.named(values)
    target = operator.spectrum.target(named)
    with Subspace(operator, values, target, operator.spectrum.needed(settings.modes)) as subspace:
        first = [
            each
            for each in nearby.explore(subspace, values, settings)[0]
            if each.structure and not each.structure.is_crossing
        ]
        if not first:
            return Result(
                notes=[f"No point to follow was found near the start, at {operator.weights.names[1]} = {path[0]:g}."]
            )
        here = min(first, key=lambda each: (each.structure is None, abs(each.candidate.values[0] - start))).candidate
        stops, outcomes, reason = [here], [], ""
        with progress(operator.comm, "tracking", len(path)) as bar:
            for value in path[1:]:
                here, reason = _walk(subspace, here, value)
                if reason:
                    break
                stops.append(here)
                if subspace.size > _BASIS_TO_RESTART:
                    outcomes += _confirmed(subspace, stops, settings)
                    here, stops = _restarted(subspace, outcomes[-1].candidate), []
                bar.update()
        outcomes += _confirmed(subspace, stops, settings)
        model = subspace.model
    if reason:
        outcomes.append(Outcome(0, here, f"the point could not be followed further, as {reason}"))
    result = findings(operator, model, outcomes, settings, None)
    return replace(result, model=surrogate(operator, model, here.values, here.pair.mean, 2))


def _confirmed(subspace: Subspace, stops: list[Candidate], settings: Settings) -> list[Outcome]:
    """The ends and a few stops between go first: the vectors that they add serve the others too."""
    refine(
        subspace,
        stops[:: max(1, len(stops) // 5)] + stops[-1:] if len(stops) > 10 else [],
        0.1 * settings.tolerance,
        settings.terms,
    )
    return [
        Outcome(each.origin, each.candidate, "refinement moved it off the branch")
        if each.evidence and each.candidate.distance(stops[each.origin].values) > 0.01
        else each
        for each in refine(subspace, stops, settings.tolerance, settings.terms)
    ]


def _restarted(subspace: Subspace, here: Candidate) -> Candidate:
    """Drop the part of the basis that served the path behind."""
    model = subspace.model
    vectors = expand(
        model, correct(model, here.pair, here.values), here.values, np.diag(np.abs(here.values) + 1e-300) * 0.1, 2
    ).vectors
    whole = subspace.lift(here.pair.vectors)
    subspace.restart(subspace.comm.bcast(np.hstack(list(vectors))))
    return replace(here, pair=Pair(subspace.project(whole), here.pair.matrix))


def _walk(subspace: Subspace, here: Candidate, goal: float) -> tuple[Candidate, str]:
    """As far towards the goal as the branch can be followed, and why no further, if short of it."""
    while here.values[1] != goal:

        def inspect(model: SmallModel, here: Candidate = here) -> tuple[tuple[Candidate, str], list[Demand]]:
            try:
                there, loads = _step(model, polish(model, here, 3, reach=0.5)[0], goal)
            except LostPairError as error:
                return (here, str(error)), []
            return (there, ""), demand(model, loads[None] / _PATH_TOLERANCE, np.array(there.pair.mean), there.values)

        (there, reason), is_accurate = train(subspace, inspect)
        if reason or not is_accurate:
            return here, reason or "the small model stopped converging"
        here = there
        # The eigenvalues' scale changes along the path, as k² does with frequency.
        subspace.rescale(on_root(subspace.comm, partial(_neighbour_distance, subspace.model, here)))
    return here, ""


def _neighbour_distance(model: SmallModel, here: Candidate) -> float:
    decomposition = model.decompose(here.values, here.pair.mean, here.pair.size + 4)
    near = decomposition.nearest(here.pair.mean, here.pair.size + 2)
    distance = float(np.abs(decomposition.eigenvalues[near] - here.pair.mean).max())
    return distance if len(near) > here.pair.size else model.spread


def _step(model: SmallModel, here: Candidate, goal: float) -> tuple[Candidate, np.ndarray]:
    """One accepted step, with the loads of its residual."""
    span, scale = goal - here.values[1], abs(here.values[0]) or abs(here.directions[0, 0])
    directions = np.diag([scale, span])
    expansion = expand(model, correct(model, here.pair, here.values), here.values, directions, _ORDER)
    gap = conditions(expansion.basis, expansion.matrix, 2, model.spread)[0]
    branch = _implicit(gap)
    slope, in_value, in_input = (gap[expansion.basis.index(exponent)] for exponent in ([1, 0], [2, 0], [1, 1]))
    # The series' last terms limit the step. So does ∂h/∂ν: it falls to zero where another branch comes close, which
    # this branch's own series does not betray.
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.abs(branch[1:3]).sum() + 1e-9
        share = min(1.0, *((0.01 * size / np.abs(branch[3:])) ** (1 / np.arange(2, _ORDER))), 0.3 / np.abs(branch[1]))
        share = min(share, 0.3 * np.abs(slope) / np.abs(2 * in_value * branch[1] + in_input))
    while share * abs(span) > _SMALLEST_STEP * max(abs(goal), abs(span)):
        offset = np.array([np.polynomial.polynomial.polyval(share, branch), share])
        values = np.array([here.values[0] + scale * offset[0], goal if share == 1 else here.values[1] + span * share])
        predicted = expansion.at(offset)
        allowed = _CORRECTION * np.polynomial.polynomial.polyval(share, np.abs(branch)) + 1e-7
        try:
            guess = replace(here, values=values, pair=predicted, directions=np.array([[scale], [0]], complex))
            there, local = polish(model, guess, 3, reach=allowed)
            drift = abs(there.pair.mean - predicted.mean)
            new_slope = conditions(local.basis, local.matrix, 2, model.spread)[0, 1]
            if (
                abs(new_slope / slope - 1) < 0.5
                and drift <= _CORRECTION * abs(predicted.mean - here.pair.mean) + 1e-3 * model.spread
            ):
                return there, local.loads[0]
        except LostPairError:
            pass
        share /= 2
    raise LostPairError("it meets another point or runs off to infinity")


def _implicit(series: np.ndarray) -> np.ndarray:
    """The series of x(t) with x(0) = 0 on which a function of (x, t) keeps its value."""
    two, one = monomials(2, _ORDER), monomials(1, _ORDER)
    slope = series[two.index([1, 0])]
    if not abs(slope) > 0:
        raise LostPairError("it meets another point")
    x, t = Jet(one, np.zeros(_ORDER + 1, complex)), Jet.variable(one, 0, 1)
    for order in range(1, _ORDER + 1):
        powers = [[base**k for k in range(order + 1)] for base in (x, t)]
        value = sum(
            coefficient * np.convolve(powers[0][i].coefficients, powers[1][j].coefficients)[order]
            for coefficient, (i, j) in zip(series, two.exponents, strict=True)
            if i + j <= order
        )
        x.coefficients[order] = -value / slope
    return x.coefficients
