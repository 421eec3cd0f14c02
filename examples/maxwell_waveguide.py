"""A metal guide, partly filled. At one complex permittivity of the filling, its first two modes meet."""

import basix.ufl
import numpy as np
import ufl
from mpi4py import MPI
from ufl import curl, dx, grad, inner

import branchpoint as bp

from dolfinx import fem, mesh

section = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.2]], [20, 2])
elements = [basix.ufl.element(family, "triangle", 3) for family in ("N1curl", "Lagrange")]
space = fem.functionspace(section, basix.ufl.mixed_element(elements))
section.topology.create_connectivity(1, 2)
metal = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(section.topology))

# The field is (across / β, i along) exp(iβz), which makes the form linear in β².
(across, along), (v, w) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
beta_squared, k = bp.eigenvalue(section), 2 * np.pi
permittivity = ufl.conditional(ufl.SpatialCoordinate(section)[0] < 0.3, bp.parameter(section, "filling"), 1)
form = inner(curl(across), curl(v)) - k**2 * permittivity * inner(across, v)
form += beta_squared * (inner(across + grad(along), v + grad(w)) - k**2 * permittivity * inner(along, w))

guide = bp.from_form(form * dx, bcs=[fem.dirichletbc(fem.Function(space), metal)])
box = {"re": (1, 3), "im": (0, 2)}
result = bp.locate(guide, region={"filling": box}, eigenvalues={"centre": 30 + 10j, "radius": 25})
if MPI.COMM_WORLD.rank == 0:
    print(result)
