"""The geometry of `mesh: {file: ...}`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from driftcell.base.diagnostics import Diagnostic
from driftcell.base.errors import CaseError, InputError
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.unstructured.axes import refuse_renamed, refuse_turned
from driftcell.mesh.unstructured.curved import refuse_folds
from driftcell.mesh.unstructured.distribute import distribute
from driftcell.mesh.unstructured.mesh import SimplexMesh
from driftcell.mesh.unstructured.subdivision import Subdivision, point_count
from driftcell.model.model import Model
from driftcell.model.unit_cell import UnitCell
from driftcell.parallel.collective import together
from driftcell.parallel.petsc import LARGEST_INDEX
from driftcell.readers.meshes.triangulation import Triangulation, read_triangulation
from driftcell.readers.sources import MeshFile

_CELL_NAMES = {1: "intervals", 2: "triangles", 3: "tetrahedra"}
_BYTES_PER_CELL = {1: 50, 2: 80, 3: 150}
_BYTES_READ = 300  # for each cell of the file, on the first rank


@dataclass(frozen=True)
class _Summary:
    """What all ranks know of the file."""

    name: str
    unit_cell: UnitCell
    spacing: tuple[float, ...]  # the typical extents of a cell
    counts: tuple[int, ...]  # of its vertices, edges, …, cells; those between are estimates
    labelled: bool
    has_holes: bool
    is_curved: bool
    fixed_ends: bool
    digest: str
    diagnostics: tuple[Diagnostic, ...]


class FileGeometry(Geometry):
    limitation = "The estimate does not cover the error with which the mesh file follows a curved shape."
    refine: int

    def __init__(self, summary: _Summary, whole: Triangulation | None, refine: int) -> None:
        """`whole` is on the first rank only."""
        self._summary, self._whole, self.refine = summary, whole, refine
        self.unit_cell, self.diagnostics, self.has_holes = summary.unit_cell, summary.diagnostics, summary.has_holes
        self.fixed_ends, self.is_curved = summary.fixed_ends, summary.is_curved
        self.resolution = tuple(
            max(1, round(side / spacing)) << refine
            for side, spacing in zip(self.unit_cell.sides, summary.spacing, strict=True)
        )
        self.vertex_count = point_count(summary.counts, 2**refine)
        self._cell_count = summary.counts[-1] << refine * self.unit_cell.dimension
        self.extra_bytes = (
            _BYTES_PER_CELL[self.unit_cell.dimension] * self._cell_count + _BYTES_READ * summary.counts[-1]
        )

    def build(self, comm: MPI.Comm) -> SimplexMesh:
        n, parts = self.unit_cell.dimension, 2**self.refine
        if -(-self._summary.counts[-1] // comm.size) * parts**n * (n + 1) > LARGEST_INDEX:
            raise InputError(
                f"mesh: {self.label} is too large: one rank would have more cells than PETSc's 32-bit indices "
                "can count. Lower mesh.refine, or use more ranks."
            )
        with together(comm):
            subdivision = Subdivision(n, parts)
        share = distribute(self._whole, subdivision.depth, comm)
        return SimplexMesh(self.unit_cell, share, subdivision, self._summary.labelled, self.fixed_ends, comm)

    def check_model(self, model: Model) -> None:
        assert self._whole is not None, "only the first rank holds the file"
        refuse_turned(model, self._whole.turned, self._summary.name)
        refuse_renamed(model, self._whole.file_axes, self._summary.name)

    def materials_at_seam(self, axis: int) -> set[int]:
        assert self._whole is not None, "only the first rank holds the file"
        return self._whole.materials_at_seam(axis)

    def identity_in_space(self) -> dict[str, Any]:
        identity = {"mesh file": self._summary.digest, "refine": self.refine}
        if self.fixed_ends:
            identity["ends"] = "fixed"
        return identity

    @property
    def label_in_space(self) -> str:
        refined = f", refine {self.refine}" if self.refine else ""
        return f"{self._cell_count} {_CELL_NAMES[self.unit_cell.dimension]} ({self._summary.name}{refined})"

    def cut_at_seam(self) -> FileGeometry:
        return FileGeometry(replace(self._summary, fixed_ends=True), self._whole and self._whole.cut_at_seam(), 0)

    def coarser(self) -> FileGeometry | None:
        return FileGeometry(self._summary, self._whole, self.refine - 1) if self.refine else None

    def finer(self) -> FileGeometry:
        return FileGeometry(self._summary, self._whole, self.refine + 1)


def open_mesh_file(source: MeshFile, comm: MPI.Comm) -> FileGeometry:
    """Collective."""
    whole = summary = None
    with together(comm):
        if comm.rank == 0:
            try:
                whole = read_triangulation(source)
                _check_curves(whole)
            except (InputError, OSError) as error:
                raise CaseError("mesh.file", f"{source.path}: {error}") from None
            summary = _summarise(source.path, whole, bool(source.is_solid))
    summary = comm.bcast(summary)
    source.check_dimension(summary.unit_cell.dimension, summary.name)
    advice = "Give the vectors of its edges, to eight digits." if source.oblique else "Leave the key out."
    source.check_sides(summary.unit_cell.sides, summary.name, advice)
    return FileGeometry(summary, whole, source.refine)


def _check_curves(whole: Triangulation) -> None:
    """An error estimate needs the first two refinements, and would be silent about why they fail."""
    if whole.bends is None:
        return
    unit_cell, bent = whole.points.unit_cell, whole.bends.any(axis=(1, 2))
    corners, bends = whole.points.offsets[whole.cells[bent]], whole.bends[bent]
    for parts in (2, 4):
        refuse_folds(unit_cell, Subdivision(unit_cell.dimension, parts), corners, bends)


def _summarise(path: Path, whole: Triangulation, labelled: bool) -> _Summary:
    points, (cells, corners) = whole.points, whole.cells.shape
    vertices, facets = int(whole.entities(0).max()) + 1, cells * corners - len(whole.pairs)
    between = {2: (), 3: (facets,), 4: (vertices + facets - cells, facets)}[corners]  # edges by Euler's formula
    counts = (vertices, *between, cells)
    spacing = tuple(points.unit.tolist())
    return _Summary(
        path.name,
        points.unit_cell,
        spacing,
        counts,
        labelled,
        whole.has_holes,
        whole.bends is not None,
        not points.periodic,
        whole.digest(),
        tuple(whole.diagnostics),
    )
