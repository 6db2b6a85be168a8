"""The library in someone else's program."""

import json
import sys

import numpy as np
import pytest

import driftcell
from support import QUICK_START, execute, script

CASES = """
SMOOTH = {"dimension": 2, "diffusion": "2 + cos(2*pi*x)", "drift": ["sin(2*pi*y)", 0], "petsc": {"ksp_rtol": 1e-11}}
SMOOTH["form"] = "nondivergence"
JUMPS = {**SMOOTH, "diffusion": "1 + mod(x, 1)", "source": ["sin(2*pi*x)", 0]}
"""

UNDISTURBED = """
import logging, os, re, signal, sys, warnings, json
import numpy as np
signal.signal(signal.SIGTERM, lambda *_: None)
if sys.argv[1] == "own":
    import petsc4py
    petsc4py.init(["host", "-host_option", "7", "-measure_ksp_max_it", "500"])
    from petsc4py import PETSc
    PETSc.Options().getInt("host_option")  # or PETSc itself complains of it on exit

def state():
    # Real-time signals are the C library's, which takes two for its first thread.
    masks = re.findall(r"Sig(?:Cgt|Ign):\\s*(\\w+)", open("/proc/self/status").read())
    return {
        "argv": list(sys.argv), "path": list(sys.path), "environment": dict(os.environ), "files": os.listdir(),
        "handlers": [repr(signal.getsignal(number)) for number in signal.Signals],
        "caught": [int(mask, 16) % 2**31 for mask in masks],
        "numpy": [np.geterr(), repr(np.get_printoptions()), int(np.random.get_state()[1].sum())],
        "hooks": repr([sys.excepthook, sys.stdout, sys.stderr, warnings.showwarning, logging.root.handlers]),
        "options": PETSc.Options().getAll() if "PETSc" in globals() else {},
    }

before = state()
import driftcell
for case in (SMOOTH, JUMPS):
    driftcell.solve(case, resolution=16).density([[0.1, 0.2]])
failures = []
for change in ({"petsc": "-ksp_max_it 1 -pc_type none"}, {"petsc": "-pc_type nosuch"}, {"diffusion": "log(x - 0.5)"}):
    try:
        driftcell.solve(SMOOTH | change, resolution=16)
    except driftcell.DriftcellError as error:
        failures.append(type(error).__name__)
from petsc4py import PETSc
print(json.dumps([before, state(), failures]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("petsc", ["own", "none"])
def test_it_prints_nothing_and_leaves_the_process_as_it_was(tmp_path, petsc):
    done = execute([sys.executable, "-c", CASES + UNDISTURBED, petsc, "-ksp_monitor", "-log_view"], cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    before, after, failures = json.loads(done.stdout)
    assert after == before
    assert failures == ["SolveError", "InputError", "InputError"]


SUBGROUPS = """
import json, sys
from mpi4py import MPI
import driftcell
world = MPI.COMM_WORLD
group = world.Split([0, 0, 1, MPI.UNDEFINED][world.rank])
found = None
if group != MPI.COMM_NULL:
    case, folder = [(JUMPS, "pair"), (SMOOTH, "single")][world.rank // 2]
    result = driftcell.solve(case, resolution=8, estimate=False, comm=group, output=folder)
    alone = driftcell.solve(case, resolution=8, estimate=False, comm=MPI.COMM_SELF)
    group.Free()
    found = [result.ranks, result.effective_diffusion.tolist(), alone.effective_diffusion.tolist()]
    assert driftcell.load(folder).density([[0.3, 0.4]]) > 0
found = world.gather(found)
together = driftcell.solve(SMOOTH, resolution=8, estimate=False)
if world.rank == 0:
    print(json.dumps([*found[:3], [together.ranks, together.effective_diffusion.tolist()]]))
"""


def test_groups_of_ranks_solve_different_cases_and_then_one_together(tmp_path):
    found = script(CASES + SUBGROUPS, ranks=4, cwd=tmp_path, timeout=120)
    assert [ranks for ranks, *_ in found] == [2, 2, 1, 4]
    for _, shared, alone in found[:3]:
        np.testing.assert_allclose(shared, alone, atol=1e-8)
    np.testing.assert_allclose(found[3][1], found[2][1], atol=1e-8)


REPEATED = """
import gc, json, os, resource
import driftcell
from mpi4py import MPI

def use():
    resident = int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize()
    probe = MPI.COMM_WORLD.Dup()
    communicators = probe.py2f()  # the lowest free handle
    probe.Free()
    return [resident, len(os.listdir("/proc/self/fd")), communicators]

seen = []
for k in range(110):
    case = {**[SMOOTH, JUMPS][k % 2], "drift": [f"{1 + k / 100}*sin(2*pi*y)", 0]}
    driftcell.solve(case, resolution=16, estimate=False)
    if k in (9, 109):
        gc.collect()
        seen.append(use())
print(json.dumps(seen))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_a_hundred_solves_leave_nothing_behind():
    resident, files, communicators = np.diff(script(CASES + REPEATED), axis=0)[0]
    assert resident < 3e6  # the matrices of one solve take about 0.2 MB
    assert files <= 0
    assert communicators <= 2


def test_a_case_is_read_without_mpi():
    loaded = script(
        "import json, sys; sys.modules.pop('mpi4py'); import driftcell; driftcell.Case(dimension=1, diffusion=1)\n"
        "print(json.dumps([name for name in ('mpi4py', 'petsc4py', 'scipy', 'h5py') if name in sys.modules]))"
    )
    assert loaded == []


def test_what_is_no_communicator_is_refused():
    with pytest.raises(driftcell.InputError, match="comm: expected a communicator"):
        driftcell.solve({"dimension": 1, "diffusion": 1}, comm=2)


LEAVES_A_VECTOR = """
from mpi4py import MPI
import driftcell

result = driftcell.solve({"dimension": 1, "diffusion": 2}, resolution=8, estimate=False)
from petsc4py import PETSc

PETSc.Vec().createMPI(4, comm=MPI.COMM_WORLD).incRef()
if MPI.COMM_WORLD.rank == 0:
    print(result.effective_diffusion[0, 0])
# In the order of an exit, where a failure would be silent and only sometimes noticed by the launcher.
PETSc._finalize()
MPI.Finalize()
"""


def test_an_object_of_petsc_that_is_never_freed_does_not_spoil_the_exit_status():
    assert script(LEAVES_A_VECTOR, ranks=2) == pytest.approx(2)


IN_THREADS = """
import json, subprocess, sys
from concurrent.futures import ThreadPoolExecutor
import driftcell

def work(k):
    case = {**[SMOOTH, JUMPS][k % 2], "petsc": {"ksp_rtol": 10.0 ** -(9 + k % 3)}}
    result = driftcell.solve(case, resolution=12, estimate=False)
    return result.effective_diffusion.tolist(), result.petsc_options

sys.setswitchinterval(1e-5)
with ThreadPoolExecutor(4) as pool:
    together = list(pool.map(work, range(12)))
from petsc4py import PETSc
child = "from mpi4py import MPI; MPI.COMM_WORLD.rank or print(MPI.COMM_WORLD.size)"
launched = subprocess.run(["mpirun", "-n", "2", sys.executable, "-c", child], capture_output=True, text=True)
print(json.dumps([together == list(map(work, range(12))), PETSc.Options().getAll(), launched.stdout]))
"""


def test_solves_in_threads_take_turns_and_a_child_can_start_its_own_ranks():
    done = execute([sys.executable, "-c", CASES + IN_THREADS], env=dict.fromkeys(QUICK_START))
    assert json.loads(done.stdout) == [True, {}, "2\n"], done.stderr


UNEVEN_OBJECTS = """
import gc, json, driftcell
from mpi4py import MPI
comm, case = MPI.COMM_WORLD.Split(0), {"dimension": 1, "diffusion": 1, "potential": "cos(2*pi*x)"}
first = driftcell.solve(case, comm=comm, estimate=False)
from petsc4py import PETSc
gc.collect()
PETSc.garbage_cleanup(comm)
last_object = PETSc.Vec().create(comm)
if comm.rank == 0:  # as when Python drops it earlier there
    last_object.destroy()
second = driftcell.solve(case, comm=comm, estimate=False)
if comm.rank == 0:
    print(json.dumps([result.effective_diffusion.item() for result in (first, second)]))
"""


def test_no_rank_hangs_when_objects_have_gone_on_only_some():
    first, second = script(UNEVEN_OBJECTS, ranks=2, timeout=60)
    assert first == second == pytest.approx(0.62386, rel=1e-4)
