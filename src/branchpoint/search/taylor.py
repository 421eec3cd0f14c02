"""Algorithm 1 of Nennig and Perrey-Debain as it stands: eigensolve, bordered solves, roots of the truncated h."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.polynomial import polyval

from branchpoint.errors import InputError
from branchpoint.parallel import on_root, progress
from branchpoint.problem.operator import Operator
from branchpoint.results.point import ExceptionalPoint, PairSeries, Rejection
from branchpoint.results.result import Result
from branchpoint.search.discs import pair_series, with_advice
from branchpoint.search.reporting import nearest_first, principal
from branchpoint.search.settings import Settings
from branchpoint.series.approximants import Puiseux, Taylor
from branchpoint.series.puiseux import pair_coefficients, recentre
from branchpoint.solvers.bordered import BorderedSolver, EigenpairSeries
from branchpoint.solvers.eigensolver import find_modes
from branchpoint.solvers.factorization import Factorization

_SIMPLE_GAP = 1e-7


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
    return on_root(operator.comm, lambda: _postprocess(operator, start, series, multiple, settings))


def _postprocess(
    operator: Operator, start: np.ndarray, series: dict[int, Taylor], multiple: list[str], settings: Settings
) -> Result:
    (name,) = operator.weights.names
    pairs = [pair_series((i, j), series[i], series[j]) for i, j in itertools.combinations(series, 2)]
    points, doubles, rejected, notes = [], [], [], []
    for pair in pairs:
        analysis, h = pair.analysis(), pair.h
        for index in np.flatnonzero(analysis.genuine):
            root, movement = analysis.roots[index], analysis.movement[index]
            partner = np.argsort(np.abs(analysis.roots - root))[1] if analysis.doubled[index] else index
            if partner < index and analysis.genuine[partner]:
                continue
            root, movement = (root + analysis.roots[partner]) / 2, max(movement, abs(root - analysis.roots[partner]))
            value = complex(h.centre + h.step * root)
            # A start close to the point leaves noise in the coefficients that comparing two orders does not see.
            noise = polyval(abs(root), h.uncertainty) / (abs(recentre(h.scaled, root)[1]) or np.inf) * (partner == index)
            error = max(movement, 1e-3 * noise) * h.step / max(abs(value), 1e-3 * abs(h.step * root), 1e-300)
            if error <= settings.tolerance:
                point = _point(operator, pair, root, max(error, 1e-15), 1 + (partner != index), settings.terms)
                (points if partner == index else doubles).append(point)
            else:
                reason = f"it moves by {error:.1e} between orders {settings.order - 1} and {settings.order}"
                rejected.append(Rejection(parameters={name: value}, eigenvalue=complex(pair.g(value)) / 2, reason=reason))
    if doubles:
        notes.append("A double root of h is listed as a crossing, but may be two close points. The default method can tell.")
    if multiple:
        notes.append(f"Modes {', '.join(multiple)} are not simple at the start and were left out. The default method takes them.")
    key = nearest_first({name: start[0]})
    result = Result(
        exceptional_points=sorted(points, key=key),
        crossings=sorted(doubles, key=key),
        rejected=rejected,
        notes=notes,
        _series={str(number): each for number, each in series.items()},
    )
    return with_advice(result, name, pairs)


def _point(operator: Operator, pair: PairSeries, root: complex, error: float, zero_order: int, terms: int) -> ExceptionalPoint:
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
