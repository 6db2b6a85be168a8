"""Names and conventions of fields.h5, shared by its writer and its readers. See docs/files.md."""

from __future__ import annotations

import numpy as np

from driftcell.arrays import Indices

RESULT_FILE = "result.json"
FIELDS_FILE = "fields.h5"
XDMF_FILE = "fields.xdmf"
SLICE_GROUP = "slice"  # of a 4D file: the 3D mesh and fields at y4 = 0
RESULT_VERSION = 1
FIELDS_VERSION = 1


def viewer_order(corners: int, dimension: int) -> Indices:
    """Turns the corners of a box from binary order into VTK's, and back. A simplex keeps its order."""
    order = np.arange(corners)
    return order if corners == dimension + 1 else order ^ (order >> 1 & 1)
