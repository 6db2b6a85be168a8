"""From a case file to coefficients and a choice of scheme. Needs neither MPI nor PETSc."""
