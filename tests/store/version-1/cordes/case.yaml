# The case of the checkpoints beside it. They were written by release 0.1.0, and must never be made again.
dimension: 2
diffusion: [where(x < 1/2, 1, 2), 1.5]
drift: [sin(2*pi*y)/4, 0]
mesh: {resolution: 6}
