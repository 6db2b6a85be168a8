"""Meshes whose cells are the voxels of a segmented image."""
