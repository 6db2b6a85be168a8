"""Matrices on a uniform grid that keep no indices, and their multigrid."""
