"""The first N³ voxels of an image in TauFactor, on the CPU, with grey value 0 conducting.

Usage: python image_taufactor.py IMAGE.tiff N
The last line is JSON. Its seconds leave out imports and reading, in TauFactor's favour.
"""

import json
import sys
import time

import numpy as np
import taufactor
import tifffile
import torch

torch.set_num_threads(2)
n = int(sys.argv[2])
pores = (tifffile.imread(sys.argv[1])[:n, :n, :n] == 0).astype(np.uint8)
start, conductivity = time.time(), []
for axis in (2, 1, 0):  # x, y, z; TauFactor solves along the first array axis
    solver = taufactor.PeriodicSolver(np.ascontiguousarray(np.moveaxis(pores, axis, 0)), device="cpu")
    solver.solve(verbose=False)
    conductivity.append(float(np.ravel(solver.D_eff)[0]))
print(json.dumps({"seconds": time.time() - start, "conductivity": conductivity}))
