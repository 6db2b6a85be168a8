"""Eigenvalues by SLEPc, which is loaded only for them. Its options, such as -eps_ncv, come from the database."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.base.errors import DriftcellError, InputError, SolveError
from driftcell.linalg.options import SolverOptions
from driftcell.parallel.installation import load_slepc
from driftcell.parallel.petsc import error_cause

_LEAST_BASIS = 30
_RESTARTS = 60
_RANGE = 1e-4  # of the greatest eigenvalue of a search; smaller ones may be the errors of its solves


def missing_slepc(comm: MPI.Comm) -> str | None:
    """Collective. Why SLEPc cannot be used, with the cure, if it cannot."""
    try:
        load_slepc()
        cause = None
    except (DriftcellError, ImportError, OSError, RuntimeError):
        cause = (
            "it needs SLEPc, which is missing or does not load. Run scripts/setup again, or install the slepc4py "
            "that belongs to this PETSc: python3-slepc4py on Debian, or slepc4py from conda-forge or PyPI."
        )
    return next(filter(None, comm.allgather(cause)), None)


class DominantModes:
    """Collective. The greatest eigenvalues of operators that share their eigenvectors, a few at a time.

    This rank has `rows` entries of a vector, and `count` eigenvalues are not zero.
    """

    def __init__(self, comm: MPI.Comm, rows: int, count: int, options: SolverOptions) -> None:
        self._comm, self._sizes, self._count, self._options = comm, (rows, comm.allreduce(rows)), count, options
        self._found: list[PETSc.Vec] = []  # which span the eigenvectors so far
        self.next_size: float | None = None  # of an eigenvalue that the last search saw, but too faintly
        self._random = np.random.default_rng(comm.rank)

    @property
    def are_left(self) -> bool:
        return len(self._found) < self._count

    def find(self, apply: Callable[[Reals], Reals], wanted: int, tolerance: float) -> list[tuple[complex, Reals]]:
        """About `wanted` more, each with a real vector from its eigenspace. Raises SolveError."""
        SLEPc = load_slepc()
        failures: list[BaseException] = []

        def multiply(_: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
            """SLEPc cannot be left by an exception. After one, the identity soon ends its search."""
            try:
                y.setArray(x.array_r if failures else apply(x.array_r))
            except BaseException as error:
                failures.append(error)
                y.setArray(x.array_r)

        matrix = PETSc.Mat().createPython([self._sizes] * 2, SimpleNamespace(mult=multiply), comm=self._comm)
        matrix.setUp()
        left, (start, real) = self._count - len(self._found), matrix.createVecs()
        start.setArray(apply(self._random.standard_normal(self._sizes[0])))
        solver = SLEPc.EPS().create(self._comm)
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        solver.setDimensions(min(wanted, left), min(max(_LEAST_BASIS, 3 * wanted), left + 1))
        solver.setTolerances(tolerance, _RESTARTS)
        solver.setInitialSpace([start])
        if self._found:
            solver.setDeflationSpace(self._found)
        own = {name: value for name, value in self._options.given.items() if name.startswith(("eps_", "bv_", "ds_"))}
        try:
            with self._options.applied("", own, self._comm):
                solver.setFromOptions()
                solver.solve()
        except (PETSc.Error, SystemError) as error:  # as which recent releases of slepc4py wrap it
            if own and not failures:
                raise InputError(f"SLEPc refused the options: {error_cause(error.__cause__ or error)}") from None
            failures.append(error)
        if failures:
            raise failures[0]
        if not solver.getConverged():
            raise SolveError("the eigenvalues of the generator did not converge.")
        spanning = solver.getInvariantSubspace()  # which SLEPc gives only before any eigenvector
        pairs = [(complex(solver.getEigenpair(k, real)), np.array(real.array_r)) for k in range(len(spanning))]
        solver.destroy()
        matrix.destroy()
        sure = [*itertools.takewhile(lambda pair: abs(pair[0]) > _RANGE * abs(pairs[0][0]), pairs)]
        self._found += spanning[: len(sure)]
        self.next_size = abs(pairs[len(sure)][0]) if len(sure) < len(pairs) else None
        return sure
