"""Eigenvalues by SLEPc, which is loaded only for them. Its options, such as -eps_ncv, come from the database."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.base.errors import DriftcellError, InputError, SolveError
from driftcell.linalg.options import SolverOptions
from driftcell.parallel.installation import load_slepc
from driftcell.parallel.petsc import callback_errors, error_cause

_LEAST_BASIS = 30
_RESTARTS = 60
_VOID, _NEGATIVE_VOID = 1e-11, 1e-5  # of the greatest eigenvalue of a search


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
        self._random = np.random.default_rng(comm.rank)

    @property
    def are_left(self) -> bool:
        return len(self._found) < self._count

    def find(self, apply: Callable[[Reals], Reals], wanted: int, tolerance: float) -> list[tuple[complex, Reals]]:
        """About `wanted` more, each with a real vector from its eigenspace. Raises SolveError."""
        SLEPc = load_slepc()
        failures: list[Exception] = []

        def multiply(_: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
            try:  # slepc4py would lose the exception
                y.setArray(apply(x.array_r))
            except Exception as error:
                failures.append(error)
                raise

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
            with self._options.applied("", own, self._comm), callback_errors():
                solver.setFromOptions()
                solver.solve()
        except Exception as error:
            if failures:
                raise failures[0] from None
            if own and isinstance(error, PETSc.Error):
                raise InputError(f"SLEPc refused the options: {error_cause(error)}") from None
            raise
        if not solver.getConverged():
            raise SolveError("the eigenvalues of the generator did not converge.")
        self._found += solver.getInvariantSubspace()  # which PETSc gives only before any eigenvector
        pairs = [(complex(solver.getEigenpair(k, real)), np.array(real.array_r)) for k in range(solver.getConverged())]
        solver.destroy()
        matrix.destroy()
        return [(value, vector) for value, vector in pairs if not _is_void(value / abs(pairs[0][0]))]


def _is_void(value: complex) -> bool:
    """Whether it is the 0 of a vector that the operator discards. Inexact solves move that, to either side."""
    return abs(value) < (_VOID if value.real > 0 else _NEGATIVE_VOID)
