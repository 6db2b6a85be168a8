# Diffusion in a free energy that is given as an array. make_pmf.py writes it.
dimension: 2
form: divergence
data:
  F: {file: pmf-2d.npy, at: centres}
parameters: {kT: 2.5}
diffusion: 1
potential: F/kT
mesh: {resolution: 64}
