"""Pure diffusion on an image: the graph of its voxels, its multigrid, and the lower bound."""
