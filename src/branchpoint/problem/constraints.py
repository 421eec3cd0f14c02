"""Lagrange multipliers that tie unknowns together, and their exact elimination."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from branchpoint.parallel import Comm
from branchpoint.problem.sparse import Mat, from_rows


@dataclass(frozen=True)
class Constraints:
    """Each tied unknown is a weighted sum of untied ones, imposed by one multiplier on the same rank.

    `saddle` is [0 Cᵀ; C 0]. The columns of `prolongation` P span the fields with Cx = 0, so PᵀLP has the finite
    eigenvalues of the whole system. `tied` holds the local rows of the tied unknowns; their multipliers are the
    last local rows, in the same order.
    """

    saddle: Mat
    prolongation: Mat
    tied: np.ndarray

    @classmethod
    def build(cls, comm: Comm, starts: np.ndarray, tied: np.ndarray, weights: scipy.sparse.sparray) -> "Constraints":
        """From the first row of each rank, the sorted tied rows, and their weights: the same on every rank."""
        size, first, last = int(starts[-1]), int(starts[comm.rank]), int(starts[comm.rank + 1])
        owners = np.searchsorted(starts, tied, side="right") - 1
        ends = np.searchsorted(tied, starts[1:])
        multipliers = starts[owners + 1] - (ends[owners] - np.arange(len(tied)))

        entries = scipy.sparse.coo_array(weights)
        rows = np.concatenate([multipliers, multipliers[entries.row]])
        columns = np.concatenate([tied, entries.col])
        values = np.concatenate([np.ones(len(tied)), -entries.data])

        def own(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int) -> scipy.sparse.coo_array:
            mine = (first <= rows) & (rows < last)
            return scipy.sparse.coo_array((values[mine], (rows[mine] - first, columns[mine])), (last - first, width))

        saddle = own(np.r_[rows, columns], np.r_[columns, rows], np.r_[values, values], size)
        dropped = np.sort(np.concatenate([tied, multipliers]))
        free = np.setdiff1d(np.arange(first, last), dropped, assume_unique=True)
        sources = np.concatenate([free, entries.col])
        prolongation = own(
            np.concatenate([free, tied[entries.row]]),
            sources - np.searchsorted(dropped, sources),
            np.concatenate([np.ones(len(free)), entries.data]),
            size - len(dropped),
        )
        matrices = from_rows(comm, saddle), from_rows(comm, prolongation, len(free))
        return cls(*matrices, tied[owners == comm.rank] - first)

    def with_multipliers(self, fields: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The whole vectors, from fields and what the other terms of L make of them.

        A multiplier is the only one in the row of its tied unknown, so it is minus that row's residual.
        """
        whole = fields.copy()
        whole[len(whole) - len(self.tied) :] = -residuals[self.tied]
        return whole

    def destroy(self) -> None:
        self.saddle.destroy()
        self.prolongation.destroy()
