"""The first double point of Mathieu's equation, from a UFL form. It lies at nu = 1.4687686i."""

import numpy as np
import ufl
from mpi4py import MPI

import branchpoint as bp

from dolfinx import fem, mesh

line = mesh.create_interval(MPI.COMM_WORLD, 20, [0, np.pi / 2])
space = fem.functionspace(line, ("Lagrange", 4))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
(x,) = ufl.SpatialCoordinate(line)
lam, nu = bp.eigenvalue(line), bp.parameter(line, "nu")

form = ((lam - 2 * nu * ufl.cos(2 * x)) * ufl.inner(u, v) - ufl.inner(u.dx(0), v.dx(0))) * ufl.dx
result = bp.locate(bp.from_form(form), start={"nu": 0.2 + 1j}, pair=(1, 2))
print(result)
