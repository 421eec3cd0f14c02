"""The left vectors of listed modes, and what follows from them: Petermann factors, and rates in the parameters."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from branchpoint.errors import InputError, NumericalError
from branchpoint.problem.operator import Operator
from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.problem.weights import Linearised
from branchpoint.reduced.petermann import is_a_norm, is_linear, petermann_factor
from branchpoint.runtime.budget import Budget
from branchpoint.runtime.parallel import column_norms, on_root, total
from branchpoint.search.branches.path import Path
from branchpoint.search.branches.run import follow
from branchpoint.search.eigenpairs import eigenpairs_at
from branchpoint.series.assignment import assigned
from branchpoint.solvers.balance import WHOLE_SPACE
from branchpoint.solvers.krylov import Eigenpairs

# A guess is a left vector, if it has this backward error.
_LEFT_ERROR = 1e-10
_VECTOR_ERROR = 1e-9
# Eigenvalues within this share of their size are taken together, in making the left vectors dual to the right ones.
_TOGETHER = 1e-7
# Above this condition number an eigenvalue may be defective, which only its error can tell.
_ILL_CONDITIONED = 1e3
_MODES_AT_ONCE = 16
# So many eigenvalues may lie as far from the centre as the last mode, and take its place in the transpose's list.
_EQUALLY_FAR = 3


@dataclass(frozen=True)
class Adjoints:
    """`left` has whole vectors y with yᵀL = 0 and yᵀ(∂L/∂λ)x = 1, for the right vectors x that were given.

    `rates` has a row for each of the operator's parameters. A defective mode `has_no_scale`. All is NaN for a mode
    whose left vector was not found.
    """

    left: np.ndarray
    petermann: np.ndarray
    rates: np.ndarray
    has_no_scale: np.ndarray


def adjoints_of(
    operator: Operator, values: np.ndarray, pairs: Eigenpairs, unknowns: int, budget: Budget, *, needs_rates: bool
) -> Adjoints:
    """Return the adjoints of these modes, with vectors of so many `unknowns`. Collective. The operator may be rescaled.

    A symmetric or a Hermitian problem has them for nothing. Any other takes a two-sided reduced model, and so do the
    rates, since those of a multiple eigenvalue need all its copies. That model counts its eigenvalues in every round,
    which is slow for a large problem that is no polynomial. So the modes of its transpose are tried first.
    """
    count = len(pairs.eigenvalues)
    if count and not needs_rates:
        linear = operator.weights.linearised(0, pairs.eigenvalues[None], values[None])
        left = _by_symmetry(operator, linear, pairs)
        if left is None:
            left = budget.enforced(lambda: _by_transposing(operator, values, linear, pairs, budget), lambda: None)
        if left is not None and (found := _made_dual(operator, linear.in_lambda[0], pairs, left)):
            return found
    missing = complex(np.nan, np.nan)
    found = Adjoints(
        np.full((unknowns, count), missing),
        np.full(count, np.nan),
        np.full((len(values), count), missing),
        np.zeros(count, bool),
    )
    scales = operator.column_scales[:, None]
    for batch in _batches(pairs.eigenvalues) if count else ():
        if budget.is_spent(operator.comm):
            break
        start = Eigenpairs(pairs.eigenvalues[batch], pairs.vectors[:, batch] * scales / operator.column_scales[:, None])
        try:
            followed = follow(operator, Path(values[None]), start, budget, vector_error=_VECTOR_ERROR, keeps_left=True)
        except (InputError, NumericalError):  # such as a weight with no derivative here; the modes still stand
            continue
        if followed.left_vectors is not None:
            found.left[:, batch] = followed.left_vectors
            found.petermann[batch] = followed.petermann[0]
            found.rates[:, batch] = followed.rates[:, 0]
            found.has_no_scale[batch] = followed.is_defective[0]
    return found


def _copies(eigenvalues: np.ndarray) -> list[np.ndarray]:
    links = np.abs(eigenvalues - eigenvalues[:, None]) <= _TOGETHER * np.abs(eigenvalues).max()
    count, labels = connected_components(links, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _batches(eigenvalues: np.ndarray) -> list[list[int]]:
    """The copies of an eigenvalue stay in one batch."""
    batches: list[list[int]] = [[]]
    for members in _copies(eigenvalues):
        batches += [[]] if len(batches[-1]) >= _MODES_AT_ONCE else []
        batches[-1] += members.tolist()
    return batches


def _are_left(operator: Operator, linear: Linearised, guesses: np.ndarray) -> np.ndarray:
    """Mark the columns that are left vectors, by their backward errors. `linear` has the weights at the modes."""
    sizes = operator.norms @ linear.sizes[0]
    residuals = column_norms(operator.comm, operator.weighted(linear.factors[0, 0], guesses, transpose=True))
    return operator.comm.bcast(residuals <= _LEFT_ERROR * sizes * column_norms(operator.comm, guesses))


def _by_symmetry(operator: Operator, linear: Linearised, pairs: Eigenpairs) -> np.ndarray | None:
    """Return the left vectors, if each is its right one or that one's conjugate."""
    left = np.zeros_like(pairs.vectors)
    is_found = np.zeros(len(pairs.eigenvalues), bool)
    for mirror in (np.conj, np.asarray):
        guesses = mirror(pairs.vectors) / operator.scale_ratios
        fits = _are_left(operator, linear, guesses) & ~is_found
        left[:, fits] = guesses[:, fits]
        is_found |= fits
        if is_found.all():
            return left
    return None


