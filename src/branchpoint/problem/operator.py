"""The assembled operator L(λ, ν) = Σ fⱼ(λ, ν) Aⱼ, as the solvers see it: without multipliers, and equilibrated.

The matrices Aⱼ are constant, and all dependence on λ and ν lies in the scalar weights fⱼ. For a quadratic problem, fⱼ =
c₀ⱼ(ν) + λ c₁ⱼ(ν) + λ² c₂ⱼ(ν). The paper's matrices and their derivatives are then

    ∂ⁿKᵢ/∂νⁿ = Σⱼ (∂ⁿcᵢⱼ/∂νⁿ) Aⱼ,    i = 0, 1, 2

so no derivative needs a new assembly. `Operator.sum` forms any of them from its weights.
"""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd

import numpy as np

from branchpoint.problem.constraints import Constraints
from branchpoint.problem.elimination import Elimination
from branchpoint.problem.frequency import FrequencySlopes
from branchpoint.problem.rows import RowMatrix, Sparse
from branchpoint.problem.sparse import Mat, from_rows, local_rows
from branchpoint.problem.spectrum import Spectrum
from branchpoint.problem.weights import Weights
from branchpoint.runtime.parallel import Comm, joined, total
from branchpoint.runtime.stack import MPI

# Assembly leaves A and its mirror image apart by a few roundings in each entry.
_SYMMETRIC_TO = 1e-14
# A run of rows is worked on whole if a matrix fills this share of it.
_FILLED = 0.15


@dataclass(frozen=True)
class Traits:
    """The symmetry and the extent of a matrix A, which save work.

    `sign` is the s in Aᴴ = sA, and `transposed_sign` that in Aᵀ = sA. Each is 0 if there is none. Outside the local
    `rows`, A and Aᵀ are empty. Those are a run for one region of several, and a list for a boundary. `row_length`
    is the mean number of entries in them, over all ranks.
    """

    sign: int
    transposed_sign: int
    rows: slice | np.ndarray
    row_length: float

    @property
    def is_mirrored(self) -> bool:
        """Whether Aᵀ or Aᴴ is ±A."""
        return bool(self.sign or self.transposed_sign)


def _run_or_list(rows: np.ndarray) -> slice | np.ndarray:
    """Return the run that holds these rising rows, unless they fill so little of it that copying them costs less."""
    if len(rows) and len(rows) >= _FILLED * (rows[-1] - rows[0]):
        return slice(rows[0], rows[-1] + 1)
    return rows


