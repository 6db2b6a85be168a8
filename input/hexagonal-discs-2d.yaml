# A hexagonal array of discs that fill half of the plane. Rayleigh's method gives Ā = 2.3864667.
dimension: 2
cell: [[1, 0], [1/2, sqrt(3)/2]]
form: divergence
parameters: {share: 0.5, inside: 10}
diffusion: where((x - 3/4)^2 + (y - sqrt(3)/4)^2 < share*sqrt(3)/(2*pi), inside, 1)
mesh: {fit: true}
