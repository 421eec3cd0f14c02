"""How exceptional points move with the parameters that the search held fixed.

At a point, the conditions c(ν, p) = (tr N², …, tr Nᵐ) vanish, where N is the cluster's matrix less its mean eigenvalue.
By the implicit function theorem,

    dν*/dp = −(∂c/∂ν)⁻¹ ∂c/∂p
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from branchpoint.errors import NumericalError
from branchpoint.problem.definition import Definition
from branchpoint.problem.hierarchy import size_of
from branchpoint.problem.operator import Operator
from branchpoint.problem.shape import Separation
from branchpoint.problem.shifted import Shifted
from branchpoint.problem.spectrum import Values
from branchpoint.reduced.basis import Basis
from branchpoint.reduced.coalescence import Candidate, polish
from branchpoint.reduced.conditions import Conditions
from branchpoint.reduced.expansion import Expansion, expand
from branchpoint.reduced.greedy import ResidualBlock, enrich_greedily, residual_blocks
from branchpoint.reduced.model import ReducedModel
from branchpoint.reduced.pairs import LostPairError, correct
from branchpoint.reduced.subspace import subspace_near
from branchpoint.results.point import ExceptionalPoint, Rates
from branchpoint.results.result import Result
from branchpoint.runtime.budget import Budget
from branchpoint.runtime.parallel import available_memory
from branchpoint.search.guesses import guess_at, verify
from branchpoint.search.separation import at_eigenvalues
from branchpoint.solvers.balance import parameter_scales
from branchpoint.verify.points import Point
from branchpoint.verify.state import Goal
from branchpoint.verify.verifier import Verifier

_GOAL = Goal(1e-9, 2)
# The error allowed in the vectors' derivatives, for their size; and the least size, for that of the vectors.
_VECTOR_ERROR, _LEAST_SIZE = 1e-8, 1e-3
# A point must be found again within this share of its size, beyond its own errors.
_SAME_POINT = 1e-6
# A condition's slope counts as zero below this share of the largest.
_NO_SLOPE = 1e-6
# The bytes that a dimension's matrices take for each entry of L, and what a group of them may take in all.
_BYTES_PER_DIMENSION, _MEMORY_FOR_DIMENSIONS = 250, 2e9


def with_rates(
    problem: Definition, result: Result, free: Sequence[str], wanted: Sequence[str], budget: Budget
) -> Result:
    """Add to each point its derivatives in the `wanted` parameters. `free` names those that the search varied.
    Collective.
    """
    if not (others := [key for key in wanted if key not in free]):
        idle = "`sensitivity` names only free parameters. Rates are given only for those that the search keeps fixed."
        return replace(result, notes=[*result.notes, idle]) if wanted else result
    began = time.perf_counter()
    groups = _groups(problem, others)
    points = []
    factorizations = result.factorizations
    for point in result.exceptional_points:
        found: dict[str, Rates] | None = None
        for group in groups:
            rates, spent = (None, 0) if budget.is_spent(problem.comm) else _rates(problem, point, free, group, budget)
            factorizations += spent
            found = found if rates is None else {**(found or {}), **rates}
        ordered = None if found is None else {key: found[key] for key in others if key in found}
        points.append(replace(point, sensitivities=ordered))
    note = (
        "Some points have no sensitivities. They are of a higher order, which a change would split; or they were not "
        "found again on this problem, in the time allowed."
    )
    notes = [note] if any(point.sensitivities is None for point in points) else []
    known = [point.sensitivities for point in points if point.sensitivities is not None and point.multiplicity == 2]
    if lacking := [key for key in others if key in problem.dimensions and any(key not in each for each in known)]:
        notes.append(f"The time or the memory did not suffice for the sensitivities to {', '.join(lacking)}.")
    return replace(
        result,
        exceptional_points=points,
        factorizations=factorizations,
        timings={
            **result.timings,
            "solve": result.timings.get("solve", 0) + problem.comm.bcast(time.perf_counter() - began),
        },
        notes=result.notes + notes + _on_splitting(points, others),
    )


def _groups(problem: Definition, others: Sequence[str]) -> list[list[str]]:
    """Return the parameters in groups that share a factorisation. Each dimension adds matrices, so few go together."""
    dimensions = [key for key in others if key in problem.dimensions]
    if not dimensions:
        return [list(others)]
    per_dimension = _BYTES_PER_DIMENSION * size_of(problem).entries
    count = max(1, int(min(available_memory(problem.comm) / 2, _MEMORY_FOR_DIMENSIONS) // per_dimension))
    groups = [dimensions[first : first + count] for first in range(0, len(dimensions), count)]
    rest = [key for key in others if key not in dimensions]
    return [rest, *groups] if rest else groups


def _on_splitting(points: Sequence[ExceptionalPoint], others: Sequence[str]) -> list[str]:
    known = [set(point.sensitivities) for point in points if point.sensitivities is not None and point.multiplicity > 2]
    lacking = [key for key in others if any(key not in each for each in known)]
    return (
        [f"A change of {' or '.join(lacking)} would split a point of higher order: it has no rate."] if lacking else []
    )


def _rates(
    problem: Definition, point: ExceptionalPoint, free: Sequence[str], others: Sequence[str], budget: Budget
) -> tuple[dict[str, Rates] | None, int]:
    """Return one point's derivatives, and the number of factorisations that they took."""
    known = problem.read({key: value for key, value in point.parameters.items() if key in (*free, *problem.parameters)})
    held = problem.with_values({key: value for key, value in known.items() if key not in free})
    here: dict[str, complex] = {key: known[key] for key in free}
    shifted = Shifted.of(held, here, others)
    varied, offsets, used = shifted.problem, shifted.offsets, shifted.used
    sizes = {key: abs(value) for key, value in shifted.values.items()}
    near: Values = {**here, **dict.fromkeys(used, 0j)}
    varied = replace(varied, separation=Separation(higher_in=0))
    try:
        bound = varied.bind(at_eigenvalues(near, [point.eigenvalue]), 2, point.eigenvalue)
    except NumericalError:  # a moved mesh's matrices do not fit
        return None, 0
    with bound as operator:
        of_offsets = np.array([sizes[offsets[each]] for each in used])
        table = budget.enforced(lambda: _table(operator, point, near, len(free), of_offsets, budget), lambda: None)
    if table is None:
        return None, operator.factorizations
    columns = dict(zip(used, table.T.tolist(), strict=True))
    rows = {key: columns.get(each, [0j] * (1 + len(free))) for each, key in offsets.items()}
    rates = {
        key: Rates(parameters=dict(zip(free, row[1:], strict=True)), eigenvalue=row[0])
        for key, row in rows.items()
        if np.isfinite(row).all()
    }
    return None if rows and not rates else rates, operator.factorizations


