"""A-posteriori error estimates of the reduced model's invariant pairs, from the full operator.

They are dual-weighted residuals: a residual R moves the group's matrix S by YᵀR, where Y holds the left vectors (Becker
and Rannacher 2001). Every function here is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from branchpoint.reduced.expansion import Expansion
from branchpoint.reduced.subspace import Subspace
from branchpoint.runtime.parallel import column_norms, total
from branchpoint.verify.classify import JordanStructure, jordan_chain

# One correction of the left vectors catches most of their error, but not all.
_SATURATION = 4
# Whatever that correction happens to show, errors are no less than this multiple of the product of the left and the
# right vectors' errors.
_PRODUCT = 3
# Where L itself vanishes, as at a crossing of 1 × 1 blocks at zero, its size this share of the spread away counts.
_SIZE_AT_ZERO = 1e-3
# A bound on the magnitudes is close if it is within this factor of their value for smooth vectors.
_CLOSE_BOUND = 1.5


@dataclass(frozen=True)
class ErrorEstimate:
    """What one pass over the full operator shows of a pair's error.

    The reduced model's own Y annihilates R but for rounding. So the error of truncation shows only once Y is corrected
    by a solve.

    Attributes
    ----------
    left_error
        The relative size of that correction.
    gain
        The error of S for each unit of vector error.
    noise
        YᵀR for the uncorrected Y, which is a sample of rounding.
    magnitudes
        |Y|ᵀ|Aⱼ||X|, shape (J,).
    backward_gain
        The backward error for each unit of vector error.
    remedy
        The local rows of what the basis lacks for better left vectors.
    """

    left_error: float
    gain: float
    noise: float
    magnitudes: np.ndarray
    backward_gain: float
    remedy: np.ndarray

    def rounding(self, expansion: Expansion) -> np.ndarray:
        """Bound the error of S by degree that comes from rounding the matrices' entries."""
        bound = expansion.rounding(self.magnitudes)
        return np.maximum(bound, expansion.carried(np.eye(len(bound))[0] * self.noise))

    def truncation(self, expansion: Expansion) -> np.ndarray:
        return truncation(expansion, self.gain)


def truncation(expansion: Expansion, gain: float | None = None) -> np.ndarray:
    """Estimate the error of S by degree that comes from the basis, as `gain` times the vector errors.

    With no estimate of the gain, the left vectors are taken to be wholly wrong. No basis is made for their derivatives,
    so each degree also inherits a part of the errors below it.
    """
    errors = expansion.basis.largest(expansion.errors)
    gain = expansion.sensitivity if gain is None else gain
    return gain * errors + np.sqrt(gain * expansion.sensitivity) * (expansion.carried(errors) - errors)


