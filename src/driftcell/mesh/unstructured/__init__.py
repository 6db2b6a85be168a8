"""Meshes from files, divided among the ranks and refined there."""
