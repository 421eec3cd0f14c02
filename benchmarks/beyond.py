"""A dispersive resonator against SLEPc's NEP, and a duct's triple points against EasterEig."""

import runpy
import time
from pathlib import Path
from typing import Any

import gmsh
import numpy as np
import scipy.sparse
import ufl
from ufl import grad, inner

import branchpoint as bp
from branchpoint.problem.problem import definition_of
from branchpoint.runtime.stack import MPI, PETSc, SLEPc
from branchpoint.solvers.factorization import use_mumps

from dolfinx import fem, io, mesh

STRENGTH = 0.1
# By dimension, the square of the absorption line's frequency, and the target.
LINES = {2: (1.1, 1.05 - 0.03j), 3: (2.65, 1.62 - 0.03j)}
WALLS, RADIUS = {"re": (60, 300), "im": (10, 250)}, 130
NAMES = "admittance", "upper_admittance"


def sphere() -> bp.Problem:
    """The example's resonator in three dimensions, for a scalar field that is odd in x, y and z."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ, right = gmsh.model.occ, np.pi / 2
    first, *others = ((3, occ.addSphere(0, 0, 0, radius, -1, 0, right, right)) for radius in (1, 2, 4))
    occ.fragment([first], others)
    occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)])
    gmsh.model.mesh.setSizeCallback(lambda _dim, _tag, x, y, z, _size: 0.059 * max(1, np.linalg.norm([x, y, z])))
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(2)
    domain = io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0).mesh
    gmsh.finalize()
    space = fem.functionspace(domain, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    omega, strength, r = bp.eigenvalue(domain), bp.parameter(domain, "strength"), ufl.real(ufl.sqrt(ufl.dot(x, x)))
    permittivity = ufl.conditional(r < 1, 12 + strength / (LINES[3][0] - omega**2 - 0.2j * omega), 1)
    radial, around = (ufl.conditional(r > 2, each, 1) for each in (1 + 2j, 1 + 2j * (r - 2) / r))
    outward = ufl.outer(x, x) / r**2
    metric = around**2 / radial * outward + radial * (ufl.Identity(3) - outward)
    form = inner(metric * grad(u), grad(v)) - omega**2 * permittivity * radial * around**2 * inner(u, v)
    domain.topology.create_connectivity(2, 3)
    surface = fem.locate_dofs_topological(space, 2, mesh.exterior_facet_indices(domain.topology))
    return bp.from_form(form * ufl.dx(degree=4), bcs=[fem.dirichletbc(0j, surface, space)])


def resonator(dimension: int) -> bp.Problem:
    example = Path(__file__).parent.parent / "examples/dispersive_resonator.py"
    return sphere() if dimension == 3 else runpy.run_path(str(example))["problem"](MPI.COMM_WORLD, 0.031)


def our_point(dimension: int) -> dict[str, Any]:
    with resonator(dimension) as problem:
        result = bp.locate(problem, {"strength": STRENGTH}, eigenvalues={"centre": LINES[dimension][1]}, modes=2)
    point = result.exceptional_points[0]
    note = f"{result.unknowns} unknowns; strength {point.parameters['strength']:.5f}, to {point.error:.0e}"
    return {"seconds": result.timings["solve"], "note": note}


def their_modes(dimension: int) -> dict[str, Any]:
    """The two modes that meet, by NLEIGS on the split form with exact rational functions."""
    squared, target = LINES[dimension]
    with resonator(dimension) as problem, definition_of(problem).bind([{"strength": STRENGTH}]) as operator:
        # Each weight times the line's denominator is a polynomial, of degree 4 at most.
        nodes, below = target + np.exp(2j * np.pi * np.arange(5) / 5), np.array([-1, -0.2j, squared])
        table = operator.weights.of_terms(nodes, np.array([STRENGTH])) * np.polyval(below, nodes)[:, None]
        functions = []
        for above in np.linalg.solve(np.vander(nodes), table).T:
            whole, rest = np.polydiv(above, below)
            functions.append(SLEPc.FN().create())
            functions[-1].setType("rational")
            is_polynomial = np.abs(rest).max() < 1e-10 * np.abs(above).max()
            functions[-1].setRationalNumerator(whole if is_polynomial else above)
            if not is_polynomial:
                functions[-1].setRationalDenominator(below)
        matrices = [operator.sum(row) for row in np.eye(len(operator.terms))]
        began, solver = time.perf_counter(), SLEPc.NEP().create()
        solver.setSplitOperator(matrices, functions, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        solver.setType("nleigs")
        solver.setProblemType(SLEPc.NEP.ProblemType.RATIONAL)
        solver.setDimensions(2)
        solver.setTarget(target)
        solver.setTolerances(1e-9)
        solver.getRG().setType("interval")
        solver.getRG().setIntervalEndpoints(target.real - 0.1, target.real + 0.1, -0.09, 0.03)
        use_mumps(solver.getNLEIGSKSPs()[0])
        solver.solve()
        found = [solver.getEigenpair(index) for index in range(min(2, solver.getConverged()))]
        note = f"modes {', '.join(f'{each:.5f}' for each in found)}"
        return {"seconds": time.perf_counter() - began, "note": note, "eigenvalues": found}


def duct() -> bp.Problem:
    return bp.forms.lined_duct(frequency=200, height=1.0, degree=4)


def our_triple_points() -> dict[str, Any]:
    disc = {"centre": (2 * np.pi * 200 / 340) ** 2, "radius": RADIUS}
    result = bp.locate(duct(), region={"impedance": WALLS, "upper_impedance": WALLS}, eigenvalues=disc, multiplicity=3)
    points = result.exceptional_points
    note = f"{len(points)} points, to {max(point.error for point in points):.0e}; complete: {result.complete}"
    return {"seconds": result.timings["solve"], "note": note, "points": [[*p.parameters.values()] for p in points]}


def their_triple_points(modes: int, order: int, solver: str) -> dict[str, Any]:
    """The partial characteristic polynomial in the two admittances, in which the operator is linear."""
    import eastereig

    problem, unit = duct(), 1e-3
    middle = np.array([1 / (150 + 80j), 1 / (130 + 60j)])
    at = dict(zip(NAMES, middle, strict=True))

    def matrix(power: int, derivative: dict[str, int]) -> Any:
        pointers, columns, entries = problem.matrix(power, at, derivative).getValuesCSR()
        return scipy.sparse.csc_matrix(scipy.sparse.csr_matrix((entries, columns, pointers), (problem.unknowns,) * 2))

    stiffness = {
        (0, 0): matrix(0, {}),
        (1, 0): unit * matrix(0, {NAMES[0]: 1}),
        (0, 1): unit * matrix(0, {NAMES[1]: 1}),
    }
    mass = {(0, 0): matrix(1, {})}

    class Duct(eastereig.OPmv):
        def __init__(self) -> None:
            self.setnu0(tuple(middle / unit))
            self._lib, self.K, self.flda = "scipysp", [stiffness[0, 0], mass[0, 0]], [None, eastereig.lda_func.Lda]
            self.dK = [lambda *orders, own=own: own.get(orders, 0) for own in (stiffness, mass)]

    operator, began = Duct(), time.perf_counter()
    operator.createSolver(pb_type="gen")
    operator.solver.solve(nev=modes, target=13.7 + 0j, skipsym=False)
    found = operator.solver.extract(np.arange(modes))
    for mode in found:
        mode.getDerivativesMV((order + 1, order + 1), operator)
    polynomial, derived = eastereig.CharPol(found), time.perf_counter()
    if solver == "homotopy":
        roots = polynomial.homotopy_solve(tracktol=1e-12, finaltol=1e-8, bplp_max=10**5)[1]
    else:
        corners = [(-110 - 0j, 10 + 80j), *[(2 - 4j, 12 - 1j)] * 2]
        roots = polynomial.iterative_solve(corners, Npts=2, max_workers=1, algorithm="lm", tol=1e-8, decimals=5)
    kept = polynomial.filter_spurious_solution(roots, tol=1)[1]
    note = f"polynomial {derived - began:.2g} s"
    return {"seconds": time.perf_counter() - began, "note": note, "points": (1 / (unit * kept[:, 1:])).tolist()}


TASKS = {
    "point 2": lambda: our_point(2),
    "point 3": lambda: our_point(3),
    "modes 2": lambda: their_modes(2),
    "modes 3": lambda: their_modes(3),
    "triples": our_triple_points,
    "iterative": lambda: their_triple_points(9, 5, "iterative"),
    "homotopy": lambda: their_triple_points(6, 4, "homotopy"),
}
