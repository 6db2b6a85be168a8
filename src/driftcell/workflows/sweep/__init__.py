"""One case solved for several values of parameters or keys. Only `solving` and `shared` need MPI and PETSc."""
