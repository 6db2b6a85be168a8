# A particle of unit mass in the potential cos(x), with the friction gamma, the temperature T and the force F.
dimension: 1
cell: 2*pi
form: nondivergence
parameters: {gamma: 1, T: 1, F: 0}
drift: [v]
variables:
  v: {range: real, drift: sin(x) + F - gamma*v, diffusion: gamma*T}
