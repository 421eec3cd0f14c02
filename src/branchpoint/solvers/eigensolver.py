"""Modes of the full problem, by SLEPc with shift-and-invert."""

import contextlib
from typing import Any

import numpy as np

from branchpoint.errors import NumericalError
from branchpoint.parallel import column_norms
from branchpoint.problem.operator import Operator
from branchpoint.problem.sparse import Mat
from branchpoint.solvers.factorization import (
    SingularMatrixError,
    mumps_status,
    trial_shifts,
    use_mumps,
    with_enough_workspace,
)
from branchpoint.solvers.options import petsc_errors
from branchpoint.stack import PETSc, SLEPc

# Eigenvalues this much farther from the shift than the next nearer one are infinite ones, blurred by rounding.
_INFINITE_GAP = 1e6


def coefficient_matrices(operator: Operator, values: np.ndarray) -> list[Mat]:
    """K0, K1, … with the multipliers condensed. The caller destroys them."""
    table = operator.weights.at(values)
    highest = np.flatnonzero(table.any(axis=1)).max(initial=1)
    return [operator.condense(operator.sum(row)) for row in table[: highest + 1]]


def nearest_eigenpairs(matrices: list[Mat], shift: complex, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At least `count` eigenvalues of Σ λᵏK_k near the shift, with this rank's rows of their vectors."""
    found: list[Any] = []

    def attempt() -> int:
        with contextlib.ExitStack() as cleanup, petsc_errors("SLEPc"):
            solver = _configured(matrices, shift, count, cleanup)
            try:
                solver.setUp()
            except (PETSc.Error, SystemError):
                if status := mumps_status(solver.getST().getKSP()):
                    return status
                raise
            _solve(solver)
            vector = matrices[0].createVecRight()
            cleanup.callback(vector.destroy)
            for index in range(solver.getConverged()):
                found.append((solver.getEigenpair(index, vector), vector.getArray(readonly=True).copy()))
            return 0

    with_enough_workspace(attempt, "st_")
    vectors = np.array([vector for _, vector in found], complex).reshape(len(found), matrices[0].getLocalSize()[0])
    return np.array([value for value, _ in found], complex), vectors.T


def _solve(solver: Any) -> None:
    """Many eigenvalues at about the same distance from the shift need a larger Krylov space."""
    solver.solve()
    for _ in range(2):
        if solver.getConvergedReason() == solver.ConvergedReason.DIVERGED_ITS:
            count, space, _ = solver.getDimensions()
            solver.setDimensions(count, 4 * space, 4 * space)
            solver.solve()
    if solver.getConvergedReason() == solver.ConvergedReason.DIVERGED_ITS:
        raise NumericalError(
            f"SLEPc converged on {solver.getConverged()} eigenvalues only. Move `eigenvalues.centre` nearer to them, "
            "or ask for fewer."
        )


def _configured(matrices: list[Mat], shift: complex, count: int, cleanup: contextlib.ExitStack) -> Any:
    comm, size = matrices[0].comm, matrices[0].getSize()[0]
    if len(matrices) == 2:
        solver, mass = SLEPc.EPS().create(comm), -matrices[1]
        cleanup.callback(mass.destroy)
        solver.setOperators(matrices[0], mass)
        solver.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
    else:
        solver = SLEPc.PEP().create(comm)
        solver.setOperators(matrices)
        solver.setType(SLEPc.PEP.Type.TOAR)
        solver.setProblemType(SLEPc.PEP.ProblemType.GENERAL)
    cleanup.callback(solver.destroy)
    solver.setDimensions(min(count, size * (len(matrices) - 1)))
    solver.setTolerances(1e-12, 30)
    solver.setTarget(shift)
    solver.setWhichEigenpairs(solver.Which.TARGET_MAGNITUDE)
    solver.getST().setType(SLEPc.ST.Type.SINVERT)
    use_mumps(solver.getST().getKSP())
    solver.setFromOptions()
    return solver


def find_modes(operator: Operator, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` modes in the spectrum's order (fewer if there are no more), and their fields. Collective."""
    operator.weights.require_regular(values, 0)
    spectrum, named = operator.spectrum, operator.weights.named(values)
    matrices = coefficient_matrices(operator, values)
    try:
        wanted = spectrum.needed(count)
        for shift in trial_shifts(operator, values, spectrum.target(named), np.inf):
            with contextlib.suppress(SingularMatrixError):
                for _ in range(3):
                    operator.factorizations += 1
                    eigenvalues, vectors = nearest_eigenpairs(matrices, shift, wanted)
                    eigenvalues = operator.comm.bcast(eigenvalues)
                    fields = operator.prolong(vectors)
                    sound = _sound(operator, values, shift, eigenvalues, fields)[:wanted]
                    chosen = sound[spectrum.select(eigenvalues[sound], named)][:count]
                    if len(chosen) == count or len(sound) < wanted:
                        break
                    wanted *= 2
                if len(chosen) and _is_regular(operator, values, shift, fields[:, chosen]):
                    return eigenvalues[chosen], fields[:, chosen]
    finally:
        for matrix in matrices:
            matrix.destroy()
    raise AssertionError("trial_shifts ends by raising")


def _sound(
    operator: Operator, values: np.ndarray, shift: complex, eigenvalues: np.ndarray, fields: np.ndarray
) -> np.ndarray:
    """The indices of the finite eigenvalues, nearest the shift first. A shift on an eigenvalue spoils the others."""
    order = np.argsort(np.abs(eigenvalues - shift))
    order = order[np.isfinite(eigenvalues[order])]
    table = operator.weights.at(values)
    factors = np.polynomial.polynomial.polyval(eigenvalues[order], table)
    residuals = operator.restrict(operator.apply([fields[:, order] * row for row in factors]))
    sizes = np.polynomial.polynomial.polyval(np.abs(eigenvalues[order]), np.abs(table) @ operator.norms)
    lengths = column_norms(operator.comm, fields[:, order])
    leading = column_norms(operator.comm, operator.restrict(operator.apply([fields[:, order] * w for w in table[-1]])))
    distance = np.abs(eigenvalues[order] - shift)
    beyond = np.maximum.accumulate(np.append(False, distance[1:] > _INFINITE_GAP * distance[:-1]))[: len(order)]
    finite = ~(beyond & (leading <= 1e-6 * lengths * (np.abs(table[-1]) @ operator.norms)))
    if (column_norms(operator.comm, residuals) > 1e-7 * (sizes + sizes.max(initial=0) * 1e-7) * lengths)[finite].any():
        raise SingularMatrixError("The shift lies on an eigenvalue.")
    return order[finite]


def _is_regular(operator: Operator, values: np.ndarray, shift: complex, fields: np.ndarray) -> bool:
    """A vector that L annihilates at an arbitrary λ as well betrays a pencil that is singular for every λ."""
    sizes = np.abs(operator.weights.at(values)) @ operator.norms
    elsewhere = shift + (0.6 + 0.7j) * ((sizes[0] / sizes[1:].sum() if sizes[1:].any() else 0) + abs(shift) or 1)
    factors = operator.weights.of_terms(elsewhere, values)
    images = column_norms(operator.comm, operator.restrict(operator.apply([fields * factor for factor in factors])))
    return bool((images > 1e-15 * (np.abs(factors) @ operator.norms) * column_norms(operator.comm, fields)).all())
