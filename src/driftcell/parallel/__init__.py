"""MPI and PETSc plumbing that knows nothing of the mathematics."""
