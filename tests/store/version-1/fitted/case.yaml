dimension: 2
cell: [[1, 0], [0.5, 0.875]]
form: divergence
diffusion: 1
drift: [1, 0]
solid: "cos(2*pi*(y1 - y2/1.75)) + cos(2*pi*y2/0.875) > 0.9"
mesh: {resolution: 8, fit: true}
