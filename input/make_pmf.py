"""Makes pmf-2d.npy: a free energy in kJ/mol on 32 x 32 bins, as a histogram would give it.

Usage: python make_pmf.py [FILE]
"""

import sys
from pathlib import Path

import numpy as np

y, x = 2 * np.pi * (np.indices((32, 32)) + 0.5) / 32  # the centres of the bins
energy = 2.5 * np.cos(x) + 1.5 * np.sin(x + y)
np.save(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("pmf-2d.npy"), energy.astype(np.float32))
