"""A dielectric rod with an absorption line, in open space. At one strength of the line, two polaritons meet."""

from typing import Any

import gmsh
import numpy as np
import ufl
from mpi4py import MPI
from ufl import dx, grad, inner

import branchpoint as bp

from dolfinx import fem, io, mesh


def quarter(comm: Any, size: float) -> mesh.Mesh:
    """The rod ends at r = 1, and the perfectly matched layer runs from r = 2 to 5."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    ends = [occ.addPoint(radius, 0, 0) for radius in (0, 1, 2, 5)]
    occ.revolve([(1, occ.addLine(*ends[n : n + 2])) for n in range(3)], 0, 0, 0, 0, 0, 1, np.pi / 2)
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getEntities(2)])
    gmsh.model.mesh.setSizeCallback(lambda _dim, _tag, x, y, _z, _size: size * max(1, np.hypot(x, y) / 2))
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    domain = io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=2).mesh
    gmsh.finalize()
    return domain


def problem(comm: Any, size: float = 0.2) -> bp.Problem:
    """The field along the rod, for the modes that go as sin 2θ, sin 4θ and so on."""
    domain = quarter(comm, size)
    space = fem.functionspace(domain, ("Lagrange", 3))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    omega, strength = bp.eigenvalue(domain), bp.parameter(domain, "strength")
    r = ufl.real(ufl.sqrt(x[0] ** 2 + x[1] ** 2))
    permittivity = ufl.conditional(r < 1, 12 + strength / (1.1 - omega**2 - 0.2j * omega), 1)

    # In the layer, r becomes r + 2i(r - 2).
    radial, around = (ufl.conditional(r > 2, each, 1) for each in (1 + 2j, 1 + 2j * (r - 2) / r))
    outward = ufl.outer(x, x) / r**2
    metric = around / radial * outward + radial / around * (ufl.Identity(2) - outward)
    form = inner(metric * grad(u), grad(v)) - omega**2 * permittivity * radial * around * inner(u, v)

    domain.topology.create_connectivity(1, 2)
    edge = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
    return bp.from_form(form * dx(degree=8), bcs=[fem.dirichletbc(0j, edge, space)])


if __name__ == "__main__":
    near = {"centre": 1.05 - 0.03j}
    result = bp.locate(problem(MPI.COMM_WORLD), {"strength": 0.1}, eigenvalues=near, modes=2)
    if MPI.COMM_WORLD.rank == 0:
        print(result)
