"""Singular linear systems, solved by PETSc and verified by their true residual."""
