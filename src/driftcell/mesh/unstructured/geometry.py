"""The geometry of `mesh: {file: ...}`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from driftcell.case.case import Case
from driftcell.case.medium import Box
from driftcell.errors import InputError
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.unstructured.lattice import Lattice, point_count
from driftcell.mesh.unstructured.mesh import SimplexMesh
from driftcell.mesh.unstructured.share import share_out
from driftcell.mesh.unstructured.triangulation import Triangulation, read_triangulation
from driftcell.parallel.collective import together
from driftcell.parallel.petsc import LARGEST_INDEX
from driftcell.schemes.pores import refuse_walls

_CELL_NAMES = {1: "intervals", 2: "triangles", 3: "tetrahedra"}
_MOST_REFINE = 40  # far beyond any memory, and still a number that can be computed with
_BYTES_PER_CELL = {1: 50, 2: 80, 3: 150}
_BYTES_READ = 300  # for each cell of the file, on the first rank
_SIDE_TOLERANCE = 1e-5  # files often have six digits


@dataclass(frozen=True)
class _Summary:
    """What all ranks know of the file."""

    name: str
    box: Box
    spacing: tuple[float, ...]  # the typical extents of a cell
    counts: tuple[int, ...]  # of its vertices, edges, …, cells; those between are estimates
    labelled: bool
    has_holes: bool
    digest: str
    notes: tuple[str, ...]


class FileGeometry(Geometry):
    def __init__(self, summary: _Summary, whole: Triangulation | None, refine: int) -> None:
        """`whole` is on the first rank only."""
        self._summary, self._whole, self.refine = summary, whole, refine
        self.box, self.warnings = summary.box, summary.notes
        self.resolution = tuple(
            max(1, round(side / spacing)) << refine
            for side, spacing in zip(self.box.sides, summary.spacing, strict=True)
        )
        self.vertex_count = point_count(summary.counts, 2**refine)
        self._cell_count = summary.counts[-1] << refine * self.box.dimension
        self.extra_bytes = _BYTES_PER_CELL[self.box.dimension] * self._cell_count + _BYTES_READ * summary.counts[-1]

    def build(self, comm: MPI.Comm) -> SimplexMesh:
        n, parts = self.box.dimension, 2**self.refine
        if -(-self._summary.counts[-1] // comm.size) * parts**n * (n + 1) > LARGEST_INDEX:
            raise InputError(
                f"mesh: {self.label} is too large: one rank would have more cells than PETSc's 32-bit indices "
                "can count. Lower mesh.refine, or use more ranks."
            )
        with together(comm):
            lattice = Lattice(n, parts)
        return SimplexMesh(self.box, share_out(self._whole, lattice.depth, comm), lattice, self._summary.labelled, comm)

    def identity(self) -> dict[str, Any]:
        return {"mesh file": self._summary.digest, "refine": self.refine}

    @property
    def label(self) -> str:
        refined = f", refine {self.refine}" if self.refine else ""
        return f"{self._cell_count} {_CELL_NAMES[self.box.dimension]} ({self._summary.name}{refined})"

    def report(self) -> dict[str, Any]:
        return {"resolution": None, "refine": self.refine}

    def coarser(self) -> FileGeometry | None:
        return FileGeometry(self._summary, self._whole, self.refine - 1) if self.refine else None

    def finer(self) -> FileGeometry:
        return FileGeometry(self._summary, self._whole, self.refine + 1)


def open_mesh_file(case: Case, comm: MPI.Comm) -> FileGeometry:
    """Collective."""
    name = case._mesh["file"]
    if not isinstance(name, str) or not name or "\0" in name:
        raise InputError(f"mesh.file: expected the name of a file, but found {name!r}.")
    whole = summary = None
    with together(comm):
        if comm.rank == 0:
            is_solid = {key: material == "solid" for key, material in case._materials.items()}
            path = case._folder / os.path.expanduser(name)
            try:
                whole = read_triangulation(path, is_solid)
            except (InputError, OSError) as error:
                raise InputError(f"mesh.file: {path}: {error}") from None
            summary = _summarise(path, whole, bool(is_solid))
    summary = comm.bcast(summary)
    _check_case(case, summary)
    refine = case._scope(summary.box.dimension).integer(case._mesh.get("refine", 0), "mesh.refine", 0)
    if refine > _MOST_REFINE:
        raise InputError(f"mesh.refine: {refine} is too large for any memory. Each step halves every edge.")
    return FileGeometry(summary, whole, refine)


def _summarise(path: Path, whole: Triangulation, labelled: bool) -> _Summary:
    points, (cells, corners) = whole.points, whole.cells.shape
    vertices, facets = int(whole.entities(0).max()) + 1, cells * corners - len(whole.pairs)
    between = {2: (), 3: (facets,), 4: (vertices + facets - cells, facets)}[corners]  # edges by Euler's formula
    counts = (vertices, *between, cells)
    spacing = tuple(points.unit.tolist())
    return _Summary(
        path.name, points.box, spacing, counts, labelled, whole.has_holes, whole.digest(), tuple(whole.notes)
    )


def _check_case(case: Case, summary: _Summary) -> None:
    """What the case says must fit the file."""
    box, keys = summary.box, case._document
    scope = case._scope(box.dimension)
    if "dimension" in keys and (given := scope.integer(keys["dimension"], "dimension", 1)) != box.dimension:
        raise InputError(f"dimension: is {given}, but {summary.name} is a {box.dimension}D mesh. Leave the key out.")
    if "cell" in keys:
        sides = [scope.positive(side, "cell") for side in scope.per_axis(keys["cell"], "cell")]
        if not np.allclose(sides, box.sides, rtol=_SIDE_TOLERANCE, atol=0):
            given_text, found = (" x ".join(f"{side:.8g}" for side in listed) for listed in (sides, box.sides))
            raise InputError(f"cell: is {given_text}, but the box of {summary.name} is {found}. Leave the key out.")
    if summary.has_holes:
        refuse_walls(case._medium(box), case._method, f"a mesh with holes ({summary.name})")
