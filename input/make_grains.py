"""Makes grains-3d.tiff: overlapping solid grains, each in a porous coat, in a periodic box.

Usage: python make_grains.py [FILE]
"""

import sys
from pathlib import Path

import numpy as np
import tifffile

SIDE, GRAINS, RADIUS, COAT = 40, 16, 8.0, 1.5  # lengths in voxels
PORE, BINDER, GRAIN = 0, 128, 255

centres = SIDE * np.random.RandomState(7).random_sample((GRAINS, 3))  # a stream that NumPy will never change
voxels = np.moveaxis(np.indices((SIDE,) * 3), 0, -1) + 0.5
offsets = (voxels[..., None, :] - centres + SIDE / 2) % SIDE - SIDE / 2  # to the nearest periodic copy
distance = np.linalg.norm(offsets, axis=-1).min(axis=-1)
labels = np.select([distance < RADIUS, distance < RADIUS + COAT], [GRAIN, BINDER], PORE).astype(np.uint8)

path = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("grains-3d.tiff")
tifffile.imwrite(path, labels, photometric="minisblack", compression="zlib")
