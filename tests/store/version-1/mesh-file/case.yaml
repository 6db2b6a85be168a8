# The case of the checkpoints beside it. They were written by release 0.1.0, and must never be made again.
form: divergence
mesh: {file: cell.msh, refine: 1}
materials: {1: {diffusion: 1, drift: [1, sin(2*pi*x)]}, 2: {diffusion: 4}}
