form: divergence
parameters: {D: 3}
mesh: {image: scan.npy}
materials: {0: solid, 1: {diffusion: 1}, 2: {diffusion: D}}
