"""Runs that share one launch of mpirun. This file is also the program that the ranks execute."""

import json
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

import driftcell


class Run(NamedTuple):
    case: dict
    options: dict  # of `driftcell.solve`
    within: float = 1e-8  # relative, between rank counts
    resumes: bool = False  # whether it is also stopped, and restored from the checkpoints of one rank

    def solve(self, output, **options):
        return driftcell.solve(self.case, output=output, **{"estimate": False, **self.options, **options})


def main(folder):
    """Solves the runs in runs.json, each into a folder of its name. Prints what each rank said of the faulty ones."""
    from mpi4py import MPI

    world, refusals = MPI.COMM_WORLD, {}
    fewer = world.Split(int(world.rank == 0))  # all but the first rank
    for name, fields in json.loads((folder / "runs.json").read_text()).items():
        run = Run(*fields)
        try:
            run.solve(folder / name / "fresh")
        except driftcell.InputError as error:
            refusals[name] = world.allgather(str(error))
        if run.resumes:
            run.solve(folder / name / "restored", resume=True)
            if world.rank > 0:
                with pytest.raises(driftcell.Stopped):
                    run.solve(folder / name / "stopped", wall_time=1e-9, comm=fewer)
            world.Barrier()
            run.solve(folder / name / "stopped", resume=True)
    if world.rank == 0:
        print(json.dumps(refusals))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
