"""What becomes of the modes round a closed path: their permutation, and their geometric phases."""

import numpy as np

from branchpoint.results.sweep import BranchVectors
from branchpoint.series.assignment import matched_pairs

# Two eigenvalues are the same within so many of their errors, and two vectors parallel within this.
_SAME = 10
_PARALLEL = 1e-4
_APART = 1e3


def permutation_and_phases(
    eigenvalues: np.ndarray, errors: np.ndarray, vectors: BranchVectors
) -> tuple[list[int | None], np.ndarray]:
    """Return the column at whose first value each column ends, and each branch's geometric phase.

    After one turn, the vector of branch j is cⱼ times the first vector of its successor. Each cⱼ depends on how those
    were scaled, but their product round a cycle of the permutation does not. That product is exp(iγ). The phase γ is
    NaN if a branch of the cycle was not followed, or if its vector turns within a multiple eigenvalue.
    """
    first = vectors.transported(0)
    last = vectors.transported(len(eigenvalues) - 1)
    products = last.T @ first.conj()
    lengths = np.linalg.norm(first, axis=0)
    cosines = np.abs(products) / np.outer(np.linalg.norm(last, axis=0), lengths)
    is_same = np.abs(eigenvalues[-1, :, None] - eigenvalues[0]) <= _SAME * (errors[-1, :, None] + errors[0])
    permutation: list[int | None] = [None] * len(lengths)
    factors = np.full(len(lengths), complex(np.nan, np.nan))
    for column, successor in zip(*matched_pairs(np.where(is_same, 1 - cosines, _APART)), strict=True):
        if is_same[column, successor]:
            permutation[column] = int(successor)
            if cosines[column, successor] >= 1 - _PARALLEL**2 / 2:
                factors[column] = products[column, successor] / lengths[successor] ** 2
    return permutation, np.array([_phase(permutation, factors, column) for column in range(len(lengths))])


def _phase(permutation: list[int | None], factors: np.ndarray, column: int) -> complex:
    product = factors[column]
    later = permutation[column]
    while later is not None and later != column:
        product *= factors[later]
        later = permutation[later]
    phase = complex(-1j * np.log(product))
    # A change of sign is π, on whichever side of the cut its rounding falls.
    return phase + 2 * np.pi if phase.real < -np.pi + _PARALLEL else phase
