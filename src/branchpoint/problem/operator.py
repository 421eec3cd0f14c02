"""A problem as the solvers see it: fixed matrices, and scalar weights in the free parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from branchpoint.parallel import Comm, column_norms
from branchpoint.problem.constraints import Constraints
from branchpoint.problem.sparse import Mat, times, weighted_sum
from branchpoint.problem.spectrum import Spectrum
from branchpoint.problem.weights import Weights
from branchpoint.stack import PETSc


@dataclass(frozen=True)
class Traits:
    """What saves work on a matrix: the `sign` s in Aᴴ = sA, or 0; and the local rows outside which A and Aᴴ are
    empty, as they are for one region of several."""

    sign: int
    span: slice


@dataclass
class Operator:
    """Σ fⱼ(λ, ν) Aⱼ on the fields that satisfy the constraints. Blocks are NumPy arrays of a rank's own rows."""

    comm: Comm
    matrices: Sequence[Mat]
    weights: Weights
    spectrum: Spectrum
    constraints: Constraints | None
    owned: Sequence[Mat] = ()
    factorizations: int = field(default=0, init=False)

    @property
    def size(self) -> int:
        return self.matrices[0].getSize()[0]

    @property
    def free_sizes(self) -> tuple[int, int]:
        """The local and global numbers of unknowns left once the constraints are eliminated."""
        return (self.constraints.prolongation if self.constraints else self.matrices[0]).getSizes()[1]

    @cached_property
    def norms(self) -> np.ndarray:
        return np.array([matrix.norm(PETSc.NormType.INFINITY) for matrix in self.matrices])

    @cached_property
    def traits(self) -> list[Traits]:
        """Found by multiplying a random vector."""
        probe = (
            np.random.default_rng(self.comm.rank).standard_normal((self.matrices[0].getLocalSize()[0], 2)).view(complex)
        )
        found = []
        for matrix in self.matrices:
            direct, adjoint = times(matrix, probe), times(matrix, probe.conj(), transpose=True).conj()
            size, plus, minus = column_norms(self.comm, np.hstack([direct, adjoint - direct, adjoint + direct]))
            used = np.flatnonzero((direct != 0) | (adjoint != 0))
            sign = 1 if plus <= 2e-15 * size else -1 if minus <= 2e-15 * size else 0
            found.append(Traits(self.comm.bcast(sign), slice(used[0], used[-1] + 1) if len(used) else slice(0, 0)))
        return found

    def prolong(self, block: np.ndarray) -> np.ndarray:
        return times(self.constraints.prolongation, block) if self.constraints else block

    def restrict(self, block: np.ndarray) -> np.ndarray:
        return times(self.constraints.prolongation, block, transpose=True) if self.constraints else block

    def admissible(self, block: np.ndarray) -> np.ndarray:
        """The block with its tied unknowns recomputed from the free ones."""
        return self.prolong(block[self.constraints.free]) if self.constraints else block

    def random_fields(self, count: int, seed: int) -> np.ndarray:
        generator = np.random.default_rng([seed, self.comm.rank])
        return self.prolong(generator.standard_normal((count, 2 * self.free_sizes[0])).view(complex).T / np.sqrt(2))

    def all_fields(self) -> np.ndarray:
        """A basis of every admissible field: for very small problems only."""
        local, size = self.free_sizes
        return self.prolong(np.eye(local, size, self.comm.exscan(local) or 0, dtype=complex))

    def sum(self, weights: np.ndarray) -> Mat:
        """Σ wⱼAⱼ without the multipliers' blocks. The caller destroys it."""
        return weighted_sum(self.comm, self.matrices, weights)

    def condense(self, matrix: Mat) -> Mat:
        """PᵀAP, which takes the place of A."""
        if not self.constraints:
            return matrix
        condensed = matrix.ptap(self.constraints.prolongation)
        matrix.destroy()
        return condensed

    def apply(self, blocks: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """Σ Aⱼ blocks[j]."""
        result = times(self.matrices[0], blocks[0])
        for matrix, block in zip(self.matrices[1:], blocks[1:], strict=True):
            result += times(matrix, block)
        return result

    def complete(self, fields: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors with their multipliers, and their residuals in the whole system."""
        if not self.constraints:
            return fields, residuals
        whole = self.constraints.with_multipliers(fields, residuals)
        return whole, residuals + times(self.constraints.saddle, whole)

    def __enter__(self) -> "Operator":
        return self

    def __exit__(self, *_: object) -> None:
        for matrix in self.owned:
            matrix.destroy()
