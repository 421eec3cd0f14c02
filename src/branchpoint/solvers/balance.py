"""Scales an operator's rows and columns so that no answer depends on the units of its equations and unknowns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from branchpoint.problem.operator import Operator
from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.problem.weights import Offsets, Weights
from branchpoint.runtime.parallel import column_norms, joined, on_root, total
from branchpoint.series.jet import monomials
from branchpoint.solvers.equilibration import Exponents, equilibrate

# Up to this size the reduced model is the operator itself, in its own coordinates.
WHOLE_SPACE = 48
# The scales of λ and ν depend on the balance, and it on them; each need only be right to this factor.
_SETTLED = 64
_MOST_PASSES = 6
# A term of size 1 is ordinary in this share of the rows at least. The others may be stiff, as penalties make them.
_ORDINARY_ROWS = 0.25
# The resolvent counts as lopsided once its norm exceeds its spectral radius by this factor.
_LOPSIDED = 30
_ENVELOPE_SAMPLES = 3
# Where L is not a polynomial in λ, it is looked at in these directions and at these distances from the target.
_DIRECTIONS = np.exp(2j * np.pi * (np.arange(8) + 0.31) / 8)
_RADII = np.exp2(np.arange(-130.0, 130))
# A weight is steep if it gains this many bits as the distance doubles.
_STEEP = 6
_NEAR_TARGET, _ROWS_LOOKED_AT = 0.07, 2000

type Solve = Callable[[np.ndarray, bool], np.ndarray]


@dataclass(frozen=True)
class Scales:
    """Factors for the local rows and columns."""

    rows: np.ndarray
    columns: np.ndarray


def balance(operator: Operator, values: np.ndarray, target: complex, reach: float = np.inf) -> float:
    """Equilibrate L for λ within `reach` of the target, and for ν at the rows of `values`. Collective.

    The result is the distance in λ over which a typical row of L changes by its own size. For a mesh, that is the scale
    of its highest modes, not of the lowest.
    """
    weights = operator.weights
    if isinstance(weights, PolynomialWeights):
        return _balance(
            operator, weights.local(target, 1.0, values), _slopes(weights, target, values), reach, abs(target) or 1.0
        )
    # Taylor coefficients say nothing beyond a singularity, and the target may be one. So secants replace them.
    for _ in range(1 if np.isfinite(reach) else 2):
        radius = reach if np.isfinite(reach) else _reach_of_change(operator, values[0], target)
        near, far = (_typical(weights, values, target, share * radius) for share in (_NEAR_TARGET, 1))
        tables = weights.of_terms(np.array([near, far]), values[:, None])
        tables[:, 1] = (tables[:, 1] - tables[:, 0]) / (far - near)
        tables = np.where(np.isfinite(tables), tables, 0)
        _balance(operator, tables, _slopes(weights, near, values), radius, radius)
    return float(radius)


def _slopes(weights: Weights, eigenvalue: complex, values: np.ndarray) -> list[np.ndarray]:
    """Return the weights of ∂L/∂ν for each parameter. The list is empty unless `values` has a single row."""
    series = weights.in_parameters(eigenvalue, Offsets.of_each(values[0], 1))[1:] if len(values) == 1 else ()
    return [row for row in series if np.isfinite(row).all() and row.any()]


def _typical(weights: Weights, values: np.ndarray, target: complex, radius: float) -> complex:
    """Return the λ at this distance from the target where the weights are of median size."""
    places = target + radius * _DIRECTIONS
    sizes = np.nan_to_num(np.abs(weights.of_terms(places, values[0])), nan=np.inf)
    return complex(places[np.argsort(sizes.argsort(axis=0).argsort(axis=0).sum(axis=1))[len(places) // 2]])


def _reach_of_change(operator: Operator, values: np.ndarray, target: complex) -> float:
    """Return the distance from the target at which a typical row of L has doubled its least size."""
    with np.errstate(all="ignore"):
        sizes = np.abs(operator.weights.of_terms(target + _RADII[:, None] * _DIRECTIONS, values))
        sizes = np.sort(np.nan_to_num(sizes, nan=1e300, posinf=1e300), axis=1)[:, -len(_DIRECTIONS) // 4]
        rows = joined(operator.comm, operator.row_sums.T)
        table = rows[:: 1 + len(rows) // _ROWS_LOOKED_AT] @ sizes.T
    is_low = table <= 2 * table.min(axis=1, keepdims=True)
    last = len(_RADII) - 1 - is_low[:, ::-1].argmax(axis=1)
    last = last[(last > 1) & (last < len(_RADII) - 1)]
    ordinary = 2 * _RADII[np.quantile(last, _ORDINARY_ROWS, method="lower")] if len(last) else abs(target) or 1.0
    return float(min(ordinary, _where_exponential(sizes)))


def _where_exponential(sizes: np.ndarray) -> float:
    """Return the radius from which a weight grows faster than any power. Beyond it, the weight's few rows would be
    scaled away.
    """
    bits = np.diff(np.log2(np.maximum(sizes, 1e-300)), axis=0)
    is_exploding = ((bits[:-1] > _STEEP) & (bits[1:] > 1.5 * bits[:-1])).any(axis=1)
    return float(_RADII[:-2][is_exploding].min(initial=np.inf))


def _balance(operator: Operator, tables: np.ndarray, slopes: list[np.ndarray], reach: float, unit: float) -> float:
    """Equilibrate a weighted sum of L and its derivatives, and return the scale of λ.

    `tables` holds a local table for each row of values. The weights depend on the scaling, so the two are iterated.
    """
    present = [k for k in range(1, tables.shape[1]) if tables[:, k].any()]
    is_symmetric = operator.size > WHOLE_SPACE and all(traits.is_mirrored for traits in operator.traits)
    groups = [tables[:, 0], *(tables[:1, k] for k in present), *(row[None] for row in slopes)]

    def sizes() -> np.ndarray:
        """Return each group's absolute row sums."""
        if is_symmetric:
            return np.array([np.abs(group).max(axis=0) for group in groups]) @ operator.row_sums
        return np.array([_magnitude(operator, group).sum(axis=1) for group in groups])

    def factors() -> tuple[np.ndarray, float]:
        """Return what multiplies each group in the matrix to equilibrate, and the scale of λ."""
        base, *others = joined(operator.comm, sizes().T).T
        in_lambda = others[: len(present)]
        scales = [_ordinary_ratio(base, size) ** (1 / k) for k, size in zip(present, in_lambda, strict=True)]
        scale = min((each for each in scales if each), default=unit)
        powers = (reach if np.isfinite(reach) else scale) ** np.array(present, float)
        rest = base + sum(power * size for power, size in zip(powers, in_lambda, strict=True))
        return np.array([1, *powers, *(_ordinary_ratio(rest, size) / 4 for size in others[len(present) :])]), scale

    used, scale = factors()
    for _ in range(_MOST_PASSES):
        if is_symmetric:
            scales = _symmetric_scales(operator, used @ [np.abs(group).max(axis=0) for group in groups])
        else:
            scales = _general_scales(operator, [factor * group for factor, group in zip(used, groups, strict=True)])
        operator.rescale(scales.rows, scales.columns)
        previous = used
        used, scale = factors()
        if ((used <= _SETTLED * previous) & (previous <= _SETTLED * used)).all():
            break
    return float(scale)


