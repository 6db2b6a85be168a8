# Cells that sway in time, which makes the paths of particles chaotic. Ā₁₁ is 1.0407070 and Ā₁₂ is 0.5593252.
dimension: 2
cell: 2*pi
form: nondivergence
parameters: {D: 0.1, omega: 1, steps: 32}
period: 2*pi/omega
diffusion: D
drift:
  - cos(y) + sin(y)*cos(omega*t)
  - cos(x) + sin(x)*cos(omega*t)
mesh: {resolution: 64, steps: steps}
