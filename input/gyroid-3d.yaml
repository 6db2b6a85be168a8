# One of the two labyrinths that the gyroid's nodal surface separates. The level sets the porosity.
dimension: 3
cell: 2*pi
form: divergence
parameters: {level: 0}
diffusion: 1
solid: sin(x)*cos(y) + sin(y)*cos(z) + sin(z)*cos(x) > level
mesh: {resolution: 48}
