"""One case solved for several values of a parameter. Only `solving` needs MPI and PETSc."""
