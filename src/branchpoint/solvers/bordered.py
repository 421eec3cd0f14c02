"""The bordered-matrix solver: Taylor coefficients of one simple eigenpair (Nennig and Perrey-Debain 2020, appendix A).

Let λ = Σ λₙ tⁿ and x = Σ xₙ tⁿ, with t = (ν − ν₀)/step. The normalisation holds one entry x[p] fixed. The terms of
order n in L(λ, ν) x = 0 then give

    ⎡ L    (∂L/∂λ) x₀ ⎤ ⎡ xₙ ⎤   ⎡ Fₙ ⎤
    ⎣ eₚᵀ      0      ⎦ ⎣ λₙ ⎦ = ⎣ 0  ⎦

where Fₙ holds the lower orders, and through them the derivatives of K₀, K₁ and K₂ in ν. The matrix is the same at every
order, so it is factorised once.

A dense border would slow the sparse factorisation. Adding s e_q eₚᵀ to L changes nothing for an xₙ with xₙ[p] = 0, and
makes L regular. So the border is eliminated by its Schur complement, and L keeps its sparsity.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from branchpoint.errors import NumericalError
from branchpoint.problem.operator import Operator
from branchpoint.runtime.parallel import column_norms, total
from branchpoint.runtime.stack import MPI, PETSc
from branchpoint.series.approximants import Taylor
from branchpoint.series.puiseux import multiplier
from branchpoint.solvers.balance import parameter_scales
from branchpoint.solvers.factorization import Factorization, SingularMatrixError, offsets_within

_ACCURACY = 1e-12
# The bordered matrix is sound if a random load moves it no more than this many times as far as a unit one.
_WORST_RESPONSE = 1e5
# The entry that the series holds fixed must be at least this share of the largest, once balanced.
_LEAST_PIVOT = 0.01
# The variable is rescaled when a term outgrows the gap to the next eigenvalue by this factor for each order.
_FASTEST_GROWTH = 4


@dataclass(frozen=True)
class EigenpairSeries:
    """The Taylor coefficients of an eigenpair in t = (ν − ν₀)/step.

    `eigenvalue` has shape (order + 1,), and `vectors` has shape (local rows, order + 1). `mixtures[j]` multiplies a
    series by that of fⱼ(λ(ν), ν), so that Σ Aⱼ vectors mixtures[j] = 0.
    """

    step: float
    eigenvalue: np.ndarray
    vectors: np.ndarray
    mixtures: np.ndarray

    def as_taylor(self, centre: complex) -> Taylor:
        return Taylor(complex(centre), float(self.step), self.eigenvalue, _ACCURACY * np.abs(self.eigenvalue))


class BorderedSolver:
    """Expands simple eigenpairs at the parameters' `values`, with one factorisation for each. Collective."""

    def __init__(self, operator: Operator, values: np.ndarray, factorization: Factorization) -> None:
        self._operator = operator
        self._values = values
        self._factorization = factorization
        self._first_row = operator.first_row

    def _largest(self, vector: np.ndarray) -> int:
        """Return the global row of the largest entry. A fixed row, or a sum of rows, would vanish for some modes."""
        row = int(np.abs(vector).argmax()) if len(vector) else 0
        return self._operator.comm.allreduce((np.abs(vector).max(initial=-1), self._first_row + row), MPI.MAXLOC)[1]

    def _entry(self, block: np.ndarray, row: int) -> np.ndarray:
        """Return one global row of a distributed block, on every rank."""
        local = row - self._first_row
        return total(
            self._operator.comm, block[local] if 0 <= local < len(block) else np.zeros(block.shape[1], complex)
        )

    def _factor(self, eigenvalue: complex, row: int, column: int) -> None:
        """Factorise L + s e_q eₚᵀ, with q = `row` and p = `column`."""
        operator = self._operator
        weights = operator.weights.of_terms(eigenvalue, self._values)
        matrix = operator.sum(weights)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        size = (np.abs(weights) @ operator.norms or 1.0) * np.exp(0.7j)
        if 0 <= row - self._first_row < matrix.getLocalSize()[0]:
            matrix.setValue(row, column, size, PETSc.InsertMode.ADD_VALUES)
        matrix.assemble()
        self._factorization.factor(matrix)

    def _prepare(self, eigenvalue: complex, field: np.ndarray, pivot: int, reach: float) -> None:
        """Choose q and factorise. q = p serves unless the left eigenvector vanishes there; then q is where that is
        largest.
        """
        operator = self._operator
        row = pivot
        for is_last in (False, True):
            try:
                self._factor(eigenvalue, row, pivot)
                unit = (np.arange(len(field)) == row - self._first_row).astype(complex)[:, None]
                probe = operator.random_fields(1, seed=2)
                image, response = self._factorization.solve(np.hstack([unit, probe])).T
                sizes = column_norms(operator.comm, np.stack([image, response], axis=1))
                if sizes[1] < _WORST_RESPONSE * sizes[0] or is_last and np.isfinite(sizes).all():
                    return
            except SingularMatrixError:
                if is_last:
                    break
            offsets = offsets_within(1e-3 * reach)
            self._factorization.factor_near(eigenvalue, self._values, offsets, lean=False, may_rescale=False)
            left = operator.random_fields(1, seed=3)
            slope = operator.weights.local(eigenvalue, reach, self._values)[1]
            for _ in range(2):
                left = self._factorization.solve(left, transpose=True)
                left = operator.weighted(slope, left, transpose=True)
            left = self._factorization.solve(left, transpose=True)
            row = self._largest(left[:, 0])
        raise NumericalError(
            f"The eigenvalue {eigenvalue:.6g} is not simple here, so it has no derivatives of its own. "
            "Start from another value, or use the default method."
        )

    def expand(
        self,
        eigenvalue: complex,
        field: np.ndarray,
        order: int,
        reach: float,
        tick: Callable[[], object] = lambda: None,
    ) -> EigenpairSeries:
        """Compute the series of the eigenpair (`eigenvalue`, `field`) up to `order`.

        `field` holds this rank's rows. `reach` is the distance to the next eigenvalue, which sets the scale of the
        variable. `tick` is called after each order.
        """
        operator = self._operator
        largest = np.abs(self._entry(field[:, None], self._largest(field)))
        pivot = self._largest(field * operator.column_scales * (np.abs(field) >= _LEAST_PIVOT * largest))
        field = field[:, None] / self._entry(field[:, None], pivot)
        self._prepare(eigenvalue, field[:, 0], pivot, reach)

        step = abs(self._values[0]) or parameter_scales(operator, self._values, eigenvalue)[0]
        composed = operator.weights.along(self._values, step, order)
        slope_weights = operator.weights.local(eigenvalue, 1.0, self._values)[1]
        products = np.zeros((order + 1, len(operator.terms), len(field)), complex)  # every Aⱼxₙ
        vectors = np.zeros((len(field), order + 1), complex, order="F")
        eigenvalues = np.zeros(order + 1, complex)

        def record(n: int, value: complex, vector: np.ndarray) -> None:
            eigenvalues[n] = value
            vectors[:, n] = vector[:, 0]
            for j in operator.terms:
                products[n, j] = operator.times(j, vector)[:, 0]

        def residual(n: int) -> np.ndarray:
            factors = composed(eigenvalues[: n + 1])[::-1]
            return (factors.ravel() @ products[: n + 1].reshape(factors.size, -1))[:, None]

        record(0, eigenvalue, field)
        border = self._factorization.solve((slope_weights @ products[0])[:, None])
        border_entry = self._entry(border, pivot)[0]
        # At order 0 the same solve is a Newton step, which removes what is left of the eigensolver's error.
        for n in range(order + 1):
            solution = self._factorization.solve(-residual(n))
            value = self._entry(solution, pivot)[0] / border_entry
            record(n, eigenvalues[n] + value, vectors[:, n : n + 1] + solution - value * border)
            growth = max(abs(eigenvalues[n]) / reach, 0.0) ** (1 / n) if n else 1.0
            if n and (growth > _FASTEST_GROWTH):
                shrink = growth ** -np.arange(n + 1.0)
                eigenvalues[: n + 1] *= shrink
                vectors[:, : n + 1] *= shrink
                products[: n + 1] *= shrink[:, None, None]
                step /= growth
                composed = operator.weights.along(self._values, step, order)
            tick()
        if not np.isfinite(eigenvalues).all():
            raise NumericalError(f"The derivatives of the eigenvalue {eigenvalue:.6g} overflow. Lower the order.")
        mixtures = np.array([multiplier(series).T for series in composed(eigenvalues).T])
        return EigenpairSeries(step, eigenvalues, vectors, mixtures)
