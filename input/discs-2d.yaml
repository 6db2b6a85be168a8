# A square array of discs that cover 0.3 of the plane, on a mesh from Gmsh (make_discs.py).
# For contrast 10, Perrins, McKenzie and McPhedran give the conductivity 1.65204.
form: divergence
parameters: {contrast: 10}
mesh: {file: discs-2d.msh, refine: 2}
materials:
  matrix: {diffusion: 1}
  disc: {diffusion: contrast}
