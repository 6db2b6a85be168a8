"""Which files may be replaced. Every writer goes through `destination`, which needs neither MPI nor PETSc."""
