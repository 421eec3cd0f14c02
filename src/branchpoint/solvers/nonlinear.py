"""Converges modes on the full problem, where it is not a polynomial in λ, by SLEPc's NEP."""

import contextlib

import numpy as np

from branchpoint.errors import NumericalError
from branchpoint.problem.analytic import AnalyticWeights
from branchpoint.problem.operator import Operator
from branchpoint.problem.sparse import Mat
from branchpoint.runtime.stack import PETSc, SLEPc
from branchpoint.solvers.eigensolver import BACKWARD_ERROR, relative_images
from branchpoint.solvers.factorization import ASKEW, mumps_status, pivoting_for, use_mumps, with_enough_workspace
from branchpoint.solvers.krylov import Eigenpairs
from branchpoint.solvers.options import petsc_errors, petsc_options

# A guess with this backward error needs no refinement.
CONVERGED = BACKWARD_ERROR / 3
_MOST_STEPS = 30
_PREFIX = "nep_rii_"
# The factorisation lies this share of the spread beside the guess. A mode may move by the second share.
_BESIDE, _LARGEST_MOVE = 1e-5, 1e-2


def backward_errors(operator: Operator, values: np.ndarray, pairs: Eigenpairs) -> np.ndarray:
    """Return each eigenpair's normwise backward error. Collective."""
    weights = operator.weights
    assert isinstance(weights, AnalyticWeights)
    factors, sizes = (how(pairs.eigenvalues, values).T for how in (weights.of_terms, weights.rounding))
    return relative_images(operator, factors, pairs, sizes)


def converged(operator: Operator, values: np.ndarray, guesses: Eigenpairs, spread: float) -> Eigenpairs:
    """Refine guesses to modes of the full problem, and check their backward errors. Collective.

    Each guess that is not yet a mode to rounding takes one factorisation. `spread` is the scale of λ.
    """
    found = Eigenpairs(guesses.eigenvalues.copy(), guesses.vectors.copy())
    errors = backward_errors(operator, values, guesses)
    if len(rough := np.flatnonzero(~(errors <= CONVERGED))):
        with contextlib.ExitStack() as cleanup:
            terms = [operator.sum(row) for row in np.eye(len(operator.terms))]
            for matrix in terms:
                cleanup.callback(matrix.destroy)
            for index in rough:
                guess = complex(guesses.eigenvalues[index]), guesses.vectors[:, index]
                found.eigenvalues[index], found.vectors[:, index] = _iterated(operator, terms, values, *guess, spread)
        errors = backward_errors(operator, values, found)
    is_sound = (errors <= BACKWARD_ERROR) & (np.abs(found.eigenvalues - guesses.eigenvalues) <= _LARGEST_MOVE * spread)
    if not is_sound.all():
        raise NumericalError(
            f"The mode near {guesses.eigenvalues[~is_sound][0]:.6g} did not converge: its backward error is "
            f"{errors[~is_sound][0]:.0e}. Move `eigenvalues.centre` away from any pole, or ask for fewer modes."
        )
    return found


def _iterated(
    operator: Operator, terms: list[Mat], values: np.ndarray, eigenvalue: complex, vector: np.ndarray, spread: float
) -> tuple[complex, np.ndarray]:
    """Run residual inverse iteration (Neumaier 1985), in the variable (λ − eigenvalue)/spread. `terms` are the Aⱼ."""
    weights = operator.weights
    size = np.abs(weights.of_terms(eigenvalue, values)) @ operator.norms or 1.0
    # SLEPc begins by solving with its start. With (∂L/∂λ)x that gives x again, so the copies of a mode stay apart.
    slopes = weights.local(eigenvalue, spread, values)[1]
    load = operator.weighted(slopes / size, vector[:, None])[:, 0] if slopes.any() else vector

    def fill(target: Mat, offset: complex, power: int) -> None:
        target.zeroEntries()
        for matrix, weight in zip(
            terms, weights.local(eigenvalue + spread * offset, spread, values)[power], strict=True
        ):
            target.axpy(weight / size, matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)

    def function(_: SLEPc.NEP, offset: complex, matrix: Mat, preconditioner: Mat) -> None:
        fill(matrix, offset, 0)

    def attempt() -> int:
        """MUMPS's status. The pair that is found goes into `found`."""
        with contextlib.ExitStack() as cleanup:
            pattern = terms[0].copy()
            for power, matrix in enumerate(terms[1:], 1):
                pattern.axpy(ASKEW**power, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            slope = pattern.copy()
            start = pattern.createVecRight()
            solver = SLEPc.NEP().create(operator.comm)
            for owned in (pattern, slope, start, solver):
                cleanup.callback(owned.destroy)
            start.array[:] = load
            solver.setFunction(function, pattern)
            solver.setJacobian(lambda _, offset, matrix: fill(matrix, offset, 1), slope)
            solver.setType(SLEPc.NEP.Type.RII)
            solver.setRIILagPreconditioner(0)
            use_mumps(solver.getRIIKSP())
            solver.setTarget(_BESIDE * ASKEW)
            solver.setInitialSpace([start])
            solver.setConvergenceTest(SLEPc.NEP.Conv.ABS)
            solver.setTolerances(BACKWARD_ERROR / 300, _MOST_STEPS)
            solver.setFromOptions()
            try:
                solver.solve()
            except (PETSc.Error, SystemError):
                if status := mumps_status(solver.getRIIKSP()):
                    return status
                if solver.getConvergedReason() >= 0:  # SLEPc 3.25 also raises an error if it merely does not converge
                    raise
                found.append((eigenvalue, vector))
                return 0
            if status := mumps_status(solver.getRIIKSP()):
                return status
            offset = solver.getEigenpair(0, start) if solver.getConverged() else 0
            found.append((eigenvalue + spread * operator.comm.bcast(offset), start.getArray(readonly=True).copy()))
            return 0

    found: list[tuple[complex, np.ndarray]] = []
    operator.factorizations += 1
    with petsc_options(pivoting_for(operator, _PREFIX), as_defaults=True), petsc_errors("SLEPc"):
        with_enough_workspace(attempt, _PREFIX)
    return found[0]
