"""The distributed basis V, grown by block solves with one factorisation."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import zgemm

from branchpoint.parallel import column_norms, on_root, total
from branchpoint.problem.operator import Operator
from branchpoint.problem.sparse import times
from branchpoint.reduced.model import SmallModel, natural_spread
from branchpoint.solvers.factorization import Factorization

# Up to this size the basis is the whole space, and the small model is exact.
_WHOLE_SPACE = 32
_BLOCK_WIDTH = 8
_SKETCH_ROWS = 12
_LARGEST_BASIS = 400


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """leftᴴ right, without the conjugated copy that NumPy would make."""
    if not left.size or not right.size:
        return np.zeros((left.shape[1], right.shape[1]), complex)
    return zgemm(1, left, right, trans_a=2)


def _combine(block: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """block @ coefficients, column-major."""
    return (coefficients.T @ block.T).T


class Subspace:
    """An orthonormal basis with its small model. All methods are collective."""

    def __init__(
        self,
        operator: Operator,
        values: np.ndarray,
        target: complex,
        count: int,
        reach: float = np.inf,
        most_factorizations: int | None = None,
    ) -> None:
        """Starts from rough versions of the `count` modes nearest the target."""
        operator.weights.require_regular(values)
        self.operator, self.comm = operator, operator.comm
        self._most_factorizations = most_factorizations or np.inf
        self._factorization = Factorization(operator)
        self._storage = np.empty((operator.matrices[0].getLocalSize()[0], 128), complex, order="F")
        self._spread, self.size = 1.0, 0
        self._projections = np.zeros((len(operator.matrices), 0, 0), complex)
        self._probes: np.ndarray | None = None
        try:
            self._factor(target, values, reach, single=True)
            self._append(operator.all_fields() if operator.free_sizes[1] <= _WHOLE_SPACE else self._smooth(count))
            matrices = self.model.combined(operator.weights.at(values))
            self._spread = reach if np.isfinite(reach) else on_root(self.comm, lambda: natural_spread(matrices, target, count))
        except BaseException:
            self._factorization.destroy()
            raise

    @property
    def basis(self) -> np.ndarray:
        return self._storage[:, : self.size]

    @property
    def is_whole(self) -> bool:
        return self.size >= self.operator.free_sizes[1]

    @property
    def model(self) -> SmallModel:
        return SmallModel(self.operator.weights, self._projections, self._sketches * (not self.is_whole), self._spread)

    def rescale(self, spread: float) -> None:
        self._spread = spread

    def _factor(self, target: complex, values: np.ndarray, reach: float, *, single: bool) -> None:
        operator = self.operator
        self._shift, self._values = self._factorization.factor_near(target, values, reach, single=single), values
        self.factored_weights = operator.weights.of_terms(self._shift, values)
        rows = operator.random_fields(_SKETCH_ROWS, seed=4) / np.sqrt(_SKETCH_ROWS)
        self._sketch_rows = self._factorization.solve(rows, transpose=True).conj()
        self._sketches = np.zeros((len(operator.matrices), _SKETCH_ROWS, self.size), complex)
        if self.size:
            images = (times(matrix, self._sketch_rows.conj(), transpose=True).conj() for matrix in operator.matrices)
            self._sketches = total(self.comm, [_inner(image, self.basis) for image in images])

    def refactor(self, eigenvalue: complex, values: np.ndarray) -> bool:
        """Move the factorisation to where convergence has stalled, unless the budget or the basis is used up."""
        if self.operator.factorizations >= self._most_factorizations or self.size >= _LARGEST_BASIS or self.is_whole:
            return False
        self._factor(eigenvalue + 0.02j * self._spread, values, self._spread, single=False)
        return True

    def _smooth(self, count: int) -> np.ndarray:
        """Random fields after two steps of inverse iteration."""
        operator = self.operator
        table = operator.weights.at(self._values)
        away = self._shift + 1e-3 * (abs(self._shift) or 1)  # ∂L/∂λ may vanish at the shift itself
        slope = np.polynomial.polynomial.polyval(away, np.polynomial.polynomial.polyder(table))
        block = operator.random_fields(min(max(count, _BLOCK_WIDTH), operator.free_sizes[1]), seed=5)
        for _ in range(2):
            images = self._factorization.solve(operator.apply([block * weight for weight in slope]))
            images = self._orthonormal(images)
            block = images if images.shape[1] >= 2 else block
        return block

    def probe(self) -> np.ndarray:
        """The coordinates of a random field with entries of unit size, which joins the basis on first use."""
        if self._probes is None:
            field = self.operator.random_fields(1, seed=6)
            self._append(field)
            self._probes = self.project(field)[:, 0]
        return np.pad(self._probes, (0, self.size - len(self._probes)))

    def lift(self, coordinates: np.ndarray) -> np.ndarray:
        return _combine(self._storage[:, : len(coordinates)], coordinates)

    def project(self, block: np.ndarray) -> np.ndarray:
        return total(self.comm, _inner(self.basis, block))

    def residuals(self, loads: np.ndarray) -> np.ndarray:
        """Σ AⱼV loads[j], on the full operator."""
        return self.operator.apply(np.hsplit(self.lift(np.hstack(list(loads))), len(loads)))

    def enrich(self, demands: Sequence[np.ndarray]) -> bool:
        """Add the corrections of the worst residuals. Each is given by its loads, scaled so that 1 is tolerable."""
        if not demands or self.is_whole or self.size >= _LARGEST_BASIS:
            return False
        model = self.model

        def worst_combinations() -> np.ndarray:
            loads = np.concatenate([np.pad(d, ((0, 0), (0, self.size - d.shape[1]), (0, 0))) for d in demands], axis=2)
            _, excess, mixtures = np.linalg.svd(model.sketch(loads), full_matrices=False)
            count = np.clip(np.sum(excess > max(0.5, 1e-4 * excess[0])), 1, _BLOCK_WIDTH)
            return loads @ mixtures[:count].conj().T

        before = self.size
        self._append(self._factorization.solve(self.residuals(on_root(self.comm, worst_combinations))))
        return self.size > before

    def _orthonormal(self, block: np.ndarray) -> np.ndarray:
        """What is new in the block. Each pass recovers the digits that cancellation cost the one before."""
        for least in (1e-13, 0.3):
            block = block / np.maximum(column_norms(self.comm, block), 1e-300)
            if self.size:
                block -= self.lift(self.project(block))
            lengths = column_norms(self.comm, block)
            kept = self.comm.bcast(np.flatnonzero(lengths > least))
            block = np.asfortranarray(block[:, kept] / lengths[kept])
            squares, mixtures = self.comm.bcast(np.linalg.eigh(total(self.comm, _inner(block, block))))
            independent = squares > max(least**2, 1e-14)
            block = self.operator.admissible(_combine(block, mixtures[:, independent] / np.sqrt(squares[independent])))
        return block

    def _append(self, block: np.ndarray) -> None:
        block = self._orthonormal(block)[:, : self.operator.free_sizes[1] - self.size]
        old, new = self.size, self.size + block.shape[1]
        if new > self._storage.shape[1]:
            self._storage, kept = np.empty((len(block), 2 * new), complex, order="F"), self.basis
            self._storage[:, :old] = kept
        self._storage[:, old:new], self.size = block, new
        projections = np.pad(self._projections, ((0, 0), (0, new - old), (0, new - old)))
        sketches = np.pad(self._sketches, ((0, 0), (0, 0), (0, new - old)))
        for j, (matrix, sign) in enumerate(zip(self.operator.matrices, self.operator.adjoint_signs, strict=True)):
            image = times(matrix, block)
            projections[j, :, old:] = self.project(image)
            sketches[j, :, old:] = total(self.comm, _inner(self._sketch_rows, image))
            if sign:
                projections[j, old:, :old] = sign * projections[j, :old, old:].conj().T
            else:
                adjoint_image = times(matrix, block.conj(), transpose=True).conj()
                projections[j, old:, :old] = self.project(adjoint_image)[:old].conj().T
        self._projections, self._sketches = projections, sketches

    def __enter__(self) -> "Subspace":
        return self

    def __exit__(self, *_: object) -> None:
        self._factorization.destroy()
