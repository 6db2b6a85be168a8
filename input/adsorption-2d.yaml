# A solute is driven past solid discs. In the state 1 it is bound to their coat, and does not move.
dimension: 2
form: divergence
parameters: {r: "hypot(x - 0.5, y - 0.5)", F: 5, binding: 20, release: 2}
solid: r < 0.3
diffusion: where(s == 0, 1, 0)
drift: ["where(s == 0, F, 0)", 0]
variables:
  s: {rates: [[0, binding*(r < 0.33)], [release, 0]]}
