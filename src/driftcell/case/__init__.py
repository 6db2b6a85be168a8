"""From a case file to a checked `Spec`. Needs neither MPI nor PETSc."""
