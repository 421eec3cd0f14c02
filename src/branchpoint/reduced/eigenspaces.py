"""The eigenspaces of a two-sided reduced model at one ν.

Eigenvalues that their errors cannot tell apart count as one multiple eigenvalue. Unless it is defective, its right and
left vectors are bases X and Y with Yᵀ(∂L/∂λ)X = I. The derivatives of its copies in a parameter are then the
eigenvalues of −Yᵀ(∂L/∂ν)X (Andrew, Chu and Lancaster 1993).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from branchpoint.reduced.greedy import residual_blocks
from branchpoint.reduced.model import EPSILON, ReducedModel
from branchpoint.reduced.spectra import ROUNDING_MARGIN, TRUNCATION_MARGIN, Spectra
from branchpoint.reduced.two_sided import Residuals, TwoSidedModel

# An eigenvalue's error is the product of its vectors' errors in the energy norm. That may exceed their product in the
# plain norm by this factor.
_ENERGY_FACTOR = 1e4
# A vector with a larger error than this belongs to no eigenvalue of the full problem yet.
_ROUGH = 1e-2
# Eigenvalues that lie this share of the spread apart are distinct, however rough the model has them.
_WIDEST_TRUNCATION = 1e-4
# A multiple eigenvalue is defective if L on its smallest singular vectors exceeds its radius by this factor.
_DEFECTIVE = 30
# Enrichment aims this far below the allowed errors, so that the basis serves further along a path.
_HEADROOM = 10


@dataclass(frozen=True)
class Eigenspace:
    """One eigenvalue, whose copies have these `columns` among the vectors.

    Another eigenvalue is told from it if it lies beyond the `radius`. `slopes` is −Yᵀ(∂L/∂ν)X for each parameter, shape
    (parameters, copies, copies). It is zero if the eigenvalue is defective.
    """

    eigenvalue: complex
    radius: float
    columns: np.ndarray
    slopes: np.ndarray
    is_defective: bool = False

    @property
    def multiplicity(self) -> int:
        return len(self.columns)


@dataclass(frozen=True)
class VectorErrors:
    """The errors of w eigenpairs, each as the eigensolver gave it.

    `right` and `left` are the vectors' relative errors, and the two `residuals` their coefficients, shape (J, r, w).
    `truncation` and `rounding` are the two parts of each eigenvalue's radius, and `gaps` the distances between them.
    """

    right: np.ndarray
    left: np.ndarray
    right_residuals: np.ndarray
    left_residuals: np.ndarray
    truncation: np.ndarray
    rounding: np.ndarray
    gaps: np.ndarray


@dataclass(frozen=True)
class Eigenspaces:
    """The `spaces` at these `values` of the parameters, with w vectors in all.

    `eigenvalues` has one for each vector. The `right` and `left` vectors have the shape (r, w). `factors`, `in_lambda`
    and `sizes` are the fⱼ, their derivatives in λ and the sizes at which they are rounded, each of shape (w, J).
    """

    values: np.ndarray
    spaces: list[Eigenspace]
    eigenvalues: np.ndarray
    right: np.ndarray
    left: np.ndarray
    factors: np.ndarray
    in_lambda: np.ndarray
    sizes: np.ndarray
    errors: VectorErrors

    @classmethod
    def of(cls, model: TwoSidedModel, spectra: Spectra, chosen: np.ndarray) -> "Eigenspaces":
        """Gather the `chosen` eigenvalues of a single sample."""
        small = model.right
        values = spectra.values[0]
        errors = _errors(model, spectra, chosen)
        radii = errors.truncation + errors.rounding
        reaches = np.minimum(errors.truncation, _WIDEST_TRUNCATION * small.spread) + errors.rounding
        is_known = errors.right < _ROUGH
        groups = _components((errors.gaps <= reaches + reaches[:, None]) & is_known & is_known[:, None])
        eigenvalues = spectra.eigenvalues[0, chosen]
        for columns in groups:
            eigenvalues[columns] = eigenvalues[columns].mean()
        linear = small.weights.linearised(0, eigenvalues[None], values[None])
        factors, *in_parameters = linear.factors[0].swapaxes(1, 2)
        in_lambda = linear.in_lambda[0].T
        in_values = np.reshape(in_parameters, (len(values), *factors.shape))
        right = spectra.vectors[0][:, chosen]
        left = spectra.left[0][:, chosen]
        slopes = spectra.slopes[0][:, chosen]
        spaces = []
        for columns in groups:
            first = columns[0]
            eigenvalue = complex(eigenvalues[first])
            if len(columns) == 1:
                spaces.append(Eigenspace(eigenvalue, radii[first], columns, slopes[:, first, None, None]))
                continue
            radius = float(radii[columns].max())
            bases = _dual_bases(small, factors[first], in_lambda[first], len(columns), radius)
            if bases is None:
                no_slopes = np.zeros((len(values), len(columns), len(columns)), complex)
                spaces.append(Eigenspace(eigenvalue, radius, columns, no_slopes, is_defective=True))
                continue
            right[:, columns], left[:, columns] = bases
            own_slopes = -bases[1].T @ small.combined(in_values[:, first]) @ bases[0]
            spaces.append(Eigenspace(eigenvalue, radius, columns, own_slopes))
        return cls(values, spaces, eigenvalues, right, left, factors, in_lambda, linear.sizes[0].T, errors)

    @cached_property
    def membership(self) -> np.ndarray:
        """1 where a vector belongs to a space, shape (spaces, w)."""
        table = np.zeros((len(self.spaces), len(self.eigenvalues)))
        for row, space in zip(table, self.spaces, strict=True):
            row[space.columns] = 1
        return table

    @cached_property
    def owners(self) -> np.ndarray:
        """The space of each vector."""
        return self.membership.argmax(axis=0)

    @cached_property
    def centres(self) -> np.ndarray:
        """The eigenvalue of each space."""
        return np.array([space.eigenvalue for space in self.spaces], complex)

    @cached_property
    def multiplicities(self) -> np.ndarray:
        return np.array([space.multiplicity for space in self.spaces], int)

    @cached_property
    def mean_slopes(self) -> np.ndarray:
        """The derivatives of each space's mean eigenvalue, shape (spaces, parameters)."""
        slopes = [space.slopes.trace(axis1=1, axis2=2) / space.multiplicity for space in self.spaces]
        return np.reshape(slopes, (len(self.spaces), len(self.values)))

    def residuals(self, model: TwoSidedModel, right_errors: np.ndarray, left_errors: np.ndarray) -> Residuals:
        """Return the residuals of the vectors whose errors exceed these. An infinite one allows any."""
        errors = self.errors
        if not ((errors.right > right_errors).any() or (errors.left > left_errors).any()):
            return Residuals()
        eigenvalues = self.eigenvalues[None]
        right = errors.right_residuals[None] * (_HEADROOM / right_errors)
        left = errors.left_residuals[None] * (_HEADROOM / left_errors)
        return Residuals(
            residual_blocks(model.right, right, eigenvalues, self.values),
            residual_blocks(model.left, left, eigenvalues, self.values),
        )


