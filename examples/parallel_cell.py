"""The paper's cell, distributed over the ranks: mpirun -n 2 python parallel_cell.py"""

from mpi4py import MPI

import branchpoint as bp

foam = bp.forms.Foam(porosity=0.99, tortuosity=1.17, resistivity=6900, viscous_length=1e-4, thermal_length=2.4e-4)
cup = bp.geometries.Cup(outer_radius=0.01075, wall=0.001, height=0.015, centre_height=0.013)  # inferred

with bp.forms.bloch_cell(
    frequency=2000, period=0.024, air_height=0.135, porous_height=0.025, foam=foam, inclusion=cup, mesh_size=0.003
) as cell:
    result = bp.locate(cell, start={"porous_density": 1 + 0.1j})

if MPI.COMM_WORLD.rank == 0:
    print(result)
