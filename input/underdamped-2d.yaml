# A particle with mass in the potential cos(x), at unit friction and temperature. Its velocity is y - 7.
# Only the velocity has noise, so the position gets the small diffusion epsilon. Ā₁₁ is 0.48267.
dimension: 2
cell: [2*pi, 14]
form: nondivergence
parameters: {epsilon: 1e-6, v: "mod(y, 14) - 7"}
diffusion: [epsilon, 1]
drift: [v, sin(x)]
potential: cos(x) + (y - 7)^2/2
