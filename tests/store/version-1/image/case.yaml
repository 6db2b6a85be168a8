# The case of the checkpoints beside it. They were written by release 0.1.0, and must never be made again.
form: divergence
mesh: {image: voxels.npy, mirror: false}
materials: {0: solid, 1: {diffusion: 1}, 2: {diffusion: 3}}
