"""What the discretisations see of a mesh, wherever it came from."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from driftcell.base.arrays import Indices, Reals
from driftcell.base.diagnostics import Diagnostic
from driftcell.mesh.patch import Patch
from driftcell.mesh.plex import Plex
from driftcell.mesh.steps import Steps
from driftcell.model.unit_cell import UnitCell

if TYPE_CHECKING:
    from driftcell.mesh.fitted.unseen import Unseen
    from driftcell.model.model import Model

BLOCK_POINTS = 2**16  # quadrature points per block: few enough that coefficients stay in cache
GAMG_THRESHOLD = "0.002"  # a weaker coupling crosses a jump or lies beside a sliver, and no aggregate may follow it
_ON_FACE = 8  # units in the last place of a coordinate; readers put the nodes of a face exactly on it


@dataclass(frozen=True)
class Block:
    """Cells of one material, in rows and columns. Arrays of three axes broadcast to (item, row, column)."""

    cells: Indices  # (rows, columns, corners): int32 local vertices
    points: Sequence[Reals]  # a coordinate array per axis; items are (simplex, quadrature point)
    gradients: Reals  # of the hat functions; items are (simplex, corner, axis)
    volumes: Reals  # as fractions of the box; items are simplices
    material: int = 0  # its place in Model.materials
    simplices: Indices | None = None  # where its cells are not split as those of the mesh are


@dataclass(frozen=True)
class Unwrapped:
    """This rank's cells laid out in space, with the seam's vertices doubled.

    Points and cells have numbers that do not depend on the partition and leave no gaps.
    """

    point_ids: Indices
    point_count: int
    points: Reals  # (len(point_ids), n)
    vertices: Indices  # the local vertex at each point
    cell_ids: Indices
    cell_count: int
    cells: Indices  # (len(cell_ids), corners): point numbers
    materials: Indices | None = None  # for each cell, where there are several


class Vertices(ABC):
    """Where the unknowns of a system sit. This is all that solvers and checkpoints know of a mesh."""

    unit_cell: UnitCell
    fixed_ends = False  # opposite faces are not joined, and each has vertices of its own
    fills_cell = False  # they are known to leave out no part of the unit cell
    has_slivers = False  # some of its simplices are far thinner than its cells
    voxel_count = 0  # where they are an image's, with the solid ones

    @property
    @abstractmethod
    def comm(self) -> MPI.Comm:
        """The ranks that share them."""

    @property
    @abstractmethod
    def total(self) -> int:
        """How many there are on all ranks."""

    @property
    def dimension(self) -> int:
        return self.unit_cell.dimension

    @property
    def span(self) -> float:
        """The longest side over the smallest spacing; by default as if all cells were equal and round."""
        return float(
            self.unit_cell.length / (math.prod(self.unit_cell.sides) / max(self.total, 1)) ** (1 / self.dimension)
        )

    @property
    def solver_tuning(self) -> dict[str, str | None]:
        """PETSc's options that suit these vertices. They go with the quickest recipe for an assembled matrix."""
        return {"pc_gamg_threshold": GAMG_THRESHOLD} if self.has_slivers else {}

    def sufficient_rtol(self, contrast: float) -> float | None:
        """A loose tolerance that will do for a symmetric system, where the mesh itself leaves a far larger error."""
        return None

    def interpolations(self, coarsest: int | None = None) -> Iterator[PETSc.Mat] | None:
        """Collective, and lazy. The interpolations of geometric multigrid, finest first, if the mesh has levels.

        Each maps the next coarser level to the one before, and keeps constants. The last level lies on one rank.
        It is small enough to factorise, or has about `coarsest` vertices at most.
        """
        return None

    @abstractmethod
    def vertex_ids(self) -> Indices | range:
        """Numbers of the owned vertices, from 0 to `total`, that do not depend on the partition."""


