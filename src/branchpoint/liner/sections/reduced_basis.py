"""What the sections on large meshes share: a real basis that grows from solves at a few values."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from branchpoint.errors import NumericalError
from branchpoint.liner.sections.chain import Chain, SolvedChain
from branchpoint.liner.sections.interface import DiscreteSilencer, LoudResponse, Source, difference
from branchpoint.liner.sections.rigid_duct import RigidModes
from branchpoint.liner.sections.scattering import JointWaves
from branchpoint.problem.rows import Sparse
from branchpoint.problem.sparse import from_rows
from branchpoint.results.loss_views import AxialField
from branchpoint.runtime.parallel import progress
from branchpoint.runtime.stack import MPI, PETSc
from branchpoint.solvers.factorization import mumps_status, solved, use_mumps, with_enough_workspace
from branchpoint.solvers.options import petsc_errors

_MOST_PROBES = 60
_LARGEST_BASIS = 2500
# The fields of more modes than this would make the basis too large.
MOST_MODES_OF_A_MATRIX = 10


@contextlib.contextmanager
def inverse_of(matrix: Sparse) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    """Yield the solve with a complex symmetric matrix, by MUMPS on this rank alone."""
    with contextlib.ExitStack() as cleanup:
        cleanup.callback((held := from_rows(MPI.COMM_SELF, matrix)).destroy)
        held.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        solvers = []

        def attempt() -> int:
            solvers.append(ksp := PETSc.KSP().create(MPI.COMM_SELF))
            cleanup.callback(ksp.destroy)
            ksp.setOperators(held)
            use_mumps(ksp)
            ksp.getPC().setType("cholesky")
            ksp.getPC().setFactorSolverType("mumps")
            with petsc_errors("The factorisation"):
                ksp.setFromOptions()
                ksp.setUp()
            return mumps_status(ksp)

        with_enough_workspace(attempt)
        yield lambda block: solved(solvers[-1], block)


def extended(basis: np.ndarray, vectors: np.ndarray, tolerance: float, *, is_scaled: bool = False) -> np.ndarray:
    """Extend an orthonormal real basis, so that it holds each vector to the share `tolerance` of its length.

    With `is_scaled`, the lengths show the vectors' weight, and the share is of the longest's.
    """
    lengths = np.linalg.norm(vectors, axis=0)
    if not lengths.any():
        return basis
    lengths = np.full_like(lengths, lengths.max()) if is_scaled else lengths
    vectors = vectors[:, lengths > 0] / lengths[lengths > 0]
    rest = np.hstack([vectors.real, vectors.imag])
    new, sizes, _ = np.linalg.svd(rest - basis @ (basis.T @ rest), full_matrices=False)
    new = new[:, sizes > tolerance]
    return np.hstack([basis, np.linalg.qr(new - basis @ (basis.T @ new))[0]])


class ReducedSilencer(DiscreteSilencer):
    """A silencer on a greedy reduced basis, in which its `chain` is solved.

    One that `is_exact_where_enriched` needs no second look at the same values. If it `gives_matrices`, its basis holds
    the field of every mode from either end, wherever those are few. Otherwise it holds the source's alone.
    """

    is_exact_where_enriched: bool
    gives_matrices = False
    chain: Chain

    def _holds_every_mode(self, propagating: int) -> bool:
        return self.gives_matrices and propagating <= MOST_MODES_OF_A_MATRIX

    def sources(self, solved: SolvedChain, source: Source) -> JointWaves:
        """Return the incident waves whose fields the basis is to hold. The plane wave is always among them."""
        if self._holds_every_mode(solved.ends.propagating[0]):
            return solved.from_both_ends()
        both = zip(solved.from_inlet(source), solved.from_inlet(Source(1)), strict=True)
        return JointWaves(*(np.concatenate(each[: 1 + (source.mode not in (None, 1))], axis=-1) for each in both))

    def powers(self, rows: np.ndarray) -> np.ndarray:
        return self.chain.powers(rows)

    def matrices(self, rows: np.ndarray) -> tuple[np.ndarray, Sequence[np.ndarray | None]]:
        powers, matrices = self.chain.matrices(rows)
        return powers, [each if self._holds_every_mode(len(each) // 2) else None for each in matrices]

    def loud_response(self, rows: np.ndarray) -> LoudResponse:
        return self.chain.loud_response(rows)

    def rigid_modes(self, row: np.ndarray) -> RigidModes | None:
        return self.chain.rigid_modes(row)

    def propagating(self, row: np.ndarray) -> int:
        return self.chain.propagating(row)

    def along(self, row: np.ndarray) -> AxialField | None:
        return self.chain.along(row)

    def enrich(self, row: np.ndarray, tolerance: float) -> None:
        raise NotImplementedError

    def prepare(self, rows: np.ndarray, tolerance: float) -> None:
        """Enrich where the answer last changed most, far from the values used so far, until it no longer changes."""
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_PROBES).round().astype(int))]
        places = np.hstack([rows.real, rows.imag])
        places /= np.maximum(np.ptp(places, axis=0), 1e-300)
        distances = np.ones(len(rows))
        chosen = int(rows[:, 0].real.argmax())
        before = None
        with progress(MPI.COMM_SELF, "reducing the section, solve") as bar:
            while True:
                self.enrich(rows[chosen], tolerance)
                bar.update()
                distances = np.minimum(distances, np.linalg.norm(places - places[chosen], axis=1))
                if self.is_exact_where_enriched and not distances.any():
                    return
                now = self.powers(rows)
                changes = np.ones(len(rows)) if before is None else difference(before, now)
                before = now
                if changes.max() <= tolerance:
                    return
                if self.order > _LARGEST_BASIS:
                    raise NumericalError(
                        "The sound field varies too much over this range for a reduced basis to represent it. Split "
                        "the band into narrower ones, narrow the bounds, or ask for less accuracy."
                    )
                least_distance = 0 if self.is_exact_where_enriched else 0.05  # so that a row can be chosen again
                chosen = int(((changes + tolerance) * (distances + least_distance)).argmax())
