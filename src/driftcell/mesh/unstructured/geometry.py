"""The geometry of `mesh: {file: ...}`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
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


@dataclass(eq=False, kw_only=True)
class FileGeometry(Geometry):
    """All ranks know the fields but `whole`, which is on the first."""

    name: str
    unit_cell: UnitCell
    spacing: tuple[float, ...]  # the typical extents of a cell
    entity_counts: tuple[int, ...]  # of the file's vertices, edges, …, cells; those between are estimates
    labelled: bool
    has_holes: bool
    is_curved: bool
    fixed_ends: bool
    sample_share: float
    digest: str
    diagnostics: Sequence[Diagnostic]
    refine: int
    whole: Triangulation | None = field(default=None, repr=False)
    limitation = "The estimate does not cover the error with which the mesh file follows a curved shape."

    def __post_init__(self) -> None:
        n, cells = self.unit_cell.dimension, self.entity_counts[-1]
        sides = zip(self.unit_cell.sides, self.spacing, strict=True)
        self.resolution = tuple(max(1, round(side / spacing)) << self.refine for side, spacing in sides)
        self.vertex_count = point_count(self.entity_counts, 2**self.refine)
        self._cell_count = cells << self.refine * n
        self.extra_bytes = _BYTES_PER_CELL[n] * self._cell_count + _BYTES_READ * cells

    def build(self, comm: MPI.Comm) -> SimplexMesh:
        n, parts = self.unit_cell.dimension, 2**self.refine
        if -(-self.entity_counts[-1] // comm.size) * parts**n * (n + 1) > LARGEST_INDEX:
            raise InputError(
                f"mesh: {self.label} is too large: one rank would have more cells than PETSc's 32-bit indices "
                "can count. Lower mesh.refine, or use more ranks."
            )
        with together(comm):
            subdivision = Subdivision(n, parts)
        share = distribute(self.whole, subdivision.depth, comm)
        return SimplexMesh(self.unit_cell, share, subdivision, self.labelled, self.fixed_ends, comm)

    def check_model(self, model: Model) -> None:
        assert self.whole is not None, "only the first rank holds the file"
        refuse_turned(model, self.whole.turned, self.name)
        refuse_renamed(model, self.whole.file_axes, self.name)

    def materials_at_seam(self, axis: int) -> set[int]:
        assert self.whole is not None, "only the first rank holds the file"
        return self.whole.materials_at_seam(axis)

    def identity_in_space(self) -> dict[str, Any]:
        identity = {"mesh file": self.digest, "refine": self.refine}
        if self.fixed_ends:
            identity["ends"] = "fixed"
        if self.sample_share < 1:
            identity["outside"] = f"{1 - self.sample_share:.10g}"
        return identity

    @property
    def label_in_space(self) -> str:
        refined = f", refine {self.refine}" if self.refine else ""
        return f"{self._cell_count} {_CELL_NAMES[self.unit_cell.dimension]} ({self.name}{refined})"

    def cut_at_seam(self) -> FileGeometry:
        return replace(self, fixed_ends=True, whole=self.whole and self.whole.cut_at_seam(), refine=0)

    def coarser(self) -> FileGeometry | None:
        return replace(self, refine=self.refine - 1) if self.refine else None

    def finer(self) -> FileGeometry:
        return replace(self, refine=self.refine + 1)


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
            summary = _summarise(source, whole)
    summary = comm.bcast(summary)
    source.check_dimension(summary.unit_cell.dimension, summary.name)
    advice = "Give the vectors of its edges, to eight digits." if source.oblique else "Leave the key out."
    source.check_sides(summary.unit_cell.sides, summary.name, advice)
    return replace(summary, whole=whole)


def _check_curves(whole: Triangulation) -> None:
    """An error estimate needs the first two refinements, and would be silent about why they fail."""
    if whole.bends is None:
        return
    unit_cell, bent = whole.points.unit_cell, whole.bends.any(axis=(1, 2))
    corners, bends = whole.points.offsets[whole.cells[bent]], whole.bends[bent]
    for parts in (2, 4):
        refuse_folds(unit_cell, Subdivision(unit_cell.dimension, parts), corners, bends)


def _summarise(source: MeshFile, whole: Triangulation) -> FileGeometry:
    points, (cells, corners) = whole.points, whole.cells.shape
    vertices, facets = int(whole.entities(0).max()) + 1, cells * corners - len(whole.pairs)
    between = {2: (), 3: (facets,), 4: (vertices + facets - cells, facets)}[corners]  # edges by Euler's formula
    return FileGeometry(
        name=source.path.name,
        unit_cell=points.unit_cell,
        spacing=tuple(points.unit.tolist()),
        entity_counts=(vertices, *between, cells),
        labelled=bool(source.is_solid),
        has_holes=whole.has_holes,
        is_curved=whole.bends is not None,
        fixed_ends=source.fixed_ends,
        sample_share=1 - whole.outside_share,
        digest=whole.digest(),
        diagnostics=tuple(whole.diagnostics),
        refine=source.refine,
    )
