# A force F drives the particle along a channel with wavy walls. At F = 0, Ā₁₁ is 0.6715336.
dimension: 2
cell: 2*pi
form: divergence
parameters: {F: 1}
diffusion: 1
drift: [F, 0]
solid: abs(y - pi) > 1.5 + cos(x)