def parameter_scales(operator: Operator, values: np.ndarray, eigenvalue: complex) -> np.ndarray:
    """Guess how far each parameter must move to matter: its own size, or at zero the step that changes the balanced L
    by 1.
    """
    count = len(values)
    weights = operator.weights
    sizes = np.abs(weights.in_parameters(eigenvalue, Offsets.of_each(values, 2))) @ operator.norms
    scales = np.abs(values)
    for index in np.flatnonzero(scales == 0):
        slope, curvature = (sizes[monomials(count, 2).index(order * np.eye(count)[index])] for order in (1, 2))
        scales[index] = 1 / (max(slope, np.sqrt(curvature)) or 1)
    return scales


def _ordinary_ratio(first: np.ndarray, second: np.ndarray) -> float:
    both = (first > 0) & (second > 0)
    if both.any():
        return float(np.quantile(first[both] / second[both], _ORDINARY_ROWS, method="lower"))
    return float(first.max() / second.max()) if second.any() else 0.0


def _magnitude(operator: Operator, group: np.ndarray) -> scipy.sparse.csr_array:
    """Return the local rows of |Σ wⱼAⱼ|, averaged over the group's weights w. Terms may cancel in the sum."""
    first, *others = (abs(operator.rows_of(row)) for row in group)
    return sum(others, first) / len(group)


