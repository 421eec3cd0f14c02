"""The direction in which an undamped mode of the full problem carries its energy."""

import numpy as np

from branchpoint.problem.operator import Operator
from branchpoint.runtime.parallel import column_norms, total
from branchpoint.solvers.factorization import Factorization
from branchpoint.solvers.krylov import Eigenpairs

# The backward error up to which a vector is a left eigenvector.
_LEFT_ERROR = 1e-9
# Inverse iteration runs these shares of an eigenvalue beside it.
_BESIDE = np.array([1e-7, 1e-5, 1e-3])


def slownesses(operator: Operator, values: np.ndarray, pairs: Eigenpairs) -> np.ndarray:
    """Return dλ/dk = −yᵀ(∂L/∂k)x / yᵀ(∂L/∂λ)x for each eigenpair, where k is the free wavenumber. Collective.

    For λ = β, that is the reciprocal of the group velocity, in units of the sound speed.
    """
    assert operator.frequency_slopes
    linear = operator.weights.linearised(0, pairs.eigenvalues[None], values[None])
    left = _left_vectors(operator, values, pairs, linear.factors[0, 0], linear.sizes[0])
    terms = operator.terms
    products = total(operator.comm, [(left * operator.times(term, pairs.vectors)).sum(axis=0) for term in terms])
    in_frequency = (operator.frequency_slopes(pairs.eigenvalues, values) * products).sum(axis=0)
    with np.errstate(all="ignore"):
        return operator.comm.bcast(-in_frequency / (linear.in_lambda[0] * products).sum(axis=0))


def _left_vectors(
    operator: Operator, values: np.ndarray, pairs: Eigenpairs, factors: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """A lossless guide is Hermitian as a rule, and y is then the conjugate of x. Else each takes a factorisation."""
    comm = operator.comm
    left = pairs.vectors.conj()
    residuals = column_norms(comm, operator.weighted(factors, left, transpose=True))
    is_lacking = comm.bcast(residuals > _LEFT_ERROR * (operator.norms @ sizes) * column_norms(comm, left))
    with Factorization(operator) as factorization:
        for index in np.flatnonzero(is_lacking):
            eigenvalue = pairs.eigenvalues[index]
            offsets = _BESIDE * (abs(eigenvalue) or 1)
            factorization.factor_near(eigenvalue, values, offsets, lean=False, may_rescale=False)
            left[:, [index]] = factorization.solve(left[:, [index]], transpose=True)
    return left
