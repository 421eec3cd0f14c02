"""Applies the matrices Aⱼ as PᴴAⱼP, where P eliminates the tied unknowns, without forming any of those products.

A rank's rows of Aⱼ read the unknowns that it owns, and some ghosts. So P is restricted to those, and one exchange
brings the free unknowns on which they depend.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse

from branchpoint.problem.constraints import Constraints
from branchpoint.problem.rows import (
    Sparse,
    entries_in_a_sum,
    entries_of,
    parts_of,
    product,
    rows_with,
    stacked,
    starts_of,
    summed_parts,
    weighted_sum,
)
from branchpoint.runtime.parallel import Comm

# The moduli of a matrix with more entries than this are not kept, but taken anew for each product.
_LARGE_MATRIX = 300_000
# A matrix with entries in less than this share of its rows is multiplied in those alone.
_THIN = 0.1


class Halo:
    """Exchanges the `ghosts`, which are rows of other ranks in rising order. Each rank's own rows begin at `starts`.

    An extended block has the own rows, and then the ghosts. All methods are collective.
    """

    def __init__(self, comm: Comm, starts: np.ndarray, ghosts: np.ndarray) -> None:
        self._comm = comm
        ends = np.searchsorted(ghosts, starts)
        asked = comm.alltoall(np.split(ghosts, ends[1:-1]))
        self._received = np.diff(ends)
        self._sent = np.array(list(map(len, asked)))
        self._shared = np.concatenate(asked) - starts[comm.rank]

    def _exchanged(self, rows: np.ndarray, given: np.ndarray, taken: np.ndarray) -> np.ndarray:
        width = rows.shape[1]
        found = np.empty((taken.sum(), width), rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), given * width], [found, taken * width])
        return found

    def extended(self, block: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return block
        return np.vstack([block, self._exchanged(block[self._shared], self._sent, self._received)])

    def reduced(self, block: np.ndarray) -> np.ndarray:
        """Add the ghosts of an extended block to their owners' rows, and return the own rows."""
        if self._comm.size == 1:
            return block
        own, ghosts = np.split(block, [len(block) - self._received.sum()])
        np.add.at(own, self._shared, self._exchanged(ghosts, self._received, self._sent))
        return own


def _ghosts(matrices: Sequence[Sparse], own: range) -> np.ndarray:
    """Return the columns that these matrices use, and that other ranks own."""
    is_used = np.zeros(matrices[0].shape[1], bool)
    if len(own) < len(is_used):
        for columns in {each.indices.ctypes.data: each.indices for each in matrices}.values():
            is_used[columns] = True
        is_used[own.start : own.stop] = False
    return np.flatnonzero(is_used)


def _renumbered(matrices: Sequence[Sparse], own: range, ghosts: np.ndarray) -> list[Sparse]:
    """Number the columns as an extended block has its rows. Matrices that shared a pattern still do."""
    if len(own) == matrices[0].shape[1]:
        return list(matrices)
    numbers = np.zeros(matrices[0].shape[1], np.int32)
    numbers[np.r_[own.start : own.stop, ghosts]] = np.arange(len(own) + len(ghosts))
    patterns = {(each.indices.ctypes.data, each.nnz): each.indices for each in matrices}
    columns = {key: numbers[indices] for key, indices in patterns.items()}
    shape = matrices[0].shape[0], len(own) + len(ghosts)
    return [
        scipy.sparse.csr_array((each.data, columns[each.indices.ctypes.data, each.nnz], each.indptr), shape)
        for each in matrices
    ]


