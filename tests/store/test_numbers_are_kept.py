"""Numbers that were computed are printed and stored, and nothing is replaced in silence."""

import sys

import pytest

import driftcell
from support import INPUT, command, execute, run

CELLULAR = INPUT / "cellular-2d.yaml"

# Lowers the limit on the address space of the last rank to what it has, just before one step of the run.
SHORT_OF_MEMORY = """
import contextlib, importlib, re, resource, sys
from driftcell_cli import launch
from driftcell_cli.main import main
from driftcell.parallel.runtime import start
comm, name = start(None), sys.argv.pop(1)
workflow = importlib.import_module("driftcell.workflows.run")
step, limits = getattr(workflow, name), resource.getrlimit(resource.RLIMIT_AS)

def starved(*arguments):
    used = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
    hoard = []
    if comm.rank == comm.size - 1:
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**20, limits[1]))
        with contextlib.suppress(MemoryError):  # take what the solves have freed, too
            while True:
                hoard.append(bytearray(2**21))
    try:
        return step(*arguments)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)

setattr(workflow, name, starved)
launch._PATIENCE = 0.1
"""
IN_PYTHON = """
import driftcell
result = driftcell.solve(sys.argv[2], resolution=512, estimate=False, output=sys.argv[-1])
try:
    result.density([[1, 2]])
except driftcell.InputError as error:
    print(result.effective_diffusion[0, 0], error)
"""


def starved(step, folder, ranks, ending="sys.exit(main())"):
    words = step, "run", CELLULAR, "--resolution", 512, "--no-estimate", "--output", folder
    return execute([sys.executable, "-c", SHORT_OF_MEMORY + ending, *words], ranks)


@pytest.mark.parametrize("ranks", [1, 2])
def test_no_memory_to_reopen_the_fields_loses_nothing(tmp_path, ranks):
    done = starved("read_fields", tmp_path, ranks, IN_PYTHON)
    assert (done.returncode, "damaged" in done.stderr + done.stdout) == (0, False), done.stderr
    assert "0.3416" in done.stdout and done.stdout.count("not enough memory to open") == ranks
    assert driftcell.load(tmp_path).density([[1, 2]]) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("ranks", [1, 2])
def test_no_memory_to_make_the_fields_keeps_the_numbers(tmp_path, ranks):
    done = starved("field_datasets", tmp_path, ranks)
    assert done.returncode == 3, done.stderr
    assert "out of memory. The numbers are in" in done.stderr
    assert ranks > 1 or "0.3416" in done.stdout
    assert driftcell.load(tmp_path).effective_diffusion[0, 0] == pytest.approx(0.3416, abs=2e-4)


def test_overwriting_removes_the_pictures_of_the_old_case_and_no_others(tmp_path):
    run(INPUT / "source-2d.yaml", tmp_path, "--resolution", 8)
    assert len(command("plot", tmp_path).stdout.split()) == 4
    (tmp_path / "mine.png").write_text("a picture of the user's")
    run(CELLULAR, tmp_path, "--resolution", 16, "--overwrite")
    assert [path.name for path in tmp_path.glob("*.png")] == ["mine.png"]
