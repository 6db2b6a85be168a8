dimension: 1
diffusion: 1
drift: [1 + sin(2*pi*x)]
mesh: {resolution: 32}