def _components(links: np.ndarray) -> list[np.ndarray]:
    if not links.any():
        return list(np.arange(len(links))[:, None])
    count, labels = connected_components(links, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _errors(model: TwoSidedModel, spectra: Spectra, chosen: np.ndarray) -> VectorErrors:
    eigenvalues = spectra.eigenvalues[0, chosen]
    linear = model.right.weights.linearised(0, eigenvalues[None], spectra.values)
    factors = linear.factors[0, 0].T
    left_residuals = model.left_residuals(factors, spectra.left[0][:, chosen])
    left = np.nan_to_num(model.left.vector_errors(left_residuals))
    truncation = TRUNCATION_MARGIN * spectra.truncation[0, chosen] * np.minimum(1, _ENERGY_FACTOR * left)
    # The rounding of a weight acts on its term as a whole. Beside a pole, that is far less than on each entry.
    couplings = spectra.couplings[0][:, chosen]
    magnitudes = model.right.magnitudes(spectra.left[0][:, chosen], spectra.vectors[0][:, chosen])
    of_terms = EPSILON * (linear.sizes[0] * np.abs(couplings) + np.abs(factors.T) * magnitudes).sum(axis=0)
    # What is left of the eigensolver's own error is the Newton step that it has not taken.
    unsolved = np.abs((factors.T * couplings).sum(axis=0))
    least = EPSILON * (np.abs(eigenvalues) + model.right.spread)
    rounding = ROUNDING_MARGIN * (np.maximum(np.fmin(spectra.rounding[0, chosen], of_terms), unsolved) + least)
    gaps = np.abs(eigenvalues - eigenvalues[:, None]) + np.diag(np.full(len(chosen), np.inf))
    right_residuals = spectra.residual_coefficients[0][:, :, chosen]
    right = spectra.vector_errors[0, chosen]
    return VectorErrors(right, left, right_residuals, left_residuals, truncation, rounding, gaps)


def _dual_bases(
    model: ReducedModel, factors: np.ndarray, in_lambda: np.ndarray, count: int, radius: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return X and Y for an eigenvalue with `count` copies, from the null spaces of L. None if it is defective."""
    if count > model.size:
        return None
    outer, sizes, inner = np.linalg.svd(model.combined(factors))
    right = inner[-count:].conj().T
    left = outer[:, -count:].conj()
    try:
        inverse = np.linalg.inv(left.T @ model.combined(in_lambda) @ right)
    except np.linalg.LinAlgError:
        return None
    # The singular values are known only to the rounding of the largest.
    misfits = np.maximum(sizes[-count:] - ROUNDING_MARGIN * EPSILON * sizes[0], 0)
    if not np.abs(inverse * misfits).max() <= _DEFECTIVE * radius:
        return None
    return right, left @ inverse.T
