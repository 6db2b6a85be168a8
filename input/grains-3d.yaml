# Diffusion through the pores between coated grains, from a segmented image that make_grains.py writes.
form: divergence
mesh: {image: grains-3d.tiff, spacing: 0.5}
materials:                 # by grey value
  0: {diffusion: 1}        # pore
  128: {diffusion: 0.2}    # binder
  255: solid               # grain
