"""A distributed orthonormal basis V, with the projections VᴴAⱼV kept up to date."""

import numpy as np
from scipy.linalg.blas import zgemm

from branchpoint import limits
from branchpoint.parallel import column_norms, total
from branchpoint.problem.operator import Operator
from branchpoint.problem.sparse import times

# Keeping AⱼV halves the sparse products, which cost more than the solves; but memory is for the factors first.
_IMAGE_SHARE_OF_MEMORY = 0.08


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """leftᴴ right, without the conjugated copy that NumPy would make."""
    if not left.size or not right.size:
        return np.zeros((left.shape[1], right.shape[1]), complex)
    return zgemm(1, left, right, trans_a=2)


def _combine(block: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """block @ coefficients, column-major."""
    return (coefficients.T @ block.T).T


def _with_columns(storage: np.ndarray, first: int, block: np.ndarray) -> np.ndarray:
    """Spare columns cost nothing until they are written."""
    last = first + block.shape[1]
    if last > storage.shape[1]:
        storage, kept = np.empty((len(block), max(2 * last, 160)), complex, order="F"), storage
        storage[:, :first] = kept[:, :first]
    storage[:, first:last] = block
    return storage


class Basis:
    """Each rank holds its own rows. All methods are collective.

    `observations[j]` is WᴴAⱼV, for a few further vectors W that `observe` sets.
    """

    def __init__(self, operator: Operator, observers: int = 0) -> None:
        self.operator, self.comm, self.size = operator, operator.comm, 0
        self._first = observers  # W stands before V, so that one product serves both
        self._storage = np.empty((operator.matrices[0].getLocalSize()[0], observers), complex, order="F")
        spans = [traits.span for traits in operator.traits]
        self._images: list[np.ndarray] | None = (
            [np.empty((s.stop - s.start, 0), complex) for s in spans] if observers else None
        )
        self._image_budget = self.comm.bcast(_IMAGE_SHARE_OF_MEMORY * limits.machine_memory())
        self.projections = np.zeros((len(operator.matrices), 0, 0), complex)
        self.observations = np.zeros((len(operator.matrices), observers, 0), complex)

    @property
    def _vectors(self) -> np.ndarray:
        return self._storage[:, self._first : self._first + self.size]

    @property
    def is_whole(self) -> bool:
        return self.size >= self.operator.free_sizes[1]

    def observe(self, observers: np.ndarray) -> None:
        self._storage[:, : self._first] = observers
        if self.size:
            images = (times(matrix, observers.conj(), transpose=True).conj() for matrix in self.operator.matrices)
            self.observations = total(self.comm, [_inner(image, self._vectors) for image in images])

    def restart(self, coordinates: np.ndarray) -> None:
        """Keep only the span of these combinations."""
        block, self.size = self.lift(coordinates), 0
        self.projections, self.observations = self.projections[:, :0, :0], self.observations[:, :, :0]
        for column in block.T:  # one by one, since nearly dependent columns would be dropped as a block
            self.append(column[:, None])

    def lift(self, coordinates: np.ndarray) -> np.ndarray:
        """V times coordinates, which may date from when V was smaller."""
        return _combine(self._vectors[:, : len(coordinates)], coordinates)

    def project(self, block: np.ndarray) -> np.ndarray:
        return total(self.comm, _inner(self._vectors, block))

    def residuals(self, loads: np.ndarray) -> np.ndarray:
        """Σ AⱼV loads[j], from the kept products if there are any."""
        if self._images is None:
            return self.operator.apply([self.lift(load) for load in loads])
        result = np.zeros((len(self._storage), loads.shape[2]), complex, order="F")
        for images, load, traits in zip(self._images, loads, self.operator.traits, strict=True):
            result[traits.span] += _combine(images[:, : len(load)], load)
        return result

    def orthonormal(self, block: np.ndarray) -> np.ndarray:
        """What is new in the block. A second pass recovers any digits that cancellation cost the first."""
        for least in (1e-13, 0.3):
            before = column_norms(self.comm, block)
            if self.size:
                block = block - self.lift(self.project(block))
            gram = total(self.comm, _inner(block, block))
            lengths = np.sqrt(np.diag(gram).real)
            scales = np.where(lengths > least * before, 1 / np.maximum(lengths, 1e-300), 0)
            squares, mixtures = self.comm.bcast(np.linalg.eigh(gram * np.outer(scales, scales)))
            kept = squares > max(least**2, 1e-14)
            block = self.operator.admissible(
                _combine(block, scales[:, None] * mixtures[:, kept] / np.sqrt(squares[kept]))
            )
            if self.comm.bcast(bool((lengths > 0.1 * before).all() and (squares > 1e-3).all())):
                break
        return block

    def append(self, block: np.ndarray) -> None:
        block = self.orthonormal(block)[:, : self.operator.free_sizes[1] - self.size]
        old, new, first = self.size, self.size + block.shape[1], self._first
        self._storage, self.size = _with_columns(self._storage, first + old, block), new
        if self._images and self.comm.allreduce(16 * new * sum(map(len, self._images))) > self._image_budget:
            self._images = None
        projections = np.pad(self.projections, ((0, 0), (0, new - old), (0, new - old)))
        observations = np.pad(self.observations, ((0, 0), (0, 0), (0, new - old)))
        for j, (matrix, traits) in enumerate(zip(self.operator.matrices, self.operator.traits, strict=True)):
            image = times(matrix, block)[traits.span]
            if self._images:
                self._images[j] = _with_columns(self._images[j], old, image)
            products = total(self.comm, image.conj().T @ self._storage[traits.span, : first + new]).conj().T
            observations[j, :, old:], projections[j, :, old:] = products[:first], products[first:]
            if traits.sign:
                projections[j, old:, :old] = traits.sign * projections[j, :old, old:].conj().T
            else:
                image = times(matrix, block.conj(), transpose=True)[traits.span]
                projections[j, old:, :old] = total(self.comm, image.T @ self._vectors[traits.span, :old])
        self.projections, self.observations = projections, observations
