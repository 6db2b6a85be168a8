"""From image and mesh files to arrays. Needs neither MPI nor PETSc."""
