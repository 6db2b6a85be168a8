"""Pictures, drawn without a display. Needs neither MPI nor PETSc."""
