"""The Laplacian of a weighted graph of voxels, and its multigrid."""