def _table(
    operator: Operator, point: ExceptionalPoint, near: Values, free: int, sizes: np.ndarray, budget: Budget
) -> np.ndarray | None:
    """Return the derivatives of λ* and of the free parameters, shape (1 + free, offsets).

    A column is NaN if that offset splits the point. The result is None if the point is not found again.
    """
    values = np.array(list(near.values()))
    is_real = free == point.multiplicity == 2 and not values.imag.any()
    if point.multiplicity < free + 1 - is_real or point.on_curve:
        return None
    guess = guess_at(point, values, free, free + 1 - is_real, is_real)
    # At the point, a problem with few eigenvalues shows no scale for them. The point's own series does.
    reach = _parting(point) if Basis.is_identity_for(operator) else np.inf
    with subspace_near(operator, values, point.eigenvalue, 2 * guess.size, budget, reach=reach) as subspace:
        allowed = (_SAME_POINT + 10 * point.error) * np.maximum(np.abs(values), guess.directions.real.max(axis=1))
        found = [
            each
            for each in verify(Verifier(subspace, _GOAL), [guess])[0]
            if isinstance(each, Point) and (np.abs(each.place.values - values) <= allowed).all()
        ]
        if not found or found[0].is_crossing or found[0].may_be_several and point.multiplicity == 2:
            return None
        scales = np.append(found[0].candidate.scales[:free], sizes)
        scales = np.where(scales > 0, scales, parameter_scales(operator, values, point.eigenvalue))
        try:
            table, is_converged = enrich_greedily(
                subspace, partial(_inspect, found[0].candidate, point.multiplicity, scales, free)
            )
        except (LostPairError, np.linalg.LinAlgError):
            return None
    return table if is_converged else None


def _parting(point: ExceptionalPoint) -> float:
    """Return how far the eigenvalues move over one step of the Puiseux series.

    If the series has only its first term, the eigenvalue's own size is used. If that is zero too, the result is
    infinite.
    """
    series = point.puiseux
    moves = np.abs(series.coefficients[1:4]) * series.step ** (
        np.arange(1, len(series.coefficients[:4])) / series.branches
    )
    return float(moves.max(initial=0)) or (
        abs(point.eigenvalue) if abs(point.eigenvalue) > 100 * series.uncertainty[0] else np.inf
    )


def _inspect(
    candidate: Candidate, multiplicity: int, scales: np.ndarray, free: int, model: ReducedModel
) -> tuple[np.ndarray, list[ResidualBlock]]:
    """Return the table of rates on the reduced model, with the residuals of its vectors."""
    here = polish(model, candidate).candidate
    expansion = expand(model, correct(model, here.pair, here.values), np.diag(scales), 1)
    table = implicit_rates(expansion, scales, multiplicity, free, is_real=here.is_real)
    allowed = _VECTOR_ERROR * np.maximum(expansion.sizes, _LEAST_SIZE)
    return table, residual_blocks(
        model, expansion.residual_coefficients / allowed[:, None, None, None], np.array(here.pair.mean), here.values
    )


def implicit_rates(
    expansion: Expansion, scales: np.ndarray, multiplicity: int, free: int, *, is_real: bool
) -> np.ndarray:
    """Return the derivatives of λ* and of the `free` first parameters in the others, shape (1 + free, others).

    The expansion is in each parameter over its scale. Where more modes merge than the free parameters can hold
    together, as by a symmetry, the conditions outnumber the unknowns. A column is then NaN unless it keeps them all.
    """
    slopes, _ = Conditions.of(expansion, multiplicity).jacobian(multiplicity, is_real)
    if np.linalg.svd(slopes[:, :free], compute_uv=False)[-1] < _NO_SLOPE**2 * np.abs(slopes).max():
        raise np.linalg.LinAlgError("the point is a multiple zero of its conditions")
    moves = -np.linalg.lstsq(slopes[:, :free], slopes[:, free:], rcond=0)[0]
    misfits = np.abs(slopes[:, :free] @ moves + slopes[:, free:]).max(axis=0)
    sizes = np.maximum(np.abs(slopes[:, free:]).max(axis=0), np.abs(slopes[:, :free]).max())
    moves[:, misfits > _NO_SLOPE * sizes] = np.nan
    means = np.trace(expansion.matrix[1:], axis1=1, axis2=2) / expansion.pair.size
    return np.vstack([means[:free] @ moves + means[free:], scales[:free, None] * moves]) / scales[free:]
