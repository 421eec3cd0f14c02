"""The Petermann factor K = ‖x‖²‖y‖²/|yᴴMx|² of a mode of A − λM, in the norm of M (Petermann 1979).

It is 1 for a Hermitian problem, and grows without bound towards an exceptional point. It needs a norm, so it is not
defined unless L is linear in λ, and M is a multiple of a Hermitian, positive semidefinite matrix.
"""

import numpy as np

from branchpoint.problem.operator import Operator
from branchpoint.problem.polynomial import PolynomialWeights

_HERMITIAN_TO = 1e-9


def is_linear(operator: Operator) -> bool:
    return isinstance(operator.weights, PolynomialWeights) and operator.weights.degree == 1


def is_a_norm(gram: np.ndarray) -> bool:
    """Tell whether a Gram matrix of M is a multiple of a Hermitian, positive semidefinite one."""
    diagonal = np.diag(gram)
    largest = diagonal[np.abs(diagonal).argmax()]
    if not abs(largest) > 0:
        return False
    scales = np.sqrt(np.maximum(np.abs(diagonal / largest), _HERMITIAN_TO**2))
    scaled = gram / largest / np.outer(scales, scales)
    is_hermitian = np.abs(scaled - scaled.conj().T).max() <= _HERMITIAN_TO
    return bool(is_hermitian and np.linalg.eigvalsh(scaled)[0] >= -_HERMITIAN_TO * len(gram))


def petermann_factor(of_right: np.ndarray, of_left: np.ndarray) -> float:
    """Return K from the Gram matrices of one eigenvalue's bases, which satisfy YᵀMX = ±I.

    For a multiple eigenvalue, that is the squared norm of its spectral projector, which no choice of vectors changes.
    """
    return float(np.abs(np.linalg.eigvals(of_right @ of_left)).max())
