"""The branches at one of the user's values, as the reduced model has them."""

from dataclasses import dataclass

import numpy as np

from branchpoint.reduced.eigenspaces import Eigenspace
from branchpoint.search.branches.step import Branches

# A copy's rate is an eigenvalue of the matrix of slopes, if it is within this share of that matrix's own spread of one.
_NEAR_AN_EIGENVALUE = 1e-2


@dataclass(frozen=True)
class Stop:
    """The branches in these `columns` at the value with this `index`. There are k of them.

    Attributes
    ----------
    eigenvalues, errors, rates
        Shapes (k,), (k,) and (parameters, k). A defective eigenvalue has NaN for its rates.
    right, left
        The coordinates of the vectors, shape (r, k), with Yᵀ(∂L/∂λ)X = I among the copies of each eigenvalue.
    bases
        For each branch, the right and the left basis of its whole eigenspace. None if that is defective.
    factors, in_lambda, sizes
        The fⱼ, their derivatives in λ, and the sizes at which they are rounded, shape (k, J).
    """

    index: int
    columns: np.ndarray
    eigenvalues: np.ndarray
    errors: np.ndarray
    rates: np.ndarray
    right: np.ndarray
    left: np.ndarray
    bases: list[tuple[np.ndarray, np.ndarray] | None]
    factors: np.ndarray
    in_lambda: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, index: int, columns: np.ndarray, branches: Branches) -> "Stop":
        eigenspaces = branches.eigenspaces
        spaces = branches.spaces
        firsts = [space.columns[0] for space in spaces]
        left = np.zeros((len(eigenspaces.left), len(spaces)), complex)
        for own in np.unique(branches.indices):
            members = branches.indices == own
            space = eigenspaces.spaces[own]
            duals = np.linalg.pinv(branches.coefficients[space.columns][:, members])
            left[:, members] = eigenspaces.left[:, space.columns] @ duals.T
        rates = [_rates(space, branches.coefficients[space.columns, branch]) for branch, space in enumerate(spaces)]
        return cls(
            index=index,
            columns=columns,
            eigenvalues=branches.eigenvalues,
            errors=np.array([space.radius for space in spaces]),
            rates=np.array(rates).T,
            right=branches.vectors,
            left=left,
            bases=[
                None if each.is_defective else (eigenspaces.right[:, each.columns], eigenspaces.left[:, each.columns])
                for each in spaces
            ],
            factors=eigenspaces.factors[firsts],
            in_lambda=eigenspaces.in_lambda[firsts],
            sizes=eigenspaces.sizes[firsts],
        )


def _rates(space: Eigenspace, coefficients: np.ndarray) -> np.ndarray:
    """Return dλ/dν for each parameter, of the copy that has this vector in its eigenspace."""
    if space.is_defective:
        return np.full(len(space.slopes), complex(np.nan, np.nan))
    rates = np.vecdot(coefficients, space.slopes @ coefficients) / np.vdot(coefficients, coefficients)
    for parameter, slopes in enumerate(space.slopes if space.multiplicity > 1 else ()):
        exact = np.linalg.eigvals(slopes)
        misses = np.abs(exact - rates[parameter])
        if misses.min() <= _NEAR_AN_EIGENVALUE * misses.max():
            rates[parameter] = exact[misses.argmin()]
    return rates
