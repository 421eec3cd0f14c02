"""The reduced model's eigenvalues at many ν at once, each with its slope and its errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from branchpoint.problem.punctured_domain import PuncturedDomain
from branchpoint.reduced.companion import Companion
from branchpoint.reduced.contour.squares import nearest, within
from branchpoint.reduced.model import EPSILON, ReducedModel
from branchpoint.reduced.triples import Triples, Wanted, nearest_triples
from branchpoint.solvers.factorization import ASKEW

# Two eigenvalues are told apart if their gap is this many times their errors: those of truncation, which are
# estimates, and those of rounding, which is bounded, but which the matrices suffered several times.
TRUNCATION_MARGIN = 10
ROUNDING_MARGIN = 30
# The QR algorithm leaves a well-conditioned eigenvalue no farther off than this share of its distance from the shift.
_SOLVER_ERROR = 1e-11
_FIRST_COUNT = 8
# The estimate of truncation holds rounding errors of its own, up to this many.
_FLOOR = 10


@dataclass(frozen=True)
class Spectra:
    """The eigenvalues at s samples of ν, k for each sample, nearest the centre first.

    Where a sample has fewer, the missing eigenvalues are infinite, with zeros in the other arrays.

    Attributes
    ----------
    values
        The samples, shape (s, parameters).
    eigenvalues, vectors
        Shapes (s, k) and (s, r, k). The vectors have unit length.
    residual_coefficients
        Of each pair's residual on the full operator, shape (s, J, r, k).
    slopes
        dλ/dν, shape (s, parameters, k).
    vector_errors, truncation, rounding
        Each vector's relative error, and each eigenvalue's error from the basis and from rounding. Shape (s, k).
    is_set_aside
        Marks the copies of a permanent eigenvalue, shape (s, k).
    shift
        A value of λ near the centre at which L is regular.
    reach, domains
        No eigenvalue is lacking within `reach` of the centre, but for what the punctured `domains` leave out.
    couplings
        yᵀAⱼx / yᵀ(∂L/∂λ)x, shape (s, J, k).
    left
        The left vectors y, with yᵀ(∂L/∂λ)x = 1, shape (s, r, k).
    """

    values: np.ndarray
    eigenvalues: np.ndarray
    vectors: np.ndarray
    residual_coefficients: np.ndarray
    slopes: np.ndarray
    vector_errors: np.ndarray
    truncation: np.ndarray
    rounding: np.ndarray
    is_set_aside: np.ndarray
    shift: complex
    reach: float
    domains: Sequence[PuncturedDomain]
    couplings: np.ndarray
    left: np.ndarray

    @property
    def is_mode(self) -> np.ndarray:
        return np.isfinite(self.eigenvalues) & ~self.is_set_aside

    def of_sample(self, index: int) -> "Spectra":
        own = slice(index, index + 1)
        arrays: dict[str, Any] = {key: each[own] for key, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, domains=self.domains[own], **arrays)

    def gaps(self) -> np.ndarray:
        """Return the distance between each two eigenvalues of a sample, shape (s, k, k). The diagonal is infinite."""
        with np.errstate(invalid="ignore"):
            gaps = np.abs(self.eigenvalues[:, :, None] - self.eigenvalues[:, None])
        gaps[np.isnan(gaps) | np.eye(gaps.shape[1], dtype=bool)] = np.inf
        return gaps

    def cluster_radius(self, rounding_margin: float = ROUNDING_MARGIN) -> np.ndarray:
        """Return how far from each eigenvalue another must lie to be told from it, shape (s, k)."""
        return TRUNCATION_MARGIN * self.truncation + rounding_margin * self.rounding

    @property
    def is_at_rounding(self) -> np.ndarray:
        """Whether each eigenvalue is as accurate as a basis can make it."""
        return self.truncation <= _FLOOR * self.rounding

    def allowing(self, truncation: np.ndarray | float) -> np.ndarray:
        """Return the vector errors that would leave each eigenvalue within this distance, or within its rounding."""
        with np.errstate(all="ignore"):
            wanted = np.maximum(truncation, _FLOOR * self.rounding)
            return np.where(self.truncation > 0, self.vector_errors * wanted / self.truncation, np.inf)


def sample(
    model: ReducedModel,
    values: np.ndarray,
    centre: complex,
    count: int,
    reach: float = 0,
    tolerance: float = 1e-7,
    *,
    spare: int = 0,
    keeps_all: bool = False,
) -> Spectra:
    """Compute the `count` eigenvalues nearest the centre, and all within `reach` of it, for each row of values.

    Slopes and errors come from first-order perturbation theory: with yᵀ(∂L/∂λ)x = 1, a change δL moves λ by −yᵀ δL x.
    With a reach, the eigenvalues beyond it may stay rough. A tolerance of zero gives all the accuracy that there is.
    The last `spare` of the count may be lacking if they lie more than a spread beyond the others. If it
    `keeps_all`, any further ones that contour integrals find come too.
    """
    solve = _by_companion if model.is_polynomial else _by_contours
    found, shift, reach, domains = solve(model, values, Wanted(centre, count, reach, tolerance, spare, keeps_all))
    finite = np.isfinite(found.eigenvalues)
    offsets = np.where(finite, found.eigenvalues - centre, 0)
    right = found.right
    left = found.left
    right = right * (finite / np.maximum(np.linalg.norm(right, axis=1), 1e-300))[:, None]
    products = (left[:, None] * (model.matrices @ right[:, None])).sum(axis=2)  # yᵀAⱼx

    linear = model.weights.linearised(centre, offsets, values)
    factors = linear.factors
    in_lambda = linear.in_lambda
    sizes = linear.sizes
    if domains:  # the centre, which stands in for missing eigenvalues, may be singular
        factors, in_lambda, sizes = (np.where(np.isfinite(part), part, 0) for part in (factors, in_lambda, sizes))
    with np.errstate(all="ignore"):
        scale = np.nan_to_num(1 / (in_lambda * products).sum(axis=1), nan=0, posinf=0, neginf=0)
        steps = -(factors * products[:, None]).sum(axis=2) * scale[:, None]
        left = left * scale[:, None]
        rounding = EPSILON * (sizes * model.magnitudes(left, right)).sum(axis=1)
        sensitivities = model.sensitivities(left)
    residual_coefficients = factors[:, 0, :, None] * right[:, None]
    vector_errors = model.vector_errors(residual_coefficients)

    # A Newton step takes the solver's own error out, so that copies of one eigenvalue agree to the rounding of L.
    gaps = np.abs(offsets[:, :, None] - offsets[:, None]) + np.diag(np.full(offsets.shape[1], np.inf))
    distance = np.abs(offsets + centre - shift)
    is_safe = np.abs(steps[:, 0]) < np.maximum(0.1 * gaps.min(axis=2), _SOLVER_ERROR * distance)
    eigenvalues = found.eigenvalues + np.where(is_safe, steps[:, 0], 0)
    # First order fails where eigenvalues merge. There the error is the geometric mean of it and their gap, or less.
    limit = np.maximum(gaps.min(axis=2), EPSILON * distance)
    rounding = np.minimum(np.nan_to_num(rounding, nan=np.inf), limit * 10 + rounding.min(axis=1, keepdims=True))
    rounding = np.where(finite, rounding + np.abs(steps[:, 0]) * np.where(is_safe, _SOLVER_ERROR, 0), 0)
    with np.errstate(invalid="ignore"):
        truncation = np.nan_to_num(sensitivities * vector_errors)

    cluster_radius = TRUNCATION_MARGIN * truncation + ROUNDING_MARGIN * rounding
    is_set_aside = np.zeros(eigenvalues.shape, bool)
    for each in model.permanent:
        is_set_aside |= np.abs(eigenvalues - each.eigenvalue) <= np.minimum(cluster_radius, each.hole)
    return Spectra(
        values,
        eigenvalues,
        right,
        residual_coefficients,
        np.nan_to_num(steps[:, 1:]),
        vector_errors,
        truncation,
        rounding,
        is_set_aside,
        shift,
        reach,
        domains,
        products * scale[:, None],
        left,
    )


type _Solved = tuple[Triples, complex, float, Sequence[PuncturedDomain]]


def _by_companion(model: ReducedModel, values: np.ndarray, wanted: Wanted) -> _Solved:
    companion = Companion.of(model, values, wanted.centre)
    found, reach = nearest_triples(companion, wanted)
    right = found.right[:, -model.size :]
    left = companion.inverse.swapaxes(1, 2) @ found.left[:, : model.size]
    return Triples(found.eigenvalues, right, left), companion.shift, reach, ()


def _by_contours(model: ReducedModel, values: np.ndarray, wanted: Wanted) -> _Solved:
    centre = wanted.centre
    if wanted.reach:
        rows = within(model, values, centre, wanted.reach)
    else:
        rows = [nearest(model, row, centre, wanted.count, wanted.spare) for row in values]
    width = max(wanted.count, *(len(row.eigenvalues) for row in rows))
    eigenvalues = np.full((len(rows), width), np.inf + 0j)
    right, left = np.zeros((2, len(rows), model.size, width), complex)
    for index, row in enumerate(rows):
        first = 0
        for group in row.groups:
            own = slice(first, first + group.pair.size)
            first = first + group.pair.size
            eigenvalues[index, own], right[index, :, own], left[index, :, own] = group.diagonalised()
    count = width if wanted.reach or wanted.keeps_all or model.permanent else wanted.count
    found = Triples(eigenvalues, right, left).nearest(centre, count)
    return found, centre + 0.07 * ASKEW * model.spread, min(row.reach for row in rows), [row.domain for row in rows]


def sample_within(
    model: ReducedModel, values: np.ndarray, centre: complex, reach: float, tolerance: float = 1e-7
) -> Spectra:
    """Compute every eigenvalue within reach of the centre, and a few beyond."""
    return sample(model, values, centre, _FIRST_COUNT, reach, tolerance)
