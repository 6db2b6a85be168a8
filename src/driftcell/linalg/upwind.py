"""Multigrid for a strong flow through pores, which is far too fast for the cells of a scan.

The coarse levels are sums over aggregates, which never cross a wall and keep the flow free of divergence. ILU of such a
matrix breaks down, so each level is smoothed by that of a copy with a little of upwinding's diffusion.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Indices, Reals
from driftcell.linalg.operator import describe
from driftcell.mesh.mesh import Mesh
from driftcell.parallel.collective import extremes
from driftcell.simplicial.graphs import edge_components

_UPWINDING = 0.1  # of the diffusion that would make an M-matrix
_COARSEST = 2000  # unknowns
_SHIFT = 1e-8  # of the diagonal, which makes a whole cluster regular
_CLOSED = 1e-10  # of its vertices' diagonals: that of an aggregate which is a whole cluster


class _Level(NamedTuple):
    matrix: PETSc.Mat
    smoother: PETSc.PC  # on this rank's block alone
    interpolation: PETSc.Mat
    vectors: tuple[PETSc.Vec, ...]  # the coarse load and values, and the residual
    local: tuple[PETSc.Vec, ...]  # the smoother's input and output


class UpwindMultigrid:
    """The context of a Python preconditioner for SKS, where S has `scale` on its diagonal. Collective throughout."""

    def __init__(self, scaled: PETSc.Mat, scale: Reals, mesh: Mesh) -> None:
        self._levels: list[_Level] = []
        # They keep the coarse entries near 1, since PETSc tells a zero pivot by its absolute size.
        comm, matrix, constants = mesh.comm, scaled, extremes(mesh.comm, scale)[0] / scale
        boxes = np.rint((mesh.coordinates() - mesh.unit_cell.origin) * mesh.span / mesh.unit_cell.length).astype(int)
        while matrix.size[0] > _COARSEST and comm.allreduce(bool(boxes.any()), MPI.LOR):
            block = _own_block(matrix, constants)
            interpolation, boxes = _aggregation(block, boxes // 2, constants, comm)
            smoother = _smoother(block, constants)
            vectors = interpolation.createVecRight(), interpolation.createVecRight(), matrix.createVecLeft()
            self._levels.append(
                _Level(matrix, smoother, interpolation, vectors, smoother.getOperators()[0].createVecs())
            )
            matrix, constants = matrix.ptap(interpolation), np.ones(len(boxes))
        self._sizes = [*(level.matrix.size[0] for level in self._levels), matrix.size[0]]
        self._coarsest = _factorised(matrix)

    def apply(self, _: PETSc.PC | None, load: PETSc.Vec, values: PETSc.Vec, depth: int = 0) -> None:
        if depth == len(self._levels):
            self._coarsest.apply(load, values)
            return
        matrix, smoother, interpolation, (coarse_load, coarse, residual), (rest, step) = self._levels[depth]
        interpolation.multTranspose(load, coarse_load)
        self.apply(None, coarse_load, coarse, depth + 1)
        interpolation.mult(coarse, values)
        matrix.mult(values, residual)
        np.subtract(load.array_r, residual.array_r, out=rest.array)
        smoother.apply(rest, step)
        values.array[:] += step.array_r
        values.stateIncrease()

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        describe(viewer, f"aggregation multigrid with upwind ILU on {', '.join(map(str, self._sizes))} vertices")


def _own_block(matrix: PETSc.Mat, constants: Reals) -> Any:
    """This rank's rows and columns of K, in which the kernel is 1, as a matrix of SciPy's."""
    from scipy.sparse import csr_matrix

    offsets, columns, values = matrix.getDiagonalBlock().getValuesCSR()
    values *= constants[columns] * constants.repeat(np.diff(offsets))
    return csr_matrix((values, columns, offsets), (len(constants),) * 2)


def _aggregation(block: Any, boxes: Indices, constants: Reals, comm: MPI.Comm) -> tuple[PETSc.Mat, Indices]:
    """The interpolation from the connected parts of the boxes, and the box of each."""
    count = len(boxes)
    keys = np.ravel_multi_index(tuple(boxes.T), boxes.max(axis=0, initial=0) + 1)
    rows = np.arange(count, dtype=np.int32).repeat(np.diff(block.indptr))
    within = np.flatnonzero(keys[rows] == keys[block.indices])
    parts, labels = edge_components(count, rows[within], block.indices[within])
    # A part that is a whole cluster is a constant, which needs no correction.
    sums = np.bincount(labels[rows[within]], block.data[within], parts)
    is_needed = np.abs(sums) > _CLOSED * np.bincount(labels, np.abs(block.diagonal()), parts)
    needed, has_part = int(is_needed.sum()), is_needed[labels]
    numbers = (np.cumsum(is_needed) - 1)[labels[has_part]]
    offsets, columns = np.append(0, np.cumsum(has_part)), numbers + (comm.exscan(needed) or 0)
    csr = offsets.astype(PETSc.IntType), columns.astype(PETSc.IntType), constants[has_part]
    coarse_boxes = np.zeros((needed, boxes.shape[1]), int)
    coarse_boxes[numbers] = boxes[has_part]
    return PETSc.Mat().createAIJ([(count, None), (needed, None)], csr=csr, comm=comm), coarse_boxes


def _smoother(block: Any, constants: Reals) -> PETSc.PC:
    from scipy.sparse import csr_matrix, diags

    diagonal = block.diagonal()
    added = csr_matrix(block.maximum(block.T))  # its diagonal cancels below
    added.data = _UPWINDING * added.data.clip(0)
    upwind = block - added + diags(added @ np.ones(len(diagonal)) + _SHIFT * np.abs(diagonal), shape=block.shape)
    upwind.sort_indices()
    values = upwind.data / (constants[upwind.indices] * constants.repeat(np.diff(upwind.indptr)))
    csr = upwind.indptr.astype(PETSc.IntType), upwind.indices.astype(PETSc.IntType), values
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(PETSc.Mat().createAIJ(block.shape, csr=csr, comm=PETSc.COMM_SELF))
    pc.setType("ilu")
    pc.setFactorLevels(1)
    pc.setFactorShift(PETSc.Mat.FactorShiftType.NONZERO)
    pc.setUp()
    return pc


def _factorised(matrix: PETSc.Mat) -> PETSc.PC:
    regular, diagonal = matrix.copy(), matrix.getDiagonal()
    diagonal.scale(1 + _SHIFT)
    regular.setDiagonal(diagonal)
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(regular)
    pc.setType("redundant" if matrix.comm.size > 1 else "lu")
    pc.setUp()
    return pc
