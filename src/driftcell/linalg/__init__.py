"""Operators and their singular systems, solved by PETSc and verified by the true residual."""
