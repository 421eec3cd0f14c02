"""A distributed orthonormal basis V and its test vectors W, with the projections WᴴAⱼV kept up to date."""

import numpy as np
from scipy.linalg.blas import zgemm

from branchpoint.problem.operator import Operator
from branchpoint.reduced.model import ReducedModel
from branchpoint.runtime.parallel import column_norms, memory_share, total
from branchpoint.solvers.balance import WHOLE_SPACE
from branchpoint.solvers.factorization import Factorization

SKETCH_ROWS = 10
# Keeping AⱼV halves the sparse products, which cost more than the solves; but memory is for the factors first.
_IMAGE_SHARE_OF_MEMORY = 0.08
# From this size on, a term may do without if its rows are shorter than this, and it fills this share of them.
_LARGE, _LONG_ROW, _THIN = 5000, 20, 0.15
# A search's basis soon has this many vectors. Products that would not fit then are not kept for the first ones either.
_USUAL_SIZE = 48
# From this size on, the transposed solves of W = TᴴV are a large share of the time.
_GALERKIN_FROM = 2500
# With complex symmetric terms, W = V takes a larger basis. The solves that it saves repay that from this size on.
_GALERKIN_FROM_IF_COMPLEX = 50_000
# An array of vectors starts with room for so many entries, within these numbers of columns.
_ROOM_IN_ENTRIES = 10**7
_ROOM_IN_COLUMNS = (160, 420)
# A vector is new if this share of it lies outside the basis: in a first pass anything above rounding, in a second most.
_NEW_SHARES = (1e-13, 0.3)


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """leftᴴ right, without the conjugated copy that NumPy would make."""
    if not left.size or not right.size:
        return np.zeros((left.shape[1], right.shape[1]), complex)
    return zgemm(1, left, right, trans_a=2)


