# An active particle that swims at the speed U along its heading theta, through an egg-carton potential.
dimension: 2
cell: 2*pi
form: nondivergence
parameters: {U: 2, D: 0.5, Dr: 1, height: 2}
diffusion: D
drift: [U*cos(theta), U*sin(theta)]
potential: height*(cos(x) + cos(y))
variables:
  theta: {period: 2*pi, diffusion: Dr}
