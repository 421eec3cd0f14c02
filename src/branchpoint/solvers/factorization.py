"""Sparse direct solves with L(σ, ν), by MUMPS."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from branchpoint.digits import show_values
from branchpoint.errors import BranchpointError, InputError, NumericalError
from branchpoint.problem.operator import Operator
from branchpoint.problem.sparse import Mat, dense_view, have_one_pattern, times
from branchpoint.runtime.parallel import column_norms
from branchpoint.runtime.stack import PETSc
from branchpoint.solvers.balance import level
from branchpoint.solvers.options import petsc_errors, petsc_options

# A shift in this direction from a target is unlikely to meet an eigenvalue of a real or symmetric problem.
ASKEW = np.exp(0.9j)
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
# Low-rank blocks pay from the first size on. The fronts of high degrees, whose rows are long, are smaller for their
# number of unknowns, and have full rank up to the second. Approximate minimum fill orders those best and soonest.
_LOW_RANK_FROM_SIZE = 40_000
_LOW_RANK_FROM_SIZE_IF_LONG = 150_000
_LONG_ROW = 80
_MINIMUM_FILL = {"mat_mumps_icntl_7": 2}
# Several ranks need the balanced tree that PORD gives. It ends the process on a full matrix, so only meshes get it.
_MULTISECTION = {"mat_mumps_icntl_7": 4}
# From this size on, a symmetric matrix is factorised as LDLᵀ, in half the memory. A planar mesh is then ordered by
# minimum fill, in a fraction of the time that nested dissection takes for about the same factors.
_LARGE = 2500
# MUMPS has LDLᵀ for complex symmetric matrices, but another solver that the user names may not.
_CHOICES_OF_SOLVER = ("pc_type", "pc_factor_mat_solver_type")
_SINGLE = "single"
_UNSCALED = {"mat_mumps_icntl_8": 0}  # the operator is balanced already
_TRIAL_PREFIX = "branchpoint_trial_"
_PARALLEL_ORDERING = {"mat_mumps_icntl_28": 2}
_LOW_RANK = {"mat_mumps_icntl_35": 2, "mat_mumps_icntl_36": 1, "mat_mumps_cntl_7": 1e-5}
# Factors are sound if they recover a vector of unit entries to this norm; lean ones, to this in each entry.
SOUND = 1e-3
_SOUND_IF_LEAN = 0.05
_MOST_LEVELLINGS = 5


class SingularMatrixError(NumericalError):
    pass


def use_mumps(ksp: PETSc.KSP, *, symmetric: bool = False) -> None:
    """Make the solver a direct one, by MUMPS: LU, or LDLᵀ for a `symmetric` matrix.

    A precision that the user's options ask for, and MUMPS lacks, is refused.
    """
    key = f"{ksp.getOptionsPrefix() or ''}pc_precision"
    precision = PETSc.Options().getString(key, "")
    if precision and not accepts_precision(precision):
        raise InputError(f"This PETSc's MUMPS has no precision '{precision}'. Remove the PETSc option {key}.")
    _set_direct(ksp, symmetric=symmetric)


@functools.cache
def accepts_precision(precision: str) -> bool:
    """Whether `-pc_precision` may have this value, by a trial with one unknown. Not collective."""
    matrix = PETSc.Mat().createAIJ((1, 1), nnz=1, comm=PETSc.COMM_SELF)
    matrix.setValue(0, 0, 1)
    matrix.assemble()
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOptionsPrefix(_TRIAL_PREFIX)
    ksp.setOperators(matrix)
    matrix.destroy()
    _set_direct(ksp)
    try:
        with petsc_options({f"{_TRIAL_PREFIX}pc_precision": precision}):
            ksp.setUp()
    except (PETSc.Error, SystemError):
        # PETSc marks MUMPS as started before it checks the precision, and would crash in ending it. So this stays.
        ksp.incRef()
        return False
    ksp.destroy()
    return True


def _set_direct(ksp: PETSc.KSP, *, symmetric: bool = False) -> None:
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky" if symmetric else "lu")  # PETSc's name for LDLᵀ too
    ksp.getPC().setFactorSolverType("mumps")


def mumps_status(ksp: PETSc.KSP) -> int:
    """Return MUMPS's error code INFOG(1), or 0 if the factorisation succeeded."""
    pc = ksp.getPC()
    if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
        return min(0, pc.getFactorMatrix().getMumpsInfog(1))
    return _SINGULAR[-1] if pc.getFailedReason() else 0


