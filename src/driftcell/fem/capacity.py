"""The memory that a problem needs, and refusing one that cannot fit before anything is allocated."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Precision
from driftcell.base.errors import CaseError
from driftcell.base.memory import shortage_text
from driftcell.mesh.mesh import Geometry
from driftcell.parallel.memory import available_memory
from driftcell.parallel.petsc import LARGEST_INDEX

_SMALLER = "Lower the resolution, or use more nodes."
_GRAPH_BYTES = {np.float32: 132, np.float64: 225}  # per vertex
_GRAPH_VOXEL_BYTES, _ELECTRODES_FACTOR = 14, 1.15
_FIELDS_BYTES, _FIELDS_VOXEL_BYTES = 560, 30
BYTES_PER_RANK = 110e6  # Python, MPI, PETSc and HDF5
_BYTES_WORTH_A_RANK = 150e6  # about 100,000 vertices of a scalar problem in 3D
_SCALAR_BYTES = {1: 1000, 2: 1150, 3: 1300, 4: 1900}  # per vertex, by dimension
_FOURIER_BYTES = {1: 1100, 2: 1200, 3: 1300, 4: 1600}  # likewise; most of it is the basis of GMRES
_IN_TIME_BYTES = {1: 2900, 2: 1600, 3: 1900}  # per vertex and step; on a line, deep wells mostly call for refinement
_REFINEMENT_FACTOR = 2.2  # on the bytes per vertex, where the solves need iterative refinement
HARDEST_FACTOR = 6.0  # the most by which a medium raises them: from a stencil to a matrix with refinement


@dataclass(frozen=True)
class Footprint:
    """What a discretisation needs at each vertex, and at each step if there are any."""

    bytes_per_vertex: float  # at the peak
    components: int = 1  # unknowns
    further_bytes: float = field(default=0.0, kw_only=True)  # for what is not solved on these vertices

    @classmethod
    def scalar(cls, dimension: int, refined: bool = False) -> Footprint:
        return cls(_SCALAR_BYTES[dimension] * (_REFINEMENT_FACTOR if refined else 1))

    @classmethod
    def in_time(cls, dimension: int, refined: bool) -> Footprint:
        return cls(_IN_TIME_BYTES[dimension] * (_REFINEMENT_FACTOR if refined else 1))

    def memory(self, geometry: Geometry, ranks: int) -> float:
        """Peak bytes of all ranks together."""
        own = geometry.unknowns * self.bytes_per_vertex + geometry.extra_bytes
        return ranks * BYTES_PER_RANK + own + self.further_bytes

    def entries(self, geometry: Geometry) -> int:
        """Of the assembled matrix."""
        per_row = (2 ** (geometry.unit_cell.dimension + 1) - 1) * (2 if geometry.steps else 1)
        return geometry.unknowns * per_row * self.components**2

    def suggested_ranks(self, geometry: Geometry) -> int:
        """A power of two that leaves each rank enough work to outweigh its messages."""
        return 2 ** max(0, round(math.log2(max(self.memory(geometry, 0) / _BYTES_WORTH_A_RANK, 1))))

    def obstacles(self, geometry: Geometry, comm: MPI.Comm) -> list[str]:
        """Collective. The reasons, if any, that the mesh is too large for these ranks."""
        entries_per_rank = self.entries(geometry) // comm.size
        needed, available = self.memory(geometry, comm.size), available_memory(comm)
        causes = []
        if needed > available:
            causes.append(f"it needs {shortage_text(needed, available)}")
        if geometry.unknowns * self.components > LARGEST_INDEX:
            causes.append("it has more unknowns than PETSc's 32-bit indices can count (build it --with-64-bit-indices)")
        elif entries_per_rank > LARGEST_INDEX:
            causes.append("each rank has more matrix entries than PETSc's 32-bit indices can count")
        return causes

    def require_room(self, geometry: Geometry, comm: MPI.Comm, key: str = "mesh", advice: str = _SMALLER) -> None:
        """Collective. Raises InputError, which blames `key`, if the mesh is too large."""
        if causes := self.obstacles(geometry, comm):
            raise CaseError(key, f"{geometry.label} is too large: {', and '.join(causes)}. {advice}")


@dataclass(frozen=True)
class FourierFootprint(Footprint):
    """What the Fourier basis needs at each point, with the mesh of its fields."""

    @classmethod
    def of(cls, dimension: int) -> FourierFootprint:
        return cls(_FOURIER_BYTES[dimension])

    def entries(self, geometry: Geometry) -> int:
        """There is no matrix, but the fields need the corners of the cells."""
        return geometry.vertex_count * 2**geometry.unit_cell.dimension


@dataclass(frozen=True)
class ScanFootprint(Footprint):
    """What the graph of an image needs, with both bounds."""

    bytes_per_voxel: float = 0.0  # solid ones too
    fields: bool = False  # they need the mesh, and more memory than the solves

    @classmethod
    def of(cls, precision: Precision, fixed_ends: bool, fields: bool) -> ScanFootprint:
        solves = _GRAPH_BYTES[precision] * (_ELECTRODES_FACTOR if fixed_ends else 1)
        per_vertex, per_voxel = (_FIELDS_BYTES, _FIELDS_VOXEL_BYTES) if fields else (solves, _GRAPH_VOXEL_BYTES)
        return cls(per_vertex, bytes_per_voxel=per_voxel, fields=fields)

    def memory(self, geometry: Geometry, ranks: int) -> float:
        voxels = math.prod(geometry.resolution)
        own = geometry.vertex_count * self.bytes_per_vertex + voxels * self.bytes_per_voxel
        return ranks * BYTES_PER_RANK + own + self.further_bytes

    def entries(self, geometry: Geometry) -> int:
        """There is no matrix, but the fields need the corners of the cells."""
        return geometry.vertex_count * 2**geometry.unit_cell.dimension * self.fields
