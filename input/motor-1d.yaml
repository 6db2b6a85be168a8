# A motor that feels an asymmetric potential in the state 0, and diffuses freely in the state 1.
# Fuel lifts it out of the bottom of the wells. The load pulls it to the left.
dimension: 1
cell: 2*pi
form: nondivergence
parameters: {load: 0, fuel: 1}
diffusion: 1
drift: [-load]
potential: where(s == 0, 4*(sin(x) + sin(2*x)/4), 0)
variables:
  s: {rates: [[0, fuel*(1 - sin(x))], [2, 0]]}
