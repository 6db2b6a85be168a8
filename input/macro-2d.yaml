# For `driftcell macro`: the medium of paper-a fills the unit square, in ever smaller periods.
# The load is that for which the homogenized solution is sin(pi x) sin(pi y).
dimension: 2
form: nondivergence
diffusion:
  - [1 + arcsin(sin(pi*y1)^2), sin(2*pi*y1)/2]
  - [sin(2*pi*y1)/2, 2 + cos(pi*y1)^2]
drift: [sign(sin(2*pi*y1)), sign(sin(2*pi*y1))]
mesh: {resolution: 64}
macro:
  box: [1, 1]
  load: pi^2 * (1.496732 + 2.585252) * sin(pi*x) * sin(pi*y)
  boundary: 0
  resolution: 512
  epsilon: [1/4, 1/8, 1/16]