class Operator:
    """Σ fⱼ(λ, ν) Aⱼ, where Aⱼ is the problem's matrix with its constraints eliminated, and its rows and columns scaled.

    Blocks of vectors are NumPy arrays of a rank's own rows. `mesh_dimension` is 0 unless the operator is known to come
    from a mesh. All methods are collective.
    """

    def __init__(
        self,
        comm: Comm,
        sources: Sequence[RowMatrix],
        weights: Weights,
        spectrum: Spectrum,
        constraints: Constraints | None,
        owned: Sequence[RowMatrix] = (),
    ) -> None:
        self.comm = comm
        self.weights = weights
        self.spectrum = spectrum
        self._constraints = constraints
        self._owned = owned
        self._matrices = Elimination(comm, [source.rows for source in sources], constraints)
        self.terms = range(len(sources))
        self.size = self._matrices.size
        self.own_rows = self._matrices.own_rows
        self.first_row = self.own_rows.start
        self.local_size = self.own_rows.stop - self.first_row
        self._row_scales = self.column_scales = np.ones(self.local_size)
        self.factorizations = 0
        self.mesh_dimension = 0
        self.frequency_slopes: FrequencySlopes | None = None

    def rescale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Multiply the local rows and columns by powers of two, which rounds nothing. Earlier vectors become
        invalid.
        """
        if self.comm.allreduce(bool((rows == 1).all() and (columns == 1).all()), MPI.LAND):
            return
        self._row_scales = self._row_scales * rows
        self.column_scales = self.column_scales * columns
        keeps_symmetry = self.comm.allreduce(np.array_equal(rows, columns), MPI.LAND)
        for stale in ("row_sums", "column_sums", "norms", *([] if keeps_symmetry else ["traits"])):
            self.__dict__.pop(stale, None)

    @contextlib.contextmanager
    def scaling_restored(self) -> Iterator[None]:
        rows, columns = self._row_scales, self.column_scales
        try:
            yield
        finally:
            self.rescale(rows / self._row_scales, columns / self.column_scales)

    @property
    def scale_ratios(self) -> np.ndarray:
        """Each row's scale over its column's, as a column. Symmetries hold for the operator that is divided by it."""
        return (self._row_scales / self.column_scales)[:, None]

    def magnitudes_times(self, block: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """Return |Aⱼ| block for each j, shape (terms, local rows, columns). The block is real.

        With ties, |Aⱼ| stands for |P|ᵀ|Aⱼ||P|, which bounds the rounding of a product as it is computed.
        """
        matrices = self._matrices
        before, after = self._scales(transpose)
        spread = matrices.spread(before * block, transpose=transpose, moduli=True)
        products = (matrices.product_of_moduli(term, spread, transpose=transpose) for term in self.terms)
        return np.array([after * matrices.collected(each, transpose=transpose, moduli=True) for each in products])

    def _scales(self, transpose: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns by which a block is scaled before a product, and after it."""
        rows, columns = self._row_scales[:, None], self.column_scales[:, None]
        return (rows, columns) if transpose else (columns, rows)

    @property
    def diagonals(self) -> np.ndarray:
        """About the diagonal of each |Aⱼ|, shape (terms, local rows)."""
        return self._matrices.diagonals() * self._row_scales * self.column_scales

    @cached_property
    def row_sums(self) -> np.ndarray:
        """The row sums of each |Aⱼ|, shape (terms, local rows)."""
        return self.magnitudes_times(np.ones((self.local_size, 1)))[..., 0]

    @cached_property
    def column_sums(self) -> np.ndarray:
        if "traits" in self.__dict__ and all(traits.is_mirrored for traits in self.traits):
            return self.row_sums
        return self.magnitudes_times(np.ones((self.local_size, 1)), transpose=True)[..., 0]

    @cached_property
    def norms(self) -> np.ndarray:
        """The ∞-norm of each Aⱼ."""
        return np.max(self.comm.allgather(self.row_sums.max(axis=1, initial=0)), axis=0)

    @cached_property
    def traits(self) -> list[Traits]:
        """Each matrix's symmetry. It is tested row by row on a random vector, so that a huge row cannot hide the
        others.
        """
        probe = np.exp(2j * np.pi * np.random.default_rng(self.comm.rank).random((self.local_size, 1)))

        def sign_of(mirrored: np.ndarray, direct: np.ndarray, sums: np.ndarray) -> int:
            fits = [(np.abs(mirrored - sign * direct)[:, 0] <= _SYMMETRIC_TO * sums).all() for sign in (1, -1)]
            even, odd = total(self.comm, np.logical_not(fits).astype(int)) == 0
            return 1 if even else -1 if odd else 0

        found = []
        both = np.hstack([probe, probe.conj()])
        each = zip(self.row_sums, self.images(probe), self._images(both, True), self._matrices.entries, strict=True)
        for rows, direct, mirrored, entries in each:
            used = np.flatnonzero(rows + np.abs(mirrored[:, 0]))
            sign = sign_of(mirrored[:, 1:].conj(), direct, rows)
            transposed_sign = sign_of(mirrored[:, :1], direct, rows)
            all_entries, all_rows = total(self.comm, np.array([entries, len(used)]))
            found.append(Traits(sign, transposed_sign, _run_or_list(used), all_entries / max(all_rows, 1)))
        return found

    @property
    def is_symmetric(self) -> bool:
        """Whether Lᵀ = L for all λ and ν, as in a reciprocal medium, with or without loss."""
        return all(traits.transposed_sign == 1 for traits in self.traits)

    def mirrored_forms(self) -> np.ndarray:
        """Return qᴴAⱼp and pᴴAⱼq for three pairs of random vectors, shape (2, terms, 3).

        Rows and columns are taken as scaled alike, so that the two show whether a sum of the Aⱼ is Hermitian.
        """
        unevenness = np.sqrt(self.scale_ratios)
        fields = self.random_fields(6, seed=11)
        tests = (np.roll(fields, 3, axis=1) / unevenness).conj()
        forms = [(tests * image).sum(axis=0) for image in self.images(fields * unevenness)]
        return total(self.comm, forms).reshape(-1, 2, 3).swapaxes(0, 1)

    def random_fields(self, count: int, seed: int) -> np.ndarray:
        """Return `count` random vectors with entries of about unit size."""
        generator = np.random.default_rng([seed, self.comm.rank])
        return generator.standard_normal((count, 2 * self.local_size)).view(complex).T / np.sqrt(2)

    def rows_of(self, weights: np.ndarray) -> Sparse:
        """Return this rank's rows of Σ wⱼAⱼ, with global column numbers."""
        return self._matrices.summed(weights, self._row_scales, joined(self.comm, self.column_scales))

    def sum(self, weights: np.ndarray, *, is_private: bool = False) -> Mat:
        """Return Σ wⱼAⱼ. The caller destroys it. One that `is_private` must never get a new entry."""
        return from_rows(self.comm, self.rows_of(weights), is_private=is_private)

    def transposed(self) -> "Operator":
        """Return Lᵀ as it is now scaled, with matrices of its own. Its vectors are this operator's left vectors."""
        matrices = []
        for weights in np.eye(len(self.terms)):
            matrix = self.sum(weights).transpose()
            matrices.append(RowMatrix(self.comm, local_rows(matrix)))
            matrix.destroy()
        found = Operator(self.comm, matrices, self.weights, self.spectrum, None, matrices)
        found.mesh_dimension = self.mesh_dimension
        return found

    def _spread(self, block: np.ndarray, transpose: bool) -> np.ndarray:
        scaled = np.multiply(block, self._scales(transpose)[0], order="C", dtype=complex)
        return self._matrices.spread(scaled, transpose=transpose)

    def _collected(self, products: np.ndarray, transpose: bool) -> np.ndarray:
        """Gather and scale products, whose array may be overwritten."""
        block = self._matrices.collected(products, transpose=transpose)
        block *= self._scales(transpose)[1]
        return block

    def _images(self, block: np.ndarray, transpose: bool) -> Iterator[np.ndarray]:
        spread = self._spread(block, transpose)
        for term in self.terms:
            yield self._collected(self._matrices.product(term, spread, transpose=transpose), transpose)

    def images(self, block: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each Aⱼ times a block."""
        return self._images(block, False)

    def times(self, term: int, block: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """Return Aⱼ or Aⱼᵀ times a block."""
        spread = self._spread(block, transpose)
        return np.asfortranarray(self._collected(self._matrices.product(term, spread, transpose=transpose), transpose))

    def apply(
        self, blocks: Iterable[np.ndarray], *, transpose: bool = False, terms: Sequence[int] | None = None
    ) -> np.ndarray:
        """Return Σ Aⱼ blocks[j], or the same with each Aⱼᵀ, over all terms or over these.

        The blocks may be made one at a time, to save memory.
        """
        products = (
            self._matrices.product(term, self._spread(block, transpose), transpose=transpose)
            for term, block in zip(terms or self.terms, blocks, strict=True)
        )
        return np.asfortranarray(self._collected(reduce(iadd, products), transpose))

    def weighted(self, weights: np.ndarray, block: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """Return Σ weights[j] Aⱼ block, where a weight is a number, or one for each column."""
        spread = self._spread(block, transpose)
        result = None
        for term, weight in enumerate(weights):
            if not np.any(weight):
                continue
            if result is None:
                result = self._matrices.product(term, spread, transpose=transpose)
                result *= weight
            else:
                self._matrices.add_product(term, spread, weight, result, transpose=transpose)
        if result is None:
            return np.zeros(block.shape, complex, order="F")
        return np.asfortranarray(self._collected(result, transpose))

    def fields(self, block: np.ndarray) -> np.ndarray:
        """Undo the scaling and the elimination: return the local rows of the problem's vectors, with zeros for the
        multipliers.
        """
        return self._matrices.fields(self._spread(block, False))

    def whole_vectors(self, block: np.ndarray, mixtures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return solutions of Σ Aⱼ block mixtures[j] = 0 as users get them, and the largest field value of each.

        The vectors are in the problem's units, include the multipliers, and are whole on every rank.
        """
        spread = self._spread(block, False)
        whole = fields = self._matrices.fields(spread)
        if self._constraints:
            residuals = [self._matrices.tied_rows(term, spread) @ mixtures[term] for term in self.terms]
            whole = self._constraints.with_multipliers(fields, np.sum(residuals, axis=0))
        fields = joined(self.comm, fields)
        return joined(self.comm, whole), fields[np.abs(fields).argmax(axis=0), np.arange(block.shape[1])]

    def whole_left_vectors(self, block: np.ndarray) -> np.ndarray:
        """Return left vectors in the problem's units, with zeros for the multipliers, and whole on every rank."""
        return joined(self.comm, self.fields(block.conj() * self.scale_ratios).conj())

    def __enter__(self) -> "Operator":
        return self

    def __exit__(self, *_: object) -> None:
        self._matrices.release()
        for matrix in self._owned:
            matrix.destroy()
