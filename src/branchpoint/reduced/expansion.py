"""Newton's method for an invariant pair of the small model, and its Taylor series in any number of parameters.

One eigenvalue gives the paper's bordered matrix; a group gives its block form.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from branchpoint.errors import NumericalError
from branchpoint.reduced.model import Pair, SmallModel
from branchpoint.series.jet import Monomials, monomials

_NEWTON_STEPS = 10


class LostPairError(NumericalError):
    """Newton's method left the group of eigenvalues that it was following."""


class Linearisation:
    """The factorised derivative of Σ K_k X Sᵏ with respect to X and S, bordered by a normalisation.

    With U = [δX; δS] it reads Σ Z_k U Sᵏ. Once S is triangular, that is one bordered system for each column of U.
    """

    def __init__(self, model: SmallModel, matrices: np.ndarray, pair: Pair) -> None:
        self.unit = max(abs(pair.mean), model.spread)
        degree, size, count = model.degree, model.size, pair.size
        self.pair = _normalised(pair, size, degree, self.unit)
        self._powers = powers = _powers(self.pair.matrix / self.unit, degree)
        chain = self.pair.vectors @ powers

        self._blocks = blocks = np.zeros((degree + 1, size + count, size + count), complex)
        scaled = matrices * (self.unit ** np.arange(degree + 1))[:, None, None]
        sizes = np.abs(scaled.real) + np.abs(scaled.imag)
        self._scale = sizes.max() or 1.0
        self.residual, self._rounding = (scaled @ chain).sum(axis=0), (sizes @ np.abs(chain)).sum(axis=0)
        np.divide(scaled, self._scale, out=blocks[:, :size, :size])
        blocks[:degree, size:, :size] = chain[:degree].conj().transpose(0, 2, 1)
        for k in range(degree):
            blocks[k, :, size:] = (blocks[k + 1 :, :, :size] @ chain[: degree - k]).sum(axis=0)
        self._factors = [
            lapack.zgetrf(np.tensordot(powers[:, c, c], blocks, 1).T, overwrite_a=True)[:2] for c in range(count)
        ]

    def rounding_samples(self) -> np.ndarray:
        """A few residuals of the size that rounding leaves."""
        phases = np.random.default_rng(0).random((3, *self._rounding.shape))
        return np.finfo(float).eps * self._rounding * np.exp(2j * np.pi * phases)

    def correction(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes of X and S that cancel each of a stack of residuals."""
        many, size, count = residuals.shape
        solution = np.zeros((count, size + count, many), complex)
        solution[:, :size] = residuals.T / -self._scale
        for column, factors in enumerate(self._factors):
            if column:
                earlier = np.tensordot(self._powers[1:, :column, column], solution[:column], 1)
                solution[column] -= (self._blocks[1:] @ earlier).sum(axis=0)
            solution[column] = lapack.zgetrs(*factors, solution[column], trans=1)[0]
        return solution.T[:, :size], solution.T[:, size:] * self.unit


def _normalised(pair: Pair, size: int, degree: int, unit: float) -> Pair:
    """The same pair with S triangular and [X; XS; …] orthonormal. X alone may be singular: distinct eigenvalues of
    a polynomial problem can share an eigenvector."""
    vectors = np.zeros((size, pair.size), complex)
    vectors[: len(pair.vectors)] = pair.vectors  # the basis may have grown since
    stack = (vectors @ _powers(pair.matrix / unit, degree - 1)).reshape(-1, pair.size)
    if pair.size == 1:
        return Pair(vectors / np.linalg.norm(stack), pair.matrix)
    triangle = np.linalg.qr(stack, mode="r")
    inverse, shift = np.linalg.inv(triangle), pair.mean * np.eye(pair.size)
    matrix, _, _, rotation, *_ = lapack.zgees(lambda _: 0, triangle @ (pair.matrix - shift) @ inverse)
    return Pair(vectors @ inverse @ rotation, matrix + shift)


def _powers(matrix: np.ndarray, highest: int) -> np.ndarray:
    result = np.empty((highest + 1, *matrix.shape), complex)
    result[0] = np.eye(len(matrix))
    for k in range(highest):
        result[k + 1] = result[k] @ matrix
    return result


def correct(model: SmallModel, pair: Pair, values: np.ndarray) -> Linearisation:
    """The pair at these values, to rounding, from a nearby one."""
    matrices, previous = model.combined(model.weights.at(values)), np.inf
    for _ in range(_NEWTON_STEPS):
        try:
            with np.errstate(all="ignore"):
                linear = Linearisation(model, matrices, pair)
                (vectors,), (matrix,) = linear.correction(linear.residual[None])
                change = float(np.hypot(np.linalg.norm(vectors), np.linalg.norm(matrix) / linear.unit))
        except np.linalg.LinAlgError:
            break
        if not change < min(1.0, 2 * previous + 1e-6):
            break
        pair = Pair(linear.pair.vectors + vectors, linear.pair.matrix + matrix)
        if change < 1e-9 or 0.3 * previous < change < 1e-6:
            linear.pair = pair
            return linear
        previous = change
    raise LostPairError("the group of eigenvalues could not be followed")


@dataclass(frozen=True)
class Expansion:
    """X and S as series in z, where ν = values + directions @ z. `loads[n]` gives the residual of coefficient n."""

    model: SmallModel
    linear: Linearisation
    basis: Monomials
    vectors: np.ndarray
    matrix: np.ndarray
    loads: np.ndarray

    def at(self, offset: np.ndarray) -> Pair:
        return Pair(self.basis.evaluate(self.vectors, offset), self.basis.evaluate(self.matrix, offset))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The size of each coefficient, where the pair itself has size 1."""
        sizes = np.maximum(_norms(self.vectors), _norms(self.matrix) / self.model.spread)
        sizes[0] = 1
        return sizes

    @cached_property
    def errors(self) -> np.ndarray:
        """The error of each coefficient of X against the full operator, on the same scale."""
        return _norms(self.model.sketch(self.loads))

    def radius(self) -> float:
        """The distance in z at which some term is as large as the pair."""
        with np.errstate(divide="ignore"):
            return float(np.min(self.sizes[1:] ** (-1 / self.basis.degrees[1:]), initial=np.inf))


def _norms(stack: np.ndarray) -> np.ndarray:
    return np.linalg.norm(stack, axis=(1, 2))


def expand(
    model: SmallModel, linear: Linearisation, values: np.ndarray, directions: np.ndarray, order: int
) -> Expansion:
    basis, pair, degree = monomials(directions.shape[1], order), linear.pair, model.degree
    weights = model.weights.series(values, directions, basis)
    matrix = np.zeros((len(basis), pair.size, pair.size), complex)
    chain = np.zeros((len(basis), degree + 1, *pair.vectors.shape), complex)  # the series of X, XS, XS², …
    loads = np.zeros((len(basis), weights.shape[2], *pair.vectors.shape), complex)
    matrix[0], chain[0, 0] = pair.matrix, pair.vectors
    flat, by_term = chain.reshape(len(basis), degree + 1, -1), weights.transpose(0, 2, 1)

    def update(level: int) -> None:
        block = basis.blocks[level]
        for k in range(degree):
            chain[block, k + 1] = basis.product(chain[:, k], matrix, level, np.matmul)
        loads[block] = basis.product(by_term, flat, level, np.matmul).reshape(loads[block].shape)

    with np.errstate(all="ignore"):
        update(0)
        for level, block in enumerate(basis.blocks[1:], 1):
            update(level)
            chain[block, 0], matrix[block] = linear.correction((model.matrices @ loads[block]).sum(axis=1))
            update(level)
    if not (np.abs(chain) < 1e140).all():
        raise LostPairError("the series of the group of eigenvalues overflows")
    return Expansion(model, linear, basis, chain[:, 0], matrix, loads)


def natural_step(model: SmallModel, linear: Linearisation, values: np.ndarray, direction: np.ndarray) -> float:
    """The multiple of the direction over which the pair changes by its own size; infinite if it does not change."""
    return expand(model, linear, values, direction[:, None], 3).radius()
