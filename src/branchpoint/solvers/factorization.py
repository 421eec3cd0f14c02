"""Sparse direct solves with L(σ, ν), by MUMPS."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from branchpoint.errors import BranchpointError, InputError, NumericalError
from branchpoint.parallel import column_norms
from branchpoint.problem.operator import Operator
from branchpoint.problem.sparse import Mat, dense_view, times
from branchpoint.problem.weights import show
from branchpoint.solvers.options import petsc_errors, petsc_options
from branchpoint.stack import MPI, PETSc

# Values of MUMPS's INFOG(1).
_OUT_OF_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_SINGULAR = (-6, -10)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_NO_PARALLEL_ORDERING = -38
_WORKSPACE_ATTEMPTS = 7
_WORKSPACE = "mat_mumps_icntl_14"
# Lean factors, in single precision and low-rank blocks, serve where residuals are exact. They pay in 3D; elsewhere
# factors are cheap, and conditioning is worse.
_LEAN_FROM_SIZE = 10_000
_LEAN_FROM_ROW_LENGTH = 20
_LOW_RANK_FROM_SIZE = 40_000
_PARALLEL_ORDERING = {"mat_mumps_icntl_28": 2}
_LOW_RANK = {"mat_mumps_icntl_35": 2, "mat_mumps_icntl_36": 1, "mat_mumps_cntl_7": 1e-6}


class SingularMatrixError(NumericalError):
    pass


def use_mumps(ksp: Any) -> None:
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")


def mumps_status(ksp: Any) -> int:
    pc = ksp.getPC()
    if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
        return min(0, pc.getFactorMatrix().getMumpsInfog(1))
    return _SINGULAR[-1] if pc.getFailedReason() else 0


def with_enough_workspace(attempt: Callable[[], int], prefix: str = "") -> None:
    """Repeat a factorisation, which returns MUMPS's status, with more workspace while that is what it lacks."""
    extra: dict[str, int] = {}
    for _ in range(_WORKSPACE_ATTEMPTS):
        with petsc_options(extra):
            status, share = attempt(), PETSc.Options().getInt(prefix + _WORKSPACE, 20)
        if status not in _OUT_OF_WORKSPACE:
            break
        extra = {prefix + _WORKSPACE: max(3 * share, 60)}
    if status in _SINGULAR:
        raise SingularMatrixError("The matrix to factorise is singular.")
    if status in _OUT_OF_MEMORY + _OUT_OF_WORKSPACE:
        raise NumericalError(
            f"MUMPS ran out of memory (INFOG(1) = {status}). Use a coarser mesh, more machines, or out-of-core "
            f"factors with the PETSc option {prefix}mat_mumps_icntl_22 = 1."
        )
    if status:
        raise NumericalError(
            f"MUMPS failed with INFOG(1) = {status}. Check the PETSc options; its manual has the code."
        )


def trial_shifts(operator: Operator, values: np.ndarray, target: complex, reach: float) -> Iterator[complex]:
    """Shifts ever farther from the target, for as long as the caller finds L singular there.

    Even the first is a little off, since targets such as k² are often eigenvalues themselves.
    """
    turn = np.exp(1.1j)
    yield target + 0.02 * min(abs(target), reach) * turn
    sizes = np.abs(operator.weights.at(values)) @ operator.norms
    powers = np.flatnonzero(sizes)
    scale = (sizes[powers[0]] / sizes[powers[-1]]) ** (1 / np.ptp(powers)) if len(powers) > 1 else 1.0
    for share in (1e-7, 1e-4, 1e-2, 0.3):
        yield target + share * max(scale, abs(target)) * turn
    raise InputError(
        f"The problem is singular for every eigenvalue at {show(operator.weights.named(values)) or 'these values'}, "
        "or too badly scaled to tell. Look for a row or column that is zero in all the matrices, or for a "
        "constraint given twice; otherwise start from another value."
    )


