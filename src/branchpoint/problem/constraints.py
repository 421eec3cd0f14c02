"""Lagrange multipliers that tie unknowns together, and their exact elimination."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from branchpoint.problem.rows import Sparse
from branchpoint.runtime.parallel import Comm


@dataclass(frozen=True)
class Constraints:
    """Each tied unknown is a weighted sum of untied ones, imposed by one multiplier on the same rank.

    `saddle` holds this rank's rows of [0 Cᴴ; C 0]. The columns of `prolongation` P, which every rank has whole, span
    the fields with Cx = 0, so PᴴLP has the finite eigenvalues of the whole system. Those columns belong to the unknowns
    that `is_free` marks, and each rank's begin at `free_starts`. `tied` holds the local rows of the tied unknowns;
    their multipliers are the last local rows, in the same order.
    """

    saddle: Sparse
    prolongation: Sparse
    is_free: np.ndarray
    free_starts: np.ndarray
    tied: np.ndarray

    @classmethod
    def build(cls, comm: Comm, starts: np.ndarray, tied: np.ndarray, weights: scipy.sparse.sparray) -> "Constraints":
        """Build them from each rank's first row, the sorted tied rows and their weights, all the same on every rank."""
        size = int(starts[-1])
        first = int(starts[comm.rank])
        last = int(starts[comm.rank + 1])
        owners = np.searchsorted(starts, tied, side="right") - 1
        ends = np.searchsorted(tied, starts[1:])
        multipliers = starts[owners + 1] - (ends[owners] - np.arange(len(tied)))

        entries = scipy.sparse.coo_array(weights)
        rows = np.concatenate([multipliers, multipliers[entries.row]])
        columns = np.concatenate([tied, entries.col])
        values = np.concatenate([np.ones(len(tied)), -entries.data])

        both = np.r_[values, values.conj()], (np.r_[rows, columns], np.r_[columns, rows])
        saddle = scipy.sparse.csr_array(both, (size, size))[first:last]
        is_free = np.ones(size, bool)
        is_free[np.r_[tied, multipliers]] = False
        free = np.flatnonzero(is_free)
        numbers = np.cumsum(np.r_[False, is_free], dtype=np.int32)
        shares = np.r_[np.ones(len(free)), entries.data if entries.data.imag.any() else entries.data.real]
        places = np.r_[free, tied[entries.row]].astype(np.int32), numbers[np.r_[free, entries.col]]
        prolongation = scipy.sparse.csr_array((shares, places), (size, len(free)))
        return cls(saddle, prolongation, is_free, numbers[starts], tied[owners == comm.rank] - first)

    @cached_property
    def _numbers(self) -> np.ndarray:
        """Each unknown's number among the free ones, or −1."""
        return np.where(self.is_free, np.cumsum(self.is_free) - 1, -1).astype(np.int32)

    def times_prolongation(self, rows: Sparse) -> Sparse:
        """Return some rows of a matrix times P. Their free columns are only renumbered, which keeps them in order."""
        shape = rows.shape[0], self.prolongation.shape[1]
        columns = self._numbers.take(rows.indices)
        others = np.flatnonzero(columns < 0)
        if not len(others):
            return scipy.sparse.csr_array((rows.data, columns, rows.indptr), shape)
        before = np.searchsorted(others, rows.indptr).astype(rows.indptr.dtype)
        is_kept = columns >= 0
        kept = scipy.sparse.csr_array((rows.data[is_kept], columns[is_kept], rows.indptr - before), shape)
        moved = (
            scipy.sparse.csr_array((rows.data[others], rows.indices[others], before), rows.shape) @ self.prolongation
        )
        moved.sort_indices()
        return kept + moved if moved.nnz else kept

    def with_multipliers(self, fields: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The whole vectors, from fields and what the other terms of L make of them in the rows that are `tied`.

        A multiplier is the only one in the row of its tied unknown, so it is minus that row's residual.
        """
        whole = fields.copy()
        whole[len(whole) - len(self.tied) :] = -residuals
        return whole
