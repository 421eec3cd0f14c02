"""The reduced model WᴴL(λ, ν)V, a Petrov–Galerkin projection of the problem, in plain NumPy."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from branchpoint import limits
from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.problem.weights import Weights
from branchpoint.series.jet import mixture

EPSILON = float(np.finfo(float).eps)
_NOT_SAVED = {"transient": True}


@dataclass(frozen=True)
class InvariantPair:
    """An invariant pair (X, S) of a group of m eigenvalues, which are those of S.

    It satisfies Σⱼ Aⱼ X fⱼ(S, ν) = 0 (Kressner 2009). Unlike eigenvectors, it stays analytic in ν where the group's
    eigenvalues merge. `vectors` is X, of shape (r, m), and `matrix` is S, of shape (m, m).
    """

    vectors: np.ndarray
    matrix: np.ndarray

    @property
    def size(self) -> int:
        return len(self.matrix)

    @property
    def mean(self) -> complex:
        """The mean of the group's eigenvalues, tr S / m."""
        return complex(np.trace(self.matrix)) / self.size


@dataclass(frozen=True)
class Permanent:
    """A multiple eigenvalue that no parameter moves, such as a null space.

    It is set aside, together with any eigenvalue within the distance `hole` of it that is not known to differ.
    """

    eigenvalue: complex
    hole: float
    is_defective: bool = False


@dataclass(frozen=True)
class ReducedModel:
    """The matrices WᴴAⱼV, with what estimates their errors at no full-size cost.

    Every residual of a reduced solution has the form Σⱼ AⱼV cⱼ. The cⱼ are its *residual coefficients*. With T the
    factorised inverse of L at the shift, T times a residual approximates the error of the vector. Its norm is estimated
    by a random sketch Θ of a few rows (Balabanov and Nouy 2019).

    Attributes
    ----------
    weights
        The scalar functions fⱼ(λ, ν).
    matrices
        WᴴAⱼV, shape (J, r, r).
    sketches
        ΘTAⱼV, shape (J, sketch rows, r).
    spread
        The scale of the distances between the wanted eigenvalues, which serves as the unit of λ.
    factored
        The fⱼ of the factorised matrix, shape (J,). This and the later fields are not saved.
    lengths
        The lengths of the columns of W and of V under each |Aⱼ|, shape (2, J, r). None if both are the identity.
    permanent
        The multiple eigenvalues that are set aside.
    mirrored_forms
        For a waveguide, samples of the matrices that tell where L is Hermitian, and so without loss.
    """

    weights: Weights
    matrices: np.ndarray
    sketches: np.ndarray
    spread: float
    factored: np.ndarray | None = field(default=None, metadata=_NOT_SAVED)
    lengths: np.ndarray | None = field(default=None, metadata=_NOT_SAVED)
    permanent: tuple[Permanent, ...] = field(default=(), metadata=_NOT_SAVED)
    mirrored_forms: np.ndarray | None = field(default=None, metadata={**_NOT_SAVED, "since": 4})

    @property
    def size(self) -> int:
        return self.matrices.shape[1]

    @property
    def is_polynomial(self) -> bool:
        return isinstance(self.weights, PolynomialWeights)

    @property
    def eigenvalue_count(self) -> int:
        """The number of eigenvalues, infinite ones included.

        A problem that is not a polynomial may have any number. This is then the most that can be asked for.
        """
        return self.size * self.weights.degree if isinstance(self.weights, PolynomialWeights) else 2 * limits.MODES

    @cached_property
    def norms(self) -> np.ndarray:
        """The largest entry of each reduced matrix, shape (J,)."""
        return np.abs(self.matrices).max(axis=(1, 2))

    def leading(self, size: int) -> "ReducedModel":
        """Return the model as it was when the basis had this size."""
        lengths = None if self.lengths is None else self.lengths[:, :, :size]
        matrices = np.ascontiguousarray(self.matrices[:, :size, :size])
        return replace(self, matrices=matrices, sketches=self.sketches[:, :, :size], lengths=lengths)

    def projected(self, basis: np.ndarray) -> "ReducedModel":
        """Return the model on these orthonormal combinations of its basis, whose errors it estimates as its own."""
        matrices = basis.conj().T @ self.matrices @ basis
        return replace(self, matrices=matrices, sketches=self.sketches @ basis, lengths=None)

    def combined(self, table: np.ndarray) -> np.ndarray:
        """Return Σⱼ table[..., j] WᴴAⱼV, of shape (..., r, r)."""
        return mixture(table, self.matrices)

    def sketch(self, residual_coefficients: np.ndarray) -> np.ndarray:
        """Return ΘT Σⱼ AⱼV cⱼ, for residual coefficients c of shape (..., J, r, columns)."""
        return (self.sketches @ residual_coefficients).sum(axis=-3)

    def vector_errors(self, residual_coefficients: np.ndarray) -> np.ndarray:
        """Estimate the relative error of each vector, ‖T residual‖, from coefficients of shape (..., J, r, columns)."""
        return np.linalg.norm(self.sketch(residual_coefficients), axis=-2)

    def sensitivities(self, left: np.ndarray) -> np.ndarray:
        """Return how far each eigenvalue can move for a unit of vector error: ‖T⁻ᵀy‖, for left vectors (..., r,
        columns).
        """
        if self.factored is None:
            return np.zeros(left.shape[:-2] + left.shape[-1:])
        return np.linalg.norm(self.combined(self.factored).T @ left, axis=-2)

    def magnitudes(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Estimate |y|ᵀ|Aⱼ||x| for each pair of columns, shape (..., J, columns).

        Rounding the entries of Aⱼ changes yᵀAⱼx by at most the machine epsilon times this.
        """
        left, right = np.abs(left), np.abs(right)
        if self.lengths is None:
            return (left[..., None, :, :] * (np.abs(self.matrices) @ right[..., None, :, :])).sum(axis=-2)
        return np.sqrt((self.lengths[0] ** 2 @ left**2) * (self.lengths[1] ** 2 @ right**2))