def _by_transposing(
    operator: Operator, values: np.ndarray, linear: Linearised, pairs: Eigenpairs, budget: Budget
) -> np.ndarray | None:
    """Return the left vectors as the modes of Lᵀ, if this way suits the problem and finds them all."""
    is_by_distance = operator.spectrum.free_wavenumber is None
    if isinstance(operator.weights, PolynomialWeights) or operator.size <= WHOLE_SPACE or not is_by_distance:
        return None
    eigenvalues = pairs.eigenvalues
    for count in (len(eigenvalues), len(eigenvalues) + _EQUALLY_FAR):
        with operator.transposed() as transposed:
            try:
                found = eigenpairs_at(transposed, values, count, budget)
            except (InputError, NumericalError):
                return None
            vectors = found.vectors * transposed.column_scales[:, None]
        if len(found.eigenvalues) < len(eigenvalues):
            return None
        left = vectors[:, assigned(np.abs(eigenvalues[:, None] - found.eigenvalues))]
        if _are_left(operator, linear, left).all():
            return left
    return None


def _made_dual(operator: Operator, in_lambda: np.ndarray, pairs: Eigenpairs, left: np.ndarray) -> Adjoints | None:
    """Scale left vectors to the right ones, and return the adjoints if all are well conditioned."""
    comm = operator.comm
    slopes = operator.weighted(in_lambda, pairs.vectors)
    products = comm.bcast(total(comm, left.T @ slopes))
    lengths = comm.bcast(np.outer(column_norms(comm, left), column_norms(comm, slopes)))
    groups = _copies(pairs.eigenvalues)
    # A vector that only looks like a left one, on a fine mesh, is not orthogonal to the other modes.
    is_apart = np.ones(products.shape, bool)
    for members in groups:
        block = np.ix_(members, members)
        is_apart[block] = False
        if not np.linalg.svd(products[block] / np.maximum(lengths[block], 1e-300))[1][-1] * _ILL_CONDITIONED > 1:
            return None
        left[:, members] = left[:, members] @ np.linalg.inv(products[block]).T
    if is_linear(operator) and (np.abs(products) > np.sqrt(_LEFT_ERROR) * lengths)[is_apart].any():
        return None
    petermann = _petermann_factors(operator, in_lambda[:, 0], pairs.vectors, left, groups)
    count = len(petermann)
    return Adjoints(operator.whole_left_vectors(left), petermann, np.zeros((0, count)), np.full(count, False))


def _petermann_factors(
    operator: Operator, weights: np.ndarray, right: np.ndarray, left: np.ndarray, groups: list[np.ndarray]
) -> np.ndarray:
    factors = np.full(right.shape[1], np.nan)
    if not is_linear(operator):
        return factors
    tried = np.hstack([right, operator.random_fields(4, seed=13)])
    ratios = operator.scale_ratios  # the norm is that of the problem's own units
    of_right = total(operator.comm, tried.conj().T @ (operator.weighted(weights, tried) / ratios))
    of_left = total(operator.comm, left.T @ operator.weighted(weights, left.conj() * ratios))
    if on_root(operator.comm, lambda: is_a_norm(of_right)):
        for members in groups:
            block = np.ix_(members, members)
            factors[members] = petermann_factor(of_right[block], of_left[block])
    return operator.comm.bcast(factors)
