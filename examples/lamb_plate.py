"""Zero-group-velocity Lamb modes: at a real frequency, two wavenumbers of an elastic plate meet."""

from typing import Any

import ufl
from mpi4py import MPI

import branchpoint as bp

from dolfinx import fem, mesh


def problem(comm: Any, poisson: float = 0.3) -> bp.Problem:
    """A free plate of unit thickness and shear speed; the displacement is u(y) exp(ikx)."""
    plate = mesh.create_unit_interval(comm, 12)
    space = fem.functionspace(plate, ("Lagrange", 5, (2,)))
    u, v = ufl.TrialFunction(space), ufl.conj(ufl.TestFunction(space))
    k, omega = bp.eigenvalue(plate), bp.parameter(plate, "omega")

    def strain(w: Any, along: Any) -> Any:
        return ufl.sym(ufl.as_matrix([[along * w[0], w[0].dx(0)], [along * w[1], w[1].dx(0)]]))

    stress = 2 * strain(u, 1j * k) + 2 * poisson / (1 - 2 * poisson) * ufl.tr(strain(u, 1j * k)) * ufl.Identity(2)
    return bp.from_form((ufl.tr(ufl.dot(stress, strain(v, -1j * k))) - omega**2 * ufl.dot(u, v)) * ufl.dx)


if __name__ == "__main__":
    result = bp.locate(problem(MPI.COMM_WORLD), bounds={"omega": (4, 6)}, eigenvalues={"centre": 1.8, "radius": 1.2})
    if MPI.COMM_WORLD.rank == 0:
        print(result)
