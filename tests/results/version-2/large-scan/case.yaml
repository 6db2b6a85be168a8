dimension: 3
mesh: {image: scan.npy, ends: periodic, spacing: [1, 1, 2]}
materials: {0: solid, 1: {diffusion: 1}, 2: {diffusion: 3}}
