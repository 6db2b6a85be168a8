# A driftcell case: a particle dX = b dt + sqrt(2A) dW in a periodic medium.
# Here A is constant and b is a cellular flow, which stirs the particle and so speeds up its diffusion.
#
#   driftcell check FILE             validates it
#   driftcell run FILE --set D=0.1   solves it, with another value of a parameter
#   mpirun -n 2 driftcell run FILE   solves it in parallel

dimension: 2                  # 1 to 4
cell: [2*pi, 2*pi]            # the periods; all 1 if left out
form: nondivergence           # an Ito equation; or divergence, for Fick's and Fourier's laws

parameters:                   # numbers or formulas; later ones may use earlier ones
  D: 0.5
  U: 1

# Formulas use x, y, z, w (or y1 to y4), pi, + - * / ^, comparisons, where(test, a, b), sin, exp and so on.
# They are read inside the cell, and repeat from cell to cell.
diffusion: D                  # A: a scalar, a diagonal [a, b], or rows [[a, c], [c, b]]
# noise: sqrt(2*D)            # in place of diffusion: the sigma of dX = b dt + sigma dW
drift: [-U*sin(x)*cos(y), U*cos(x)*sin(y)]   # b; zero if left out
# potential: cos(x) + cos(y)  # a periodic V, in units of kT; it adds -A grad V to the drift

# method: auto                # or regular, or cordes
# basis: auto                 # or p1, or fourier for smooth coefficients
# tolerance: 1e-6             # the relative error to reach; 1e-3 if left out
# mesh: {resolution: 64}      # or one mesh, by its cells per side: one number, or one per axis
# petsc: {ksp_rtol: 1e-10}    # options of the linear solvers