class Elimination:
    """The `matrices`, as local rows with global columns, on the unknowns that the `constraints` leave free.

    There are `size` of those, of which this rank has the `own_rows`. Blocks hold those rows. A product has three steps:
    `spread`, a `product` with each matrix that is wanted, and `collected`. All methods but `product` are collective.
    """

    def __init__(self, comm: Comm, matrices: Sequence[Sparse], constraints: Constraints | None) -> None:
        self._comm = comm
        self._matrices = matrices
        self._constraints = constraints
        self._height = matrices[0].shape[0]
        self.entries = [each.nnz for each in matrices]
        starts = starts_of(comm, self._height)
        self._rows = rows = range(*starts[comm.rank : comm.rank + 2])
        ghosts = _ghosts(matrices, rows)
        self._local = _renumbered(matrices, rows, ghosts)
        self._right: Sparse | None = None
        self._left: Sparse | None = None
        self._starts = constraints.free_starts if constraints else starts
        free = range(*self._starts[comm.rank : comm.rank + 2])
        if constraints:
            needed = constraints.prolongation[np.r_[rows.start : rows.stop, ghosts]]
            ghosts = _ghosts([needed], free)
            (self._right,) = _renumbered([needed], free, ghosts)
            self._left = self._right[: self._height].conj()
        self._halo = Halo(comm, self._starts, ghosts)
        self.own_rows = slice(free.start, free.stop)
        self.size = int(self._starts[-1])

    def release(self) -> None:
        """Let go of the matrices, since a search's records may outlive it."""
        self._matrices = self._local = []
        for kept in ("_transposes", "_moduli", "_thin"):
            self.__dict__.pop(kept, None)

    @cached_property
    def _transposes(self) -> list[scipy.sparse.sparray]:
        return [each.T for each in self._local]

    @cached_property
    def _maps(self) -> dict[tuple[bool, bool], tuple[Sparse, Sparse]]:
        """By whether the product is transposed, and of moduli: what comes before the matrix, and what comes after."""
        assert self._left is not None and self._right is not None
        maps = {}
        for is_moduli in (False, True):
            left, right = (abs(each.copy()) if is_moduli else each for each in (self._left, self._right))
            maps[False, is_moduli] = right, left.T.tocsr()
            maps[True, is_moduli] = left, right.T.tocsr()
        return maps

    def spread(self, block: np.ndarray, *, transpose: bool = False, moduli: bool = False) -> np.ndarray:
        """Return what a matrix, its transpose or its `moduli` are to multiply."""
        if not self._constraints:
            return block if transpose else self._halo.extended(block)
        return product(self._maps[transpose, moduli][0], self._halo.extended(block))

    def product(self, term: int, spread: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        return product(self._transposes[term] if transpose else self._local[term], spread)

    @cached_property
    def _thin(self) -> dict[int, tuple[np.ndarray, Sparse]]:
        """The matrices that fill few rows, as those of a boundary do: the numbers of these rows, and the rows."""
        filled = {term: np.flatnonzero(np.diff(each.indptr)) for term, each in enumerate(self._local)}
        return {
            term: (rows, self._local[term][rows]) for term, rows in filled.items() if len(rows) < _THIN * self._height
        }

    def add_product(
        self, term: int, spread: np.ndarray, weight: np.ndarray, total: np.ndarray, *, transpose: bool
    ) -> None:
        """Add a `product`, times a weight for each column, to `total`."""
        if term in self._thin and not transpose:
            rows, matrix = self._thin[term]
            total[rows] += product(matrix, spread) * weight
        else:
            image = self.product(term, spread, transpose=transpose)
            image *= weight
            total += image

    @cached_property
    def _moduli(self) -> dict[int, Sparse]:
        whole = slice(0, self._height)
        small = {term: each for term, each in enumerate(self._local) if each.nnz <= _LARGE_MATRIX}
        return {term: rows_with(each, whole, np.abs(each.data)) for term, each in small.items()}

    def product_of_moduli(self, term: int, spread: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        if (kept := self._moduli.get(term)) is not None:
            return (kept.T if transpose else kept) @ spread
        matrix = self._local[term]
        found = np.zeros((matrix.shape[transpose], spread.shape[1]))
        for part in parts_of([matrix]):
            moduli = rows_with(matrix, part, np.abs(entries_of(matrix, part)))
            if transpose:
                found += moduli.T @ spread[part]
            else:
                found[part] = moduli @ spread
        return found

    def collected(self, products: np.ndarray, *, transpose: bool = False, moduli: bool = False) -> np.ndarray:
        """Return the block that a product, or a sum of products, makes."""
        if not self._constraints:
            return self._halo.reduced(products) if transpose else products
        return self._halo.reduced(product(self._maps[transpose, moduli][1], products))

    def diagonals(self) -> np.ndarray:
        """Return the diagonal of each |PᴴAⱼP|, shape (terms, own rows). Entries between tied unknowns are left out."""
        found = np.abs([each.diagonal(self._rows.start) for each in self._matrices]).T
        if self._left is None:
            return found.T
        return self._halo.reduced(abs(self._left.copy()).power(2).T @ found).T

    def fields(self, spread: np.ndarray) -> np.ndarray:
        """Return this rank's rows of P times a block, from its `spread`."""
        return spread[: self._height]

    def tied_rows(self, term: int, spread: np.ndarray) -> np.ndarray:
        """Return a `product` in the rows of the tied unknowns alone."""
        assert self._constraints
        return product(self._local[term][self._constraints.tied], spread)

    def summed(self, weights: np.ndarray, row_scales: np.ndarray, column_scales: np.ndarray) -> Sparse:
        """Return this rank's rows of Pᴴ (Σ wⱼAⱼ) P with global columns, scaled by these local rows and all columns."""

        def scaled() -> Iterator[Sparse]:
            first = 0
            for part in self._summed_parts(weights):
                rows = row_scales[first : first + part.shape[0]]
                part.data *= column_scales.take(part.indices) * np.repeat(rows, np.diff(part.indptr))
                first += part.shape[0]
                yield part

        return stacked(scaled(), entries_in_a_sum(self._matrices))

    def _summed_parts(self, weights: np.ndarray) -> Iterator[Sparse]:
        parts = summed_parts(self._matrices, weights)
        if not (constraints := self._constraints):
            yield from (part for _, part in parts)
            return
        is_free = constraints.is_free[self._rows.start : self._rows.stop]
        ends = np.cumsum(np.r_[False, is_free])
        from_tied = self._from_tied_rows(weights)
        for rows, part in parts:
            own = constraints.times_prolongation(part if is_free[rows].all() else part[is_free[rows]])
            added = from_tied[ends[rows.start] : ends[rows.stop]]
            yield own + added if added.nnz else own

    def _from_tied_rows(self, weights: np.ndarray) -> Sparse:
        """Return what the rows of all ranks' tied unknowns add to this rank's rows of the sum."""
        constraints = self._constraints
        assert constraints
        shares = constraints.prolongation[self._rows.start + constraints.tied].conj().T.tocsr()
        whole = scipy.sparse.csr_array((self.size, self.size), dtype=complex)
        if shares.nnz:
            tied = weighted_sum([each[constraints.tied] for each in self._matrices], weights)
            whole = shares @ constraints.times_prolongation(tied)
            whole.sort_indices()
        if self._comm.size == 1:
            return whole
        first, *others = self._comm.alltoall([whole[start:end] for start, end in itertools.pairwise(self._starts)])
        return sum(others, first)
