"""The report of a run, its fields, their export and their pictures. Needs neither MPI nor PETSc."""
