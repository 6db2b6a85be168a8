"""Makes discs-2d.msh with Gmsh: one cell of a square array of discs. Usage: make_discs.py [FILE [SEGMENTS]]."""

import math
import sys
from pathlib import Path

import gmsh

AREA_FRACTION = 0.3


def make_discs(path: str | Path, segments: int = 64) -> None:
    # The disc is meshed as a polygon. A slightly larger radius gives that polygon the disc's area.
    radius = math.sqrt(2 * AREA_FRACTION / (segments * math.sin(2 * math.pi / segments)))
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        model, shapes = gmsh.model, gmsh.model.occ
        square, disc = shapes.addRectangle(0, 0, 0, 1, 1), shapes.addDisk(0.5, 0.5, 0, radius, radius)
        _, (both, (inside,)) = shapes.fragment([(2, square)], [(2, disc)])  # so that they share their interface
        shapes.synchronize()
        model.addPhysicalGroup(2, [tag for _, tag in both if tag != inside[1]], 1, "matrix")
        model.addPhysicalGroup(2, [inside[1]], 2, "disc")

        def side(x0: float, y0: float, x1: float, y1: float) -> list[int]:
            found = model.getEntitiesInBoundingBox(x0 - 1e-3, y0 - 1e-3, -1, x1 + 1e-3, y1 + 1e-3, 1, dim=1)
            return [tag for _, tag in found]

        for x, y in ((1, 0), (0, 1)):
            translation = [1, 0, 0, x, 0, 1, 0, y, 0, 0, 1, 0, 0, 0, 0, 1]
            model.mesh.setPeriodic(1, side(x, y, 1, 1), side(0, 0, y, x), translation)
        ((_, circle),) = model.getBoundary([inside], oriented=False)
        model.mesh.setTransfiniteCurve(circle, segments + 1)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 4 / segments)
        model.mesh.generate(2)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


if __name__ == "__main__":
    make_discs(sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("discs-2d.msh"), *map(int, sys.argv[2:3]))
