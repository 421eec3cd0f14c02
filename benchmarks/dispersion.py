"""Six modes of a lined rectangular duct at 200 frequencies: `sweep`, and a solve by SLEPc at each frequency."""

import time
from typing import Any

import numpy as np

import branchpoint as bp
from branchpoint.runtime.stack import PETSc, SLEPc
from branchpoint.solvers.factorization import use_mumps

FREQUENCIES = np.linspace(200, 1200, 200)
COUNT = 6


def duct() -> bp.Problem:
    return bp.forms.rectangular_duct(
        frequency=200, width=0.5, height=0.35, impedance=900 + 500j, elements=135, degree=2
    )


def ours() -> dict[str, Any]:
    with duct() as problem:
        began = time.perf_counter()
        sweep = bp.sweep(problem, {"frequency": FREQUENCIES}, count=COUNT)
        assert sweep.complete and not sweep.notes
        return {"seconds": time.perf_counter() - began, "unknowns": problem.unknowns, "eigenvalues": sweep.eigenvalues}


def theirs() -> dict[str, Any]:
    """One solver serves all frequencies. It keeps its symbolic factorisation, and starts from the last modes."""
    with duct() as problem:
        began = time.perf_counter()
        stiffness = problem.matrix(0)
        mass = problem.matrix(1)
        mass.scale(-1)
        solver = SLEPc.EPS().create()
        solver.setDimensions(COUNT)
        solver.setTolerances(1e-8)
        solver.setWhichEigenpairs(solver.Which.TARGET_MAGNITUDE)
        solver.getST().setType("sinvert")
        solver.getST().setMatStructure(PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        use_mumps(solver.getST().getKSP())
        vector = mass.createVecRight()
        start = mass.createVecRight()
        rows = []
        for frequency in FREQUENCIES:
            own = problem.matrix(0, {"frequency": frequency})
            own.copy(stiffness, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            own.destroy()
            solver.setOperators(stiffness, mass)
            solver.setProblemType(solver.ProblemType.GNHEP)
            solver.setTarget((2 * np.pi * frequency / 340) ** 2)
            solver.getST().setShift(solver.getTarget())
            solver.setInitialSpace([start] if rows else [])
            solver.solve()
            start.set(0)
            rows.append([])
            for index in range(COUNT):
                rows[-1].append(solver.getEigenpair(index, vector))
                start.axpy(1, vector)
        return {"seconds": time.perf_counter() - began, "eigenvalues": rows}


TASKS = {"ours": ours, "theirs": theirs}