class Mesh(Vertices):
    """This rank's cells. A cell is one simplex, or a box that `simplices` splits. Solid has no cells."""

    plex: Plex
    simplices: Indices  # (simplices per cell, n + 1): int32 corners of the cell
    patch: Patch | None = None  # where a matrix on it can be held as a stencil
    grid_lines: tuple[int, ...] = ()  # cells by axis, where the columns and rows of blocks run along the first two

    @property
    def comm(self) -> MPI.Comm:
        return self.plex.comm

    @property
    def total(self) -> int:
        return self.plex.total

    def simplices_of(self, block: Block) -> Indices:
        return self.simplices if block.simplices is None else block.simplices

    @cached_property
    def on_faces(self) -> NDArray[np.bool_]:
        """Collective. Whether a vertex is in contact with a fixed end, as (owned vertex, axis, near or far).

        As between cells, contact takes a whole facet: a mere corner or edge on the face has none.
        """
        n, plex, unit_cell = self.dimension, self.plex, self.unit_cell
        faces = np.column_stack([unit_cell.origin, np.add(unit_cell.origin, unit_cell.sides)])
        positions = plex.with_ghosts(np.ascontiguousarray(self.coordinates()))
        contact = np.empty((len(plex.owned), n, 2), bool)
        for axis, end in np.ndindex(n, 2):
            at = np.abs(positions[:, axis] - faces[axis, end]) <= _ON_FACE * np.spacing(np.abs(faces[axis]).max())
            in_contact = np.zeros(plex.vertex_count)
            cells = np.sort(plex.cells[at[plex.cells].any(axis=1)], axis=1)
            is_new = np.diff(cells, axis=1, prepend=-1) > 0  # a piece of a fitted mesh repeats its vertices
            in_contact[cells[(at[cells] & is_new).sum(axis=1) >= n]] = 1
            contact[:, axis, end] = plex.to_owners(in_contact * at) > 0
        return contact

    def cross_sections(self) -> Iterator[tuple[int, Indices]]:
        """If it is a grid that fills the cell, for each axis its layers of vertices, and that of each owned one."""
        return iter(())

    def seam(self) -> tuple[Indices, Indices, Indices]:
        """Cells that lie as their vertices do; the others; and the periods from each vertex to its corner in those."""
        raise TypeError("a mesh without walls is one cluster")

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """Every cell of this rank, once."""

    @abstractmethod
    def coordinates(self) -> Reals:
        """Positions of the owned vertices, (count, n)."""

    @abstractmethod
    def unwrapped(self) -> Unwrapped:
        """The cells as they are stored and drawn."""


class Geometry(ABC):
    """A mesh that is known but not yet built. All ranks hold the same description."""

    unit_cell: UnitCell
    resolution: tuple[int, ...]  # cells along each side; for an unstructured mesh, roughly
    refine: int | None = None  # how often it was refined, where `resolution` is only rough
    vertex_count: int  # exact for a grid, otherwise close
    cut_count = 0  # those of them that lie where surfaces cut the cells, roughly
    extra_bytes: float = 0  # more, or less, than a grid of as many vertices needs
    diagnostics: Sequence[Diagnostic] = ()
    fixed_ends = False  # each axis has fixed values on its two faces and no flux through the others
    has_chosen_ends = False  # they are periodic only because opposite faces of its image seem to match
    is_fitted = False  # its simplices are split along the interfaces of the formulas
    is_curved = False  # its refinements follow curved surfaces, so that each has a porosity of its own
    has_patch = False  # its mesh has one
    has_holes = False  # parts of the unit cell that have no cells, and that the materials do not call solid
    is_sample = False  # of a real material, whose porosity and tortuosity are of interest even without solid
    metres: float | None = None  # the unit of its lengths, if a file gives it
    sample_share = 1.0  # of the unit cell: what is not outside the sample
    narrowing: Sequence[int] = ()  # the axes along which the sample's cross-section is not that of its two faces
    limitation: str | None = None  # an error that no refinement of it can show
    steps: Steps | None = None  # if the coefficients depend on time. Its relatives below have none

    @abstractmethod
    def build(self, comm: MPI.Comm) -> Mesh:
        """Collective."""

    def check_model(self, model: Model) -> None:
        """On the first rank only. Raises CaseError for coefficients whose meaning the file leaves in doubt."""
        return

    def specific_surface(self, comm: MPI.Comm) -> dict[str, float]:
        """Collective. For an image: by material, the area of its boundary over the volume of the sample."""
        return {}

    def with_steps(self, steps: Steps | None) -> Geometry:
        other = copy.copy(self)
        other.steps = steps
        return other

    @property
    def counts(self) -> tuple[int, ...]:
        """The resolution, and then the steps if there are any."""
        return (*self.resolution, len(self.steps)) if self.steps else self.resolution

    @property
    def unknowns(self) -> int:
        """Of one scalar field."""
        return self.vertex_count * (len(self.steps) if self.steps else 1)

    def identity(self) -> dict[str, Any]:
        """JSON values that differ between any two different meshes, by names a user would know."""
        in_time = {"period": self.steps.period, "steps": list(self.steps.counts)} if self.steps else {}
        return self.identity_in_space() | in_time

    @abstractmethod
    def identity_in_space(self) -> dict[str, Any]:
        """Without the steps."""

    @property
    def label(self) -> str:
        """A few words for the table of results."""
        return self.label_in_space + (f", {len(self.steps)} steps" if self.steps else "")

    @property
    def label_in_space(self) -> str:
        return " x ".join(map(str, self.resolution)) + " cells"

    def unseen(self, comm: MPI.Comm) -> Unseen | None:
        """Collective, and builds no mesh. If it is fitted, the features of the level sets that are finer than it."""
        return None

    def materials_at_seam(self, axis: int) -> set[int]:
        """Those that touch the joined faces across `axis`, by their place in the case. On the first rank only.

        There are none if the ends are fixed or mirrored, since no formula has to repeat there.
        """
        return {0}

    def cut_at_seam(self) -> Geometry:
        """The same shape with fixed ends, and without refinement. Not for a uniform grid."""
        raise TypeError("only a mesh file or an image can have fixed ends")

    def coarser(self) -> Geometry | None:
        """The same shape with cells twice as large, if it was refined from that."""
        return None

    @abstractmethod
    def finer(self) -> Geometry:
        """The same shape with cells half as large."""
