"""Twins of two problems of the NLEVP collection, and their modes by `modes` and by SLEPc's NLEIGS.

They have the originals' form, size and singularities (Betcke et al. 2013), with matrices of their own.
"""

import time
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
import ufl
from beyond import LINES, STRENGTH, resonator, their_modes
from ufl import grad, inner

import branchpoint as bp
from branchpoint.problem.sparse import from_rows
from branchpoint.runtime.stack import MPI, PETSc, SLEPc
from branchpoint.solvers.factorization import use_mumps

from dolfinx import fem, mesh

# The gun's second cut-off, and the disc that holds its wanted eigenvalues. That ends just short of the branch point.
CUT_OFF = 108.8774**2
GUN_CENTRE, GUN_RADIUS, GUN_COUNT = 250.0**2, 300.0**2 - 200.0**2, 21
FIBRE_CELLS, FIBRE_CORE, FIBRE_CONTRAST = 2400, 400, 2.5e-4
FIBRE_CENTRE = 1.1e-4


def gun_matrices() -> list[scipy.sparse.csr_array]:
    """The stiffness and mass of a cavity with 9,984 unknowns, and the masses of its two ports."""
    sides = np.array([0.0383, 0.0292, 0.0203])
    domain = mesh.create_box(MPI.COMM_SELF, [np.zeros(3), sides], [25, 23, 15])
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(domain) / fem.Constant(domain, 1 + 0j)
    places = [ufl.real(x[axis]) / side for axis, side in enumerate(sides)]
    first = ufl.conditional(places[0] < 1e-6, 1, 0) * ufl.conditional(places[1] < 0.3, 1, 0)
    second = ufl.conditional(places[2] > 1 - 1e-6, 1, 0) * ufl.conditional(places[0] > 0.84, 1, 0)
    forms = [inner(grad(u), grad(v)) * ufl.dx, inner(u, v) * ufl.dx]
    forms += [port * inner(u, v) * ufl.ds(degree=2) for port in (first, second)]
    matrices = [scipy.sparse.csr_array(fem.assemble_matrix(fem.form(each)).to_scipy().real) for each in forms]
    for matrix in matrices:
        matrix.eliminate_zeros()
    return matrices


def fibre_matrices() -> list[scipy.sparse.csr_array]:
    """Finite differences for √r times the field of order 1 in a step-index fibre, in units of one cell."""
    radii = np.arange(1.0, FIBRE_CELLS + 1)
    diagonal = -2 - 1 / radii**2 + FIBRE_CONTRAST * (radii <= FIBRE_CORE)
    diagonal[-1] = -1 + 1 / (2 * FIBRE_CELLS)
    beside = (radii[:-1] + 0.5) / np.sqrt(radii[:-1] * radii[1:])
    last = scipy.sparse.csr_array(([1.0], ([FIBRE_CELLS - 1], [FIBRE_CELLS - 1])))
    operator = scipy.sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")
    return [operator, scipy.sparse.eye_array(FIBRE_CELLS, format="csr"), last]


def cladding(lam: Any) -> Any:
    """The exact condition at the last cell: the logarithmic derivative of K₁(√λ r)."""
    root = np.sqrt(lam + 0j)
    ratio = scipy.special.kve(0, root * FIBRE_CELLS) / scipy.special.kve(1, root * FIBRE_CELLS)
    return -root * ratio - 1 / FIBRE_CELLS


def _outcome(began: float, eigenvalues: Any, centre: complex, count: int) -> dict[str, Any]:
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "eigenvalues": sorted(eigenvalues, key=lambda each: abs(each - centre))[:count]}


def _listed(problem: bp.Problem, at: dict[str, float], centre: complex, count: int) -> dict[str, Any]:
    modes = bp.modes  # which imports it, as SLEPc is imported already
    began = time.perf_counter()
    listing = modes(problem, at, count=count, eigenvalues={"centre": centre})
    return {**_outcome(began, listing.eigenvalues, centre, count), "complete": listing.complete}


def _nleigs(solver: SLEPc.NEP, centre: complex, count: int, began: float) -> dict[str, Any]:
    solver.setType("nleigs")
    solver.setDimensions(count)
    solver.setTarget(centre)
    solver.setTolerances(1e-10, 20)
    use_mumps(solver.getNLEIGSKSPs()[0])
    solver.solve()
    return _outcome(began, [solver.getEigenpair(index) for index in range(solver.getConverged())], centre, count)


def our_gun() -> dict[str, Any]:
    weights = "1", "-lam", "1j*sqrt(lam)", f"1j*sqrt(lam - {CUT_OFF!r})"
    return _listed(bp.from_matrices(list(zip(gun_matrices(), weights, strict=True))), {}, GUN_CENTRE, GUN_COUNT)


def _function(kind: str, numerator: list[float] | None = None) -> SLEPc.FN:
    function = SLEPc.FN().create()
    function.setType(kind)
    if numerator:
        function.setRationalNumerator(numerator)
    return function


def their_gun() -> dict[str, Any]:
    functions = [_function("rational", [1]), _function("rational", [-1, 0])]
    for cut_off in (0, CUT_OFF):
        root = _function("sqrt")
        root.setScale(1, 1j)
        functions.append(_function("combine"))
        functions[-1].setCombineChildren(SLEPc.FN.CombineType.COMPOSE, _function("rational", [1, -cut_off]), root)
    matrices = [from_rows(MPI.COMM_SELF, each) for each in gun_matrices()]
    began = time.perf_counter()
    solver = SLEPc.NEP().create()
    solver.setSplitOperator(matrices, functions, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    solver.getRG().setType("ellipse")
    solver.getRG().setEllipseParameters(GUN_CENTRE, GUN_RADIUS, 0.7)
    return _nleigs(solver, GUN_CENTRE, GUN_COUNT, began)


def our_fibre() -> dict[str, Any]:
    problem = bp.from_matrices(list(zip(fibre_matrices(), ("1", "-lam", cladding), strict=True)))
    return _listed(problem, {}, FIBRE_CENTRE, 2)


def their_fibre() -> dict[str, Any]:
    """SLEPc has no Bessel functions, so it gets the matrix as a function of λ."""
    operator, identity, last = fibre_matrices()

    def fill(_: SLEPc.NEP, lam: complex, matrix: PETSc.Mat, __: PETSc.Mat) -> None:
        rows = scipy.sparse.csr_array(operator - lam * identity + cladding(lam) * last)
        matrix.setValuesCSR(rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        matrix.assemble()

    began = time.perf_counter()
    solver = SLEPc.NEP().create()
    solver.setFunction(fill, from_rows(MPI.COMM_SELF, operator))
    solver.getRG().setType("ellipse")
    solver.getRG().setEllipseParameters(FIBRE_CENTRE, 0.9 * FIBRE_CENTRE, 0.2)
    return _nleigs(solver, FIBRE_CENTRE, 2, began)


def our_resonator() -> dict[str, Any]:
    with resonator(2) as problem:
        return _listed(problem, {"strength": STRENGTH}, LINES[2][1], 2)


TASKS = {
    "our gun": our_gun,
    "their gun": their_gun,
    "our fibre": our_fibre,
    "their fibre": their_fibre,
    "our resonator": our_resonator,
    "their resonator": lambda: their_modes(2),
}