class Factorization:
    """The inverse of one matrix at a time, on the fields that satisfy the constraints. All methods are collective."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._ksp: Any = None
        self._matrix: Mat = None
        self._scale = 1.0
        self.is_lean = False

    def factor(self, matrix: Mat, *, lean: bool = False) -> None:
        """Takes a matrix of the whole layout, and destroys it. A repeated pattern reuses the symbolic analysis."""
        matrix = self._operator.condense(matrix)
        size, entries = matrix.getSize()[0], matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        lean = lean and size >= _LEAN_FROM_SIZE and entries >= _LEAN_FROM_ROW_LENGTH * size
        self._scale = matrix.norm(PETSc.NormType.INFINITY)
        self._operator.factorizations += 1
        if not 0 < self._scale < np.inf:
            matrix.destroy()
            raise SingularMatrixError("The matrix to factorise is zero.")
        matrix.scale(1 / self._scale)
        if self._ksp and lean == self.is_lean and self._same_pattern(matrix):
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
            self._ksp.getPC().setUp()  # KSPSetUp would return at once, and leave the last factorisation's status
            if not mumps_status(self._ksp):
                return
        else:
            self.destroy()
            self._matrix, self.is_lean = matrix, lean
        with_enough_workspace(self._set_up)

    def _same_pattern(self, matrix: Mat) -> bool:
        same = all(map(np.array_equal, matrix.getValuesCSR()[:2], self._matrix.getValuesCSR()[:2]))
        return self._operator.comm.allreduce(same, MPI.LAND)

    def _lean_options(self) -> dict[str, Any]:
        if not self.is_lean:
            return {}
        is_large = self._matrix.getSize()[0] >= _LOW_RANK_FROM_SIZE
        ordering = _PARALLEL_ORDERING if is_large and self._operator.comm.size > 1 else {}
        return {"pc_precision": "single", **(_LOW_RANK if is_large else {}), **ordering}

    def _set_up(self) -> int:
        if self._ksp:
            self._ksp.destroy()
        self._ksp = PETSc.KSP().create(self._operator.comm)
        self._ksp.setOperators(self._matrix)
        use_mumps(self._ksp)
        try:
            with petsc_options(self._lean_options(), as_defaults=True), petsc_errors("The factorisation"):
                self._ksp.setFromOptions()
                self._ksp.setUp()
        except NumericalError:
            if not self.is_lean:
                raise
        else:
            status = mumps_status(self._ksp)
            if not (self.is_lean and status == _NO_PARALLEL_ORDERING):
                return status
        self.is_lean = False  # this MUMPS was built without single precision or a parallel ordering
        return self._set_up()

    def sound_shifts(
        self, target: complex, values: np.ndarray, reach: float, *, lean: bool = False
    ) -> Iterator[complex]:
        """Factorise L(σ, ν) for ever farther σ, yielding each at which the solves are sound."""
        operator = self._operator
        for shift in trial_shifts(operator, values, target, reach):
            for is_lean in (True, False) if lean else (False,):
                try:
                    self.factor(operator.sum(operator.weights.of_terms(shift, values)), lean=is_lean)
                except SingularMatrixError:
                    break
                if self._solve_error() < (0.05 * np.sqrt(operator.size) if self.is_lean else 1e-3):
                    yield shift
                    break
                if not self.is_lean:
                    break

    def _solve_error(self) -> float:
        """The error in recovering a random vector of unit entries: about 1 or more if a null direction is lost."""
        known = np.exp(
            2j * np.pi * np.random.default_rng(self._operator.comm.rank).random((self._matrix.local_size[0], 2))
        )
        found = self._solve_condensed(times(self._matrix, known), False) * self._scale
        return float(np.nan_to_num(column_norms(self._operator.comm, found - known).max(), nan=np.inf))

    def solve(self, block: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """The fields of the saddle-point solution, for each column."""
        return self._operator.prolong(self._solve_condensed(self._operator.restrict(block), transpose))

    def _solve_condensed(self, block: np.ndarray, transpose: bool) -> np.ndarray:
        sizes = column_norms(self._operator.comm, block)
        sizes[sizes == 0] = 1
        right, solution = np.asfortranarray(block / sizes), np.empty(block.shape, complex, order="F")
        views = dense_view(self._matrix, right, 0), dense_view(self._matrix, solution, 0)
        (self._ksp.matSolveTranspose if transpose else self._ksp.matSolve)(*views)
        for view in views:
            view.destroy()
        solution *= sizes / self._scale
        return solution

    def destroy(self) -> None:
        for owned in (self._ksp, self._matrix):
            if owned:
                owned.destroy()
        self._ksp = self._matrix = None

    def __enter__(self) -> "Factorization":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        # Ending MUMPS is collective, and an unforeseen error may have struck this rank alone.
        if error is None or isinstance(error, BranchpointError) or self._operator.comm.size == 1:
            self.destroy()
