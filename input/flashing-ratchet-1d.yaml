# A lopsided potential that is on for half of each period. At T = 4 the drift is 0.00855906 and Ā is 0.0273648.
dimension: 1
cell: 2*pi
form: nondivergence
parameters: {D: 0.2, T: 4}
period: T
diffusion: D
potential: 10*(sin(x) + sin(2*x)/4)*(t < T/2)
