"""A problem as the solvers see it: no multipliers, no units, and scalar weights in the free parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from branchpoint.parallel import Comm, joined
from branchpoint.problem.constraints import Constraints
from branchpoint.problem.sparse import Mat, local_rows, times, weighted_sum
from branchpoint.problem.spectrum import Spectrum
from branchpoint.problem.weights import Weights
from branchpoint.stack import MPI

# Assembly leaves A and its mirror image apart by a few roundings in each entry.
_SYMMETRIC_TO = 1e-14


@dataclass(frozen=True)
class Traits:
    """What saves work on a matrix A.

    `sign` is the s in Aᴴ = sA, or 0. `is_mirrored` says that Aᵀ or Aᴴ is ±A. Outside the local rows `span`, A and Aᵀ
    are empty, as they are for one region of several. `row_sums` and `column_sums` are those of |A|, on the local rows.
    """

    sign: int
    is_mirrored: bool
    span: slice
    row_sums: np.ndarray
    column_sums: np.ndarray


class Operator:
    """Σ fⱼ(λ, ν) Aⱼ, where Aⱼ is the problem's matrix with its constraints eliminated, and its rows and columns scaled.

    Blocks of vectors are NumPy arrays of a rank's own rows. All methods are collective.
    """

    def __init__(
        self,
        comm: Comm,
        sources: Sequence[Mat],
        weights: Weights,
        spectrum: Spectrum,
        constraints: Constraints | None,
        owned: Sequence[Mat] = (),
    ) -> None:
        self.comm, self.weights, self.spectrum = comm, weights, spectrum
        self._sources, self._constraints, self._owned = sources, constraints, owned
        self.matrices = [source.ptap(constraints.prolongation) if constraints else source.copy() for source in sources]
        self.local_size, self.size = self.matrices[0].getSizes()[0]
        self.first_row: int = self.matrices[0].getOwnershipRange()[0]
        self.column_scales = np.ones(self.local_size)
        self.factorizations = 0

    def rescale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Multiply the local rows and columns by powers of two, which rounds nothing. Earlier vectors lapse."""
        left, right = self.matrices[0].createVecs()[::-1]
        left.array[:], right.array[:] = rows, columns
        for matrix in self.matrices:
            matrix.diagonalScale(left, right)
        left.destroy()
        right.destroy()
        self.column_scales = self.column_scales * columns
        for stale in ("magnitudes", "traits", "norms"):
            self.__dict__.pop(stale, None)

    @cached_property
    def magnitudes(self) -> list[scipy.sparse.csr_array]:
        """The local rows of each |Aⱼ|."""
        return [abs(local_rows(matrix)) for matrix in self.matrices]

    @cached_property
    def traits(self) -> list[Traits]:
        """Symmetry is tested row by row on a random vector, so that a huge row cannot hide the others."""
        probe = np.exp(2j * np.pi * np.random.default_rng(self.comm.rank).random((self.local_size, 1)))
        found = []
        for matrix, magnitude in zip(self.matrices, self.magnitudes, strict=True):
            direct = times(matrix, probe)[:, 0]
            transposed, adjoint = times(matrix, np.hstack([probe, probe.conj()]), transpose=True).T
            rows = magnitude @ np.ones(self.size)
            columns = self.comm.allreduce(np.ones(self.local_size) @ magnitude)[self.own_rows]
            hermitian, skew, *plain = (
                self.comm.allreduce(bool((np.abs(mirrored - s * direct) <= _SYMMETRIC_TO * rows).all()), MPI.LAND)
                for mirrored in (adjoint.conj(), transposed)
                for s in (1, -1)
            )
            used = np.flatnonzero(rows + columns)
            span = slice(used[0], used[-1] + 1) if len(used) else slice(0, 0)
            sign = 1 if hermitian else -1 if skew else 0
            found.append(Traits(sign, bool(sign or any(plain)), span, rows, columns))
        return found

    @cached_property
    def norms(self) -> np.ndarray:
        return np.max(self.comm.allgather([traits.row_sums.max(initial=0) for traits in self.traits]), axis=0)

    @property
    def own_rows(self) -> slice:
        return slice(self.first_row, self.first_row + self.local_size)

    def random_fields(self, count: int, seed: int) -> np.ndarray:
        """Entries of about unit size."""
        generator = np.random.default_rng([seed, self.comm.rank])
        return generator.standard_normal((count, 2 * self.local_size)).view(complex).T / np.sqrt(2)

    def sum(self, weights: np.ndarray) -> Mat:
        """Σ wⱼAⱼ. The caller destroys it."""
        return weighted_sum(self.comm, self.matrices, weights)

    def times(self, term: int, block: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """Aⱼ or Aⱼᵀ times a block. Symmetry spares the transposed product, which is the slower."""
        if transpose and (sign := self.traits[term].sign):
            return sign * times(self.matrices[term], block.conj()).conj()
        return times(self.matrices[term], block, transpose=transpose)

    def apply(self, blocks: Sequence[np.ndarray] | np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """Σ Aⱼ blocks[j], or the same with each Aⱼᵀ."""
        result = self.times(0, blocks[0], transpose=transpose)
        for term in range(1, len(self.matrices)):
            result += self.times(term, blocks[term], transpose=transpose)
        return result

    def fields(self, block: np.ndarray) -> np.ndarray:
        """The local rows of the problem's own vectors, in its units, with zeros for the multipliers."""
        scaled = block * self.column_scales[:, None]
        return times(self._constraints.prolongation, scaled) if self._constraints else scaled

    def whole_vectors(self, block: np.ndarray, mixtures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solutions of Σ Aⱼ block mixtures[j] = 0 as users get them: in their units, multipliers included, and whole on
        every rank. With them comes the largest field value of each column."""
        whole = fields = self.fields(block)
        if self._constraints:
            parts = zip(self._sources, mixtures, strict=True)
            residuals = np.sum([times(source, fields @ mixture) for source, mixture in parts], axis=0)
            whole = self._constraints.with_multipliers(fields, residuals)
        fields = joined(self.comm, fields)
        return joined(self.comm, whole), fields[np.abs(fields).argmax(axis=0), np.arange(block.shape[1])]

    def __enter__(self) -> "Operator":
        return self

    def __exit__(self, *_: object) -> None:
        for matrix in (*self.matrices, *self._owned):
            matrix.destroy()
