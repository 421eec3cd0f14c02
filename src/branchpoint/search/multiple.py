"""Points where m modes meet, at isolated values of m − 1 complex parameters."""

import itertools
from dataclasses import replace

import numpy as np

from branchpoint.errors import InputError
from branchpoint.parallel import on_root
from branchpoint.problem.operator import Operator
from branchpoint.reduced.coalescence import Candidate, polish
from branchpoint.reduced.expansion import LostPairError
from branchpoint.reduced.model import SmallModel
from branchpoint.reduced.refinement import refine
from branchpoint.reduced.subspace import Subspace
from branchpoint.results.result import Result
from branchpoint.search.reporting import findings, nearest_first, surrogate
from branchpoint.search.settings import Settings
from branchpoint.search.survey import Survey, parameter_scales, trained_at
from branchpoint.search.taylor import require_modes

_MOST_GROUPS = 12


def search(operator: Operator, start: np.ndarray, settings: Settings) -> Result:
    named = operator.weights.named(start)
    target, needed = operator.spectrum.target(named), operator.spectrum.needed(settings.modes)
    with Subspace(operator, start, target, needed, most_factorizations=settings.max_factorizations) as subspace:
        trained_at(subspace, start, settings.modes, settings.pair, 2)
        candidates = on_root(operator.comm, lambda: _candidates(operator, subspace.model, start, settings))
        outcomes = refine(subspace, candidates, settings.tolerance, settings.terms)
        model = subspace.model
    result = findings(operator, model, outcomes, settings, nearest_first(named))
    advice = f"Newton's method found no place near the start where {settings.multiplicity} modes meet. Start closer."
    notes = result.notes + ([] if result.exceptional_points else [advice])
    return replace(result, notes=notes, model=surrogate(operator, model, start, target, settings.modes))


def directions_from(names: tuple[str, ...], scales: np.ndarray, settings: Settings) -> np.ndarray:
    """A basis of the parameters' space whose first vector is the direction of the Puiseux series."""
    if not settings.direction:
        return np.diag(scales).astype(complex)
    first = np.array([settings.direction.get(name, 0) for name in names], complex)
    if set(settings.direction) - set(names) or not first.any():
        raise InputError(f"`direction` must be a nonzero vector in the free parameters: {', '.join(names)}.")
    relative = np.abs(first) / scales
    return np.column_stack([first / relative.max(), np.delete(np.diag(scales), relative.argmax(), axis=1)])


def _candidates(operator: Operator, model: SmallModel, start: np.ndarray, settings: Settings) -> list[Candidate]:
    survey, size = Survey.of(operator, model, start, settings.modes), settings.multiplicity
    require_modes(settings.pair, len(survey.modes))
    eigenvalues = survey.decomposition.eigenvalues
    groups = (
        [survey.modes[np.array(settings.pair) - 1]]
        if settings.pair
        else [
            *{
                tuple(sorted(survey.modes[np.argsort(np.abs(eigenvalues[survey.modes] - eigenvalues[mode]))[:size]]))
                for mode in survey.modes
            },
            *itertools.islice(itertools.combinations(sorted(survey.modes), size), 2000),
        ]
    )
    tightest = sorted(
        {tuple(group) for group in groups if len(group) == size},
        key=lambda group: (np.var(eigenvalues[list(group)]), group),
    )
    directions = directions_from(operator.weights.names, parameter_scales(start), settings)
    found: list[Candidate] = []
    for group in tightest[:_MOST_GROUPS]:
        guess = Candidate(
            start, survey.decomposition.pair(list(group)), directions, size, modes=tuple(survey.numbers(group))
        )
        try:
            candidate = polish(model, guess, 2, reach=1.0)[0]
        except LostPairError:
            continue
        if all(
            candidate.distance(other.values) > 1e-9 or abs(candidate.pair.mean - other.pair.mean) > 1e-6 * model.spread
            for other in found
        ):
            found.append(candidate)
    return found
