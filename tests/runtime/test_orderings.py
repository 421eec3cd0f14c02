"""The ordering that MUMPS reports for each kind of mesh. A wrong one costs only time, so no answer would show it."""

import pytest
from support.commands import output_of
from support.files import write

MINIMUM_FILL, PORD = 2, 4
SCRIPT = """
import sys
import ufl
import branchpoint as bp
from branchpoint.solvers import factorization
from dolfinx import fem, mesh
from mpi4py import MPI

if sys.argv[1] == "planar":
    domain, degree = mesh.create_unit_square(MPI.COMM_WORLD, 120, 120), 1
else:
    domain, degree = mesh.create_unit_cube(MPI.COMM_WORLD, 8, 8, 7, mesh.CellType.hexahedron), 3
space = fem.functionspace(domain, ("Lagrange", degree))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
form = (ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.exp(bp.eigenvalue(domain)) * ufl.inner(u, v)) * ufl.dx
orderings = []
status = factorization.mumps_status
factorization.mumps_status = lambda ksp: orderings.append(ksp.getPC().getFactorMatrix().getMumpsInfog(7)) or status(ksp)
bp.modes(bp.from_form(form), count=1, eigenvalues={"centre": 2.2})
if domain.comm.rank == 0:
    print(orderings[0])
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "ranks", "ordering"), [("planar", 1, MINIMUM_FILL), ("solid", 1, MINIMUM_FILL), ("solid", 2, PORD)]
)
def test_the_ordering_suits_the_mesh_and_the_ranks(tmp_path, kind, ranks, ordering):
    assert int(output_of("python", write(tmp_path, SCRIPT, "ordering.py"), kind, ranks=ranks)) == ordering