def _magnitudes(subspace: Subspace, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return yᵀ|Aⱼ|x for each pair of columns of these moduli, or a bound that is close to it, shape (J, pairs).

    With the row sums r and the column sums c, Cauchy and Schwarz give the bound √(Σ rᵢyᵢ²) √(Σ cᵢxᵢ²). It spares a
    large problem the products, wherever x and y are large in the same places.
    """
    operator = subspace.operator
    if not subspace.is_cheap:
        rows, columns = operator.row_sums, operator.column_sums
        sums = total(subspace.comm, [rows @ left**2, columns @ right**2, np.sqrt(rows * columns) @ (left * right)])
        bounds = np.sqrt(sums[0] * sums[1])
        if subspace.comm.bcast(bool((bounds <= _CLOSE_BOUND * sums[2]).all())):
            return bounds
    return total(subspace.comm, (left * operator.magnitudes_times(right)).sum(axis=1))


def estimate_errors(subspace: Subspace, expansions: Sequence[Expansion]) -> list[ErrorEstimate]:
    """Estimate the errors of several pairs at once, which share the full-size products and one transposed solve."""
    if not expansions:
        return []
    operator = subspace.operator
    comm = subspace.comm
    right = subspace.lift(np.hstack([each.vectors[0] for each in expansions]))
    left = subspace.lift_left(np.hstack([each.left for each in expansions]))
    residuals, left_residuals = subspace.both_residuals(
        np.concatenate([each.residual_coefficients[0] for each in expansions], axis=2),
        np.concatenate([each.left @ each.factors.swapaxes(1, 2) for each in expansions], axis=2),
    )
    corrections = remedies = np.zeros_like(left)
    if not subspace.is_whole:
        corrections = subspace.factorization.solve(left_residuals, transpose=True)
        remedies = (corrections if subspace.is_galerkin else left_residuals).conj()

    ends = np.cumsum([each.pair.size for each in expansions])
    parts = [slice(end - each.pair.size, end) for end, each in zip(ends, expansions, strict=True)]
    left_rows, right_rows = (
        np.stack([np.linalg.norm(block[:, part], axis=1) for part in parts], axis=1) for block in (left, right)
    )
    magnitudes = _magnitudes(subspace, left_rows, right_rows)
    lengths = np.array([column_norms(comm, block) for block in (corrections, left, residuals, right)])
    estimates = []
    for index, (part, expansion) in enumerate(zip(parts, expansions, strict=True)):
        noise, shown = np.linalg.norm(
            total(comm, [block[:, part].T @ residuals[:, part] for block in (left, corrections)]), axis=(1, 2)
        )
        correction, length, residual, size = np.linalg.norm(lengths[:, part], axis=1)
        left_error = correction / length
        error = expansion.errors[0] or np.inf
        gain = _SATURATION * shown / error + _PRODUCT * left_error * expansion.sensitivity
        backward = residual / size / (expansion.weight_sizes[0] @ operator.norms or 1)
        figures = comm.bcast(
            ErrorEstimate(left_error, gain, 2 * noise, magnitudes[:, index], backward / error, np.zeros(0))
        )
        estimates.append(replace(figures, remedy=remedies[:, part]))
    return estimates


@dataclass(frozen=True)
class Chain:
    """A Jordan chain in the user's units, shape (unknowns, length), with each vector's backward error."""

    vectors: np.ndarray
    backward_errors: np.ndarray


def verified_chain(subspace: Subspace, structure: JordanStructure) -> Chain:
    """Lift the Jordan chain x₀, x₁, … to full size, and compute its backward errors with new products.

    The chain must satisfy

        Σᵢ L⁽ⁱ⁾(λ) xₖ₋ᵢ / i! = 0,    k = 0 … length − 1

    At a crossing, each eigenvector must satisfy L(λ) xₖ = 0. The errors are those on the balanced operator.
    """
    operator = subspace.operator
    comm = subspace.comm
    candidate = structure.candidate
    weights = operator.weights
    coordinates, unit = comm.bcast(jordan_chain(structure))
    slopes = weights.local(candidate.pair.mean, unit, candidate.values, structure.length)
    bounds = weights.local_rounding(candidate.pair.mean, unit, candidate.values, structure.length) @ operator.norms
    bounds[0] = max(bounds[0], bounds[1] / unit * subspace.spread * _SIZE_AT_ZERO)
    block = subspace.lift(candidate.pair.vectors @ coordinates)
    count = block.shape[1]
    lags = [np.eye(count, k=lag) for lag in range(min(structure.length, len(slopes)))]
    mixtures = np.tensordot(slopes[: len(lags)].T, lags, 1)
    residuals = operator.apply(block @ mixture for mixture in mixtures)
    errors = column_norms(comm, residuals) / (column_norms(comm, block) @ np.tensordot(bounds[: len(lags)], lags, 1))
    vectors, largest = operator.whole_vectors(block, mixtures)
    with np.errstate(all="ignore"):
        return Chain(vectors / (largest[0] * unit ** np.arange(count)), comm.bcast(errors))
