dimension: 2
cell: 2*pi
form: divergence
parameters: {p0: 0.1, p1: 0.13, p2: 0.16, p3: 0.19, p4: 0.22, p5: 0.25, p6: 0.28, p7: 0.31, p8: 0.34, p9: 0.37}
diffusion: 1 + p0*sin(x) + p1*cos(y) + p2*sin(x + y)
potential: p3*cos(x) + p4*sin(y)
drift: [p5 + p6*sin(y) + 2*p7*cos(x + y), p8*sin(x + y) + 3*p9*cos(x)]
mesh: {resolution: 512}
