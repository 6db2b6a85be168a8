"""Seconds for one MatMult of the measure's matrix. Usage: mpirun -n 2 python matmult.py CASE RESOLUTION"""

import sys
import time

from driftcell import Case
from driftcell.parallel.runtime import start

comm = start()

from driftcell.discrete.problem import Problem  # noqa: E402
from driftcell.fem.space import Space  # noqa: E402  (PETSc starts first)
from driftcell.formulas.expression import ONE  # noqa: E402

problem = Problem.prepare(Case.from_file(sys.argv[1]).spec.with_options(sys.argv[2]), comm)
material = problem.model.material(0)
space = Space(problem.geometry.build(comm))
matrix = space.advection_diffusion(lambda _: (material.diffusion, material.velocity, ONE)).assembled()
x, y = matrix.createVecs()
x.set(1)
times = []
for _ in range(21):
    comm.Barrier()
    began = time.perf_counter()
    matrix.mult(x, y)
    times.append(max(comm.allgather(time.perf_counter() - began)))
if comm.rank == 0:
    print(sorted(times)[10])