def _combine(block: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """block @ coefficients, column-major, for as many columns as there are coefficients."""
    return (coefficients.T @ block[:, : len(coefficients)].T).T


def _with_columns(storage: np.ndarray, first: int, block: np.ndarray) -> np.ndarray:
    """Spare columns cost nothing until they are written."""
    last = first + block.shape[1]
    if last > storage.shape[1]:
        kept = storage
        room = np.clip(_ROOM_IN_ENTRIES // max(len(block), 1), *_ROOM_IN_COLUMNS)
        storage = np.empty((len(block), max(2 * last, room)), complex, order="F")
        storage[:, :first] = kept[:, :first]
    storage[:, first:last] = block
    return storage


def _suits_galerkin(operator: Operator, is_two_sided: bool) -> bool:
    """A complex symmetric term is the sum of two real ones, so it suits as a Hermitian one does."""
    if operator.size >= _GALERKIN_FROM_IF_COMPLEX:
        return all(traits.is_mirrored for traits in operator.traits)
    is_worthwhile = is_two_sided or operator.size >= _GALERKIN_FROM
    return is_worthwhile and all(traits.sign for traits in operator.traits)


def _worth_keeping(operator: Operator, is_galerkin: bool) -> list[int]:
    """Return the terms whose products AⱼV cost less to keep than to compute again. Collective.

    Galerkin's projection of a Hermitian term reads them only for the residuals.
    """
    if not is_galerkin or operator.size < _LARGE:
        return list(operator.terms)
    heights = total(operator.comm, np.array([len(operator.column_scales[each.rows]) for each in operator.traits]))
    is_cheap = np.array([each.sign != 0 and each.row_length < _LONG_ROW for each in operator.traits])
    return np.flatnonzero(~is_cheap | (heights < _THIN * operator.size)).tolist()


class Basis:
    """The trial basis V and the test basis W of a Petrov–Galerkin projection. All methods are collective.

    V is orthonormal, and each rank holds its own rows. W is TᴴV, for the factorised inverse T, so that neither the
    order nor the scale of the equations matters. A large operator whose terms are all Hermitian or skew-Hermitian takes
    W = V, which is Galerkin's projection, and so does a very large one with complex symmetric terms. So does a smaller
    Hermitian one whose basis `is_two_sided`, since the same vectors then serve as left ones. Such a basis is large, and
    does without the products AⱼV. For a very small operator, V and W are the identity.
    """

    def __init__(self, operator: Operator, factorization: Factorization, *, is_two_sided: bool = False) -> None:
        self.operator = operator
        self.comm = operator.comm
        self.factorization = factorization
        self.size = 0
        self.is_identity = self.is_identity_for(operator)
        self.is_galerkin = self.is_identity or _suits_galerkin(operator, is_two_sided)
        self._filled = [traits.rows for traits in operator.traits]
        self._vectors = np.empty((operator.local_size, 0), complex)
        # The sketch's rows stand before W, so that one product serves both.
        self._tests = np.zeros((operator.local_size, SKETCH_ROWS), complex, order="F")
        self._images = {term: self._vectors[self._filled[term]] for term in _worth_keeping(operator, self.is_galerkin)}
        self._image_budget = 0.0 if is_two_sided else _IMAGE_SHARE_OF_MEMORY * memory_share(self.comm)
        self._products = np.zeros((len(self._filled), SKETCH_ROWS, 0), complex)
        self._lengths = np.zeros((2, len(self._filled), 0))
        self.retest()
        if self.is_identity:
            self._extend(np.eye(operator.local_size, operator.size, operator.first_row, dtype=complex))

    @staticmethod
    def is_identity_for(operator: Operator) -> bool:
        return operator.size <= WHOLE_SPACE

    @property
    def is_whole(self) -> bool:
        """Whether V spans the whole space, so that the reduced model is exact."""
        return self.size >= self.operator.size

    @property
    def _own(self) -> np.ndarray:
        return self._tests[:, SKETCH_ROWS:] if self.is_galerkin else self._vectors

    def reduced_model(self, spread: float) -> ReducedModel:
        """Return a copy of the projected matrices as they are now."""
        matrices = self._products[:, SKETCH_ROWS:].copy()
        sketches = self._products[:, :SKETCH_ROWS].copy()
        if self.is_whole:  # no residual lies outside the whole space
            sketches[:] = 0
        return ReducedModel(
            self.operator.weights, matrices, sketches, spread, lengths=None if self.is_identity else self._lengths
        )

    def retest(self) -> None:
        """Make the sketch and the test vectors anew, for a new factorisation."""
        if self.is_identity:
            return
        rows = self.operator.random_fields(SKETCH_ROWS, seed=4) / np.sqrt(SKETCH_ROWS)
        if not self.is_galerkin:
            rows = np.hstack([rows, self._own[:, : self.size].conj()])
        tests = self.factorization.solve(rows, transpose=True).conj()
        self._tests = _with_columns(self._tests, 0, tests)
        if self.size:
            self._products, self._lengths = self._products.copy(), self._lengths.copy()
            self._products[:, : tests.shape[1]] = [self._rows(j, tests, self.size) for j in range(len(self._filled))]
            if not self.is_galerkin:
                self._lengths[0] = self._weighted_lengths(tests[:, SKETCH_ROWS:], self.operator.row_sums)

    def lift(self, coordinates: np.ndarray) -> np.ndarray:
        """Return V times these coordinates, as local rows. The coordinates may date from when V was smaller."""
        return _combine(self._own, coordinates)

    def lift_left(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the full-size left vectors y = W̄c, for which yᵀAⱼV = cᵀ(WᴴAⱼV)."""
        return _combine(self._tests[:, SKETCH_ROWS:], coordinates.conj()).conj()

    def project(self, block: np.ndarray) -> np.ndarray:
        """Return Vᴴ times a block of local rows, shape (r, columns)."""
        return total(self.comm, _inner(self._own[:, : self.size], block))

    def project_left(self, block: np.ndarray, first: int = 0) -> np.ndarray:
        """Return Wᴴ times a block of local rows, for the columns of W from the `first` on."""
        return total(self.comm, _inner(self._tests[:, SKETCH_ROWS + first : SKETCH_ROWS + self.size], block))

    def residuals(self, residual_coefficients: np.ndarray) -> np.ndarray:
        """Return Σⱼ AⱼV cⱼ as local rows, for coefficients of shape (J, r, columns)."""
        if others := [term for term in self.operator.terms if term not in self._images]:
            result = self.operator.apply(map(self.lift, residual_coefficients[others]), terms=others)
        else:
            result = np.zeros((self.operator.local_size, residual_coefficients.shape[2]), complex, order="F")
        for term, images in self._images.items():
            result[self._filled[term]] += _combine(images, residual_coefficients[term])
        return result

    def left_residuals(self, left_coefficients: np.ndarray) -> np.ndarray:
        """Return Σⱼ AⱼᵀW̄ cⱼ as local rows, for coefficients of shape (J, r, columns)."""
        return self.both_residuals(left_coefficients[:, :, :0], left_coefficients)[1]

    def both_residuals(
        self, residual_coefficients: np.ndarray, left_coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the right residuals, and the left ones Σⱼ AⱼᵀW̄ cⱼ.

        With Hermitian or skew-Hermitian terms, one pass over the stored products AⱼV gives both.
        """
        signs = np.array([traits.sign for traits in self.operator.traits])
        if self.is_galerkin and not self.is_identity and signs.all():
            both = self.residuals(
                np.concatenate([residual_coefficients, signs[:, None, None] * left_coefficients.conj()], axis=2)
            )
            return both[:, : residual_coefficients.shape[2]], both[:, residual_coefficients.shape[2] :].conj()
        return self.residuals(residual_coefficients), self.operator.apply(
            map(self.lift_left, left_coefficients), transpose=True
        )

    def orthonormal(self, block: np.ndarray) -> np.ndarray:
        """Return an orthonormal basis of what is new in the block, by block Gram–Schmidt.

        A second pass recovers any digits that cancellation cost the first.
        """
        for least in _NEW_SHARES:
            before = column_norms(self.comm, block)
            if self.size:
                block = block - self.lift(self.project(block))
            gram = total(self.comm, _inner(block, block))
            lengths = np.sqrt(np.diag(gram).real)
            scales = np.where(lengths > least * before, 1 / np.maximum(lengths, 1e-300), 0)
            squares, mixtures = self.comm.bcast(np.linalg.eigh(gram * np.outer(scales, scales)))
            kept = squares > max(least**2, 1e-14)  # the Gram matrix knows nothing finer
            block = _combine(block, scales[:, None] * mixtures[:, kept] / np.sqrt(squares[kept]))
            if self.comm.bcast(bool((lengths > 0.1 * before).all() and (squares > 1e-3).all())):
                break
        return block

    def append(self, block: np.ndarray) -> None:
        """Add what is new in a block of local rows to V."""
        if not self.is_whole and (block := self.orthonormal(block)[:, : self.operator.size - self.size]).shape[1]:
            self._extend(block)

    def truncate(self, size: int) -> None:
        """Drop the latest vectors."""
        self.size = size
        self._lengths = self._lengths[:, :, :size]
        self._products = self._products[:, : SKETCH_ROWS + size, :size]

    def _extend(self, block: np.ndarray) -> None:
        """Add orthonormal columns to V, and the new rows and columns to each WᴴAⱼV."""
        old, new = self.size, self.size + block.shape[1]
        tests = block if self.is_galerkin else self.factorization.solve(block.conj(), transpose=True).conj()
        if not self.is_galerkin:
            self._vectors = _with_columns(self._vectors, old, block)
        self._tests = _with_columns(self._tests, SKETCH_ROWS + old, tests)
        self.size = new
        if self._images:
            image_bytes = 16 * max(new, _USUAL_SIZE) * self.comm.allreduce(sum(map(len, self._images.values())))
            self._images = self._images if image_bytes <= self._image_budget else {}
        products = np.pad(self._products, ((0, 0), (0, new - old), (0, new - old)))
        for j, (traits, whole) in enumerate(zip(self.operator.traits, self.operator.images(block), strict=True)):
            rows = traits.rows
            image = whole[rows]
            if j in self._images:
                self._images[j] = _with_columns(self._images[j], old, image)
            products[j, :, old:] = total(self.comm, image.conj().T @ self._tests[rows, : SKETCH_ROWS + new]).conj().T
            square = products[j, SKETCH_ROWS:]
            if old:
                mirrored = self.is_galerkin and traits.sign
                square[old:, :old] = mirrored * square[:old, old:].conj().T if mirrored else self._rows(j, tests, old)
        lengths = [
            self._weighted_lengths(tests, self.operator.row_sums),
            self._weighted_lengths(block, self.operator.column_sums),
        ]
        self._products = products
        self._lengths = np.concatenate([self._lengths, lengths], axis=2)

    def _rows(self, term: int, tests: np.ndarray, columns: int) -> np.ndarray:
        """testsᴴ Aⱼ V, for the first columns of V."""
        rows = self._filled[term]
        if term in self._images:
            return total(self.comm, _inner(tests[rows], self._images[term][:, :columns]))
        image = self.operator.times(term, tests.conj(), transpose=True)[rows]
        return total(self.comm, image.T @ self._own[rows, :columns])

    def _weighted_lengths(self, block: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.sqrt(total(self.comm, weights @ (block.real**2 + block.imag**2)))
