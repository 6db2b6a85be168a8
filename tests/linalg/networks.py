"""Random networks on a periodic grid as dense matrices, and their way into PETSc on one rank."""

from contextlib import closing
from pathlib import Path

import numpy as np
import scipy.sparse

from driftcell.model.unit_cell import UnitCell
from driftcell.parallel.runtime import start

SHAPES = [(37,), (12, 9), (5, 6, 4), (3, 4, 3, 4)]
# The sides on which the constants are in the kernel, and whether the matrix is symmetric.
KINDS = [("both", True), ("both", False), ("left", False), ("none", True), ("none", False)]


def neighbours(shape):
    """For each axis and direction, the next vertex from each. Vertices are numbered with x fastest."""
    numbers = np.arange(np.prod(shape)).reshape(shape[::-1])
    return np.array([np.roll(numbers, step, axis).ravel() for axis in range(len(shape)) for step in (-1, 1)])


def network(shape, constants, symmetric, random):
    """Minus the generator of a random walk, in arbitrary units. With constants="none" the walker may die."""
    size = np.prod(shape)
    rates = np.zeros((size, size))
    for following in neighbours(shape)[::2]:
        rates[following, np.arange(size)] = random.uniform(0.5, 2, size)
    rates += rates.T
    if constants == "both" and not symmetric:
        rates[neighbours(shape)[0], np.arange(size)] += 0.3  # a uniform flow keeps the sums of the rows too
    elif not symmetric:
        rates *= random.uniform(0.8, 1.25, rates.shape)
    deaths = random.uniform(0, 0.1, size) * (constants == "none")
    return 10 ** random.uniform(-6, 6) * (np.diag(rates.sum(axis=0) + deaths) - rates)


def consistent_load(matrix, random):
    return matrix @ random.normal(size=len(matrix))


def least_squares(matrix, load):
    return np.linalg.lstsq(matrix, load, rcond=1e-12)[0]


def without_kernel(matrix):
    """Takes any solution to the shortest one, which is that of least squares."""
    _, sizes, vectors = np.linalg.svd(matrix)
    kernel = vectors[sizes < 1e-12 * sizes[0]]
    return lambda values: values - kernel.T @ (kernel @ values)


def petsc_matrix(matrix):
    comm = start()
    from petsc4py import PETSc

    sparse = scipy.sparse.csr_matrix(matrix)
    csr = sparse.indptr.astype(PETSc.IntType), sparse.indices.astype(PETSc.IntType), sparse.data
    return PETSc.Mat().createAIJ(sparse.shape, csr=csr, comm=comm)


def assembled(matrix):
    comm = start()
    from driftcell.linalg.operator import Assembled

    return Assembled(petsc_matrix(matrix), comm)


def context_with(options="", stored=None):
    """`stored` has values and iterations by the name of a solve, as a checkpoint would."""
    start()
    from driftcell.linalg.context import SolverContext
    from driftcell.linalg.observer import Observer
    from driftcell.linalg.options import SolverOptions

    class Remembering(Observer):
        def stored(self, name):
            return (stored or {}).get(name)

    return SolverContext(SolverOptions(options.split(), Path()), Remembering())


def solve(operator, shape, kind, loads, context, normalise, **keywords):
    """The solution for each of `loads`, from solves that are named load_1, load_2 and so on."""
    from driftcell.linalg.recipes import Regime
    from driftcell.linalg.scalar import ScalarSystem
    from driftcell.linalg.solver import Solver, Task
    from driftcell.mesh.uniform import UniformMesh

    constants, symmetric = kind
    mesh = UniformMesh(UnitCell((0.0,) * len(shape), tuple(map(float, shape))), shape, operator.comm)
    system = ScalarSystem(mesh, operator, constants, Regime(symmetric))
    with closing(system), Solver(system, "corrector", context) as solver:
        return solver.solve(*(Task(f"load_{k}", load, 1.0, normalise, **keywords) for k, load in enumerate(loads, 1)))
