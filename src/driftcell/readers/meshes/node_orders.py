"""Where the further nodes of a second-order cell lie: each amid the corners that are listed for it."""

from __future__ import annotations

import numpy as np

from driftcell.readers.meshes.contents import SHAPES, Shape

AROUND = np.array([0, 1, 3, 2, 4, 5, 7, 6])  # VTK lists the corners of a pixel or a voxel row by row instead


def _order(**shapes: str) -> dict[Shape, list[tuple[int, ...]]]:
    return {SHAPES[name]: [tuple(map(int, word)) for word in words.split()] for name, words in shapes.items()}


_PLANE = _order(triangle="01 12 20", quad="01 12 23 30 0123")
GMSH = _PLANE | _order(
    tetra="01 12 20 30 32 31",
    pyramid="01 03 04 12 14 23 24 34 0123",
    wedge="01 02 03 12 14 25 34 35 45 0143 0253 1254",
    hexahedron="01 03 04 12 15 23 26 37 45 47 56 67 0123 0154 0374 1265 2376 4567 01234567",
)
# Medit and the Lagrange cells of VTK agree on these. Their other shapes depend on the program and its version.
COMMON = _PLANE | _order(tetra="01 12 20 03 13 23")
# This is also the order of XDMF and Abaqus.
VTK = COMMON | _order(
    pyramid="01 12 23 30 04 14 24 34 0123",
    wedge="01 12 20 34 45 53 03 14 25 0143 1254 2035",
    hexahedron="01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 2376 0123 4567 01234567",
)