def _general_scales(operator: Operator, groups: Sequence[np.ndarray]) -> Scales:
    magnitudes = [_magnitude(operator, group) for group in groups]
    pieces = operator.comm.gather(sum(magnitudes[1:], magnitudes[0]))
    found: Exponents = on_root(operator.comm, lambda: equilibrate(scipy.sparse.vstack(pieces, "csr")))
    # A common factor may stand on either side. On the rows, it leaves the vectors near their own size.
    middle = np.median(found.columns)
    columns = np.round(found.columns - middle)
    return Scales(*(np.exp2(part[operator.own_rows]) for part in (np.round(found.rows + middle), columns)))


def _symmetric_scales(operator: Operator, weights: np.ndarray) -> Scales:
    """Scale each row and its column alike, which keeps the symmetry: Ruiz's iteration, started from the diagonal."""

    diagonal = weights @ operator.diagonals
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    for _ in range(60):
        sums = scales * (weights @ operator.magnitudes_times(scales[:, None])[..., 0])
        sums[sums == 0] = 1
        scales /= np.sqrt(sums)
        if not total(operator.comm, (np.abs(np.log2(sums)) > 2).sum()):
            break
    exponents = np.log2(joined(operator.comm, scales))
    middle = np.median(exponents)
    # Rows that are alike to a factor of a few share one exponent, so that a plain mesh keeps its plain norm.
    steps = np.exp2(np.round(middle) + 2 * np.trunc((exponents - middle) / 2))[operator.own_rows]
    return Scales(steps, steps)


def level(operator: Operator, solve: Solve, table: np.ndarray) -> Scales | None:
    """Return scales under which left and right modes have the same envelope, or None if they nearly have. Collective.

    Convection makes the modes grow exponentially along a line, although every row looks balanced. Only the resolvent
    shows it. So this equalises the norms of the rows and columns of L⁻¹∂L/∂λ, which random vectors sample. `solve`
    applies L⁻¹ or its transpose, and `table` is the local table of L at its shift.
    """
    comm = operator.comm
    slope = next((row for row in table[1:] if row.any()), table[0])
    first, second = (operator.random_fields(_ENVELOPE_SAMPLES, seed) for seed in (7, 8))
    right = solve(operator.weighted(slope, first), False)
    left = operator.weighted(slope, solve(second, True), transpose=True)
    norm = np.sqrt(np.mean(column_norms(comm, np.hstack([left, right])) ** 2))
    with np.errstate(all="ignore"):
        radius = np.sqrt(np.mean(np.abs(total(comm, left.T @ right)) ** 2)) / norm
    if not comm.bcast(bool(norm > _LOPSIDED * radius > 0)):
        return None
    of_rows, of_columns = (np.linalg.norm(part, axis=1) + radius for part in (right, left))
    exponents = np.round(np.log2(joined(comm, of_rows / of_columns)) / 2)
    if np.ptp(exponents) <= 2:
        return None
    columns = np.exp2(exponents)[operator.own_rows]
    weights = np.abs(table).sum(axis=0)
    before = weights @ operator.row_sums
    after = weights @ operator.magnitudes_times(columns[:, None])[..., 0]
    return Scales(np.exp2(np.round(np.log2(np.where(after > 0, before, 1) / np.where(after > 0, after, 1)))), columns)
