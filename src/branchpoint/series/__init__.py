"""Power series algebra in plain NumPy: no mesh, PETSc or MPI."""
