# The case of the stored files beside it. They were written by release 0.1.0, and must never be made again.
dimension: 2
cell: [1, 2]
parameters: {push: 1}
diffusion: [2 + cos(2*pi*x)/2, 2]
drift: [sin(pi*y)/2, push/2]
potential: cos(pi*y)/5
source: [0, cos(pi*y)]
mesh: {resolution: [6, 8]}
