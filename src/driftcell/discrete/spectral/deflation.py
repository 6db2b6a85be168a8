"""A preconditioner for LSQR under a strong flow, which solves for the longest waves exactly.

Beside the diffusion, a flow is the stronger the longer a wave is, and LSQR takes as many iterations as it is strong.
Eliminating the long waves from the normal equations leaves only the strength that it has for the next ones.
"""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.linalg.operator import describe
from driftcell.parallel.collective import together
from driftcell.parallel.ordering import Ordering

_SHARE = 3  # unknowns in the window over the root of all; its product then takes a quarter of an iteration
_MOST = 4000  # unknowns in the window, which one rank inverts in about a second


class Deflation:
    """For `sparse`, whose unknowns are pairs. It is the identity but on a window of the longest waves.

    `lengths` rise with the length of this rank's waves.
    """

    def __init__(self, sparse: PETSc.Mat, lengths: Reals, comm: MPI.Comm) -> None:
        size = min(_SHARE * math.isqrt(sparse.size[0]), _MOST)
        in_window = _greatest(lengths, size // 2, comm).repeat(2)
        own = sparse.getOwnershipRange()[0] + np.flatnonzero(in_window)
        numbers = np.concatenate(comm.allgather(own)).astype(PETSc.IntType)
        is_long = np.concatenate(comm.allgather(_enclosed(sparse, in_window)[in_window]))

        on_first = PETSc.IS().createGeneral(numbers[: 0 if comm.rank else None], comm=PETSc.COMM_SELF)
        (window,) = sparse.createSubMatrices([on_first], [on_first])
        with together(comm):
            block = np.empty((0, len(numbers)))
            if comm.rank == 0:
                entries = window.convert("dense", PETSc.Mat()).getDenseArray()
                block = _balanced_inverse(entries, is_long)
        shares = Ordering(range(len(block)), len(numbers), comm, even=True)
        sizes = shares.stop - shares.start, len(numbers)
        self._block = PETSc.Mat().createDense([sizes] * 2, array=np.asfortranarray(shares.to_slab(block)), comm=comm)
        self._block.assemble()
        self._part, self._image = self._block.createVecs()
        self._wanted = PETSc.IS().createGeneral(numbers[shares.start : shares.stop], comm=comm)
        self._gather: PETSc.Scatter | None = None

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._gather = self._gather or PETSc.Scatter().create(x, self._wanted, self._part, None)
        self._gather.scatter(x, self._part)
        self._block.mult(self._part, self._image)
        x.copy(y)
        self._gather.scatter(self._image, y, mode=PETSc.Scatter.Mode.REVERSE)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        describe(viewer, f"the normal equations, solved for the longest waves among {self._part.size} unknowns")


def _greatest(values: Reals, count: int, comm: MPI.Comm) -> NDArray[np.bool_]:
    """Collective. Which are among the `count` greatest on all ranks. Equal values are left out together."""
    candidates = np.sort(np.concatenate(comm.allgather(np.sort(values)[-count - 1 :])))
    return values > candidates[-count - 1 :][0]


def _enclosed(sparse: PETSc.Mat, in_window: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Collective. The unknowns that the normal equations couple with none outside the window."""
    (source, image), outside, random = sparse.createVecs(), ~in_window, np.random.default_rng(0)
    for product in (sparse.mult, sparse.multTranspose):
        source.setArray(outside * random.uniform(1, 2, len(outside)))  # so that no entries cancel
        product(source, image)
        outside = outside | (image.array_r != 0)
    return ~outside


def _balanced_inverse(entries: Reals, is_long: NDArray[np.bool_]) -> Reals:
    """The inverse of the normal matrix of `entries`, with the identity for its Schur complement on the others."""
    long, others = np.flatnonzero(is_long), np.flatnonzero(~is_long)
    columns = entries[:, long]
    inverse = np.linalg.inv(columns.T @ columns)
    following = -inverse @ (columns.T @ entries[:, others])  # how the long waves follow each of the others
    block = np.eye(len(entries))
    block[np.ix_(long, long)] = (inverse + inverse.T) / 2 + following @ following.T
    block[np.ix_(long, others)] = following
    block[np.ix_(others, long)] = following.T
    return block
