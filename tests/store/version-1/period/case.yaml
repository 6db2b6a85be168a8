dimension: 1
period: 2
form: divergence
diffusion: 1
potential: cos(2*pi*x)/2
drift: sin(2*pi*x)*(t < 0.7) + 1
mesh: {resolution: 8, steps: 6}
