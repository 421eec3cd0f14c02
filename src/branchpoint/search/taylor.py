"""Algorithm 1 of Nennig and Perrey-Debain as it stands: eigensolve, bordered solves, roots of the truncated h."""

import itertools
from collections.abc import Sequence

import numpy as np

from branchpoint.errors import InputError
from branchpoint.parallel import on_root, progress
from branchpoint.problem.operator import Operator
from branchpoint.reduced.basis import Basis
from branchpoint.reduced.coalescence import Candidate, guess_at, polish
from branchpoint.reduced.expansion import LostPairError
from branchpoint.reduced.model import SmallModel
from branchpoint.reduced.structure import examine
from branchpoint.results.point import ExceptionalPoint, PairSeries, Rejection
from branchpoint.results.result import Result
from branchpoint.search.discs import pair_series, with_advice
from branchpoint.search.reporting import nearest_first
from branchpoint.search.settings import Settings
from branchpoint.series.approximants import Puiseux, Taylor
from branchpoint.series.puiseux import pair_coefficients, principal, recentre
from branchpoint.solvers.bordered import BorderedSolver, EigenpairSeries
from branchpoint.solvers.eigensolver import find_modes
from branchpoint.solvers.factorization import Factorization

_SIMPLE_GAP = 1e-7
_SPANNED_VECTORS = 90


def mode_series(
    operator: Operator, values: np.ndarray, numbers: Sequence[int], count: int, order: int
) -> tuple[dict[int, EigenpairSeries | None], int]:
    """The series of each numbered mode that exists (None if it is not simple), and how many modes were found."""
    operator.weights.require_regular(values)
    eigenvalues, fields = find_modes(operator, values, count + 1)
    scale = np.abs(eigenvalues).max() or 1.0
    series: dict[int, EigenpairSeries | None] = {}
    existing = [number for number in numbers if number <= len(eigenvalues)]
    with (
        Factorization(operator) as factorization,
        progress(operator.comm, "derivatives", len(existing) * (order + 1)) as bar,
    ):
        solver = BorderedSolver(operator, values, factorization)
        for number in existing:
            gap = np.abs(np.delete(eigenvalues, number - 1) - eigenvalues[number - 1]).min(initial=scale)
            mode = eigenvalues[number - 1], fields[:, number - 1]
            series[number] = solver.expand(*mode, order, gap, bar.update) if gap > _SIMPLE_GAP * scale else None
    return series, len(eigenvalues)


def as_taylor(series: EigenpairSeries, centre: complex) -> Taylor:
    return Taylor(complex(centre), float(series.step), series.eigenvalue, 1e-12 * np.abs(series.eigenvalue))


def require_modes(wanted: Sequence[int] | None, found: int) -> None:
    if wanted and max(wanted) > found:
        raise InputError(f"Mode {max(wanted)} was asked for, but the problem has only {found} here. Choose lower ones.")


def search(operator: Operator, start: np.ndarray, settings: Settings) -> Result:
    numbers = sorted(settings.pair or range(1, settings.modes + 1))
    expansions, found = mode_series(operator, start, numbers, settings.modes, settings.order)
    require_modes(settings.pair, found)
    series = {number: as_taylor(each, start[0]) for number, each in expansions.items() if each}
    multiple = [str(number) for number, each in expansions.items() if each is None]
    model = _spanned_model(operator, [each for each in expansions.values() if each])
    return on_root(operator.comm, lambda: _postprocess(operator, model, start, series, multiple, settings))


