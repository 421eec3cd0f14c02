"""Points at real values of two parameters, within bounds: the two stand in for one complex parameter."""

import itertools
from dataclasses import replace

import numpy as np

from branchpoint.errors import InputError
from branchpoint.parallel import progress, shared_map
from branchpoint.problem.operator import Operator
from branchpoint.reduced.coalescence import Candidate, newton_step, polish
from branchpoint.reduced.expansion import LostPairError, correct, expand
from branchpoint.reduced.model import SmallModel
from branchpoint.reduced.refinement import refine
from branchpoint.reduced.subspace import Subspace
from branchpoint.reduced.training import Demand, train
from branchpoint.results.result import Result
from branchpoint.search.multiple import directions_from
from branchpoint.search.reporting import findings, least_attenuated_first, nearest_first, surrogate
from branchpoint.search.settings import Settings
from branchpoint.search.survey import Survey, mode_numbers, trained_at

_TRAINING_NODES = 3
_SEARCH_NODES = 7


def _axes(limits: np.ndarray, count: int) -> list[np.ndarray]:
    """Evenly spaced; in the logarithm where positive bounds span a wide range, as resistivities do."""
    shares = np.linspace(0.013, 0.991, count)
    return [low * (high / low) ** shares if 0 < 4 * low < high else low + (high - low) * shares for low, high in limits]


def nodes(limits: np.ndarray, count: int) -> np.ndarray:
    return np.array(list(itertools.product(*_axes(limits, count))), complex)


def search(operator: Operator, limits: np.ndarray, start: np.ndarray | None, settings: Settings) -> Result:
    comm, grid = operator.comm, nodes(limits, _SEARCH_NODES)
    if settings.direction and any(value.imag for value in settings.direction.values()):
        raise InputError("With `bounds` the parameters are real, and so must `direction` be.")
    spacings = np.array(list(itertools.product(*map(np.gradient, _axes(limits, _SEARCH_NODES)))))
    middle = grid[len(grid) // 2] if start is None else start
    named = operator.weights.named(middle)
    target, needed = operator.spectrum.target(named), operator.spectrum.needed(settings.modes)
    starts = list(zip(grid, spacings, strict=True)) + ([] if start is None else [(start, np.ptp(limits, axis=1) / 2)])

    def inspect(model: SmallModel) -> tuple[None, list[Demand]]:
        surveys = (Survey.of(operator, model, node, settings.modes) for node in nodes(limits, _TRAINING_NODES))
        return None, [demand for survey in surveys for demand in survey.mode_demands(3e-3, np.inf)]

    with Subspace(operator, middle, target, needed, most_factorizations=settings.max_factorizations) as subspace:
        is_trained = trained_at(subspace, middle, settings.modes, None, 1) and train(subspace, inspect)[1]
        model = subspace.model
        candidates: list[Candidate] = []
        with progress(comm, "scanning the bounds", len(starts)) as bar:
            for first in range(0, len(starts), 8):
                batch = starts[first : first + 8]
                for found in shared_map(
                    comm, lambda each: _from_node(operator, model, each[0], each[1], limits, settings), batch
                ):
                    for candidate in found:
                        if not any(_is_same(candidate, other, model) for other in candidates):
                            candidates.append(candidate)
                bar.update(len(batch))
        outcomes = refine(subspace, candidates, settings.tolerance, settings.terms)
        model = subspace.model
    outcomes = [each for each in outcomes if _within(each.candidate.values, limits, 1e-9)]
    numbers = shared_map(comm, lambda each: mode_numbers(operator, model, each.candidate), outcomes)
    outcomes = [
        replace(each, candidate=replace(each.candidate, modes=modes))
        for each, modes in zip(outcomes, numbers, strict=True)
        if not settings.pair or set(settings.pair) <= set(modes)
    ]
    result = findings(
        operator, model, outcomes, settings, least_attenuated_first if start is None else nearest_first(named)
    )
    notes = [] if is_trained else ["The small model did not converge over all the bounds, so points may be missing."]
    if not result.exceptional_points:
        notes.append(
            f"None was found within the bounds among the first {settings.modes} modes, by Newton's method from a "
            f"{_SEARCH_NODES} × {_SEARCH_NODES} grid. That is no proof that there is none."
        )
    return replace(result, notes=result.notes + notes, model=surrogate(operator, model, middle, target, settings.modes))


def _within(values: np.ndarray, limits: np.ndarray, slack: float) -> bool:
    margin = slack * np.ptp(limits, axis=1)
    return bool(((limits[:, 0] - margin <= values.real) & (values.real <= limits[:, 1] + margin)).all())


def _is_same(first: Candidate, second: Candidate, model: SmallModel) -> bool:
    return first.distance(second.values) < 1e-8 and abs(first.pair.mean - second.pair.mean) < 1e-5 * model.spread


def _from_node(
    operator: Operator, model: SmallModel, node: np.ndarray, spacing: np.ndarray, limits: np.ndarray, settings: Settings
) -> list[Candidate]:
    """Newton's method for each pair of modes whose first step stays near the node."""
    if not np.isfinite(model.weights.at(node)).all():
        return []
    survey, found = Survey.of(operator, model, node, settings.modes), []
    directions = directions_from(operator.weights.names, spacing, settings)
    for group in itertools.combinations(survey.modes, 2):
        guess = Candidate(node, survey.decomposition.pair(list(group)), directions, is_real=True)
        try:
            slopes = expand(model, correct(model, guess.pair, node), node, directions, 1)
            if np.abs(newton_step(guess, slopes.basis, slopes.matrix, model.spread)).max() < 2:
                found.append(polish(model, guess, 2, reach=3)[0])
        except LostPairError:
            continue
    return [candidate for candidate in found if _within(candidate.values, limits, 0.01)]
