"""The memory that a problem needs, and refusing one that cannot fit before anything is allocated."""

from __future__ import annotations

import math

from mpi4py import MPI

from driftcell.base.errors import InputError
from driftcell.mesh.mesh import Geometry
from driftcell.parallel.memory import available_memory, size_text
from driftcell.parallel.petsc import LARGEST_INDEX

BYTES_PER_RANK = 110e6  # Python, MPI, PETSc and HDF5
_BYTES_WORTH_A_RANK = 150e6  # about 100,000 vertices of the regular scheme in 3D
_POLISHING = 2.2
_BYTES_PER_VERTEX = {
    "regular": {1: 1000, 2: 1150, 3: 1300, 4: 1900},
    "cordes": {1: 1000, 2: 1700, 3: 3300, 4: 10000},
}


def needed_memory(geometry: Geometry, method: str, ranks: int, polished: bool = False) -> float:
    """Peak bytes of all ranks together. Whether the solves are `polished` is known only after a survey."""
    vertex_bytes = geometry.vertex_count * _BYTES_PER_VERTEX[method][geometry.unit_cell.dimension]
    return ranks * BYTES_PER_RANK + vertex_bytes * (_POLISHING if polished else 1) + geometry.extra_bytes


def suggested_ranks(geometry: Geometry, method: str) -> int:
    """A power of two that leaves each rank enough work to outweigh its messages."""
    work = needed_memory(geometry, method, 0) / _BYTES_WORTH_A_RANK
    return 2 ** max(0, round(math.log2(max(work, 1))))


def obstacles(geometry: Geometry, method: str, comm: MPI.Comm) -> list[str]:
    """Collective. The reasons, if any, that the mesh is too large for these ranks."""
    n = geometry.unit_cell.dimension
    components = n if method == "cordes" else 1
    entries_per_rank = geometry.vertex_count * (2 ** (n + 1) - 1) * components**2 // comm.size
    needed, available = needed_memory(geometry, method, comm.size), available_memory(comm)
    causes = []
    if needed > available:
        causes.append(f"it needs about {size_text(needed)} of memory, and these ranks have {size_text(available)}")
    if geometry.vertex_count * components > LARGEST_INDEX:
        causes.append("it has more unknowns than PETSc's 32-bit indices can count (build it --with-64-bit-indices)")
    elif entries_per_rank > LARGEST_INDEX:
        causes.append("each rank has more matrix entries than PETSc's 32-bit indices can count")
    return causes


def require_room(geometry: Geometry, method: str, comm: MPI.Comm) -> None:
    """Collective. Raises InputError if the mesh is too large for PETSc's indices or for the memory."""
    if causes := obstacles(geometry, method, comm):
        raise InputError(
            f"mesh: {geometry.label} is too large: {', and '.join(causes)}. Lower the resolution, or use more nodes."
        )