def _spanned_model(operator: Operator, expansions: list[EigenpairSeries]) -> SmallModel:
    """L on the span of the eigenvectors' derivatives, which costs no solve and tells true roots from spurious ones."""
    basis = Basis(operator)
    depth = max(2, _SPANNED_VECTORS // max(1, len(expansions)))
    for order in range(min([depth, *(each.vectors.shape[1] for each in expansions)]) if expansions else 0):
        basis.append(operator.admissible(np.stack([each.vectors[:, order] for each in expansions], axis=1)))
    eigenvalues = np.array([each.eigenvalue[:2] for each in expansions]).reshape(-1, 2)
    spread = np.abs(eigenvalues[:, 0] - eigenvalues[:1, 0]).max(initial=0) + np.abs(eigenvalues[:, 1]).max(initial=0)
    return SmallModel(operator.weights, basis.projections, basis.observations, float(spread) or 1.0)


def _postprocess(
    operator: Operator,
    model: SmallModel,
    start: np.ndarray,
    series: dict[int, Taylor],
    multiple: list[str],
    settings: Settings,
) -> Result:
    (name,) = operator.weights.names
    pairs = [pair_series((i, j), series[i], series[j]) for i, j in itertools.combinations(series, 2)]
    found: list[tuple[ExceptionalPoint, Candidate, bool]] = []
    rejected = []
    for pair in pairs:
        analysis = pair.analysis()
        for index in np.flatnonzero(analysis.genuine):
            value = complex(pair.h.centre + pair.h.step * analysis.roots[index])
            eigenvalue = complex(pair.g(value)) / 2
            guess = guess_at(model, np.array([value]), eigenvalue, 2, np.array([[pair.h.step]]))
            try:
                checked, expansion = polish(model, guess, 3, reach=0.1 * abs(analysis.roots[index]) + 1e-3)
                structure = examine(checked, expansion, 2)
            except LostPairError:
                continue
            error = max(guess.distance(guess.values + analysis.movement[index] * pair.h.step), 1e-15)
            error = max(error, guess.distance(checked.values) - 10 * structure.rounding)
            if error > settings.tolerance:
                reason = f"at order {settings.order} its error is about {error:.1e}, above the tolerance"
                rejected.append(Rejection(parameters={name: value}, eigenvalue=eigenvalue, reason=reason))
                continue
            is_crossing = structure.is_crossing or bool(analysis.doubled[index]) and structure.coupling < 1e-6
            point = _point(operator, pair, analysis.roots[index], error, 1 + is_crossing, settings.terms)
            found.append((point, checked, is_crossing))
    kept: list[tuple[ExceptionalPoint, Candidate, bool]] = []
    for point, checked, is_crossing in sorted(found, key=lambda each: each[0].error):
        if all(
            checked.distance(other.values) > (1e-5 if is_crossing else 1e-10)
            or abs(checked.pair.mean - other.pair.mean) > 1e-4 * model.spread
            for _, other, _ in kept
        ):
            kept.append((point, checked, is_crossing))
    key = nearest_first({name: start[0]})
    left_out = (
        f"Modes {', '.join(multiple)} are not simple at the start and were left out. The default method takes them."
    )
    result = Result(
        exceptional_points=sorted((point for point, _, is_crossing in kept if not is_crossing), key=key),
        crossings=sorted((point for point, _, is_crossing in kept if is_crossing), key=key),
        rejected=rejected,
        notes=[left_out] if multiple else [],
        _series={str(number): each for number, each in series.items()},
    )
    return with_advice(result, name, pairs)


def _point(
    operator: Operator, pair: PairSeries, root: complex, error: float, zero_order: int, terms: int
) -> ExceptionalPoint:
    def coefficients(length: int) -> np.ndarray:
        g, h = (recentre(series.scaled[:length], root) for series in (pair.g, pair.h))
        scaled = pair_coefficients(g, h, zero_order)[:terms]
        return principal(scaled * pair.h.step ** (-np.arange(len(scaled)) / 2), 2)

    with np.errstate(all="ignore"):
        best, lower = coefficients(len(pair.h.scaled)), coefficients(len(pair.h.scaled) - 1)
    uncertainty = np.abs(best - np.pad(lower, (0, len(best) - len(lower))))
    values = operator.weights.named(np.array([pair.h.centre + pair.h.step * root]))
    return ExceptionalPoint(
        parameters=values,
        eigenvalue=complex(best[0]),
        multiplicity=2,
        error=float(error),
        verified=False,
        puiseux=Puiseux(next(iter(values.values())), pair.h.step, best, uncertainty),
        direction=dict.fromkeys(values, 1 + 0j),
        modes=pair.modes,
        acoustics=operator.spectrum.describe(complex(best[0]), values),
    )