def pivoting_for(operator: Operator, prefix: str = "") -> dict[str, object]:
    """Return the options for strict pivoting, unless the pattern is symmetric.

    MUMPS's lax default lets the factors grow exponentially along a band whose rows are out of order.
    """
    return {} if all(traits.is_mirrored for traits in operator.traits) else {f"{prefix}mat_mumps_cntl_1": 0.5}


def solved(ksp: PETSc.KSP, block: np.ndarray, transpose: bool = False) -> np.ndarray:
    """Solve for each column of a block of local rows. Columns are scaled to unit length, for single
    precision's sake.
    """
    matrix, same = ksp.getOperators()
    sizes = column_norms(matrix.comm.tompi4py(), block)
    sizes[sizes == 0] = 1
    right = np.asfortranarray(block / sizes, complex)
    solution = np.empty(block.shape, complex, order="F")
    views = dense_view(matrix, right, 0), dense_view(matrix, solution, 0)
    (ksp.matSolveTranspose if transpose else ksp.matSolve)(*views)
    for held in (*views, matrix, same):
        held.destroy()
    solution *= sizes
    return solution


def solve_error(
    operator: Operator, product: Callable[[np.ndarray], np.ndarray], solve: Callable[[np.ndarray], np.ndarray]
) -> float:
    """Return the error in recovering a random vector of unit entries. It is 1 or more if a null direction is lost."""
    known = np.exp(2j * np.pi * np.random.default_rng(operator.comm.rank).random((operator.local_size, 2)))
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(column_norms(operator.comm, solve(product(known)) - known).max(), nan=np.inf))


def with_enough_workspace(attempt: Callable[[], int], prefix: str = "") -> None:
    """Repeat a factorisation, which returns MUMPS's status, with more workspace while that is what it lacks."""
    extra: dict[str, int] = {}
    for _ in range(_WORKSPACE_ATTEMPTS):
        with petsc_options(extra):
            status = attempt()
            share = PETSc.Options().getInt(prefix + _WORKSPACE, 20)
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


def trial_shifts(operator: Operator, values: np.ndarray, target: complex, offsets: np.ndarray) -> Iterator[complex]:
    """Shifts at these distances from the target, for as long as the caller finds L singular there."""
    for offset in offsets:
        yield target + offset * ASKEW
    where = show_values(operator.weights.named(values)) or "these values"
    raise InputError(
        f"The problem is singular for every eigenvalue at {where}. Look for a row or column that is zero in all the "
        "matrices, or for a constraint given twice; otherwise start from another value."
    )


def offsets_within(reach: float) -> np.ndarray:
    """For eigenvalues that lie about this far apart."""
    return reach * np.array([0.07, 0.3, 1.3, 5])


def offsets_below(scale: float) -> np.ndarray:
    """For eigenvalues whose distances are not yet known, but at most about this. The first is all but none."""
    return scale * np.array([1e-8, 1e-5, 1e-3, 0.03, 0.4, 3])


