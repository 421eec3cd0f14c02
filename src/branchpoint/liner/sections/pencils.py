"""A model's matrices on one rank, with their weights as functions of the inputs that vary."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from branchpoint.problem.definition import Definition
from branchpoint.problem.expression import ZERO
from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.problem.rows import Sparse
from branchpoint.problem.shape import Separation
from branchpoint.problem.spectrum import Values
from branchpoint.search.separation import exact_over

# Terms that do not separate are expanded to this order about a few values, and must then hold to the tolerance. A mesh
# that moves with the inputs only serves a search or a scatter, and is interpolated more roughly.
_SEPARATION_ORDER = 4
_CLOSELY, _ROUGHLY = Separation(tolerance=1e-8), Separation(tolerance=2e-3)
# Up to this size, dense products are the faster.
_SMALL = 120


@dataclass(frozen=True)
class Pencil:
    """Σ fⱼ(λ, ν) Aⱼ, where λ `is_squared` if it stands for β²."""

    matrices: Sequence[Sparse] | np.ndarray
    weights: PolynomialWeights
    is_squared: bool

    @classmethod
    def of(
        cls, definition: Definition, near: Sequence[Values], checks: Sequence[Values], *, powers: int | None = None
    ) -> "Pencil":
        """Take a definition's matrices with all its unknowns, and only the first few `powers` of λ if that is given.

        Terms that do not separate are expanded about the values `near`, and about any of the `checks` that they miss.
        """
        is_moving = bool(definition.dimensions.keys() & near[0].keys())
        definition = replace(definition, separation=_ROUGHLY if is_moving else _CLOSELY)
        order = 0 if is_moving else _SEPARATION_ORDER
        own, separated = definition.bound_terms(exact_over(definition, near, order, None, checks), order)
        terms = [(term.matrix, term.powers[:powers]) for term in own + separated]
        kept = [(matrix.rows, row) for matrix, row in terms if any(entry != ZERO for entry in row)]
        for term in separated:
            term.matrix.destroy()
        matrices, table = zip(*kept, strict=True)
        return cls(matrices, PolynomialWeights(tuple(near[0]), table), getattr(definition.spectrum, "squared", False))

    @property
    def size(self) -> int:
        return self.matrices[0].shape[0]

    def mapped(self, change: Callable[[Sparse], Sparse | np.ndarray]) -> "Pencil":
        return Pencil([change(matrix) for matrix in self.matrices], self.weights, self.is_squared)

    def within(self, basis: Sparse | np.ndarray) -> "Pencil":
        """Project on a real basis, which keeps the symmetries that conserve power. Rows beyond the matrices' are left
        out.
        """
        own = basis[: self.size]
        if isinstance(own, np.ndarray) and self.size <= _SMALL:
            whole = self._stacked.reshape(-1, self.size, self.size)
            return replace(self, matrices=own.T @ (whole if whole.imag.any() else whole.real) @ own)

        def projected(matrix: Sparse) -> Sparse | np.ndarray:
            if not isinstance(own, np.ndarray) or isinstance(matrix, np.ndarray):
                return own.T @ (matrix @ own)
            rows = np.unique(matrix.nonzero()[0])  # most terms cover one region or wall
            return own[rows].T @ (matrix[rows] @ own)

        return self.mapped(projected)

    @cached_property
    def support(self) -> np.ndarray:
        """The unknowns that take part."""
        return np.flatnonzero(sum(np.abs(matrix.diagonal()) for matrix in self.matrices))

    def on_support(self) -> "Pencil":
        return self.mapped(lambda matrix: matrix[self.support][:, self.support])

    @cached_property
    def _stacked(self) -> np.ndarray:
        arrays = [matrix if isinstance(matrix, np.ndarray) else matrix.toarray() for matrix in self.matrices]
        return np.array(arrays, complex).reshape(len(arrays), -1)

    def dense(self, table: np.ndarray) -> np.ndarray:
        """The matrices that a table of weights, or one of its rows, makes."""
        return (table @ self._stacked).reshape(*table.shape[:-1], self.size, self.size)

    def sparse(self, weights: np.ndarray) -> Sparse:
        first, *others = (weight * matrix for weight, matrix in zip(weights, self.matrices, strict=True))
        return sum(others, first)


def prolongation_of(definition: Definition) -> Sparse:
    """Return the matrix that maps the unknowns that no constraint fixes to all of them."""
    if not definition.constraints:
        return scipy.sparse.eye_array(definition.unknowns, format="csr")
    return definition.constraints.prolongation.real
