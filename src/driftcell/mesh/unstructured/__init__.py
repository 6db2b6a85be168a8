"""Meshes from files: read and checked on the first rank, then divided among the ranks and refined there."""