class Factorization:
    """The sparse LU or LDLᵀ factors of one matrix at a time. All methods are collective.

    Factors that are *lean* have single precision and, for large matrices, low-rank blocks. They serve where the
    residuals are computed exactly, so that their error only slows convergence.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._ksp: PETSc.KSP = None
        self._matrix: Mat = None
        # The matrix of the moment is rows × the factorised one × columns: the operator may be rescaled afterwards.
        self._rows = self._columns = np.ones((operator.local_size, 1))
        self.is_lean = False
        self._is_symmetric = False

    def factor(self, matrix: Mat, *, lean: bool = False, symmetric: bool = False) -> None:
        """Factorise a matrix, and take it over. A repeated pattern reuses the symbolic analysis.

        The caller says whether `lean` factors would serve, and whether the matrix is `symmetric`.
        """
        size = matrix.getSize()[0]
        entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        lean = lean and size >= _LEAN_FROM_SIZE and entries >= _LEAN_FROM_ROW_LENGTH * size
        symmetric = symmetric and size >= _LARGE and not any(map(PETSc.Options().hasName, _CHOICES_OF_SOLVER))
        scale = matrix.norm(PETSc.NormType.INFINITY)
        self._operator.factorizations += 1
        if not 0 < scale < np.inf:
            matrix.destroy()
            raise SingularMatrixError("The matrix to factorise is zero.")
        matrix.scale(1 / scale)
        self._columns = np.ones_like(self._columns)
        self._rows = scale * self._columns
        is_same_kind = lean == self.is_lean and symmetric == self._is_symmetric
        if self._ksp and is_same_kind and have_one_pattern(matrix, self._matrix):
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
            self._ksp.getPC().setUp()  # KSPSetUp would return at once, and leave the last factorisation's status
            if not mumps_status(self._ksp):
                return
        else:
            self.destroy()
            self._matrix = matrix
            self.is_lean = lean
            self._is_symmetric = symmetric
        with_enough_workspace(self._set_up)

    def _default_options(self) -> dict[str, object]:
        size = self._matrix.getSize()[0]
        if not self.is_lean:
            ordering = _MINIMUM_FILL if self._operator.mesh_dimension == 2 and size >= _LARGE else {}
            return pivoting_for(self._operator) | ordering
        has_long_rows = self._matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] >= _LONG_ROW * size
        options: dict[str, object] = {**_UNSCALED, **({"pc_precision": _SINGLE} if accepts_precision(_SINGLE) else {})}
        if size >= (_LOW_RANK_FROM_SIZE_IF_LONG if has_long_rows else _LOW_RANK_FROM_SIZE):
            return options | _LOW_RANK | (_PARALLEL_ORDERING if self._operator.comm.size > 1 else {})
        if not has_long_rows:
            return options
        is_shared = self._operator.comm.size > 1 and self._operator.mesh_dimension
        return options | (_MULTISECTION if is_shared else _MINIMUM_FILL)

    def _set_up(self) -> int:
        if self._ksp:
            self._ksp.destroy()
        self._ksp = PETSc.KSP().create(self._operator.comm)
        self._ksp.setOperators(self._matrix)
        if self._is_symmetric:
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        use_mumps(self._ksp, symmetric=self._is_symmetric)
        try:
            with petsc_options(self._default_options(), as_defaults=True), petsc_errors("The factorisation"):
                self._ksp.setFromOptions()
                self._ksp.setUp()
        except NumericalError:
            if not self.is_lean:
                raise
        else:
            status = mumps_status(self._ksp)
            if not (self.is_lean and status == _NO_PARALLEL_ORDERING):
                return status
        self.is_lean = False  # this MUMPS was built without a parallel ordering
        return self._set_up()

    def factor_near(
        self, target: complex, values: np.ndarray, offsets: np.ndarray, *, lean: bool, may_rescale: bool
    ) -> complex:
        """Factorise L(σ, ν) at the first of the offsets from the target where solves are accurate, and return σ.

        While no vector depends on the operator's scaling yet, `may_rescale` lets that be improved on the way.
        """
        operator = self._operator
        for shift in trial_shifts(operator, values, target, offsets):
            for is_lean in (True, False) if lean else (False,):
                matrix = operator.sum(operator.weights.of_terms(shift, values), is_private=True)
                try:
                    self.factor(matrix, lean=is_lean, symmetric=operator.is_symmetric)
                except SingularMatrixError:
                    break
                if self.is_lean and self._solve_error() < _SOUND_IF_LEAN * np.sqrt(operator.size):
                    return shift  # single precision would not survive a lopsided resolvent
                if may_rescale and not self._is_symmetric:  # left and right modes are then the same
                    self._level(operator.weights.local(shift, abs(shift - target), values))
                if not self.is_lean and self._solve_error() < SOUND:
                    return shift
                if not self.is_lean:
                    break
        raise AssertionError("trial_shifts ends by raising")

    def _level(self, table: np.ndarray) -> None:
        for _ in range(_MOST_LEVELLINGS):
            scales = level(self._operator, lambda block, transpose: self.solve(block, transpose=transpose), table)
            if scales is None:
                return
            self._operator.rescale(scales.rows, scales.columns)
            self._rows = self._rows * scales.rows[:, None]
            self._columns = self._columns * scales.columns[:, None]

    def _solve_error(self) -> float:
        return solve_error(
            self._operator, lambda block: self._rows * times(self._matrix, self._columns * block), self.solve
        )

    def solve(self, block: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """Apply the inverse, or its transpose, to a block of local rows."""
        before, after = (self._columns, self._rows) if transpose else (self._rows, self._columns)
        return solved(self._ksp, block / before, transpose and not self._is_symmetric) / after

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
